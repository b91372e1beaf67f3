"""Standard errors and intervals of the local fits: for coefficients, effects and predictions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Detail, Estimates, Runner, Status, Targets
from gwselect._engine.origins import gathered
from gwselect._estimators import clustered
from gwselect._estimators.bootstrap import bootstrap
from gwselect._estimators.covariances import averaged_targets, local_covariances, mean_operator
from gwselect._estimators.operators import smooth
from gwselect._estimators.robust_intervals import robust_bounds
from gwselect._findings import report
from gwselect._models import diagnostics
from gwselect._models.base import Contrasts
from gwselect._models.goodness import Prediction, StandardErrors
from gwselect._models.kernel import Surfaces
from gwselect._models.local_predictions import LocalPredictions
from gwselect._models.moments import Moments, column_means

# The estimate of a prediction's bias is itself smoothed, and so too small by about this factor.
_BIAS_FACTOR = 2  # Tuned on the three surfaces of Brooks (2013).


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalErrors(LocalPredictions):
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
        """The standard errors are the unpenalised fit's, with the difference from it as bias.

        Any that took the selection as given would be 0 wherever it had dropped a term.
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
        targets = required(surfaces.targets)

        def resampled(model: Self, positions: Indices) -> Floats:
            own = model.narrow(targets.take(positions))
            return bootstrap(model.local_smoother, model.estimator, own, keys, alpha, runner)

        parts = ((own, resampled(model, own)) for own, model in self.serving(targets))
        return gathered(parts, len(targets), 5, self.varying.sum())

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
