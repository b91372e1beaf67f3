"""Wheeler's local collinearity diagnostics."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.local import Smoother
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Sites
from gwselect._engine.runner import Runner
from gwselect._fitting.calibration import Solved
from gwselect._models.linear import contrasts, solve, unsolvable
from gwselect._models.ridge import Ridge

CONDITION_LIMIT, VIF_LIMIT = 30, 10


class Diagnostics(NamedTuple):
    """Each is (sites, terms). A term that is aliased at a location is left out there."""

    vif: Array
    condition_indexes: Array  # Ascending, with NaN for each term left out.
    vdp: Array  # For the largest condition index.


def _linear(solved: Solved) -> Smoother:
    sample = solved.design.sample
    eta = np.where(solved.estimates.fitted, solved.estimates.eta_unshrunk, sample.offset)
    return solved.calibrated.smoother.on(sample.linearised(eta))


def diagnose(solved: Solved, vif_power: float, runner: Runner) -> Diagnostics:
    """Examine the weighted design, with all its terms, at every observation."""
    job = partial(_diagnose_block, vif_power)
    return Diagnostics(*_linear(solved).stack(job, solved.sites, runner).transpose(1, 0, 2))


def _diagnose_block(vif_power: float, around: Neighborhoods, sites: Sites) -> Array:
    products, wanted = around.products(), np.ones(sites.x.shape, bool)
    solution = solve(products, wanted, sites.x, invert=True)
    used, p = solution.used, sites.x.shape[1]
    gram = products.about(np.zeros_like(products.centre))[:, :p, :p]
    scale = used / np.sqrt(np.where(used, np.einsum("tjj->tj", gram), 1))
    # The inverse comes from centred sums, so its large eigenvalues keep their digits.
    columns = contrasts(products.centre, sites.x)[:, :, :p] / np.where(used, scale, np.inf)[:, None]
    inverse = columns.mT @ solution.inverse @ columns
    values, vectors = np.linalg.eigh(inverse)
    largest = np.linalg.eigvalsh(gram * scale[:, :, None] * scale[:, None, :])[:, -1:]
    real = np.arange(p) >= (~used).sum(axis=1, keepdims=True)
    indexes = np.where(real, np.sqrt(np.maximum(largest * values, 1)), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        vdp = vectors[:, :, -1] ** 2 * values[:, -1:] / np.einsum("tjj->tj", inverse)
    too_few = unsolvable(products, solution, wanted)

    if vif_power != 1:
        products = around.products(vif_power)
        solution = solve(products, used, sites.x, invert=True)
    spread = products.about(products.means) if around.sample.intercept else products.gram
    vif = np.einsum("tjj->tj", spread)[:, :p] * np.einsum("tjj->tj", solution.inverse)
    out = np.stack([np.where(used, vif, np.nan), indexes, np.where(used, vdp, np.nan)], axis=1)
    out[too_few] = np.nan
    return out


def coefficient_correlations(solved: Solved, runner: Runner) -> Array:
    """Return the correlation of each pair of slopes' estimates, in upper-triangle order."""
    model = solved.calibrated.model
    job = partial(_correlation_block, model if isinstance(model, Ridge) else None)
    return _linear(solved).stack(job, solved.sites, runner)


def _correlation_block(ridge: Ridge | None, around: Neighborhoods, sites: Sites) -> Array:
    if ridge is None:
        products = around.products()
        inverse = solve(products, np.ones(sites.x.shape, bool), sites.x, invert=True).inverse
        covariance = inverse @ around.products(2).about(products.centre)[:, :-1, :-1] @ inverse
    else:
        covariance = ridge.covariance(around, sites)
    slopes = covariance[:, int(around.sample.intercept) :, int(around.sample.intercept) :]
    first, second = np.triu_indices(slopes.shape[1], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return slopes[:, first, second] / np.sqrt(
            slopes[:, first, first] * slopes[:, second, second]
        )
