"""The commands that put a question to a saved fit's posterior."""

from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from gwselect._cli import actions
from gwselect._data.regions import names_a_layer
from gwselect._data.shapes import geometry_of
from gwselect._files import export, geotiff
from gwselect._files.read import read
from gwselect._results.posterior_queries import Query
from gwselect._results.uncertainty import checked_limits


def aggregate(
    saved: Path,
    files: tuple[Path, ...],
    out: Path | None,
    trusted: bool,
    progress: bool | None,
    **flags: Any,
) -> None:
    reading, arguments = actions.split_flags(flags)
    sources, by = actions.raster_sources(files, reading, arguments), arguments.pop("by", None)
    layer = Path(by) if names_a_layer(by) else None
    actions.check_outputs([saved, layer, *([path for _, path in sources] or files)], out)
    if layer is None and out is not None and out.suffix.lower() in export.LAYERS:
        raise click.UsageError(f"Writing {out} needs polygons, as --by FILE.")
    with suppress(KeyError, ValueError):  # Otherwise it names a column.
        arguments["weights"] = float(arguments["weights"])
    result, regions = actions.loaded(saved, trusted, progress), by if layer is None else read(layer)
    if layer is not None and geometry_of(regions) is None:
        raise ValueError(f"--by names a file, which must be a layer of polygons; {layer} is not.")
    with ExitStack() as resources:
        if sources:
            rows = resources.enter_context(geotiff.opened(sources))
        else:
            rows = read(files[0], **reading) if files else None
        table = result.aggregate(regions, rows, **arguments)
    if layer is None:
        table = table.rename_axis(table.index.name or "region").reset_index()
    else:
        table = export.joined(regions, table)
    if out is None:
        shapes = [] if layer is None else [regions.geometry.name]
        return actions.print_table(pd.DataFrame(table.drop(columns=shapes)))
    export.write_table(table, out, pd.DataFrame(np.nan, table.index, range(2)), None)


def probability(
    saved: Path,
    file: Path,
    more: tuple[Path, ...],
    out: Path | None,
    trusted: bool,
    progress: bool | None,
    **flags: Any,
) -> None:
    reading, arguments = actions.split_flags(flags)
    low, high = checked_limits(arguments.get("above"), arguments.get("below"))
    sources = actions.checked_sources(saved, (file, *more), out, reading, arguments)
    result = actions.loaded(saved, trusted, progress)
    if not sources or out is None:
        found = result.probability(data := read(file, **reading), **arguments).to_frame()
        return actions.write_beside(data, file, found, result, arguments.get("coords"), out)
    with geotiff.opened(sources) as raster:
        given: dict[str, Any] = {name: arguments.get(name) for name in ("term", "offset", "time")}
        query = Query(result._model, raster, arguments.get("what", "mean"), **given)
        work, names = partial(query.estimand.probability, above=low, below=high), ["probability"]
        with geotiff.writing(out, sources[0][1], names, "float32") as write:
            query.blocks().run(partial(query.table_of, work, names), write, "Probabilities")
