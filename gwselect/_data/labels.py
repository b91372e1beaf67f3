"""Matches inputs that carry labels to the rows of a table, or to the columns of a design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Indices, Mask
from gwselect._errors import listing, warn


def is_default(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, as they are when nobody chose any."""
    return labels.equals(pd.RangeIndex(len(labels)))


def rows_by_label(
    labels: pd.Index, index: pd.Index, argument: str, used: Mask | None = None
) -> Indices | None:
    """Return where each row of `index` stands among `labels`, or None to go by position.

    `used` marks the rows of `index` in the whole table, if some were dropped.
    """
    used = np.ones(len(index), bool) if used is None else used
    if labels.equals(index):
        return np.arange(len(index))
    if len(labels) == len(used) and labels[used].equals(index):
        return np.flatnonzero(used)
    rows = _find(labels, index)
    numbered = is_default(labels) and len(labels) in (len(index), len(used))
    if labels.is_unique and (rows >= 0).all() and (index.is_unique or not numbered):
        return rows
    unlabelled = index.equals(pd.Index(np.flatnonzero(used)))
    from_one = labels.equals(pd.RangeIndex(1, len(labels) + 1))  # As R and GeoDa number rows.
    if numbered or (unlabelled and (from_one or (rows < 0).all())):
        return None  # One side has no labels of its own.
    if len(labels) in (len(index), len(used)) and (unlabelled or (rows < 0).all()):
        warn(
            f"{argument} does not have the table's index labels, so its rows were taken in order. "
            "Give it the table's labels, or pass a plain array."
        )
        return None
    if (rows < 0).any():
        first = index[rows < 0].tolist()[0]
        problem = f"lacks {np.sum(rows < 0):,} of the {len(index):,} rows, such as {first!r}"
    else:
        problem = f"repeats some, such as {labels[labels.duplicated()].tolist()[0]!r}"
    raise ValueError(
        f"{argument} is matched to the rows by index label, but {problem}. Give it the table's "
        "labels, or pass a plain array in the table's order."
    )


def _find(labels: pd.Index, index: pd.Index) -> Indices:
    labels, index = labels.to_flat_index().unique(), index.to_flat_index()
    rows = labels.get_indexer(index)
    if (rows < 0).all() and (texts := labels.map(str)).is_unique:
        # Files of weights hold their ids as text.
        as_text = texts.get_indexer(index.map(str))
        return as_text if (as_text >= 0).all() else rows
    return rows


def aligned(values: Any, index: pd.Index, argument: str, used: Mask | None = None) -> Any:
    """Put a pandas object in the order of `index`; leave anything without labels as it is."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    rows = rows_by_label(values.index, index, argument, used)
    return values if rows is None else values.iloc[rows]


def in_column_order(values: Any, names: list[str], argument: str) -> Any:
    """Put a dict, a Series or a square DataFrame that is labelled by `names` in their order."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    for axis, labels in enumerate(values.axes):
        if is_default(labels):
            continue
        if not labels.is_unique or set(labels) != set(names):
            raise ValueError(
                f"{argument} is matched to the coefficients by name, and must name each once: "
                f"{listing(names)}. It has {listing(labels)}."
            )
        values = values.reindex(names, axis=axis)
    return values
