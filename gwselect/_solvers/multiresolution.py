"""Compiled passes over a tree of knots, for the pooled model's fields.

Knots are numbered from the top, so that parents come before their children. Knot k has the value

    u[k] = Σ weight × u[parent] + sd[k] × v[k],

or u = L v, and a row's coefficients are interpolated from u in the same way. Arrays of values are
(knots, columns, responses). `scratch` is zeros, in the shape of three knots' values.

The preconditioner lumps each row's information on its knots, as a lumped mass matrix does, and
treats each knot as if it had one parent at a time. Gaussian elimination then takes one sweep up
and one down, as in the Kalman smoother on a tree (Chou, Willsky and Benveniste 1994).
"""

from collections.abc import Callable
from typing import NamedTuple

from gwselect._arrays import Floats, Indices
from gwselect._compile import no_refcount, vectorised_no_refcount
from gwselect._solvers.lanes import PARENTS, add_matmul, add_scaled, at, gather, scatter, stack

Pass = Callable[..., None]


class Interpolation(NamedTuple):
    """Each child's parents among the knots, and their weights, which add up to 1."""

    parents: Indices
    weights: Floats


class Tree(NamedTuple):
    interpolation: Interpolation
    top: int  # So many knots have no parents. In the preconditioner they hang from a `root`.
    inner: int  # The knots from here on, which are most of them, have no children.


class Factor(NamedTuple):
    """The preconditioner, as `eliminate` leaves it."""

    tree: Tree
    sd: Floats
    inverse_sd: Floats
    gains: Floats  # Each knot's −E.


@no_refcount
def make_linear(
    points: Floats, radii: Floats, knots: Floats, ridge: float, stencil: Interpolation
) -> None:
    """Turn each point's kernel weights into those of a locally linear fit to its parents.

    With the weights w adding up to 1, let d be the parents' offsets from their weighted mean, in
    radii, S = Σ w dd' + ridge × I, and c the point's own. The new weights are w (1 + d'S⁻¹c).
    """
    (parents, weights), dx, dy, dz = stencil, stack(), stack(), stack()
    for i in range(len(points)):
        total = cx = cy = cz = 0.0
        for slot in range(PARENTS):
            knot, w, scale = parents[i, slot], weights[i, slot], 1 / radii[i]
            dx[slot] = (knots[knot, 0] - points[i, 0]) * scale
            dy[slot] = (knots[knot, 1] - points[i, 1]) * scale
            dz[slot] = (knots[knot, 2] - points[i, 2]) * scale
            total, cx, cy, cz = total + w, cx - w * dx[slot], cy - w * dy[slot], cz - w * dz[slot]
        cx, cy, cz = cx / total, cy / total, cz / total
        xx, yy, zz, xy, xz, yz = ridge, ridge, ridge, 0.0, 0.0, 0.0
        for slot in range(PARENTS):
            x, y, z, w = dx[slot] + cx, dy[slot] + cy, dz[slot] + cz, weights[i, slot] / total
            xx, yy, zz = xx + w * x * x, yy + w * y * y, zz + w * z * z
            xy, xz, yz = xy + w * x * y, xz + w * x * z, yz + w * y * z
            dx[slot], dy[slot], dz[slot], weights[i, slot] = x, y, z, w
        # Solve S s = c: eliminate x, then y, and substitute back.
        yy, yz, zz = yy - xy * xy / xx, yz - xy * xz / xx, zz - xz * xz / xx
        cy, cz = cy - xy * cx / xx, cz - xz * cx / xx
        sz = (cz - yz * cy / yy) / (zz - yz * yz / yy)
        sy = (cy - yz * sz) / yy
        sx = (cx - xy * sy - xz * sz) / xx
        for slot in range(PARENTS):
            weights[i, slot] *= 1 + dx[slot] * sx + dy[slot] * sy + dz[slot] * sz


@no_refcount
def descend(tree: Tree, sd: Floats, v: Floats, u: Floats, scratch: Floats) -> None:
    """Write u = L v."""
    (parents, weights), (total, p, m), inherited = tree.interpolation, v.shape, at(scratch, 0)
    for k in range(total):
        if k >= tree.top:
            gather(inherited, at(parents, k), at(weights, k), at(u, 0), p * m)
        add_scaled(at(u, k), inherited, at(sd, k), at(v, k), p, m)


@no_refcount
def ascend(tree: Tree, sd: Floats, u: Floats, scratch: Floats) -> None:
    """Replace u by L' u."""
    (parents, weights), (total, p, m), zeros = tree.interpolation, u.shape, at(scratch, 0)
    for k in range(total - 1, -1, -1):
        if k >= tree.top:
            scatter(at(u, k), at(parents, k), at(weights, k), at(u, 0), p * m)
        add_scaled(at(u, k), zeros, at(sd, k), at(u, k), p, m)


@no_refcount
def add_interpolated(
    stencil: Interpolation, rows: Indices, u: Floats, out: Floats, scratch: Floats
) -> None:
    """Add each child's coefficients to its row of `out`; a row may have several children."""
    (parents, weights), (_, p, m), own, one = stencil, u.shape, at(scratch, 0), stack()
    one[0] = 1.0
    for i in range(len(rows)):
        gather(own, at(parents, i), at(weights, i), at(u, 0), p * m)
        add_matmul(at(out, rows[i]), at(out, rows[i]), one, own, (1, 1, p * m))


@no_refcount
def add_row_products(x: Floats, coef: Floats, out: Floats) -> None:
    """Add x[i] @ coef[i] to each out[i]."""
    for i in range(len(x)):
        add_matmul(at(out, i), at(out, i), at(x, i), at(coef, i), (1, x.shape[1], out.shape[1]))


@vectorised_no_refcount
def make_bumps(chords: Floats, near: Indices, radii: Floats, bumps: Floats, totals: Floats) -> None:
    """Write Wendland's function of each distance but a point's last, and each point's sum of them.

    A taper ends at the last distance, that of the nearest centre which is left out. It keeps the
    sum continuous.
    """
    count = chords.shape[1] - 1
    for i in range(len(chords)):
        total, scale = 0.0, 1 / (chords[i, count] + 1e-150)
        for slot in range(count):
            u = min(chords[i, slot] / (radii[near[i, slot]] + 1e-150), 1.0)
            bumps[i, slot] = (1 - u) ** 4 * (1 + 4 * u) * (1 - (chords[i, slot] * scale) ** 4)
            total += bumps[i, slot]
        totals[i] = total


@no_refcount
def add_product(stencil: Interpolation, x: Floats, u: Floats, out: Floats, scratch: Floats) -> None:
    """Add each row's x times its coefficients to `out`, which is (rows, responses)."""
    (parents, weights), (_, p, m), coef = stencil, u.shape, at(scratch, 0)
    for i in range(len(out)):
        gather(coef, at(parents, i), at(weights, i), at(u, 0), p * m)
        add_matmul(at(out, i), at(out, i), at(x, i), coef, (1, p, m))


@no_refcount
def add_transposed(
    stencil: Interpolation, x: Floats, w: Floats, y: Floats, u: Floats, scratch: Floats
) -> None:
    """Add the transpose of `add_product`, applied to w × y, to u."""
    (parents, weights), (_, p, m) = stencil, u.shape
    zeros, weighted, products = at(scratch, 0), at(scratch, 1), at(scratch, 2)
    for i in range(len(y)):
        add_matmul(weighted, zeros, at(w, i), at(y, i), (1, 1, m))
        if m == 1:  # The same product, with the vector instructions along x.
            add_matmul(products, zeros, weighted, at(x, i), (1, 1, p))
        else:
            add_matmul(products, zeros, at(x, i), weighted, (p, 1, m))
        scatter(products, at(parents, i), at(weights, i), at(u, 0), p * m)


@no_refcount
def lump(stencil: Interpolation, x: Floats, w: Floats, blocks: Floats, scratch: Floats) -> None:
    """Share each row's information w x x' out among its parents."""
    p, zeros, weighted, information = x.shape[1], at(scratch, 0), at(scratch, 1), at(scratch, 2)
    for i in range(len(x)):
        add_matmul(weighted, zeros, at(w, i), at(x, i), (1, 1, p))
        add_matmul(information, zeros, at(x, i), weighted, (p, 1, p))
        _scatter_absolute(stencil, i, scratch[2], blocks)


@no_refcount
def _scatter_absolute(stencil: Interpolation, child: int, own: Floats, blocks: Floats) -> None:
    """Like `scatter`, without the weights' signs: information must stay positive."""
    sizes = stack()
    for slot in range(PARENTS):
        sizes[slot] = abs(stencil.weights[child, slot])
    scatter(at(own, 0), at(stencil.parents, child), sizes, at(blocks, 0), own.size)


@no_refcount
def eliminate(factor: Factor, root: Floats, scratch: Floats) -> None:
    """Factorise the preconditioner: turn each knot's lumped information J into −E, in place.

    With S = diag(sd) and G = S J S, the gain E = G (G + I)⁻¹ is the share of the knot's increment
    that the data determine. The Schur complement S⁻¹ E S⁻¹ is passed on to its parents.
    """
    (tree, sd, inverse_sd, blocks), (total, p) = factor, factor.sd.shape
    scaled, inverse, left = scratch[0], scratch[1], scratch[2]
    for k in range(total - 1, -1, -1):
        for i in range(p):
            for j in range(p):
                scaled[i, j] = inverse[i, j] = sd[k, i] * blocks[k, i, j] * sd[k, j]
                left[i, j] = 0.0
            inverse[i, i] += 1.0
        invert(inverse)
        add_matmul(at(blocks, k), at(left, 0), at(scaled, 0), at(inverse, 0), (p, p, p))
        for i in range(p):
            for j in range(i + 1):
                # Of two mirror entries, that in the row of the smaller sd has kept its digits.
                gain = blocks[k, i, j] if sd[k, i] < sd[k, j] else blocks[k, j, i]
                blocks[k, i, j] = blocks[k, j, i] = -gain
                left[i, j] = left[j, i] = gain * inverse_sd[k, i] * inverse_sd[k, j]
        if k >= tree.top:
            _scatter_absolute(tree.interpolation, k, left, blocks)
        for i in range(p if k < tree.top else 0):
            for j in range(p):
                root[i, j] += left[i, j]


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


@no_refcount
def solve_up(
    factor: Factor, r: Floats, v: Floats, u: Floats, root: Floats, scratch: Floats
) -> None:
    """Write each v as if its parents were 0, and pass the rest of the residual r up to them.

    `u` collects what is passed up. Only the inner knots need it, and theirs start as zeros.
    """
    (((parents, weights), top, inner), sd, inverse_sd, gains), (total, p, m) = factor, v.shape
    zeros, own, change, one = at(scratch, 0), at(scratch, 1), at(scratch, 2), stack()
    one[0] = 1.0
    for k in range(total - 1, -1, -1):
        received = at(u, k) if k < inner else zeros
        add_scaled(own, at(r, k), at(sd, k), received, p, m)
        # E is symmetric, so a single response can be taken as a row, which vectorises.
        left, right = (own, at(gains, k)) if m == 1 else (at(gains, k), own)
        add_matmul(change, zeros, left, right, (1, p, p) if m == 1 else (p, p, m))
        add_matmul(at(v, k), own, one, change, (1, 1, p * m))
        add_scaled(own, received, at(inverse_sd, k), change, p, m)
        if k >= top:
            scatter(own, at(parents, k), at(weights, k), at(u, 0), p * m)
        else:
            add_matmul(at(root, 0), at(root, 0), one, own, (1, 1, p * m))


@no_refcount
def solve_down(factor: Factor, root: Floats, v: Floats, u: Floats, scratch: Floats) -> None:
    """Correct each v for its parents' values, from the `root` down; `u` takes those values."""
    (((parents, weights), top, inner), sd, inverse_sd, gains), (total, p, m) = factor, v.shape
    zeros, scaled, inherited = at(scratch, 0), at(scratch, 1), at(root, 0)
    for k in range(total):
        if k >= top:
            inherited = at(scratch, 2)
            gather(inherited, at(parents, k), at(weights, k), at(u, 0), p * m)
        add_scaled(scaled, zeros, at(inverse_sd, k), inherited, p, m)
        left, right = (scaled, at(gains, k)) if m == 1 else (at(gains, k), scaled)
        add_matmul(at(v, k), at(v, k), left, right, (1, p, p) if m == 1 else (p, p, m))
        if k < inner:
            add_scaled(at(u, k), inherited, at(sd, k), at(v, k), p, m)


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
    step = norm / curvature
    for i in range(len(v)):
        v[i] += step * direction[i]
        residual[i] -= step * update[i]
    return step
