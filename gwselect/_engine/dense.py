"""Finds a count of neighbours from all the distances, which is quick enough on few rows.

It serves a model that needs kernels only for its summary, so that its first run need not compile
the search for neighbours, or the fast sums.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.neighborhoods.base import ListedNeighborhoods, Neighbors
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import chord_to_distance
from gwselect._space.kernels import KERNELS, weigh
from gwselect._space.records import Rows

_MOST_ROWS = 1000


@dataclass(frozen=True)
class _Dense:
    bandwidth: Bandwidth

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> ListedNeighborhoods:
        space, k = sample.space, int(self.bandwidth.value)
        values = cdist(targets.points, space.points, "sqeuclidean")
        # As in `kth_distance`, the radius reaches at least to the next place.
        next_place = np.where(values > 0, values, np.inf).min(axis=1)
        squares = np.maximum(np.partition(values, k - 1)[:, k - 1], next_place)
        radius = chord_to_distance(np.sqrt(squares), space.longlat)
        for row, own in zip(values, radius, strict=True):
            weigh(row, own, KERNELS[self.bandwidth.kernel], space.longlat, 2, leave_out)
        target_of, neighbours = np.nonzero(values)
        starts, weights = np.searchsorted(target_of, range(len(values) + 1)), values[values > 0]
        rows = Rows(starts, neighbours.astype(np.uint32), weights, np.ones(len(weights)))
        return ListedNeighborhoods(sample, targets, radius, rows)

    def workload(self, sample: Sample) -> tuple[float, float]:
        return self.bandwidth.workload(sample)[0], sample.n


def dense_if_small(bandwidth: Bandwidth, sample: Sample) -> Neighbors:
    """Return a source of neighbours that uses all the distances, if the sample is small.

    The bandwidth must be one of space alone, and the sample have no groups or given distances.
    """
    return (
        _Dense(bandwidth) if bandwidth.kind == "neighbors" and sample.n <= _MOST_ROWS else bandwidth
    )
