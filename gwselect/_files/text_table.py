"""Delimited text as a table: its separator and its names are found, and pandas parses the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, zip_longest
from pathlib import Path
from threading import Lock

import pandas as pd

from gwselect._errors import warn
from gwselect._files.options import Options
from gwselect._files.text_body import any_rows, clean_rows, lines_of, records
from gwselect._files.text_encoding import as_utf8
from gwselect._files.text_numbers import convert_columns, decimal_marks, is_number, parse_both
from gwselect._files.text_rows import SAMPLE_ROWS, find_header, numeric_columns, observations

_FIELD_LIMIT_LOCK = Lock()
_SEPARATORS = "\t;|,"
_COMMA_NUMBER = {",": rb'" *[-+]?\d+,\d+ *"', " ": rb"\d,\d"}


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which a polygon's outline can pass.

    The limit belongs to the whole process, so it is put back afterwards. The lock keeps one
    thread from putting it back while another is still reading.
    """
    with _FIELD_LIMIT_LOCK:
        before = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def read_text(path: Path, options: Options) -> pd.DataFrame:
    with _cells_of_any_length():
        return _table(path, options)


def _table(path: Path, options: Options) -> pd.DataFrame:
    text, sep = _text_and_separator(path, options)
    reader = records(lines_of(text), sep)
    first_rows = islice(reader, (options.header or 0) + SAMPLE_ROWS)
    sample, ends = zip(*((row, reader.line_num) for row in first_rows), strict=True)
    header = find_header(list(sample), options)
    names, rows, above = sample[header], list(sample[header + 1 :]), ends[header]
    begin = sum(map(len, islice(io.BytesIO(text), above)))
    if _lacks_a_first_name(names, rows, opening := text[begin : begin + 2], sep):
        if not re.match(rb'"|1\D', opening):
            warn(
                f"{path.name}: each row has one more cell than there are column names, so the "
                "first cell was taken as the row's label. If a column name is missing, add it."
            )
        names = ["", *names]

    cells = {cell.strip() for row in rows for cell in row}
    marks = decimal_marks(parse_both(cell for cell in cells if "." in cell or "," in cell))
    # Spreadsheets with decimal commas write tabs and semicolons, so there "1.234" needs proof.
    if sep in ", " and not marks and not re.search(_COMMA_NUMBER[sep], text):
        marks = {"."}
    mark = options.decimal_among(marks)
    even = {len(row) for row in rows} <= {0, len(names)}
    if mark and even and (table := clean_rows(text, begin, sep, mark, rows)) is not None:
        table.index = pd.RangeIndex(above + 1, above + 1 + len(table))
        table = observations(table, names, path.name, options)
    else:
        by_line = any_rows(text[begin:], sep, above + 1, numeric_columns(rows))
        table = _checked(by_line, names, sep, path, options)
    # Semicolons go with decimal commas, so points elsewhere do not prove what "1,234" is.
    if sep == ";" and marks == {"."} and any(re.fullmatch(r"[-+]?\d{1,3},\d{3}", c) for c in cells):
        marks = {".", ","}
    return convert_columns(table, options, marks, path.name)


def _text_and_separator(path: Path, options: Options) -> tuple[bytes, str]:
    text, sep, skipped = as_utf8(path, options.encoding), options.sep, options.header or 0
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', text):
        sep, text = sep or declared[1].decode(), text[declared.end() :]
    if text.startswith(b"```"):
        text = re.sub(rb"(?m)^```\w*$", b"", text) + b"\n"
    if b'\\"' in text and re.search(rb'\\"\w', text):  # As R's write.table escapes a quote.
        text = text.replace(b'\\"', b'""')
    sep = sep or _separator(list(islice(lines_of(text), skipped, skipped + SAMPLE_ROWS)))
    if sep in "\t|" and b'"' in text:
        text = _with_stray_quotes_escaped(text, sep.encode())
    return "\n".join(_spaced(text.decode().split("\n"))).encode() if sep == " " else text, sep


def _with_stray_quotes_escaped(text: bytes, sep: bytes) -> bytes:
    """Databases write tabs without quoting any cell, so a quote in one is only a character.

    That is plain if every line has the same number of separators.
    """
    opened = re.compile(
        rb'"(?<![^\n%b]")(?!(?:[^"\n%b]|"")*+" *(?![^\n%b]))[^\n%b]*' % ((sep,) * 4)
    )
    counts = {line.count(sep) for line in io.BytesIO(text) if line.strip()}
    if len(counts) > 1 or counts == {0}:
        return text
    return opened.sub(lambda cell: b'"%b"' % cell[0].replace(b'"', b'""'), text)


def _checked(
    rows: dict[int, tuple[str, ...]], names: list[str], sep: str, path: Path, options: Options
) -> pd.DataFrame:
    """Return the observations. A row of another width has to be a note, or the like."""
    named = max(i for i, name in enumerate(names) if name.strip()) + 1
    widths = Counter(len(row) for row in rows.values() if len(row) >= named)
    beyond = any(cell.strip() for row in rows.values() for cell in row[len(names) :])
    usual = max(sorted(widths), key=widths.__getitem__, default=named)
    usual = min(usual, len(names)) if beyond else usual
    ragged = {line for line, row in rows.items() if len(row) != usual}
    columns = islice(zip_longest(*rows.values()), None if beyond else len(names))
    table = pd.DataFrame(dict(enumerate(columns)), list(rows), dtype=str)
    table = observations(table, names, path.name, options, ragged)
    for line in sorted(ragged.intersection(table.index))[:1]:
        quotes = f"Put quotes around any value that holds {sep!r}."
        raise ValueError(
            f"Line {line} has {len(rows[line])} cells where {usual} are expected: "
            f"{sep.join(rows[line])[:60]!r}. "
            f"{quotes if len(rows[line]) > usual else 'Is the row cut short?'} If the separator is "
            f"not {sep!r}, pass sep=; if the column names are on another line, pass header=."
        )
    return table


def _spaced(lines: list[str]) -> list[str]:
    return [line.replace("\t", " ").strip() for line in lines]


def _separator(lines: list[str]) -> str:
    """Return the separator that cuts the most lines into the same number of cells."""
    lines = [line.removesuffix("\n") for line in lines if line.strip()]

    def agreement(lines: list[str], sep: str) -> int:
        widths = Counter(len(row) for row in records(lines, sep) if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {sep: agreement(lines, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    between_digits = best == "," and not re.search(r"\D,|,\D", "\n".join(lines[-2:]))
    uncertain = between_digits or scores[best] <= len(lines) / 2
    if not uncertain or agreement(_spaced(lines), " ") <= scores[best]:
        return best
    if not any(is_number(word) for line in lines for word in line.split()):
        raise ValueError(
            "The spaces could separate columns or be part of the text. Pass sep=' ' if they "
            "separate columns, or else the separator (sep=',' for a single column)."
        )
    return " "


def _lacks_a_first_name(names: list[str], rows: list[list[str]], opening: bytes, sep: str) -> bool:
    """Recognise R's write.table, which gives each row a name, but those names no heading."""
    rows = [row for row in rows if row]
    longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    labels = {row[0] for row in rows}
    # With commas, one cell too many may be a decimal comma, so both signs are needed there.
    signs = opening.startswith(b'"') + all(map(str.isdigit, labels))
    return longer and len(labels) == len(rows) and signs > (sep == ",")
