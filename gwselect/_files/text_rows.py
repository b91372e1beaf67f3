"""Which rows of a sheet or a text file are its column names, and which its observations."""

import re
from collections import Counter
from collections.abc import Container
from contextlib import suppress
from itertools import takewhile

import numpy as np
import pandas as pd

from gwselect._errors import listing, warn
from gwselect._files.options import Options
from gwselect._files.text_cells import MISSING, bare, is_text, searched, tidied
from gwselect._files.text_numbers import is_number, stands_for_number

SAMPLE_ROWS = 1000
_PROSE = r"^[*#(]|:|\.$|(?: \S+){3}"
_TOTAL = r"(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?"
# These are also ordinary categories and parts of names.
_PERHAPS_TOTAL = r"(?:grand |sub-? ?)?totals?[ :(].*|(?:average|mean|median):?"


def column_names(cells: list[str], source: str) -> list[str]:
    """Tidy the names. The nameless, and those that share a name, go by their position."""
    names = [_tidy(cell) or f"column_{i + 1}" for i, cell in enumerate(cells)]
    counts = Counter(names)
    if repeated := [name for name, count in counts.items() if count > 1]:
        # All of them are renamed, so that a formula cannot silently take the wrong one.
        unique = [f"{name}_{i + 1}" if counts[name] > 1 else name for i, name in enumerate(names)]
        said = f"{counts[repeated[0]]} columns are named {repeated[0]!r}"
        if len(repeated) == len(counts) or len(set(unique)) < len(unique):
            raise ValueError(f"{said}. Give each its own name.")
        renamed = listing(repr(name) for name in unique if name not in counts)
        warn(f"{source}: {said}, so each has its position added to its name: {renamed}.")
        return unique
    return names


def named(table: pd.DataFrame, source: str) -> pd.DataFrame:
    table.columns = column_names([str(name) for name in table.columns], source)
    return table


def _tidy(cell: str) -> str:
    return " ".join(bare(cell).replace("\u200b", "").split())


def find_header(sample: list[list[str]], options: Options) -> int:
    """Return the position of the column names: the first row about as full as the data."""
    header, markers = options.header, options.all_markers
    sample = [["NA" if cell.strip() in markers else cell for cell in row] for row in sample]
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
    numeric = numeric_columns(below[1:] or below)
    # Names may be fewer than the cells below them, and so may the first rows' values.
    above = list(takewhile(lambda i: filled[i] > full / 2, reversed(used[:at])))
    numeric_share = _numeric_share(sample[used[at]], numeric) if below else 0
    if numeric_share >= 0.5:
        for i in above:
            numbers_as_names = i == above[-1] and not sample[i][0].strip()  # As over a matrix.
            if numbers_as_names or _numeric_share(sample[i], numeric) < 0.5:
                return i
    if numeric_share == 1:
        raise ValueError(
            f"Line {used[at] + 1} holds numbers where the column names should be. Add a row "
            f"of names, or pass header={used[at]} if these are the names, or sep= if the "
            "cells were split wrongly."
        )
    if len(below) > 1 and _labels_numbers(below[0], numeric):
        upper, lower = used[at : at + 2]
        if lower > upper + 1 and filled[lower] >= full:
            return lower
        labels = sample[upper][0] == "GEO_ID"  # The US Census Bureau explains its codes below them.
        if filled[lower] >= full and sample[upper] != sample[lower] and not labels:
            raise ValueError(
                f"Lines {upper + 1} and {lower + 1} could both be the column names. Pass "
                f"header={upper} if the second holds units, or header={lower} if it has the names."
            )
    return used[at]


def numeric_columns(rows: list[list[str]]) -> list[int]:
    votes: Counter[int] = Counter()
    for row in rows[:50]:
        for i, cell in enumerate(row):
            if cell.strip() not in MISSING:
                votes[i] += 1 if is_number(cell) else -1
    return [i for i, vote in votes.items() if vote > 0]


def _numeric_share(row: list[str], numeric: list[int]) -> float:
    """Return the share of numbers among a row's cells in these columns; years may be names."""
    cells = [row[i].strip() for i in numeric if i < len(row) and row[i].strip() not in MISSING]
    years = all(re.fullmatch(r"(1[89]|20)\d\d", cell) for cell in cells)
    return 0 if years else sum(map(is_number, cells)) / len(cells)


def _labels_numbers(row: list[str], numeric: list[int]) -> bool:
    """Say whether a row has words, and no number, above the columns of numbers."""
    cells = [row[i].strip() for i in numeric if i < len(row)]
    words = [cell for cell in cells if cell not in MISSING]
    if any(map(is_number, words)) or all(map(stands_for_number, words)):
        return False
    # One unit may stand for all the columns, in a row that has nothing else.
    return len(words) >= min(2, len(numeric), sum(bool(cell.strip()) for cell in row))


def observations(
    body: pd.DataFrame, head: list[str], source: str, options: Options, ragged: Container[int] = ()
) -> pd.DataFrame:
    """Name the columns, and leave out what is not data.

    `head` is the row of names. The index holds line numbers; `ragged` are the lines with too few or
    too many cells.
    """
    header = head + [""] * (body.shape[1] - len(head))
    names = column_names(header, source)
    body, markers = body.reindex(columns=range(len(names))), options.markers(names)
    raw = {name: body[i].rename(name) for i, name in enumerate(names)}
    columns = {name: tidied(cells, markers.get(name, []), source) for name, cells in raw.items()}
    table = pd.DataFrame(columns, copy=False)
    present = table.notna()
    has_name = np.array([bool(_tidy(cell)) for cell in header])
    table = table.loc[present.any(axis=1), has_name | present.any()]

    def leave_out(lines: list[int], what: str) -> pd.DataFrame:
        if lines:
            shown = ", ".join(table.loc[lines[0]].dropna().astype(str))[:60]
            warn(f"{source}: left out {_lines(lines)} as {what}: {shown!r}.")
        return table.drop(index=lines) if lines else table

    table = leave_out(_repeated_headers(table), "a repeat of the column names")
    table = leave_out(_units(table), "a row of units or labels")
    table = leave_out(_footnotes(table, ragged), "a footnote")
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
    has_units = len(rows) > 1 and _labels_numbers(rows[0], numeric_columns(rows[1:]))
    return [table.index[0]] if has_units else []


def _footnotes(table: pd.DataFrame, ragged: Container[int]) -> list[int]:
    """Return the closing rows that have words in their first cell, and no numbers."""
    numeric, start = numeric_columns(_as_text(table.head(50))), len(table)
    for at in range(len(table) - 1, max(len(table) - SAMPLE_ROWS, 0), -1):
        (first, *rest), is_ragged = _as_text(table.iloc[[at]])[0], table.index[at] in ragged
        labelled = ":" in first and (is_ragged or sum(map(bool, rest)) < len(numeric))
        no_numbers = not any(map(is_number if is_ragged else bool, rest))
        if not ((labelled or no_numbers) and (is_ragged or len(numeric) > 1)):
            break
        # In a column of names, a word or two is a place whose values are all missing.
        alone = not any(rest) and (is_ragged or 0 in numeric)
        prose = re.search(r"[^\W\d_]{2}", first) and (alone or re.search(_PROSE, first))
        # Whatever follows a rule, a heading or a line of another width belongs to it.
        if re.fullmatch(r"[-=_*]{3,}|.*:", first) or (prose and (is_ragged or start == at + 1)):
            start = at
    return list(table.index[start:])


def _totals(table: pd.DataFrame, source: str) -> list[int]:
    """Return the first or last rows that are labelled as totals, or that add up the others."""
    if len(table) < 3:
        return []
    found: set[int] = set()
    uncertain: set[int] = set()
    adds_up, last = _adds_up(table), table.index[-1]
    for name in [name for name in table if is_text(table[name])][:3]:
        words = searched(table[name])
        words = words[words.str.fullmatch(f"{_TOTAL}|{_PERHAPS_TOTAL}", case=False)]
        if words.empty:
            continue
        labels = table[name].dropna().astype(str)
        nothing_else = labels.isin(words).all() and len(labels) < len(table)
        labels = labels[labels.isin(words)].str.lower()
        closing = table.index[len(table) - len(labels) :]
        ends = labels.index.isin([table.index[0], *closing]) & ~labels.duplicated(keep=False)
        bare = labels.str.fullmatch(_TOTAL).to_numpy(bool)
        incomplete = table.loc[labels.index].isna().any(axis=1).to_numpy()
        found.update(labels.index[ends & (bare | incomplete | (adds_up & (labels.index == last)))])
        # Subtotals, which are labelled in a column that is otherwise empty.
        found.update(labels.index[bare & incomplete & nothing_else])
        uncertain.update(labels.index[bare | (ends & (not table[name].duplicated().any()))])
    if adds_up:
        (found if table.loc[last].isna().any() else uncertain).add(last)
    if kept := sorted(uncertain - found):
        warn(
            f"{source}: kept {_lines(kept)}, which may be a total of other rows. "
            "Remove any row that is not an observation."
        )
    return sorted(found)


def _adds_up(table: pd.DataFrame) -> bool:
    """Whether the last row holds the sums of the others.

    Two columns must agree; or the only numeric one, if the row also has an empty cell.
    """
    matches = compared = 0
    for name in table:
        column = table[name].infer_objects()
        if is_text(column) and is_number(str(column.iloc[-1])):
            with suppress(ValueError, TypeError):
                column = column.astype(float)
        if column.dtype.kind in "if" and pd.notna(last := column.iloc[-1]):
            rest = column.iloc[:-1]
            compared += 1
            if np.isclose(last, rest.sum(), 1e-4, 0) and np.count_nonzero(rest.fillna(0)) > 2:
                matches += 1
    return matches >= 2 or (matches == compared == 1 and table.iloc[-1].isna().any())
