"""Cells typed as text: their spaces, their escapes, and the markers of missing values."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._errors import warn
from gwselect._files.options import Options

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "<Null>"}
    | {"#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "\\N"}
)
SPACES = " \t\n\xa0\u202f\u2009\u200b"
# Text that a spreadsheet would run is written with one more apostrophe, and read with one fewer.
NEEDS_ESCAPE = re.compile(r"'*\s*[-=+@]")
_ESCAPE = re.compile(f"^'(?={NEEDS_ESCAPE.pattern})")
BOOLEANS = ("true", "false")
_EUROSTAT_FLAGS = re.compile(r"^([-\d.]+|:) +[bcdefmnprsuz]{1,4}$")


def is_text(column: pd.Series) -> bool:
    return pd.api.types.is_string_dtype(column.dtype)


def searched(column: pd.Series) -> pd.Series:
    """Return the cells to search, as text; if many repeat, each of them once."""
    repeats = column.iloc[:2000].nunique() < 1000
    return (pd.Series(column.unique()) if repeats else column).dropna().astype(str)


def map_distinct(column: pd.Series, change: Callable[[Any], Any], dtype: Any = None) -> pd.Series:
    """Map the cells that are not missing, working each value out once."""
    if column.dtype == object and infer_dtype(column) != "string":  # Or True and 1 would merge.
        cells = [cell if pd.isna(cell) else change(cell) for cell in column]
        return pd.Series(cells, column.index, dtype, column.name)
    codes, distinct = pd.factorize(column)
    changed = pd.Series([change(cell) for cell in distinct.tolist()], dtype=dtype)
    return changed.reindex(codes).set_axis(column.index).rename(column.name)


def bare(cell: str) -> str:
    # One accented letter can be spelt in two ways, which would split a category.
    return unicodedata.normalize("NFC", _ESCAPE.sub("", cell).strip(SPACES))


def tidied(column: pd.Series, markers: list[str], source: str) -> pd.Series:
    def tidy(cell: Any) -> Any:
        if not isinstance(cell, str):  # A workbook's number or date.
            return cell
        return _EUROSTAT_FLAGS.sub(r"\1", bare(cell)) if ":" in markers else bare(cell)

    if not is_text(column):
        return column
    always = column.dtype == object or ":" in markers
    if always or searched(column).str.contains("^[ ']| $|[^ -~]").any():
        column = map_distinct(column, tidy, column.dtype)
    missing = column.isin([*MISSING, *markers]) | column.isna()
    if "NA" not in markers and column[missing].eq("NA").any() and not missing.all():
        others = column[~missing].unique()
        if all(re.fullmatch("[A-Z]{2}", str(code)) for code in others):  # Namibia, say.
            warn_of_level(column.name, "NA", source)
    return column.mask(missing)


def warn_of_level(name: object, word: str, source: str) -> None:
    warn(
        f"{source}: {word!r} in column {name!r} was read as missing. If it is a level, give it "
        f"another name in the file; if it is missing, pass na_values={word!r} to silence this "
        "warning."
    )


def without_markers(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Blank the user's markers in columns of any type; "-9999" also matches -9999.0."""
    for name, markers in options.markers(table).items():
        column = table[name]
        found = column.isin(markers if column.dtype.kind == "O" else [])
        if column.dtype.kind in "iuf":
            points = [re.sub(r",(?=\d{3}\b)", "", marker).replace(",", ".") for marker in markers]
            for number in pd.to_numeric(points, errors="coerce"):
                # A raster's fill value is seldom given in full, and a fraction may be a float32.
                rtol = 0.01 if abs(number) > 1e30 else 1e-7 * bool(number % 1)
                found |= np.isclose(column.to_numpy(float, na_value=np.nan), number, rtol, 0)
        if found.any():
            table[name] = column.mask(found)
    return table
