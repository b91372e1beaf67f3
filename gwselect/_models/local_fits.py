"""The search for one bandwidth, and the local fits under it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import UNSET, Floats, Mask
from gwselect._engine import Bandwidth, Detail, Estimates, Runner, Smoother, Targets
from gwselect._engine.choosing import Scoring, choose_bandwidths
from gwselect._engine.criteria import CRITERIA, Criterion, row_losses, score
from gwselect._engine.cylinders import uses_time
from gwselect._engine.estimator import Estimator
from gwselect._engine.minimise import SMALL
from gwselect._engine.search import Search, SearchOptions, near_zero, scoring_targets
from gwselect._engine.stretching import stretch, tolerable
from gwselect._engine.time_search import TimeSearch
from gwselect._estimators.unpenalised import overall_fit
from gwselect._models import troubles
from gwselect._models.kernel import KernelModel

_THETA_SEARCHES, _THETA_UPDATES = 4, 2  # At most; and after each search.
_THETA_SETTLED = 0.2  # A change in log theta too small to move the bandwidth.


class Trial(NamedTuple):
    """What a candidate bandwidth gave."""

    model: Any  # From which the next trial starts.
    score: float
    losses: Floats | None = None  # Each target's part of the score, if that is a held-out loss.


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalFits(KernelModel):
    """A subclass with more to settle for the whole map overrides `trial` and `settled`."""

    estimator: Estimator
    criterion: str = "cv"
    oracle: Mask | None = None  # A selection that the user gave.
    # What `fit` finds:
    bandwidth: Bandwidth = UNSET
    search: Search | None = None
    time_search: TimeSearch | None = None
    radius: Floats | None = None
    estimates: Estimates = UNSET

    # Fitting

    def fit(self, options: SearchOptions) -> Self:
        """Search if no bandwidth is given, and fit at every observation."""
        model = replace(self, bandwidth=options.bandwidth)
        with self.workers.runner() as runner:
            family = self.design.sample.family
            choose = model._with_theta if family.estimates_theta else model._with_bandwidth
            model = choose(options, runner)
            runner.progress.label = "Fitting"
            model = model.settled(runner)._estimated(runner)
        troubles.check_fit(model.design, model.estimates, model.bandwidth)
        troubles.warn_if_held_up(model.design.sample, model.search, options)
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
        stretch(estimates, smoother.sample, self.bandwidth, self.estimator, *how)
        return estimates

    def _scored(self, targets: Targets, estimates: Estimates, known: Mask | None = None) -> Trial:
        """Only the `known` targets count, less those so lonely that stretching did not help."""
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
        smooth = self.design.sample.family.gaussian and not self.estimator.shrinks
        return self.judged_by.leave_out and not smooth

    @property
    def searches_finely(self) -> bool:
        """Whether the score is smooth in the bandwidth, and cheap enough to follow closely."""
        sample = self.design.sample
        selects = self.estimator.shrinks or self.oracle is not None
        return not selects and (sample.family.gaussian or sample.n <= SMALL)

    def _at(self, value: float, span: float) -> Self:
        return replace(self, bandwidth=replace(self.bandwidth, value=value, span=span), radius=None)

    def _estimated(self, runner: Runner) -> Self:
        estimates = self.estimate(self.targets, runner, Detail.VARIANCES)
        return replace(self, estimates=estimates, radius=estimates.radius)

    def _with_bandwidth(self, options: SearchOptions, runner: Runner) -> Self:
        if not np.isnan(options.bandwidth.value + options.bandwidth.span):
            return self
        scored = scoring_targets(replace(self.targets, radius=None), options.search_sample)
        sample, scored = near_zero(self.design.sample, scored)
        candidate = replace(self, design=replace(self.design, sample=sample))
        short_cuts = options.takes_short_cuts(sample)

        def trial(value: float, span: float, targets: Targets) -> tuple[float, Floats | None]:
            nonlocal candidate
            runner.progress.label = f"Searching, bw={value:.6g}"
            candidate = candidate._at(value, span)
            if short_cuts:
                candidate = replace(candidate, bandwidth=candidate.bandwidth.for_search(sample))
            candidate, result, losses = candidate.trial(targets, runner)
            return result, losses

        scoring = Scoring(self.criterion, self._scores_noisily, self.searches_finely)
        found = choose_bandwidths(trial, sample, scored, options, scoring)
        chosen = self._at(found.value, found.span)
        return replace(chosen, search=found.in_space, time_search=found.in_time)

    def _with_theta(self, options: SearchOptions, runner: Runner) -> Self:
        """Alternate between the bandwidth and a negative binomial's theta."""
        scored = scoring_targets(self.targets, options.search_sample)

        def updated(model: Self, eta: Floats) -> Self:
            sample = model.design.sample
            theta = sample.family.likeliest_theta(scored.y, scored.weights, eta)
            sample = sample.under(replace(sample.family, theta=theta))
            return replace(model, design=replace(model.design, sample=sample))

        model = updated(self, overall_fit(self.design.sample, runner)[1][scored.rows])
        visited = []
        for _ in range(_THETA_SEARCHES):
            searched = model.design.sample.family.theta
            model = model._with_bandwidth(options, runner)
            for _ in range(_THETA_UPDATES):
                model = model.settled(runner)
                # Fitted means lean towards their own counts, and would understate the dispersion.
                held_out = model.estimate(scored, runner, leave_out=True).eta_unshrunk
                model = updated(model, (held_out + model.estimate(scored, runner).eta_unshrunk) / 2)
            if abs(np.log(model.design.sample.family.theta / searched)) < _THETA_SETTLED:
                return model
            visited.append(model)
        # The two go round in a circle, so the last pair is no better than any other.
        return visited[_likeliest_held_out(visited, scored, runner)]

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
        """Which terms the local models estimate."""
        return np.ones(self.design.sample.p, bool)

    @property
    def steady(self) -> bool:
        return not uses_time(self.design.sample, self.bandwidth.span)

    @property
    def local_smoother(self) -> Smoother:
        """The smoother of the `varying` terms."""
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
        """Fit the `varying` terms; a bandwidth that was searched for stretches where it must."""
        how, smoother = (self.narrow(targets), runner, detail, leave_out), self.local_smoother
        estimates = smoother.fit(self.estimator, *how)
        if self.search is not None:
            stretch(estimates, smoother.sample, self.bandwidth, self.estimator, *how)
        return estimates


def _likeliest_held_out(models: Sequence[LocalFits], targets: Targets, runner: Runner) -> int:
    """Return which negative binomial makes the held-out counts likeliest, each at its own theta."""
    losses = []
    for model in models:
        local = model.settled(runner).estimate(targets, runner, leave_out=True)
        eta = local.eta(model.estimator.refit)
        losses.append(model.design.sample.family.comparable_loss(targets.y, eta) * targets.weights)
    return int(np.sum(losses, axis=1, where=np.isfinite(losses).all(axis=0)).argmin())
