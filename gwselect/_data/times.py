"""When the rows are: numbers, dates, durations or periods, as floats on one clock."""

import datetime
import re
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.date_text import Dates, read_dates
from gwselect._data.tables import argument_label, as_numbers, raise_for_rows
from gwselect._description import number
from gwselect._errors import is_finite
from gwselect._files.typed_columns import durations

TimeKind = Literal["numbers", "dates", "durations", "periods"]

_label = partial(argument_label, "time")
_DAY = pd.Timedelta(days=1).as_unit("us")
_Y, _M, _D, _H = (
    r"(1[89]|20)\d\d",
    r"(0?[1-9]|1[0-2])",
    r"(0?[1-9]|[12]\d|3[01])",
    r"([01]\d|2[0-4])",
)
_DIGITS_ALONE = {  # Dates without separators, by their format.
    "%Y%m": rf"(?=.{{6}}$){_Y}{_M}",
    "%Y%m%d": rf"(?=.{{8}}$){_Y}{_M}{_D}",
    "%Y%m%d%H": rf"(?=.{{10}}$){_Y}{_M}{_D}{_H}",
    "%Y%m%d%H%M": rf"(?=.{{12}}$){_Y}{_M}{_D}{_H}[0-5]\d",
    "%Y%m%d%H%M%S": rf"(?=.{{14}}$){_Y}{_M}{_D}{_H}([0-5]\d){{2}}",
    "%d%m%Y": rf"(?=.{{7}}){_D}{_M}{_Y}",
    "%m%d%Y": rf"(?=.{{7}}){_M}{_D}{_Y}",
    "%Y%j": rf"{_Y}([0-2]\d\d|3[0-6]\d)",
    "%G%V": rf"{_Y}([0-4]\d|5[0-3])",
}
_PERIOD_NAMES = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}
_SHORT_UNITS = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86400}


@dataclass(frozen=True)
class Clock:
    """Dates count days from the `origin`, durations count days, and periods count themselves."""

    kind: TimeKind
    name: str | None = None  # The column that the times came from.
    past_only: bool = False
    origin: str | None = None  # The first date, in ISO form. Days since 1970 would round seconds.
    zone: str | None = None
    frequency: str | None = None
    day_first: bool | None = None  # As the fit's text had it, for new dates that leave it open.

    @classmethod
    def of(cls, column: pd.Series, name: Any, past_only: bool) -> tuple["Clock", Floats]:
        """Return the clock of a fit's column, and its times: NaN where they are missing."""
        name = None if name is None else str(name)
        column, day_first = _typed(column, _label(name))
        kind, origin, zone, frequency = _kind(column), None, None, None
        if kind == "dates":
            origin, zone = column.min().isoformat(), _zone_name(column)
        elif kind == "periods":
            frequency = column.array.freqstr
        clock = cls(kind, name, past_only, origin, zone, frequency, day_first)
        return clock, clock.read(column)

    def read(self, column: pd.Series, label: str | None = None) -> Floats:
        """Return any column's times on this clock; `label` names it, if it is not the fit's."""
        label = label or _label(self.name)
        if column.isna().all():
            return np.full(len(column), np.nan)
        column = _typed(column, label, self.kind != "dates", self.day_first).values
        if self.kind == "periods" and _kind(column) == "dates":
            column = column.dt.tz_localize(None).dt.to_period(self.frequency)
        if _kind(column) != self.kind:
            raise ValueError(f"{label} holds {_kind(column)}, but the fit's were {self.kind}.")
        if self.kind == "numbers":
            return as_numbers(column, label)
        if self.kind == "periods":
            if column.array.freqstr != self.frequency:
                found = f"periods of {column.array.freqstr!r}"
                raise ValueError(f"{label} holds {found}, but the fit's were {self.frequency!r}.")
            return np.where(column.isna(), np.nan, column.array.asi8)
        if self.kind == "dates":
            if (column.dt.tz is None) != (self.zone is None):
                own = "had none" if self.zone is None else f"had {self.zone}"
                raise ValueError(
                    f"{label} has {'no' if self.zone else 'a'} time zone, but the fit's dates "
                    f"{own}. Use .dt.tz_localize() to make them alike."
                )
            # Nanoseconds would overflow after 292 years.
            column = column.dt.as_unit("us") - pd.Timestamp(self.origin).as_unit("us")
        return (column / _DAY).to_numpy(float, na_value=np.nan)

    def stamps(self, times: Floats) -> pd.Index:
        """Return times as the user's column held them."""
        if self.kind == "numbers":
            return pd.Index(times)
        if self.kind == "periods":
            ordinals = np.round(np.nan_to_num(times)).astype(np.int64)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.frequency).where(times == times)
        lengths = durations(times * 86400)
        if self.kind == "durations":
            return lengths
        dates = pd.Timestamp(self.origin).as_unit("us") + lengths
        return dates if self.zone is None else dates.tz_convert(self.zone)

    def text(self, time: float) -> str:
        if self.kind == "numbers":
            return f"{time:.10g}"
        stamp = self.stamps(np.array([time]))[0]
        if self.kind == "dates":
            return str(stamp.date() if stamp == stamp.normalize() else stamp.replace(microsecond=0))
        return str(stamp)

    # Lengths of time

    def time_bw(self, argument: str, value: Any) -> float:
        """Return a bandwidth in the clock's units; infinity stands for all time."""
        given = value
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                value = pd.to_timedelta(value, errors="coerce")
        if isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
            if self.kind == "numbers":
                raise ValueError(
                    f"{argument} must be a number, in the units of {_label(self.name)}, which "
                    f"holds no dates; got {given!r}."
                )
            value = pd.Timedelta(value) / self._unit
        if isinstance(value, int) and not is_finite(value):
            value = np.inf if value > 0 else -np.inf
        if isinstance(value, bool) or not (isinstance(value, Real) and float(value) > 0):
            also = "" if self.kind == "numbers" else f' of {self.unit}, or a length such as "30D"'
            raise ValueError(f"{argument} must be a positive number{also}; got {given!r}.")
        return float(value)

    @property
    def _unit(self) -> pd.Timedelta:
        if self.kind != "periods":
            return _DAY
        # Periods differ in length, so take the mean of 48, which for months includes a leap year.
        first, later = self.stamps(np.array([0.0, 48.0])).to_timestamp()
        return (later - first) / 48

    @property
    def unit(self) -> str:
        if self.kind == "numbers":
            return f"units of {self.name or 'time'}"
        if self.kind == "periods":
            return _PERIOD_NAMES.get(str(self.frequency).split("-")[0], "periods")
        return "days"

    def length(self, time_bw: float) -> Any:
        """Return a bandwidth as the user would give it."""
        in_days = self.kind in ("dates", "durations") and time_bw < np.inf
        return time_bw * _DAY if in_days else time_bw

    def length_text(self, time_bw: float) -> str:
        if self.kind in ("numbers", "periods"):
            return f"{number(time_bw, 3)} {self.unit}"
        short_enough = (name for name, per_day in _SHORT_UNITS.items() if time_bw * per_day >= 1)
        unit = next(short_enough, "seconds")
        return f"{number(time_bw * _SHORT_UNITS[unit], 3)} {unit}"


def time_notes(clock: Clock, times: Floats) -> list[str]:
    """Raise at a single time, and point out numbers that spell dates, such as 20141013."""
    if not np.ptp(times):
        raise ValueError("All rows have the same time, so nothing can vary over it.")
    if clock.kind != "numbers" or (times % 1).any():
        return []
    distinct = np.unique(times)
    for form, pattern in _DIGITS_ALONE.items():
        if all(re.fullmatch(pattern, f"{number:.0f}") for number in distinct):
            return [
                f"{_label(clock.name)} was read as plain numbers, but looks like dates, such as "
                f"{distinct[0]:.0f}; the step from one year to the next then counts as a long "
                f'gap. Convert it with pandas.to_datetime, whose code for that form is "{form}".'
            ]
    return []


def _kind(column: pd.Series) -> TimeKind:
    if isinstance(column.dtype, pd.PeriodDtype):
        return "periods"
    kinds: dict[str, TimeKind] = {"M": "dates", "m": "durations"}
    return kinds.get(column.dtype.kind, "numbers")


def _zone_name(column: pd.Series) -> str | None:
    """Return a name that pandas can read back."""
    if column.dt.tz is None:
        return None
    try:
        pd.Timestamp(0, tz=str(column.dt.tz))
    except (LookupError, ValueError, TypeError):
        return "UTC"
    return str(column.dt.tz)


def _typed(
    column: pd.Series, label: str, periods: bool = True, day_first: bool | None = None
) -> Dates:
    """Return a column with the pandas type of what it holds."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype) or column.dtype == object:
        column = column.astype(object).where(column.notna(), None).infer_objects()
    if column.dtype.kind in "iufmM" or isinstance(column.dtype, pd.PeriodDtype):
        return Dates(column)
    codes, distinct = pd.factorize(column)
    cells = pd.Series(distinct, dtype=object).astype("string").str.strip()
    blank = cells.str.casefold().isin(("", "na", "nan", "nat")).to_numpy()
    cells = cells.mask(blank)
    numbers = pd.to_numeric(cells, errors="coerce")
    if blank.all() or numbers.notna().sum() > np.sum(~blank) / 2:
        values, day_first = numbers.astype(float), None
    else:
        values, day_first = read_dates(cells, label, periods, day_first)
    problem = "must hold numbers, or dates such as 2020-01-31"
    unread = (values.isna().to_numpy() & ~blank)[codes] & (codes >= 0)
    remedy = (
        "Convert dates in other formats with pandas.to_datetime, and replace a range of years by "
        "its middle year."
    )
    raise_for_rows(unread, column.index, column, label, problem, remedy)
    return Dates(pd.Series(values.array.take(codes, allow_fill=True), column.index), day_first)
