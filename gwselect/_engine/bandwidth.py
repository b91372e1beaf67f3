"""A bandwidth: the source of neighbours that puts a kernel of some radius on each target."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.discs import Discs
from gwselect._engine.records import Sample, Targets
from gwselect._engine.share import share_radius
from gwselect._space.geometry import Space, chord_to_distance
from gwselect._space.kernels import KERNELS, KernelName
from gwselect._space.nearest import kth_chords

BandwidthType = Literal["neighbors", "distance", "share"]
WIDEST_SHARE = 0.99  # A share of 1 would take an infinite radius.

# Rough figures, which only size the blocks.
_PROBED_ROWS, _PROBES = 1024, 8  # Between which distances are measured to estimate a count.
ROWS_PER_SHARE = 3  # The mean bisquare weight over a disc is a third.
_RING = 60  # Moments leave about this many times √count rows to be visited.
_SUMS_PER_SHARE = 4  # Finding a share's radius sums the weights several times.


@dataclass(frozen=True)
class Bandwidth:
    value: float  # NaN until a search has chosen it.
    kind: BandwidthType = "neighbors"
    kernel: KernelName = "bisquare"

    def unit(self, longlat: bool) -> str:
        if self.kind == "distance":
            return "km" if longlat else "coordinate units"
        return "neighbours" if self.kind == "neighbors" else "of the total weight"

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> Discs:
        return Discs(
            sample, targets, self._radius(sample, targets), KERNELS[self.kernel], leave_out
        )

    def _radius(self, sample: Sample, targets: Targets) -> Floats:
        if targets.radius is not None:
            return np.array(targets.radius)
        if self.kind == "distance":
            return np.full(len(targets), float(self.value))
        if self.kind == "neighbors":
            return kth_distance(sample.space, targets.points, int(self.value))
        flat = kth_distance(sample.space, targets.points, max(2, int(self.value * sample.n)))
        return share_radius(Discs(sample, targets, flat, KERNELS[self.kernel]), self.value)

    def workload(self, sample: Sample) -> tuple[float, float]:
        kernel, n = KERNELS[self.kernel], sample.n
        if self.kind == "distance":
            some = sample.space.points[:: n // _PROBED_ROWS + 1]
            offsets = some[:, None] - some[:: len(some) // _PROBES + 1]
            count = n * float(np.mean((offsets**2).sum(axis=2) <= (self.value * kernel.reach) ** 2))
        else:
            in_radius = self.value if self.kind == "neighbors" else ROWS_PER_SHARE * self.value * n
            count = min(n, in_radius * kernel.reach**2)
        by_moments = kernel.moment_degree(1, sample.space.longlat) >= 0
        visits = min(count, _RING * np.sqrt(count)) if by_moments else count
        return count, visits * (_SUMS_PER_SHARE if self.kind == "share" else 1)


def kth_distance(space: Space, points: Floats, k: int, positive: bool = True) -> Floats:
    """Return the distance to the k-th nearest row; if `positive`, at least to the next place."""
    chords = np.empty(len(points))
    kth_chords(space.points, space.boxes, points.copy(), k, chords)
    if positive and not chords.all():
        crowded = chords == 0
        chords[crowded] = space.chord_to_next_place(points[crowded])
    return chord_to_distance(chords, space.longlat)
