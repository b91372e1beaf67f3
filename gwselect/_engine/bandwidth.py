"""A bandwidth, and the kernel radius that it gives at each location."""

from dataclasses import dataclass, replace

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Sample, Sites
from gwselect._space.geometry import Space, chord_to_distance
from gwselect._space.kernels import KERNELS, REACH
from gwselect._space.nearest import kth_chords

BANDWIDTH_TYPES = ("neighbors", "distance", "share")


@dataclass(frozen=True)
class Bandwidth:
    value: float
    kind: str = "neighbors"
    kernel: str = "bisquare"

    @property
    def reach(self) -> float:
        """How many radii out the kernel still gives weight."""
        return REACH[KERNELS.index(self.kernel)]

    def unit(self, longlat: bool) -> str:
        distance = "km" if longlat else "coordinate units"
        return {"neighbors": "neighbours", "distance": distance, "share": "of the total weight"}[
            self.kind
        ]

    def around(self, sample: Sample, sites: Sites, leave_out: bool = False) -> Neighborhoods:
        """Return the neighbourhoods of one block of sites."""
        kernel = KERNELS.index(self.kernel)
        if sites.radius is not None:
            radius = np.array(sites.radius)
        elif self.kind == "distance":
            radius = np.full(len(sites), float(self.value))
        elif self.kind == "neighbors":
            radius = kth_distance(sample.space, sites.points, int(self.value))
        else:
            radius = _share_radius(sample, sites.points, kernel, self.value)
        return Neighborhoods(sample, sites.points, radius, kernel, leave_out)

    def typical_count(self, space: Space) -> float:
        """Estimate how many observations have weight at a location, to size the blocks."""
        n = space.points.shape[1]
        if self.kind == "distance":
            some = space.points[:, :: n // 1024 + 1]
            offsets = some[:, :, None] - some[:, None, :: some.shape[1] // 8 + 1]
            return n * float(np.mean((offsets**2).sum(axis=0) <= (self.value * self.reach) ** 2))
        count = self.value if self.kind == "neighbors" else 3 * self.value * n
        return min(n, count * self.reach**2)


def kth_distance(space: Space, points: Array, k: int) -> Array:
    """Return the distance to the k-th nearest observation, or else to the next place."""
    chords = np.empty(len(points))
    kth_chords(space.points, space.boxes, points.T.copy(), k, chords)
    if not chords.all():
        crowded = chords == 0
        chords[crowded] = space.chord_to_next_place(points[crowded].T)
    return chord_to_distance(chords, space.longlat)


def _share_radius(sample: Sample, points: Array, kernel: int, share: float) -> Array:
    """Find the least radius at which the kernel holds a share of all the prior weight."""
    ones = replace(sample, columns=np.broadcast_to(1.0, (sample.n, 1)).copy(), intercept=False)
    goal = share * sample.weights.sum() * (1 - 1e-12)
    start = np.log(kth_distance(sample.space, points, max(2, int(share * sample.n))))
    low, high = start - 25, np.full(len(start), np.inf)
    miss_low, miss_high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    guess, side, open_ = start, np.zeros(len(start)), np.arange(len(start))
    for _ in range(200):
        held = Neighborhoods(ones, points[open_], np.exp(guess), kernel).sums()[0][:, 0]
        miss = np.log(np.maximum(held / goal, 1e-3))
        above, below = open_[miss >= 0], open_[miss < 0]
        # The Illinois rule: halve the miss at an end that has stood still twice.
        miss_low[above] /= 1 + (side[above] > 0)
        miss_high[below] /= 1 + (side[below] < 0)
        high[above], miss_high[above], side[above] = guess[miss >= 0], miss[miss >= 0], 1
        low[below], miss_low[below], side[below] = guess[miss < 0], miss[miss < 0], -1
        met = np.abs(miss) < 1e-11
        high[open_[met]] = guess[met]
        open_ = open_[~met & (high[open_] - low[open_] > 1e-10)]
        if not len(open_):
            break
        a, b, at_a, at_b = low[open_], high[open_], miss_low[open_], miss_high[open_]
        with np.errstate(invalid="ignore"):
            guess = np.where(np.isinf(at_a), b - 0.2 - at_b / 2, a - at_a * (b - a) / (at_b - at_a))
            guess = np.where(np.isinf(b), a + 0.2 - at_a / 2, guess)
        stalled = ~((guess > a) & (guess < b)) | (
            (KERNELS[kernel] == "boxcar") & np.isfinite(at_a + b)
        )
        guess[stalled] = ((a + b) / 2)[stalled]
    return np.exp(high + (1e-9 if KERNELS[kernel] == "boxcar" else 0))
