"""Decides whether a formula's column is numbers or a factor, and says where that is in doubt."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Indices, Mask
from gwselect._data.date_text import are_dates
from gwselect._data.tables import IF_MARKER, as_numbers, parse_text, raise_for_rows
from gwselect._errors import listing, warn
from gwselect._files.text_numbers import is_number, is_withheld
from gwselect._files.typed_columns import EXACT_INTEGERS

_IF_LEVEL = f"{IF_MARKER} If it is a level, wrap the column in factor()."
# A number, perhaps after the sign of a bound, and perhaps before a flag, a footnote or a unit.
_FLAGGED = re.compile(
    r"[<>≤≥~*]?=? ?(?P<number>[-+−]?[$€£¥]? ?[.,]?\d(?:[\d.,]|[ \xa0\u202f'’]\d{3})*(?: ?[%€])?)"
    r"(?P<flag>\s*(?:[(\[].{1,12}[)\]]|±.+|[^\d\s].{0,11}(?<!\d)|[^\d\s-]+[23]))?"
)
_MANY_NUMBERS = 10


def as_variable(column: pd.Series, name: str, declared_factor: bool) -> Any:
    """Return a column as floats, or as a Categorical if it holds names or codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        return column.array.__arrow_array__().to_pandas().array
    if declared_factor and column.dtype.kind in "iu" and (column.abs() >= EXACT_INTEGERS).any():
        return pd.Categorical(column).rename_categories(str)  # As floats, such keys would merge.
    if column.dtype.kind in "biufmMc":
        return as_numbers(column, name)
    codes, distinct = pd.factorize(column)
    text, numbers, bad = parse_text(pd.Series(distinct, dtype=object))
    rows = np.bincount(codes[codes >= 0], minlength=len(distinct))
    numeric, other = rows[~np.isnan(numbers)].sum(), rows[bad].sum()
    padded = text.str.fullmatch(r"0\d+").any()
    if other and not (declared_factor or padded):
        _check_no_markers(column, name, text, codes)
        _check_not_numbers(column, name, text, codes, bad)
    if not declared_factor and are_dates(text):
        warn(
            f"{name} holds dates, and was read as a factor with {text.nunique():,} levels. If that "
            "is meant, wrap it in factor(). For a trend, make a column of numbers from it; for "
            "effects that change, pass it as time=."
        )
    if declared_factor or other >= max(numeric, 1) or padded:
        labels = column.astype("string")
        labels = labels.mask(labels.str.strip() == "")
        _warn_of_spellings(labels.dropna().drop_duplicates(), name)
        return pd.Categorical(labels.to_numpy(object, na_value=None))
    if other:
        rest = bad[codes] & (codes >= 0)
        raise_for_rows(rest, column.index, column, name, "is mostly numbers", _IF_LEVEL)
    return as_numbers(column, name)


def _check_no_markers(column: pd.Series, name: str, cells: pd.Series, codes: Indices) -> None:
    """Raise if a column is numbers mixed with a few distinct words, such as "Suppressed".

    However many rows the words take up, they more probably mark missing values than name levels.
    """
    known = cells.dropna()
    if len(known) >= 10**4:  # It raises later, as mostly numbers or for its many levels.
        return
    words = known[[not is_number(cell) for cell in known]]
    numbers = len(known) - len(words)
    if numbers and 0 < len(words) <= 8:
        withheld = all(map(is_withheld, words))
        if withheld or numbers >= max(5, 2 * len(words)):
            marked = np.isin(codes, words.index)
            raise_for_rows(marked, column.index, column, name, "mixes numbers and text", _IF_LEVEL)


def _check_not_numbers(
    column: pd.Series, name: str, cells: pd.Series, codes: Indices, unread: Mask
) -> None:
    """Stop numbers with flags or symbols, such as "4.5 e" and "1,200", from becoming a factor.

    Levels such as "1a", "3 rooms" and "65+" look alike, but are few and have no fractions.
    """
    parts = []
    for cell in cells.dropna():
        if found := _FLAGGED.fullmatch(cell):
            parts.append(found)
        elif not is_withheld(cell):
            return
    parts = [each for each in parts if is_number(each["number"])]
    if len(parts) < cells.count() / 2:
        return
    many = len({each["number"] for each in parts}) >= _MANY_NUMBERS
    fractions = any(re.search(r"\d[.,]\d", each["number"]) for each in parts)
    set_apart = any(re.match(r"[\s(\[*†‡]", each["flag"] or "") for each in parts)
    if fractions or (set_apart and (many or not unread[cells.notna().to_numpy()].all())):
        marked = np.append(unread, False)[codes]
        remedy = "Take off the flags, units and separators, or else wrap the column in factor()."
        raise_for_rows(
            marked, column.index, column, name, "holds numbers with text in them", remedy
        )
    if many or not any(each["flag"] for each in parts):
        warn(
            f"{name} looks like numbers, but has cells such as {cells[unread].iloc[0]!r}, and was "
            f"read as a factor with {cells.nunique():,} levels. If that is meant, wrap it in "
            "factor()."
        )


def _warn_of_spellings(levels: pd.Series, name: str) -> None:
    bare = levels.str.normalize("NFKC").str.casefold().str.strip(" .")
    if (repeats := bare[bare.duplicated()]).size:
        warn(
            f"{name} has levels that may be one, spelt in several ways: "
            f"{listing(map(repr, levels[(bare == repeats.iloc[0]).to_numpy()]))}. They are kept "
            "apart; a column of pandas' category type is taken as it is."
        )
