"""Kernel-weighted cross-products for many targets at once.

For each target t this computes Σᵢ K(t, sᵢ) aᵢ zᵢzᵢ', where row i has the place sᵢ, the prior weight
aᵢ and the values zᵢ = [xᵢ, yᵢ] − origin. These are all that a Gaussian local model needs.

The targets' k-d tree is walked from the root down, and each node passes to its children only the
observations that its kernels can reach. With a polynomial kernel, the *core* of rows that lie
inside every kernel of a node is summed once for the whole node, as moments (see `moments.py`). What
reaches a leaf is a *ring* near the kernels' edge, which is weighed target by target: O(√k) work for
k neighbours. The closest published methods are the tree algorithms for kernel sums, such as Gray
and Moore's (2001).
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._compile import compiled, inlined, vectorised, vectorised_no_refcount
from gwselect._space.boxes import (
    aligned_vector,
    bound,
    candidate_lists,
    gather_points,
    squared_chords,
)
from gwselect._space.geometry import EARTH_RADIUS, LEAF
from gwselect._space.kernels import weigh
from gwselect._space.moments import ANCHOR, expansion, monomials, set_anchor
from gwselect._space.nearest import quickselect
from gwselect._space.records import Data, Products, Windows

# The core ends at this u². Moments give a weight to a fixed absolute error, which would swamp the
# tiny weights near the kernel's edge.
_CORE = 0.995**2
_MEDIAN_ROWS = 15
_CACHE, _MIN_BATCH, _MAX_BATCH = 2**17, 16, 128  # Numbers that stay in cache; rows at a time.
_CANCELLED = 1e-3  # Centring that leaves less than this share of a sum has lost too many digits.


class _Branch(NamedTuple):
    """The nodes above the current leaf, by level: 0 is the leaf, and the last the whole block."""

    rings: Indices  # The rows still to be weighed; the first `in_ring` of each level count.
    in_ring: Indices
    in_core: Indices  # How many rows the moments hold.
    moments: Floats  # (levels, products, monomials)
    anchors: Floats


@inlined
def batch_size(width: int) -> int:
    """Return how many rows' products to make at a time."""
    return min(max(_CACHE // width, _MIN_BATCH), _MAX_BATCH)


@compiled
def median_row(columns: Floats, rows: Indices, origin: Floats) -> None:
    """Write the medians of a few of these rows, as an origin that limits cancellation."""
    taken = np.empty(min(len(rows), _MEDIAN_ROWS))
    for j in range(1, columns.shape[1] if len(rows) else 0):
        for i in range(len(taken)):
            taken[i] = columns[rows[i * len(rows) // len(taken)], j]
        origin[j] = quickselect(taken, len(taken) // 2)


@vectorised
def row_products(data: Data, origin: Floats, rows: Indices, values: Floats, out: Floats) -> None:
    """Write each row's weighted products (the lower triangle), then a row of ones.

    If `out` has too few rows for the triangle, only the products with the first column are written.
    """
    columns, q, n = data.columns, len(origin), len(rows)
    paired = len(out) > q + 1
    for j in range(q):
        start = origin[j]
        for i in range(n):
            values[j, i] = columns[rows[i], j] - start
    for i in range(n):
        values[q, i] = data.weights[rows[i]]
    entry = 0
    for j in range(q):
        for m in range(j + 1 if paired else 1):
            for i in range(n):
                out[entry, i] = values[q, i] * values[j, i] * values[m, i]
            entry += 1
    for i in range(n):
        out[entry, i] = 1.0


@vectorised
def _split_core(
    points: Floats,
    rows: Indices,
    box: Floats,
    outer: float,
    inner: float,
    ring: Indices,
    core: Indices,
) -> tuple[int, int]:
    """Split the rows within reach of a box into the core and the ring; return their sizes.

    `outer` and `inner` are squared distances. A row is in reach if it is within `outer` of some
    point of the box, and in the core if within `inner` of all. Rows in the box itself stay in the
    ring, so that a target can leave its own out.
    """
    x0, y0, z0, x1, y1, z1 = box[0], box[1], box[2], box[3], box[4], box[5]
    in_ring = in_core = 0
    near, kinds = np.empty((3, _MAX_BATCH)).T, np.empty(_MAX_BATCH, np.int64)
    for first in range(0, len(rows), _MAX_BATCH):
        some = rows[first : first + _MAX_BATCH]
        gather_points(points, some, near)
        for i in range(len(some)):  # Apart from the next loop, so that this one vectorises.
            x, y, z = near[i, 0], near[i, 1], near[i, 2]
            dx, dy, dz = max(x0 - x, x - x1), max(y0 - y, y - y1), max(z0 - z, z - z1)
            nearest = max(dx, 0.0) ** 2 + max(dy, 0.0) ** 2 + max(dz, 0.0) ** 2
            dx, dy, dz = max(x - x0, x1 - x), max(y - y0, y1 - y), max(z - z0, z1 - z)
            central = (dx * dx + dy * dy + dz * dz < inner) & (nearest > 0)
            kinds[i] = 2 if central else 1 if nearest < outer else 0
        for i in range(len(some)):  # Branch-free: overwritten unless the count advances.
            ring[np.uint64(in_ring)] = core[np.uint64(in_core)] = some[i]
            in_ring, in_core = in_ring + (kinds[i] & 1), in_core + (kinds[i] >> 1)
    return in_ring, in_core


@vectorised_no_refcount
def add_product(left: Floats, right: Floats, out: Floats) -> None:
    """Add left @ right.T to the leading rows of out.

    Four rows by three at a time, so that each number that is read serves several sums. BLAS would
    first copy both matrices, which takes as long as the product at these sizes.
    """
    height, width = len(left), len(right)
    for i in range(0, height, 4):
        a, b = left[i], left[min(i + 1, height - 1)]
        c, d = left[min(i + 2, height - 1)], left[min(i + 3, height - 1)]
        for j in range(0, width, 3):
            x, y, z = right[j], right[min(j + 1, width - 1)], right[min(j + 2, width - 1)]
            ax = bx = cx = dx = ay = by = cy = dy = az = bz = cz = dz = 0.0
            for k in range(left.shape[1]):
                ax, ay, az = ax + a[k] * x[k], ay + a[k] * y[k], az + a[k] * z[k]
                bx, by, bz = bx + b[k] * x[k], by + b[k] * y[k], bz + b[k] * z[k]
                cx, cy, cz = cx + c[k] * x[k], cy + c[k] * y[k], cz + c[k] * z[k]
                dx, dy, dz = dx + d[k] * x[k], dy + d[k] * y[k], dz + d[k] * z[k]
            sums = (ax, ay, az), (bx, by, bz), (cx, cy, cz), (dx, dy, dz)
            for row in range(min(4, height - i)):
                for column in range(min(3, width - j)):
                    out[i + row, j + column] += sums[row][column]


@inlined
def _enter_node(
    data: Data, node: Windows, count: int, branch: _Branch, level: int, core: Indices
) -> int:
    """Make these targets the branch's node at `level`; `count` is the number of monomials.

    Returns how many rows it has put in `core`. The caller must add those to the node's moments.
    """
    rings, in_ring, in_core, moments, anchors = branch
    targets, box, parent = node.points, np.empty(6), level + 1
    bound(targets, np.int64(0), len(targets), box)
    smallest, largest = _extremes(node.radius)
    if data.longlat:  # As a chord.
        smallest = 2 * EARTH_RADIUS * np.sin(min(smallest / (2 * EARTH_RADIUS), np.pi / 2))
    # Moments suffer cancellation if the node is wide beside the radius, and save no time if it has
    # fewer targets than there are monomials.
    compact = (box[3] - box[0]) ** 2 + (box[4] - box[1]) ** 2 + (box[5] - box[2]) ** 2 < smallest**2
    inner = _CORE * smallest**2 if compact and 0 < count <= len(targets) else 0.0
    rows, outer = rings[parent, : in_ring[parent]], (largest * node.kernel.reach) ** 2
    in_ring[level], added = _split_core(data.points, rows, box, outer, inner, rings[level], core)
    in_core[level] = in_core[parent] + added

    # Moments add up only about one anchor, so the first node to have a core sets it.
    inherits = in_core[parent] > 0
    if in_core[level]:
        set_anchor(box, smallest, data.longlat, anchors[level])
        for j in range(ANCHOR if inherits else 0):
            anchors[level, j] = anchors[parent, j]
        for j in range(moments.shape[1]):
            for m in range(count):
                moments[level, j, m] = moments[parent, j, m] if inherits else 0.0
    return added


@compiled
def _extremes(values: Floats) -> tuple[float, float]:
    smallest = largest = values[0]
    for value in values:
        smallest, largest = min(smallest, value), max(largest, value)
    return smallest, largest


@compiled
def weighted_sums(
    data: Data, windows: Windows, exponent2: int, profiles: Floats, origin: Floats, sums: Floats
) -> Indices:
    """Add up the weighted products of `columns - origin` around each target; return the counts.

    `sums` gets, per target, the lower triangle of the products and then the sum of the kernel
    weights. It and `origin` start at zero. The kernel weights are raised to the power
    `exponent2`/2. `profiles` has the polynomial coefficients of those powered weights, and is
    overwritten.
    """
    points, (targets, radius, kernel, leave_out) = data.points, windows
    (total, width), counts = sums.shape, np.full(len(sums), 0)
    degree = profiles.shape[1] - 1
    count = (degree + 1) * (degree + 2) * (degree + 3) // 6  # Of monomials; 0 without moments.
    box, widest = np.empty(6), _extremes(radius)[1]
    bound(targets, np.int64(0), total, box)
    rings = candidate_lists(data.boxes, len(points), box, widest * kernel.reach, total)
    levels, most = rings.shape
    if data.intercept:
        median_row(data.columns, rings[-1], origin)
    in_ring, in_core = np.full(levels, most), np.full(levels, 0)
    moments, anchors = np.empty((levels, width, count)), np.empty((levels, ANCHOR))
    branch = _Branch(rings, in_ring, in_core, moments, anchors)

    # Flat buffers, from which each batch of rows takes a contiguous matrix.
    batch = batch_size(width)
    product_buffer = aligned_vector(width * batch)
    factor_buffer = aligned_vector(max(count, LEAF) * max(batch, count))
    core, near = np.empty(most, np.uint32), np.empty((3, batch)).T
    values = aligned_vector((len(origin) + 1) * batch).reshape(len(origin) + 1, batch)

    for start in range(0, total, LEAF):
        # Enter each node that starts at this leaf, the largest first, and sum its core.
        for level in range(levels - 2, -1, -1):
            if start % (LEAF << level):
                continue
            stop = start + (LEAF << level)
            node = Windows(targets[start:stop], radius[start:stop], kernel, leave_out)
            added = _enter_node(data, node, count, branch, level, core)
            for first in range(0, added, batch):
                rows = core[first : min(first + batch, added)]
                products = product_buffer[: width * len(rows)].reshape(width, len(rows))
                powers = factor_buffer[: count * len(rows)].reshape(count, len(rows))
                row_products(data, origin, rows, values, products)
                gather_points(points, rows, near)
                monomials(near, anchors[level], degree, powers)
                add_product(products, powers, moments[level])

        # The core's part of the leaf's sums: each target's coefficients times the moments.
        size = min(LEAF, total - start)
        if in_core[0]:
            coefs = factor_buffer[: size * count].reshape(size, count)
            for t in range(start, start + size):
                expansion(targets[t], radius[t], profiles[t], anchors[0], coefs[t - start])
                counts[t] += in_core[0]
            add_product(coefs, moments[0], sums[start:])

        # The ring's part: each target's kernel weights, times the rows' products.
        for first in range(0, in_ring[0], batch):
            rows = rings[0, first : min(first + batch, in_ring[0])]
            products = product_buffer[: width * len(rows)].reshape(width, len(rows))
            kernels = factor_buffer[: size * len(rows)].reshape(size, len(rows))
            row_products(data, origin, rows, values, products)
            gather_points(points, rows, near)
            for t in range(start, start + size):
                line = kernels[t - start]
                squared_chords(near, targets[t, 0], targets[t, 1], targets[t, 2], line)
                counts[t] += weigh(line, radius[t], kernel, data.longlat, exponent2, leave_out)
            add_product(kernels, products, sums[start:])
    return counts


@compiled
def centre_sums(sums: Floats, intercept: bool, out: Products, inexact: Mask) -> None:
    """Unpack sums into matrices of cross-products about each target's weighted means.

    `out.centre` starts as the origin of the sums. A target is marked `inexact` if centring
    cancelled too many digits of some column's sum of squares.
    """
    gram, centre, q = out.gram, out.centre, out.centre.shape[1]
    shift = np.zeros(q)
    for t in range(len(sums)):
        weight = sums[t, 0] if intercept else 0.0
        inexact[t] = False
        entry = 0
        for j in range(q):
            shift[j] = sums[t, entry] / weight if j and weight > 0 else 0.0
            centre[t, j] += shift[j]
            for m in range(j + 1):
                value = sums[t, entry] - weight * shift[j] * shift[m]
                gram[t, j, m] = gram[t, m, j] = 0.0 if intercept and j and not m else value
                entry += 1
            inexact[t] |= gram[t, j, j] < _CANCELLED * sums[t, entry - 1]
