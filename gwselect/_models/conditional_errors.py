"""A multiscale fit's variances, given its hyperparameters and its selection.

They serve the classic model, and a pooled one whose posterior is a single normal distribution.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Targets, Workers
from gwselect._multiscale.contrasts import joint_covariance
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.variances import Hutchinson, Variances, variances_of


@dataclass(frozen=True, eq=False)
class ConditionalErrors:
    """Each result is per unit of the working model's dispersion."""

    state: FitState
    workers: Workers
    _solves: dict[Hashable, Any] = field(default_factory=dict)

    def _estimator(self, targets: Targets | None, runner: Runner) -> Hutchinson:
        """New places come again and again, as in a raster's blocks, so their solves are kept."""
        kept = None if targets is None else self._solves
        return replace(Hutchinson.of(self.state, runner, targets), kept=kept)

    def parts(self, targets: Targets | None, columns: bool = True) -> Variances:
        """Without the `columns`, only the effective degrees of freedom are estimated."""
        with self.workers.runner("Standard errors") as runner:
            estimator = self._estimator(targets, runner)
            if not columns:
                return estimator.of_standardised([]).estimate(runner, bias=False)
            found = variances_of(estimator, runner)
        return found if targets is None else found._replace(bias=found.bias + estimator.unseen()[0])

    def of_coefficients(self, targets: Targets | None) -> Floats:
        found = self.parts(targets)
        return found.sampling + found.bias

    def of_predictor(self, targets: Targets | None, grouped: bool = True) -> tuple[Floats, Floats]:
        """Return the leverages, and the variances; the latter allow for groups if `grouped`.

        A leverage leaves out the distance from the data, for which prediction intervals calibrate.
        """
        state = self.state
        x = state.scaling.standard((state.sample if targets is None else targets).x)
        with self.workers.runner("Standard errors") as runner:
            estimator = replace(self._estimator(targets, runner), x=x)
            modelled = estimator.estimate(runner)
            found = estimator.with_groups(modelled, runner) if grouped else modelled
        detail, new_groups = estimator.unseen()
        leverage = (modelled.sampling + modelled.bias + new_groups)[:, 0] / state.mean_weight
        return leverage, (found.sampling + found.bias + detail + new_groups)[:, 0]

    def joint(self, places: Targets | None, averaged: Mask | None, edf: float) -> Floats:
        """Return the covariance of the terms' and the curves' coefficients."""
        with self.workers.runner("Standard errors") as runner:
            return joint_covariance(
                Hutchinson.of(self.state, runner, places), averaged, edf, runner
            )
