"""Cells typed as text, as numbers: decimal marks, thousands, signs and missing values."""

import re
import unicodedata

import numpy as np
import pandas as pd

from gwselect._errors import GWSelectWarning, warn

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "<Null>"}
    | {"#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "\\N"}
)
# Elsewhere these are words or categories, so they count as missing only among numbers.
_MISSING_NUMBER = ["na", "n/a", "n.a.", "nan", "null", "none", "..", "...", "-", "–", "—", "?"]
_SPACES = " \t\n\xa0\u202f\u2009\u200b"
_GROUPS = " \xa0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"
_NUMBER = (
    rf"[-+−–(]?(?:{_CURRENCY}[{_SPACES}]?)?-?[.,]?[0-9][0-9.,{_GROUPS}]*(?:[eE][-+−]?[0-9]+)?"
    rf"[{_SPACES}]?(?:%|{_CURRENCY})?[-)]?|[-+]?[iI]nf"
)
_FLAGS = ("true", "false")
_SAMPLE = 5000
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Say whether a cell looks like a number in any notation."""
    return re.fullmatch(_NUMBER, cell.strip()) is not None


def stands_for_number(cell: str) -> bool:
    """Say whether a cell takes the place of a number: a dash, say, or a bound such as "<5"."""
    cell = cell.strip()
    return cell in MISSING or cell.lower() in _MISSING_NUMBER or is_number(cell.lstrip("<>≤≥=~"))


def is_text(column: pd.Series) -> bool:
    return pd.api.types.is_string_dtype(column.dtype)


def stated_decimal(decimal: str | None, thousands: str | None) -> str | None:
    return decimal or _OTHER.get(thousands or "")


def trimmed(column: pd.Series) -> pd.Series:
    """Strip the spaces around text, and blank the markers of missing values."""
    if not is_text(column):
        return column
    if column.dtype == object:
        cells = [cell.strip(_SPACES) if isinstance(cell, str) else cell for cell in column]
        column = pd.Series(cells, column.index, dtype=object)
    else:
        column = column.str.strip(_SPACES)
    return column.mask(column.isin(MISSING) | column.isna())


def _valid(cells: pd.Series, decimal: str, thousands: str | None = None) -> pd.Series:
    groups = _GROUPS + _OTHER[decimal] if thousands is None else thousands
    groups = {" ": _GROUPS[:4], "'": _GROUPS[4:]}.get(groups, groups)
    # Pairs of digits before the last three are the Indian grouping.
    grouped = rf"|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+" if groups else ""
    grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}" if "," in groups else ""
    digits = rf"(?:\d+{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return cells.str.fullmatch(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[iI]nf)")


def decimal_marks(cells: pd.Series) -> set[str]:
    """Return the decimal marks that some cell proves, by being a number with that mark only."""
    point, comma = _valid(cells, "."), _valid(cells, ",")
    return {mark for mark, only in {".": point & ~comma, ",": comma & ~point}.items() if only.any()}


def convert_columns(
    table: pd.DataFrame, decimal: str | None, thousands: str | None, marks: set[str], source: str
) -> pd.DataFrame:
    """Turn columns of text into numbers where they are numbers.

    `marks` are the decimal marks seen so far in the file. The index holds line numbers.
    """
    columns = {name: table[name] for name in table}
    figures = {}
    for name, column in columns.items():
        if is_text(column) and not _plain_words(column):
            cells = _figures(column, source)
            if cells is None:
                columns[name] = _not_numbers(column)
            else:
                figures[name] = cells
    own = {name: decimal_marks(cells) for name, (cells, _) in figures.items()}
    marks = marks.union(*own.values())
    for name, (cells, scale) in figures.items():
        mark = decimal or _decimal(cells, own[name] or marks, thousands)
        valid = _valid(cells, mark, thousands)
        if not valid.all():
            raise ValueError(
                f"{_quote(table[name], valid.idxmin())}, which is not a number with decimal="
                f"{mark!r}{'' if thousands is None else f' and thousands={thousands!r}'}. "
                "Write the column's numbers in one way, and pass the marks they use."
            )
        plain = cells.str.replace(f"[{_GROUPS}{_OTHER[mark]}]", "", regex=True)
        plain = plain.str.replace(",", ".")
        whole = scale == 1 and plain.str.fullmatch(r"-?\d{1,18}").all()
        if scale == 100 and not plain.str.contains("[a-zA-Z]").any():
            # Dividing would round twice, and turn 75.6% into 0.7559999999999999.
            plain, scale = plain + "e-2", 1
        numbers = plain.astype(np.int64) if whole else plain.astype(np.float64) / scale
        if len(typed := _typed(table[name])):
            numbers = pd.concat([pd.to_numeric(typed), numbers]) if len(numbers) else typed
        columns[name] = pd.to_numeric(numbers).reindex(table.index)
    return pd.DataFrame(columns, copy=False).set_axis(pd.RangeIndex(len(table)))


def _plain_words(column: pd.Series) -> bool:
    """Say in one pass whether a column has text that needs no conversion at all."""
    if column.dtype == object or column.isna().all():
        return False
    special = f'{_NUMBER}|(?i:{"|".join(_FLAGS)})|(?s:=".*|.*[^ -~].*)'
    return not distinct(column).str.fullmatch(special, na=False).any()


def distinct(column: pd.Series) -> pd.Series:
    """Return the cells to search; if many repeat, each of them once."""
    repeats = column.iloc[:_SAMPLE].nunique() < _SAMPLE / 2
    return pd.Series(column.unique()) if repeats else column


def _typed(column: pd.Series) -> pd.Series:
    """Return the cells that a workbook stores as something other than text."""
    if column.dtype != object:
        return column.iloc[:0]
    column = column.dropna()
    return column[np.array([not isinstance(cell, str) for cell in column], bool)]


def _figures(column: pd.Series, source: str) -> tuple[pd.Series, int] | None:
    """Return a numeric column's text without its symbols, and the divisor that these imply."""
    typed = _typed(column)
    if any(type(cell) not in (int, float) for cell in typed):
        return None
    cells = column.dropna().drop(typed.index).astype(str)
    if typed.empty and len(cells) and not cells.str.fullmatch(_NUMBER).any():
        return None
    if cells.str.fullmatch(r'0\d+|=".*"').any():
        return None
    cells = cells[~cells.str.lower().isin(_MISSING_NUMBER)]
    if cells.empty and typed.empty and column.notna().any():
        return None
    numeric = cells.str.fullmatch(_NUMBER)
    # A column with gaps becomes float64, which would change the last digits of long codes.
    digits = 16 if len(cells) < len(column) else 19
    if cells.str.fullmatch(rf"\d{{{digits},}}").any():
        return None
    if numeric.all() and (padded := cells.str.fullmatch(r"0\d+[.,]\d+")).any():
        _warn_text(column, padded.idxmax(), "zero-padded, as a code is", source)
        return None
    bare = cells
    if not cells.str.fullmatch(r"-?[\d.,]+").all() and numeric.any():
        bare = cells.str.replace(rf"[{_SPACES}]?(?:%|{_CURRENCY})[{_SPACES}]?", "", regex=True)
        bare = bare.str.replace("[−–]", "-", regex=True)
        bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        bare = bare.str.replace(r"^(.*)-$", r"-\1", regex=True)
    numeric &= _valid(bare, ".") | _valid(bare, ",")
    if numeric.all():
        symbols = [cells.str.contains(symbol, regex=False) for symbol in "%$€£¥"]
        percent = symbols[0]
        if sum(has.any() for has in symbols) > 1 or (percent.any() and not percent.all()):
            numeric = ~next(has for has in symbols if has.any())
            _warn_text(column, numeric.idxmin(), "a symbol that other rows lack", source)
            return None
        return bare, 100 if percent.any() else 1
    if numeric.sum() + len(typed) >= (count := (~numeric).sum()):
        what = f"not a number ({count} of {len(column)} values)"
        _warn_text(column, numeric.idxmin(), what, source)
    return None


def _decimal(cells: pd.Series, marks: set[str], thousands: str | None) -> str:
    point, comma = _valid(cells, ".", thousands), _valid(cells, ",", thousands)
    if not (point.all() and comma.all()):
        return "." if point.sum() >= comma.sum() else ","
    if len(marks) == 1:
        return next(iter(marks))
    marked = cells.str.contains("[.,]")
    if not marked.any():
        return "."
    cell = cells[marked.idxmax()]
    mark = "," if "," in cell else "."
    raise ValueError(
        f"{_quote(cells, marked.idxmax())}, which could be {cell.replace(mark, '')} or a decimal "
        f"fraction. Pass thousands={mark!r} or decimal={mark!r}."
    )


def _not_numbers(column: pd.Series) -> pd.Series:
    present = column.dropna()
    if len(_typed(column)) == len(present):
        flags = all(isinstance(cell, bool | np.bool_) for cell in present)
        return _flags(column) if flags else column.infer_objects()
    # ="007" is how exports keep a spreadsheet from dropping the zeros.
    text = present.astype(str)
    if text.str.startswith('="').any():
        text = text.str.replace(r'^="(.*)"$', r"\1", regex=True)
    if text.iloc[0].lower() in _FLAGS and (lower := text.str.lower()).isin(_FLAGS).all():
        return _flags((lower == "true").reindex(column.index))
    # One accented letter can be spelt in two ways, which would split a category.
    accented = text[text.str.contains("[^ -~]")]
    if not unicodedata.is_normalized("NFC", " ".join(accented.unique())):
        text = text.str.normalize("NFC")
    return text.reindex(column.index)


def _flags(column: pd.Series) -> pd.Series:
    return column.astype("boolean" if column.isna().any() else bool)


def _quote(column: pd.Series, line: int) -> str:
    return f"Column {column.name!r} has {column[line]!r} on line {line}"


def _warn_text(column: pd.Series, line: int, what: str, source: str) -> None:
    warn(f"{source}: {_quote(column, line)}: {what}. The column stays text.", GWSelectWarning)
