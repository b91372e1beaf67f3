"""The joint distribution of unpenalised local coefficients: at a place, and averaged over places.

At target t they are Lₜy, with Lₜ = (X'WX)⁻¹ X'W. Their average is Ay, with A = Σₜ Lₜ / T.
Neighbouring targets share most of their data, so its variance comes from A, and not from theirs.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.linear import contrasts, solve, with_offsets
from gwselect._estimators.operators import operator_rows

# A is averaged over enough targets that their kernel weights at a row add up to this. Its
# variances are then too large by about the reciprocal, and its cost is linear in the rows.
_OVERLAP = 200
_FEWEST_AVERAGED = 2000


def local_covariances(
    linear: Smoother, residuals: Floats | None, targets: Targets, degree: int, runner: Runner
) -> Floats:
    """Return (targets, columns, columns): per unit of dispersion, or clustered by `residuals`."""
    smoother, job = linear.on(replace(linear.sample, payload=residuals)), partial(_sandwich, degree)
    return smoother.stack(job, targets, runner, degree=degree, listed_passes=2)


def _sandwich(degree: int, around: Neighborhoods) -> Floats:
    products, targets = around.products(degree=degree), around.targets
    inverse = solve(products, with_offsets(targets.wanted, degree), targets.x, invert=True).inverse
    if around.sample.payload is None:
        middle = around.products(2, degree).about(products.centre)
    else:
        middle = around.group_scores(around.sample.payload, products)[0]
    directions = inverse @ contrasts(products.centre, targets.x)[:, :, :-1]
    return directions.mT @ middle[:, :-1, :-1] @ directions


def averaged_targets(fitted: Mask, mass: Floats) -> Indices:
    """Choose the targets that stand for all in A; `mass` is each one's sum of kernel weights."""
    rows = np.flatnonzero(fitted)
    enough = max(_FEWEST_AVERAGED, int(_OVERLAP * len(rows) / np.median(mass[rows])))
    return np.sort(np.random.default_rng(0).permutation(rows)[:enough])


def mean_operator(
    linear: Smoother, estimable: Mask, targets: Targets, degree: int, runner: Runner
) -> Floats:
    """Return A', (rows, columns). A column is averaged over the targets where it is `estimable`."""
    targets = replace(targets, payload=estimable / np.maximum(estimable.sum(axis=0), 1))
    job = partial(_summed_rows, degree)
    blocks = linear.map(job, targets, runner, degree=degree, listed_passes=2)
    return sum(blocks, np.zeros(linear.sample.x.shape))


def _summed_rows(degree: int, around: Neighborhoods) -> Floats:
    shares, total = required(around.targets.payload), np.zeros(around.sample.x.shape)
    for column, part, matrix in operator_rows(around, degree, range(around.sample.p)):
        total[:, column] += matrix.T @ shares[part, column]
    return total
