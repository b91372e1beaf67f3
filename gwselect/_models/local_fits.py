"""The search for one bandwidth, and the local fits under it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Bandwidth, Detail, Estimates, Runner, Smoother, Targets
from gwselect._engine.bandwidth_selection import choose_bandwidths
from gwselect._engine.criteria import CRITERIA, Criterion, row_losses, score
from gwselect._engine.estimator import Estimator
from gwselect._engine.minimise import SMALL
from gwselect._engine.neighborhoods.space_time import uses_time
from gwselect._engine.search import (
    Scoring,
    Search,
    SearchOptions,
    centred_response,
    scoring_targets,
)
from gwselect._engine.time_search import TimeSearch
from gwselect._engine.widening import tolerable, widen
from gwselect._estimators.unpenalised import global_fit
from gwselect._findings import report
from gwselect._models import diagnostics
from gwselect._models.kernel import KernelModel

_SHAPE_SEARCHES, _SHAPE_UPDATES = 4, 2  # At most; and after each search.
_SHAPE_CONVERGED = 0.2  # A change in the log shape too small to move the bandwidth.


class Trial(NamedTuple):
    """What a candidate bandwidth gave."""

    model: Any  # From which the next trial starts.
    score: float
    losses: Floats | None = None  # Each target's part of the score, if that is a held-out loss.


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalFits(KernelModel):
    """A subclass that estimates more for the whole map overrides `trial` and `settled`."""

    estimator: Estimator
    criterion: str = "cv"
    oracle: Mask | None = None  # A selection that the user gave.
    bandwidth: Bandwidth = field(default_factory=lambda: Bandwidth(np.nan))  # Until it is chosen.
    search: Search | None = None
    time_search: TimeSearch | None = None
    radius: Floats | None = None
    found: Estimates | None = None  # At the observations, once `fit` has run.

    @property
    def estimates(self) -> Estimates:
        return required(self.found)

    # Fitting

    def fit(self, options: SearchOptions) -> Self:
        """Search if no bandwidth is given, and fit at every observation."""
        model = replace(self, bandwidth=options.bandwidth)
        with self.workers.runner() as runner:
            family = self.design.sample.family
            choose = model._with_shape if family.estimates_shape else model._with_bandwidth
            model = choose(options, runner)
            runner.progress.label = "Fitting"
            model = model.settled(runner)._estimated(runner)
        design, estimates = model.design, model.estimates
        diagnostics.check_any_fitted(design, estimates, model.bandwidth)
        report(diagnostics.local_aliasing(design, design.sample.targets(), estimates))
        report(diagnostics.failed_fits(design.sample, estimates.status, model.bandwidth))
        report(diagnostics.isolated_place(design.sample, model.search, options))
        return model

    def trial(self, targets: Targets, runner: Runner) -> Trial:
        """Score this bandwidth."""
        estimates = self._tried(targets, runner)
        return Trial(self, np.inf) if estimates is None else self._scored(targets, estimates)

    def _tried(self, targets: Targets, runner: Runner) -> Estimates | None:
        """Return the local estimates that the criterion needs; None if too many fail."""
        how = self.narrow(targets), runner, self.judged_by.detail, self.judged_by.leave_out
        smoother = self.local_smoother
        estimates = smoother.fit(self.estimator, *how)
        if not tolerable(self.bandwidth, int(np.sum(~estimates.fitted)), len(targets)):
            return None
        widen(estimates, smoother.sample, self.bandwidth, self.estimator, *how)
        return estimates

    def _scored(self, targets: Targets, estimates: Estimates, known: Mask | None = None) -> Trial:
        """Only the `known` targets count, less those too isolated for a widened kernel to fit."""
        sample, refit = self.design.sample, self.estimator.refit
        known = estimates.fitted if known is None else known & estimates.fitted
        if not known.all():
            targets, estimates = targets.take(known), estimates.take(known)
        result = score(self.criterion, sample.family, targets, estimates, refit, sample.n)
        if not self.judged_by.leave_out:
            return Trial(self, result)
        losses, absolute = np.zeros(len(known)), self.criterion == "cv_abs"
        losses[known] = row_losses(sample.family, targets, estimates.eta(refit), absolute)
        return Trial(self, result, losses)

    def settled(self, runner: Runner) -> Self:
        """Return the model with all that is global fixed, now that the bandwidth is chosen."""
        return self

    @property
    def judged_by(self) -> Criterion:
        return CRITERIA[self.criterion]

    @property
    def _scores_noisily(self) -> bool:
        """Plain least squares has a smooth score, whose exact minimum other programs find too."""
        smooth = self.design.sample.family.is_linear and not self.estimator.shrinks
        return self.judged_by.leave_out and not smooth

    @property
    def searches_finely(self) -> bool:
        """Whether the score is smooth in the bandwidth, and cheap enough to follow closely."""
        sample = self.design.sample
        selects = self.estimator.shrinks or self.oracle is not None
        return not selects and (sample.family.is_linear or sample.n <= SMALL)

    def _at(self, value: float, time_bw: float) -> Self:
        return replace(
            self, bandwidth=replace(self.bandwidth, value=value, time_bw=time_bw), radius=None
        )

    def _estimated(self, runner: Runner) -> Self:
        estimates = self.estimate(self.targets, runner, Detail.VARIANCES)
        return replace(self, found=estimates, radius=estimates.radius)

    def _with_bandwidth(self, options: SearchOptions, runner: Runner) -> Self:
        if not np.isnan(options.bandwidth.value + options.bandwidth.time_bw):
            return self
        scored = scoring_targets(replace(self.targets, radius=None), options.search_sample)
        sample, scored = centred_response(self.design.sample, scored)
        candidate = replace(self, design=replace(self.design, sample=sample))
        short_cuts = options.approximates(sample)

        def trial(value: float, time_bw: float, targets: Targets) -> tuple[float, Floats | None]:
            nonlocal candidate
            runner.progress.label = f"Searching, bw={value:.6g}"
            candidate = candidate._at(value, time_bw)
            if short_cuts:
                candidate = replace(candidate, bandwidth=candidate.bandwidth.for_search(sample))
            candidate, result, losses = candidate.trial(targets, runner)
            return result, losses

        scoring = Scoring(self.criterion, self._scores_noisily, self.searches_finely)
        found = choose_bandwidths(trial, sample, scored, options, scoring)
        chosen = self._at(found.value, found.time_bw)
        return replace(chosen, search=found.in_space, time_search=found.in_time)

    def _with_shape(self, options: SearchOptions, runner: Runner) -> Self:
        """Alternate between the bandwidth and the family's shape, such as theta."""
        scored = scoring_targets(self.targets, options.search_sample)

        def updated(model: Self, eta: Floats, held_out: Floats | None = None) -> Self:
            sample = model.design.sample.with_estimated_shape(eta, held_out, scored.rows)
            return replace(model, design=replace(model.design, sample=sample))

        model = updated(self, global_fit(self.design.sample, runner)[1][scored.rows])
        visited = []
        for _ in range(_SHAPE_SEARCHES):
            searched = model.design.sample.family
            model = model._with_bandwidth(options, runner)
            for _ in range(_SHAPE_UPDATES):
                model = model.settled(runner)
                held_out = model.estimate(scored, runner, leave_out=True).eta_unshrunk
                model = updated(model, model.estimate(scored, runner).eta_unshrunk, held_out)
            if model.design.sample.family.shape_change(searched) < _SHAPE_CONVERGED:
                return model
            visited.append(model)
        # The two are in a cycle, so the last pair is no better than any other.
        return visited[_best_held_out(visited, scored, runner)]

    # The local models

    @property
    def smoother(self) -> Smoother:
        return Smoother(self.design.sample, self.bandwidth)

    @property
    def targets(self) -> Targets:
        """The observations' own places."""
        return replace(self.design.sample.targets(), selection=self.oracle, radius=self.radius)

    @property
    def varying(self) -> Mask:
        """Which columns the local models estimate."""
        return np.ones(self.design.sample.p, bool)

    @property
    def constant_in_time(self) -> bool:
        return not uses_time(self.design.sample, self.bandwidth.time_bw)

    @property
    def local_smoother(self) -> Smoother:
        """The smoother of the `varying` columns."""
        return self.smoother

    def narrow(self, targets: Targets) -> Targets:
        """Return the targets as `local_smoother` sees them."""
        return targets

    def estimate(
        self,
        targets: Targets,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        """Fit the `varying` columns; a searched bandwidth is widened where it must be."""
        how, smoother = (self.narrow(targets), runner, detail, leave_out), self.local_smoother
        estimates = smoother.fit(self.estimator, *how)
        if self.search is not None:
            widen(estimates, smoother.sample, self.bandwidth, self.estimator, *how)
        return estimates


def _best_held_out(models: Sequence[LocalFits], targets: Targets, runner: Runner) -> int:
    """Return which model has the highest held-out likelihood, each at its own shape."""
    losses = []
    for model in models:
        local = model.settled(runner).estimate(targets, runner, leave_out=True)
        eta = local.eta(model.estimator.refit)
        losses.append(model.design.sample.family.comparable_loss(targets.y, eta) * targets.weights)
    return int(np.sum(losses, axis=1, where=np.isfinite(losses).all(axis=0)).argmin())
