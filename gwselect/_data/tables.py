"""Tables of any library, their column names, and the types of their columns."""

import os
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.labels import aligned, is_default
from gwselect._errors import listing, suggestion
from gwselect._files.dictionaries import from_arrow
from gwselect._files.read import read
from gwselect._files.typed_columns import with_exact_keys

IF_MARKER = "If that marks a missing value, pass na_values= when the file is read."
_MISSING_WORDS = ("", ".", "na", "n/a", "#n/a", "nan")


def as_frame(data: Any) -> pd.DataFrame:
    """Return any supported table as a pandas one."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series) and data.index.inferred_type == "string":  # As from iloc[0].
        return pd.DataFrame([data.to_dict()], pd.Index([0 if data.name is None else data.name]))
    if isinstance(data, Mapping) and data and not any(map(is_list_like, data.values())):
        return pd.DataFrame([data])
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            table = pd.DataFrame(data)
            return with_exact_keys(table, lambda name: _cells(data[name], table[name]))
        except ValueError as error:
            raise ValueError(f"data must hold columns of one length: {error}.") from error
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return from_arrow(data)
        except ImportError:  # polars converts through pyarrow, which is optional.
            table = pd.DataFrame({column.name: _from_polars(column) for column in data})
            return with_exact_keys(table, lambda name: data[name].to_list())
    raise ValueError(
        "data must be a pandas, GeoPandas, polars or Arrow table, an xarray Dataset, a dict of "
        f"columns or a file path; got {type(data).__name__}."
    )


def _cells(given: Any, converted: pd.Series) -> Any:
    """Only a list can hold whole numbers beside None."""
    return given if isinstance(given, list | tuple) else converted


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(column.to_list()) if kind == "Categorical" else column.to_list()


def is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | Mapping) or hasattr(value, "to_pandas")


def aligned_table(value: Any, index: pd.Index, argument: str, used: Mask | None = None) -> Any:
    """Like `aligned`, but a table of any library becomes a pandas one."""
    if not is_table(value):
        return aligned(value, index, argument, used)
    table = as_frame(value)
    parts = value.values() if isinstance(value, Mapping) else [value]
    labelled = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    if not labelled and is_default(table.index):  # Conversion numbered the rows; not labels.
        return table
    return aligned(table, index, argument, used)


def loose_name(name: Hashable) -> str:
    """Return what names have in common that differ only in case or surrounding spaces."""
    return str(name).strip().casefold()


def match_name(name: Hashable, columns: Iterable[Hashable]) -> Any:
    """Return the column of this name, or the only one that differs in case or spaces, or None."""
    columns = list(columns)
    found = [column for column in columns if column == name or str(column) == name]
    plain = loose_name(name)
    found = found or [column for column in columns if loose_name(column) == plain]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of the columns {found}; rename or drop one.")
    return found[0] if found else None


def find_name(name: Hashable, columns: Iterable[Hashable], role: str) -> Any:
    """Like `match_name`, but a name that is not there is an error."""
    found = match_name(name, columns)
    if found is None:
        raise ValueError(f"{role}: there is no column {name!r}. {suggestion(name, columns)}")
    return found


def raise_for_rows(
    bad: Mask, index: pd.Index, values: Any, name: str, problem: str, remedy: str = ""
) -> None:
    """Raise if any row is bad, naming the first."""
    if bad.any():
        first = int(np.argmax(bad))
        value = np.asarray(values, dtype=object)[first]
        label = index[first : first + 1].tolist()[0]
        raise ValueError(
            f"{name} {problem}: row {label!r} has {value!r} ({bad.sum():,} of {len(bad):,} rows). "
            f"{remedy}".rstrip()
        )


def parse_text(column: pd.Series) -> tuple[pd.Series, Floats, Mask]:
    """Return a text column's cells, their numbers, and which cells are not numbers."""
    text = column.astype("string").str.strip().replace({"True": "1", "False": "0"})
    text = text.mask(text.str.casefold().isin(_MISSING_WORDS))
    cells = text.to_numpy(object, na_value=None)
    good = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    numbers = np.full(len(text), np.nan)
    numbers[good] = cells[good].astype(float)  # Python's parser rounds correctly.
    return text, numbers, text.notna().to_numpy() & ~good


def as_numbers(column: pd.Series, name: str) -> Floats:
    """Return a column as floats, NaN where it is missing."""
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"{name} holds {column.dtype} values; make a column of numbers from it first."
        )
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        _, numbers, bad = parse_text(column)
        raise_for_rows(bad, column.index, column, name, "must hold numbers", IF_MARKER)
    raise_for_rows(np.isinf(numbers), column.index, numbers, name, "must be finite")
    return numbers


def is_boolean(column: pd.Series) -> bool:
    """Whether a column is True and False, perhaps with missing values."""
    return column.dtype.kind == "b" or (column.dtype == object and infer_dtype(column) == "boolean")


def level_numbers(column: pd.Series, levels: pd.Index) -> Indices:
    """Return each cell's position among a factor's levels, or -1; 21, 21.0 and "21" are one."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind in "iuf" and levels.dtype.kind == "O":
        numbers = pd.to_numeric(levels, errors="coerce")
        alike = numbers.duplicated(keep=False) & numbers.isin(distinct)
        if alike.any():
            raise ValueError(
                f"Column {column.name!r} holds numbers, which cannot tell the levels "
                f"{listing(map(repr, levels[alike]))} apart. Give it as text."
            )
    found = levels.get_indexer(pd.Index(distinct, dtype=object))
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    for texts in distinct.astype(str), list(map(str, whole)):
        found = np.where(found < 0, levels.astype(str).get_indexer(texts), found)
    return np.append(found, -1)[codes]


def column_of(value: Any, frame: pd.DataFrame, argument: str) -> tuple[pd.Series, Any]:
    """Resolve an argument that is a column name or an array; also return the name, if any."""
    if isinstance(value, str):
        if value in frame.index.names and match_name(value, frame.columns) is None:
            return frame.index.get_level_values(value).to_series(index=frame.index), value
        name = find_name(value, frame.columns, argument)
        return frame[name], name
    value = aligned(value, frame.index, argument)
    if np.shape(value) not in ((len(frame),), (len(frame), 1)):
        raise ValueError(
            f"{argument} must be a column name, or one value for each of the {len(frame):,} "
            f"rows; got shape {np.shape(value)}."
        )
    if np.ndim(value) == 2:
        value = pd.DataFrame(value).iloc[:, 0]
    elif hasattr(value, "to_pandas"):  # It keeps a time zone, which NumPy would lose.
        with suppress(ImportError):
            value = value.to_pandas()
    cells = value if isinstance(value, pd.Series | pd.Index) else pd.Series(value)
    return pd.Series(cells.array, frame.index), None


def argument_label(argument: str, name: Any) -> str:
    """Name an argument in a message, with the column that it was taken from, if any."""
    return argument if name is None else f"{argument} column {name!r}"


def per_row(
    value: Any, frame: pd.DataFrame, argument: str, default: Any = None
) -> tuple[Floats, Any]:
    """Like `column_of`, for numbers. If the argument was not given, every row gets `default`."""
    if value is None:
        return np.full(len(frame), default), None
    column, name = column_of(value, frame, argument)
    return as_numbers(column, argument_label(argument, name)), name
