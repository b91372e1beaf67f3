"""Results beside the user's own columns, as a table or as a layer."""

import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._errors import require, warn
from gwselect._files import shapefile
from gwselect._files.atomic import check_target, replacing
from gwselect._files.export_types import (
    for_a_layer,
    for_a_workbook,
    for_parquet,
    with_whole_numbers,
)
from gwselect._files.text_cells import NEEDS_ESCAPE
from gwselect._files.workbook_export import write_workbook

_GEO = ("geopandas", "geo")
_NEEDS = {".csv": None, ".xlsx": ("openpyxl", "io"), ".parquet": ("pyarrow", "io")}
LAYERS = {".gpkg": "GeoPackage", ".shp": "shapefile", ".geojson": "GeoJSON file"}
_NEEDS |= dict.fromkeys(LAYERS, _GEO)


def check_table_format(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in _NEEDS:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(_NEEDS)}.")
    if (needed := _NEEDS[suffix]) is not None:
        require(*needed)


def companions(path: Path) -> list[Path]:
    """Return the other files that writing this one replaces."""
    return shapefile.companions(path) if path.suffix.lower() == ".shp" else []


def labels_as_column(table: pd.DataFrame) -> pd.DataFrame:
    """Put back the first column, where `read` made it the index."""
    if table.index.name is None or table.index.name in table:
        return table.reset_index(drop=True)
    return table.copy().reset_index()  # A copy is in one piece; pandas warns of many.


def as_written(table: pd.DataFrame, source: Path) -> pd.DataFrame:
    """Give numbers the spelling that they have in a plain CSV file, for another such file.

    Nothing shows that 102.10 or +441231 is a key, which would be spoilt as 102.1 or 441231.
    """
    try:
        cells = pd.read_csv(
            source.expanduser(), dtype=str, on_bad_lines="skip", encoding_errors="ignore"
        )
    except ValueError:
        return table
    table = table.copy()
    for name in table.select_dtypes("number").columns.intersection(cells.columns):
        # A negative number is no key, and as text it would be escaped.
        if (
            len(cells) == len(table)
            and cells[name].dropna().str.fullmatch(r"\+?[\d.]+([eE]\d+)?").all()
        ):
            numbers = pd.to_numeric(cells[name], errors="coerce")
            if np.allclose(numbers, table[name].astype(float), 1e-12, 0, equal_nan=True):
                table[name] = cells[name].array
    return table


def joined(data: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Return every row and column of `data`, then the results; a dropped row has none.

    A column of `data` that bears a result's name gets the suffix ``_input``.
    """
    repeated = [
        name
        for name in results.columns[:3]  # The coordinates, and any time.
        if name in data
        and not name.startswith("coef_")
        and results[name].astype(object).eq(data[name][results.index]).all()
    ]
    results = results.drop(columns=repeated)
    results = results.astype(dict.fromkeys(results.select_dtypes(bool), "boolean"))
    names = _distinct([*results, *data], "_input")[results.shape[1] :]
    return pd.concat([with_whole_numbers(data.set_axis(names, axis=1)), results], axis=1).loc[
        data.index
    ]


def _distinct(names: list[Any], suffix: str) -> list[str]:
    """Add the suffix to any name that repeats an earlier one, ignoring case as GeoPackages do."""
    taken: dict[str, str] = {}
    for name in map(str, names):
        while name.casefold() in taken:
            name += suffix
        taken[name.casefold()] = name
    return list(taken.values())


def write_table(table: pd.DataFrame, path: Path, coords: pd.DataFrame, crs: str | None) -> None:
    """Write by the path's extension; `coords` supplies points if a layer has no geometry."""
    suffix, target = path.suffix.lower(), check_target(path)
    if suffix in LAYERS:
        table = _as_layer(table, coords.reindex(table.index).to_numpy(), crs)
        table = _converted(table, for_a_layer)
    with replacing(target, companions(target)) as scratch:
        if suffix == ".csv":
            write_csv(table, scratch)
        elif suffix == ".xlsx":
            write_workbook(_converted(_without_geometry(table), for_a_workbook), scratch)
        elif suffix == ".parquet":
            table = _converted(table, for_parquet)
            table.to_parquet(scratch, index=not table.index.equals(pd.RangeIndex(len(table))))
        else:
            _write_layer(table, scratch, target)


def _converted(table: pd.DataFrame, convert: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    """Convert every column but the geometry."""
    table = table.copy()
    for position, (name, column) in enumerate(table.items()):
        if name != getattr(table, "active_geometry_name", None):
            table.isetitem(position, convert(column))
    return table


def _without_geometry(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table.loc[:, [kind.name != "geometry" for kind in table.dtypes]])


def write_csv(table: pd.DataFrame, target: Any) -> None:
    """Write UTF-8, without any geometry, in which a spreadsheet finds no formula."""
    table = _without_geometry(table)
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.astype(object).map(_escaped)
    table.rename(columns=_escaped).to_csv(target, index=False, lineterminator="\n")


def _escaped(cell: Any) -> Any:
    risky = isinstance(cell, str) and NEEDS_ESCAPE.match(cell)
    return f"'{cell}" if risky else cell


def _as_layer(table: pd.DataFrame, coords: Floats, crs: str | None) -> Any:
    geopandas = require(*_GEO)
    if isinstance(table, geopandas.GeoDataFrame):
        return table
    points = geopandas.points_from_xy(*coords.T, crs=crs)
    points[np.isnan(coords).any(axis=1)] = None
    name = _distinct([*table, "geometry"], "_")[-1]
    return geopandas.GeoDataFrame(table.assign(**{name: points}), geometry=name)


def _write_layer(layer: Any, path: Path, target: Path) -> None:
    """Write to the scratch `path` a layer that is named after the `target`."""
    if "!" in str(path):  # pyogrio would cut the path there, as an archive's.
        with tempfile.TemporaryDirectory() as folder:
            if "!" in folder:
                raise ValueError(f"Cannot write {target}: GDAL takes no path with a '!' in it.")
            _write_layer(layer, Path(folder, path.name), target)
            for part in Path(folder).iterdir():
                shutil.copyfile(part, path.with_name(part.name))
        return
    options = {"layer": target.stem, "index": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            if path.suffix.lower() == ".shp":
                shapefile.write(layer, path, write_csv)
            elif path.suffix.lower() == ".geojson":
                _write_geojson(layer, path, options)
            else:  # The format's own two columns must not take the place of the user's.
                key, shape = _distinct([*layer, "fid", "geom"], "_")[-2:]
                layer.to_file(path, driver="GPKG", FID=key, GEOMETRY_NAME=shape, **options)
        except RuntimeError as error:
            cause = str(error).replace(path.stem, target.stem)
            raise ValueError(f"Cannot write {target.name}: {cause}") from error


def _write_geojson(layer: Any, path: Path, options: dict[str, Any]) -> None:
    """RFC 7946 has WGS 84 alone, longitudes within ±180, and anticlockwise outer rings."""
    degrees = not (np.abs(layer.total_bounds) > (360, 90, 360, 90)).any()
    if layer.crs is None:
        warn(
            "GeoJSON is read as longitude and latitude, but the CRS of these coordinates is not "
            "known, so they were written as they are. A .gpkg or .shp file can hold coordinates "
            "without a CRS."
        )
        layer = layer.set_crs("EPSG:4326") if degrees else layer
    if layer.crs is not None:  # By default GDAL would round to 7 decimals.
        options = options | {"RFC7946": "YES", "COORDINATE_PRECISION": 15}
        layer = layer.to_crs("EPSG:4326")
    layer.to_file(path, driver="GeoJSON", **options)
