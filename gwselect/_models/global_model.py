"""The global model, beside which the local ones are judged: one unpenalised GLM for the whole map.

Its standard errors are those of φ (X'WX)⁻¹, or with groups the cluster-robust sandwich's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Bandwidth, Detail, Neighborhoods, Runner, Sample, Smoother, Targets
from gwselect._engine.folds import k_fold, out_of_fold
from gwselect._engine.linear import in_data_units
from gwselect._engine.smoother import global_smoother
from gwselect._engine.time_search import forecastable
from gwselect._estimators.clustered import membership, small_sample_factor
from gwselect._estimators.steps import fit_pilot
from gwselect._estimators.unpenalised import (
    MaximumLikelihood,
    Unpenalised,
    global_fit,
    global_fit_with_shape,
)
from gwselect._models.held_out_constants import left_out_errors
from gwselect._space.geometry import Space

_EVERYWHERE = Bandwidth(1.0, "distance", "boxcar")


class GlobalModel(NamedTuple):
    """One unpenalised model for the whole map. Nothing in it depends on the local models."""

    coef: Floats
    eta: Floats
    sample: Sample  # With this model's own shape, unless the user gave one.

    @classmethod
    def of(cls, sample: Sample, runner: Runner) -> "GlobalModel":
        return cls(*global_fit_with_shape(sample, runner))

    def held_out(self, runner: Runner) -> Floats:
        """Predict each row without what the local models leave out; a GLM by one Newton step."""
        linear = self.sample.linearised(self.eta)
        own = replace(linear.targets(), offset=self.sample.offset)
        if linear.space.past_only:
            return np.where(forecastable(linear), _forecasts(linear, own, runner), np.nan)
        if linear.space.groups is not None:
            roots = np.sqrt(linear.weights)
            errors = roots * self.sample.working_residuals(self.eta)
            basis = np.linalg.qr(roots[:, None] * linear.x)[0]
            larger = left_out_errors(errors, basis, basis, linear.space.groups)
            return self.eta + (errors - larger) / roots
        return global_smoother(linear).fit(Unpenalised(), own, runner, leave_out=True).eta_unshrunk

    def held_out_by(self, fold_of: Indices, wanted: Mask, runner: Runner) -> Floats:
        """Predict the `wanted` rows, each from a fit without its fold."""

        def predict(training: Mask, test: Mask) -> Floats:
            rest = replace(self.sample, weights=self.sample.weights * training)
            return global_fit(rest, runner)[1][test]

        splits = (split for split in k_fold(fold_of) if wanted[split[1]].any())
        return out_of_fold(splits, predict, self.sample.n)

    def leverage(self, x: Floats) -> Floats:
        """Return the variance of the linear predictor at each row of x, per unit of dispersion."""
        sample = self.sample
        weights = sample.working_model(self.eta)[1]
        centre = np.average(sample.x, axis=0, weights=weights) * sample.intercept
        centre[0] = 0
        scaled = (sample.x - centre) / sample.scales
        inverse = np.linalg.pinv(scaled.T @ (scaled * weights[:, None]), hermitian=True)
        x = (x - centre) / sample.scales
        return np.einsum("ij,ij->i", x @ inverse, x)

    def standard_errors(self, runner: Runner, cautious: bool = False) -> Floats:
        """Return standard errors, clustered by any groups.

        If `cautious`, they allow for a dispersion above the family's own.
        """
        sample, family = self.sample, self.sample.family
        if (groups := sample.space.groups) is not None:
            roots = np.sqrt(sample.working_model(self.eta)[1])
            errors = roots * sample.working_residuals(self.eta)
            inverse = np.linalg.pinv(roots[:, None] * sample.x / sample.scales)
            squares = ((inverse @ membership(groups, errors)) ** 2).sum(axis=1)
            return np.sqrt(small_sample_factor(groups, sample.p) * squares) / sample.scales
        solved = sample if family.has_local_solver else sample.linearised(self.eta)
        target = solved.targets().take(slice(1))
        fit = global_smoother(solved).fit(MaximumLikelihood(), target, runner, Detail.VARIANCES)
        variance = required(fit.variance)[0]
        if (shift := sample.shape_shift(self.eta)) is not None:
            moved = sample.linear(sample.x, shift, solved.weights)
            variance = variance + global_fit(moved, runner)[0] ** 2
        dispersion = sample.pearson(self.eta).sum() / (sample.n - sample.p)
        if not family.has_dispersion:
            dispersion = max(dispersion, 1) if cautious else 1
        return np.sqrt(variance * dispersion)


def _forecasts(linear: Sample, own: Targets, runner: Runner) -> Floats:
    """Predict each row from all earlier rows of other groups.

    With the rows at one point, and in order of time, all those of a time share their sums.
    """
    order, points = np.argsort(required(linear.space.times), kind="stable"), np.zeros((linear.n, 3))
    own = replace(own, points=points, distances=None).take(order)
    space = Space.of(points, False, times=own.times, groups=own.groups, past_only=True)
    rows = replace(own, offset=linear.offset[order])
    smoother = Smoother(Sample.of(space, rows, linear.intercept, linear.family), _EVERYWHERE)
    return smoother.stack(_predicted, own, runner, leave_out=True)[np.argsort(order)]


def _predicted(around: Neighborhoods) -> Floats:
    """A column that is aliased among the earlier rows gets the coefficient 0."""
    pilot = fit_pilot(around, 0, Detail.ESTIMATES)
    eta = in_data_units(pilot.coef, pilot.centre, around.targets, pilot.aliasing.aliased)[1]
    return np.where(pilot.too_few, np.nan, eta)
