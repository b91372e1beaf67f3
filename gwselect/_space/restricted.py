"""Neighbourhoods whose weights depend on time, or on a row's group, as well as on distance.

The weight is K(distance / radius) · K(|Δt| / time_bw), the product kernel of geographically and
temporally weighted regression (Huang, Wu and Barry 2010). It is 0 for the group that a target
leaves out, and in a forecast for later rows.

Such weights are not polynomials in the coordinates, so moments cannot sum them. Each leaf of
targets finds the rows that any of them can reach, skipping whole chunks that are too distant in
space or time, and weighs them target by target.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised
from gwselect._space.boxes import bound, gather_points, squared_chords, squared_gap
from gwselect._space.geometry import CHUNK, LEAF
from gwselect._space.kernels import Kernel, weigh
from gwselect._space.records import Data, Rows, Windows
from gwselect._space.sums import add_product, batch_size, median_row, row_products


class Restriction(NamedTuple):
    """How times and groups modify the weights; their arrays are empty if they play no part."""

    times: Floats  # Of the observations.
    periods: Floats  # (chunks, 2): each chunk's first and last time.
    at: Floats  # Of the targets.
    rescale: Floats  # Each target's weights in time are multiplied by this.
    time_bw: float  # The bandwidth in time.
    horizon: float  # A row that is later than its target by more than this has no weight.
    groups: Indices
    left_out: Indices  # The group that each target must not see, or -1.


class _Buffers(NamedTuple):
    """Buffers for the attributes of a batch of neighbours."""

    points: Floats
    times: Floats
    groups: Indices
    spatial: Floats  # The last target's weights by distance alone.


@compiled
def _allocate(size: int) -> _Buffers:
    return _Buffers(np.empty((3, size)).T, np.empty(size), np.empty(size, np.int64), np.empty(size))


@compiled
def _gather(rule: Restriction, rows: Indices, near: _Buffers) -> None:
    """Copy the times and groups of these rows into `near`."""
    for i in range(len(rows) if len(rule.times) else 0):
        near.times[i] = rule.times[rows[i]]
    for i in range(len(rows) if len(rule.groups) else 0):
        near.groups[i] = rule.groups[rows[i]]


@vectorised
def _restrict(
    rule: Restriction, kernel: Kernel, exponent2: int, t: int, near: _Buffers, out: Floats
) -> int:
    """Multiply target t's spatial weights by those of time and group; count the non-zero ones."""
    n, spatial, times, groups = len(out), near.spatial, near.times, near.groups
    if len(rule.times):
        now, horizon, rescale = rule.at[t], rule.horizon, rule.rescale[t] ** (exponent2 / 2)
        for i in range(n):
            out[i] = (times[i] - now) ** 2
        weigh(out, rule.time_bw, kernel, np.bool_(False), exponent2, np.bool_(False))
        for i in range(n):
            out[i] = out[i] * rescale * spatial[i] if times[i] - now <= horizon else 0.0
    else:
        for i in range(n):
            out[i] = spatial[i]
    own, count = rule.left_out[t], 0
    for i in range(n if own >= 0 else 0):
        out[i] = 0.0 if groups[i] == own else out[i]
    for i in range(n):
        count += out[i] > 0
    return count


@compiled
def _weigh_space(
    windows: Windows, longlat: bool, exponent2: int, t: int, refilled: bool, near: _Buffers, n: int
) -> None:
    """Write target t's spatial weights, or keep the previous target's if they are the same.

    They cannot be kept if `near` has just been `refilled` with other rows.
    """
    targets, radius, kernel, leave_out = windows
    x, y, z = targets[t, 0], targets[t, 1], targets[t, 2]
    moved = targets[t - 1, 0] != x or targets[t - 1, 1] != y or targets[t - 1, 2] != z
    if refilled or moved or radius[t - 1] != radius[t]:
        squared_chords(near.points, x, y, z, near.spatial[:n])
        weigh(near.spatial[:n], radius[t], kernel, longlat, exponent2, leave_out)


@compiled
def _reachable(
    data: Data, windows: Windows, rule: Restriction, start: int, stop: int, out: Indices
) -> int:
    """List the rows that may count for any of these targets; return how many there are."""
    box, reach, earliest, latest = np.empty(6), 0.0, np.inf, -np.inf
    bound(windows.points, start, stop, box)
    timed, window = len(rule.times) > 0, rule.time_bw * windows.kernel.reach
    for t in range(start, stop):
        reach = max(reach, (windows.radius[t] * windows.kernel.reach) ** 2)
        if timed:
            earliest = min(earliest, rule.at[t] - window)
            latest = max(latest, rule.at[t] + min(window, rule.horizon))
    found, points = 0, data.points
    for chunk in range(len(data.boxes)):
        if timed and (rule.periods[chunk, 0] > latest or rule.periods[chunk, 1] < earliest):
            continue
        if squared_gap(data.boxes, chunk, box) > reach:
            continue
        for row in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(points))):
            gap = 0.0
            for axis in range(3):
                side = max(box[axis] - points[row, axis], points[row, axis] - box[axis + 3], 0.0)
                gap += side * side
            out[found] = row  # Branch-free: overwritten next time unless the count advances.
            found += (gap <= reach) & (not timed or earliest <= rule.times[row] <= latest)
    return found


@compiled
def _append(rows: Indices, weights: Floats, filled: int, out: Rows) -> int:
    """Append the rows of non-zero weight to `out` from position `filled`; return the new end."""
    for i in range(len(rows)):
        out.neighbours[filled], out.kernel[filled], out.copies[filled] = rows[i], weights[i], 1.0
        filled += weights[i] > 0
    return filled


@compiled
def list_restricted(data: Data, windows: Windows, rule: Restriction, first: int, out: Rows) -> int:
    """List neighbours from target `first` on; return how many targets fitted in `out`."""
    total, n, exponent2 = len(windows.points), len(data.points), np.int64(2)
    rows, near, weights = np.empty(n + 1, np.uint32), _allocate(n), np.empty(n)
    found = filled = out.starts[0] = np.int64(0)
    for t in range(first, total):
        refilled = t == first or t % LEAF == 0
        if refilled:
            found = _reachable(data, windows, rule, t, min(t + LEAF - t % LEAF, total), rows)
            gather_points(data.points, rows[:found], near.points)
            _gather(rule, rows[:found], near)
        if filled + found >= len(out.neighbours):
            return t - first
        _weigh_space(windows, data.longlat, exponent2, t, refilled, near, found)
        _restrict(rule, windows.kernel, exponent2, t, near, weights[:found])
        filled = out.starts[t - first + 1] = _append(rows[:found], weights, filled, out)
    return total - first


@compiled
def list_given(
    starts: Indices,
    counts: Indices,
    neighbours: Indices,
    lengths: Floats,
    numbers: Indices,
    windows: Windows,
    rule: Restriction,
    first: int,
    out: Rows,
) -> int:
    """Like `list_restricted`, for the first `counts` entries of each row of given distances."""
    total, n, exponent2 = len(starts), len(numbers), np.int64(2)
    _, radius, kernel, leave_out = windows
    rows, near, weights = np.empty(n, np.uint32), _allocate(n), np.empty(n)
    filled = out.starts[0] = np.int64(0)
    for t in range(first, total):
        found = counts[t]
        if filled + found >= len(out.neighbours):
            return t - first
        for i in range(found):
            rows[i] = numbers[neighbours[starts[t] + i]]
            near.spatial[i] = lengths[starts[t] + i] ** 2
        weigh(near.spatial[:found], radius[t], kernel, np.bool_(False), exponent2, leave_out)
        _gather(rule, rows[:found], near)
        _restrict(rule, kernel, exponent2, t, near, weights[:found])
        filled = out.starts[t - first + 1] = _append(rows[:found], weights, filled, out)
    return total - first


@compiled
def _number_groups(groups: Indices, rows: Indices, slots: Indices, largest: Floats) -> None:
    """Give each of the rows' groups one of the first len(rows) slots, and empty those."""
    for i in range(len(rows)):
        slots[groups[rows[i]]] = i
    for i in range(len(rows)):
        if slots[groups[rows[i]]] == i:
            largest[i] = 0.0


@compiled
def _update_maxima(kernels: Floats, groups: Indices, slots: Indices, largest: Floats) -> None:
    """Update each group's largest weight at each target with this batch of rows."""
    for i in range(kernels.shape[1]):
        slot = slots[groups[i]]
        for t in range(len(kernels)):
            largest[slot, t] = max(largest[slot, t], kernels[t, i])


@compiled
def restricted_sums(
    data: Data,
    windows: Windows,
    rule: Restriction,
    exponent2: int,
    origin: Floats,
    sums: Floats,
    sizes: Floats,
) -> Indices:
    """Like `weighted_sums`. Unless `sizes` is empty, it gets the sum of the groups' weights."""
    (total, width), counts, n = sums.shape, np.full(len(sums), 0), len(data.points)
    rows, batch = np.empty(n + 1, np.uint32), batch_size(width)
    near, values = _allocate(batch), np.empty((len(origin) + 1, batch))
    product_buffer, kernel_buffer = np.empty(width * batch), np.empty(LEAF * batch)
    slots, largest = np.empty(n, np.uint32), np.empty((n if len(sizes) else 0, LEAF))
    centred = not data.intercept

    for start in range(0, total, LEAF):
        size = min(LEAF, total - start)
        found = _reachable(data, windows, rule, start, start + size, rows)
        if found and not centred:
            median_row(data.columns, rows[:found], origin)
            centred = True
        if len(sizes):
            _number_groups(rule.groups, rows[:found], slots, largest)
        for first in range(0, found, batch):
            some = rows[first : min(first + batch, found)]
            products = product_buffer[: width * len(some)].reshape(width, len(some))
            kernels = kernel_buffer[: size * len(some)].reshape(size, len(some))
            row_products(data, origin, some, values, products)
            gather_points(data.points, some, near.points)
            _gather(rule, some, near)
            for t in range(start, start + size):
                _weigh_space(windows, data.longlat, exponent2, t, t == start, near, len(some))
                counts[t] += _restrict(rule, windows.kernel, exponent2, t, near, kernels[t - start])
            add_product(kernels, products, sums[start:])
            if len(sizes):
                _update_maxima(kernels, near.groups, slots, largest)
        for i in range(found if len(sizes) else 0):
            for t in range(size if slots[rule.groups[rows[i]]] == i else 0):
                sizes[start + t] += largest[i, t]
    return counts
