"""The whole regularisation path of a target, of which the solvers keep only the best point."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Neighborhoods
from gwselect._engine.estimator import PenaltyPath
from gwselect._estimators.glm import tune_glm
from gwselect._estimators.steps import Unshrunk
from gwselect._solvers.elastic_net import lambda_max, solve_elastic_net
from gwselect._solvers.lars import lasso_knots
from gwselect._solvers.least_squares import excess_rss
from gwselect._solvers.tuning import GRID, TUNING_NAMES, TUNINGS, Tuner, complexity, grid_penalty


def lasso_paths(pilot: Unshrunk, penalties: Floats) -> tuple[Floats, Floats]:
    """Return each target's knots and their λ, padded with the last."""
    total, p = penalties.shape
    capacity = p + 2
    while True:
        knots, lambdas = np.empty((total, capacity, p)), np.empty((total, capacity))
        counts = np.empty(total, np.int64)
        lasso_knots(pilot.products.gram, penalties, knots, lambdas, counts)
        if counts.max() <= capacity:
            return knots, lambdas
        capacity = int(counts.max())


def follow_path(around: Neighborhoods, pilot: Unshrunk, tuner: Tuner) -> PenaltyPath:
    """Return the path of a single target, with the criterion along it."""
    sample, gram, p = around.sample, pilot.products.gram[0], around.sample.p
    penalties, l1_ratio, variance, mass, tuning = tuner
    full = np.array(pilot.coef[0, :p])

    def df_penalty(coef: Floats) -> float:
        return complexity(int(((coef != 0) | (penalties[0] == 0)).sum()), mass[0], tuning)

    if pilot.glms is not None:
        trace = np.full((GRID + 1, p + 2), np.nan)
        tune_glm(around, pilot.glms, tuner, trace)
        trace[GRID] = 0, df_penalty(full), *full
        trace = trace[~np.isnan(trace[:, 0])]
        lambdas, scores, coefs = trace[:, 0], trace[:, 1], trace[:, 2:]
    else:
        lambdas, coefs = _gaussian_path(pilot, penalties, l1_ratio)
        scores = np.array([excess_rss(gram, b, full) / variance[0] + df_penalty(b) for b in coefs])
    coefs[:, 0] += pilot.centre[0, -1] - coefs @ pilot.centre[0, :p]
    coefs[:, pilot.aliasing.aliased[0] | ~pilot.estimable[0]] = np.nan
    total = gram[0, 0] if sample.intercept else pilot.products.mass[0] * sample.weights.mean()
    effects = coefs * np.sqrt(np.diag(gram)[:p] / total)
    name = TUNING_NAMES[TUNINGS[tuning]]
    return PenaltyPath(lambdas, scores - np.fmin.reduce(scores), name, effects)


def _gaussian_path(pilot: Unshrunk, penalties: Floats, l1_ratio: float) -> tuple[Floats, Floats]:
    if l1_ratio == 1:
        knots, lambdas = lasso_paths(pilot, penalties)
        count = int(np.argmin(lambdas[0])) + 1
        return lambdas[0, :count], knots[0, :count]
    gram, penalty, p = pilot.products.gram[0], penalties[0], penalties.shape[1]
    coef, work = np.zeros(p), (np.empty((p + 3, p)), np.empty(p, np.int64))
    solve_elastic_net(gram, np.where(penalty == 0, 0, np.inf), 0.0, 0.0, coef, *work)
    largest = lambda_max(gram, penalty, coef) / l1_ratio
    lambdas, coefs = np.array([grid_penalty(largest, step) for step in range(GRID + 1)]), []
    for strength in lambdas:
        l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
        solve_elastic_net(gram, penalty, l1, l2, coef, *work)
        coefs.append(coef.copy())
    return lambdas, np.array(coefs)
