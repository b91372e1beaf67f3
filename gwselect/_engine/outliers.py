"""Finds the handful of rows that lie far from all others, in a predictor or on the map."""

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine.bandwidth import kth_distance, kth_neighbour
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import chord_to_distance

FEW = 0.01  # At most this share of the rows can count as outliers.
_FAR = 12  # Standard deviations of the other rows.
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


def loneliest_distance(sample: Sample, k: int) -> float:
    """Return the largest distance from a row to its k-th nearest."""
    targets = sample.targets()
    return max(
        float(kth_neighbour(sample.space, targets.take(slice(start, start + _BLOCK)), k).max())
        for start in range(0, sample.n, _BLOCK)
    )


def has_remote_place(sample: Sample) -> bool:
    """Whether a place, with too few neighbours for a model, is further out than the map is wide."""
    if sample.space.distances is not None:
        return False
    points, few = sample.space.points, max(int(FEW * sample.n), 1)
    low, high = np.sort(points, axis=0)[[few, -1 - few]]
    width = np.linalg.norm(high - low)
    outside = points[np.linalg.norm(points - np.clip(points, low, high), axis=1) > width]
    if not len(outside):
        return False
    reach = kth_distance(sample.space, outside, min(sample.p + 2, sample.n)).max()
    return bool(reach > chord_to_distance(np.array([width]), sample.space.longlat)[0])
