"""Kernel-weighted cross-products, with each cell of many rows replaced by a few proxy points.

For a target t and the rows i of a cell, Σᵢ K(t, sᵢ) zᵢ ≈ Σₘ K(t, cₘ) Zₘ, where zᵢ is a row's
products, the cₘ are the proxy points, and Zₘ is computed once (see `neighborhoods/chebyshev.py`).
The tree of cells is descended until a cell is small enough for that to be accurate, as in the tree
code of Barnes and Hut (1986). The smallest cells are otherwise summed row by row.
"""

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
    """The proxy points of each cell, a node of the k-d tree; the leaves first, the root last."""

    boxes: Floats
    sides: Floats  # The longer side of the grid of proxies.
    rows: Indices  # (cells, 2): the first row, and the one after the last.
    children: Indices  # Likewise; the smallest cells have none.
    points: Floats  # (cells, 3, proxies)
    products: Floats  # (cells, products, proxies), packed as in `weighted_sums`.
    origin: Floats


@compiled
def _add_points(
    near: Floats,
    products: Floats,
    leaf: Windows,
    exponent2: int,
    longlat: bool,
    buffer: Floats,
    out: Floats,
) -> int:
    """Add these points' weighted products to the sums of a leaf of targets.

    Returns the smallest number of points with a non-zero weight, over those targets.
    """
    targets, size, fewest = leaf.points, len(leaf.points), products.shape[1]
    kernels = buffer[: size * fewest].reshape(size, fewest)
    for t in range(size):
        squared_chords(near, targets[t, 0], targets[t, 1], targets[t, 2], kernels[t])
        count = weigh(kernels[t], leaf.radius[t], leaf.kernel, longlat, exponent2, leaf.leave_out)
        fewest = min(fewest, count)
    add_product(kernels, products, out)
    return fewest


@compiled
def cell_sums(
    data: Data,
    cells: Proxies,
    windows: Windows,
    exponent2: int,
    reach: float,
    cell_width: float,
    approximate: bool,
    sums: Floats,
) -> Indices:
    """Like `weighted_sums`, with the kernel cut at `reach` radii; the counts are lower bounds.

    A cell's proxies are used if it is at most `cell_width` radii wide. If the sums may be
    `approximate`, they are also used if it is no wider than its distance from the targets.
    """
    targets, radius, kernel, leave_out = windows
    (total, width), counts = sums.shape, np.full(len(sums), 0)
    buffer = np.empty(LEAF * max(cells.points.shape[2], CHUNK))
    box, stack, rows = np.empty(6), np.empty(128, np.int64), np.empty(CHUNK, np.uint32)
    gathered, values = np.empty((3, CHUNK)).T, np.empty((len(cells.origin) + 1, CHUNK))
    product_buffer = np.empty(width * CHUNK)
    for start in range(0, total, LEAF):
        stop = min(start + LEAF, total)
        leaf = Windows(targets[start:stop], radius[start:stop], kernel, leave_out)
        bound(targets, start, stop, box)
        out = sums[start:]
        smallest, farthest = leaf.radius.min(), leaf.radius.max() * reach
        stack[0], depth, count = len(cells.boxes) - 1, 1, 0
        while depth:
            depth -= 1
            cell = stack[depth]
            gap = np.sqrt(squared_gap(cells.boxes, cell, box))
            if gap > farthest:
                continue
            # A cell that touches the targets must be opened to leave a target's own rows out. So
            # must it in an approximate sum, since only the Gaussian kernel is smooth at its peak.
            apart = gap > 0 or not (leave_out or approximate)
            if apart and cells.sides[cell] <= max(
                cell_width * smallest, gap if approximate else 0.0
            ):
                near, products = cells.points[cell].T, cells.products[cell]
                if _add_points(near, products, leaf, exponent2, data.longlat, buffer, out):
                    count += cells.rows[cell, 1] - cells.rows[cell, 0]
                continue
            for child in range(cells.children[cell, 0], cells.children[cell, 1]):
                stack[depth] = child
                depth += 1
            if cells.children[cell, 1]:
                continue
            for first in range(cells.rows[cell, 0], cells.rows[cell, 1], CHUNK):
                if squared_gap(data.boxes, first // CHUNK, box) > farthest**2:
                    continue
                own = rows[: min(CHUNK, len(data.points) - first)]
                for i in range(len(own)):
                    own[i] = first + i
                products = product_buffer[: width * len(own)].reshape(width, len(own))
                row_products(data, cells.origin, own, values, products)
                gather_points(data.points, own, gathered)
                count += _add_points(gathered, products, leaf, exponent2, data.longlat, buffer, out)
        for t in range(start, stop):
            counts[t] = count
    return counts
