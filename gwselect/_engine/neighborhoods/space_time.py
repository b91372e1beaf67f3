"""Neighbourhoods that depend on time as well as space, on the rows' groups, or on given distances.

The weights are those of `_space/restricted.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Indices, required, sliced
from gwselect._engine.nearest import nearest_times
from gwselect._engine.neighborhoods.base import Neighborhoods
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._engine.records import Sample
from gwselect._space.geometry import tree_order
from gwselect._space.kernels import weigh
from gwselect._space.records import Products, Rows, Windows
from gwselect._space.restricted import Restriction, list_given, list_restricted, restricted_sums

_EARLIER = -1e-300  # A horizon that leaves out the present too.


def uses_time(sample: Sample, time_bw: float) -> bool:
    return sample.space.times is not None and (time_bw < np.inf or sample.space.past_only)


@dataclass(frozen=True)
class SpaceTimeNeighborhoods(KernelNeighborhoods):
    """A weight is the kernel of distance times the same kernel of time."""

    time_bw: float = np.inf

    @property
    def _windows(self) -> Windows:
        """The kernels, which leave out a target's own place only if nothing else is left out.

        With groups the target's group is left out instead. With `past_only` it is the present and
        the future, since a forecast may use its own place's past.
        """
        space = self.sample.space
        by_place = self.leave_out and space.groups is None and not space.past_only
        return super()._windows._replace(leave_out=by_place)

    @property
    def _horizon(self) -> float:
        """The most by which a row may be later than its target, and still have weight."""
        if not self.sample.space.past_only:
            return np.inf
        return _EARLIER if self.leave_out else 0.0

    def _kernel_at(self, scaled: Floats, power: float, leave_out: bool = False) -> Floats:
        """Return the kernel at distances that are in units of the bandwidth."""
        weights = np.ascontiguousarray(scaled**2)  # Else its flat form would be a copy.
        weigh(weights.reshape(-1), 1.0, self.kernel, False, int(2 * power), leave_out)
        return weights

    def _rescale(self, times: Floats) -> Floats:
        """Return the factor that gives the nearest observed time a weight of 1.

        Between times, or in a forecast, all weights would otherwise be small. That changes no
        unpenalised estimate, but the tuning would take it for a small sample, and drop every
        column.
        """
        space = self.sample.space
        before = np.nextafter(times, -np.inf) if self._horizon < 0 else times
        nearest = self._kernel_at((nearest_times(space, before) - times) / self.time_bw, 1)
        return 1 / np.where(nearest > 0, nearest, 1)

    @property
    def _rule(self) -> Restriction:
        space, targets = self.sample.space, self.targets
        timing = np.empty(0), np.empty((0, 2)), np.empty(0), np.empty(0)
        if uses_time(self.sample, self.time_bw):
            times = np.array(required(targets.times))
            timing = required(space.times), space.periods, times, self._rescale(times)
        groups: Indices = np.empty(0, np.int64)
        left_out = np.full(len(targets), -1)
        if space.groups is not None:
            groups = space.groups
            left_out = np.array(targets.groups) if self.leave_out else left_out
        return Restriction(*timing, float(self.time_bw), self._horizon, groups, left_out)

    def _list(self, first: int, out: Rows) -> int:
        return list_restricted(self.sample.data, self._windows, self._rule, first, out)

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        (sums, origin), order = self._allocate(), self._compact_order()
        own, counted = self.take(order), self.sample.space.groups is not None and power == 1
        sizes, back = np.zeros(len(sums) * counted), np.argsort(order)
        given = self.sample.data, own._windows, own._rule, int(2 * power)
        counts = restricted_sums(*given, origin, sums, sizes)
        return sums[back], origin, counts[back], (sizes if counted else sums[:, -1])[back]

    def _compact_order(self) -> Indices:
        """Order the targets so that each leaf is compact in time as well as in space.

        A compact leaf reaches fewer rows. Repeated visits to the same places keep their order.
        """
        points, total = self.targets.points, len(self.targets)
        moves = np.diff(points, axis=0).any(axis=1).sum()
        if self.time_bw == np.inf or self.sample.space.times is None or moves < total / 2:
            return np.arange(total)
        east_and_north = (points - points[0]) @ self.frames[0, 1:].T
        scaled_times = required(self.targets.times) / self.time_bw
        return tree_order(np.column_stack([east_and_north, scaled_times]))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        """Visits to one site share their sums, unless time tells them apart."""
        timed = uses_time(self.sample, self.time_bw)
        firsts, runs = self.targets.repeats(self.radius, timed)
        if len(firsts) == len(runs):
            return super().products(power, degree)
        return sliced(self.take(firsts).products(power, degree), runs)

    def totals(self) -> Floats:
        firsts, runs = self.targets.repeats(self.radius, uses_time(self.sample, self.time_bw))
        return KernelNeighborhoods.totals(self.take(firsts))[runs]


@dataclass(frozen=True)
class PrecomputedNeighborhoods(SpaceTimeNeighborhoods):
    """Neighbourhoods by distances that the user gave, which can only be listed."""

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        given = required(self.targets.distances)
        counts = given.within(self.radius * self.kernel.reach)
        table = given.starts, counts, given.neighbours, given.lengths, given.numbers
        windows, rule = self._windows, self._rule
        return self._batches(lambda first, out: list_given(*table, windows, rule, first, out))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        return Neighborhoods.products(self, power, degree)

    def totals(self) -> Floats:
        return self.products().gram[:, 0]
