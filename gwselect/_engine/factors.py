"""Finds the factors among a design's columns, be they the formula's or the user's own dummies.

Only the values are used: two-valued columns of which no row has more than one are taken for the
levels of a factor, in any order and coding. So are the columns of x:g beside x.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask

ONES = -1  # Stands for the parent of plain dummies, whether or not the design has an intercept.


class Factor(NamedTuple):
    """Columns that partition the rows of their `parent`; rows in none have the reference level.

    The parent of plain dummies is a column of ones, and that of the columns of x:g is x.
    """

    parent: int
    levels: list[int]
    nested: list[int]  # The levels, and their interactions: columns that are 0 outside one level.
    lows: Floats  # The value that stands for "not this level": 0, or the 1 of a 1/2 coding.
    sizes: Floats  # Each level's mean square about that, over its own rows.


def find_factors(x: Floats) -> list[Factor]:
    low, high = x.min(axis=0), x.max(axis=0)
    two_valued = ((x == low) | (x == high)).all(axis=0) & (low < high)
    lows = np.where(two_valued & (high != 0), low, 0)
    present = x != lows
    counts = present.sum(axis=0)
    children = defaultdict(list)
    for j in np.argsort(-counts, kind="stable").tolist():
        if 0 < counts[j] < len(x):
            for parent in _parents(x, j) + [ONES] * int(two_valued[j]):
                children[parent].append(j)
    sizes = np.array([np.sum((x[:, j] - lows[j]) ** 2) for j in range(x.shape[1])])
    sizes /= np.maximum(counts, 1)
    return [
        Factor(parent, levels, _nested(present, counts, levels), lows[levels], sizes[levels])
        for parent, columns in children.items()
        for levels in _exclusive_sets(present, columns)
    ]


def _parents(x: Floats, j: int) -> list[int]:
    """Return the other columns, but for the intercept, that equal column j wherever it is not 0."""
    rows = np.flatnonzero(x[:, j])
    candidates = np.flatnonzero(x[rows[0]] == x[rows[0], j]).tolist()
    return [
        m for m in candidates if m != j and np.ptp(x[:, m]) and (x[rows, m] == x[rows, j]).all()
    ]


def _exclusive_sets(present: Mask, columns: list[int]) -> list[list[int]]:
    """Cover the columns with sets of which no row has two; the commonest columns come first."""
    sets: list[list[int]] = []
    for first in columns:
        if not any(first in each for each in sets):
            members, taken = [first], present[:, first].copy()
            for j in columns:
                if not (taken & present[:, j]).any():
                    members.append(j)
                    taken |= present[:, j]
            sets.append(sorted(members))
    return sets


def _nested(present: Mask, counts: Floats, levels: list[int]) -> list[int]:
    """Return the columns that are present only within one of the levels, and in most of it."""

    def within(j: int, level: int) -> bool:
        # A predictor is itself 0 in a few rows, but a rare dummy is not an interaction.
        fills = counts[level] / 2 < counts[j] <= counts[level]
        return fills and not (present[:, j] & ~present[:, level]).any()

    return [j for j in range(present.shape[1]) if any(within(j, level) for level in levels)]
