"""The distance from each target to its k-th nearest observation, without listing the k.

That distance h(t) changes by no more than the target moves: |h(t) − h(t')| ≤ |t − t'|. The targets'
k-d tree is descended, and at each node this bound discards the observations that cannot be the k-th
of any of its targets. The order statistic among the rest is found by Hoare's quickselect.
"""

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, vectorised
from gwselect._space.boxes import bound, candidate_lists, gather_points, squared_chords
from gwselect._space.geometry import CHUNK, LEAF

_SLACK = 1e-9  # Widens each bound of the triangle inequality past rounding error.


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


@vectorised
def _kth_smallest(values: Floats, k: int, guess: float, ceiling: float, scratch: Floats) -> float:
    """Return the k-th smallest of values in [0, ceiling], counting from 1.

    Counting the values below a threshold vectorises, and partitioning does not. So the answer is
    first bracketed by interpolating counts, from `guess`, and only the bracket goes to
    `quickselect`.
    """
    low, high = -1e-300, ceiling
    below, upto = 0, len(values)
    cut = guess
    for attempt in range(10):
        if upto - below <= 8:
            break
        count = 0
        for i in range(len(values)):
            count += values[i] <= cut
        if count < k:
            low, below = cut, count
        else:
            high, upto = cut, count
        # Aim past k, on the side whose bound is further away.
        aim = k + 2 + attempt if upto - k > k - below else k - 3 - attempt
        share = min(max((aim - below) / (upto - below), 0.001), 0.999)
        cut = low + (high - low) * share
    kept = 0
    for i in range(len(values)):
        scratch[kept] = values[i]
        kept += (values[i] > low) & (values[i] <= high)
    return quickselect(scratch[:kept], k - below - 1)


@compiled
def _enclosing_chord(boxes: Floats, box: Floats, k: int) -> float:
    """Return a distance within which every point of `box` has k observations."""
    farthest = np.zeros(len(boxes))
    for chunk in range(len(boxes)):
        for axis in range(3):
            side = max(boxes[chunk, axis + 3] - box[axis], box[axis + 3] - boxes[chunk, axis])
            farthest[chunk] += side * side
    return np.sqrt(quickselect(farthest, min(k // CHUNK + 1, len(boxes) - 1))) * (1 + _SLACK)


@compiled
def kth_chords(points: Floats, boxes: Floats, targets: Floats, k: int, out: Floats) -> None:
    """Write the chord from each target to its k-th nearest observation.

    Targets come in tree order. If a node of them lies within r of its centre, whose own
    answer is h, then observations nearer the centre than h - 2r are among the k for all of
    them, and those beyond h + 2r for none. Only the ring between goes down to the children.
    """
    total = len(targets)
    box = np.empty(6)
    bound(targets, np.int64(0), total, box)
    reach = _enclosing_chord(boxes, box, k)
    lists = candidate_lists(boxes, len(points), box, reach, total)
    top, most = lists.shape[0] - 1, lists.shape[1]
    length, wanted = np.full(top + 1, most), np.full(top + 1, k)
    central, ceiling = np.full(top + 1, reach * reach), np.full(top + 1, np.inf)
    ring, squares, scratch = np.empty((3, most)).T, np.empty(most), np.empty(most + 1)

    for start in range(0, total, LEAF):
        for level in range(top - 1, -1, -1):
            if start % (LEAF << level):
                continue
            bound(targets, start, min(start + (LEAF << level), total), box)
            x, y, z = (box[0] + box[3]) / 2, (box[1] + box[4]) / 2, (box[2] + box[5]) / 2
            dx, dy = max(box[3] - x, x - box[0]), max(box[4] - y, y - box[1])
            dz = max(box[5] - z, z - box[2])
            extent = np.sqrt(dx * dx + dy * dy + dz * dz)

            rows, chords = lists[level + 1, : length[level + 1]], squares[: length[level + 1]]
            gather_points(points, rows, ring)
            squared_chords(ring, x, y, z, chords)
            largest = 0.0
            for i in range(len(chords)):
                largest = max(largest, chords[i])
            guess = min(central[level + 1], largest)
            central[level] = _kth_smallest(chords, wanted[level + 1], guess, largest, scratch)

            chord = np.sqrt(central[level])
            margin = 2 * extent + _SLACK * (chord + extent)
            inner, outer = max(chord - margin, 0.0) ** 2, (chord + margin) ** 2
            kept = inside = 0
            for i in range(len(rows)):
                lists[level, kept] = rows[i]
                kept += (chords[i] >= inner) & (chords[i] <= outer)
                inside += chords[i] < inner
            length[level], wanted[level] = kept, wanted[level + 1] - inside
            ceiling[level] = (chord + 2 * margin) ** 2

        gather_points(points, lists[0, : length[0]], ring)
        chords = squares[: length[0]]
        for t in range(start, min(start + LEAF, total)):
            squared_chords(ring, targets[t, 0], targets[t, 1], targets[t, 2], chords)
            out[t] = np.sqrt(_kth_smallest(chords, wanted[0], central[0], ceiling[0], scratch))
