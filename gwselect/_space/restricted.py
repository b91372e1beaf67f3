"""Neighbourhoods in which time, or a row's group, has a say beside distance.

Moments cannot sum these weights. Each leaf of targets finds the rows that any of them can reach,
passing over whole chunks that are too far or too long ago, and weighs them target by target.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised
from gwselect._space.boxes import bound, gather_points, squared_chords, squared_gap
from gwselect._space.geometry import CHUNK, LEAF
from gwselect._space.kernels import Kernel, weigh
from gwselect._space.records import Data, Rows, Windows
from gwselect._space.sums import add_product, batch_size, row_products, typical_row


class Restriction(NamedTuple):
    """Times, or groups, are empty if they have no say."""

    times: Floats  # Of the observations.
    periods: Floats  # (chunks, 2): each chunk's first and last time.
    at: Floats  # Of the targets.
    lift: Floats  # Each target's weights in time are multiplied by this.
    time_bw: float  # The bandwidth in time.
    horizon: float  # A row that is later than its target by more than this has no weight.
    groups: Indices
    left_out: Indices  # The group that each target must not see, or -1.


class _Near(NamedTuple):
    """Room for a run of neighbours."""

    points: Floats
    times: Floats
    groups: Indices
    spatial: Floats  # The last target's weights by distance alone.


@compiled
def _room(size: int) -> _Near:
    return _Near(np.empty((3, size)).T, np.empty(size), np.empty(size, np.int64), np.empty(size))


@compiled
def _gather(rule: Restriction, rows: Indices, near: _Near) -> None:
    for i in range(len(rows) if len(rule.times) else 0):
        near.times[i] = rule.times[rows[i]]
    for i in range(len(rows) if len(rule.groups) else 0):
        near.groups[i] = rule.groups[rows[i]]


@vectorised
def _restrict(
    rule: Restriction, kernel: Kernel, halves: int, t: int, near: _Near, out: Floats
) -> int:
    """Write target t's weights, given their spatial part; return how many are not zero."""
    n, spatial, times, groups = len(out), near.spatial, near.times, near.groups
    if len(rule.times):
        now, horizon, lift = rule.at[t], rule.horizon, rule.lift[t] ** (halves / 2)
        for i in range(n):
            out[i] = (times[i] - now) ** 2
        weigh(out, rule.time_bw, kernel, np.bool_(False), halves, np.bool_(False))
        for i in range(n):
            out[i] = out[i] * lift * spatial[i] if times[i] - now <= horizon else 0.0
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
    windows: Windows, longlat: bool, halves: int, t: int, fresh: bool, near: _Near, n: int
) -> None:
    """Weigh by distance, unless the previous target was at the same place."""
    targets, radius, kernel, leave_out = windows
    x, y, z = targets[t, 0], targets[t, 1], targets[t, 2]
    moved = targets[t - 1, 0] != x or targets[t - 1, 1] != y or targets[t - 1, 2] != z
    if fresh or moved or radius[t - 1] != radius[t]:
        squared_chords(near.points, x, y, z, near.spatial[:n])
        weigh(near.spatial[:n], radius[t], kernel, longlat, halves, leave_out)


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
            out[found] = row  # Kept only if the count moves on: no branch.
            found += (gap <= reach) & (not timed or earliest <= rule.times[row] <= latest)
    return found


@compiled
def _append(rows: Indices, weights: Floats, filled: int, out: Rows) -> int:
    for i in range(len(rows)):
        out.neighbours[filled], out.kernel[filled], out.copies[filled] = rows[i], weights[i], 1.0
        filled += weights[i] > 0
    return filled


@compiled
def list_restricted(data: Data, windows: Windows, rule: Restriction, first: int, out: Rows) -> int:
    """List neighbours from target `first` on; return how many targets there was room for."""
    total, n, whole = len(windows.points), len(data.points), np.int64(2)
    rows, near, weights = np.empty(n + 1, np.uint32), _room(n), np.empty(n)
    found = filled = out.starts[0] = np.int64(0)
    for t in range(first, total):
        fresh = t == first or t % LEAF == 0
        if fresh:
            found = _reachable(data, windows, rule, t, min(t + LEAF - t % LEAF, total), rows)
            gather_points(data.points, rows[:found], near.points)
            _gather(rule, rows[:found], near)
        if filled + found >= len(out.neighbours):
            return t - first
        _weigh_space(windows, data.longlat, whole, t, fresh, near, found)
        _restrict(rule, windows.kernel, whole, t, near, weights[:found])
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
    total, n, whole = len(starts), len(numbers), np.int64(2)
    rows, near, weights = np.empty(n, np.uint32), _room(n), np.empty(n)
    filled = out.starts[0] = np.int64(0)
    for t in range(first, total):
        found, kernel = counts[t], windows.kernel
        if filled + found >= len(out.neighbours):
            return t - first
        for i in range(found):
            rows[i] = numbers[neighbours[starts[t] + i]]
            near.spatial[i] = lengths[starts[t] + i] ** 2
        flat = np.bool_(False)
        weigh(near.spatial[:found], windows.radius[t], kernel, flat, whole, windows.leave_out)
        _gather(rule, rows[:found], near)
        _restrict(rule, kernel, whole, t, near, weights[:found])
        filled = out.starts[t - first + 1] = _append(rows[:found], weights, filled, out)
    return total - first


@compiled
def _number_groups(groups: Indices, rows: Indices, slots: Indices, heaviest: Floats) -> None:
    """Give each of the rows' groups one of the first len(rows) slots, and empty those."""
    for i in range(len(rows)):
        slots[groups[rows[i]]] = i
    for i in range(len(rows)):
        if slots[groups[rows[i]]] == i:
            heaviest[i] = 0.0


@compiled
def _count_groups(kernels: Floats, groups: Indices, slots: Indices, heaviest: Floats) -> None:
    """Raise each group's weight at each target to that of its heaviest row."""
    for i in range(kernels.shape[1]):
        slot = slots[groups[i]]
        for t in range(len(kernels)):
            heaviest[slot, t] = max(heaviest[slot, t], kernels[t, i])


@compiled
def restricted_sums(
    data: Data,
    windows: Windows,
    rule: Restriction,
    halves: int,
    origin: Floats,
    sums: Floats,
    sizes: Floats,
) -> Indices:
    """Like `weighted_sums`. Unless `sizes` is empty, it gets the sum of the groups' weights."""
    (total, width), counts, n = sums.shape, np.full(len(sums), 0), len(data.points)
    rows, batch = np.empty(n + 1, np.uint32), batch_size(width)
    near, values, spare = _room(batch), np.empty((len(origin) + 1, batch)), np.empty((LEAF, width))
    products_room, kernels_room = np.empty(width * batch), np.empty(LEAF * batch)
    slots, heaviest = np.empty(n, np.uint32), np.empty((n if len(sizes) else 0, LEAF))
    centred = not data.intercept

    for start in range(0, total, LEAF):
        size = min(LEAF, total - start)
        found = _reachable(data, windows, rule, start, start + size, rows)
        if found and not centred:
            typical_row(data.columns, rows[:found], origin)
            centred = True
        if len(sizes):
            _number_groups(rule.groups, rows[:found], slots, heaviest)
        for first in range(0, found, batch):
            some = rows[first : min(first + batch, found)]
            products = products_room[: width * len(some)].reshape(width, len(some))
            kernels = kernels_room[: size * len(some)].reshape(size, len(some))
            row_products(data, origin, some, values, products)
            gather_points(data.points, some, near.points)
            _gather(rule, some, near)
            for t in range(start, start + size):
                _weigh_space(windows, data.longlat, halves, t, t == start, near, len(some))
                counts[t] += _restrict(rule, windows.kernel, halves, t, near, kernels[t - start])
            add_product(kernels, products, spare, sums[start:])
            if len(sizes):
                _count_groups(kernels, near.groups, slots, heaviest)
        for i in range(found if len(sizes) else 0):
            for t in range(size if slots[rule.groups[rows[i]]] == i else 0):
                sizes[start + t] += heaviest[i, t]
    return counts
