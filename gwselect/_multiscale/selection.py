"""Three questions for each column: does it vary, has it any effect, and is it zero in a region?

The first is decided by AIC, with the effective degrees of freedom as the number of parameters. The
other two are hard thresholds: a coefficient is kept where t² is at least the criterion's penalty
for one parameter. For a single column, that is what the adaptive lasso (Zou 2006) selects when
the criterion tunes it, and it is then refitted.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.smoothing import Smoothing
from gwselect._multiscale.variances import Hutchinson, Variances, variances_of
from gwselect._multiscale.working_model import WorkingModel


class Thresholds(NamedTuple):
    """A coefficient is kept where its square, in the data's units, is at least `least`."""

    least: Floats  # (rows, columns)
    selected: Mask


def _penalty(tuning: str, rows: float) -> float:
    return 2.0 if tuning == "aic" else max(float(np.log(rows)), 2.0)


def column_penalty(tuning: str, working: WorkingModel) -> float:
    """The extended BIC (Chen and Chen 2008) allows for the choice among several columns."""
    return _penalty(tuning, working.units * working.x.shape[1] ** 2)


def _probes(state: FitState) -> int:
    return control.halved_if_many(control.SELECTION_PROBES, state.sample.n)


def without_weak_variation(
    state: FitState, axis: int, tested: Mask, penalty: float, runner: Runner
) -> Smoothing:
    """Hold constant, along one axis, each column whose variation lowers the AIC by under `penalty`.

    This is backward elimination. Columns for which the search found clear evidence are not tested.
    """
    working, smoothing = state.working, state.smoothing
    in_doubt = smoothing.varies & (smoothing.evidence <= max(penalty, 2))
    if not (columns := np.flatnonzero(tested & in_doubt[axis]).tolist()):
        return smoothing

    def measured(smoothing: Smoothing) -> Variances:
        estimator = Hutchinson.of(state.using(smoothing), runner)
        return estimator.estimate(runner, _probes(state), bias=False)

    def fitted(smoothing: Smoothing) -> Floats:
        return smoothing.system(working, runner, exact=False).fit(control.ROUGH / 10).fitted[:, 0]

    found, constant = measured(smoothing), smoothing.held_constant(axis, columns)
    full = fitted(smoothing)
    edf_saved = found.edf - (measured(constant).edf if constant.varying[columns].any() else 1)
    variance, rss = working.variance(full, found.total_edf), working.rss(full)
    without = {j: working.rss(fitted(smoothing.held_constant(axis, j))) for j in columns}

    def gain(j: int) -> float:
        return (without[j] - rss) / (variance * working.design_effects[axis, j]) - 2 * edf_saved[j]

    for position, j in enumerate(sorted((j for j in columns if gain(j) <= penalty), key=gain)):
        if position:  # A collinear column may have been standing in for one that has gone.
            without[j] = working.rss(fitted(smoothing.held_constant(axis, j)))
        if gain(j) <= penalty:
            smoothing, rss = smoothing.held_constant(axis, j), without[j]
    return smoothing


def thresholds(state: FitState, tested: Mask, tuning: str, runner: Runner) -> Thresholds:
    """Select among the `tested` columns of a fit that has them all everywhere."""
    working, varying, scale = state.working, state.smoothing.varying, state.scaling.scale
    estimator = Hutchinson.of(state, runner)
    solution = estimator.system.fit(control.ROUGH / 10)
    found = variances_of(estimator, runner, _probes(state))
    dispersion = working.variance(solution.fitted[:, 0], found.total_edf)
    coef = estimator.evaluator.coefficients(solution)[:, :, 0]
    slopes, variance = coef / scale, dispersion * (found.sampling + found.bias)
    least, selected = np.zeros(coef.shape), np.ones(coef.shape, bool)

    penalty = column_penalty(tuning, working)
    covariance, constants = dispersion * found.covariance, tested & ~varying
    if not state.sample.family.is_linear:  # A t value understates a column that all but separates.
        constants &= np.abs(coef[0]) * np.ptp(working.x, axis=0) < control.SEPARATING_EFFECT
    least[:, constants] = (penalty * np.diag(covariance) / scale**2)[constants]
    selected[:, _absent(coef[0], covariance, constants, penalty)] = False

    for j in np.flatnonzero(tested & varying):
        if _has_zero_region(slopes[:, j] / np.sqrt(variance[:, j] + 1e-300), found.edf[j]):
            rows = working.units / max(found.edf[j], 1)  # The local sample size.
            least[:, j] = _penalty(tuning, rows) * variance[:, j]
            selected[:, j] = slopes[:, j] ** 2 >= least[:, j]
    return Thresholds(least, selected)


def _absent(coef: Floats, covariance: Floats, tested: Mask, penalty: float) -> Mask:
    """Backward elimination by Wald tests: drop the weakest, condition on that, and repeat."""
    left = tested.copy()
    while left.any():
        squares = np.where(left, coef**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
        j = int(squares.argmin())
        if squares[j] > penalty:
            break
        along = covariance[j] / max(covariance[j, j], 1e-300)
        coef, covariance = coef - along * coef[j], covariance - np.outer(along, covariance[j])
        left[j] = False
    return tested & ~left


def _has_zero_region(tvalues: Floats, edf: float) -> bool:
    """In such a region many places have |t| near 0, while elsewhere it is plainly large.

    A surface that only passes through zero, or is faint everywhere, would lose by a threshold.
    """
    peak = float(np.quantile(np.abs(tvalues), control.PEAK))
    band = min(control.NEAR_ZERO, peak / 3)
    near, between, far = np.histogram(np.abs(tvalues), [0, band, 2 * band, np.inf])[0]
    resolved = near * edf > len(tvalues)  # The region is at least one parameter's share of the map.
    piled_up = near > control.PILED_UP * between and far > between
    return bool(peak > control.LEAST_PEAK and piled_up and resolved)
