"""Columns of text as numbers.

"1,234" means one thing with a decimal point and another with a decimal comma, so each cell is
parsed both ways. A cell that is a number only one way settles the mark for its column, or else for
the file. If nothing settles it, the user is asked.
"""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._errors import listing, warn
from gwselect._files.options import Options
from gwselect._files.text_cells import (
    BOOLEANS,
    MISSING,
    SPACES,
    is_text,
    map_distinct,
    searched,
    warn_of_level,
)

Parses = dict[Any, tuple[Any, Any]]  # A cell's number with a point and with a comma, or None.

_MAX_CODES = 300
# Elsewhere these are words or categories, so they count as missing only among numbers.
_MISSING_NUMBER = {"na", "n/a", "n.a.", "nan", "null", "none", "..", "...", "-", "–", "—", "?"}
# What agencies print in place of a number. Whether that is missing is for the user to say.
_WITHHELD = r"(?i)\W+|\(\w{1,2}\)|\[\w\]|.*(?:suppress|withheld|confidential|unreliable).*"
_GROUPS = " \xa0\u202f\u2009'’"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−–(]?)(?:[$€£¥][{SPACES}]?)?(?P<minus>-?)(?P<digits>[.,]?[0-9][0-9.,{_GROUPS}]*?)"
    rf"(?:[eE](?P<power>[-+−]?[0-9]{{1,9}}))?[{SPACES}]?[%$€£¥]?(?P<end>[-)]?)|[-+]?[iI]nf"
)
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Say whether a cell looks like a number in any notation."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_withheld(cell: str) -> bool:
    return re.fullmatch(_WITHHELD, cell) is not None


def stands_for_number(cell: str) -> bool:
    """Say whether a cell takes the place of a number: a dash, say, or a bound such as "<5"."""
    cell = cell.strip()
    missing = cell in MISSING or cell.lower() in _MISSING_NUMBER or cell in (":", "(X)")
    return missing or is_number(cell.lstrip("<>≤≥=~"))


@cache
def _digits(decimal: str, thousands: str | None) -> re.Pattern[str]:
    groups = _GROUPS + _OTHER[decimal] if thousands is None else thousands
    groups = {" ": _GROUPS[:4], "'": _GROUPS[4:]}.get(groups, groups)
    grouped = rf"|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+" if groups else ""
    grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}" if "," in groups else ""  # As in India.
    return re.compile(rf"(?P<whole>\d+{grouped}|(?=.\d))(?:[{decimal}](?P<fraction>\d*))?")


def _value(cell: Any, decimal: str, thousands: str | None = None) -> int | float | None:
    """Return a cell's number under these marks, if it is one."""
    if not isinstance(cell, str):
        return cell if type(cell) in (int, float) else None
    if not (parts := _NUMBER.fullmatch(cell)) or not parts["digits"]:
        return parts and float(cell)
    signs = parts["sign"] + parts["minus"] + parts["end"]
    digits = _digits(decimal, thousands).fullmatch(parts["digits"])
    if not digits or signs not in ("", "+", "-", "−", "–", "()"):
        return None
    whole = ("" if signs in "+" else "-") + re.sub(r"\D", "", digits["whole"])
    if digits["fraction"] is None and not parts["power"] and "%" not in cell:
        return int(whole) if len(whole) < 20 else float(whole)
    # Dividing by 100 would round twice, and turn 75.6% into 0.7559999999999999.
    power = int((parts["power"] or "0").replace("−", "-")) - 2 * ("%" in cell)
    return float(f"{whole}.{digits['fraction'] or 0}e{power}")


def parse_both(cells: Iterable[Any], thousands: str | None = None) -> Parses:
    return {cell: (_value(cell, ".", thousands), _value(cell, ",", thousands)) for cell in cells}


def decimal_marks(parses: Parses) -> set[str]:
    """Return the decimal marks that some cell proves, by being a number with that mark only."""
    valid = {(point is not None, comma is not None) for point, comma in parses.values()}
    return {mark for mark, only in ((".", (True, False)), (",", (False, True))) if only in valid}


def convert_columns(
    table: pd.DataFrame, options: Options, marks: set[str], source: str
) -> pd.DataFrame:
    """Turn columns of text into numbers where they are numbers, and row labels into the index.

    `marks` are the decimal marks seen so far in the file. The index holds line numbers.
    """
    mark = options.decimal_among(marks) if options.thousands is None else None
    columns = {name: _convert_plain(column, mark) for name, column in table.items()}
    parsed = {name: _parse_column(c, source) for name, c in columns.items() if is_text(c)}
    own = {name: decimal_marks(parses or {}) for name, parses in parsed.items()}
    for name, parses in parsed.items():
        column, known = columns[name], own[name] or marks.union(*own.values())
        columns[name] = (
            _not_numbers(column) if parses is None else _numbers(column, parses, known, options)
        )
    table = pd.DataFrame(columns, copy=False).set_axis(pd.RangeIndex(len(table)))
    first = table.iloc[:, 0]
    # R and pandas write the rows' labels first, without a name. Two rows are too few to tell.
    nameless = first.name == "column_1" and first.dtype.kind != "f" and len(table) > 2
    labels = nameless and (first.nunique() == len(table) or first[:3].tolist() == [0, 1, 2])
    return table.set_index("column_1") if labels else table


def _plain(decimal: str) -> str:
    """Return the pattern of a number without padding, groups or symbols."""
    fraction = rf"[{decimal}]\d+"
    return rf"[-+]?(?:(?:0|[1-9]\d{{0,14}})(?:{fraction})?|{fraction})(?:[eE][-+]?\d+)?"


def are_plain_numbers(cells: set[str], decimal: str) -> bool:
    """Whether a column's first cells are unadorned numbers, too varied to be codes like 1.10."""
    codes = len(cells) <= _MAX_CODES and any(re.fullmatch(r"\d+\.\d\d?", c) for c in cells)
    return all(map(re.compile(_plain(decimal)).fullmatch, cells)) and not codes


def _convert_plain(column: pd.Series, decimal: str | None) -> pd.Series:
    """Convert a long column of plain numbers without studying each."""
    if column.dtype == "Int64":
        return column.astype(float if column.hasnans else "int64")
    if decimal and infer_dtype(column) == "string" and column[:5000].nunique() > _MAX_CODES:
        cells = column[~column.isin(_MISSING_NUMBER)].dropna()
        grouped = rf"|-?[1-9]\d{{0,2}}(?:[{_OTHER[decimal]}]\d{{3}}){{1,4}}(?:[{decimal}]\d+)?"
        if cells.str.fullmatch(f"(?:{_plain(decimal)}{grouped})").all():
            cells = cells.str.replace(_OTHER[decimal], "").str.replace(",", ".")
            kind = float if cells.str.contains("[.eE]").any() else "int64"
            return cells.astype(kind).reindex(column.index)
    return column


def _parse_column(column: pd.Series, source: str) -> Parses | None:
    """Return the distinct numbers of a column, as typed, unless it has to stay text."""

    def stays_text(cell: Any, why: str) -> Any:
        warn(f"{source}: {_quote(column, cell)}: {why}. The column stays text.")

    if column.notna().any() and not searched(column).str.fullmatch(_NUMBER.pattern).any():
        return None
    distinct = column.dropna().unique()
    cells = [cell for cell in distinct.tolist() if str(cell).lower() not in _MISSING_NUMBER]
    texts = [cell for cell in cells if isinstance(cell, str)]
    # Long codes stay text. int64 holds 18 digits, and float64, which missing values need, only 15.
    digits = 16 if column.hasnans or len(cells) < len(distinct) else 19
    unsigned = (str(cell).lstrip("-") for cell in cells if not isinstance(cell, float))
    longest = max(map(len, filter(str.isdigit, unsigned)), default=0)
    long = longest >= digits and not any("." in cell for cell in texts)
    if long or any(map(re.compile(r'0\d+|=".*"').fullmatch, texts)):
        return None
    words = [cell for cell in texts if not is_number(cell)]
    parses = {} if words else parse_both(cells)
    words = words or _open_ends(parses)
    if words := words or [cell for cell, values in parses.items() if values == (None, None)]:
        count, numbers = column.isin(words).sum(), column.isin(cells).sum()
        if 2 * count <= numbers or all(is_withheld(str(w)) or is_number(str(w)) for w in words):
            others = f", with {listing(map(repr, words[1:]), 4)}" if words[1:] else ""
            why = f"not a number ({count} of {len(column)} values{others})"
            stays_text(words[0], f"{why}; if it marks a missing value, pass na_values= for it")
        return None
    for cell in filter(re.compile(r"0\d+[.,]\d+").fullmatch, texts):
        return stays_text(cell, "it is zero-padded, so it may be a code")
    symbols = {re.sub(r"[^%$€£¥]", "", cell): cell for cell in reversed(texts)}
    if len(symbols.keys() - {""}) > 1 or {"", "%"} <= symbols.keys():
        return stays_text(
            symbols[max(symbols)], "it has a currency or per cent symbol that other rows lack"
        )
    if len(cells) <= _MAX_CODES and all(re.fullmatch(r"\d+(\.\d\d?)?", str(c)) for c in cells):
        for cell in (c for c in texts if re.search(r"\.[1-9]0", c) and c[:-1] in texts):
            return stays_text(
                cell,
                f"the column also has {cell[:-1]!r}, so it may be a code; if so, use factor() in "
                "the formula",
            )
    if "None" in set(distinct[:12]) and len(distinct) <= min(12, len(column) / 3):
        warn_of_level(column.name, "None", source)
    return parses


def _open_ends(parses: Parses) -> list[str]:
    """Return the cells whose trailing minus marks an open range, and not a negative number.

    Accountants write -2,500 as "2,500-", but a census means "2,500 or less" by it, and "65-" is a
    band of age. It is a range if only the smallest value has the minus, or if all values do.
    """
    ends = [cell for cell in parses if re.fullmatch(r"[\d,]+-", str(cell))]
    sizes = {cell: abs(both[0]) for cell, both in parses.items() if ends and both[0] is not None}
    least = len(ends) == 1 and sizes.get(ends[0]) == min(sizes.values(), default=-1)
    return ends if least or len(ends) == len(parses) else []


def _numbers(column: pd.Series, parses: Parses, marks: set[str], options: Options) -> pd.Series:
    """Read a column in the way that all its cells allow; if both do, as `marks` say."""
    thousands, stated = options.thousands, options.stated_decimal
    parses = parses if thousands is None else parse_both(parses, thousands)
    by_mark = {mark: {c: both[i] for c, both in parses.items()} for i, mark in enumerate(".,")}
    wrong = {mark: [c for c, value in by_mark[mark].items() if value is None] for mark in ".,"}
    mark = stated or min(".,", key=lambda mark: (len(wrong[mark]), mark not in marks))
    if wrong[mark]:
        raise ValueError(
            f"{_quote(column, wrong[mark][0])}, which is not a number with decimal={mark!r}"
            f"{'' if thousands is None else f' and thousands={thousands!r}'}. "
            "Write the column's numbers in one way, and pass the marks they use."
        )
    if not (stated or len(marks) == 1 or wrong[_OTHER[mark]]):
        for cell in (cell for cell, (point, comma) in parses.items() if point != comma):
            mark = "," if "," in cell else "."
            raise ValueError(
                f"{_quote(column, cell)}, which could be {cell.replace(mark, '')} or a decimal "
                f"fraction. Pass thousands={mark!r} or decimal={mark!r}."
            )
    return pd.to_numeric(map_distinct(column, by_mark[mark].get))


def _not_numbers(column: pd.Series) -> pd.Series:
    present = column.dropna()
    whole = infer_dtype(present) == "integer"  # A workbook's long codes.
    if column.dtype == object and not (whole or any(isinstance(c, str | bool) for c in present)):
        return column.infer_objects()
    text = present.astype(str)
    if text.str.startswith('="').any():  # ="007" keeps a spreadsheet from dropping the zeros.
        text = text.str.replace(r'^="(.*)"$', r"\1", regex=True)
    if text.iloc[0].lower() in BOOLEANS and text.str.lower().isin(BOOLEANS).all():
        booleans = (text.str.lower() == "true").reindex(column.index)
        return booleans.astype("boolean" if column.hasnans else bool)
    return text.reindex(column.index)


def _quote(column: pd.Series, cell: Any) -> str:
    return f"Column {column.name!r} has {cell!r} on line {column.eq(cell).idxmax()}"
