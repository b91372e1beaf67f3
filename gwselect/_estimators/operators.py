"""Unpenalised GWR as a linear operator, applied to many responses at once.

A target's coefficients are (X'WX)⁻¹ X'W y, and its fitted value is x' times that: a row of the hat
matrix S. This module applies those maps and the transpose of S, and lists their rows, without ever
holding an n × n matrix.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Floats, required
from gwselect._engine import Estimates, Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.aliasing import Aliasing
from gwselect._engine.linear import contrasts, solve, unsolvable, with_offsets
from gwselect._space.records import Rows
from gwselect._space.rows import apply_directions


def smooth(
    smoother: Smoother,
    responses: Floats,
    targets: Targets,
    runner: Runner,
    degree: int,
    leave_out: bool = False,
) -> Floats:
    """Regress each column of `responses` on the sample's x, or on each target's selection.

    Returns (targets, columns + 1, responses): the local coefficients, then the fitted value.
    """
    sample = smoother.sample
    joint = sample.linear(np.column_stack([sample.x, responses[:, :-1]]), responses[:, -1])
    job = partial(_smooth_block, degree=degree)
    return smoother.on(joint).stack(
        job, targets, runner, leave_out=leave_out, degree=degree, listed_passes=degree
    )


def _smooth_block(around: Neighborhoods, degree: int) -> Floats:
    targets, p, width = around.targets, around.targets.x.shape[1], around.sample.p
    products = around.products(degree=degree)
    wanted = np.zeros((len(targets), width), bool)
    wanted[:, :p] = targets.wanted
    inverse = solve(products, with_offsets(wanted, degree), targets.x, invert=True).inverse
    responses = [*range(p, width), -1]
    directions = contrasts(products.centre, targets.x).mT @ inverse
    estimates = directions @ products.gram[:, :-1, responses]
    estimates[:, [0, p]] += products.centre[:, None, responses]
    return estimates


def operator_rows(
    around: Neighborhoods, degree: int, columns: Iterable[int] = (-1,)
) -> Iterator[tuple[int, slice, csr_array]]:
    """Yield rows of the matrices that take y to each column's coefficient, or with -1 to the fit.

    Each comes with its position in `columns` and its part of the targets. A row is zero where the
    column cannot be estimated.
    """
    for part, rows, entries in operator_entries(around, degree, columns):
        for position, line in enumerate(entries):
            yield position, part, as_matrix(rows, line, around.sample.n)


def as_matrix(rows: Rows, entries: Floats, n: int) -> csr_array:
    shape = len(rows.starts) - 1, n
    return csr_array((entries, rows.neighbours.astype(np.int64), rows.starts), shape=shape)


def operator_entries(
    around: Neighborhoods, degree: int, columns: Iterable[int]
) -> Iterator[tuple[slice, Rows, Floats]]:
    """Like `operator_rows`, with each part's neighbours, and a line of their entries per column."""
    around = around.listed_once() if degree else around
    sample, targets = around.sample, around.targets
    products, wanted = around.products(degree=degree), with_offsets(targets.wanted, degree)
    squares = solve(products, wanted, targets.x, invert=True)
    squares.inverse[unsolvable(products, squares, wanted)] = 0
    maps = contrasts(products.centre, targets.x)
    aliased = Aliasing.of(sample, products, targets.wanted, squares.used[:, : sample.p]).aliased
    maps[:, :, :-1] *= ~aliased[:, None]
    directions = np.ascontiguousarray((squares.inverse @ maps[:, :, list(columns)]).mT)
    for part, rows in around.batches():
        entries = np.empty((directions.shape[1], len(rows.neighbours)))
        apply_directions(sample.data, rows, around.frames[part], directions[part], entries)
        yield part, rows, entries


def residual_shares(fit: Estimates, weights: Floats) -> Floats:
    """Return Var(residual) / Var(error) for each row: 1 − 2 Sᵢᵢ + aᵢ Var(fit), at least 0.05."""
    shares = 1 - 2 * fit.influence + weights * required(fit.eta_variance)
    return np.maximum(np.nan_to_num(shares, nan=1), 0.05)


def smooth_transposed(
    smoother: Smoother, values: Floats, targets: Targets, runner: Runner, degree: int
) -> Floats:
    """Return S'values, where S takes y to the fitted values at the targets."""
    job, targets = partial(_transposed_block, degree=degree), replace(targets, payload=values)
    blocks = smoother.map(job, targets, runner, degree=degree, listed_passes=2)
    return sum(blocks, np.zeros((smoother.sample.n, values.shape[1])))


def _transposed_block(around: Neighborhoods, degree: int) -> Floats:
    values = required(around.targets.payload)
    parts = (matrix.T @ values[part] for _, part, matrix in operator_rows(around, degree))
    return sum(parts, np.zeros(1))
