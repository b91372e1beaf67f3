"""What the commands do."""

import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import click
import pandas as pd

from gwselect._api.load import load
from gwselect._api.registry import FUNCTIONS
from gwselect._cli.distances import read_distances
from gwselect._cli.rasters import predict_raster, prefix_of, with_coefficients
from gwselect._data.coordinates import Places
from gwselect._data.new_places import locate_like
from gwselect._engine import Workers
from gwselect._errors import require
from gwselect._files import export, geotiff
from gwselect._files.atomic import check_target, replacing
from gwselect._files.read import read
from gwselect._files.streams import standard_output
from gwselect._results.predictor import Request

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ONE_KIND = (
    "Predict one table to a table, or else .tif files to a .tif file. Several tables, or a "
    "mixture of tables and GeoTIFFs, are not supported."
)


def fit(
    file: Path,
    formula: str,
    model: str,
    out: Path | None,
    plot: Path | None,
    save: Path | None,
    **flags: Any,
) -> None:
    reading, arguments = split_flags(flags)
    for name in arguments.keys() - signature(FUNCTIONS[model]).parameters.keys():
        raise click.UsageError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
    check_outputs([file, arguments.get("oracle"), arguments.get("distances")], out, plot, save)
    data = read(file, **reading)
    labelled = _with_distances(data, arguments)
    with ExitStack() as resources:
        result = FUNCTIONS[model](formula, labelled, **_as_keywords(arguments, resources))
        # The fit is saved first: it is the costly part, and all else can be had from it.
        if save is not None:
            result.save(save)
        if out is not None:
            data = _as_in_file(data, out)
            rows = data.index[result._model.design.observations.used]
            places = replace(result._layout.places, index=rows)
            _write_table(_joined(data, result.to_frame().set_axis(rows), file, out), places, out)
        if plot is not None:
            _write_maps(result, plot)
        print(result.summary().as_text(), file=standard_output(), flush=True)


def predict(
    saved: Path,
    file: Path,
    more: tuple[Path, ...],
    out: Path | None,
    trusted: bool,
    coefficients: bool | None,
    progress: bool | None,
    **flags: Any,
) -> None:
    reading, arguments = split_flags(flags)
    sources = checked_sources(saved, (file, *more), out, reading, arguments)
    result = loaded(saved, trusted, progress)
    if sources and out is not None:
        return predict_raster(result, sources, out, bool(coefficients), arguments)
    data, coords = read(file, **reading), arguments.pop("coords", None)
    rows = _with_distances(data, arguments)
    predicted = pd.DataFrame(result.predict(rows, coords, **arguments))
    predicted = predicted.add_prefix(prefix_of(arguments.get("type")))
    if coefficients:
        predicted = with_coefficients(predicted, result, rows, coords, Request(**arguments))
    write_beside(data, file, predicted, result, coords, out)


def loaded(saved: Path, trusted: bool, progress: bool | None) -> Any:
    result = load(saved, trusted=trusted)
    return result._of(replace(result._model, workers=Workers(progress=progress)))


def raster_sources(
    files: Sequence[Path], reading: dict[str, Any], arguments: dict[str, Any]
) -> list[geotiff.Source]:
    """Return the files as GeoTIFFs, or nothing if they are one table."""
    sources = [geotiff.source_of(each) for each in files]
    if not all(path.suffix.lower() in geotiff.SUFFIXES for _, path in sources):
        if len(files) > 1:
            raise click.UsageError(_ONE_KIND)
        return []
    for name in [*reading, *arguments.keys() & {"coords", "distances"}] * bool(sources):
        raise click.UsageError(f"--{name} does not apply to GeoTIFFs.")
    return sources


def checked_sources(
    saved: Path,
    files: Sequence[Path],
    out: Path | None,
    reading: dict[str, Any],
    arguments: dict[str, Any],
) -> list[geotiff.Source]:
    """Return the `raster_sources`, once `out` is known to suit a result for each row or cell."""
    sources = raster_sources(files, reading, arguments)
    to_raster = out is not None and out.suffix.lower() in geotiff.SUFFIXES
    if to_raster and not sources:
        raise click.UsageError(_ONE_KIND)
    if not sources:
        check_outputs([saved, arguments.get("distances"), *files], out)
    elif out is not None and to_raster:
        check_target(out, [saved, *(path for _, path in sources)])
    else:
        raise click.UsageError(
            "Predictions from GeoTIFFs need --out, with a name that ends in .tif."
        )
    return sources


def write_beside(
    data: pd.DataFrame,
    file: Path,
    results: pd.DataFrame,
    result: Any,
    coords: Any,
    out: Path | None,
) -> None:
    """Write a file's own columns and the results, or print them."""
    whole = _as_in_file(data, out)
    table = _joined(whole, results.set_axis(whole.index), file, out)
    if out is None:
        return print_table(table)
    places = locate_like(result._layout.places, data, coords)
    _write_table(table, replace(places, index=whole.index), out)


def print_table(table: pd.DataFrame) -> None:
    export.write_csv(table, stream := standard_output())
    stream.flush()


def summary(saved: Path, form: str, trusted: bool) -> None:
    text = getattr(load(saved, trusted=trusted).summary(), f"as_{form}")()
    print(text, file=standard_output(), flush=True)


def split_flags(flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the flags that were given: those of `read`, and the rest."""
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    reading = {name: given.pop(name) for name in signature(read).parameters if name in given}
    if reading.get("sep") in ("tab", r"\t"):
        reading["sep"] = "\t"
    return reading, given


def _as_in_file(data: pd.DataFrame, out: Path | None) -> pd.DataFrame:
    """Return the table with the columns that its file had, ready to be written beside results.

    `read` may have made the first column the index, or parsed a column of well-known text (WKT) as
    geometry. The first is always undone; the second if the output format holds no geometry.
    """
    if data.attrs.get("wkt") and (out is None or out.suffix.lower() in (".csv", ".xlsx")):
        data = data.to_wkt(rounding_precision=-1)
    return export.labels_as_column(data)


def _joined(
    data: pd.DataFrame, results: pd.DataFrame, file: Path, out: Path | None
) -> pd.DataFrame:
    table, to_csv = export.joined(data, results), out is None or out.suffix.lower() == ".csv"
    return export.as_written(table, file) if to_csv and file.suffix.lower() == ".csv" else table


def _with_distances(data: pd.DataFrame, arguments: dict[str, Any]) -> pd.DataFrame:
    """Replace the file name in `arguments` by its distances; return the data indexed to match."""
    if "distances" in arguments:
        arguments["distances"], data = read_distances(arguments["distances"], data)
    return data


def _as_keywords(arguments: dict[str, Any], resources: ExitStack) -> dict[str, Any]:
    """Turn the flags' text into what the Python functions take: tables, dicts, a Dask client."""
    keywords = dict(arguments)
    if keywords.get("search_sample") == "none":
        keywords["search_sample"] = None
    if "oracle" in keywords:
        keywords["oracle"] = read(keywords["oracle"])
    if "priors" in keywords:
        try:
            keywords["priors"] = json.loads(keywords["priors"])
        except ValueError as error:
            raise click.UsageError(f"--priors must be a JSON object: {error}.") from None
    if "client" in keywords:
        client = require("distributed", "dask").Client(keywords["client"])
        keywords["client"] = resources.enter_context(client)
    return keywords


def check_outputs(
    inputs: Iterable[Path | None],
    table: Path | None,
    picture: Path | None = None,
    saved: Path | None = None,
) -> None:
    """Raise before the work starts if any of its outputs could not be written afterwards."""
    if table is not None:
        export.check_table_format(table)
    if picture is not None and picture.suffix.lower() not in _IMAGES:
        raise ValueError(f"Cannot write {picture}: its name must end in {', '.join(_IMAGES)}.")
    sources = [path.expanduser() for path in inputs if path is not None]
    written = [table, *([] if table is None else export.companions(table)), picture, saved]
    targets = [check_target(path, sources) for path in written if path is not None]
    if len(set(targets)) < len(targets):
        raise ValueError("--out, --plot and --save must name different files.")


def _write_table(table: pd.DataFrame, places: Places, path: Path) -> None:
    if (layer := export.LAYERS.get(path.suffix.lower())) is not None:
        places.check_mapped(f"A {layer}")
    export.write_table(table, path, pd.DataFrame(places.coords, places.index), places.known_crs)


def _write_maps(result: Any, path: Path) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = result.plot()
    with replacing(check_target(path)) as scratch:
        figure.savefig(scratch, dpi=150, format=path.suffix[1:].lower())
    pyplot.close(figure)
