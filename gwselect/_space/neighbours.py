"""The k nearest knots of many points, as `KDTree.query` gives them.

Where the points far outnumber the knots, as a raster's cells do, a run of points in tree order has
nearly the same neighbours. The tree is then asked once for each run, for a few more than k. Those
are sorted for each point, from the order of the point before, which takes hardly any swaps.
"""

import numpy as np
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Indices, Mask
from gwselect._compile import compiled

_RUN = 32
_FEWEST, _PER_KNOT = 2**13, 16  # With fewer points, in all or for each knot, the tree is as quick.
_TIE = 1 + 1e-9


def nearest(tree: KDTree, points: Floats, k: int, total: int = 0) -> tuple[Floats, Indices]:
    """Return the distances and the knots, each as (points, k), the nearest first.

    If the points are a part of a set that covers the map, `total` is the size of that set.
    """
    ranks, count = np.arange(1, k + 1), min(k + 8 + k // 2, tree.n)
    if len(points) < _FEWEST or max(total, len(points)) < _PER_KNOT * tree.n or k > count:
        return tree.query(points, ranks)
    points, starts = np.ascontiguousarray(points), np.arange(0, len(points), _RUN)
    centres = np.add.reduceat(points, starts) / np.diff(starts, append=len(points))[:, None]
    reach, candidates = tree.query(centres, np.arange(1, count + 1))
    reach = np.full(len(centres), np.inf) if count == tree.n else reach[:, -1].copy()
    chords, found = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
    unsure = np.empty(len(points), bool)
    knots = np.array(tree.data)
    sort_candidates(points, knots, centres, reach, candidates, chords, found, unsure)
    if unsure.any():
        chords[unsure], found[unsure] = tree.query(points[unsure], ranks)
    return chords, found


@compiled
def sort_candidates(
    points: Floats,
    knots: Floats,
    centres: Floats,
    reach: Floats,
    candidates: Indices,
    chords: Floats,
    found: Indices,
    unsure: Mask,
) -> None:
    """Each run's `candidates` are all the knots within `reach` of its centre.

    A point is `unsure` if another knot could be among its k, or if the last two of those tie. The
    tree breaks such a tie, so that no result depends on which other points were asked for.
    """
    k, count = chords.shape[1], candidates.shape[1]
    squares = np.empty(count)
    for i in range(len(points)):
        run, (x, y, z) = i // _RUN, (points[i, 0], points[i, 1], points[i, 2])
        for slot in range(count):
            knot, place = candidates[run, slot], slot
            square = (
                (knots[knot, 0] - x) ** 2 + (knots[knot, 1] - y) ** 2 + (knots[knot, 2] - z) ** 2
            )
            while place and squares[place - 1] > square:
                squares[place] = squares[place - 1]
                candidates[run, place] = candidates[run, place - 1]
                place -= 1
            squares[place], candidates[run, place] = square, knot
        for slot in range(k):
            chords[i, slot], found[i, slot] = np.sqrt(squares[slot]), candidates[run, slot]
        dx, dy, dz = centres[run, 0] - x, centres[run, 1] - y, centres[run, 2] - z
        beyond = (chords[i, k - 1] + np.sqrt(dx * dx + dy * dy + dz * dz)) * _TIE >= reach[run]
        unsure[i] = beyond or (k > 1 and squares[k - 2] * _TIE >= squares[k - 1])
