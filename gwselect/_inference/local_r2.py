"""The local R²: 1 − Σ k a d(y, fitted) / Σ k a d(y, local mean), at each target.

k is the kernel weight, a the prior weight and d the deviance, as in GWR4.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Detail, Neighborhoods, Runner, Smoother, Status, Targets
from gwselect._engine.criteria import loss_floor
from gwselect._engine.smoother import GLM_PASSES
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._models.goodness import intercept_only


def local_explained(smoother: Smoother, targets: Targets, eta: Floats, runner: Runner) -> Floats:
    """Return one minus the kernel-weighted deviance of the map's fit over that of a local mean."""
    sample, known = smoother.sample, np.isfinite(eta)
    if sample.robust is not None:  # The rows count by their robustness weights.
        sample = replace(sample, robust=sample.robust._replace(response=sample.y)).reweighted
    elif not sample.family.has_local_solver:  # Squared errors stand in for its deviance.
        robustness = sample.family.robustness(sample.y, sample.weights, np.nan_to_num(eta))
        weights = sample.weights * (1 if robustness is None else robustness)
        sample, eta = sample.linear(sample.x, sample.y, weights), sample.family.mean(eta)
    deviance = np.where(known, sample.family.deviance(sample.y, np.nan_to_num(eta)), 0)
    weights = sample.weights * known
    misfit = smoother.on(sample.linear(np.ones((sample.n, 1)), deviance, weights))
    misfit = misfit.on(replace(misfit.sample, intercept=False))
    plain = replace(targets, x=np.ones((len(targets), 1)), selection=None)
    left = misfit.stack(_weighted_total, plain, runner)
    null = smoother.on(replace(intercept_only(sample), weights=weights))
    passes = 0 if sample.family.is_linear else GLM_PASSES
    total = null.stack(_null_deviance, plain, runner, listed_passes=passes)
    # Where the response is constant there is nothing to explain.
    varies = total > loss_floor(sample.family, targets) * sample.weights.mean()
    return np.where(known, np.where(varies, 1 - left / np.where(varies, total, 1), 0), np.nan)


def _weighted_total(around: Neighborhoods) -> Floats:
    return around.products().gram[:, 0, 1]


def _null_deviance(around: Neighborhoods) -> Floats:
    sample = around.sample
    if sample.family.is_linear:
        return around.products().gram[:, 1, 1]
    null = Unpenalised().solve(around, Detail.ESTIMATES)
    total = np.empty(len(around.targets))
    for part, rows in around.batches():
        owner = np.repeat(np.arange(len(rows.starts) - 1), np.diff(rows.starts))
        eta = null.unshrunk[part][owner, 0] + sample.offset[rows.neighbours]
        y, weights = sample.y[rows.neighbours], sample.weights[rows.neighbours]
        each = sample.family.deviance(y, eta) * weights
        total[part] = np.bincount(owner, each * rows.kernel, len(rows.starts) - 1)
    return np.where(null.status == Status.OK, total, 0)
