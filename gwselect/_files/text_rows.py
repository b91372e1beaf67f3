"""Which rows of a sheet or a text file are its column names, and which its observations."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gwselect._errors import GWSelectWarning, warn
from gwselect._files.text_numbers import (
    MISSING,
    distinct,
    is_number,
    is_text,
    stands_for_number,
    trimmed,
)

SAMPLE_ROWS = 1000
_TOTAL = r"(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?"
# These are also ordinary categories and parts of names.
_PERHAPS_TOTAL = r"(?:grand |sub-? ?)?totals?[ :(].*|(?:average|mean|median):?"


def column_names(cells: list[str]) -> list[str]:
    """Tidy the spaces in names, name the nameless by position, and refuse repeats."""
    names = [_tidy(cell) or f"column_{i + 1}" for i, cell in enumerate(cells)]
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} columns are named {name!r}. Give each its own name.")
    return names


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", " ".join(cell.replace("\u200b", "").split()))


def find_header(sample: list[list[str]], header: int | None) -> int:
    """Return the position of the column names: the first row about as full as the data."""
    filled = {i: sum(bool(cell.strip()) for cell in row) for i, row in enumerate(sample)}
    used = [i for i, count in filled.items() if count]
    if not used:
        raise ValueError("There is no table in the file.")
    if header is not None:
        if header not in used:
            raise ValueError(f"header={header} points to line {header + 1}, which is empty.")
        return header

    data = used[len(used) // 2 :]
    full = sorted(filled[i] for i in data)[len(data) * 3 // 4]
    rows = [i for i in used if filled[i] >= full]
    at = used.index(next((i for i in rows if not sample[i][0].startswith("# ")), rows[0]))
    below = [sample[i] for i in used[at + 1 :]]
    numeric = _numeric_columns(below[1:] or below)
    if _holds_data(sample[used[at]], below, numeric):
        # Names may be fewer than the cells below them, as above a column of row labels.
        if not at or filled[used[at - 1]] <= full / 2:
            raise ValueError(
                f"Line {used[at] + 1} holds numbers where the column names should be. Add a row "
                f"of names, or pass header={used[at]} if these are the names, or sep= if the "
                "cells were split wrongly."
            )
        return used[at - 1]
    if len(below) > 1 and _labels_numbers(below[0], numeric):
        upper, lower = used[at : at + 2]
        if lower > upper + 1 and filled[lower] >= full:
            return lower
        if filled[lower] >= full and sample[upper] != sample[lower]:
            raise ValueError(
                f"Lines {upper + 1} and {lower + 1} could both be the column names. Pass "
                f"header={upper} if the second holds units, or header={lower} if it has the names."
            )
    return used[at]


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    votes: Counter[int] = Counter()
    for row in rows[:50]:
        for i, cell in enumerate(row):
            if cell.strip() not in MISSING:
                votes[i] += 1 if is_number(cell) else -1
    return [i for i, vote in votes.items() if vote > 0]


def _holds_data(row: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    cells = [row[i].strip() for i in numeric if i < len(row) and row[i].strip() not in MISSING]
    years = all(re.fullmatch(r"(1[89]|20)\d\d", cell) for cell in cells)
    return bool(below) and all(map(is_number, cells)) and not years


def _labels_numbers(row: list[str], numeric: list[int]) -> bool:
    """Say whether a row has words, and no number, above the columns of numbers."""
    cells = [row[i].strip() for i in numeric if i < len(row)]
    words = [cell for cell in cells if cell not in MISSING]
    if any(map(is_number, words)) or all(map(stands_for_number, words)):
        return False
    return len(words) >= min(2, len(numeric))


def observations(
    body: pd.DataFrame, header: list[str], source: str, notes: Sequence[int] = ()
) -> pd.DataFrame:
    """Name the columns, and leave out what is not data.

    The index holds line numbers; `notes` are the lines already known to be footnotes.
    """
    width = max(body.shape[1], len(header))
    header = header + [""] * (width - len(header))
    body = body.reindex(columns=range(width)).set_axis(column_names(header), axis=1)
    table = pd.DataFrame({name: trimmed(body[name]) for name in body}, copy=False)
    present = table.notna()
    named = np.array([bool(_tidy(name)) for name in header])
    table = table.loc[present.any(axis=1), named | present.any()]

    def leave_out(lines: list[int], what: str) -> pd.DataFrame:
        if lines:
            shown = ", ".join(table.loc[lines[0]].dropna().astype(str))[:60]
            warn(f"{source}: left out {_lines(lines)} as {what}: {shown!r}.", GWSelectWarning)
        return table.drop(index=lines) if lines else table

    table = leave_out(_repeated_headers(table), "a repeat of the column names")
    table = leave_out(_units(table), "a row of units or labels")
    table = leave_out(sorted({*notes, *_footnotes(table)}), "a footnote")
    table = leave_out(_totals(table, source), "a summary of the other rows")
    if table.empty:
        raise ValueError("There are no rows below the column names.")
    return table


def _lines(lines: list[int]) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")


def _as_text(rows: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(cell) else str(cell) for cell in row] for row in rows.to_numpy(object)]


def _repeated_headers(table: pd.DataFrame) -> list[int]:
    names = [name for name in table if not name.startswith("column_") and not is_number(name)]
    rows = table
    for name in names:
        rows = rows[rows[name].isin([name])] if is_text(rows[name]) else rows.iloc[:0]
    return list(rows.index) if names else []


def _units(table: pd.DataFrame) -> list[int]:
    rows = _as_text(table.head(50))
    if len(rows) > 1 and _labels_numbers(rows[0], _numeric_columns(rows[1:])):
        return [table.index[0]]
    return []


def _footnotes(table: pd.DataFrame) -> list[int]:
    """Return the closing rows that have words in their first cell, and no figures."""
    rows, lines = _as_text(table.tail(50)), list(table.index[-50:])
    numeric = _numeric_columns(_as_text(table.head(50)))
    found: list[int] = []
    while len(numeric) > 1 and len(rows) > 1:
        first, *rest = rows.pop()
        note = not any(rest) or (":" in first and sum(map(bool, rest)) < len(numeric))
        # In a column of names, a word or two is a place whose values are all missing.
        prose = 0 in numeric or re.search(r"^[*#(]|:|\.$|(?: \S+){3}", first)
        if not (note and prose and re.search(r"[^\W\d_]{2}", first)):
            break
        found.insert(0, lines.pop())
    return found


def _totals(table: pd.DataFrame, source: str) -> list[int]:
    """Return the first or last rows that are labelled as totals, or that add up the others."""
    if len(table) < 3:
        return []
    found: set[int] = set()
    doubtful: set[int] = set()
    adds_up, last = _adds_up(table), table.index[-1]
    for name in [name for name in table if is_text(table[name])][:3]:
        labels = table[name].astype(str)
        words = distinct(labels)
        words = words[words.str.fullmatch(f"{_TOTAL}|{_PERHAPS_TOTAL}", case=False, na=False)]
        if words.empty:
            continue
        labels = labels[labels.isin(words)].str.lower()
        closing = table.index[len(table) - len(labels) :]
        ends = labels.index.isin([table.index[0], *closing]) & ~labels.duplicated(keep=False)
        bare = labels.str.fullmatch(_TOTAL).to_numpy(bool)
        gaps = table.loc[labels.index].isna().any(axis=1).to_numpy()
        found.update(labels.index[ends & (bare | gaps | (adds_up & (labels.index == last)))])
        doubtful.update(labels.index[bare | (ends & (not table[name].duplicated().any()))])
    if adds_up:
        (found if table.loc[last].isna().any() else doubtful).add(last)
    if kept := sorted(doubtful - found):
        warn(
            f"{source}: kept {_lines(kept)}, which may be a total of other rows. "
            "Remove any row that is not an observation.",
            GWSelectWarning,
        )
    return sorted(found)


def _adds_up(table: pd.DataFrame) -> bool:
    matches = compared = 0
    for name in table:
        column = table[name].infer_objects()
        if column.dtype.kind in "if" and pd.notna(last := column.iloc[-1]):
            rest = column.iloc[:-1]
            compared += 1
            if np.isclose(last, rest.sum(), 1e-4, 0) and np.count_nonzero(rest.fillna(0)) > 2:
                matches += 1
    return matches >= 2 or (matches == compared == 1 and table.iloc[-1].isna().any())
