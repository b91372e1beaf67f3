"""One location's whole penalised path, with the criterion along it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.records import Detail
from gwselect._fitting.calibration import Solved
from gwselect._models import glm
from gwselect._models.selection import Pilot, Selection
from gwselect._models.wheeler_lasso import lasso_paths
from gwselect._solvers.elastic_net import emptying_penalty, solve_elastic_net
from gwselect._solvers.least_squares import excess
from gwselect._solvers.tuning import GRID, TUNINGS, complexity, grid_penalty


class LocalPath(NamedTuple):
    lambdas: Array  # Falling.
    criterion: Array | None  # Less its minimum; Wheeler's lasso has none.
    coef: Array
    effects: Array  # The coefficients times their predictors' local standard deviations.
    terms: list[str]
    chosen: float
    tuning: str


def local_path(solved: Solved, position: int) -> LocalPath:
    """Follow the path of the terms that vary, at one of the fit's sites."""
    calibrated, model = solved.calibrated, solved.calibrated.model
    if not isinstance(model, Selection) or model.l1_ratio is None:
        raise ValueError("Only a lasso or an elastic net has a path.")
    smoother, site = (
        calibrated.local_smoother,
        calibrated.narrow(solved.sites.take(np.array([position]))),
    )
    site = replace(site, x=np.array(site.x, order="C"))
    around = smoother.bandwidth.around(smoother.sample, site)
    pilot = model.pilot(around, site, Detail.ESTIMATES)
    penalties, tuning = model.penalties(pilot), TUNINGS.index(model.tuning)
    variance, mass, p = pilot.tuning_variance, pilot.products.mass, site.x.shape[1]
    full = np.array(pilot.coef[0, :p])

    def charge(coef: Array) -> float:
        return complexity(int(((coef != 0) | (penalties[0] == 0)).sum()), mass[0], tuning)

    if pilot.irls is not None:
        trace = np.full((GRID + 1, p + 2), np.nan)
        glm.tune(around, pilot.irls, penalties, model.l1_ratio, variance, mass, tuning, trace)
        trace[GRID] = 0, charge(full), *full
        trace = trace[~np.isnan(trace[:, 0])]
        lambdas, scores, coefs = trace[:, 0], trace[:, 1], trace[:, 2:]
    else:
        lambdas, coefs = _gaussian_path(pilot, penalties, model.l1_ratio)
        gram = pilot.products.gram[0]
        scores = np.array([excess(gram, coef, full) / variance[0] + charge(coef) for coef in coefs])
    centre = (pilot.irls or pilot.products).centre[0]
    coefs[:, 0] += centre[-1] - coefs @ centre[:p]
    coefs[:, ~pilot.solution.used[0, :p]] = np.nan
    gram = pilot.products.gram[0]
    total = gram[0, 0] if smoother.sample.intercept else mass[0] * smoother.sample.weights.mean()
    return LocalPath(
        lambdas,
        scores - np.nanmin(scores) if model.needs_variance else None,
        coefs,
        coefs * np.sqrt(np.diag(gram)[:p] / total),
        np.array(solved.design.layout.estimable_terms)[calibrated.varying].tolist(),
        float(solved.estimates.penalty[position]),
        model.tuning,
    )


def _gaussian_path(pilot: Pilot, penalties: Array, l1_ratio: float) -> tuple[Array, Array]:
    if l1_ratio == 1:
        knots, lambdas = lasso_paths(pilot, penalties)
        count = int(np.argmin(lambdas[0])) + 1
        return lambdas[0, :count], knots[0, :count]
    gram, penalty, p = pilot.products.gram[0], penalties[0], penalties.shape[1]
    coef, room = np.zeros(p), (np.empty((p + 3, p)), np.empty(p, np.int64))
    solve_elastic_net(gram, np.where(penalty == 0, 0, np.inf), 0.0, 0.0, coef, *room)
    largest = emptying_penalty(gram, penalty, coef) / l1_ratio
    lambdas, coefs = np.array([grid_penalty(largest, step) for step in range(GRID + 1)]), []
    for strength in lambdas:
        solve_elastic_net(
            gram, penalty, strength * l1_ratio, strength * (1 - l1_ratio), coef, *room
        )
        coefs.append(coef.copy())
    return lambdas, np.array(coefs)
