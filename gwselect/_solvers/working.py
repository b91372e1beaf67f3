"""The working linear model of a GLM: the least squares that approximate it near given means.

At the linear predictor η, a row has the working response η + u/i and the working weight a i. Here
a is its prior weight, u = (y − μ) (dμ/dη) / V(μ) its score, and i its information: the observed
−du/dη, or the expected (dμ/dη)² / V(μ). This is a step of iteratively reweighted least squares.
"""

import math

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, no_refcount, vectorised_no_refcount
from gwselect._elementary import exp, log
from gwselect._families.base import LEAST_CURVATURE, GLMForm
from gwselect._families.links import CLOGLOG, LOGIT, PROBIT
from gwselect._space.boxes import bound, chunks_within
from gwselect._space.geometry import CHUNK
from gwselect._space.records import Data


@no_refcount
def _hazards(link: int, eta: float) -> tuple[float, float, float, float, float, float]:
    """Return μ and 1 − μ; the slope in η of each one's log, unsigned; and minus its curvature."""
    if link == PROBIT:
        eta = min(max(eta, -35.0), 35.0)
        tail, density = (
            math.erfc(abs(eta) / np.sqrt(2)) / 2,
            exp(-eta * eta / 2) / np.sqrt(2 * np.pi),
        )
        yes, no = (1 - tail, tail) if eta > 0 else (tail, 1 - tail)
        up, down = density / yes, density / no
        return yes, no, up, down, up * (up + eta), down * (down - eta)
    rate = min(exp(eta), 600.0)
    yes, no = -math.expm1(-rate), exp(-rate)
    up = rate * no / yes
    return yes, no, up, rate, up * (rate / 2 if rate < 1e-6 else up + rate - 1), rate


@vectorised_no_refcount
def working_response(
    family: GLMForm,
    expected: bool,
    scored: bool,
    y: Floats,
    weights: Floats,
    offset: Floats,
    linear: Floats,
    working: Floats,
    score: Floats,
) -> float:
    """Add the working residuals to `linear`, and write them and the working weights.

    Returns the deviance, up to a constant, if it is to be `scored`. Each pair of a link and a
    variance function has a loop of its own, in a form that vectorises and keeps its digits; a
    family's `links` admit no other pair.
    """
    n, loss, power, theta = len(y), 0.0, family.power, family.theta
    if family.link == LOGIT:  # V = μ (1 − μ)
        for i in range(n):
            eta = linear[i] + offset[i]
            odds = exp(-abs(eta))
            larger = 1 / (1 + odds)
            if scored:
                loss += weights[i] * (log(1 + odds) + max(eta, 0.0) - y[i] * eta)
            working[i] = odds * larger * larger
            score[i] = (y[i] - 1) + odds * larger if eta > 0 else y[i] - odds * larger
    elif family.link in (PROBIT, CLOGLOG):
        for i in range(n):
            yes, no, up, down, bend_up, bend_down = _hazards(family.link, linear[i] + offset[i])
            if scored:
                loss -= weights[i] * (y[i] * log(yes) + (1 - y[i]) * log(no))
            working[i] = up * down if expected else y[i] * bend_up + (1 - y[i]) * bend_down
            score[i] = y[i] * up - (1 - y[i]) * down
    elif theta == np.inf and power == 1:  # The log link from here on. V = μ
        for i in range(n):
            eta = linear[i] + offset[i]
            working[i] = exp(eta)
            loss += weights[i] * (working[i] - y[i] * eta)
            score[i] = y[i] - working[i]
    elif power == 2:  # V = μ²
        for i in range(n):
            eta = linear[i] + offset[i]
            ratio = y[i] * exp(-eta)
            loss += weights[i] * (ratio + eta)
            working[i] = 1.0 if expected else ratio
            score[i] = ratio - 1
    elif power == 0:  # V = 1. This loss is not convex, so its curvature has a floor.
        for i in range(n):
            mean = exp(min(linear[i] + offset[i], 300.0))
            loss += weights[i] * (y[i] - mean) ** 2 / 2
            working[i] = mean * (mean if expected else max(2 * mean - y[i], LEAST_CURVATURE * mean))
            score[i] = (y[i] - mean) * mean
    elif theta == np.inf:  # V = μ^power, for a power between 1 and 2
        for i in range(n):
            eta = linear[i] + offset[i]
            own, fitted = y[i] * exp((1 - power) * eta), exp((2 - power) * eta)
            loss += weights[i] * (own / (power - 1) + fitted / (2 - power))
            working[i] = fitted if expected else (2 - power) * fitted + (power - 1) * own
            score[i] = own - fitted
    else:  # V = μ + μ²/θ
        log_theta = log(theta)
        for i in range(n):
            eta = linear[i] + offset[i]
            mean = exp(eta)
            share = theta / (theta + mean)
            if scored:  # y log(1 + θ/μ) + θ log(1 + μ/θ), with no difference of huge numbers.
                log_ratio, ratio = eta - log_theta, min(mean, theta) / max(mean, theta)
                small = ratio - ratio * ratio / 2 if ratio < 1e-6 else log(1 + ratio)
                large = y[i] * max(-log_ratio, 0.0) + theta * max(log_ratio, 0.0)
                loss += weights[i] * ((y[i] + theta) * small + large)
            working[i] = mean * share * (1.0 if expected else (theta + y[i]) / (theta + mean))
            score[i] = (y[i] - mean) * share
    least = 1e-100 if family.free_dispersion else 1e-30  # The first allows for tiny units.
    for i in range(n):
        information = max(working[i], least)
        score[i] /= information
        linear[i] += score[i]
        working[i] = information * weights[i]
    return 2 * loss


@compiled
def working_rows(
    data: Data, targets: Floats, reach: float, coef: Floats, expected: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Linearise, about `coef`, the chunks of rows that lie within reach of some targets.

    Returns their points (a row per axis), boxes, columns with the working response, and weights.
    """
    box = np.empty(6)
    bound(targets, np.int64(0), len(targets), box)
    chunks, n = chunks_within(data.boxes, len(data.points), box, reach)
    near, p = len(chunks), len(coef)
    points, boxes, columns = np.empty((3, n)), np.empty((near, 6)), np.empty((n, p + 1))
    y, weights, offset, linear = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(near):
        for side in range(6):
            boxes[i, side] = data.boxes[chunks[i], side]
    for i in range(n):
        row, total = chunks[i // CHUNK] * CHUNK + i % CHUNK, 0.0
        for axis in range(3):
            points[axis, i] = data.points[row, axis]
        for j in range(p):
            columns[i, j] = data.columns[row, j]
            total += coef[j] * columns[i, j]
        y[i], weights[i], offset[i] = data.columns[row, p], data.weights[row], data.offset[row]
        linear[i] = total
    working, score = np.empty(n), np.empty(n)
    scored = np.bool_(False)
    working_response(data.family, expected, scored, y, weights, offset, linear, working, score)
    for i in range(n):
        columns[i, p] = linear[i]
    return points, boxes, columns, working
