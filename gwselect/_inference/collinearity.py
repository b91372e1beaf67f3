"""Local collinearity diagnostics (Wheeler 2007), after Belsley, Kuh and Welsch (1980).

With d the singular values of √W X, its columns scaled to length 1, and V its right singular
vectors, the condition indexes are max(d)/d. Column j's variance-decomposition proportion for the
smallest d is (V_jk/d_k)² over the sum of that for all k. Its VIF is 1/(1 − R²), from its weighted
regression on the other columns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Estimator, Neighborhoods, Runner
from gwselect._engine.linear import contrasts, solve, unsolvable
from gwselect._models.kernel import KernelModel

CONDITION_LIMIT, VIF_LIMIT = 30, 10


class Diagnostics(NamedTuple):
    """Each is (targets, columns). A column that is aliased at a location is left out there."""

    vif: Floats
    condition_indexes: Floats  # Ascending, with NaN for each column left out.
    vdp: Floats  # For the largest condition index.


def diagnose(model: KernelModel, vif_power: float, runner: Runner) -> Diagnostics:
    """Examine the weighted design, with all its columns, at every observation."""
    (smoother, targets, _), job = model.local_designs(), partial(_diagnose_block, vif_power)
    return Diagnostics(*smoother.stack(job, targets, runner).transpose(1, 0, 2))


def _diagnose_block(vif_power: float, around: Neighborhoods) -> Floats:
    x = around.targets.x
    products, wanted = around.products(), np.ones(x.shape, bool)
    squares = solve(products, wanted, x, invert=True)
    used, p = squares.used, x.shape[1]
    gram = products.about(np.zeros_like(products.centre))[:, :p, :p]
    scale = used / np.sqrt(np.where(used, np.einsum("tjj->tj", gram), 1))
    # The inverse comes from centred sums, so its large eigenvalues keep their digits.
    columns = contrasts(products.centre, x)[:, :, :p] / np.where(used, scale, np.inf)[:, None]
    inverse = columns.mT @ squares.inverse @ columns
    values, vectors = np.linalg.eigh(inverse)
    largest = np.linalg.eigvalsh(gram * scale[:, :, None] * scale[:, None, :])[:, -1:]
    real = np.arange(p) >= (~used).sum(axis=1, keepdims=True)
    indexes = np.where(real, np.sqrt(np.maximum(largest * values, 1)), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        vdp = vectors[:, :, -1] ** 2 * values[:, -1:] / np.einsum("tjj->tj", inverse)
    too_few = unsolvable(products, squares, wanted)

    if vif_power != 1:
        products = around.products(vif_power)
        squares = solve(products, used, x, invert=True)
    centred = products.about(products.means) if around.sample.intercept else products.gram
    vif = np.einsum("tjj->tj", centred)[:, :p] * np.einsum("tjj->tj", squares.inverse)
    out = np.stack([np.where(used, vif, np.nan), indexes, np.where(used, vdp, np.nan)], axis=1)
    out[too_few] = np.nan
    return out


def coefficient_correlations(model: KernelModel, runner: Runner) -> Floats:
    """Return the correlation of each pair of slopes' estimates, in upper-triangle order."""
    smoother, targets, estimator = model.local_designs()
    return smoother.stack(partial(_correlation_block, estimator), targets, runner)


def _correlation_block(estimator: Estimator, around: Neighborhoods) -> Floats:
    covariance = estimator.covariance(around)
    slopes = covariance[:, int(around.sample.intercept) :, int(around.sample.intercept) :]
    first, second = np.triu_indices(slopes.shape[1], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = np.sqrt(slopes[:, first, first] * slopes[:, second, second])
        return slopes[:, first, second] / scales
