"""Writes a shapefile, whose columns have names of ten letters and a fixed width."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._errors import listing, warn

_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_NAME_LENGTH, _MAX_COLUMNS, _LONGEST_TEXT = 10, 255, 254
_SMALLEST, _LARGEST = 1e-9, 1e22  # A number has 24 places, 15 of them after the point.
_WHOLE = 1 - 10**17, 10**18 - 1  # A wider field is read as floats, so it is written as text.
_PREFIXES = {"coef_": "b_", "selected_": "in_", "shrunk_": "sh_", "unshrunk_": "un_"}
_ADVICE = "Write a .gpkg file instead."


def key_of(path: Path) -> Path:
    """Return the path of the CSV file that gives the full name of each shortened field."""
    return path.with_name(f"{path.stem}_fields.csv")


def companions(path: Path) -> list[Path]:
    if path.suffix != ".shp":
        raise ValueError(
            f"Cannot write {path}: write the extension .shp in small letters, to match the "
            "shapefile's other files."
        )
    return [*map(path.with_suffix, _PARTS), key_of(path)]


def short_names(names: list[str]) -> list[str]:
    """Shorten names so that they differ, even without case; one that fits already stays."""
    taken: dict[str, str] = {}
    for name in names:
        if re.fullmatch(rf"[A-Za-z]\w{{0,{_NAME_LENGTH - 1}}}", name, re.ASCII):
            taken.setdefault(name.lower(), name)
    short = {name: name for name in taken.values()}
    for name in (name for name in names if name not in short):
        stem = _abbreviated(name)
        endings = ("" if number == 1 else str(number) for number in count(1))
        candidates = (stem[: _NAME_LENGTH - len(ending)] + ending for ending in endings)
        short[name] = next(candidate for candidate in candidates if candidate.lower() not in taken)
        taken[short[name].lower()] = name
    return [short[name] for name in names]


def _abbreviated(name: str) -> str:
    name = re.sub("^(" + "|".join(_PREFIXES) + ")", lambda found: _PREFIXES[found[0]], name)
    # Of a factor's column, it is the level that differs.
    name = re.sub(r"(?<=_)(?:\w+\()?(\w{1,3})[^\[]*\[(?:T\.)?", r"\1", name, count=1)
    name = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "", name).strip("_")
    return name if name[:1].isalpha() else f"f{name}"


def write(layer: Any, path: Path, write_key: Callable[[pd.DataFrame, Path], None]) -> None:
    """Write the layer, and beside it the key to its columns' names."""
    names = [name for name in layer if name != layer.geometry.name]
    if len(names) > _MAX_COLUMNS:
        raise ValueError(
            f"A shapefile holds {_MAX_COLUMNS} columns, and there are {len(names):,}. {_ADVICE}"
        )
    key = pd.DataFrame({"field": short_names(names), "column": names})
    columns = {field: _storable(layer[name], name) for field, name in key.itertuples(index=False)}
    if tiny := [name for name in names if _is_tiny(layer[name]) and not name.startswith("p_")]:
        warn(f"A shapefile keeps 15 decimals, so it has lost digits of {listing(tiny)}. {_ADVICE}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Value .* not successfully written")  # Spare decimals.
        shapes = layer.geometry.rename(" shape")  # No field can have this name.
        type(layer)(columns, geometry=shapes).to_file(path, driver="ESRI Shapefile", index=False)
    write_key(key, key_of(path))


def _is_tiny(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool(0 < column[column != 0].abs().median() < _SMALLEST)


def _storable(column: pd.Series, name: str) -> pd.Series:
    if column.dtype.kind == "f":
        column = column.astype(float).replace([np.inf, -np.inf], np.nan)
        if column.abs().max() >= _LARGEST:
            raise ValueError(f"{name!r} has a number too large for a shapefile. {_ADVICE}")
    elif column.dtype.kind == "b":
        return column.astype("Int32")
    elif column.dtype.kind not in "iu" or not column.dropna().between(*_WHOLE).all():
        column = column.astype("string")
        if column.dropna().map(lambda text: len(text.encode()) > _LONGEST_TEXT).any():
            raise ValueError(f"{name!r} has text too long for a shapefile. {_ADVICE}")
    return column
