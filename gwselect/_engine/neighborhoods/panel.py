"""The sums of a panel. A weight is a product, so they go over the sites and then the times."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices, required
from gwselect._engine.lattice import Lattice
from gwselect._engine.neighborhoods.space_time import SpaceTimeNeighborhoods, uses_time
from gwselect._space.geometry import chord_to_distance
from gwselect._space.records import Products

_WORTH_IT = 3  # Targets at each place; with fewer, the lattice's width in time is wasted.
_NUMBERS = 2**21  # In the sums over the sites that are held at a time.


@dataclass(frozen=True)
class PanelNeighborhoods(SpaceTimeNeighborhoods):
    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        lattice, timed = self.sample.lattice, uses_time(self.sample, self.time_bw)
        firsts = self.targets.repeats(self.radius, timed=False)[0]
        if lattice is None or (timed and len(self.targets) < _WORTH_IT * len(firsts)):
            return super().sums(power)
        ends, (sums, _) = np.append(firsts, len(self.targets)), self._room()
        counts, sizes = np.empty((2, len(sums)))
        in_time, heaviest = self._by_time(lattice, power, timed)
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
                sizes[own] = sums[own, -1] if heaviest is None else heaviest[own] @ weights
        return sums, lattice.origin, np.round(counts).astype(np.int64), sizes

    def group_scores(self, residuals: Floats, products: Products) -> tuple[Floats, Floats]:
        sample, lattice, p = self.sample, self.sample.lattice, self.sample.p
        if lattice is None or products.gram.shape[1] > p + 1 or not uses_time(sample, self.time_bw):
            return super().group_scores(residuals, products)
        shape, pulls = lattice.sums.shape[:2], sample.weights * residuals
        columns = (
            np.bincount(lattice.cells, pulls * x, np.prod(shape))
            for x in (sample.x - lattice.origin[:p]).T
        )
        by_cell = np.stack([column.reshape(shape) for column in columns], axis=2)
        firsts = self.targets.repeats(self.radius, timed=False)[0]
        in_time, heaviest = self._by_time(lattice, 1, True)
        shifts = products.centre[:, None, :p] - lattice.origin[:p]
        middle, effective = np.zeros(products.gram.shape), np.empty(len(self.targets))
        for first, stop in pairwise([*firsts, len(self.targets)]):
            own, (weights,) = slice(first, stop), self._by_site(lattice, np.array([first]), 1)
            near = np.flatnonzero(weights)
            scores = (in_time[own] @ (by_cell[near] * weights[near, None, None])).transpose(1, 0, 2)
            scores = scores - scores[:, :, :1] * shifts[own]
            middle[own, :p, :p] = scores.mT @ scores
            sizes = required(heaviest)[own][:, near] * weights[near]
            effective[own] = sizes.sum(axis=1) ** 2 / ((sizes**2).sum(axis=1) + 1e-300)
        return middle, effective

    def _by_site(self, lattice: Lattice, firsts: Indices, power: float) -> Floats:
        chords = cdist(self.targets.points[firsts], lattice.points)
        scaled = chord_to_distance(chords, self.sample.space.longlat) / self.radius[firsts, None]
        weights = self._weighed(scaled, power, self._windows.leave_out)
        if self.leave_out and lattice.groups is not None:
            weights *= required(lattice.groups) != required(self.targets.groups)[firsts, None]
        return weights

    def _by_time(self, lattice: Lattice, power: float, timed: bool) -> tuple[Floats, Floats | None]:
        """Return each target's weight of every time; with groups, also of each site's nearest."""
        total, grouped = len(self.targets), lattice.groups is not None
        if not timed:
            everywhere = np.broadcast_to(1.0, (total, len(lattice.points)))
            return np.ones((total, 1)), everywhere if grouped else None
        times, which = np.unique(required(self.targets.times), return_inverse=True)
        gaps = lattice.times - times[:, None]
        horizon, lift = self._horizon, self._lift(times)[:, None]
        weights = self._weighed(gaps / self.time_bw, power) * (gaps <= horizon) * lift**power
        if not grouped:
            return weights[which], None
        passed = (gaps <= min(horizon, 0)).sum(axis=1)
        ahead = required(lattice.after)[passed] - times[:, None] if horizon > 0 else np.inf
        gaps = np.minimum(times[:, None] - required(lattice.before)[passed], ahead)
        nearest = self._weighed(np.where(gaps < np.inf, gaps, 0) / self.time_bw, 1) * (
            gaps < np.inf
        )
        return weights[which], (nearest * lift)[which]

    def _carefully(self, power: float) -> Products:
        """One origin serves the whole lattice; those of `SpaceTimeNeighborhoods` lie nearer."""
        fields = {name: vars(self)[name] for name in self.__dataclass_fields__}
        return SpaceTimeNeighborhoods(**fields).products(power)
