"""Unpenalised GWR as a linear operator, applied to many responses at once."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Array
from gwselect._engine.local import Smoother
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Sites
from gwselect._engine.runner import Runner
from gwselect._models.linear import contrasts, solve, with_offsets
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
    around: Neighborhoods, sites: Sites, degree: int, term: int
) -> Iterator[tuple[slice, csr_array]]:
    """Yield the rows of the matrix that takes y to one coefficient, or with -1 to the fit."""
    sample = around.sample
    products = around.products(degree=degree)
    wanted = np.ones(sites.x.shape, bool) if sites.terms is None else sites.terms
    inverse = solve(products, with_offsets(wanted, degree), sites.x, invert=True).inverse
    directions = np.einsum("tjm,tm->tj", inverse, contrasts(products.centre, sites.x)[:, :, term])
    for part, rows in around.batches():
        entries = np.empty(len(rows.index))
        apply_directions(
            sample.space.points, sample.columns, sample.weights, sample.intercept, rows,
            around.frames[part], np.ascontiguousarray(directions[part]), entries,
        )  # fmt: skip
        shape = (len(rows.starts) - 1, sample.n)
        yield part, csr_array((entries, rows.index.astype(np.int64), rows.starts), shape=shape)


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
    for part, matrix in operator_rows(around, sites, degree, -1):
        total += matrix.T @ sites.y[part]
    return total
