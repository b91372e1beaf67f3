"""Tables of any library, their column names, and the types of their columns."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._errors import GWSelectWarning, listing, suggestion, warn
from gwselect._files.read import read

_MISSING_WORDS = ("", ".", "na", "n/a", "#n/a", "nan")


def as_frame(data: Any) -> pd.DataFrame:
    """Return any supported table as a pandas one."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise ValueError(f"data must hold columns of one length: {error}.") from error
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which is optional.
            return pd.DataFrame(data.to_dict(as_series=False))
    raise ValueError(
        "data must be a pandas, GeoPandas, polars or Arrow table, a dict of columns or a "
        f"file path; got {type(data).__name__}."
    )


def match_name(name: Hashable, columns: Iterable[Hashable]) -> Any:
    """Return the column of this name, or the only one that differs in case or spaces, or None."""
    columns = list(columns)
    found = [column for column in columns if column == name or str(column) == name]
    plain = str(name).strip().casefold()
    found = found or [column for column in columns if str(column).strip().casefold() == plain]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of the columns {found}; rename or drop one.")
    return found[0] if found else None


def find_name(name: Hashable, columns: Iterable[Hashable], role: str) -> Any:
    """Like `match_name`, but a name that is not there is an error."""
    found = match_name(name, columns)
    if found is None:
        raise ValueError(f"{role}: there is no column {name!r}. {suggestion(name, columns)}")
    return found


def refuse_rows(bad: Mask, index: pd.Index, values: Any, name: str, problem: str) -> None:
    """Raise if any row is bad, naming the first."""
    if bad.any():
        first = int(np.argmax(bad))
        value = np.asarray(values, dtype=object)[first]
        label = index[first : first + 1].tolist()[0]
        raise ValueError(
            f"{name} {problem}: row {label!r} has {value!r} ({bad.sum():,} of {len(bad):,} rows)."
        )


def _parse(column: pd.Series) -> tuple[pd.Series, Floats, Mask]:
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
        raise ValueError(f"{name} holds {column.dtype} values; convert it to real numbers.")
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        _, numbers, bad = _parse(column)
        refuse_rows(bad, column.index, column, name, "must hold numbers")
    refuse_rows(np.isinf(numbers), column.index, numbers, name, "must be finite")
    return numbers


def as_variable(column: pd.Series, name: str, declared_factor: bool) -> Any:
    """Return a column as floats, or as a Categorical if it holds names or codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "biufmMc":
        return as_numbers(column, name)
    codes, distinct = pd.factorize(column)
    text, numbers, bad = _parse(pd.Series(distinct, dtype=object))
    rows = np.bincount(codes[codes >= 0], minlength=len(distinct))
    numeric, other = rows[~np.isnan(numbers)].sum(), rows[bad].sum()
    if declared_factor or other >= max(numeric, 1) or text.str.fullmatch(r"0\d+").any():
        labels = column.astype("string")
        labels = labels.mask(labels.str.strip() == "")
        _warn_of_spellings(labels.dropna().drop_duplicates(), name)
        return pd.Categorical(labels.to_numpy(object, na_value=None))
    if other:
        problem = "is mostly numbers, so mend the rest or wrap it in factor()"
        refuse_rows(bad[codes] & (codes >= 0), column.index, column, name, problem)
    return as_numbers(column, name)


def _warn_of_spellings(levels: pd.Series, name: str) -> None:
    bare = levels.str.normalize("NFKC").str.casefold().str.strip(" .")
    if (repeats := bare[bare.duplicated()]).size:
        warn(
            f"{name} has levels that may be one, spelt in several ways: "
            f"{listing(map(repr, levels[(bare == repeats.iloc[0]).to_numpy()]))}. They are kept "
            "apart; a column of pandas' category type is taken as it is.",
            GWSelectWarning,
        )


def aligned(values: Any, index: pd.Index) -> Any:
    """Put a pandas object in the order of `index` if it has those labels; else leave it."""
    if (
        isinstance(values, pd.Series | pd.DataFrame)
        and not values.index.equals(index)
        and values.index.is_unique
        and index.is_unique
        and index.isin(values.index).all()
    ):
        return values.loc[index]
    return values


def per_row(value: Any, frame: pd.DataFrame, argument: str) -> tuple[Floats, Any]:
    """Resolve an argument that is a column name or an array; also return the name, if any."""
    if isinstance(value, str):
        name = find_name(value, frame.columns, argument)
        return as_numbers(frame[name], f"{argument} column {name!r}"), name
    value = aligned(value, frame.index)
    if np.shape(value) not in ((len(frame),), (len(frame), 1)):
        raise ValueError(
            f"{argument} must be a column name, or one number for each of the {len(frame):,} "
            f"rows; got shape {np.shape(value)}."
        )
    return as_numbers(pd.Series(np.ravel(value), frame.index), argument), None
