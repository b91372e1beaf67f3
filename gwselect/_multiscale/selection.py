"""Three questions for each term: does it vary, has it any effect, and is it zero in a region?

For a single term, an adaptive lasso that is tuned by an information criterion and then refitted is
a threshold on the squared t value. The criterion's price of a parameter is that threshold.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.smoothing import ROUGH, Smoothing, read_all
from gwselect._multiscale.stage import Stage

_PROBES = 32
_NEAR_ZERO = 2.0  # Standard errors.
_PILED_UP = 2.5  # How many times more places lie that near zero than in the next band out.
_ROWS_PER_PARAMETER = 3  # A kernel's weights add up to about this many times rows / parameters.


class Thresholds(NamedTuple):
    """A term is kept where its square, in the data's units, is at least `least`."""

    least: Floats  # (rows, terms)
    selected: Mask


def price(tuning: str, rows: float) -> float:
    return 2.0 if tuning == "aic" else max(float(np.log(rows)), 2.0)


def without_idle_variation(stage: Stage, tested: Mask, cost: float, runner: Runner) -> Smoothing:
    """Make constant each term whose variation does not lower the AIC by `cost`, weakest first."""
    problem, smoothing = stage.problem, stage.smoothing
    if not (tested & smoothing.varying).any():
        return smoothing
    traces = stage.probing(runner).measure(runner, _PROBES, bias=False).traces

    def fitted(smoothing: Smoothing) -> Floats:
        return smoothing.system(problem, runner, exact=False).fit(ROUGH / 10).fitted[:, 0]

    full = fitted(smoothing)
    variance, misfit = problem.variance(full, traces.sum()), problem.misfit(full)
    terms = np.flatnonzero(tested & smoothing.varying).tolist()
    without = {j: problem.misfit(fitted(smoothing.flattened(j))) for j in terms}

    def worth(j: int) -> float:
        return (without[j] - misfit) / variance - 2 * (traces[j] - 1)

    for position, j in enumerate(sorted((j for j in terms if worth(j) <= cost), key=worth)):
        if position:  # A collinear term may have been standing in for one that has gone.
            without[j] = problem.misfit(fitted(smoothing.flattened(j)))
        if worth(j) <= cost:
            smoothing, misfit = smoothing.flattened(j), without[j]
    return smoothing


def thresholds(stage: Stage, tested: Mask, tuning: str, runner: Runner) -> Thresholds:
    """Select the `tested` terms of a fit that has them all everywhere."""
    problem, varying = stage.problem, stage.smoothing.varying
    probing = stage.probing(runner)
    solution = probing.system.fit(ROUGH / 10)
    precision = probing.measure(runner, _PROBES, bias=bool((tested & ~varying).any()))
    dispersion = problem.variance(solution.fitted[:, 0], precision.traces.sum())
    coef = read_all(probing.reader, solution)[:, :, 0]
    slopes, variance = coef / stage.scaling.scale, dispersion * precision.noise
    least, selected = np.zeros(coef.shape), np.ones(coef.shape, bool)

    cost = price(tuning, problem.n * coef.shape[1])
    covariance, constants = dispersion * precision.covariance, tested & ~varying
    least[:, constants] = (cost * np.diag(covariance) / stage.scaling.scale**2)[constants]
    selected[:, _absent(coef[0], covariance, constants, cost)] = False
    for j in np.flatnonzero(tested & varying):
        if _has_zero_region(slopes[:, j] / np.sqrt(variance[:, j] + 1e-300), precision.traces[j]):
            rows = min(_ROWS_PER_PARAMETER / max(precision.traces[j], 1), 1) * problem.n / 3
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
    """Places pile up at zero in such a region, but not where a surface only passes through."""
    near, next_out = np.histogram(np.abs(tvalues), [0, _NEAR_ZERO, 2 * _NEAR_ZERO])[0]
    return bool(near > _PILED_UP * next_out and near * parameters > len(tvalues))
