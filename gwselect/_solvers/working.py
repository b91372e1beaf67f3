"""The working linear model of a GLM: the least squares that approximate it near given means."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, in_place
from gwselect._elementary import exp, log
from gwselect._space.boxes import bound, squared_gap
from gwselect._space.geometry import CHUNK
from gwselect._space.records import Data

BINOMIAL, POISSON, NEGBIN = 1, 2, 3


@in_place
def working_response(
    family: int,
    theta: float,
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

    Returns the deviance, up to a constant, if it is to be `scored`.
    """
    n, loss = len(y), 0.0
    if family == BINOMIAL:
        for i in range(n):
            eta = linear[i] + offset[i]
            odds = exp(-abs(eta))
            likelier = 1 / (1 + odds)
            if scored:
                loss += weights[i] * (log(1 + odds) + max(eta, 0.0) - y[i] * eta)
            working[i] = odds * likelier * likelier
            score[i] = (y[i] - 1) + odds * likelier if eta > 0 else y[i] - odds * likelier
    elif family == POISSON:
        for i in range(n):
            eta = linear[i] + offset[i]
            working[i] = exp(eta)
            loss += weights[i] * (working[i] - y[i] * eta)
            score[i] = y[i] - working[i]
    else:
        log_theta = log(theta)
        for i in range(n):
            eta = linear[i] + offset[i]
            mean = exp(eta)
            share = theta / (theta + mean)
            if scored:  # y log(1 + θ/μ) + θ log(1 + μ/θ), with no difference of huge terms.
                excess, ratio = eta - log_theta, min(mean, theta) / max(mean, theta)
                small = ratio - ratio * ratio / 2 if ratio < 1e-6 else log(1 + ratio)
                large = y[i] * max(-excess, 0.0) + theta * max(excess, 0.0)
                loss += weights[i] * ((y[i] + theta) * small + large)
            working[i] = mean * share * (1.0 if expected else (theta + y[i]) / (theta + mean))
            score[i] = (y[i] - mean) * share
    for i in range(n):
        information = max(working[i], 1e-30)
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
    box, chunks, near, n = np.empty(6), np.empty(len(data.boxes), np.int64), 0, 0
    bound(targets, np.int64(0), len(targets), box)
    for chunk in range(len(chunks)):
        if squared_gap(data.boxes, chunk, box) <= reach * reach:
            chunks[near] = chunk
            near += 1
            n += min(CHUNK, len(data.points) - chunk * CHUNK)
    p = len(coef)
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
    family, theta, scored = data.family, data.theta, np.bool_(False)
    working_response(family, theta, expected, scored, y, weights, offset, linear, working, score)
    for i in range(n):
        columns[i, p] = linear[i]
    return points, boxes, columns, working
