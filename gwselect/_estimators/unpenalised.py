"""Plain GWR (Brunsdon, Fotheringham and Charlton 1996): b = (X'WX)⁻¹ X'Wy at each target.

All columns are fitted, or those chosen beforehand. A GLM maximises its weighted likelihood.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Detail, Estimates, Estimator, Neighborhoods, Runner, Sample
from gwselect._engine.smoother import global_smoother
from gwselect._estimators.borrowing import with_borrowed_effects
from gwselect._estimators.one_step import solve_block
from gwselect._estimators.scoring import fitted_by_scoring
from gwselect._estimators.steps import Selection, fit_pilot, refit, report

_SHAPE_STEPS, _SHAPE_CONVERGED = 25, 1e-5


@dataclass(frozen=True, kw_only=True)
class Unpenalised(Estimator):
    saved = ("refit", "degree")
    shrinks = False

    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates:
        return solve_block(self._fit, around, self.degree, detail)

    def _fit(self, around: Neighborhoods, detail: Detail) -> tuple[Estimates, Mask]:
        # The pilot is locally constant, so at degree 0 it is the whole fit.
        pilot = fit_pilot(around, self.degree, Detail.ESTIMATES if self.degree else detail)
        around, choice = with_borrowed_effects(around, pilot), Selection.of_all(pilot)
        final = refit(around, pilot, choice, detail) if self.degree else pilot
        return report(around, pilot, choice, final, detail), final.diverged

    def describe(self) -> list[str]:
        return ["none", "locally linear coefficients"] if self.degree else ["none"]

    def state(self) -> dict[str, Any]:
        unused = {"l1_ratio": None, "tuning": "aic", "free": ()}  # The format has these too.
        return super().state() | unused


class MaximumLikelihood(Unpenalised):
    """Maximum likelihood with no stabilised refit: a global model as other programs fit it."""

    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates:
        return self._fit(around, detail)[0]


def global_fit(sample: Sample, runner: Runner) -> tuple[Floats, Floats]:
    """Return a global model's coefficients, and its linear predictor at each row."""
    if not sample.family.has_local_solver:
        return fitted_by_scoring(sample)[:2]
    target = sample.targets().take(slice(1))
    coef = global_smoother(sample).fit(MaximumLikelihood(), target, runner).unshrunk[0]
    return coef, sample.x @ np.nan_to_num(coef) + sample.offset


def global_fit_with_shape(sample: Sample, runner: Runner) -> tuple[Floats, Floats, Sample]:
    """Alternate between the coefficients and the family's parameters, as R's glm.nb does.

    Also returns the sample with that family. No earlier estimate has any part in the result.
    """
    updated = replace(sample, family=sample.family.restarted(), robust=None)
    if not sample.family.has_local_solver:
        return fitted_by_scoring(updated, with_shape=True)
    for _ in range(_SHAPE_STEPS):
        coef, eta = global_fit(sample := updated, runner)
        if not sample.family.estimates_parameters:
            break
        updated = sample.with_estimated_shape(eta)
        if updated.family.shape_change(sample.family) < _SHAPE_CONVERGED:
            break
    return coef, eta, sample
