"""The adaptive elastic net of Brooks (2013), which selects each column by itself.

With γ the pilot, the penalty is λ Σⱼ [α |bⱼ/γⱼ| + (1 − α)(bⱼ/γⱼ)²]. α is `l1_ratio`, and α = 1
gives the adaptive lasso of Zou (2006).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Neighborhoods
from gwselect._engine.estimator import PenaltyPath
from gwselect._estimators.glm import tune_glm
from gwselect._estimators.penalty import LocalCriterion, Penalty, reported_path
from gwselect._estimators.scarce_levels import protected_columns
from gwselect._estimators.steps import Selection, Unshrunk
from gwselect._solvers.elastic_net import lambda_max, solve_elastic_net, tuned_elastic_net
from gwselect._solvers.lars import lasso_knots, tuned_lasso
from gwselect._solvers.least_squares import excess_rss
from gwselect._solvers.tuning import GRID, Tuned, Tuner, complexity, grid_penalty

_LARGEST_PENALTY = 1e150  # Its square must not overflow.
_LEAST_L1_RATIO = 1e-3


@dataclass(frozen=True)
class ElasticNet(Penalty):
    l1_ratio: float = 1.0
    automatic: bool = False  # Whether the ratio is 1 less the largest correlation of two columns.

    def given(self, x: Floats) -> Self:
        if not self.automatic:
            return self
        predictors = x[:, np.ptp(x, axis=0) > 0]
        if predictors.shape[1] < 2:
            return replace(self, l1_ratio=1.0)
        largest = np.abs(np.triu(np.corrcoef(predictors.T), 1)).max()
        return replace(self, l1_ratio=max(1 - float(largest), _LEAST_L1_RATIO))

    def state(self) -> dict[str, Any]:
        return super().state() | ({"automatic": True} if self.automatic else {})

    @property
    def name(self) -> str:
        return "lasso" if self.l1_ratio == 1 else f"elastic net (l1_ratio {self.l1_ratio:.3g})"

    @property
    def needs_inverse(self) -> bool:
        return self.l1_ratio < 1  # The walk along the grid needs the pilot's t values.

    def select(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> Selection:
        tuner = self._tuner(around, pilot, free, criterion)
        out = Tuned(np.zeros(tuner.penalties.shape), np.zeros(len(tuner.penalties)))
        if pilot.glms is not None:
            out = tune_glm(around, pilot.glms, tuner)
        elif self.l1_ratio == 1:
            tuned_lasso(pilot.products.gram, pilot.coef, tuner, out)
        else:
            full = np.array(pilot.coef[:, : around.sample.p])
            tuned_elastic_net(pilot.products.gram, full, pilot.squares.inverse, tuner, out)
        return selection_of(out, tuner.penalties)

    def path(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> PenaltyPath:
        return follow_path(around, pilot, self._tuner(around, pilot, free, criterion))

    def _tuner(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> Tuner:
        with np.errstate(divide="ignore", over="ignore"):
            weights = 1 / np.abs(pilot.coef[:, : around.sample.p])
        penalties = column_penalties(around, pilot, free, weights)
        return Tuner(penalties, float(self.l1_ratio), *criterion)


def column_penalties(
    around: Neighborhoods, pilot: Unshrunk, free: list[int], weights: Floats
) -> Floats:
    """Set `weights` to 0 where a column is unpenalised, and to infinity where it is left out."""
    weights[:, free] = 0
    weights[protected_columns(around.sample, pilot)] = 0
    weights[~pilot.estimable | (weights > _LARGEST_PENALTY)] = np.inf
    return weights


def selection_of(tuned: Tuned, penalties: Floats) -> Selection:
    selected = (tuned.coef != 0) | (penalties == 0)
    return Selection(selected, tuned.coef, tuned.strength, selected.sum(axis=1, dtype=float))


def lasso_paths(pilot: Unshrunk, penalties: Floats) -> tuple[Floats, Floats]:
    """Return each target's knots and their λ, padded with the last."""
    total, p = penalties.shape
    capacity = p + 2
    while True:
        knots, lambdas = np.empty((total, capacity, p)), np.empty((total, capacity))
        counts = np.empty(total, np.int64)
        lasso_knots(pilot.products.gram, penalties, knots, lambdas, counts)
        if counts.max() <= capacity:
            return knots, lambdas
        capacity = int(counts.max())


def follow_path(around: Neighborhoods, pilot: Unshrunk, tuner: Tuner) -> PenaltyPath:
    """Return the path of a single target, with the criterion along it."""
    gram, p = pilot.products.gram[0], around.sample.p
    penalties, l1_ratio, variance, mass, tuning = tuner
    full = np.array(pilot.coef[0, :p])

    def df_penalty(coef: Floats) -> float:
        return complexity(float(((coef != 0) | (penalties[0] == 0)).sum()), mass[0], tuning)

    if pilot.glms is not None:
        trace = np.full((GRID + 1, p + 2), np.nan)
        tune_glm(around, pilot.glms, tuner, trace)
        trace[GRID] = 0, df_penalty(full), *full
        trace = trace[~np.isnan(trace[:, 0])]
    else:
        lambdas, coefs = _gaussian_path(pilot, penalties, l1_ratio)
        scores = [excess_rss(gram, b, full) / variance[0] + df_penalty(b) for b in coefs]
        trace = np.column_stack([lambdas, scores, coefs])
    return reported_path(around, pilot, trace, tuning)


def _gaussian_path(pilot: Unshrunk, penalties: Floats, l1_ratio: float) -> tuple[Floats, Floats]:
    if l1_ratio == 1:
        knots, lambdas = lasso_paths(pilot, penalties)
        count = int(np.argmin(lambdas[0])) + 1
        return lambdas[0, :count], knots[0, :count]
    gram, penalty, p = pilot.products.gram[0], penalties[0], penalties.shape[1]
    coef, work = np.zeros(p), (np.empty((p + 3, p)), np.empty(p, np.int64))
    solve_elastic_net(gram, np.where(penalty == 0, 0, np.inf), 0.0, 0.0, coef, *work)
    largest = lambda_max(gram, penalty, coef) / l1_ratio
    lambdas, coefs = np.array([grid_penalty(largest, step) for step in range(GRID + 1)]), []
    for strength in lambdas:
        l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
        solve_elastic_net(gram, penalty, l1, l2, coef, *work)
        coefs.append(coef.copy())
    return lambdas, np.array(coefs)
