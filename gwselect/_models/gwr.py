"""Geographically weighted regression: one estimator at every target, under one bandwidth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._description import Description, Table
from gwselect._engine import Design, Detail, Estimates, Runner, Status, Targets
from gwselect._engine.estimator import Estimator, PenaltyPath
from gwselect._engine.nearest import nearest_rows, nearest_times
from gwselect._engine.time_search import forecastable
from gwselect._engine.widening import needed_widening
from gwselect._errors import check_choice
from gwselect._estimators import clustered
from gwselect._estimators.bootstrap import bootstrap
from gwselect._estimators.covariances import averaged_targets, local_covariances, mean_operator
from gwselect._estimators.elastic_net import ElasticNet
from gwselect._estimators.group_lasso import GroupLasso
from gwselect._estimators.operators import smooth
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.robust_intervals import robust_bounds
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding, report
from gwselect._models import diagnostics, saved, summary, time_summary
from gwselect._models.base import Contrasts
from gwselect._models.goodness import Goodness, Prediction, StandardErrors
from gwselect._models.kernel import Surfaces
from gwselect._models.local_fits import LocalFits
from gwselect._models.moments import Moments, column_means

_THIN = 2  # A window in time is too thin with less than this sum of weights per column.
# The estimate of a prediction's bias is itself smoothed, and so too small by about this factor.
_BIAS_FACTOR = 2  # Tuned on the three surfaces of Brooks (2013).
_VERSION_WITH_PENALTY = 4  # Earlier releases would take a group lasso for a lasso.


@dataclass(frozen=True, eq=False, kw_only=True)
class GWR(LocalFits):
    """What follows from the local fits: predictions, errors, the summary and the saved state."""

    kind = "selection"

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
        target = self.narrow(self.targets.take(slice(row, row + 1)))
        return self.estimator.path(self.local_smoother.around(target))

    # Standard errors

    def chosen(self, targets: Targets, local: Estimates) -> Targets:
        """Return the targets of the `varying` columns, held to the selection of these estimates."""
        return self.narrow(replace(targets, selection=local.selected, radius=local.radius))

    @cached_property
    def group_residuals(self) -> Floats:
        """The working residuals, enlarged by what the fit has absorbed of the groups' effects."""
        sample, local = self.smoother.sample, self.estimates
        own = self.chosen(self.targets, local).take(local.fitted)
        with self.workers.runner("Standard errors") as runner:
            factor = clustered.absorption_factor(
                self.working_smoother, own, self.estimator.degree, runner
            )
        terms = local.selected[local.fitted].sum(axis=1).mean()
        factor *= clustered.small_sample_factor(required(sample.space.groups), terms)
        return np.nan_to_num(sample.working_residuals(local.eta_unshrunk)) * np.sqrt(factor)

    def standard_errors(self, surfaces: Surfaces) -> StandardErrors:
        targets, local = required(surfaces.targets), required(surfaces.estimates)
        dispersion = self.goodness.dispersion
        modelled = required(local.variance) * dispersion.value
        if self.design.sample.space.groups is None:
            return StandardErrors(np.sqrt(modelled), dispersion)
        with self.workers.runner("Standard errors") as runner:
            variance, _, dof = self._clustered(self.chosen(targets, local), targets, runner)
        # Separated outcomes leave next to no residuals. NaN marks a column that was not estimated.
        variance = np.maximum(variance, modelled * (local.status == Status.STABILIZED)[:, None])
        report(diagnostics.dominant_groups(np.isnan(variance) & ~np.isnan(modelled)))
        return StandardErrors(np.sqrt(variance), replace(dispersion, dof=dof))

    def _clustered(self, chosen: Targets, targets: Targets, runner: Runner) -> clustered.Clustered:
        linear, degree = self.working_smoother, self.estimator.degree
        return clustered.clustered_variances(linear, self.group_residuals, chosen, degree, runner)

    # Effects

    def contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        """The errors are those of the fit without a penalty, with the difference from it as bias.

        Errors that took the selection as given would be 0 wherever it had dropped a term.
        """
        plain, average = self._without_penalty or self, column_means(self.coef)
        if places is None:
            moments = plain._average_moments.about(average[None])
        elif plain is self:
            moments = self._moments_at(self.at(places))
        else:
            coef, found = self.at(places).coef, plain._estimated_at(places, Detail.VARIANCES)
            moments = plain._moments_at(plain._surfaces(*found)).about(coef)
        return moments.contrasts(rows, reference, average)

    @cached_property
    def _without_penalty(self) -> Self | None:
        return self.unpenalised() if self.estimator.shrinks else None

    @cached_property
    def _average_moments(self) -> Moments:
        groups, dispersion = self.design.sample.space.groups, self.goodness.dispersion
        with self.workers.runner("Standard errors") as runner:
            operator = self._mean_operator(runner)
        if groups is None:
            scores = operator * np.sqrt(dispersion.value / self._working_weights)[:, None]
        else:
            scores = clustered.membership(groups, self.group_residuals).T @ operator
        dof = dispersion.dof if groups is None else float(groups.max())
        return Moments(column_means(self.coef)[None], (scores.T @ scores)[None], dof)

    @property
    def _working_weights(self) -> Floats:
        return self.working_smoother.sample.weights

    def _mean_operator(self, runner: Runner) -> Floats:
        """Return the derivative of each average coefficient by each row's working response."""
        local, degree = self.estimates, self.estimator.degree
        some = averaged_targets(local.fitted, local.mass)
        targets = self.chosen(self.targets, local).take(some)
        estimable = ~np.isnan(self.coef[some][:, self.varying])
        return mean_operator(self.working_smoother, estimable, targets, degree, runner)

    def _moments_at(self, surfaces: Surfaces) -> Moments:
        chosen = self.chosen(required(surfaces.targets), required(surfaces.estimates))
        with self.workers.runner("Standard errors") as runner:
            modelled = self._covariances(chosen, False, runner)
            if self.design.sample.space.groups is None:
                return Moments(surfaces.coef, modelled, self.goodness.dispersion.dof)
            covariance = self._covariances(chosen, True, runner)
        # The limits of the clustered sandwich are those that `standard_errors` observes.
        errors, dispersion = self.standard_errors(surfaces)
        stabilised = surfaces.status == Status.STABILIZED
        covariance[stabilised] = modelled[stabilised]
        covariance[(np.isnan(errors) & surfaces.selected).any(axis=1)] = np.nan
        return Moments(surfaces.coef, covariance, dispersion.dof.min(axis=1, keepdims=True))

    def _covariances(self, chosen: Targets, by_group: bool, runner: Runner) -> Floats:
        residuals, degree = self.group_residuals if by_group else None, self.estimator.degree
        found = local_covariances(self.working_smoother, residuals, chosen, degree, runner)
        return found if by_group else found * self.goodness.dispersion.value

    # Other intervals

    @property
    def resampled(self) -> Mask:
        return self.varying

    def robust_bounds(self, surfaces: Surfaces, alpha: float, runner: Runner) -> Floats:
        sample, targets = self.local_smoother.sample, self.narrow(required(surfaces.targets))
        time_bw, degree = self.bandwidth.time_bw, int(self.design.layout.places.mapped)
        return robust_bounds(sample, self.eta, targets, time_bw, degree, alpha, runner)

    def bootstrap(self, surfaces: Surfaces, keys: Indices, alpha: float, runner: Runner) -> Floats:
        targets = self.narrow(required(surfaces.targets))
        return bootstrap(self.local_smoother, self.estimator, targets, keys, alpha, runner)

    # The precision of predictions

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        targets, local, eta = self._predicting(targets, Detail.VARIANCES)
        return self._with_leverage(eta, targets, local)

    def held_out_with_leverage(self) -> Prediction:
        with self.workers.runner("Cross-validating") as runner:
            local = self.estimate(self.targets, runner, Detail.VARIANCES, leave_out=True)
        return self._with_leverage(self.held_out, self.targets, local)

    def _with_leverage(self, eta: Floats, targets: Targets, local: Estimates) -> Prediction:
        return Prediction(eta, required(local.eta_variance) + self._borrowed(targets, local))

    def _borrowed(self, targets: Targets, local: Estimates) -> Floats | float:
        """Return the leverage of the effects that were taken from the global model."""
        borrowed = required(local.borrowed)
        return self.global_model.leverage(targets.x) * borrowed if borrowed.any() else 0.0

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        targets, local, eta = self._predicting(targets, Detail.VARIANCES)
        sample, dispersion = self.smoother.sample, self.goodness.dispersion
        variance, degree = required(local.eta_variance) * dispersion.value, self.estimator.degree
        residuals = np.nan_to_num(sample.working_residuals(self.eta))[:, None]
        with self.workers.runner("Standard errors") as runner:
            if sample.space.groups is not None:
                found = self._clustered(self.chosen(targets, local), targets, runner)
                stabilised = local.status == Status.STABILIZED
                variance = np.maximum(found.eta_variance, variance * stabilised)
                report(diagnostics.dominant_groups(np.isnan(variance) & local.fitted))
                dispersion = replace(dispersion, dof=found.dof.min(axis=1, keepdims=True))
            # The bias from smoothing and selection is left in the residuals, so smoothing those
            # estimates it, as in Tukey's twicing.
            unselected = self.narrow(replace(targets, selection=None))
            bias = smooth(self.working_smoother, residuals, unselected, runner, degree)[:, -1, 0]
        variance += (_BIAS_FACTOR * bias) ** 2 + dispersion.value * self._borrowed(targets, local)
        errors = StandardErrors(np.sqrt(variance)[:, None], dispersion)
        return self._with_leverage(eta, targets, local), errors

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

    # The summary

    @property
    def whole_terms(self) -> dict[str, list[str]]:
        names, found = np.array(self.design.layout.estimable_names), {}
        selected = self.estimates.selected | np.isnan(self.coef)
        dropped = ~self.estimates.selected | np.isnan(self.coef)
        for name, own in self.design.sample.terms.items() if self.estimator.selects_terms else ():
            # `keep` or `constant` may have split it.
            if len(own) > 1 and (selected[:, own].all(axis=1) | dropped[:, own].all(axis=1)).all():
                found[name] = names[own].tolist()
        return found

    def status_findings(self) -> list[Finding]:
        return diagnostics.status_findings(self.design, self.estimates, self.held_out)

    def describe(self) -> Description:
        design, goodness, radius = self.design, self.goodness, self.estimates.radius
        penalty, *phrases = self.estimator.describe()
        given = [] if self.oracle is None else ["the selection was given"]
        in_time, time_bw = self.time_search is not None, self.bandwidth.time_bw
        tried = len((self.time_search or self.search).scores) if self.search else 0
        facts = [
            *self.data_facts(),
            ("Family", summary.family_line(design.sample.family, goodness.dispersion)),
            ("Penalty", "; ".join([penalty, *given, *phrases])),
            *summary.kernel_facts(design, self.bandwidth, radius, tried, self.judged_by),
            *time_summary.time_bw_facts(design, time_bw, in_time, self.judged_by),
        ]
        fit_table, global_wins = summary.comparison(self, self._error_rows)
        with self.workers.runner() as runner:
            widened = needed_widening(self.smoother, self.targets, runner)
        notes = [
            *diagnostics.search_findings(design.sample, self.bandwidth, self.search, global_wins),
            *time_summary.time_findings(design, self.bandwidth, in_time, self.held_out),
            *diagnostics.widened_kernels(widened & self.estimates.fitted),
            *self.status_findings(),
            *self._caveats(),
        ]
        tables = [*self._coefficient_tables(), fit_table]
        return Description("Geographically weighted regression", facts, tables, notes)

    def _coefficient_tables(self) -> list[Table]:
        return [summary.local_table(self, self.estimates.selected, self.varying)]

    def _error_rows(self, local: float, global_: float) -> dict[str, list[float]]:
        return summary.cross_validated(local, global_)

    def _caveats(self) -> list[Finding]:
        text = "After selection the p-values, standard errors and AICc are optimistic."
        advice = "Compare models by the cross-validated error, and use "
        advice += 'conf_int(method="robust") for intervals.'
        after_selection = Finding("optimism", text, advice)
        grouped = self.design.sample.space.groups is not None
        notes = [after_selection] * bool(self.estimator.l1_ratio) + [summary.GROUPED] * grouped
        split = self.estimator.split_terms(self.local_smoother.sample)
        return diagnostics.split_terms(split) + notes

    # Refitting and saving

    def row_options(self, rows: Mask) -> dict[str, Any]:
        if self.oracle is None:
            return {}
        layout = self.design.layout
        return {"oracle": layout.by_place(layout.by_column(self.oracle, False), False)[rows]}

    def state(self) -> State:
        searches = self.search, self.time_search
        document, arrays = saved.pack_search(self.bandwidth, *searches, self.criterion)
        document["model"] = self.estimator.state()
        if "penalty" in document["model"]:
            document["version"] = _VERSION_WITH_PENALTY
        if self.oracle is not None:
            arrays["oracle"] = self.design.layout.by_place(self.oracle, 0)
        if (robust := self.design.sample.robust) is not None:
            arrays["local_robust"] = self.design.layout.by_place(np.column_stack(robust), 0)
        return document, arrays | saved.pack_estimates(self.estimates, self.design.layout)

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        fields = saved.unpack_fit(archive, design)
        fields["estimator"] = cls._estimator_from(archive.document["model"])
        if archive.has("oracle"):
            fields["oracle"] = design.saved_rows(archive, "oracle", design.sample.p, dtype=bool)
        return fields

    @classmethod
    def restored(cls, archive: Archive, design: Design) -> Self:
        model = super().restored(archive, saved.with_robustness(archive, design))
        if "penalty" not in (state := archive.document["model"]):
            return model
        # The groups follow from the design, which the estimator alone does not have.
        check_choice("penalty", state["penalty"], ("group",))
        estimator = Penalised.restored(state)
        penalty = GroupLasso.of(design.sample, model.varying, estimator.free)
        return replace(model, estimator=replace(estimator, penalty=penalty))

    @staticmethod
    def _estimator_from(state: dict[str, Any]) -> Estimator:
        if state["l1_ratio"] is None:
            return Unpenalised.restored(state)
        return replace(Penalised.restored(state), penalty=ElasticNet(float(state["l1_ratio"])))
