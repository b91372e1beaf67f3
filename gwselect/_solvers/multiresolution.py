"""Compiled passes over a tree of knots, for the pooled model's fields.

Knots are numbered from the top, so that parents come before their children. Knot k has the value

    u[k] = Σ weight × u[parent] + sd[k] × v[k],

or u = L v, and a row's coefficients are interpolated from u in the same way. Arrays of values are
(knots, columns, responses). `scratch` is room for three of one knot's values.

The preconditioner lumps each row's information on its knots, as a lumped mass matrix does, and
treats each knot as if it had one parent at a time. Gaussian elimination then takes one sweep up
and one down, as in the Kalman smoother on a tree (Chou, Willsky and Benveniste 1994).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe import ndarray

from gwselect._arrays import Floats, Indices
from gwselect._compile import no_refcount, vectorised_no_refcount
from gwselect._solvers.lanes import LANES, add_lanes

PARENTS = 8
_as_tuple: Any = ndarray.to_fixed_tuple
Pass = Callable[..., None]


class Interpolation(NamedTuple):
    """Each child's parents among the knots, and their weights, which add up to 1."""

    parents: Indices
    weights: Floats


class Tree(NamedTuple):
    interpolation: Interpolation
    top: int  # So many knots have no parents. In the preconditioner they hang from a `root`.


Factor = tuple[Tree, Floats, Floats]  # A tree, its sd, and what `eliminate` made of its blocks.


@vectorised_no_refcount
def _gather(stencil: Interpolation, child: int, values: Floats, out: Floats) -> None:
    """Interpolate a child from its parents' flattened values."""
    # As tuples they stay in registers, which lets the loop over the values vectorise.
    parents = _as_tuple(stencil.parents[child], PARENTS)
    weights = _as_tuple(stencil.weights[child], PARENTS)
    for i in range(len(out)):
        total = 0.0
        for slot in range(PARENTS):
            total += weights[slot] * values[parents[slot], i]
        out[i] = total


@vectorised_no_refcount
def _scatter(stencil: Interpolation, child: int, own: Floats, values: Floats) -> None:
    """The transpose of `_gather`: share a child's values out among its parents."""
    size, whole = len(own), len(own) - len(own) % LANES
    for slot in range(PARENTS):
        parent, weight = stencil.parents[child, slot], stencil.weights[child, slot]
        for i in range(0, whole, LANES):
            add_lanes(values, parent * size + i, weight, own, i)
        for i in range(whole, size):
            values[parent, i] += weight * own[i]


@vectorised_no_refcount
def descend(tree: Tree, sd: Floats, v: Floats, u: Floats, scratch: Floats) -> None:
    """Write u = L v."""
    total, p, m = v.shape
    flat, increments = u.reshape(total, p * m), v.reshape(total, p * m)
    inherited, sds = scratch[0].reshape(p * m), scratch[1].reshape(p * m)
    inherited.fill(0.0)
    for k in range(total):
        _repeat(sd[k], scratch[1])
        if k >= tree.top:
            _gather(tree.interpolation, k, flat, inherited)
        for i in range(p * m):
            flat[k, i] = inherited[i] + sds[i] * increments[k, i]


@vectorised_no_refcount
def ascend(tree: Tree, sd: Floats, u: Floats, scratch: Floats) -> None:
    """Replace u by L' u."""
    total, p, m = u.shape
    flat, own, sds = u.reshape(total, p * m), scratch[0].reshape(p * m), scratch[1].reshape(p * m)
    for k in range(total - 1, -1, -1):
        _repeat(sd[k], scratch[1])
        for i in range(p * m):
            own[i] = flat[k, i]
            flat[k, i] *= sds[i]
        if k >= tree.top:
            _scatter(tree.interpolation, k, own, flat)


@vectorised_no_refcount
def add_interpolated(stencil: Interpolation, u: Floats, out: Floats, scratch: Floats) -> None:
    """Add each row's coefficients to `out`."""
    total, p, m = u.shape
    flat, rows = u.reshape(total, p * m), out.reshape(len(out), p * m)
    own = scratch[0].reshape(p * m)
    for i in range(len(out)):
        _gather(stencil, i, flat, own)
        add(rows[i], 1.0, own)


@vectorised_no_refcount
def add_product(stencil: Interpolation, x: Floats, u: Floats, out: Floats, scratch: Floats) -> None:
    """Add each row's x times its coefficients to `out`, which is (rows, responses)."""
    total, p, m = u.shape
    flat, coef = u.reshape(total, p * m), scratch[0]
    own = coef.reshape(p * m)
    for i in range(len(out)):
        _gather(stencil, i, flat, own)
        if m == 1:  # An inner loop of one step would cost more than its work.
            for j in range(p):
                out[i, 0] += x[i, j] * own[j]
        for j in range(p if m > 1 else 0):
            for c in range(m):
                out[i, c] += x[i, j] * coef[j, c]


@vectorised_no_refcount
def add_transposed(
    stencil: Interpolation, x: Floats, weights: Floats, y: Floats, u: Floats, scratch: Floats
) -> None:
    """Add the transpose of `add_product`, applied to weights × y, to u."""
    total, p, m = u.shape
    flat, products = u.reshape(total, p * m), scratch[0]
    own = products.reshape(p * m)
    for i in range(len(y)):
        for j in range(p):
            weighted = weights[i] * x[i, j]
            own[j * m] = weighted * y[i, 0]
            for c in range(m if m > 1 else 0):
                products[j, c] = weighted * y[i, c]
        _scatter(stencil, i, own, flat)


@vectorised_no_refcount
def lump(stencil: Interpolation, x: Floats, w: Floats, blocks: Floats, scratch: Floats) -> None:
    """Share each row's information w x x' out among its parents."""
    total, p = blocks.shape[:2]
    flat, own = blocks.reshape(total, p * p), scratch[0].reshape(p * p)
    for i in range(len(x)):
        for j in range(p):
            for m in range(p):
                own[j * p + m] = w[i] * x[i, j] * x[i, m]
        _scatter_absolute(stencil, i, own, flat)


@vectorised_no_refcount
def _scatter_absolute(stencil: Interpolation, child: int, own: Floats, values: Floats) -> None:
    """Like `_scatter`, without the weights' signs: information must stay positive."""
    for slot in range(PARENTS):
        parent, weight = stencil.parents[child, slot], abs(stencil.weights[child, slot])
        for i in range(len(own)):
            values[parent, i] += weight * own[i]


@vectorised_no_refcount
def eliminate(tree: Tree, sd: Floats, blocks: Floats, root: Floats, scratch: Floats) -> None:
    """Factorise the preconditioner: turn each knot's lumped information J into E S⁻¹, in place.

    With S = diag(sd) and G = S J S, the gain E = G (G + I)⁻¹ is the share of the knot's increment
    that the data determine. The Schur complement S⁻¹ E S⁻¹ is passed on to its parents.
    """
    total, p = sd.shape
    scaled, inverse, left = scratch[0], scratch[1], scratch[2]
    flat, own = blocks.reshape(total, p * p), left.reshape(p * p)
    for k in range(total - 1, -1, -1):
        for i in range(p):
            for j in range(p):
                scaled[i, j] = inverse[i, j] = sd[k, i] * blocks[k, i, j] * sd[k, j]
            inverse[i, i] += 1.0
        invert(inverse)
        _multiply(blocks[k], scaled, inverse, np.bool_(False))
        for i in range(p):
            for j in range(i + 1):
                # Of two mirror entries, that in the row of the smaller sd has kept its digits.
                gain = blocks[k, i, j] if sd[k, i] < sd[k, j] else blocks[k, j, i]
                blocks[k, i, j], blocks[k, j, i] = gain / sd[k, j], gain / sd[k, i]
                left[i, j] = left[j, i] = gain / sd[k, i] / sd[k, j]
        if k >= tree.top:
            _scatter_absolute(tree.interpolation, k, own, flat)
        else:
            add(root.reshape(p * p), 1.0, own)


@no_refcount
def _multiply(out: Floats, matrix: Floats, values: Floats, transposed: bool) -> None:
    """Write matrix @ values, or the same with the matrix's transpose."""
    p, m = values.shape
    whole, flat = m - m % LANES, matrix.reshape(p * p)
    down, across = (1, p) if transposed else (p, 1)
    out.fill(0.0)
    for i in range(p):
        for j in range(p):
            entry = flat[j * down + i * across]
            for c in range(0, whole, LANES):
                add_lanes(out, j * m + c, entry, values, i * m + c)
            for c in range(whole, m):
                out[j, c] += entry * values[i, c]


@vectorised_no_refcount
def invert(matrix: Floats) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan steps."""
    p = len(matrix)
    for pivot in range(p):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for j in range(p):
            matrix[pivot, j] *= scale
        for i in range(p):
            if i != pivot:
                factor, matrix[i, pivot] = matrix[i, pivot], 0.0
                for j in range(p):
                    matrix[i, j] -= factor * matrix[pivot, j]


@vectorised_no_refcount
def solve_up(parts: Factor, r: Floats, v: Floats, u: Floats, root: Floats, scratch: Floats) -> None:
    """Write each v as if its parents were 0, and pass the rest of the residual r up to them.

    `u` collects what is passed up.
    """
    (tree, sd, gains), (total, p, m) = parts, v.shape
    rows = scratch.reshape(3, p * m)
    own, taken, sds = rows[0], rows[1], rows[2]
    flat, wanted, out = u.reshape(total, p * m), r.reshape(total, p * m), v.reshape(total, p * m)
    flat.fill(0.0)
    for k in range(total - 1, -1, -1):
        _repeat(sd[k], scratch[2])
        for i in range(p * m):
            own[i] = wanted[k, i] + sds[i] * flat[k, i]
        _multiply(scratch[1], gains[k], scratch[0], np.bool_(True))
        for i in range(p * m):
            out[k, i] = own[i] - sds[i] * taken[i]
            own[i] = flat[k, i] - taken[i]
        if k >= tree.top:
            _scatter(tree.interpolation, k, own, flat)
        else:
            add(root.reshape(p * m), 1.0, own)


@vectorised_no_refcount
def solve_down(parts: Factor, root: Floats, v: Floats, u: Floats, scratch: Floats) -> None:
    """Correct each v for its parents' values, from the `root` down; `u` takes those values."""
    (tree, sd, gains), (total, p, m) = parts, v.shape
    rows = scratch.reshape(3, p * m)
    own, taken, sds = rows[0], rows[1], rows[2]
    flat, out = u.reshape(total, p * m), v.reshape(total, p * m)
    for k in range(total):
        _repeat(sd[k], scratch[2])
        if k >= tree.top:
            _gather(tree.interpolation, k, flat, own)
        else:
            own.fill(0.0)
            add(own, 1.0, root.reshape(p * m))
        _multiply(scratch[1], gains[k], scratch[0], np.bool_(False))
        for i in range(p * m):
            out[k, i] -= taken[i]
            flat[k, i] = own[i] + sds[i] * out[k, i]


@no_refcount
def _repeat(values: Floats, out: Floats) -> None:
    for j in range(len(values)):
        for c in range(out.shape[1]):
            out[j, c] = values[j]


@vectorised_no_refcount
def add(total: Floats, factor: float, part: Floats) -> None:
    """Add a multiple of `part`; SciPy's BLAS would hold the GIL."""
    for i in range(len(total)):
        total[i] += factor * part[i]


@vectorised_no_refcount
def conjugate_step(
    norm: float, fixed: int, direction: Floats, update: Floats, v: Floats, residual: Floats
) -> float:
    """Move v along a direction of conjugate gradients, and return the length of the step.

    `update` is A'WA times the direction. It gains the penalty's part, but for the `fixed` first.
    """
    curvature = 0.0
    for i in range(len(v)):
        update[i] += direction[i] if i >= fixed else 0.0
        curvature += direction[i] * update[i]
    add(v, norm / curvature, direction)
    add(residual, -norm / curvature, update)
    return norm / curvature
