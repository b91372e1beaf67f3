"""Geographically weighted regression: one estimator at every target, under one bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import UNSET, Floats, Mask
from gwselect._description import Description, Table
from gwselect._engine import Bandwidth, Design, Detail, Estimates, Runner, Smoother, Status, Targets
from gwselect._engine.choosing import Scoring, choose_bandwidths
from gwselect._engine.criteria import CRITERIA, Criterion, row_losses, score
from gwselect._engine.cylinders import uses_time
from gwselect._engine.estimator import Estimator, PenaltyPath
from gwselect._engine.minimise import SMALL
from gwselect._engine.nearest import nearest_rows, nearest_times
from gwselect._engine.search import Search, SearchOptions, near_zero, scoring_targets
from gwselect._engine.stretching import stretch, stretched, tolerable
from gwselect._engine.time_search import TimeSearch, forecastable
from gwselect._estimators.clustered import (
    Clustered,
    absorbed,
    clustered_variances,
    small_sample_factor,
)
from gwselect._estimators.operators import smooth
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.unpenalised import Unpenalised, overall_fit
from gwselect._files.archive import Archive, State
from gwselect._models import lines, saved, time_lines, troubles
from gwselect._models.goodness import Errors, Goodness, Prediction
from gwselect._models.kernel import KernelModel

_THETA_SEARCHES, _THETA_UPDATES = 4, 2  # At most; and after each search.
_THETA_SETTLED = 0.2  # A change in log theta too small to move the bandwidth.
_THIN = 2  # Rows' worth of weight per term.


class Trial(NamedTuple):
    """What a candidate bandwidth gave."""

    model: Any  # From which the next trial starts.
    score: float
    losses: Floats | None = None  # Each target's part of the score, if that is a held-out loss.


@dataclass(frozen=True, eq=False, kw_only=True)
class GWR(KernelModel):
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

    kind = "selection"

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
        for _ in range(_THETA_SEARCHES):
            searched = model.design.sample.family.theta
            model = model._with_bandwidth(options, runner)
            for _ in range(_THETA_UPDATES):
                model = model.settled(runner)
                # Fitted means lean towards their own counts, and would understate the dispersion.
                held_out = model.estimate(scored, runner, leave_out=True).eta_unshrunk
                model = updated(model, (held_out + model.estimate(scored, runner).eta_unshrunk) / 2)
            if abs(np.log(model.design.sample.family.theta / searched)) < _THETA_SETTLED:
                break
        return model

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

    def _estimated_at(self, targets: Targets, detail: Detail) -> tuple[Targets, Estimates]:
        """Fit at new places; a given selection is that of the nearest observation."""
        sample = self.design.sample
        if self.oracle is not None:
            own = nearest_rows(sample.space, targets) if targets.rows is None else targets.rows
            targets = replace(targets, selection=self.oracle[own])
        with self.workers.runner("Fitting" if detail else "Predicting") as runner:
            estimates = self.estimate(targets, runner, detail)
            if self.bandwidth.span < np.inf:
                # Past the data's ends, or in a gap, the window in time runs empty.
                observed = nearest_times(sample.space, targets.times)
                thin = ~estimates.fitted | (estimates.mass < _THIN * sample.p)
                if (thin := thin & (observed != targets.times)).any():
                    targets = replace(targets, times=np.where(thin, observed, targets.times))
                    estimates.put(thin, self.estimate(targets.take(thin), runner, detail))
        return replace(targets, radius=estimates.radius), estimates

    def elsewhere(self, targets: Targets) -> tuple[Targets, Estimates]:
        targets, estimates = self._estimated_at(targets, Detail.VARIANCES)
        troubles.warn_of_lost_terms(self.design, targets, estimates)
        troubles.warn_of_statuses(self.design.sample, estimates, self.bandwidth)
        return targets, estimates

    def _predicting(self, targets: Targets, detail: Detail) -> tuple[Targets, Estimates, Floats]:
        targets, estimates = self._estimated_at(targets, detail)
        eta = estimates.eta(self.estimator.refit)
        troubles.warn_of_borrowing(estimates.borrowed)
        troubles.warn_of_statuses(self.design.sample, estimates, self.bandwidth)
        troubles.warn_of_wild_means(self.design.sample, targets, eta)
        return targets, estimates, eta

    def predict(self, targets: Targets) -> Floats:
        return self._predicting(targets, Detail.ESTIMATES)[2]

    def unpenalised(self) -> Self:
        """Return the fit of all terms, at the same bandwidth and without a penalty."""
        plain = replace(self, estimator=Unpenalised(degree=self.estimator.degree), oracle=None)
        with self.workers.runner() as runner:
            return plain._estimated(runner)

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        sample = self.design.sample
        eta = np.where(self.estimates.fitted, self.estimates.eta_unshrunk, sample.offset)
        return self.smoother.on(sample.linearised(eta)), self.targets, self.estimator

    def path(self, row: int) -> PenaltyPath:
        """Follow the penalty of the `varying` terms at one observation."""
        target = self.narrow(self.targets.take(slice(row, row + 1)))
        return self.estimator.path(self.local_smoother.around(target))

    # Errors with groups

    @property
    def working_smoother(self) -> Smoother:
        """The smoother of the `varying` terms, under each row's working weight."""
        varying, weights = self.local_smoother.sample, self.local_designs()[0].sample.weights
        return self.smoother.on(varying.linear(varying.x, varying.y, weights))

    def chosen(self, targets: Targets, local: Estimates) -> Targets:
        """Return the targets of the `varying` terms, held to the selection of these estimates."""
        return self.narrow(replace(targets, selection=local.selected, radius=local.radius))

    @cached_property
    def group_residuals(self) -> Floats:
        """The working residuals, enlarged by what the fit has absorbed of the groups' effects."""
        sample, local = self.design.sample, self.estimates
        own = self.chosen(self.targets, local).take(local.fitted)
        with self.workers.runner("Standard errors") as runner:
            factor = absorbed(self.working_smoother, own, self.estimator.degree, runner)
        terms = local.selected[local.fitted].sum(axis=1).mean()
        factor *= small_sample_factor(sample.space.groups, terms)
        residuals = sample.family.working_residual(sample.y, local.eta_unshrunk)
        return np.nan_to_num(residuals) * np.sqrt(factor)

    def errors(self, targets: Targets, local: Estimates) -> Errors:
        noise = self.goodness.noise
        modelled = local.variance * noise.dispersion
        if self.design.sample.space.groups is None:
            return Errors(np.sqrt(modelled), noise)
        with self.workers.runner("Standard errors") as runner:
            variance, _, dof = self._clustered(self.chosen(targets, local), targets, runner)
        # Separated outcomes leave next to no residuals. NaN marks a term that was not estimated.
        variance = np.maximum(variance, modelled * (local.status == Status.STABILIZED)[:, None])
        troubles.warn_of_lone_groups(np.isnan(variance) & ~np.isnan(modelled))
        return Errors(np.sqrt(variance), replace(noise, dof=dof))

    def _clustered(self, chosen: Targets, targets: Targets, runner: Runner) -> Clustered:
        linear, degree = self.working_smoother, self.estimator.degree
        return clustered_variances(linear, self.group_residuals, chosen, degree, runner)

    # The precision of predictions

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        targets, local, eta = self._predicting(targets, Detail.VARIANCES)
        return Prediction(eta, local.eta_variance + self._borrowed_leverage(targets, local))

    def held_out_with_leverage(self) -> Prediction:
        with self.workers.runner("Cross-validating") as runner:
            local = self.estimate(self.targets, runner, Detail.VARIANCES, leave_out=True)
        borrowed = self._borrowed_leverage(self.targets, local)
        return Prediction(self.held_out, local.eta_variance + borrowed)

    def _borrowed_leverage(self, targets: Targets, local: Estimates) -> Floats | float:
        return self.overall.leverage(targets.x) * local.borrowed if local.borrowed.any() else 0.0

    def predict_with_errors(self, targets: Targets) -> tuple[Floats, Errors]:
        targets, local, eta = self._predicting(targets, Detail.VARIANCES)
        sample, noise = self.design.sample, self.goodness.noise
        variance = local.eta_variance * noise.dispersion
        residuals = np.nan_to_num(sample.family.working_residual(sample.y, self.eta))[:, None]
        with self.workers.runner("Standard errors") as runner:
            if sample.space.groups is not None:
                found = self._clustered(self.chosen(targets, local), targets, runner)
                variance = np.maximum(
                    found.eta_variance, variance * (local.status == Status.STABILIZED)
                )
                troubles.warn_of_lone_groups(np.isnan(variance)[:, None] & local.fitted[:, None])
                noise = replace(noise, dof=found.dof.min(axis=1, keepdims=True))
            # What smoothing and selection have missed is in the residuals, so fit those as well.
            unselected = self.narrow(replace(targets, selection=None))
            bias = smooth(
                self.working_smoother, residuals, unselected, runner, self.estimator.degree
            )
        variance += bias[:, -1, 0] ** 2 + noise.dispersion * self._borrowed_leverage(targets, local)
        return eta, Errors(np.sqrt(variance)[:, None], noise)

    # How well it fits

    @property
    def coef(self) -> Floats:
        return self.estimates.params(self.estimator.refit)

    @property
    def eta(self) -> Floats:
        return self.estimates.eta(self.estimator.refit)

    @cached_property
    def goodness(self) -> Goodness:
        family = self.design.sample.family
        return Goodness.of(family, self.targets, self.estimates, self.estimator.refit)

    @cached_property
    def held_out(self) -> Floats:
        """The linear predictor at each observation, from a local model without its place."""
        with self.workers.runner("Cross-validating") as runner:
            eta = self._held_out(runner)
        return np.where(forecastable(self.design.sample), eta, np.nan)

    def _held_out(self, runner: Runner) -> Floats:
        return self.estimate(self.targets, runner, leave_out=True).eta(self.estimator.refit)

    @property
    def optimistic_rmse(self) -> float:
        """A held-out error that has seen its own rows, if the model has no better."""
        return np.nan

    # The summary

    def describe(self, findings: Sequence[str]) -> Description:
        design, goodness, radius = self.design, self.goodness, self.estimates.radius
        penalty, *phrases = self.estimator.describe()
        given = [] if self.oracle is None else ["the selection was given"]
        in_time, span = self.time_search is not None, self.bandwidth.span
        tried = len((self.time_search or self.search).scores) if self.search else 0
        facts = [
            *self.data_facts(),
            ("Family", lines.family_line(design.sample.family, goodness.noise)),
            ("Penalty", "; ".join([penalty, *given, *phrases])),
            *lines.kernel_facts(design, self.bandwidth, radius, tried, self.judged_by),
            *time_lines.span_facts(design, span, in_time, self.judged_by),
        ]
        fit_table, global_wins = lines.comparison(self, goodness, self.held_out, self._error_rows)
        with self.workers.runner() as runner:
            widened = stretched(self.smoother, self.targets, runner)
        notes = [
            *troubles.search_notes(design.sample, self.bandwidth, self.search, global_wins),
            *time_lines.time_notes(design, self.bandwidth, in_time, self.held_out),
            *troubles.stretching_notes(widened & self.estimates.fitted),
            *troubles.status_notes(design, self.estimates, self.held_out),
            *troubles.dominance_notes(design, self.held_out),
            *findings,
            *troubles.family_notes(
                design.sample, self.estimates.eta_unshrunk, self.eta, goodness.enp
            ),
            *self._caveats(),
        ]
        tables = [*self._coefficient_tables(), fit_table]
        return Description("Geographically weighted regression", facts, tables, notes)

    def _coefficient_tables(self) -> list[Table]:
        return [lines.local_table(self, self.estimates.selected, self.varying)]

    def _error_rows(self, local: float, overall: float) -> dict[str, list[float]]:
        return lines.cross_validated(local, overall)

    def _caveats(self) -> list[str]:
        after_selection = (
            "After selection the p-values, standard errors and AICc are optimistic. Compare models "
            'by the cross-validated error, and use conf_int(method="robust") for intervals.'
        )
        grouped = self.design.sample.space.groups is not None
        return [after_selection] * bool(self.estimator.l1_ratio) + [lines.GROUPED] * grouped

    # Refitting and saving

    def row_options(self, rows: Mask) -> dict[str, Any]:
        if self.oracle is None:
            return {}
        layout = self.design.layout
        return {"oracle": layout.by_place(layout.by_term(self.oracle, False), False)[rows]}

    def state(self) -> State:
        document, arrays = saved.pack_search(
            self.bandwidth, self.search, self.time_search, self.criterion
        )
        document["model"] = self.estimator.state()
        if self.oracle is not None:
            arrays["oracle"] = self.design.layout.by_place(self.oracle, 0)
        return document, arrays | saved.pack_estimates(self.estimates, self.design.layout)

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        fields = saved.unpack_fit(archive, design)
        fields["estimator"] = cls._estimator_from(archive.document["model"])
        if archive.has("oracle"):
            fields["oracle"] = design.saved_rows(archive, "oracle", design.sample.p, dtype=bool)
        return fields

    @staticmethod
    def _estimator_from(state: dict[str, Any]) -> Estimator:
        return (Unpenalised if state["l1_ratio"] is None else Penalised).restored(state)
