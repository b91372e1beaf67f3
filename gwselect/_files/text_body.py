"""The rows below the column names: by pandas if they are clean, and else one by one, as text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._cores import submitted, usable_cores
from gwselect._files.text_cells import BOOLEANS, MISSING
from gwselect._files.text_encoding import check_room
from gwselect._files.text_numbers import are_plain_numbers, is_number

_PIECE = 2**22  # Bytes that stay in cache.
# Before 3.1 pandas' default parser can be off in the last digit; from 3.1 the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def lines_of(text: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(text))


def records(lines: Iterable[str], sep: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def clean_rows(
    whole: bytes, begin: int, sep: str, decimal: str, sample: list[list[str]]
) -> pd.DataFrame | None:
    """Parse the text from byte `begin` with pandas, in pieces on several threads.

    Return None, for the caller to fall back on `any_rows`, unless every line is a full row and no
    code would lose leading zeros or last digits by being read as a number.
    """
    firsts = [set(cells) - MISSING for cells in zip_longest(*sample, fillvalue="")]
    plain = [i for i, cells in enumerate(firsts) if are_plain_numbers(cells, decimal)]
    width, words = len(firsts), [i for i in range(len(firsts)) if i not in plain]
    # pandas is quicker when it finds the type itself, which it may do for plain words.
    forced = [i for i in words if any(is_number(c) or c.lower() in BOOLEANS for c in firsts[i])]

    def piece(start: int, end: int) -> pd.DataFrame:
        """Raise ValueError, as pandas does, if these lines are not clean."""
        table = pd.read_csv(
            io.BytesIO(text := whole[start:end]), sep=sep, header=None, decimal=decimal,
            dtype=dict.fromkeys(forced, str), na_values=dict.fromkeys(plain, MISSING),
            keep_default_na=False, skipinitialspace=True, low_memory=False, **_EXACT,
        )  # fmt: skip
        lines, separators, padded = _count_delimiters(text, sep)
        if table.shape != (lines, width) or any(infer_dtype(table[i]) != "string" for i in words):
            raise ValueError
        for cells in (table[i].str for i in words):
            padded -= cells.match(r"0\d", na=False).sum() if padded else 0
            if b'"' in text:
                separators -= cells.count(re.escape(sep)).sum()
                padded -= cells.count(re.escape(sep) + r"0\d").sum() if padded else 0
        # pandas raises at a row that is too long, so if the separators add up, none is too short.
        full = separators == lines * (width - 1)
        if not full or padded or not all(_are_exact(table[i]) for i in plain):
            raise ValueError
        return table

    cuts, stop = [begin], len(whole) - len(whole[-99:]) + len(whole[-99:].rstrip(b"\n"))
    while cuts[-1] < stop:
        cuts.append(whole.find(b"\n", cuts[-1] + _PIECE, stop) + 1 or stop)
    with suppress(ValueError), ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
        jobs = [submitted(pool, piece, *ends) for ends in pairwise(cuts)]
        table = pd.concat([job.result() for job in jobs])
        # Keep whole numbers as integers: their missing values may all be in rows, such as
        # footnotes, that will be left out.
        for i in plain:
            nullable = table[i].hasnans and all(cell.lstrip("+-").isdigit() for cell in firsts[i])
            if nullable and (table[i].dropna() % 1 == 0).all():
                table[i] = table[i].astype("Int64")
        return table
    return None


def _count_delimiters(text: bytes, sep: str) -> tuple[int, int, int]:
    """Count the lines, the separators, and the cells that start with a zero and another digit."""
    for skipped in {b'"', b" ", b"\t"} - {sep.encode()}:
        text = text.replace(skipped, b"")
    characters = np.frombuffer(b"".join([b"\n", text.removesuffix(b"\n"), b"\0\0"]), np.uint8)
    marks = np.flatnonzero((characters == ord(sep)) | (characters == ord("\n")))
    lines = int(np.count_nonzero(characters[marks] == ord("\n")))
    seconds = characters[marks[characters[marks + 1] == ord("0")] + 2]
    return lines, len(marks) - lines, int(np.sum((seconds >= ord("0")) & (seconds <= ord("9"))))


def _are_exact(column: pd.Series) -> bool:
    """Whether a column was read as numbers without loss; long codes lose their last digits."""
    short = column.dtype.kind in "iuf" and not column.abs().max() >= 1e15
    return short or (column.dtype.kind == "f" and bool((column.dropna() % 1 > 0).any()))


def any_rows(body: bytes, sep: str, first: int, numeric: list[int]) -> dict[int, tuple[str, ...]]:
    """Return the rows by line number. Raise if an unclosed quote runs on into other rows."""
    check_room(3 * len(body) + 80 * body.count(sep.encode()))  # Each cell becomes an object.
    lines, rows, start = [*lines_of(body), "\n"], {}, 0  # The last shows if a quote is still open.
    reader = records(lines, sep)
    for row in reader:
        if reader.line_num > start + 1 and _is_unclosed(
            lines[start : reader.line_num], sep, numeric
        ):
            raise ValueError(f"A quote on line {first + start} is not closed on its row.")
        rows[first + start], start = tuple(row), reader.line_num
    return rows


def _is_unclosed(lines: list[str], sep: str, numeric: list[int]) -> bool:
    """Whether a quote ends in the middle of a cell, or spans lines that are rows in themselves."""
    try:
        list(records((line if sep == " " else line.replace(" ", "") for line in lines), sep, True))
    except csv.Error:
        return True
    alone = (line.split(sep) for line in lines if numeric)
    return sum(all(i < len(cells) and is_number(cells[i]) for i in numeric) for cells in alone) > 1
