"""Kernel-weighted cross-products in which a few points stand in for each cell of many rows."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled
from gwselect._space.boxes import bound, gather_points, squared_chords, squared_gap
from gwselect._space.geometry import CHUNK, LEAF
from gwselect._space.kernels import weigh
from gwselect._space.records import Data, Windows
from gwselect._space.sums import add_product, row_products


class Proxies(NamedTuple):
    """The nodes of the observations' tree as cells, the smallest first and the root last."""

    boxes: Floats
    sides: Floats  # The longer side of the grid of proxies.
    rows: Indices  # (cells, 2): the first row, and the one after the last.
    children: Indices  # Likewise; the smallest cells have none.
    points: Floats  # (cells, 3, proxies)
    products: Floats  # (cells, products, proxies), packed as in `weighted_sums`.
    origin: Floats


@compiled
def _add_weighed(
    near: Floats,
    products: Floats,
    leaf: Windows,
    halves: int,
    longlat: bool,
    room: Floats,
    out: Floats,
) -> int:
    """Add these points' part of a leaf's sums; return the fewest that any target gives weight."""
    targets, size, fewest = leaf.points, len(leaf.points), products.shape[1]
    kernels = room[: size * fewest].reshape(size, fewest)
    for t in range(size):
        squared_chords(near, targets[t, 0], targets[t, 1], targets[t, 2], kernels[t])
        count = weigh(kernels[t], leaf.radius[t], leaf.kernel, longlat, halves, leaf.leave_out)
        fewest = min(fewest, count)
    spare = room[len(room) - LEAF * len(products) :].reshape(LEAF, len(products))
    add_product(kernels, products, spare, out)
    return fewest


@compiled
def cell_sums(
    data: Data,
    cells: Proxies,
    windows: Windows,
    halves: int,
    reach: float,
    grain: float,
    rough: bool,
    sums: Floats,
) -> Indices:
    """Like `weighted_sums`, up to `reach` radii; the counts are lower bounds.

    A cell is taken whole if it is at most `grain` radii wide. If the sums may be `rough`, so is a
    wider one that is far away.
    """
    targets, radius, kernel, leave_out = windows
    (total, width), counts = sums.shape, np.full(len(sums), 0)
    room = np.empty(LEAF * (max(cells.points.shape[2], CHUNK) + width))
    box, waiting, rows = np.empty(6), np.empty(128, np.int64), np.empty(CHUNK, np.uint32)
    gathered, values = np.empty((3, CHUNK)).T, np.empty((len(cells.origin) + 1, CHUNK))
    products_room = np.empty(width * CHUNK)
    for start in range(0, total, LEAF):
        stop = min(start + LEAF, total)
        leaf = Windows(targets[start:stop], radius[start:stop], kernel, leave_out)
        bound(targets, start, stop, box)
        smallest, farthest = leaf.radius.min(), leaf.radius.max() * reach
        waiting[0], left, count = len(cells.boxes) - 1, 1, 0
        while left:
            left -= 1
            cell = waiting[left]
            gap = np.sqrt(squared_gap(cells.boxes, cell, box))
            if gap > farthest:
                continue
            # Only rows can be left out, and only the Gaussian is smooth at its peak.
            apart = gap > 0 or not (leave_out or rough)
            if apart and cells.sides[cell] <= max(grain * smallest, gap if rough else 0.0):
                near, products = cells.points[cell].T, cells.products[cell]
                if _add_weighed(near, products, leaf, halves, data.longlat, room, sums[start:]):
                    count += cells.rows[cell, 1] - cells.rows[cell, 0]
                continue
            for child in range(cells.children[cell, 0], cells.children[cell, 1]):
                waiting[left] = child
                left += 1
            if cells.children[cell, 1]:
                continue
            for first in range(cells.rows[cell, 0], cells.rows[cell, 1], CHUNK):
                if squared_gap(data.boxes, first // CHUNK, box) > farthest**2:
                    continue
                own = rows[: min(CHUNK, len(data.points) - first)]
                for i in range(len(own)):
                    own[i] = first + i
                products = products_room[: width * len(own)].reshape(width, len(own))
                row_products(data, cells.origin, own, values, products)
                gather_points(data.points, own, gathered)
                count += _add_weighed(
                    gathered, products, leaf, halves, data.longlat, room, sums[start:]
                )
        for t in range(start, stop):
            counts[t] = count
    return counts
