"""Dates, periods and durations that are written as text.

01/02/2021 is another day in another country, so the order of day and month is never guessed. One
number over 12 settles it for the whole column.
"""

import re
from typing import NamedTuple

import pandas as pd

from gwselect._errors import warn

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY, _YEAR, _GAP = r"\d\d?(?:st|nd|rd|th|\.)?", r"(?:\d{4}|\d\d)", r"(?:,? |[-/])?"
_TIME = r"(?P<time>(?:,? |T|:| at )\d\d?:\d\d.*)?"
_YEAR_FIRST = rf"(?P<year>\d{{4}})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?{_TIME}"
_YEAR_LAST = rf"(?P<first>\d\d?)[-/. ] ?(?P<second>\d\d?)[-/. ] ?(?P<year>{_YEAR}){_TIME}"
_NAMED = (
    rf"(?i:{_WEEKDAY}(?:(?:{_DAY}{_GAP}{_MONTH}{_GAP}|{_MONTH}{_GAP}{_DAY}(?:,? |[-/]))"
    rf"(?P<year>{_YEAR})|\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}){_TIME})"
)
_WEEK = r"(\d{4})-?W(\d\d)"
_WITH_OFFSET = r".*[T ]\d\d.*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_DURATION = r"-?\d+ days?(?: \+?\d\d:\d\d:[\d.]+)?"
# Each spelling of a period, with its frequency and its rewriting into a form that pandas reads.
_PERIODS = {
    r"(\d{4})[- ]?Q([1-4])": ("Q", r"\1Q\2"),
    r"Q([1-4])[- /]?(\d{4})": ("Q", r"\2Q\1"),
    r"(\d{4})[-M](0[1-9]|1[0-2])": ("M", r"\1-\2"),
    r"(0?[1-9]|1[0-2])[-/](\d{4})": ("M", r"\2-\1"),
    rf"(?i:({_MONTH})[- ](\d{{4}}))": ("M", r"\1 \2"),
    rf"(?i:(\d{{4}})[- ]({_MONTH}))": ("M", r"\2 \1"),
}
_SHORT_MONTH = rf"(?i:({_MONTH})-(\d\d))"  # A spreadsheet's Jan-21.
_HALF_CENTURY = 50  # Years of two digits that lie further apart may be in the wrong centuries.


class Dates(NamedTuple):
    values: pd.Series  # Missing where a cell cannot be read.
    day_first: bool | None = None  # If any cell had its day and month as numbers before its year.


def are_dates(cells: pd.Series) -> bool:
    """Whether every cell names a day or a month. 10-10-10 and 1.1.10 are more often codes."""
    plain = rf"(?=.*(?:\d{{4}}|/)){_YEAR_LAST}", r"\d\d?\.? [^\W\d]{3,10}\.? \d{4}"
    forms = [re.compile(form) for form in (_YEAR_FIRST, _NAMED, _SHORT_MONTH, *plain)]
    forms += [re.compile(form) for form, (frequency, _) in _PERIODS.items() if frequency == "M"]
    return cells.count() > 0 and all(any(f.fullmatch(c) for f in forms) for c in cells.dropna())


def read_dates(cells: pd.Series, label: str, periods: bool, day_first: bool | None) -> Dates:
    """Read a column's distinct cells; `day_first` is used if they do not settle that themselves."""
    cells = cells.str.replace(r"\s+", " ", regex=True)
    # dateutil would take UTC+2 for two hours behind, as POSIX does.
    cells = cells.str.replace(r"(?:UTC|GMT)([+-])(\d)\b", r"\g<1>0\2", regex=True)
    cells = cells.str.replace(r"(?:UTC|GMT)([+-])", r"\1", regex=True)
    if _all_match(cells, r"\d{4}-\d\d") and _are_fiscal_years(cells.dropna()):
        raise ValueError(
            f"{label} seems to hold spans of two years, such as {cells.dropna().iloc[0]!r}, and "
            "not months. Make a column of their first years."
        )
    if _all_match(cells, _SHORT_MONTH):
        months, years = cells.str[:-3], cells.str[-2:]
        if years.nunique() <= months.nunique() or years.max() > "31":  # Else they could be days.
            cells = months + " " + years.map(_in_full, na_action="ignore")
    for form, (frequency, rewriting) in _PERIODS.items():
        if _all_match(cells, form):
            texts = [None if pd.isna(c) else re.sub(form, rewriting, c) for c in cells]
            found = pd.PeriodIndex(texts, freq=frequency)
            return Dates(pd.Series(found if periods else found.to_timestamp()))
    if _all_match(cells, _DURATION):
        return Dates(pd.to_timedelta(cells, errors="coerce"))
    if _all_match(cells, _WEEK):
        mondays = cells.str.replace(_WEEK, r"\1 \2 1", regex=True)
        return Dates(pd.to_datetime(mondays, format="%G %V %u", errors="coerce"))

    timed = cells.where(cells.str.contains(r":|\dT\d", na=False))
    zoned = timed.notna().any() and _all_match(cells, _WITH_OFFSET)
    if not zoned and timed.str.fullmatch(_WITH_OFFSET).any():
        raise ValueError(
            f"{label} mixes dates with and without a time zone. Give all of them one, or none."
        )
    iso = cells.where(cells.str.match(r"\d{4}", na=False))
    values = pd.to_datetime(iso, format="ISO8601", utc=zoned, errors="coerce")
    if (rest := cells[values.isna()].dropna()).empty:
        return Dates(values)
    numeric = [found for cell in rest if (found := re.fullmatch(_YEAR_LAST, cell))]
    day_first = _order(numeric, values.dropna(), label, day_first) if numeric else None
    texts = [_unambiguous(cell, day_first) for cell in rest]
    others = pd.to_datetime(texts, format="mixed", utc=zoned, errors="coerce")
    short = [not re.search(r"\d{4}", cell.partition(":")[0]) for cell in rest]
    if any(short) and others.year.max() - others.year.min() > _HALF_CENTURY:
        raise ValueError(
            f"{label} has years of two digits, whose centuries are unclear. Write the years with "
            "four digits."
        )
    values = values.dt.as_unit("us")
    values[rest.index] = others.as_unit("us")
    return Dates(values, day_first)


def _all_match(cells: pd.Series, form: str) -> bool:
    return all(map(re.compile(form).fullmatch, cells.dropna()))


def _are_fiscal_years(cells: pd.Series) -> bool:
    return len(cells) > 2 and all((int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells)


def _in_full(year: str) -> str:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return year if len(year) == 4 else ("19" if year >= "69" else "20") + year


def _order(numeric: list[re.Match[str]], others: pd.Series, label: str, known: bool | None) -> bool:
    """Return whether the day comes first in these cells; `others` are the column's ISO dates."""
    by_day, by_month = (
        [cell[0] for cell in numeric if int(cell[month]) <= 12 < int(cell[day]) <= 31]
        for day, month in (("first", "second"), ("second", "first"))
    )
    if by_day and by_month:
        raise ValueError(
            f"{label} mixes dates that have the day first, such as {by_day[0]!r}, with ones that "
            f"have the month first, such as {by_month[0]!r}. Write them in one way."
        )
    # A spreadsheet set for another country converts the dates that it can, with their days and
    # months swapped, and leaves the rest as text.
    swappable = (others.dt.day <= 12).all() and (others.dt.day != others.dt.month).any()
    if swappable and len(by_day or by_month) == len(numeric):
        raise ValueError(
            f"{label} is ambiguous: its dates after the 12th are text, such as {numeric[0][0]!r}, "
            "and the others were converted, perhaps with day and month swapped. Import the file "
            "into the spreadsheet again, with the right order."
        )
    doubtful = [cell[0] for cell in numeric if int(cell["first"]) != int(cell["second"])]
    if doubtful and not (by_day or by_month) and known is None:
        raise ValueError(
            f"{label} is ambiguous: {doubtful[0]!r} could have the day or the month first, and no "
            "other date tells which. Write the dates as 2021-01-31, or convert them with "
            'pandas.to_datetime(..., format="%d/%m/%Y") or "%m/%d/%Y".'
        )
    if by_day and known is None and all(_could_start_with_year(cell) for cell in numeric):
        warn(
            f"{label} was read as day, month and year, although a date such as {by_day[0]!r} "
            "could start with its year. Write the years with four digits to remove the doubt."
        )
    return bool(by_day or (known and not by_month))


def _could_start_with_year(cell: re.Match[str]) -> bool:
    return len(cell["first"]) == len(cell["year"]) and 1 <= int(cell["year"]) <= 31


def _unambiguous(cell: str, day_first: bool | None) -> str | None:
    """Rewrite a date so that pandas can read it in one way only; None if it is no date."""
    if found := re.fullmatch(_YEAR_LAST, cell):
        day, month = found.group("first", "second")[:: 1 if day_first else -1]
    elif found := re.fullmatch(_YEAR_FIRST, cell):
        day, month = found.group("day", "month")
    elif (found := re.fullmatch(_NAMED, cell)) and found["year"]:
        time = (found["time"] or "").lstrip(":")
        return f"{cell[: found.start('year')]}{_in_full(found['year'])} {time}"
    else:
        return cell if found else None
    rewritten = f"{_in_full(found['year'])}-{month:0>2}-{day:0>2}{found['time'] or ''}"
    return rewritten if int(month) <= 12 else None
