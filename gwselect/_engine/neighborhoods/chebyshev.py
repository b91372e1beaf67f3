"""Replaces the rows of each node of the k-d tree by proxies on a grid of Chebyshev points.

Over a cell that is not too wide, a smooth kernel equals its interpolating polynomial: K(t, s) ≈ Σₘ
K(t, cₘ) Lₘ(s), for the grid points cₘ and their Lagrange polynomials Lₘ. Hence

    Σᵢ K(t, sᵢ) zᵢ ≈ Σₘ K(t, cₘ) Zₘ,  where Zₘ = Σᵢ Lₘ(sᵢ) zᵢ

and zᵢ is row i's products. The Zₘ are computed once for all targets and bandwidths, and a parent's
from its children's. This is the upward pass of the black-box fast multipole method (Fong and Darve
2009).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gwselect._arrays import Floats, Indices
from gwselect._engine.records import Sample
from gwselect._space.cell_sums import Proxies
from gwselect._space.geometry import CHUNK, EARTH_RADIUS

_BATCH = 2**21  # Numbers held at a time.
# On a sphere, the widest cell that two of the three axes describe well.
_FLAT_ENOUGH = 0.15 * EARTH_RADIUS


class _Level(NamedTuple):
    sides: Floats
    points: Floats
    products: Floats


def make_proxies(sample: Sample, order: int, smallest: int) -> Proxies:
    """Put order × order proxies in each node of at least `smallest` rows."""
    space, n, q = sample.space, sample.n, sample.p + 1
    origin = np.median(sample.columns[:: n // 1024 + 1], axis=0) * sample.intercept
    origin[0], width, count = 0, q * (q + 1) // 2 + 1, order**2
    sizes = smallest << np.arange(((n - 1) // smallest).bit_length() + 1)
    starts = [np.arange(0, n, size) for size in sizes]
    firsts = np.cumsum([0, *map(len, starts)])
    total = firsts[-1]
    boxes, rows, children = np.empty((total, 6)), *np.zeros((2, total, 2), np.int64)
    made = _Level(np.empty(total), np.empty((total, 3, count)), np.empty((total, width, count)))
    for level, (size, start) in enumerate(zip(sizes, starts, strict=True)):
        cells = slice(firsts[level], firsts[level + 1])
        boxes[cells, :3] = np.minimum.reduceat(space.boxes[:, :3], start // CHUNK)
        boxes[cells, 3:] = np.maximum.reduceat(space.boxes[:, 3:], start // CHUNK)
        rows[cells] = np.minimum(start[:, None] + [0, size], n)
        if level:
            left = firsts[level - 1] + 2 * np.arange(len(start))
            children[cells] = np.minimum(left[:, None] + [0, 2], firsts[level])
        step = max(_BATCH // (max(smallest, 2 * count) * max(count, width)), 1)
        for first in range(cells.start, cells.stop, step):
            part = slice(first, min(first + step, cells.stop))
            if level:
                sources = _of_children(made, children[part])
            else:
                sources = _of_rows(sample, origin, rows[part], smallest)
            gridded = _onto_grid(*sources, order, space.longlat)
            made.sides[part], made.points[part], made.products[part] = gridded
        if level:  # A cell is built from its children's proxies, so it is no more accurate.
            worst = made.sides[children[cells] - [0, 1]].max(axis=1)
            np.maximum(made.sides[cells], worst, out=made.sides[cells])
    return Proxies(boxes, made.sides, rows, children, made.points, made.products, origin)


def _of_rows(sample: Sample, origin: Floats, bounds: Indices, size: int) -> tuple[Floats, Floats]:
    """Return each cell's points and products; the last cell is padded with rows of no weight."""
    wanted = bounds[:, :1] + np.arange(size)
    rows = np.minimum(wanted, sample.n - 1)
    values, (j, m) = (sample.columns[rows] - origin).mT, np.tril_indices(len(origin))
    products = np.ones((len(rows), len(j) + 1, size))
    products[:, :-1] = (values * sample.weights[rows][:, None])[:, j] * values[:, m]
    return sample.space.points[rows].mT, products * (wanted == rows)[:, None]


def _of_children(made: _Level, children: Indices) -> tuple[Floats, Floats]:
    """Return the proxies of each cell's one or two children, as its points and products."""
    first, last = children[:, 0], children[:, 1] - 1
    second = made.products[last] * (first < last)[:, None, None]
    points = np.concatenate([made.points[first], made.points[last]], axis=2)
    return points, np.concatenate([made.products[first], second], axis=2)


def _onto_grid(points: Floats, products: Floats, order: int, longlat: bool) -> _Level:
    """Distribute the products of points, shaped (cells, 3, points), over each cell's grid.

    The grid spans two axes. On a sphere the third is the axis nearest to the vertical there, and
    its coordinate follows from the other two.
    """
    cell, nodes = np.arange(len(points)), chebyshev.chebpts1(order)
    normal = np.abs(points.mean(axis=2)).argmax(axis=1) if longlat else np.full(len(cell), 2)
    to_weights = np.linalg.inv(chebyshev.chebvander(nodes, order - 1))
    grid, weights = np.zeros((len(cell), 3, order, order)), []
    for turn, shape in (1, (-1, order, 1)), (2, (-1, 1, order)):
        along = points[cell, (normal + turn) % 3]
        low, high = along.min(axis=1, keepdims=True), along.max(axis=1, keepdims=True)
        middle, half = (low + high) / 2, (high - low) / 2
        scaled = np.clip((along - middle) / np.where(half > 0, half, 1), -1, 1)
        weights.append(chebyshev.chebvander(scaled, order - 1) @ to_weights)
        grid[cell, (normal + turn) % 3] = (middle + half * nodes).reshape(shape)
    if longlat:
        height = np.sqrt(np.maximum(EARTH_RADIUS**2 - (grid**2).sum(axis=1), 0))
        grid[cell, normal] = height * np.sign(points[cell, normal, :1, None])
    edges = np.concatenate([grid[:, :, 0] - grid[:, :, -1], grid[..., 0] - grid[..., -1]], axis=2)
    sides = np.linalg.norm(edges, axis=1).max(axis=1) / nodes[-1]
    if longlat:
        sides[np.ptp(points, axis=2).max(axis=1) > _FLAT_ENOUGH] = np.inf
    shares = (weights[0][..., None] * weights[1][..., None, :]).reshape(len(cell), -1, order**2)
    return _Level(sides, grid.reshape(len(cell), 3, -1), products @ shares)
