"""Works through a long text on all cores, in pieces of whole lines."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._cores import usable_cores

Result = TypeVar("Result")

_MOST_THREADS = 8


def each_piece(work: Callable[[bytes], Result], text: bytes, start: int, size: int) -> list[Result]:
    """Return what `work` makes of each piece, of about `size` bytes, from `start` on."""
    cuts = [start]
    while cuts[-1] < len(text):
        cuts.append(text.find(b"\n", cuts[-1] + size) + 1 or len(text))
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        return list(pool.map(lambda ends: work(text[ends[0] : ends[1]]), pairwise(cuts)))


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame | None:
    """Stack the pieces' tables, unless they disagree on what a column holds."""
    for name in tables[0]:
        kinds = {_kind(table[name]) for table in tables}
        if len(kinds) > 1 and kinds != {"int64", "float64"}:
            return None
    return pd.concat(tables, ignore_index=True)


def _kind(column: pd.Series) -> str:
    return str(infer_dtype(column) if column.dtype == object else column.dtype)
