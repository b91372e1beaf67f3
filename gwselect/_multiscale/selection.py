"""Three questions for each term: does it vary, has it any effect, and is it zero in a region?

For a single term, an adaptive lasso that is tuned by an information criterion and then refitted is
a threshold on the squared t value. The criterion's price of a parameter is that threshold.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import ROUGH, Smoothing, read_all
from gwselect._multiscale.stage import Stage

_PROBES, _MANY_ROWS = 32, 5000  # On more rows half the probes do.
_SEPARATING = 3.0  # A term's span on the link scale.
_NEAR_ZERO = 2.0  # Standard errors; a third of the term's peak if that is less.
_PEAK, _LEAST_PEAK = 0.95, 3.0  # A quantile of |t|, and how high it must be.
_PILED_UP = 2.2  # How many times more places lie near zero than in the next band out.


class Thresholds(NamedTuple):
    """A term is kept where its square, in the data's units, is at least `least`."""

    least: Floats  # (rows, terms)
    selected: Mask


def price(tuning: str, rows: float) -> float:
    return 2.0 if tuning == "aic" else max(float(np.log(rows)), 2.0)


def price_of_a_term(tuning: str, problem: Problem) -> float:
    """The extended BIC allows for there being several terms to choose among."""
    return price(tuning, problem.units * problem.x.shape[1] ** 2)


def _probes(stage: Stage) -> int:
    return _PROBES if stage.sample.n < _MANY_ROWS else _PROBES // 2


def without_idle_variation(
    stage: Stage, axis: int, tested: Mask, cost: float, runner: Runner
) -> Smoothing:
    """Flatten, along one axis, each term that does not lower the AIC by `cost`; weakest first."""
    problem, smoothing = stage.problem, stage.smoothing
    doubtful = smoothing.moving & (smoothing.evidence <= max(cost, 2))
    terms = np.flatnonzero(tested & doubtful[axis]).tolist()
    if not terms:
        return smoothing

    def parameters(smoothing: Smoothing) -> Floats:
        probing = stage.using(smoothing).probing(runner)
        return probing.measure(runner, _probes(stage), bias=False).traces

    def fitted(smoothing: Smoothing) -> Floats:
        return smoothing.system(problem, runner, exact=False).fit(ROUGH / 10).fitted[:, 0]

    traces, flat, full = parameters(smoothing), smoothing.flattened(axis, terms), fitted(smoothing)
    saved = traces - (parameters(flat) if flat.varying[terms].any() else 1)
    variance, misfit = problem.variance(full, traces.sum()), problem.misfit(full)
    without = {j: problem.misfit(fitted(smoothing.flattened(axis, j))) for j in terms}

    def worth(j: int) -> float:
        return (without[j] - misfit) / (variance * problem.design_effects[axis, j]) - 2 * saved[j]

    for position, j in enumerate(sorted((j for j in terms if worth(j) <= cost), key=worth)):
        if position:  # A collinear term may have been standing in for one that has gone.
            without[j] = problem.misfit(fitted(smoothing.flattened(axis, j)))
        if worth(j) <= cost:
            smoothing, misfit = smoothing.flattened(axis, j), without[j]
    return smoothing


def thresholds(stage: Stage, tested: Mask, tuning: str, runner: Runner) -> Thresholds:
    """Select the `tested` terms of a fit that has them all everywhere."""
    problem, varying = stage.problem, stage.smoothing.varying
    probing = stage.probing(runner)
    solution = probing.system.fit(ROUGH / 10)
    precision = stage.precision(probing, runner, _probes(stage))
    dispersion = problem.variance(solution.fitted[:, 0], precision.traces.sum())
    coef = read_all(probing.reader, solution)[:, :, 0]
    slopes, variance = coef / stage.scaling.scale, dispersion * (precision.noise + precision.bias)
    least, selected = np.zeros(coef.shape), np.ones(coef.shape, bool)

    cost = price_of_a_term(tuning, problem)
    covariance, constants = dispersion * precision.covariance, tested & ~varying
    if not stage.sample.family.gaussian:  # A t value understates a term that all but separates.
        constants &= np.abs(coef[0]) * np.ptp(problem.x, axis=0) < _SEPARATING
    least[:, constants] = (cost * np.diag(covariance) / stage.scaling.scale**2)[constants]
    selected[:, _absent(coef[0], covariance, constants, cost)] = False
    for j in np.flatnonzero(tested & varying):
        if _has_zero_region(slopes[:, j] / np.sqrt(variance[:, j] + 1e-300), precision.traces[j]):
            rows = problem.units / max(precision.traces[j], 1)  # The sum of a kernel's weights.
            least[:, j] = price(tuning, rows) * variance[:, j]
            selected[:, j] = slopes[:, j] ** 2 >= least[:, j]
    return Thresholds(least, selected)


def _absent(coef: Floats, covariance: Floats, tested: Mask, cost: float) -> Mask:
    """Drop the weakest term, and adjust the others for that, until all that are left pay."""
    left = tested.copy()
    while left.any():
        squares = np.where(left, coef**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
        j = int(squares.argmin())
        if squares[j] > cost:
            break
        along = covariance[j] / max(covariance[j, j], 1e-300)
        coef, covariance = coef - along * coef[j], covariance - np.outer(along, covariance[j])
        left[j] = False
    return tested & ~left


def _has_zero_region(tvalues: Floats, parameters: float) -> bool:
    """Places pile up at zero in such a region, and the term is plainly there in another.

    A surface that only passes through zero, or is faint everywhere, would lose by a threshold.
    """
    peak = float(np.quantile(np.abs(tvalues), _PEAK))
    band = min(_NEAR_ZERO, peak / 3)
    near, between, far = np.histogram(np.abs(tvalues), [0, band, 2 * band, np.inf])[0]
    large_enough = near * parameters > len(tvalues)
    return bool(
        peak > _LEAST_PEAK and near > _PILED_UP * between and far > between and large_enough
    )
