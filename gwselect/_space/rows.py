"""Neighbourhoods listed row by row, for the fits that cross-products alone cannot serve.

Those are GLMs, locally linear fits, the bootstrap, and whatever needs rows of the hat matrix.
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, inlined, vectorised, vectorised_no_refcount
from gwselect._space.boxes import bound, squared_gap
from gwselect._space.geometry import CHUNK, LEAF
from gwselect._space.kernels import weigh
from gwselect._space.records import Data, Products, Rows, Windows

_IN_CACHE = 384  # Neighbours multiplied at a time.


@vectorised
def list_neighbours(data: Data, windows: Windows, first: int, out: Rows) -> int:
    """List neighbours from target `first` on; return how many targets fitted in `out`."""
    points, boxes, (targets, radius, kernel, leave_out) = data.points, data.boxes, windows
    starts, index, weights, total = out.starts, out.neighbours, out.kernel, len(targets)
    box, values = np.empty(6), np.empty(CHUNK)
    chunks = np.empty(len(boxes), np.int64)
    near = filled = starts[0] = 0
    for t in range(first, total):
        if t == first or t % LEAF == 0:
            stop = min(t + LEAF - t % LEAF, total)
            bound(targets, t, stop, box)
            reach = 0.0
            for other in range(t, stop):
                reach = max(reach, radius[other] * kernel.reach)
            near = 0
            for chunk in range(len(boxes)):
                chunks[near] = chunk
                near += squared_gap(boxes, chunk, box) <= reach * reach
        if filled + near * CHUNK >= len(index):
            return t - first
        bound(targets, t, t + 1, box)
        x, y, z = box[0], box[1], box[2]
        for chunk in chunks[:near]:
            if squared_gap(boxes, chunk, box) > (radius[t] * kernel.reach) ** 2:
                continue
            row = chunk * CHUNK
            xs, ys, zs = points[row:, 0], points[row:, 1], points[row:, 2]
            line = values[: min(CHUNK, len(xs))]
            for i in range(len(line)):
                line[i] = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
            weigh(line, radius[t], kernel, data.longlat, np.int64(2), leave_out)
            for i in range(len(line)):
                index[filled], weights[filled] = row + i, line[i]
                filled += line[i] > 0
        starts[t - first + 1] = filled
        for i in range(starts[t - first], filled):
            out.copies[i] = 1.0
    return total - first


@compiled
def leave_out_runs(points: Floats, places: Floats, starts: Indices, rows: Rows) -> None:
    """Take from each list t the neighbours that are at one of places[starts[t]:starts[t + 1]]."""
    box, first, filled = np.empty(6), 0, 0
    for t in range(len(rows.starts) - 1):
        bound(places, starts[t], starts[t + 1], box)
        for i in range(first, rows.starts[t + 1]):
            row, kept = rows.neighbours[i], True
            x, y, z = points[row, 0], points[row, 1], points[row, 2]
            if (box[0] <= x) & (x <= box[3]) & (box[1] <= y) & (y <= box[4]):
                for j in range(starts[t], starts[t + 1]):
                    kept &= (places[j, 0] != x) | (places[j, 1] != y) | (places[j, 2] != z)
            rows.neighbours[filled], rows.kernel[filled] = row, rows.kernel[i]
            filled += kept
        first, rows.starts[t + 1] = rows.starts[t + 1], filled


@compiled
def draw(state: np.uint64, drawn: Floats) -> None:
    """Write how often each of n items comes up in n draws with replacement.

    The generator is SplitMix64, seeded by `state`. A replicate is thus a function of its key alone,
    whatever the threads and blocks.
    """
    size = len(drawn)
    drawn[:] = 0.0
    for _ in range(size):
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        drawn[((bits >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)] += 1


@compiled
def resample(rows: Rows, sources: Indices, keys: Indices, out: Rows) -> None:
    """Draw the neighbours of each target in `sources` with replacement."""
    filled = out.starts[0] = 0
    drawn = np.zeros(longest(rows))
    for t in range(len(sources)):
        first = rows.starts[sources[t]]
        size = rows.starts[sources[t] + 1] - first
        draw(keys[t], drawn[:size])
        for i in range(size):
            out.neighbours[filled] = rows.neighbours[first + i]
            out.kernel[filled], out.copies[filled] = rows.kernel[first + i], drawn[i]
            filled += drawn[i] > 0
        out.starts[t + 1] = filled


@vectorised_no_refcount
def local_design(
    data: Data, index: Indices, weights: Floats, frame: Floats, centre: Floats, out: Floats
) -> None:
    """Write one neighbourhood's centred columns as the rows of `out`, the response last.

    If `out` has rows enough for a locally linear fit, each column's products with the two
    coordinate offsets come before the response. `frame` holds the target, then its east and north
    axes. With an intercept, the weighted means are written to `centre`.
    """
    points, p, n, last = data.points, data.columns.shape[1] - 1, len(index), len(out) - 1
    columns, heaviest, most, total = data.columns, 0, 0.0, 0.0
    for i in range(n):
        row = index[i]
        for j in range(p):
            out[j, i] = columns[row, j]
        out[last, i] = columns[row, p]
        total += weights[i]
        if weights[i] > most:
            heaviest, most = i, weights[i]
    for column in range(1, p + 1 if data.intercept and total > 0 else 0):
        j = column if column < p else last
        # Starting from a neighbour's own value leaves a constant column exactly zero.
        start, deviation = out[j, heaviest], 0.0
        for i in range(n):
            deviation += weights[i] * (out[j, i] - start)
        mean = centre[j] = start + deviation / total
        for i in range(n):
            out[j, i] -= mean
    for axis in range(1, 3 if last > p else 0):
        offset = out[axis * p]
        x, y, z = frame[0, 0], frame[0, 1], frame[0, 2]
        dx, dy, dz = frame[axis, 0], frame[axis, 1], frame[axis, 2]
        for i in range(n):
            row = index[i]
            offset[i] = (
                (points[row, 0] - x) * dx + (points[row, 1] - y) * dy + (points[row, 2] - z) * dz
            )
        for j in range(p - 1, 0, -1):
            predictor, product = out[j], out[axis * p + j]
            for i in range(n):
                product[i] = predictor[i] * offset[i]
        for i in range(n):
            offset[i] *= out[0, i]


@inlined
def weighted_design(
    data: Data, rows: Rows, t: int, frame: Floats, centre: Floats, buffer: Floats
) -> tuple[Floats, Floats]:
    """Return target t's weights and its local design, both written in `buffer`."""
    first, n, q = rows.starts[t], rows.starts[t + 1] - rows.starts[t], len(centre)
    index, weights = rows.neighbours[first : first + n], buffer[:n]
    for i in range(n):
        weights[i] = rows.kernel[first + i] * data.weights[index[i]]
    design = buffer[n : (q + 1) * n].reshape(q, n)
    local_design(data, index, weights, frame, centre, design)
    return weights, design


@vectorised_no_refcount
def cross_products(design: Floats, weights: Floats, out: Floats) -> None:
    """Write design @ diag(weights) @ design.T; BLAS is several times slower on so few rows."""
    q, n = design.shape
    for j in range(q):
        for m in range(j + 1):
            out[j, m] = 0.0
    for first in range(0, n, _IN_CACHE):
        part = weights[first : first + _IN_CACHE]
        # Two rows by four at a time, so that each number that is read serves several sums.
        for j in range(q - 1, -1, -2):
            lower, upper = design[j, first:], design[max(j - 1, 0), first:]
            for m in range(0, j + 1, 4):
                a, b = design[m, first:], design[min(m + 1, j), first:]
                c, d = design[min(m + 2, j), first:], design[min(m + 3, j), first:]
                xa = xb = xc = xd = ya = yb = yc = yd = 0.0
                for i in range(len(part)):
                    x, y = lower[i] * part[i], upper[i] * part[i]
                    xa, xb, xc, xd = xa + x * a[i], xb + x * b[i], xc + x * c[i], xd + x * d[i]
                    ya, yb, yc, yd = ya + y * a[i], yb + y * b[i], yc + y * c[i], yd + y * d[i]
                with_lower, with_upper = (xa, xb, xc, xd), (ya, yb, yc, yd)
                for k in range(min(4, j + 1 - m)):
                    out[j, m + k] += with_lower[k]
                    if m + k < j:
                        out[j - 1, m + k] += with_upper[k]
    for j in range(q):
        for m in range(j):
            out[m, j] = out[j, m]


@compiled
def longest(rows: Rows) -> int:
    """Return the size of the largest neighbourhood."""
    size = 0
    for t in range(len(rows.starts) - 1):
        size = max(size, rows.starts[t + 1] - rows.starts[t])
    return size


@compiled
def listed_sums(data: Data, rows: Rows, power: float, frames: Floats, out: Products) -> None:
    """Write each neighbourhood's cross-products; the centre is the same at every `power`."""
    q, most = out.gram.shape[1], longest(rows)
    buffer, all_weights = np.empty(q * most), np.empty(most)
    for t in range(len(out.gram)):
        first, n = rows.starts[t], rows.starts[t + 1] - rows.starts[t]
        if not n:
            continue
        index, weights = rows.neighbours[first : first + n], all_weights[:n]
        kernel, copies = rows.kernel[first : first + n], rows.copies[first : first + n]
        total = 0.0
        for i in range(n):
            total += kernel[i] * copies[i]
            weights[i] = kernel[i] * copies[i] * data.weights[index[i]]
        out.mass[t], out.counts[t] = total, n
        design = buffer[: q * n].reshape(q, n)
        local_design(data, index, weights, frames[t], out.centre[t], design)
        for i in range(n if power != 1 else 0):
            weights[i] *= kernel[i] if power == 2 else kernel[i] ** (power - 1)
        cross_products(design, weights, out.gram[t])


@vectorised
def apply_directions(
    data: Data, rows: Rows, frames: Floats, directions: Floats, out: Floats
) -> None:
    """Write w x'd for each neighbour: its weight w, its centred row x, and its target's d.

    With d = (X'WX)⁻¹c, that is the neighbour's entry in the linear map from y to c'β. `directions`
    holds the d, and is shaped (targets, rows of `out`, columns).
    """
    q, most = directions.shape[2] + 1, longest(rows)
    buffer, centre = np.empty((q + 1) * most), np.zeros(q)
    for t in range(len(directions)):
        first, n = rows.starts[t], rows.starts[t + 1] - rows.starts[t]
        weights, design = weighted_design(data, rows, t, frames[t], centre, buffer)
        for line in range(len(out)):
            _combine(design, weights, directions[t, line], out[line, first : first + n])


@vectorised_no_refcount
def _combine(design: Floats, weights: Floats, direction: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(len(direction)):
        column, value = design[j], direction[j]
        for i in range(len(out)):
            out[i] += value * column[i]
    for i in range(len(out)):
        out[i] *= weights[i]


@compiled
def power_sums(rows: Rows, entries: Floats, values: Floats, out: Floats) -> None:
    """Write each target's sums of e a, e² b, e² c and (e² c)².

    A neighbour's e is in `entries`, and its a, b and c are its row of `values`. In
    `robust_intervals` they give an estimate, its empirical and its model-based variance, and the
    denominator of Satterthwaite's degrees of freedom.
    """
    for t in range(len(out)):
        first = second = third = fourth = 0.0
        for i in range(rows.starts[t], rows.starts[t + 1]):
            row, square = rows.neighbours[i], entries[i] * entries[i]
            first += entries[i] * values[row, 0]
            second += square * values[row, 1]
            third += square * values[row, 2]
            fourth += (square * values[row, 2]) ** 2
        out[t, 0], out[t, 1], out[t, 2], out[t, 3] = first, second, third, fourth
