"""The distance from each target to its k-th nearest observation, without listing the k.

That distance h(t) changes by no more than the target moves: |h(t) − h(t')| ≤ |t − t'|. So for a
leaf of the targets' k-d tree, the answer for the leaf before says which chunks of observations lie
on the circle. The answer at the leaf's centre then narrows those to a ring of rows, among which
each target's is found by counting.
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised_no_refcount
from gwselect._space.boxes import bound, chunks_within, squared_chords
from gwselect._space.geometry import CHUNK, LEAF

_SLACK = 1e-9  # Widens each bound of the triangle inequality past rounding error.
_NEWTON_STEPS = 5
_PADDING = 32  # Numbers in one turn of a vectorised loop.


@compiled
def quickselect(values: Floats, rank: int) -> float:
    """Return the value that would stand at `rank` if sorted; reorders `values`."""
    left, right = 0, len(values) - 1
    while left < right:
        pivot = values[(left + right) // 2]
        i, j = left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if rank <= j:
            right = j
        elif rank >= i:
            left = i
        else:
            break
    return values[rank]


@vectorised_no_refcount
def _split(values: Floats, cut: float) -> tuple[int, float, float]:
    """Return how many values are at most `cut`, the largest of those, and the least of the rest.

    Numbers that are not negative compare as their bits do, and an integer maximum vectorises.
    """
    limit, none = np.float64(cut).view(np.int64), np.float64(np.inf).view(np.int64)
    count, below, above = np.int64(0), np.int64(0), none
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        count += bits <= limit
        below = max(below, bits if bits <= limit else np.int64(0))
        above = min(above, none if bits <= limit else bits)
    return int(count), np.int64(below).view(np.float64), np.int64(above).view(np.float64)


@vectorised_no_refcount
def _kth_smallest(values: Floats, k: int, guess: float, spacing: float) -> float:
    """Return the k-th smallest of some squared distances, counting from 1.

    Counting the values below a cut vectorises, and partitioning does not. The cut starts at
    `guess`, and takes Newton steps for values that are about `spacing` apart. If that fails, as it
    can among ties and clusters, interpolation takes turns with bisection.
    """
    low, high, below, upto, cut, attempt = 0.0, np.inf, 0, len(values), guess, 0
    while True:
        count, before, after = _split(values, cut)
        if count >= k:
            high, upto = before, count
        else:
            low, below = after, count
        if count == k or low >= high:
            return high
        if count == k - 1:
            return low
        attempt += 1
        # A cut above all values finds the largest, and so closes the bracket.
        cut = cut + (k - 0.5 - count) * spacing if attempt < _NEWTON_STEPS else 1e300
        if high < np.inf and (attempt >= _NEWTON_STEPS or not low <= cut < high):
            share = (k - 0.5 - below) / (upto - below) if attempt % 2 else 0.5
            cut = low + (high - low) * share
        if not low <= cut < high:
            cut = low


@compiled
def _enclosing_chord(boxes: Floats, box: Floats, k: int) -> float:
    """Return a distance within which every point of `box` has k observations."""
    farthest = np.zeros(len(boxes))
    for chunk in range(len(boxes)):
        for axis in range(3):
            side = max(boxes[chunk, axis + 3] - box[axis], box[axis + 3] - boxes[chunk, axis])
            farthest[chunk] += side * side
    return np.sqrt(quickselect(farthest, min(k // CHUNK + 1, len(boxes) - 1))) * (1 + _SLACK)


@vectorised_no_refcount
def _chunks_on_circle(
    points: Floats, boxes: Floats, chunks: Indices, centre: Floats, band: Floats, ring: Floats
) -> tuple[int, int]:
    """Copy to `ring` the chunks that reach into a `band` of squared distances from `centre`.

    Returns the number of their rows, and that of the rows in the chunks that lie nearer.
    """
    filled = inside = 0
    for chunk in chunks:
        nearest = farthest = 0.0
        for axis in range(3):
            low, high = boxes[chunk, axis] - centre[axis], centre[axis] - boxes[chunk, axis + 3]
            nearest, farthest = nearest + max(low, high, 0.0) ** 2, farthest + min(low, high) ** 2
        first = chunk * CHUNK
        size = min(CHUNK, len(points) - first)
        if farthest < band[0]:
            inside += size
        elif nearest <= band[1]:
            for axis in range(3):
                source, copy = points[first:, axis], ring[filled:, axis]
                for i in range(size):
                    copy[i] = source[i]
            filled += size
    return filled, inside


@vectorised_no_refcount
def _set_band(chord: float, margin: float, band: Floats) -> None:
    margin += _SLACK * (chord + margin)
    band[0], band[1] = max(chord - margin, 0.0) ** 2, (chord + margin) ** 2


@compiled
def kth_chords(points: Floats, boxes: Floats, targets: Floats, k: int, out: Floats) -> None:
    """Write the chord from each target to its k-th nearest observation.

    Targets come in tree order. If a leaf of them lies within r of its centre, whose own answer is
    h, then observations nearer the centre than h - 2r are among the k for all of them, and those
    beyond h + 2r for none.
    """
    total, box, centre, band = len(targets), np.empty(6), np.empty(3), np.empty(2)
    bound(targets, np.int64(0), total, box)
    reach = _enclosing_chord(boxes, box, k)
    chunks, most = chunks_within(boxes, len(points), box, reach)
    ring, squares = np.empty((3, most + _PADDING)).T, np.empty(most + _PADDING)
    chord = 0.0

    for start in range(0, total, LEAF):
        stop, moved, extent = min(start + LEAF, total), 0.0, 0.0
        bound(targets, start, stop, box)
        for axis in range(3):
            middle = (box[axis] + box[axis + 3]) / 2
            moved += (middle - centre[axis]) ** 2
            extent += max(box[axis + 3] - middle, middle - box[axis]) ** 2
            centre[axis] = middle
        moved, extent = np.sqrt(moved) if start else reach, np.sqrt(extent)

        _set_band(chord, moved + 2 * extent, band)
        length, inside = _chunks_on_circle(points, boxes, chunks, centre, band, ring)
        chords = squares[:length]
        squared_chords(ring, centre[0], centre[1], centre[2], chords)
        guess = chord**2 if start else reach**2
        square = _kth_smallest(chords, k - inside, guess, guess / k)

        chord, kept = np.sqrt(square), 0
        _set_band(chord, 2 * extent, band)
        inner, outer = band[0], band[1]
        for i in range(length):
            row = np.uint64(kept)  # Branch-free: overwritten unless the count advances.
            ring[row, 0], ring[row, 1], ring[row, 2] = ring[i, 0], ring[i, 1], ring[i, 2]
            kept += (chords[i] >= inner) & (chords[i] <= outer)
            inside += chords[i] < inner
        # Rows at infinity fill the last vector, so that no pass ends in a slow scalar loop.
        chords = squares[: kept + -kept % _PADDING]
        for i in range(kept, len(chords)):
            ring[i, 0], ring[i, 1], ring[i, 2] = np.inf, 0.0, 0.0
        for t in range(start, stop):
            squared_chords(ring, targets[t, 0], targets[t, 1], targets[t, 2], chords)
            out[t] = np.sqrt(_kth_smallest(chords, k - inside, square, square / k))
