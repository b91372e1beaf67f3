"""Recognises a clean body of text from its bytes alone, so that no line need be read in Python."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array, Mask
from gwselect._files.text_pieces import each_piece

_NEWLINE, _QUOTE, _SPACE, _ZERO, _NINE = b'\n" 09'
_PIECE = 2**20  # Bytes that stay in cache.


class Clean(NamedTuple):
    rows: int
    padded: set[int]  # The columns in which some cell is a zero-padded code.


def scan(text: bytes, start: int, sep: str, width: int) -> Clean | None:
    """Return None unless each line from `start` is one row of `width` cells, and is not blank."""

    def of_piece(lines: bytes) -> Clean | None:
        # Each cell then lies between two marks, and two bytes can be read from its start.
        piece = np.frombuffer(b"".join([b"\n", lines.removesuffix(b"\n"), b"\n\n"]), np.uint8)
        if (codes := _zero_padded_cells(piece, ord(sep), width)) is None:
            return None
        return Clean(len(codes), set((np.flatnonzero(codes) % width).tolist()))

    pieces = each_piece(of_piece, text, start, _PIECE)
    if not (clean := [piece for piece in pieces if piece]) or len(clean) < len(pieces):
        return None
    return Clean(sum(piece.rows for piece in clean), set().union(*(p.padded for p in clean)))


def _zero_padded_cells(piece: Array, sep: int, width: int) -> Mask | None:
    marks = np.flatnonzero((piece == sep) | (piece == _NEWLINE) | (piece == _QUOTE))[:-1]
    kinds = piece[marks]
    if (quotes := kinds == _QUOTE).any():
        quoted = np.logical_xor.accumulate(quotes)
        # A quote opens a cell, or doubles another; elsewhere it would be part of the text.
        before = piece[marks[quotes & quoted] - 1]
        if not np.isin(before, (sep, _NEWLINE, _QUOTE)).all() or quoted[kinds == _NEWLINE].any():
            return None
        marks = marks[~(quotes | quoted)]
    line_ends = np.flatnonzero(piece[marks] == _NEWLINE)
    if (np.diff(line_ends) != width).any():
        return None
    starts = marks[:-1] + 1
    firsts = piece[starts]
    while len(late := np.flatnonzero(_skipped(firsts, sep))):
        starts[late] += 1
        firsts[late] = piece[starts[late]]
    if np.logical_and.reduceat((firsts == sep) | (firsts == _NEWLINE), line_ends[:-1]).any():
        return None
    seconds = piece[starts + 1]
    return ((firsts == _ZERO) & (seconds >= _ZERO) & (seconds <= _NINE)).reshape(-1, width)


def _skipped(firsts: Array, sep: int) -> Mask:
    return ((firsts <= _SPACE) | (firsts == _QUOTE)) & (firsts != sep) & (firsts != _NEWLINE)
