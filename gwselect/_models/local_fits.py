"""The search for one bandwidth, and the local fits under it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Bandwidth, Detail, Estimates, Runner, Sample, Smoother, Targets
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
from gwselect._estimators.operators import smooth
from gwselect._estimators.unpenalised import Unpenalised, global_fit
from gwselect._findings import report
from gwselect._models import diagnostics, reweighting
from gwselect._models.dominant_rows import dominant_in_dispersion
from gwselect._models.kernel import KernelModel

_SHAPE_SEARCHES, _SHAPE_UPDATES = 4, 2  # At most; and after each search.
_SHAPE_CONVERGED = 0.2  # A change in the log shape too small to move the bandwidth.
# Robustness weights are iterated until their root mean square change is under one of these: between
# searches, and for the fit.
_ROUGH_WEIGHTS, _FINAL_WEIGHTS, _MOST_REWEIGHTINGS = 2e-2, 2e-4, 50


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
            choose = model._with_shape if family.estimates_parameters else model._with_bandwidth
            model = choose(options, runner)
            runner.progress.label = "Fitting"
            model = model.settled(runner)._rolled(options, runner)._estimated(runner)
        design, estimates = model.design, model.estimates
        diagnostics.check_any_fitted(design, estimates, model.bandwidth, self.estimator.degree)
        report(diagnostics.local_aliasing(design, design.sample.targets(), estimates))
        report(diagnostics.failed_fits(design.sample, estimates.status, model.bandwidth))
        report(diagnostics.isolated_place(model.search, options))
        report(dominant_in_dispersion(design, estimates.eta_unshrunk))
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
        if not tolerable(self.bandwidth, targets, ~estimates.fitted):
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

    def _rolled(self, options: SearchOptions, runner: Runner) -> Self:
        """Return the model with all that is global found again at each origin of `past_only`."""
        return self

    @property
    def judged_by(self) -> Criterion:
        return CRITERIA[self.criterion]

    @property
    def _scores_noisily(self) -> bool:
        """Plain least squares has a smooth score, whose exact minimum other programs find too."""
        smooth = self.smoother.sample.family.is_linear and not self.estimator.shrinks
        return self.judged_by.leave_out and not smooth

    @property
    def searches_finely(self) -> bool:
        """Whether the score is smooth in the bandwidth, and cheap enough to follow closely."""
        sample = self.smoother.sample
        selects = self.estimator.shrinks or self.oracle is not None
        return not selects and (sample.family.is_linear or sample.n <= SMALL)

    def _at(self, value: float, time_bw: float) -> Self:
        return replace(
            self, bandwidth=replace(self.bandwidth, value=value, time_bw=time_bw), radius=None
        )

    def _on(self, sample: Sample) -> Self:
        return replace(self, design=replace(self.design, sample=sample))

    def _estimated(self, runner: Runner) -> Self:
        estimates = self.estimate(self.targets, runner, Detail.VARIANCES)
        return replace(self, found=estimates, radius=estimates.radius)

    def _with_bandwidth(self, options: SearchOptions, runner: Runner) -> Self:
        if not np.isnan(options.bandwidth.value + options.bandwidth.time_bw):
            return self
        scored = scoring_targets(replace(self.targets, radius=None), options.search_sample)
        sample, scored = centred_response(self.design.sample, scored)
        candidate, sample = self._on(sample), sample.reweighted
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
        """Alternate between the bandwidth and the family's parameters, such as theta."""
        sample = self.design.sample
        scored = scoring_targets(self.targets, options.search_sample)
        eta = global_fit(sample, runner)[1]
        if sample.family.has_local_solver:  # The others have the global model's already.
            sample = sample.with_estimated_shape(eta[scored.rows], rows=scored.rows)
        start = reweighting.with_weights_at(sample, eta)
        model = self._on(start)
        visited: list[Self] = []
        for _ in range(_SHAPE_SEARCHES):
            searched = model.design.sample.family
            model = model._with_bandwidth(options, runner)
            if start.robust is not None:
                if not model.search and not model.time_search:
                    break
                model = model._reweighted(eta, _ROUGH_WEIGHTS, runner)
            elif searched.free_dispersion:
                # The power hardly depends on the means, so the search's short cuts will do.
                rough = model.bandwidth.for_search(sample) if options.approximates(sample) else None
                found = replace(model, bandwidth=rough or model.bandwidth)._updated(
                    scored, eta, runner
                )
                model = model._on(found.design.sample)
            else:
                model = model._with_theta(scored, runner)
            # The first weights came from the global model, however little the scale has changed.
            settled = bool(visited) or start.robust is None
            if settled and model.design.sample.family.shape_change(searched) < _SHAPE_CONVERGED:
                break
            visited.append(model)
        else:  # The two are in a cycle, so the last pair is no better than any other.
            model = visited[_best_held_out(visited, scored, runner)]
        if start.robust is None:
            return model
        # From the start again, so that passing the chosen bandwidth gives the same fit.
        return model._on(start)._reweighted(eta, _FINAL_WEIGHTS, runner)

    def _with_theta(self, scored: Targets, runner: Runner) -> Self:
        model = self
        for _ in range(_SHAPE_UPDATES):
            model = model.settled(runner)
            held_out = model.estimate(scored, runner, leave_out=True).eta_unshrunk
            eta = model.estimate(scored, runner).eta_unshrunk
            model = model._on(model.design.sample.with_estimated_shape(eta, held_out, scored.rows))
        return model

    def _updated(self, targets: Targets, global_eta: Floats, runner: Runner) -> Self:
        """Update from fits without a penalty, whose residuals change smoothly with the weights."""
        plain = replace(self, estimator=Unpenalised(degree=self.estimator.degree)).settled(runner)
        local = plain.estimate(targets, runner, Detail.INFLUENCE)
        rows = required(targets.rows)
        return self._on(reweighting.updated(self.design.sample, rows, local, global_eta))

    def _reweighted(self, global_eta: Floats, tolerance: float, runner: Runner) -> Self:
        """Iterate the robustness weights to their fixed point."""
        runner.progress.label = "Weighing rows"
        model = self
        targets = replace(self.targets, radius=self.smoother.radii(self.targets, runner))
        for _ in range(_MOST_REWEIGHTINGS):
            before = required(model.design.sample.robust).weights
            model = model._updated(targets, global_eta, runner)
            change = required(model.design.sample.robust).weights - before
            if np.sqrt(np.mean(change**2)) < tolerance:
                break
        return model

    # The local models

    @property
    def smoother(self) -> Smoother:
        return Smoother(self.design.sample.reweighted, self.bandwidth)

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
        if self.design.sample.robust is None or targets.rows is None:
            return targets
        solved = self.smoother.sample
        return replace(targets, y=solved.y[targets.rows], weights=solved.weights[targets.rows])

    def estimate(
        self,
        targets: Targets,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        return self._estimate(targets, runner, detail, leave_out)

    def _estimate(
        self, targets: Targets, runner: Runner, detail: Detail, leave_out: bool
    ) -> Estimates:
        """Fit the `varying` columns; a searched bandwidth is widened where it must be."""
        how, smoother = (self.narrow(targets), runner, detail, leave_out), self.local_smoother
        estimates = smoother.fit(self.estimator, *how)
        if self.search is not None:
            widen(estimates, smoother.sample, self.bandwidth, self.estimator, *how)
        return estimates

    # Their least-squares problems

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        sample = self.smoother.sample
        eta = np.where(self.estimates.fitted, self.estimates.eta_unshrunk, sample.offset)
        return self.smoother.on(sample.linearised(eta)), self.targets, self.estimator

    def local_means(self) -> tuple[Smoother, Targets]:
        return self.smoother.on(self.design.sample), self.targets

    @property
    def working_smoother(self) -> Smoother:
        """The smoother of the `varying` columns, under each row's working weight."""
        varying, weights = self.local_smoother.sample, self.local_designs()[0].sample.weights
        return self.smoother.on(varying.linear(varying.x, varying.y, weights))

    def smoothed(self, responses: Floats, rows: Indices) -> Floats:
        """Any constant columns are taken off first, at the values that they would have."""
        constants = self._constants_for(responses)
        rest = responses - self.design.sample.x[:, ~self.varying] @ constants
        targets = self.narrow(replace(self.targets, selection=None).take(rows))
        with self.workers.runner("Checking") as runner:
            local = smooth(self.working_smoother, rest, targets, runner, self.estimator.degree)
        found = np.empty((len(rows), len(self.varying) + 1, responses.shape[1]))
        found[:, np.append(self.varying, True)] = local
        found[:, np.append(~self.varying, False)] = constants
        found[:, -1] += (responses - rest)[rows]
        return found

    def _constants_for(self, responses: Floats) -> Floats:
        return responses[:0]


def _best_held_out(models: Sequence[LocalFits], targets: Targets, runner: Runner) -> int:
    """Return which model has the highest held-out likelihood, each at its own shape."""
    fits = (each.settled(runner).estimate(targets, runner, leave_out=True) for each in models)
    etas = np.array([local.eta(models[0].estimator.refit) for local in fits])
    known = targets.take(usable := np.isfinite(etas).all(axis=0))
    likelihoods = [
        model.design.sample.family.log_likelihood(known.y, known.weights, eta, known.weights)
        for model, eta in zip(models, etas[:, usable], strict=True)
    ]
    return int(np.argmax(likelihoods))
