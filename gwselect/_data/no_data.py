"""Finds numbers that stand for "no data", such as -9999, and others absurdly far from the rest."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.tables import raise_for_rows
from gwselect._errors import listing
from gwselect._findings import Finding, counted

_LARGEST = 1e150  # Sums of the squares of larger numbers overflow.
_MIN_ROWS = 10
_MAX_OUTLIERS = 5  # Distinct values.

# The no-data codes in common use: 99, 999, 9999.9, 9998, 8888, the limits of integer types, and
# the negatives of these.
_NINES = [10.0**digits - 1 for digits in range(2, 13)]
_UNSIGNED = [
    *_NINES,
    *(nines + tail for nines in _NINES[:4] for tail in (0.9, 0.99)),
    *(99.999, 999.999),
    *(nines - less for nines in _NINES[1:6] for less in (1, 2)),
    *(digit * ones for digit in (6, 7, 8) for ones in (1111, 11111, 111111111)),
    *(999.25, 9990, 999000, 2.0**15 - 1, 2.0**31 - 1, 2.0**63),
]
_CODES = np.array(
    [*_UNSIGNED, 255, 2.0**16 - 1, 2.0**32 - 1, *np.negative([*_UNSIGNED, 888, 2**15, 2**31])]
)
# The fill values of Surfer, netCDF and floating-point rasters, which are often written rounded.
_FILLS = np.array([1.70141e38, 9.96921e36, 3.40282e38, 1.79769e308])
_FAR_RANGES = 5  # A new value so many ranges beyond the fitted ones suggests other units.
_LARGE_OFFSET = 20  # The least such margin for an offset, which is on the link scale.


def _are_codes(distinct: Floats) -> Mask:
    """Mark the well-known codes among sorted values."""
    marked = np.zeros(len(distinct), bool)
    slack = 6e-8 * np.abs(_CODES) * (_CODES % 1 != 0)  # They may have been stored as float32.
    starts = np.searchsorted(distinct, _CODES - slack)
    stops = np.searchsorted(distinct, _CODES + slack, "right")
    marked[starts[stops > starts]] = True
    huge = np.flatnonzero(np.abs(distinct) > 1e36)
    marked[huge] = (np.abs(np.abs(distinct[huge, None]) / _FILLS - 1) < 0.01).any(axis=1)
    return marked


def _without_outliers(distinct: Floats) -> Floats:
    """Drop the few sorted values, if any, that lie hundreds of ranges beyond all the others."""
    kept = rest = distinct
    for _ in range(min(_MAX_OUTLIERS, len(distinct) // 3)):
        below, above = rest[1] - rest[0], rest[-1] - rest[-2]
        middle = rest[len(rest) // 2]
        lowest = middle - rest[0] > rest[-1] - middle
        gap, rest = (below, rest[1:]) if lowest else (above, rest[:-1])
        full_range, iqr = rest[-1] - rest[0], rest[3 * len(rest) // 4] - rest[len(rest) // 4]
        # The heavier the tail, or the fewer values show it, the wider a natural gap can be.
        if gap / full_range > min(100 * full_range / iqr, 1e6) * (1 if len(rest) >= 10 else 10):
            kept = rest
    return kept


def _stands_apart(code: float, rows: int, low: float, high: float) -> bool:
    """Whether a well-known code is out of place among values from `low` to `high`."""
    if code < 0:
        return code < 5 * min(low, 0) or low - code > 3 * (high - low)
    # 99 and 255 are often real, and so is a single price of 9999.
    ranges = (4 if rows > 2 else 20) if code < 900 else (1 if rows > 2 else 4)
    return code - high > ranges * (high - low) and (code > 900 or low < high) and code > 1.5 * high


def suspect_values(values: Floats) -> Floats:
    """Return the distinct values that are unlikely to be measurements."""
    values = values[~np.isnan(values)]
    if len(values) < _MIN_ROWS:
        return np.empty(0)
    distinct = np.unique(values)
    with np.errstate(all="ignore"):
        coded = _are_codes(distinct)
        others = distinct[~coded]
        if not len(others):
            return np.empty(0)
        low, high = _without_outliers(others)[[0, -1]]
        beyond = (distinct < low) | (distinct > high)
        codes = [
            code
            for code in distinct[coded & beyond]
            if _stands_apart(code, int(np.sum(values == code)), low, high)
        ]
    return np.append(codes, distinct[~coded & beyond])


def _are_within(values: Floats, fitted: Floats) -> bool:
    """Whether new values lie well within the fitted ones, which spares sorting those again."""
    return not ((values <= np.nanmin(fitted)) | (values >= np.nanmax(fitted))).any()


def no_data_findings(
    columns: Mapping[str, Floats],
    index: pd.Index,
    formula: str,
    fitted: Mapping[str, Floats] | None = None,
) -> list[Finding]:
    """Describe the suspect values of all columns in one note; new rows are judged with `fitted`."""
    # A formula that compares a column with a number has dealt with that number.
    compared = re.findall(r"[=!<>]=\s*(-?\d+\.?\d*(?:[eE][-+]?\d+)?)", formula)
    found: list[str] = []
    counts: list[dict[str, Any]] = []
    for name, values in columns.items():
        if fitted is not None and _are_within(values, fitted[name]):
            continue
        suspect = suspect_values(values if fitted is None else np.append(fitted[name], values))
        rows = np.flatnonzero(np.isin(values, np.setdiff1d(suspect, np.array(compared, float))))
        if len(rows):
            label, value = index[rows[:1]].tolist()[0], values[rows[0]]
            also = [f"{other:.10g}" for other in np.unique(values[rows]) if other != value]
            counts.append({"term": name, "count": len(rows), "total": len(values)})
            count = f"{len(rows):,} of {len(values):,} rows" if found else "{count} rows"
            count += f", counting {listing(also, 3)}" if also else ""
            found.append(f"{name} has {value:.10g} in row {label!r} ({count})")
    if not found:
        return []
    text = (
        "Values far from all the others look like no-data codes or typing errors: "
        f"{listing(found, 5)}. They were used as numbers, and can dominate the results."
    )
    advice = "If they are not real, replace them with NaN or empty cells."
    return [Finding("no_data", text, advice, **counts[0])]


def unit_findings(columns: Mapping[str, Floats], fitted: Mapping[str, Floats]) -> list[Finding]:
    """Describe the columns in which most new rows lie far from all the fitted ones."""
    found, most = [], np.zeros(0, bool)
    for name, values in columns.items():
        low, high = np.nanmin(fitted[name]), np.nanmax(fitted[name])
        # An offset may well be set to 0, for a rate; on the link scale it is never large.
        margin = max(_FAR_RANGES * (high - low), _LARGE_OFFSET * (name == "the offset"))
        far = (values < low - margin) | (values > high + margin)
        if low < high and 2 * far.sum() > np.sum(~np.isnan(values)):
            found.append(
                f"{name} has {values[far][0]:.6g}, where the fitted values run from {low:.4g} to "
                f"{high:.4g}"
            )
            most = max(most, far, key=np.sum)
    text = f"{{count}} new rows lie far outside the values that were fitted: {listing(found, 5)}."
    return counted("units", most, text, "Check their units and scale; the predictions extrapolate.")


def check_overflow(columns: Mapping[str, Floats], index: pd.Index) -> None:
    problem = (
        "is too large to compute with; replace it with NaN if it is a no-data code, or else "
        "rescale the column"
    )
    for name, values in columns.items():
        subject = name[0].upper() + name[1:]
        raise_for_rows(np.abs(values) > _LARGEST, index, values, subject, problem)
