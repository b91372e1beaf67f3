"""Passes over a pyramid of knots, for the pooled multiscale model.

Knots are numbered from the top, so parents come before their children. Knot k holds
u[k] = Σ weight × u[parent] + spread[k] × v[k], and a row's coefficients are a weighted mean of u
at its own parents. Arrays of values are (knots, terms, columns): each column is another response.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised

PARENTS = 8  # A multiple of 4, for the loops below.


class Links(NamedTuple):
    """Each child's parents among the knots, and their weights, which add up to 1."""

    parents: Indices
    weights: Floats


@vectorised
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


@vectorised
def _push(links: Links, child: int, own: Floats, values: Floats) -> None:
    """The transpose of `_pull`: share a child's values out among its parents."""
    parents, weights = links
    for slot in range(PARENTS):
        parent, weight = parents[child, slot], weights[child, slot]
        for i in range(len(own)):
            values[parent, i] += weight * own[i]


@vectorised
def descend(links: Links, spread: Floats, v: Floats, u: Floats) -> None:
    """Write the knots' values u, from their own parts v."""
    total, p, m = v.shape
    flat, room = u.reshape(total, p * m), np.zeros((p, m))
    inherited = room.reshape(p * m)
    for k in range(total):
        if k:
            _pull(links, k, flat, inherited)
        for j in range(p):
            for c in range(m):
                u[k, j, c] = room[j, c] + spread[k, j] * v[k, j, c]


@vectorised
def ascend(links: Links, spread: Floats, u: Floats) -> None:
    """The transpose of `descend`, in place."""
    total, p, m = u.shape
    flat, own = u.reshape(total, p * m), np.empty(p * m)
    for k in range(total - 1, -1, -1):
        for i in range(p * m):
            own[i] = flat[k, i]
        if k:
            _push(links, k, own, flat)
        for j in range(p):
            for c in range(m):
                u[k, j, c] *= spread[k, j]


@vectorised
def interpolate(links: Links, u: Floats, out: Floats) -> None:
    """Write each row's coefficients."""
    total, p, m = u.shape
    flat, rows = u.reshape(total, p * m), out.reshape(len(out), p * m)
    for i in range(len(out)):
        _pull(links, i, flat, rows[i])


@vectorised
def predict(links: Links, x: Floats, u: Floats, out: Floats) -> None:
    """Write each row's x times its coefficients, as (rows, columns)."""
    total, p, m = u.shape
    flat, coef = u.reshape(total, p * m), np.empty((p, m))
    own = coef.reshape(p * m)
    for i in range(len(out)):
        _pull(links, i, flat, own)
        for c in range(m):
            out[i, c] = 0.0
        for j in range(p):
            for c in range(m):
                out[i, c] += x[i, j] * coef[j, c]


@vectorised
def correlate(links: Links, x: Floats, weights: Floats, y: Floats, u: Floats) -> None:
    """Add the transpose of `predict`, applied to weights × y, to u."""
    total, p, m = u.shape
    flat, products = u.reshape(total, p * m), np.empty((p, m))
    own = products.reshape(p * m)
    for i in range(len(y)):
        for j in range(p):
            weighted = weights[i] * x[i, j]
            for c in range(m):
                products[j, c] = weighted * y[i, c]
        _push(links, i, own, flat)


@compiled
def lump(links: Links, x: Floats, weights: Floats, information: Floats) -> None:
    """Share each row's weighted x x' out among its parents, as if it had only one at a time."""
    total, p = information.shape[:2]
    flat, own = information.reshape(total, p * p), np.empty(p * p)
    for i in range(len(x)):
        for j in range(p):
            for m in range(p):
                own[j * p + m] = weights[i] * x[i, j] * x[i, m]
        _push_sizes(links, i, own, flat)


@vectorised
def _push_sizes(links: Links, child: int, own: Floats, values: Floats) -> None:
    """Like `_push`, without the weights' signs: information must stay positive."""
    for slot in range(PARENTS):
        parent, weight = links.parents[child, slot], abs(links.weights[child, slot])
        for i in range(len(own)):
            values[parent, i] += weight * own[i]


@compiled
def eliminate(links: Links, spread: Floats, inverse: Floats, gain: Floats) -> None:
    """Turn the lumped information, which arrives in `gain`, into what `precondition` needs.

    With J a knot's information and T its spreads, inverse = (T J T + I)⁻¹ and gain = inverse T J.
    The knot's own part uses up some of J, and passes J - J T gain on to its parents.
    """
    total, p = spread.shape
    flat, pulled, own = gain.reshape(total, p * p), np.empty((p, p)), np.empty(p * p)
    for k in range(total - 1, -1, -1):
        for i in range(p):
            for j in range(p):
                own[i * p + j] = gain[k, i, j]
                pulled[i, j] = spread[k, i] * gain[k, i, j]
                inverse[k, i, j] = pulled[i, j] * spread[k, j]
            # The global coefficients have no prior; a trace of one keeps them solvable.
            inverse[k, i, i] += 1.0 if k or not inverse[k, i, i] else 1e-12 * inverse[k, i, i]
        _invert(inverse[k])
        for i in range(p):
            for j in range(p):
                gain[k, i, j] = 0.0
                for m in range(p):
                    gain[k, i, j] += inverse[k, i, m] * pulled[m, j]
            for j in range(p):
                for m in range(p):
                    own[j * p + m] -= pulled[i, j] * gain[k, i, m]
        if k:
            _push_sizes(links, k, own, flat)


@compiled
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


@vectorised
def precondition(
    links: Links, spread: Floats, inverse: Floats, gain: Floats, u: Floats, v: Floats
) -> None:
    """Solve for v in place, as if the pyramid were a tree: up once, and down once.

    `inverse` is the covariance of each knot's own part given its parents, and `gain` is how far
    that part gives way to them. `u` is room, and starts at zero.
    """
    total, p, m = v.shape
    flat, room, known = u.reshape(total, p * m), np.empty((p, m)), np.empty((p, m))
    own = room.reshape(p * m)
    for k in range(total - 1, -1, -1):
        for j in range(p):
            for c in range(m):
                known[j, c] = v[k, j, c] + spread[k, j] * u[k, j, c]
                room[j, c], v[k, j, c] = u[k, j, c], 0.0
        for i in range(p):
            for j in range(p if spread[k, i] else 0):
                a, b = inverse[k, i, j], gain[k, i, j]
                for c in range(m):
                    v[k, j, c] += a * known[i, c]
                for c in range(m):
                    room[j, c] -= b * known[i, c]
        if k:
            _push(links, k, own, flat)
    for i in range(p * m):
        own[i] = 0.0
    for k in range(total):
        if k:
            _pull(links, k, flat, own)
        for i in range(p):
            for j in range(p if spread[k, i] else 0):
                b = gain[k, i, j]
                for c in range(m):
                    v[k, i, c] -= b * room[j, c]
            for c in range(m):
                u[k, i, c] = room[i, c] + spread[k, i] * v[k, i, c]
