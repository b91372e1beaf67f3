"""The commands. Each imports its action only when it runs, so that `--help` is quick."""

from typing import Any, get_args

import click

from gwselect._choices import ModelName
from gwselect._cli import options
from gwselect._version import __version__

_TABLE_HELP = "with the file's own columns, to .csv, .xlsx, .parquet, .gpkg, .shp or .geojson."


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def cli() -> None:
    """Geographically weighted regression with local variable selection."""
    from gwselect._memory import spare_address_space

    spare_address_space()


@cli.command()
@click.argument("file", type=options.FILE)
@click.argument("formula")
@click.option("--model", type=click.Choice(get_args(ModelName)), default="gwr", show_default=True)
@click.option("--out", type=options.FILE, help=f"Write the local results, {_TABLE_HELP}")
@click.option("--plot", type=options.FILE, help="Draw the maps, to a .png, .pdf or .svg file.")
@click.option(
    "--save",
    type=options.FILE,
    help="Save the fit to this file, for the predict, aggregate, probability and summary commands.",
)
@options.modelling
@options.reading
def fit(**given: Any) -> None:
    """Fit a model to a file, and print its summary.

    \b
    gwselect fit counties.csv "poverty ~ rural + elderly" --coords lon lat --out local.gpkg
    """
    from gwselect._cli import actions

    actions.fit(**given)


@cli.command()
@click.argument("saved", metavar="FIT", type=options.FILE)
@click.argument("file", type=options.FILE)
@click.argument("more", metavar="[FILE]...", type=options.FILE, nargs=-1)
@click.option("--out", type=options.FILE, help=f"Write a .tif; or the predictions {_TABLE_HELP}")
@options.predicting
@options.trusting
@options.reading
def predict(**given: Any) -> None:
    """Predict the rows of a file from a saved fit. Without --out, print them as CSV.

    Or predict the cells of GeoTIFFs on one grid. Each band supplies one column of the formula. The
    column's name is the file's name or the band's description, unless you write NAME=FILE.

    \b
    gwselect predict fit.gws ndvi.tif elev=dem.tif --interval prediction --out rain.tif
    """
    from gwselect._cli import actions

    actions.predict(**given)


@cli.command()
@click.argument("saved", metavar="FIT", type=options.FILE)
@click.argument("files", metavar="[FILE]...", type=options.FILE, nargs=-1)
@click.option(
    "--out",
    type=options.FILE,
    help="Write the table to .csv, .xlsx or .parquet. If --by is a file of polygons, .gpkg, .shp "
    "and .geojson work too.",
)
@options.aggregating
@options.querying
@options.trusting
@options.reading
def aggregate(**given: Any) -> None:
    """Average or add up over regions, with intervals. Without --out, print them as CSV.

    FILE is a table, or GeoTIFFs as in predict. Without one, the fitted rows are used.

    \b
    gwselect aggregate fit.gws depth.tif --by zones.gpkg --how sum --weights 4 --out stock.gpkg
    """
    from gwselect._cli import posterior

    posterior.aggregate(**given)


@cli.command()
@click.argument("saved", metavar="FIT", type=options.FILE)
@click.argument("file", type=options.FILE)
@click.argument("more", metavar="[FILE]...", type=options.FILE, nargs=-1)
@click.option("--out", type=options.FILE, help=f"Write a .tif; or the probabilities {_TABLE_HELP}")
@click.option("--above", type=float, help="The threshold to exceed.")
@click.option("--below", type=float, help="The threshold to stay under.")
@options.querying
@options.trusting
@options.reading
def probability(**given: Any) -> None:
    """Give each row or cell's probability of exceeding a threshold. The files are as in predict.

    \b
    gwselect probability fit.gws ndvi.tif elev=dem.tif --above 0.2 --out risk.tif
    """
    from gwselect._cli import posterior

    posterior.probability(**given)


@cli.command()
@click.argument("saved", metavar="FIT", type=options.FILE)
@click.option("--format", "form", type=click.Choice(["text", "html", "latex"]), default="text")
@options.trusting
def summary(**given: Any) -> None:
    """Print the summary of a saved fit."""
    from gwselect._cli import actions

    actions.summary(**given)


@cli.command("compile")
@click.option("--n-jobs", type=int, help="How many cores to use.  [default: all]")
def compile_(n_jobs: int | None) -> None:
    """Compile every solver now, so that no later run has to.

    Run it when building a container or a cluster's image. The code is cached beside the package,
    or in NUMBA_CACHE_DIR if that is set, and is read from there even if the folder is read-only.
    """
    from gwselect._cli import precompile

    precompile.compile_all(n_jobs)
