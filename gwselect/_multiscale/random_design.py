"""The design matrix of the random effects: a column for each level of each term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Floats, Indices, required
from gwselect._data.formula.penalised_terms import RandomTerm
from gwselect._engine import Sample, Targets


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """That of one term. A random slope's predictor is scaled to a mean square of 1."""

    term: RandomTerm
    # Each level's column. They are numbered across the map, so that the random draws which go by a
    # column's number do not depend on the user's labels.
    positions: Indices
    scale: float

    @classmethod
    def of(cls, term: RandomTerm, levels: int, sample: Sample, order: Indices) -> "RandomDesign":
        z, firsts = required(sample.z), np.full(levels, sample.n)
        present, first = np.unique(z[order, term.level_column].astype(int), return_index=True)
        firsts[present] = first
        values = np.ones(1) if term.slope_column is None else z[:, term.slope_column]
        scale = float(np.sqrt(np.mean(values**2))) or 1.0
        return cls(term, np.argsort(np.argsort(firsts, kind="stable")), scale)

    @property
    def size(self) -> int:
        return len(self.positions)

    def entries(self, rows: Sample | Targets) -> tuple[Indices, Floats]:
        """Return each row's column, which is −1 for a new group, and its value there."""
        if rows.z is None:  # Places without data.
            return np.full(len(rows.x), -1), np.zeros(len(rows.x))
        levels, slope = rows.z[:, self.term.level_column].astype(int), self.term.slope_column
        values = np.ones(len(levels)) if slope is None else rows.z[:, slope] / self.scale
        return np.append(self.positions, -1)[levels.clip(-1)], values

    def at(self, rows: Sample | Targets) -> csr_array:
        columns, values = self.entries(rows)
        entries = values * (columns >= 0), columns.clip(0), np.arange(len(values) + 1)
        return csr_array(entries, (len(values), self.size))


def largest_grouping(designs: Sequence[RandomDesign]) -> Indices:
    """Return the columns of the grouping that has the most, as (levels, terms).

    A row has one of its levels, so their part of Z'WZ is block diagonal.
    """
    by_group: dict[str, list[Indices]] = {}
    start = 0
    for each in designs:
        by_group.setdefault(each.term.group, []).append(start + np.arange(each.size))
        start += each.size
    return max(map(np.column_stack, by_group.values()), key=np.size, default=np.empty((0, 1), int))
