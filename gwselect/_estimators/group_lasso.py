"""The adaptive group lasso, which keeps or drops each term of the formula whole.

This is the local adaptive grouped regularisation of Brooks, Zhu and Lu (arXiv 1411.5725). A term's
group is its columns and, in a locally linear fit, their products with the coordinate offsets.
`_solvers/group_path.py` has the objective. An interaction that is kept brings the terms that it
contains into the refit, which would otherwise depend on the coding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, sliced
from gwselect._engine import Detail, Neighborhoods, Sample
from gwselect._engine.estimator import PenaltyPath
from gwselect._engine.linear import with_offsets
from gwselect._estimators.penalty import LocalCriterion, Penalty, reported_path
from gwselect._estimators.scarce_levels import (
    level_codes,
    level_weights,
    scarce_but_present,
    stands_apart,
)
from gwselect._estimators.steps import Selection, Unshrunk, fit_pilot
from gwselect._solvers.group_glm_path import tuned_group_glms
from gwselect._solvers.group_lasso import Groups
from gwselect._solvers.group_path import MOST_STEPS, GroupTuner, TunedGroups, tuned_group_lasso
from gwselect._solvers.tuning import complexity


@dataclass(frozen=True, eq=False)
class GroupLasso(Penalty):
    groups: Groups  # Of the columns themselves, without their gradients.
    codes: Mapping[int, Floats]  # For each group that is a factor, the row of each of its levels.

    l1_ratio = 1.0
    name = "group lasso"

    @property
    def terms(self) -> Indices:
        return self.groups.of_column

    @classmethod
    def of(cls, sample: Sample, varying: Mask, free: Sequence[int]) -> Self:
        """Group the `varying` columns by term; `free` are positions among those.

        A term of which only some columns are free is split in two.
        """
        names = np.full(sample.p, None)
        for name, columns in sample.terms.items():
            names[columns] = name
        # The intercept may belong to no term.
        keys = [(name, j in free) for j, name in enumerate(names[varying])]
        distinct = list(dict.fromkeys(keys))
        of_column = np.array([distinct.index(key) for key in keys])
        margins = sample.margins
        contains = np.array([[m in margins.get(j, ()) for m, _ in distinct] for j, _ in distinct])
        x, codes = sample.x[:, varying], {}
        if sample.intercept and varying[0]:
            contains[1:, 0] = True
            found = {j: level_codes(x[:, of_column == j]) for j in range(1, len(distinct))}
            main = contains.sum(axis=1) == 1
            codes = {j: rows for j, rows in found.items() if rows is not None and main[j]}
        return cls(Groups(of_column, contains), codes)

    def select(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> Selection:
        out = self._tuned(around, pilot, free, criterion, np.empty((0, 0)))
        selected = self._with_margins(out.kept)[:, self.groups.of_column] & pilot.estimable
        return Selection(selected, out.coef, out.strength, out.df)

    def path(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> PenaltyPath:
        trace = np.full((MOST_STEPS, pilot.coef.shape[1] + 2), np.nan)
        self._tuned(around, pilot, free, criterion, trace)
        score = complexity(float(pilot.squares.rank[0]), criterion.mass[0], criterion.tuning)
        trace = np.vstack([trace[~np.isnan(trace[:, 0])][::-1], [0, score, *pilot.coef[0]]])
        return reported_path(around, pilot, trace, criterion.tuning)

    def _tuned(
        self,
        around: Neighborhoods,
        pilot: Unshrunk,
        free: list[int],
        criterion: LocalCriterion,
        trace: Floats,
    ) -> TunedGroups:
        total, unpenalised = len(pilot.coef), self._unpenalised(around, pilot, free)
        groups = self.groups._replace(of_column=with_offsets(self.groups.of_column, pilot.degree))
        tuner = GroupTuner(pilot.products.gram, pilot.squares.used, unpenalised, *criterion)
        kept = np.zeros(unpenalised.shape, bool)
        out = TunedGroups(np.zeros(pilot.coef.shape), np.zeros(total), kept, np.zeros(total))
        if pilot.glms is None:
            tuned_group_lasso(groups, tuner, out, trace)
            return out
        for part, rows in around.batches():
            given = around.sample.data, rows, around.frames[part], sliced(pilot.glms, part)
            tuned_group_glms(*given, groups, sliced(tuner, part), sliced(out, part), trace)
        return out

    def _unpenalised(self, around: Neighborhoods, pilot: Unshrunk, free: list[int]) -> Mask:
        """Mark the groups that each target must keep."""
        sample, of_column = around.sample, self.groups.of_column
        marked = np.zeros((len(pilot.coef), len(self.groups.margins)), bool)
        marked[:, of_column[free]] = True
        for j, codes in self.codes.items():
            columns = np.flatnonzero(of_column == j)
            rows = level_weights(sample, pilot.products, columns, codes)
            if (some := scarce_but_present(rows).any(axis=1) & ~pilot.too_few).any():
                fit = self._main_effects(around.take(some))
                effects = fit.coef[:, columns] @ codes.T
                marked[some, j] |= stands_apart(sample, fit, rows[some], effects)
        return self._with_margins(marked)

    def _main_effects(self, around: Neighborhoods) -> Unshrunk:
        """Fit without interactions or gradients, which a scarce level has too few rows for."""
        main = (self.groups.margins.sum(axis=1) <= 1)[self.groups.of_column]
        targets = replace(around.targets, selection=around.targets.wanted & main)
        return fit_pilot(replace(around, targets=targets), 0, Detail.ESTIMATES)

    def _with_margins(self, marked: Mask) -> Mask:
        return marked | (marked @ self.groups.margins)

    def state(self) -> dict[str, Any]:
        return super().state() | {"penalty": "group"}
