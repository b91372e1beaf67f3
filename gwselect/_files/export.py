"""Results beside the user's own columns, as CSV, Parquet or a GeoPackage."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._errors import require
from gwselect._files.atomic import check_target, replacing

_NEEDS = {".csv": None, ".parquet": ("pyarrow", "io"), ".gpkg": ("geopandas", "geo")}
_STARTS_A_FORMULA = ("=", "+", "-", "@")


def check_table_format(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in _NEEDS:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(_NEEDS)}.")
    if (needed := _NEEDS[suffix]) is not None:
        require(*needed)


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
    return pd.concat([data.set_axis(names, axis=1), results], axis=1).loc[data.index]


def _distinct(names: list[Any], suffix: str) -> list[str]:
    """Lengthen the later of names that differ at most in case, which a GeoPackage confuses."""
    taken: dict[str, str] = {}
    for name in map(str, names):
        while name.casefold() in taken:
            name += suffix
        taken[name.casefold()] = name
    return list(taken.values())


def write_table(table: pd.DataFrame, path: Path, coords: pd.DataFrame, crs: str | None) -> None:
    """Write by the path's extension; `coords` supplies points if a layer has no geometry."""
    suffix = path.suffix.lower()
    with replacing(check_target(path)) as scratch:
        if suffix == ".csv":
            write_csv(table, scratch)
        elif suffix == ".parquet":
            table.to_parquet(scratch, index=not table.index.equals(pd.RangeIndex(len(table))))
        else:
            _write_layer(table, scratch, coords.reindex(table.index).to_numpy(), crs)


def write_csv(table: pd.DataFrame, target: Any) -> None:
    """Write UTF-8, without any geometry, in which a spreadsheet finds no formula."""
    table = pd.DataFrame(table.loc[:, [kind.name != "geometry" for kind in table.dtypes]])
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.astype(object).map(_as_text)
    table.rename(columns=_as_text).to_csv(target, index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(_STARTS_A_FORMULA)
    return f"'{cell}" if risky else cell


def _write_layer(table: pd.DataFrame, path: Path, coords: Floats, crs: str | None) -> None:
    geopandas = require("geopandas", "geo")
    if not isinstance(table, geopandas.GeoDataFrame):
        points = geopandas.points_from_xy(*coords.T, crs=crs)
        points[np.isnan(coords).any(axis=1)] = None
        name = _distinct([*table, "geometry"], "_")[-1]
        table = geopandas.GeoDataFrame(table.assign(**{name: points}), geometry=name)
    # The format's own two columns must not take the place of the user's.
    key, shape = _distinct([*table, "fid", "geom"], "_")[-2:]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            table.to_file(path, driver="GPKG", index=False, FID=key, GEOMETRY_NAME=shape)
        except RuntimeError as error:
            raise ValueError(f"Cannot write {path.name}: {error}") from error
