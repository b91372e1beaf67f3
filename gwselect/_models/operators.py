"""Unpenalised GWR as a linear operator, applied to many responses at once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Array
from gwselect._engine.local import Smoother
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Estimates, Sites
from gwselect._engine.runner import Runner
from gwselect._models.linear import contrasts, solve, unsolvable, with_offsets
from gwselect._space.rows import apply_directions


def smooth(
    smoother: Smoother, responses: Array, sites: Sites, runner: Runner, degree: int
) -> Array:
    """Regress each column of `responses` on the sample's x, or on each site's `terms`.

    Returns (sites, terms + 1, responses): the local coefficients, then the fitted value.
    """
    sample = smoother.sample
    joint = sample.linear(np.column_stack([sample.x, responses[:, :-1]]), responses[:, -1])
    job = partial(_smooth_block, degree=degree)
    return smoother.on(joint).stack(job, sites, runner, degree=degree, listed_passes=degree)


def _smooth_block(around: Neighborhoods, sites: Sites, degree: int) -> Array:
    p, width = sites.x.shape[1], around.sample.p
    products = around.products(degree=degree)
    wanted = np.zeros((len(sites), width), bool)
    wanted[:, :p] = True if sites.terms is None else sites.terms
    inverse = solve(products, with_offsets(wanted, degree), sites.x, invert=True).inverse
    responses = [*range(p, width), -1]
    directions = contrasts(products.centre, sites.x).mT @ inverse
    estimates = directions @ products.gram[:, :-1, responses]
    estimates[:, [0, p]] += products.centre[:, None, responses]
    return estimates


def operator_rows(
    around: Neighborhoods, sites: Sites, degree: int, terms: Iterable[int] = (-1,)
) -> Iterator[tuple[int, slice, csr_array]]:
    """Yield rows of the matrices that take y to each term's coefficient, or with -1 to the fit.

    Each comes with its position in `terms` and its part of the sites. A row is zero where the
    term cannot be estimated.
    """
    sample = around.sample
    products = around.products(degree=degree)
    wanted = with_offsets(
        np.ones(sites.x.shape, bool) if sites.terms is None else sites.terms, degree
    )
    solution = solve(products, wanted, sites.x, invert=True)
    solution.inverse[unsolvable(products, solution, wanted)] = 0
    directions = (
        solution.inverse @ contrasts(products.centre, sites.x)[:, :, list(terms)]
    ).transpose(2, 0, 1)
    for part, rows in around.batches():
        index, shape = rows.neighbours.astype(np.int64), (len(rows.starts) - 1, sample.n)
        for position, direction in enumerate(directions):
            entries = np.empty(len(index))
            apply_directions(
                sample.space.points, sample.columns, sample.weights, sample.intercept, rows,
                around.frames[part], np.array(direction[part], order="C"), entries,
            )  # fmt: skip
            yield position, part, csr_array((entries, index.copy(), rows.starts), shape=shape)


def residual_shares(fit: Estimates, weights: Array) -> Array:
    """Return the share of each row's error variance that its residual keeps."""
    shares = 1 - 2 * fit.influence + weights * fit.eta_variance
    return np.maximum(np.nan_to_num(shares, nan=1), 0.05)


def smooth_transposed(
    smoother: Smoother, values: Array, sites: Sites, runner: Runner, degree: int
) -> Array:
    """Return S'values, where S takes y to the fitted values at the sites."""
    job = partial(_transposed_block, degree=degree)
    # The sites carry `values` to their blocks in place of a response.
    blocks = smoother.map(job, replace(sites, y=values), runner, degree=degree, listed_passes=2)
    return sum(blocks, np.zeros((smoother.sample.n, values.shape[1])))


def _transposed_block(around: Neighborhoods, sites: Sites, degree: int) -> Array:
    total = np.zeros((around.sample.n, sites.y.shape[1]))
    for _, part, matrix in operator_rows(around, sites, degree):
        total += matrix.T @ sites.y[part]
    return total
