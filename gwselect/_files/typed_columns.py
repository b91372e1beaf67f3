"""What a file's typed columns become: labelled codes, dates, and keys too long for a float."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._errors import listing, warn

DAY = 86400  # In seconds.
EXACT_INTEGERS = 2**53  # A float holds every whole number below this.


def labelled(codes: pd.Series, labels: dict[Any, str], what: str) -> Any:
    """A column whose values all have labels is a factor, with its levels in the codes' order."""
    present = sorted(codes.dropna().unique())
    if all(code in labels for code in present):
        return pd.Categorical(codes.map(labels), list(dict.fromkeys(map(labels.get, present))))
    if some := [f"{code} is {labels[code]!r}" for code in present if code in labels]:
        warn(
            f"{what} stays as codes, since only some have labels: {listing(some, 4)}. If the "
            "labelled codes stand for missing values, pass na_values= for them."
        )
    return codes.array


def durations(seconds: Floats) -> pd.TimedeltaIndex:
    """They count microseconds, since nanoseconds overflow after 292 years. Infinity is missing."""
    finite = np.where(np.isfinite(seconds), seconds, np.nan)
    return pd.TimedeltaIndex(np.round(finite * 1e6).astype("timedelta64[us]"))


def dates_after(epoch: str, seconds: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.datetime64(epoch, "us") + durations(seconds).to_numpy())


def months_after(epoch: str, months: Floats) -> pd.DatetimeIndex:
    firsts = np.datetime64(epoch, "M") + months.astype("timedelta64[M]")
    return pd.DatetimeIndex(firsts.astype("datetime64[us]"))


def with_exact_keys(table: pd.DataFrame, cells_of: Callable[[Any], Iterable[Any]]) -> pd.DataFrame:
    """Put back long whole numbers that became floats, because one of them is missing.

    `cells_of` reads a column again, as Python's objects. It is asked only for such suspects.
    """
    for position, (name, column) in enumerate(table.items()):
        if column.dtype.kind == "f" and (column.abs() >= EXACT_INTEGERS).any():
            cells = [None if pd.isna(cell) else cell for cell in cells_of(name)]
            whole = [cell for cell in cells if type(cell) is int]
            if len(whole) == column.count():
                fits = min(whole) >= -(2**63) and max(whole) < 2**63
                exact = cells if fits else [None if c is None else str(c) for c in cells]
                table.isetitem(position, pd.array(exact, "Int64" if fits else object))
    return table
