"""Gives each column a type that its format can hold. What would be altered is written as text."""

from decimal import Decimal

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
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects() if not column.hasnans else as_text(column)
    if column.dtype == object and infer_dtype(column) == "boolean":
        return column.astype("boolean")
    if infer_dtype(column) == "decimal" and all(
        Decimal(repr(float(n))) == n for n in column.dropna()
    ):
        return column.astype(float)
    kind = column.dtype.kind
    if kind == "u" and (column.dropna() < 2**63).all():
        return column.astype("Int64")
    if kind == "f":
        return column.astype(float)
    if kind == "M":
        held = not (column.dt.microsecond % 1000).any() and not (column.dt.year > 9999).any()
        return column if held else as_text(column)
    return column if kind in "ib" else as_text(column)


def for_a_workbook(column: pd.Series) -> pd.Series:
    """A spreadsheet's days start in 1900, whose 29 February it wrongly counts."""
    dates = column.dropna().unique() if infer_dtype(column) in _DATES else ()
    return as_text(column) if any((day.year, day.month) < (1900, 3) for day in dates) else column


def for_parquet(column: pd.Series) -> pd.Series:
    """Arrow has no column of several types, such as GeoJSON and workbooks allow."""
    cells = column.dropna() if column.dtype == object else ()
    mixed = len({type(cell) for cell in cells}) > 1 and infer_dtype(column).startswith("mixed")
    return as_text(column) if mixed else column
