"""Decides whether a formula's column is numbers or a factor, and says where that is in doubt."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Indices, Mask
from gwselect._data.date_text import are_dates
from gwselect._data.tables import IF_MARKER, as_numbers, parse_text, raise_for_rows
from gwselect._errors import listing, warn
from gwselect._files.text_numbers import is_number, is_withheld, parse_both
from gwselect._files.typed_columns import EXACT_INTEGERS

_IF_LEVEL = f"{IF_MARKER} If it is a level, wrap the column in factor()."
# A number, perhaps after the sign of a bound, and perhaps before a flag, a footnote or a unit.
_FLAGGED = re.compile(
    r"[<>≤≥~*]?=? ?(?P<number>[-+−]?[$€£¥]? ?[.,]?\d(?:[\d.,]|[ \xa0\u202f'’]\d{3})*(?: ?[%€])?)"
    r"(?P<flag>\s*(?:[(\[].{1,12}[)\]]|±.+|[^\d\s].{0,11}(?<!\d)|[^\d\s-]+[23]))?"
)
# A flag that annotates a number: one letter, several of Eurostat's, or a mark such as "*". It may
# be empty, because a margin of error such as "± 0.2" is cut off first.
_FOOTNOTE = re.compile(r"\s*(?:[(\[]?[a-zA-Z][)\]]?|[bcdefnprsuz]{2,4}|[*†‡#^]*)")
# Further notations, such as "R$ 12,50", "1.2D+01", "12:30" and "1 1/2".
_DIGITS_AND_SIGNS = re.compile(
    r"\W*(?:[A-Z]{3} |[A-Z]{1,2}\$)?\W*\d+[.,:/ ][\d\W]*(?:[DE][-+]\d+)?"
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
    doubt = advice = ""
    if other and not (declared_factor or padded):
        _check_no_markers(column, name, text, codes)
        if _could_be_numbers(column, name, text, codes, bad) and other >= numeric:
            doubt = f"looks like numbers, but has cells such as {text[bad].iloc[0]!r}"
    if not declared_factor and are_dates(text):
        doubt = "holds dates"
        advice = (
            " For a trend, convert them to numbers; for coefficients that change over time, pass "
            "them as time=."
        )
    if doubt:
        warn(
            f"{name} {doubt}, and was read as a factor with {text.nunique():,} levels. If that is "
            f"meant, wrap it in factor().{advice}"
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


def _could_be_numbers(
    column: pd.Series, name: str, cells: pd.Series, codes: Indices, unread: Mask
) -> bool:
    """Raise at numbers with flags or symbols, such as "4.5 e" and "1,200".

    Levels look alike, as "1a", "65+", "0.5 mg" and "1.1 Forest" do. But those are few, or else each
    has a word of its own. Returns whether either reading is plausible.
    """
    known = [cell for cell in cells.dropna() if not is_withheld(cell)]
    parts = [found for cell in known if (found := _FLAGGED.fullmatch(cell))]
    numbers = parse_both(each["number"] for each in parts)
    if len(parts) == len(known) > cells.count() / 2 and (None, None) not in numbers.values():
        flags = [each["flag"].partition("±")[0] for each in parts if each["flag"]]
        fractions = any(re.search(r"\d[.,]\d", number) for number in numbers)
        bare, footnotes = any(map(is_number, known)), [*filter(_FOOTNOTE.fullmatch, flags)]
        # Many cells share a unit, whereas each class has a name of its own.
        shared = 2 * len(set(flags)) <= len(known)
        measured = fractions or any(not flag[:1].isalnum() for flag in flags)
        if (
            (fractions and (bare or footnotes))  # "3.5" beside "<0.5", or "4.5 e".
            or (bare and any(not flag[:1].isalnum() for flag in footnotes))  # "12", "7*".
            or (measured and shared and len(numbers) >= _MANY_NUMBERS)  # "10 kg", "11 kg", ...
        ):
            problem, marked = "holds numbers with text in them", np.append(unread, False)[codes]
            remedy = "Remove the flags, units and separators, or wrap the column in factor()."
            raise_for_rows(marked, column.index, column, name, problem, remedy)
        return not flags or (shared and (fractions or len(numbers) >= _MANY_NUMBERS))
    return len(known) >= _MANY_NUMBERS and all(map(_DIGITS_AND_SIGNS.fullmatch, known))


def _warn_of_spellings(levels: pd.Series, name: str) -> None:
    bare = levels.str.normalize("NFKC").str.casefold().str.strip(" .")
    if (repeats := bare[bare.duplicated()]).size:
        warn(
            f"{name} has levels that may be one, spelt in several ways: "
            f"{listing(map(repr, levels[(bare == repeats.iloc[0]).to_numpy()]))}. They are "
            "treated as different levels. Correct the spelling, or, if they do differ, convert "
            "the column to pandas' category type to silence this warning."
        )
