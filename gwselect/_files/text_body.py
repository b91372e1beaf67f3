"""The rows below the column names. A clean file is parsed once, and checked by counting bytes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._cores import submitted, usable_cores
from gwselect._files.text_cells import MISSING
from gwselect._files.text_numbers import MOST_CODES, is_number
from gwselect._files.text_rows import numeric_columns

_PIECE = 2**22  # Bytes.
# Before 3.1 pandas' default parser can be off in the last digit; from 3.1 the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def lines_of(text: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(text))


def records(lines: Iterable[str], sep: str) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


class _Piece(NamedTuple):
    table: pd.DataFrame
    widths: pd.Series  # Of the rows, by line.
    lossy: set[int]  # Columns that were parsed as numbers, but have to be text.


def read_body(
    body: bytes,
    sep: str,
    decimal: str | None,
    names: list[str],
    sample: list[list[str]],
    first: int,
) -> tuple[pd.DataFrame, pd.Series, int]:
    """Return the rows by line number, the widths of the odd ones, and the usual width."""
    firsts = [set(cells) - MISSING for cells in zip_longest(*sample, fillvalue="")]
    plain = {i for i, cells in enumerate(firsts) if decimal and _are_plain(cells, decimal)}
    whole = {i for i in plain if all(cell.lstrip("+-").isdigit() for cell in firsts[i])}
    parser = _Parser(
        sep, decimal or ".", max(len(names), len(firsts)), plain, numeric_columns(sample)
    )
    pieces = parser.pieces(body, first)
    while lossy := set().union(*(piece.lossy for piece in pieces)):
        parser = replace(parser, plain=parser.plain - lossy)
        pieces = parser.pieces(body, first)
    table, widths = pd.concat([p.table for p in pieces]), pd.concat([p.widths for p in pieces])
    for i in whole & parser.plain:  # Their gaps may all be in rows that will be left out.
        if table[i].hasnans and (table[i].dropna() % 1 == 0).all():
            table[i] = table[i].astype("Int64")
    named = max(i for i, name in enumerate(names) if name.strip()) + 1
    usual = named + int(np.bincount(widths, minlength=named + 1)[named:].argmax())
    if usual > len(names) and table.iloc[:, len(names) :].replace("", None).notna().any(axis=None):
        usual = len(names)
    return table, widths[widths != usual], usual


@dataclass(frozen=True)
class _Parser:
    sep: str
    decimal: str
    width: int
    plain: set[int]  # The columns to parse as numbers; the rest stay text.
    numeric: list[int]  # Those that hold numbers in any notation.

    def pieces(self, body: bytes, first: int) -> list[_Piece]:
        """Read on all cores, in pieces of whole lines that stay in cache."""
        cuts, lines = [0], [first]
        while cuts[-1] < len(body):
            cuts.append(body.find(b"\n", cuts[-1] + _PIECE) + 1 or len(body))
            lines.append(lines[-1] + body.count(b"\n", *cuts[-2:]))
        # A cut inside a quoted cell leaves the quote open.
        with suppress(ValueError), ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            texts = (body[start:end] for start, end in pairwise(cuts))
            jobs = list(map(partial(submitted, pool, self.piece), texts, lines))
            if jobs:
                return [job.result() for job in jobs]
        return [self.piece(body, first)]

    def piece(self, text: bytes, first: int) -> _Piece:
        widths = None
        try:
            table = self.parse(text, self.width)
        except pd.errors.ParserError:  # A row is too long.
            widths = self.measure(text, first)
            table = self.parse(text, widths.max())
        texts = [table[i].str for i in table if i not in self.plain]
        # No row is too long, so if the separators between cells add up, none is too short.
        quoted = sum(cells.count(re.escape(self.sep)).sum() for cells in texts if b'"' in text)
        between = text.count(self.sep.encode()) - quoted
        lines = text.count(b"\n", 0, -1) + 1
        if widths is None and len(table) == lines and between == lines * (self.width - 1):
            widths = pd.Series(self.width, pd.RangeIndex(first, first + lines))
        widths = self.measure(text, first) if widths is None else widths
        # As numbers, a long code would lose its last digits, and a padded one its zeros.
        lossy = {i for i in self.plain if not _are_exact(table[i])}
        padded = self.plain and not lossy and _padded(text, self.sep)
        if padded and padded > sum(cells.match(r"0\d", na=False).sum() for cells in texts):
            cells = (cell for row in records(lines_of(text), self.sep) for cell in enumerate(row))
            lossy = self.plain & {i for i, cell in cells if re.match(r"\s*0\d", cell)}
        return _Piece(table.set_axis(widths.index[: len(table)]), widths, lossy)

    def parse(self, text: bytes, width: int) -> pd.DataFrame:
        full = self.sep.join(['""'] * width).encode()  # So that pandas accepts every column.
        return pd.read_csv(
            io.BytesIO(full + b"\n" + text), sep=self.sep, header=0, names=range(width),
            dtype={i: str for i in range(width) if i not in self.plain}, decimal=self.decimal,
            na_values=dict.fromkeys(self.plain, MISSING), keep_default_na=False,
            skipinitialspace=True, skip_blank_lines=False, low_memory=False, **_EXACT,
        )  # fmt: skip

    def measure(self, text: bytes, first: int) -> pd.Series:
        """Return each row's width, by line. Refuse a quote that swallows other rows."""
        # The last line shows whether a quote is still open there.
        lines, starts, widths = [*lines_of(text), "\n"], [0], []
        reader = records(lines, self.sep)
        for row in reader:
            if len(spanned := lines[starts[-1] : reader.line_num]) > 1:
                alone = (line.split(self.sep) for line in spanned)
                whole = [all(i < len(c) and is_number(c[i]) for i in self.numeric) for c in alone]
                if not _is_closed(spanned, self.sep) or (self.numeric and sum(whole) > 1):
                    raise ValueError(
                        f"A quote on line {first + starts[-1]} is not closed on its row."
                    )
            starts.append(reader.line_num)
            widths.append(len(row))
        return pd.Series(widths[:-1], first + np.array(starts[:-2], int), int)


def _is_closed(lines: list[str], sep: str) -> bool:
    """Whether a quote that spans lines ends with its cell, and not in the middle of another."""
    squeezed = lines if sep == " " else [line.replace(" ", "") for line in lines]
    with suppress(csv.Error):
        return bool(list(csv.reader(squeezed, delimiter=sep, skipinitialspace=True, strict=True)))
    return False


def _are_exact(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return not len(column)
    return not column.abs().max() >= 1e15 or bool((column.dropna() % 1 > 0).any())


def _are_plain(cells: set[str], decimal: str) -> bool:
    """Whether a column starts with unadorned numbers, too varied to be codes such as 1.10."""
    number = re.compile(
        rf"[-+]?(?!0\d)(?:\d++(?:[{decimal}]\d++)?|[{decimal}]\d++)(?:[eE][-+]?\d+)?"
    )
    codes = len(cells) <= MOST_CODES and any(re.fullmatch(r"\d+\.\d\d?", cell) for cell in cells)
    return all(map(number.fullmatch, cells)) and not codes


def _padded(text: bytes, sep: str) -> int:
    """Count the cells that start with a zero and another digit."""
    for skipped in {b'"', b" ", b"\t"} - {sep.encode()}:
        text = text.replace(skipped, b"")
    letters = np.frombuffer(b"".join([b"\n", text, b"\0\0"]), np.uint8)
    starts = np.flatnonzero((letters == ord(sep)) | (letters == ord("\n"))) + 1
    seconds = letters[starts[letters[starts] == ord("0")] + 1]
    return int(np.count_nonzero((seconds >= ord("0")) & (seconds <= ord("9"))))
