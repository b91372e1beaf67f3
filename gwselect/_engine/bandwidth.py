"""A bandwidth: the source of neighbours that puts a kernel of some radius on each target.

The radius h is a fixed distance; or the distance to the k-th nearest row, as in adaptive GWR
(Fotheringham, Brunsdon and Charlton 2002); or that at which Σ kernel weight × prior weight is a
given share of the total prior weight. `Bandwidth.around` also picks the class of neighbourhoods
that sums this kernel on this sample most quickly.
"""

from dataclasses import dataclass, replace

import numpy as np

from gwselect._arrays import Floats, required
from gwselect._choices import BandwidthType, KernelName
from gwselect._engine.neighborhoods import space_time
from gwselect._engine.neighborhoods.interpolated import InterpolatedNeighborhoods, has_cells
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._engine.neighborhoods.panel import PanelNeighborhoods
from gwselect._engine.neighborhoods.share_radius import share_radius
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import Space, chord_to_distance
from gwselect._space.kernels import KERNELS
from gwselect._space.nearest import kth_chords

_MAX_EXACT_PAIRS = 2**20  # Up to this many rows × neighbours, exact GLM fits are quick.

# Estimates of cost, which size the blocks and decide whether a search approximates.
# Distances between so many rows and probes estimate a count of neighbours.
_PROBED_ROWS, _PROBES = 1024, 8
ROWS_PER_SHARE = 3  # The mean bisquare weight over a disc is a third.
_RING = 60  # Moments leave about this many times √count rows to be visited.
_SUMS_PER_SHARE = 4  # Finding a share's radius sums the weights several times.
_ROWS_PER_PROXY = 4
_LISTING_COST = 6  # A listed neighbour costs as much as so many summed ones.


@dataclass(frozen=True)
class Bandwidth:
    value: float  # NaN until a search has chosen it.
    kind: BandwidthType = "neighbors"
    kernel: KernelName = "bisquare"
    time_bw: float = np.inf  # The bandwidth in time; it too is NaN until it is chosen.
    approximate: bool = False  # Whether fits need only be close enough to rank candidates.

    def unit(self, space: Space) -> str:
        if self.kind == "distance" and space.distances is not None:
            return "units of the distances"
        if self.kind == "distance":
            return "km" if space.longlat else "coordinate units"
        return "neighbours" if self.kind == "neighbors" else "of the total weight"

    def for_search(self, sample: Sample) -> "Bandwidth":
        """Return a copy that allows approximate fits, unless exact ones are quick.

        That exception is a GLM with few rows or a narrow bandwidth. There, too, the errors of an
        approximation would not average out.
        """
        pairs = np.inf if sample.family.is_linear else sample.n * self.workload(sample)[0]
        return replace(self, approximate=pairs > _MAX_EXACT_PAIRS)

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> KernelNeighborhoods:
        window = sample, targets, self._radius(sample, targets), KERNELS[self.kernel], leave_out
        if sample.space.distances is not None:
            return space_time.PrecomputedNeighborhoods(*window, self.time_bw)
        if sample.lattice is not None:
            return PanelNeighborhoods(*window, self.time_bw)
        if self._restricted(sample):
            return space_time.SpaceTimeNeighborhoods(*window, self.time_bw)
        kind = InterpolatedNeighborhoods if self._by_cells(sample) else KernelNeighborhoods
        return kind(*window, approximate=self.approximate)

    def _by_cells(self, sample: Sample) -> bool:
        possible = has_cells(sample, KERNELS[self.kernel], self.approximate)
        return possible and not self._restricted(sample)

    def _restricted(self, sample: Sample) -> bool:
        return sample.space.groups is not None or space_time.uses_time(sample, self.time_bw)

    def _radius(self, sample: Sample, targets: Targets) -> Floats:
        if targets.radius is not None:
            return np.array(targets.radius)
        if self.kind == "distance":
            return np.full(len(targets), float(self.value))
        if self.kind == "neighbors" and sample.lattice is not None:
            chords = sample.lattice.kth_chords(targets.points, int(self.value))
            return chord_to_distance(chords, sample.space.longlat)
        if self.kind == "neighbors":
            return kth_neighbour(sample.space, targets, int(self.value))
        guess = kth_neighbour(sample.space, targets, max(2, int(self.value * sample.n)))
        kind = (
            KernelNeighborhoods
            if sample.space.distances is None
            else space_time.PrecomputedNeighborhoods
        )
        return share_radius(kind(sample, targets, guess, KERNELS[self.kernel]), self.value)

    def workload(self, sample: Sample) -> tuple[float, float]:
        kernel, n = KERNELS[self.kernel], sample.n
        if self.kind == "distance" and (given := sample.space.distances) is not None:
            count = float(given[:: n // _PROBED_ROWS + 1].within(self.value * kernel.reach).mean())
        elif self.kind == "distance":
            some = sample.space.points[:: n // _PROBED_ROWS + 1]
            offsets = some[:, None] - some[:: len(some) // _PROBES + 1]
            count = n * float(np.mean((offsets**2).sum(axis=2) <= (self.value * kernel.reach) ** 2))
        else:
            in_radius = self.value if self.kind == "neighbors" else ROWS_PER_SHARE * self.value * n
            count = min(n, in_radius * kernel.reach**2)
        by_moments = kernel.moment_degree(1) >= 0 and not self._restricted(sample)
        visits = min(count, _RING * np.sqrt(count)) if by_moments else count
        if sample.space.distances is not None:
            visits *= _LISTING_COST
        elif (lattice := sample.lattice) is not None:
            visits = min(visits, _LISTING_COST * sum(lattice.sums.shape[:2]))
        elif self._by_cells(sample):
            visits /= _ROWS_PER_PROXY
        return count, visits * (_SUMS_PER_SHARE if self.kind == "share" else 1)


def kth_neighbour(space: Space, targets: Targets, k: int) -> Floats:
    """Return the distance to the k-th nearest row, and at least to the next place.

    With given distances, a target that is linked to fewer than k rows takes the farthest of them.
    One that is linked to no other place takes the map's diameter.
    """
    if space.distances is None:
        return kth_distance(space, targets.points, k)
    given = required(targets.distances)
    radius = given.kth(np.maximum(k, given.within(0.0) + 1))
    return np.where(radius > 0, radius, space.diameter)


def kth_distance(space: Space, points: Floats, k: int, positive: bool = True) -> Floats:
    """Return the distance to the k-th nearest row; if `positive`, at least to the next place."""
    chords = np.empty(len(points))
    kth_chords(space.points, space.boxes, points.copy(), k, chords)
    if positive and not chords.all():
        crowded = chords == 0
        chords[crowded] = space.chord_to_next_place(points[crowded])
    return chord_to_distance(chords, space.longlat)
