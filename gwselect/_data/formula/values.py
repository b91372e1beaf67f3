"""The kinds of value that an expression can give, and R's conversions between them."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices

Function = TypeVar("Function", bound=Callable[..., Any])
State = dict[str, Any]

_BOOLEANS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


class Vector(list[Any]):
    """What ``c()`` gives. Arithmetic works on its items, where it would repeat a plain list."""


def stateful(function: Function) -> Function:
    """Mark a function whose `_state` is filled by the fitted rows, and kept for new ones."""
    # formulaic marks its own transforms so, and users may have marked theirs.
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def unwrapped(value: Any) -> Any:
    """Take off what formulaic wraps around the values of its transforms."""
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


def kind_of(value: Any) -> str:
    """Return NumPy's letter for what a value holds; text and factors are "O"."""
    if value is pd.NA:
        return "b"
    if hasattr(value, "dtype"):
        return "O" if value.dtype.kind in "UST" else str(value.dtype.kind)
    if isinstance(value, list | tuple):
        kinds = set(map(kind_of, value))
        return max(kinds, key="biuf".index, default="f") if kinds <= set("biuf") else "O"
    return {bool: "b", int: "i", float: "f"}.get(type(value), "O")


def is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def as_floats(value: Any) -> Any:
    """Return numbers or booleans as floats, in the same kind of container."""
    value = np.nan if value is pd.NA else unwrapped(value)
    if kind_of(value) not in "biuf":
        if isinstance(value, dict):
            raise ValueError("a spline has several columns, and must be a term of its own")
        raise ValueError("it needs numbers, but was given a factor or text")
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), value.index)
    return np.asarray(value, float)[()]


def one_column(value: Any) -> Floats:
    numbers = np.asarray(as_floats(value))
    if numbers.ndim > 1:
        raise ValueError("it needs one column of numbers, but was given several")
    return np.atleast_1d(numbers)


def with_na(booleans: Any, unknown: Any) -> Any:
    """Return booleans that are NA where `unknown`; pandas then follows R's three-valued logic."""
    if not np.any(unknown):
        return booleans
    if not np.ndim(booleans):
        return pd.NA
    return pd.Series(booleans, dtype="boolean").mask(np.broadcast_to(unknown, len(booleans)))


def as_logical(value: Any) -> Any:
    if kind_of(value) == "b":
        return np.asarray(value)[()] if isinstance(value, bool | list) else value
    numbers = as_floats(value)
    return with_na(numbers != 0, np.isnan(numbers))


def as_text(item: Any) -> str:
    """Spell one value as R does."""
    if isinstance(item, bool | np.bool_):
        return str(item).upper()
    return f"{item:.15g}" if isinstance(item, float) else str(item)


def longest_text(value: Any) -> int:
    """Return the length of the longest of a value's texts; numbers have none."""
    if kind_of(value) != "O":
        return 0
    distinct = pd.Series(np.ravel(np.asarray(value, object))).unique()
    return max(map(len, map(str, distinct)), default=0)


def as_number(item: Any) -> float:
    """Read one value as a number; NaN if it is none."""
    try:
        return float(_BOOLEANS.get(item, item))
    except (TypeError, ValueError):
        return np.nan


def as_items(value: Any) -> list[Any]:
    """Return the items of a constant or a vector, without NumPy's types."""
    if isinstance(value, pd.Series):
        raise ValueError("it was given a column where it needs a few fixed values")
    if isinstance(value, list | tuple | set):
        return [item.item() if isinstance(item, np.generic) else item for item in value]
    return list(np.atleast_1d(value).tolist())


def match(values: Any, table: list[Any]) -> Indices:
    """Return each value's first position in a table, or -1. As in R, 5 and "5" are one."""
    codes, distinct = pd.factorize(pd.Series(unwrapped(values)))
    distinct = pd.Index(np.asarray(distinct)).infer_objects()
    # A column of TRUE and FALSE is held as 0 and 1, also once it has been made text.
    if kind_of(distinct) in "biuf" or distinct.isin(["0", "1"]).all():
        keys, wanted = pd.Index(list(map(as_number, table)), float), distinct.astype(float)
    else:
        keys, wanted = pd.Index(list(map(as_text, table)), object), distinct.map(as_text)
    firsts = np.append(np.flatnonzero(~keys.duplicated()), -1)
    return np.append(firsts[keys.drop_duplicates().get_indexer(wanted)], -1)[codes]
