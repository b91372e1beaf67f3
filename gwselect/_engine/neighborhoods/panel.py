"""The weighted sums of a panel: the same sites, visited at the same times.

The weight is separable, so for a target at the place s and the time t

    Σᵢ wᵢ zᵢ = Σ_τ K(|τ − t| / time_bw) Σ_σ K(|σ − s| / radius) Z(σ, τ),

where Z(σ, τ) adds up the products of the rows at site σ and time τ (see `lattice.py`). The inner
sum over the sites is shared by all the targets at one place.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices, required
from gwselect._engine.lattice import Lattice
from gwselect._engine.neighborhoods.space_time import SpaceTimeNeighborhoods, uses_time
from gwselect._space.geometry import chord_to_distance
from gwselect._space.records import Products

_MIN_PER_PLACE = 3  # Targets that must share a sum over the sites, for it to save time.
_NUMBERS = 2**21  # In the sums over the sites that are held at a time.


@dataclass(frozen=True)
class PanelNeighborhoods(SpaceTimeNeighborhoods):
    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        lattice, timed = self.sample.lattice, uses_time(self.sample, self.time_bw)
        firsts = self.targets.repeats(self.radius, timed=False)[0]
        if lattice is None or (timed and len(self.targets) < _MIN_PER_PLACE * len(firsts)):
            return super().sums(power)
        ends, (sums, _) = np.append(firsts, len(self.targets)), self._allocate()
        counts, sizes = np.empty((2, len(sums)))
        in_time, largest = self._by_time(lattice, power, timed)
        cells = lattice.sums if timed else lattice.sums.sum(axis=1, keepdims=True)
        near, step = (in_time > 0) * 1.0, max(_NUMBERS // max(cells[0].size, len(cells)), 1)
        for start in range(0, len(firsts), step):
            by_site = self._by_site(lattice, firsts[start : start + step], power)
            reached = np.flatnonzero(by_site.any(axis=0))  # Sites come in the tree's order.
            some = slice(reached[0], reached[-1] + 1) if len(reached) else slice(0)
            over_sites = np.tensordot(by_site[:, some], cells[some], 1)
            rows = np.ceil(by_site[:, some]) @ cells[some, :, -1]
            for run, weights in enumerate(by_site):
                own = slice(ends[start + run], ends[start + run + 1])
                sums[own], counts[own] = in_time[own] @ over_sites[run], near[own] @ rows[run]
                sizes[own] = sums[own, -1] if largest is None else largest[own] @ weights
        return sums, lattice.origin, np.round(counts).astype(np.int64), sizes

    def group_scores(self, residuals: Floats, products: Products) -> tuple[Floats, Floats]:
        sample, lattice, p = self.sample, self.sample.lattice, self.sample.p
        if lattice is None or products.gram.shape[1] > p + 1 or not uses_time(sample, self.time_bw):
            return super().group_scores(residuals, products)
        shape, weighted = lattice.sums.shape[:2], sample.weights * residuals
        columns = (sample.x - lattice.origin[:p]).T
        totals = [np.bincount(lattice.cells, weighted * x, np.prod(shape)) for x in columns]
        by_cell = np.stack(totals, axis=1).reshape(*shape, p)
        firsts = self.targets.repeats(self.radius, timed=False)[0]
        in_time, largest = self._by_time(lattice, 1, True)
        shifts = products.centre[:, None, :p] - lattice.origin[:p]
        middle, effective = np.zeros(products.gram.shape), np.empty(len(self.targets))
        for first, stop in pairwise([*firsts, len(self.targets)]):
            own, (weights,) = slice(first, stop), self._by_site(lattice, np.array([first]), 1)
            near = np.flatnonzero(weights)
            scores = (in_time[own] @ (by_cell[near] * weights[near, None, None])).transpose(1, 0, 2)
            scores = scores - scores[:, :, :1] * shifts[own]
            middle[own, :p, :p] = scores.mT @ scores
            sizes = required(largest)[own][:, near] * weights[near]
            effective[own] = sizes.sum(axis=1) ** 2 / ((sizes**2).sum(axis=1) + 1e-300)
        return middle, effective

    def _by_site(self, lattice: Lattice, firsts: Indices, power: float) -> Floats:
        chords = cdist(self.targets.points[firsts], lattice.points)
        scaled = chord_to_distance(chords, self.sample.space.longlat) / self.radius[firsts, None]
        weights = self._kernel_at(scaled, power, self._windows.leave_out)
        if self.leave_out and lattice.groups is not None:
            weights *= required(lattice.groups) != required(self.targets.groups)[firsts, None]
        return weights

    def _by_time(self, lattice: Lattice, power: float, timed: bool) -> tuple[Floats, Floats | None]:
        """Return each target's kernel weight for every time.

        With groups, also return its weight for each site's nearest visit in time, which is the
        largest weight among that group's rows.
        """
        total, grouped = len(self.targets), lattice.groups is not None
        if not timed:
            everywhere = np.broadcast_to(1.0, (total, len(lattice.points)))
            return np.ones((total, 1)), everywhere if grouped else None
        times, which = np.unique(required(self.targets.times), return_inverse=True)
        gaps = lattice.times - times[:, None]
        horizon, rescale = self._horizon, self._rescale(times)[:, None]
        weights = self._kernel_at(gaps / self.time_bw, power) * (gaps <= horizon) * rescale**power
        if not grouped:
            return weights[which], None
        passed = (gaps <= min(horizon, 0)).sum(axis=1)
        ahead = required(lattice.after)[passed] - times[:, None] if horizon > 0 else np.inf
        gaps = np.minimum(times[:, None] - required(lattice.before)[passed], ahead)
        visited = gaps < np.inf
        nearest = self._kernel_at(np.where(visited, gaps, 0) / self.time_bw, 1) * visited
        return weights[which], (nearest * rescale)[which]

    def _exact_products(self, power: float) -> Products:
        """Sum again without the lattice, whose single origin may be far from the local means."""
        fields = {name: vars(self)[name] for name in self.__dataclass_fields__}
        return SpaceTimeNeighborhoods(**fields).products(power)
