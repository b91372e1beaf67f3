"""Finds the handful of rows that lie far from all others, in a predictor or on the map."""

import numpy as np
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine.bandwidth import kth_neighbour
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import chord_to_distance, place_numbers

FEW = 0.01  # At most this share of the rows can count as outliers.
_FAR = 12  # Standard deviations of the other rows.
_TRIMMED = 0.1  # Of the places, at each end of each axis, to leave the map's core.
_GAP = 0.5  # A gap is wide from this share of the diagonal of the map within it.
_SAMPLED_ROWS, _BLOCK = 20_000, 4096


def extrapolating(targets: Targets) -> Mask:
    """Mark the few targets with an extreme predictor, whose held-out errors are mostly noise.

    Extreme means over `_FAR` standard deviations from the median, by a trimmed standard deviation.
    """
    few, extremes = int(FEW * len(targets)), np.zeros(len(targets))
    for column in targets.x.T if few else ():
        some = column[:: len(column) // _SAMPLED_ROWS + 1]
        centre = np.median(some)
        usual = np.sort(np.abs(some - centre))[: len(some) - int(FEW * len(some))]
        if sd := np.sqrt(np.mean(usual**2)):
            gaps = np.abs(column - centre) / sd
            if np.sum(gaps > _FAR) <= few:  # Else they are a group, such as a rare level.
                extremes = np.maximum(extremes, gaps)
    return np.asarray(extremes > max(_FAR, np.partition(extremes, -1 - few)[-1 - few]))


def largest_kth_distance(sample: Sample, k: int) -> float:
    """Return the largest distance from a row that is not remote to its k-th nearest."""
    targets = sample.targets().take(~remote_rows(sample))
    return max(
        float(kth_neighbour(sample.space, targets.take(slice(start, start + _BLOCK)), k).max())
        for start in range(0, len(targets), _BLOCK)
    )


def mainland_diameter(sample: Sample) -> float:
    """Return the diameter of the map without its remote places."""
    diagonal = np.linalg.norm(np.ptp(sample.space.points[~remote_rows(sample)], axis=0))
    return float(chord_to_distance(np.array(diagonal), sample.space.longlat))


def remote_rows(sample: Sample) -> Mask:
    """Mark the rows that lie beyond a wide gap, with too few other places for a model of their own.

    All their other neighbours are at the very edge of any kernel, and weigh next to nothing. It is
    places that are counted, since the rows of one place are left out together.
    """
    points, remote = sample.space.points, np.zeros(sample.n, bool)
    if sample.space.distances is not None:
        return remote
    beyond, gap = _beyond_gap(points)
    if len(beyond):
        places, which = np.unique(points[beyond], axis=0, return_inverse=True)
        remote[beyond] = KDTree(places).query(places, [sample.p + 2])[0][which.ravel(), 0] > gap
    return remote


def _beyond_gap(points: Floats) -> tuple[Indices, float]:
    """Go out from the map's core to the first wide gap; return the rows past it, and that width."""
    some = points[:: len(points) // _SAMPLED_ROWS + 1]
    places = some[np.unique(place_numbers(some), return_index=True)[1]]
    trimmed = int(_TRIMMED * len(places))
    low, high = np.sort(places, axis=0)[[trimmed, -1 - trimmed]]
    outside = np.arange(len(points))
    while trimmed:
        gap, rest = _GAP * float(np.linalg.norm(high - low)), points[outside]
        near = np.linalg.norm(rest - np.clip(rest, low, high), axis=1) <= gap
        if not near.any():
            return outside, gap
        low, high = (
            np.minimum(low, rest[near].min(axis=0)),
            np.maximum(high, rest[near].max(axis=0)),
        )
        outside = outside[~near]
    return outside[:0], 0.0
