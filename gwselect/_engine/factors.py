"""Finds the factors among a design's columns, be they the formula's or the user's own dummies."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask


class Factor(NamedTuple):
    """Rows that are in none of the `levels` have the reference level."""

    levels: list[int]  # Columns of 0 and 1, side by side, of which no row has two.
    contrasts: list[int]  # These, and their interactions: all are read against the reference.


def find_factors(x: Floats) -> list[Factor]:
    """Return the factors of a design whose first column is the intercept."""
    present = x != 0
    runs: list[list[int]] = []
    taken = np.ones(len(x), bool)
    for j in range(1, x.shape[1]):
        if (x[:, j] != present[:, j]).any():
            taken[:] = True
            continue
        if (taken & present[:, j]).any() or not runs:
            runs.append([])
            taken[:] = False
        runs[-1].append(j)
        taken |= present[:, j]
    return [Factor(run, _within(present, run)) for run in runs]


def _within(present: Mask, levels: list[int]) -> list[int]:
    """Return the columns that are zero in just the rows that lack one of these levels."""
    counts = present.sum(axis=0)
    return [
        j
        for j in range(1, present.shape[1])
        if any(
            # A predictor is itself 0 in a few rows, but a rare dummy is not an interaction.
            counts[level] / 2 < counts[j] <= counts[level]
            and not (present[:, j] & ~present[:, level]).any()
            for level in levels
        )
    ]
