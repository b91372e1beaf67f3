"""Passes over a pyramid of knots, for the pooled multiscale model.

Knots are numbered from the top, so parents come before their children. Knot k holds
u[k] = Σ weight × u[parent] + spread[k] × v[k], and a row's coefficients are a weighted mean of u
at its own parents. Arrays of values are (knots, terms, columns): each column is another response.
`spare` is room for three of one knot's values.
"""

from typing import NamedTuple

from gwselect._arrays import Floats, Indices
from gwselect._compile import borrowing, in_place
from gwselect._solvers.lanes import LANES, add_lanes

PARENTS = 8  # A multiple of 4, for the loops below.


class Links(NamedTuple):
    """Each child's parents among the knots, and their weights, which add up to 1."""

    parents: Indices
    weights: Floats


@in_place
def _pull(links: Links, child: int, values: Floats, out: Floats) -> None:
    """Write the weighted mean of the flattened values at a child's parents."""
    parents, weights = links
    for i in range(len(out)):
        out[i] = 0.0
    for slot in range(0, PARENTS, 4):
        a, b = parents[child, slot], parents[child, slot + 1]
        c, d = parents[child, slot + 2], parents[child, slot + 3]
        wa, wb = weights[child, slot], weights[child, slot + 1]
        wc, wd = weights[child, slot + 2], weights[child, slot + 3]
        for i in range(len(out)):
            out[i] += wa * values[a, i] + wb * values[b, i] + wc * values[c, i] + wd * values[d, i]


@in_place
def _push(links: Links, child: int, own: Floats, values: Floats) -> None:
    """The transpose of `_pull`: share a child's values out among its parents."""
    parents, weights = links
    for slot in range(PARENTS):
        parent, weight = parents[child, slot], weights[child, slot]
        for i in range(len(own)):
            values[parent, i] += weight * own[i]


@in_place
def descend(links: Links, spread: Floats, v: Floats, u: Floats, spare: Floats) -> None:
    """Write the knots' values u, from their own parts v."""
    total, p, m = v.shape
    flat, parts = u.reshape(total, p * m), v.reshape(total, p * m)
    inherited, spreads = spare[0].reshape(p * m), spare[1].reshape(p * m)
    for k in range(total):
        _repeat(spread[k], spare[1])
        if k:
            _pull(links, k, flat, inherited)
        for i in range(p * m):
            flat[k, i] = (inherited[i] if k else 0.0) + spreads[i] * parts[k, i]


@in_place
def ascend(links: Links, spread: Floats, u: Floats, spare: Floats) -> None:
    """The transpose of `descend`, in place."""
    total, p, m = u.shape
    flat, own, spreads = u.reshape(total, p * m), spare[0].reshape(p * m), spare[1].reshape(p * m)
    for k in range(total - 1, -1, -1):
        _repeat(spread[k], spare[1])
        for i in range(p * m):
            own[i] = flat[k, i]
            flat[k, i] *= spreads[i]
        if k:
            _push(links, k, own, flat)


@in_place
def interpolate(links: Links, u: Floats, out: Floats) -> None:
    """Write each row's coefficients."""
    total, p, m = u.shape
    flat, rows = u.reshape(total, p * m), out.reshape(len(out), p * m)
    for i in range(len(out)):
        _pull(links, i, flat, rows[i])


@in_place
def predict(links: Links, x: Floats, u: Floats, out: Floats, spare: Floats) -> None:
    """Write each row's x times its coefficients, as (rows, columns)."""
    total, p, m = u.shape
    flat, coef = u.reshape(total, p * m), spare[0]
    own = coef.reshape(p * m)
    for i in range(len(out)):
        _pull(links, i, flat, own)
        for c in range(m):
            out[i, c] = 0.0
        for j in range(p):
            for c in range(m):
                out[i, c] += x[i, j] * coef[j, c]


@in_place
def correlate(
    links: Links, x: Floats, weights: Floats, y: Floats, u: Floats, spare: Floats
) -> None:
    """Add the transpose of `predict`, applied to weights × y, to u."""
    total, p, m = u.shape
    flat, products = u.reshape(total, p * m), spare[0]
    own = products.reshape(p * m)
    for i in range(len(y)):
        for j in range(p):
            weighted = weights[i] * x[i, j]
            for c in range(m):
                products[j, c] = weighted * y[i, c]
        _push(links, i, own, flat)


@in_place
def lump(links: Links, x: Floats, weights: Floats, information: Floats, spare: Floats) -> None:
    """Share each row's weighted x x' out among its parents, as if it had only one at a time."""
    total, p = information.shape[:2]
    flat, own = information.reshape(total, p * p), spare[0].reshape(p * p)
    for i in range(len(x)):
        for j in range(p):
            for m in range(p):
                own[j * p + m] = weights[i] * x[i, j] * x[i, m]
        _push_sizes(links, i, own, flat)


@in_place
def _push_sizes(links: Links, child: int, own: Floats, values: Floats) -> None:
    """Like `_push`, without the weights' signs: information must stay positive."""
    for slot in range(PARENTS):
        parent, weight = links.parents[child, slot], abs(links.weights[child, slot])
        for i in range(len(own)):
            values[parent, i] += weight * own[i]


@in_place
def eliminate(links: Links, spread: Floats, blocks: Floats, spare: Floats) -> None:
    """Turn each knot's lumped information J into what `precondition` needs, in place.

    With T its spreads and G = T J T, that is E = G (G + I)⁻¹: the share of the knot's own part that
    the data decide. What is left of J, T⁻¹ E T⁻¹, goes to its parents. Knot 0 gets G⁻¹.
    """
    total, p = spread.shape
    scaled, inverse, left = spare[0], spare[1], spare[2]
    flat, own = blocks.reshape(total, p * p), left.reshape(p * p)
    for k in range(total - 1, -1, -1):
        for i in range(p):
            for j in range(p):
                scaled[i, j] = inverse[i, j] = spread[k, i] * blocks[k, i, j] * spread[k, j]
            # The global coefficients have no prior; a trace of one keeps them solvable.
            inverse[i, i] += 1.0 if k or not scaled[i, i] else 1e-12 * scaled[i, i]
        _invert(inverse)
        _multiply(blocks[k], scaled, inverse)
        for i in range(p):
            for j in range(i + 1):
                # Of two mirror entries, that in the row of the smaller spread has kept its digits.
                share = blocks[k, i, j] if spread[k, i] < spread[k, j] else blocks[k, j, i]
                blocks[k, i, j] = blocks[k, j, i] = share if k else inverse[i, j]
                left[i, j] = left[j, i] = share / spread[k, i] / spread[k, j]
        if k:
            _push_sizes(links, k, own, flat)


@borrowing
def _multiply(out: Floats, matrix: Floats, values: Floats) -> None:
    """Write matrix @ values."""
    p, m = values.shape
    whole = m - m % LANES
    out.fill(0.0)
    for c in range(0, whole, LANES):
        for i in range(p):
            for j in range(p):
                add_lanes(out, j * m + c, matrix[j, i], values, i * m + c)
    for c in range(whole, m):
        for j in range(p):
            total = 0.0
            for i in range(p):
                total += matrix[j, i] * values[i, c]
            out[j, c] = total


@in_place
def _invert(matrix: Floats) -> None:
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


@in_place
def precondition(
    links: Links,
    spread: Floats,
    blocks: Floats,
    residual: Floats,
    u: Floats,
    v: Floats,
    spare: Floats,
) -> None:
    """Solve for v as if the pyramid were a tree: up once, and down once. `u` is room, all zeros."""
    total, p, m = v.shape
    known, decided, scale = spare[0], spare[1], spare[2]
    own, taken, spreads = known.reshape(p * m), decided.reshape(p * m), scale.reshape(p * m)
    flat, wanted, out = (
        u.reshape(total, p * m),
        residual.reshape(total, p * m),
        v.reshape(total, p * m),
    )
    for k in range(total - 1, -1, -1):
        _repeat(spread[k], scale)
        for i in range(p * m):
            own[i] = wanted[k, i] + spreads[i] * flat[k, i]
        _multiply(decided, blocks[k], known)
        for i in range(p * m):
            out[k, i] = own[i] - taken[i] if k else taken[i]
            own[i] = flat[k, i] - taken[i] / spreads[i]
        if k:
            _push(links, k, own, flat)
    for i in range(p * m):
        flat[0, i] = spreads[i] * out[0, i]
    for k in range(1, total):
        _repeat(spread[k], scale)
        _pull(links, k, flat, own)
        for i in range(p * m):
            flat[k, i] = own[i]
            own[i] /= spreads[i]
        _multiply(decided, blocks[k], known)
        for i in range(p * m):
            out[k, i] -= taken[i]
            flat[k, i] += spreads[i] * out[k, i]


@borrowing
def _repeat(values: Floats, out: Floats) -> None:
    for j in range(len(values)):
        for c in range(out.shape[1]):
            out[j, c] = values[j]


@in_place
def add(total: Floats, factor: float, part: Floats) -> None:
    """Add a multiple of `part`; SciPy's BLAS would hold the GIL."""
    for i in range(len(total)):
        total[i] += factor * part[i]
