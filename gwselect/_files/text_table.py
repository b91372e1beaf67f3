"""Delimited text as a table: its shape is checked, and pandas parses it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import compress, islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Indices
from gwselect._files.text_encoding import as_utf8
from gwselect._files.text_numbers import (
    MISSING,
    convert_columns,
    decimal_marks,
    is_number,
    stated_decimal,
)
from gwselect._files.text_pieces import each_piece, joined
from gwselect._files.text_rows import SAMPLE_ROWS, find_header, observations
from gwselect._files.text_scan import scan

_SEPARATORS = "\t;|,"
_PIECE = 2**22  # Bytes parsed at a time.
_COMMA_NUMBER = {",": rb'" *[-+]?\d+,\d+ *"', " ": rb"\d,\d"}
_PADDED = re.compile(r"\s*0\d")
# Before 3.1 pandas' default parser can be off in the last digit; from 3.1 the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class _Body(NamedTuple):
    """The rows below the names."""

    text: bytes
    start: int  # Where in `text` they begin; if 0, after a row of empty cells.
    numbers: pd.Index  # Each row's line.
    width: int
    padded: set[int]  # The columns with zero-padded codes.
    notes: list[int]  # The lines that are footnotes.


def read_text(
    path: Path,
    sep: str | None,
    decimal: str | None,
    thousands: str | None,
    encoding: str | None,
    header: int | None,
) -> pd.DataFrame:
    text = as_utf8(path, encoding)
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', text):
        sep, text = sep or declared[1].decode(), text[declared.end() :]
    if text.startswith(b"```"):
        text = re.sub(rb"(?m)^```\w*$", b"", text)
    try:
        opening = islice(_lines(text), header or 0, (header or 0) + SAMPLE_ROWS)
        sep = sep or _separator([line.removesuffix("\n") for line in opening])
        if sep == " ":
            text = "\n".join(_spaced(text.decode().split("\n"))).encode()
        sample = list(islice(_records(_lines(text), sep), SAMPLE_ROWS + (header or 0)))
        header = find_header(sample, header)
        names = sample[header]
        above = csv.reader(_lines(text), delimiter=sep, skipinitialspace=True)
        next(islice(above, header, None))
        first = above.line_num + 1
        if _has_row_names(list(islice(_lines(text), first - 2, first)), sample[header:]):
            names = ["", *names]
        body = _body(text, sep, names, first)
    except csv.Error as error:
        raise ValueError(f"A cell is too long; is a quote left open? ({error})") from error

    stated = stated_decimal(decimal, thousands)
    cells = pd.Series([cell for row in sample[header + 1 :] for cell in row], dtype=str)
    marks = decimal_marks(cells.str.strip())
    # Spreadsheets with decimal commas write tabs and semicolons, so there "1.234" needs proof.
    if sep in ", " and not marks and not re.search(_COMMA_NUMBER[sep], text):
        marks = {"."}
    mark = stated or (next(iter(marks)) if len(marks) == 1 else None)
    table = observations(_parse(body, sep, mark), names, path.name, body.notes)
    if sep == ";" and marks == {"."}:
        # Semicolons go with decimal commas, so points elsewhere do not prove what "1,234" is.
        marks = {".", ","} if cells.str.fullmatch(r"[-+]?\d{1,3},\d{3}").any() else marks
    return convert_columns(table, stated, thousands, marks, path.name)


def _lines(text: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(text))


def _records(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _spaced(lines: list[str]) -> list[str]:
    return [line.replace("\t", " ").strip() for line in lines]


def _separator(lines: list[str]) -> str:
    """Return the separator that cuts the most lines into the same number of cells."""
    lines = [line for line in lines if line.strip()]

    def agreement(lines: list[str], sep: str) -> int:
        widths = Counter(len(row) for row in _records(lines, sep) if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {sep: agreement(lines, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    between_digits = best == "," and not re.search(r"\D,|,\D", "\n".join(lines[-2:]))
    doubtful = between_digits or scores[best] <= len(lines) / 2
    if not doubtful or agreement(_spaced(lines), " ") <= scores[best]:
        return best
    if not any(is_number(word) for line in lines for word in line.split()):
        raise ValueError(
            "The spaces could separate columns or be part of the text. Pass sep=' ' if they "
            "separate columns, or else the separator (sep=',' for a single column)."
        )
    return " "


def _has_row_names(lines: list[str], rows: list[list[str]]) -> bool:
    """Recognise R's write.table, which quotes a name on each row but gives it no heading."""
    longer = all(len(row) == len(rows[0]) + 1 for row in rows[1:] if row)
    return longer and all(re.match(r'"[^"]*"', line) for line in lines) and '"1"' in lines[-1][:3]


def _body(text: bytes, sep: str, names: list[str], first: int) -> _Body:
    start = sum(map(len, islice(io.BytesIO(text), first - 1)))
    if sep != " " and (clean := scan(text, start, sep, len(names))):
        numbers = pd.RangeIndex(first, first + clean.rows)
        return _Body(text, start, numbers, len(names), clean.padded, [])
    return _checked_rows(text[start:].decode().split("\n"), sep, names, first)


def _checked_rows(lines: list[str], sep: str, names: list[str], first: int) -> _Body:
    """Keep the rows that are not empty; refuse those that pandas would silently pad or shift."""
    widths = np.fromiter(map(len, _records(lines, sep)), np.int64)
    starts: Indices = np.arange(len(lines) + 1)
    if len(widths) < len(lines):
        starts = _quoted_line_starts(lines, sep, len(names), first)
        lines = ["\n".join(lines[start:end]) for start, end in pairwise(starts)]
    blank = sep + ' \t"'
    used = np.array([bool(line.strip(blank)) for line in lines], bool)
    lines, widths, numbers = list(compress(lines, used)), widths[used], first + starts[:-1][used]
    named = max(i for i, name in enumerate(names) if name.strip()) + 1
    counts = np.bincount(widths, minlength=named + 1)
    usual = named + int(counts[named:].argmax())
    if usual > len(names):
        beyond = (any(map(str.strip, row[len(names) :])) for row in _records(lines, sep))
        usual = len(names) if any(beyond) else usual
    last = np.flatnonzero(widths == usual).max(initial=-1)
    for index in np.flatnonzero(widths != usual):
        row = next(_records([lines[index]], sep))
        footnote = index > last >= 0 and _is_note(row, named)
        if not footnote:
            cause = "Is the row cut short?"
            if len(row) > usual:
                cause = f"Put quotes around any value that holds {sep!r}."
            raise ValueError(
                f"Line {numbers[index]} has {len(row)} cells where {usual} are expected: "
                f"{lines[index][:60]!r}. {cause} If the separator is not {sep!r}, pass "
                "sep=; if the column names are on another line, pass header=."
            )
    if not lines:
        raise ValueError("There are no rows below the column names.")
    width, notes = max(len(names), widths.max()), list(numbers[widths != usual])
    # A full first row makes pandas accept every column.
    full, rows = sep.join(['""'] * width), "\n".join(lines)
    text = f"{full}\n{rows}\n".encode()
    return _Body(text, 0, pd.Index(numbers), width, _padded_columns(rows, sep), notes)


def _is_note(row: list[str], width: int) -> bool:
    words = re.search(r"[^\W\d_]{2}", row[0]) and (len(row) == 1 or ":" in row[0])
    return bool(words) and len(row) != width


def _quoted_line_starts(lines: list[str], sep: str, width: int, first: int) -> Indices:
    """Locate rows where cells span lines, and refuse a quote that swallows other rows."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    starts = [0]
    for row in reader:
        spanned = lines[starts[-1] : reader.line_num]
        if len(spanned) > 1:
            whole_rows = sum(line.count(sep) >= width - 1 for line in spanned)
            swallowed = whole_rows > 1 and any(cell.count(sep) >= width - 1 for cell in row)
            if swallowed or "".join(spanned).count('"') % 2:
                raise ValueError(f"A quote on line {first + starts[-1]} is not closed on its row.")
        starts.append(reader.line_num)
    return np.array(starts)


def _parse(body: _Body, sep: str, decimal: str | None) -> pd.DataFrame:
    """Parse plain numbers at once when the decimal mark is known; leave the rest as text."""
    width, numbers = body.width, body.numbers

    def parse(dtype: object) -> pd.DataFrame:
        of_text = partial(parse_text, dtype)
        if body.start:  # Only a clean body is sure to have no line end inside a cell.
            table = joined(each_piece(of_text, body.text, body.start, _PIECE))
            if table is not None:
                return table
        return of_text(body.text[body.start :])

    def parse_text(dtype: object, text: bytes) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(text),
            sep=sep,
            header=None if body.start else 0,
            names=range(width),
            index_col=False,
            dtype=dtype,
            decimal=decimal or ".",
            na_values=MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )

    try:
        text = body.padded if decimal else set(range(width))
        table = parse(dict.fromkeys(text, str))
        if widened := _widened_columns(table):
            table = parse(dict.fromkeys(text | widened, str))
    except pd.errors.ParserError as error:
        raise ValueError(f"A quote near line {numbers[-1]} is never closed.") from error
    return table.set_axis(numbers[: len(table)])


def _widened_columns(table: pd.DataFrame) -> set[int]:
    """Return the columns of whole numbers whose type only their text can settle.

    They may be long codes, or floats only for the gaps in rows that will be left out.
    """
    edges = table.isna().all(axis=1).to_numpy(copy=True)
    edges[:1] = edges[-50:] = True
    found = set()
    for i, column in table.items():
        if column.dtype.kind == "f":
            if (column.iloc[:SAMPLE_ROWS] % 1 > 0).any():
                continue
            gaps = column.isna()
            if not gaps.all() and (gaps | (column == column.round())).all():
                found |= {i} if gaps[edges].any() or column.abs().max() >= 1e15 else set()
        elif column.dtype.kind in "iu":
            found |= {i} if column.max() >= 10**18 else set()
        elif column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
            found.add(i)
    return found


def _padded_columns(rows: str, sep: str) -> set[int]:
    """Return the columns in which some cell, however far down, is a zero-padded code."""
    if not re.search(rf'0(?<![^\s"{re.escape(sep)}]0)\d', rows):
        return set()
    cells = (pair for row in _records(rows.split("\n"), sep) for pair in enumerate(row))
    return {i for i, cell in cells if _PADDED.match(cell)}
