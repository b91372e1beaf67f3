"""Gives each column a type that its format can hold. What would be altered is written as text."""

from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._files.typed_columns import EXACT_INTEGERS

_DATES = ("date", "datetime", "datetime64")


def with_whole_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """A gap turned these columns into floats, and a key such as 55025 must not come out 55025.0."""
    floats = table.select_dtypes("float")
    whole = (floats.fillna(0).abs() < EXACT_INTEGERS).all() & (floats.fillna(0) % 1 == 0).all()
    gaps = floats.isna().any() & floats.notna().any()
    return table.astype(dict.fromkeys(floats.columns[whole & gaps], "Int64"))


def as_text(column: pd.Series) -> pd.Series:
    dates = infer_dtype(column) in _DATES
    cells = column.astype(str) if dates else column.astype(object).map(str)
    return cells.astype(object).where(column.notna(), None)


def for_a_layer(column: pd.Series) -> pd.Series:
    """GDAL has signed whole numbers, floats, truth values, dates to the millisecond, and text."""
    if column.dtype.kind == "O":
        column = _typed(column)
    kind = column.dtype.kind
    if kind == "u" and (column.dropna() < 2**63).all():
        return column.astype("Int64")
    if kind == "f":
        return column.astype(np.float32 if column.dtype.itemsize <= 4 else float)
    if kind == "M":
        held = not (column.dt.microsecond % 1000).any() and not (column.dt.year > 9999).any()
        return column if held else as_text(column)
    return column if kind in "ib" else as_text(column)


def _typed(column: pd.Series) -> pd.Series:
    """Give Python's objects, or a factor's levels, the type that they share."""
    cells = column.astype(object).where(column.notna(), None)
    kind = infer_dtype(cells)
    if kind == "decimal" and all(Decimal(repr(float(n))) == n for n in cells.dropna()):
        return cells.astype(float)
    if kind == "bytes":
        return cells.map(lambda cell: cell.decode(errors="backslashreplace"), na_action="ignore")
    numbers = ("boolean", "integer", "floating", "mixed-integer-float")
    return cells.convert_dtypes(convert_integer=kind == "integer") if kind in numbers else cells


def for_a_workbook(column: pd.Series) -> pd.Series:
    """A spreadsheet's days start in 1900, whose 29 February it wrongly counts."""
    dates = column.dropna().unique() if infer_dtype(column) in _DATES else ()
    return as_text(column) if any((day.year, day.month) < (1900, 3) for day in dates) else column


def for_parquet(column: pd.Series) -> pd.Series:
    """Arrow has no column of several types, such as GeoJSON and workbooks allow."""
    cells = column.dropna() if column.dtype == object else ()
    mixed = len({type(cell) for cell in cells}) > 1 and infer_dtype(column) in (
        "mixed",
        "mixed-integer",
    )
    return as_text(column) if mixed else column
