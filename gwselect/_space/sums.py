"""Kernel-weighted cross-products for many locations at once.

A leaf of locations shares one list of neighbours, so its sums are one matrix product.
A weight (1 - d²/h²)**e is a polynomial in the neighbour's coordinates, so observations
inside the kernel of every location in a node are summed once, as moments, for the whole
node. Only a ring near the rim is then visited per location: O(√k) work for k neighbours.
"""

import numpy as np

from gwselect._arrays import Array
from gwselect._compile import compiled, vectorised
from gwselect._space.boxes import bound, candidate_lists, gather_points, squared_chords
from gwselect._space.geometry import LEAF
from gwselect._space.kernels import REACH, polynomial_degree, weigh
from gwselect._space.nearest import quickselect

# Moments give a weight to a fixed absolute error, so tiny weights at the rim are left out.
_CORE = 0.995**2
_FACTORIAL = (1.0, 1.0, 2.0, 6.0, 24.0)


@compiled
def _typical_row(columns: Array, rows: Array, origin: Array) -> None:
    """Write the medians of a few nearby rows: products about them lose few digits."""
    taken = np.empty(min(len(rows), 15))
    for j in range(1, columns.shape[1] if len(rows) else 0):
        for i in range(len(taken)):
            taken[i] = columns[rows[i * len(rows) // len(taken)], j]
        origin[j] = quickselect(taken, len(taken) // 2)


@vectorised
def _products(
    columns: Array, weights: Array, origin: Array, rows: Array, values: Array, out: Array
) -> None:
    """Write each row's weighted products (the lower triangle), then a row of ones."""
    q, n = columns.shape[1], len(rows)
    for i in range(n):
        row = rows[i]
        values[q, i] = weights[row]
        for j in range(q):
            values[j, i] = columns[row, j] - origin[j]
    entry = 0
    for j in range(q):
        for m in range(j + 1):
            for i in range(n):
                out[entry, i] = values[q, i] * values[j, i] * values[m, i]
            entry += 1
    for i in range(n):
        out[entry, i] = 1.0


@vectorised
def _monomials(near: Array, anchor: Array, degree: int, out: Array) -> None:
    """Write x**a y**b (x² + y²)**c for a + b + c ≤ degree, measured from the anchor."""
    n = out.shape[1]
    for i in range(n):
        x, y = (near[0, i] - anchor[0]) / anchor[2], (near[1, i] - anchor[1]) / anchor[2]
        near[0, i], near[1, i], near[2, i] = x, y, x * x + y * y
        out[0, i] = 1.0
    entry = first_a = first_b = 0
    for a in range(degree + 1):
        for b in range(degree + 1 - a):
            for c in range(degree + 1 - a - b):
                source, factor = entry - 1, 2
                if c == 0:
                    source, factor = (first_b, 1) if b else (first_a, 0)
                    first_a, first_b = first_a if b else entry, entry
                for i in range(n if entry else 0):
                    out[entry, i] = out[source, i] * near[factor, i]
                entry += 1


@compiled
def _expand_weight(
    x: float, y: float, radius: float, anchor: Array, degree: int, out: Array
) -> None:
    """Write the multiples of the monomials that add up to one location's weight."""
    x, y = (x - anchor[0]) / anchor[2], (y - anchor[1]) / anchor[2]
    scale = (anchor[2] / radius) ** 2
    constant = 1 - scale * (x * x + y * y)
    entry = 0
    by_a = _FACTORIAL[degree]
    for a in range(degree + 1):
        by_b = by_a
        for b in range(degree + 1 - a):
            by_c = by_b
            for c in range(degree + 1 - a - b):
                out[entry] = by_c
                for m in range(degree - a - b - c):
                    out[entry] *= constant / (m + 1)
                entry += 1
                by_c *= -scale / (c + 1)
            by_b *= 2 * scale * y / (b + 1)
        by_a *= 2 * scale * x / (a + 1)


@compiled
def _sift(
    points: Array, rows: Array, box: Array, outer: float, inner: float, ring: Array, core: Array
) -> tuple[int, int]:
    """Split rows within reach of a box into those inside every kernel, and the rest.

    Rows in the box itself stay in the ring, where a location can leave its own out.
    """
    x0, y0, z0, x1, y1, z1 = box[0], box[1], box[2], box[3], box[4], box[5]
    in_ring = in_core = 0
    for i in range(len(rows)):
        row = rows[i]
        x, y, z = points[0, row], points[1, row], points[2, row]
        dx, dy, dz = max(x0 - x, x - x1, 0.0), max(y0 - y, y - y1, 0.0), max(z0 - z, z - z1, 0.0)
        nearest = dx * dx + dy * dy + dz * dz
        dx, dy = max(x - x0, x1 - x), max(y - y0, y1 - y)
        central = (dx * dx + dy * dy < inner) & (nearest > 0)
        ring[in_ring] = core[in_core] = row
        in_ring += (nearest < outer) & (not central)
        in_core += central
    return in_ring, in_core


@vectorised
def _add_product(left: Array, right: Array, spare: Array, out: Array) -> None:
    """Add left @ right.T to the leading rows of out."""
    product = spare[: len(left)]
    np.dot(left, right.T, product)
    for i in range(len(left)):
        for j in range(len(right)):
            out[i, j] += product[i, j]


@compiled
def weighted_sums(
    points: Array,
    boxes: Array,
    columns: Array,
    weights: Array,
    intercept: bool,
    locations: Array,
    radius: Array,
    kernel: int,
    longlat: bool,
    halves: int,
    leave_out: bool,
    origin: Array,
    sums: Array,
    counts: Array,
) -> None:
    """Add up the products of `columns - origin` around locations given in tree order.

    `sums` gets, per location, the lower triangle of the weighted products and then the sum
    of the kernel weights; `counts` the number of neighbours. All three outputs start at zero.
    """
    total, width = sums.shape
    degree = -1 if longlat else polynomial_degree(kernel, halves)
    terms = (degree + 1) * (degree + 2) * (degree + 3) // 6
    box = np.empty(6)
    bound(locations, np.int64(0), total, box)
    widest = 0.0
    for t in range(total):
        widest = max(widest, radius[t])
    lists = candidate_lists(boxes, points.shape[1], box, widest * REACH[kernel], total)
    top, most = lists.shape[0] - 1, lists.shape[1]
    if intercept:
        _typical_row(columns, lists[top], origin)

    step = min(max(2**17 // width, 16), 128)
    length, absorbed = np.full(top + 1, most), np.full(top + 1, 0)
    moments, anchors = np.empty((top + 1, width, terms)), np.empty((top + 1, 3))
    core, near = np.empty(most, np.uint32), np.empty((3, step))
    values, products = np.empty((columns.shape[1] + 1, step)), np.empty(width * step)
    factors = np.empty(max(terms, LEAF) * max(step, terms))
    spare_moments, spare_sums = np.empty((width, terms)), np.empty((LEAF, width))

    for start in range(0, total, LEAF):
        for level in range(top - 1, -1, -1):
            if start % (LEAF << level):
                continue
            stop = min(start + (LEAF << level), total)
            bound(locations, start, stop, box)
            smallest = largest = radius[start]
            for t in range(start, stop):
                smallest, largest = min(smallest, radius[t]), max(largest, radius[t])
            # Moments about a far anchor would cancel, and for few locations they do not pay.
            compact = (box[3] - box[0]) ** 2 + (box[4] - box[1]) ** 2 < smallest**2
            inner = _CORE * smallest**2 if compact and 0 < terms <= stop - start else 0.0
            rows = lists[level + 1, : length[level + 1]]
            outer = (largest * REACH[kernel]) ** 2
            length[level], central = _sift(points, rows, box, outer, inner, lists[level], core)

            inherits = absorbed[level + 1] > 0
            absorbed[level] = absorbed[level + 1] + central
            if not absorbed[level]:
                continue
            for axis in range(3):
                own = smallest if axis == 2 else (box[axis] + box[axis + 3]) / 2
                anchors[level, axis] = anchors[level + 1, axis] if inherits else own
            for j in range(width):
                for m in range(terms):
                    moments[level, j, m] = moments[level + 1, j, m] if inherits else 0.0
            for first in range(0, central, step):
                rows = core[first : min(first + step, central)]
                block = products[: width * len(rows)].reshape(width, len(rows))
                powers = factors[: terms * len(rows)].reshape(terms, len(rows))
                _products(columns, weights, origin, rows, values, block)
                gather_points(points, rows, near)
                _monomials(near, anchors[level], degree, powers)
                _add_product(block, powers, spare_moments, moments[level])

        size = min(LEAF, total - start)
        if absorbed[0]:
            multiples = factors[: size * terms].reshape(size, terms)
            for t in range(start, start + size):
                x, y = locations[0, t], locations[1, t]
                _expand_weight(x, y, radius[t], anchors[0], degree, multiples[t - start])
                counts[t] += absorbed[0]
            _add_product(multiples, moments[0], spare_sums, sums[start:])
        for first in range(0, length[0], step):
            rows = lists[0, first : min(first + step, length[0])]
            block = products[: width * len(rows)].reshape(width, len(rows))
            kernels = factors[: size * len(rows)].reshape(size, len(rows))
            _products(columns, weights, origin, rows, values, block)
            gather_points(points, rows, near)
            for t in range(start, start + size):
                line = kernels[t - start]
                squared_chords(near, locations[0, t], locations[1, t], locations[2, t], line)
                counts[t] += weigh(line, radius[t], kernel, longlat, halves, leave_out)
            _add_product(kernels, block, spare_sums, sums[start:])


@compiled
def centre_sums(
    sums: Array, origin: Array, intercept: bool, gram: Array, centre: Array, doubtful: Array
) -> None:
    """Unpack sums into matrices of cross-products about each location's weighted means.

    A location is doubtful if centring cancelled more than three digits of some column.
    """
    q = len(origin)
    shift = np.zeros(q)
    for t in range(len(sums)):
        weight = sums[t, 0] if intercept else 0.0
        doubtful[t] = False
        entry = 0
        for j in range(q):
            shift[j] = sums[t, entry] / weight if j and weight > 0 else 0.0
            centre[t, j] = origin[j] + shift[j]
            for m in range(j + 1):
                value = sums[t, entry] - weight * shift[j] * shift[m]
                gram[t, j, m] = gram[t, m, j] = 0.0 if intercept and j and not m else value
                entry += 1
            doubtful[t] |= gram[t, j, j] < 1e-3 * sums[t, entry - 1]
