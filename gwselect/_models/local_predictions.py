"""What the local fits predict: at new places, at the observations, and at held-out rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Detail, Estimates, Runner, Targets
from gwselect._engine.estimator import PenaltyPath
from gwselect._engine.nearest import nearest_rows, nearest_times
from gwselect._engine.time_search import forecastable
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._findings import report
from gwselect._models import diagnostics
from gwselect._models.goodness import Goodness
from gwselect._models.kernel import Surfaces
from gwselect._models.local_origins import LocalOrigins

_THIN = 2  # A window in time is too thin with less than this sum of weights per column.


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalPredictions(LocalOrigins):
    # Other places

    def _estimated_at(self, targets: Targets, detail: Detail) -> tuple[Targets, Estimates]:
        """Fit at new places; a given selection is that of the nearest observation."""
        sample = self.design.sample
        if self.oracle is not None:
            own = nearest_rows(sample.space, targets) if targets.rows is None else targets.rows
            targets = replace(targets, selection=self.oracle[own])
        with self.workers.runner("Fitting" if detail else "Predicting") as runner:
            estimates = self.estimate(targets, runner, detail)
            if self.bandwidth.time_bw < np.inf:
                # Past the data's ends, or in a gap, the window in time runs empty.
                observed = nearest_times(sample.space, required(targets.times))
                thin = ~estimates.fitted | (estimates.mass < _THIN * sample.p)
                if (thin := thin & (observed != targets.times)).any():
                    times = np.where(thin, observed, required(targets.times))
                    targets = replace(targets, times=times)
                    estimates.put(thin, self.estimate(targets.take(thin), runner, detail))
        return replace(targets, radius=estimates.radius), estimates

    def _surfaces(self, targets: Targets, found: Estimates) -> Surfaces:
        coef, tested = map(found.params, (self.estimator.refit, self.estimator.se_of_refit))
        return Surfaces(targets, coef, tested, found.reported, found.status, found)

    @cached_property
    def own(self) -> Surfaces:
        return self._surfaces(self.targets, self.estimates)

    def at(self, targets: Targets) -> Surfaces:
        targets, estimates = self._estimated_at(targets, Detail.VARIANCES)
        report(diagnostics.local_aliasing(self.design, targets, estimates))
        report(diagnostics.failed_fits(self.design.sample, estimates.status, self.bandwidth))
        return self._surfaces(targets, estimates)

    def _predicting(self, targets: Targets, detail: Detail) -> tuple[Targets, Estimates, Floats]:
        targets, estimates = self._estimated_at(targets, detail)
        sample, eta = self.design.sample, estimates.eta(self.estimator.refit)
        report(diagnostics.borrowed_effects(required(estimates.borrowed)))
        report(diagnostics.failed_fits(sample, estimates.status, self.bandwidth))
        report(diagnostics.implausible_means(sample, targets, eta))
        return targets, estimates, eta

    def predict(self, targets: Targets) -> Floats:
        return self._predicting(targets, Detail.ESTIMATES)[2]

    def predict_with_coefficients(self, targets: Targets) -> tuple[Floats, Floats]:
        _, estimates, eta = self._predicting(targets, Detail.ESTIMATES)
        return eta, estimates.params(self.estimator.refit)

    def unpenalised(self) -> Self:
        """Return the fit of all columns, at the same bandwidth and without a penalty."""
        plain = replace(self, estimator=Unpenalised(degree=self.estimator.degree), oracle=None)
        with self.workers.runner() as runner:
            return plain._estimated(runner)

    def path(self, row: int) -> PenaltyPath:
        """Follow the penalty of the `varying` columns at one observation."""
        ((_, model),) = self.serving(target := self.targets.take(slice(row, row + 1)))
        return model.estimator.path(model.local_smoother.around(model.narrow(target)))

    # How well it fits

    @property
    def coef(self) -> Floats:
        return self.estimates.params(self.estimator.refit)

    @property
    def eta(self) -> Floats:
        return self.estimates.eta(self.estimator.refit)

    unshrunk_eta = property(lambda self: self.estimates.eta_unshrunk)
    influence = property(lambda self: self.estimates.influence)

    @cached_property
    def goodness(self) -> Goodness:
        family, targets, local = self.design.sample.family, self.targets, self.estimates
        if not local.fitted.all():
            targets, local = targets.take(local.fitted), local.take(local.fitted)
        weights = self.narrow(targets).weights * family.information(local.eta_unshrunk)
        trace = float(local.influence.sum())
        enp = 2 * trace - float(weights @ required(local.eta_variance))  # 2 tr S − tr S'S
        eta = local.eta(self.estimator.refit)
        return Goodness.of(family, targets, eta, local.eta_unshrunk, trace, enp)

    @cached_property
    def held_out(self) -> Floats:
        """The linear predictor at each observation, from a local model without its place."""
        with self.workers.runner("Cross-validating") as runner:
            eta = self._held_out(runner)
        return np.where(forecastable(self.design.sample), eta, np.nan)

    def _held_out(self, runner: Runner) -> Floats:
        return self.estimate(self.targets, runner, leave_out=True).eta(self.estimator.refit)

    def predicted_without(self, rows: Mask) -> Floats:
        sample = self.design.sample
        rest = self._on(replace(sample, weights=sample.weights * ~rows))
        with self.workers.runner("Cross-validating") as runner:
            local = rest.estimate(self.targets.take(rows), runner, leave_out=True)
        return local.eta(self.estimator.refit)

    @property
    def optimistic_rmse(self) -> float:
        """A held-out error that has seen its own rows, if the model has no better."""
        return np.nan
