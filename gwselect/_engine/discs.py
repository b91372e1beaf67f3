"""Neighbourhoods under a kernel of distance, found from the points and summed without listing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._space.geometry import CHUNK
from gwselect._space.kernels import Kernel
from gwselect._space.records import Products, Rows, Windows
from gwselect._space.rows import list_neighbours
from gwselect._space.sums import centre_sums, weighted_sums

_BATCH = 2**18  # Neighbours listed at a time.


@dataclass(frozen=True)
class Discs(Neighborhoods):
    kernel: Kernel
    leave_out: bool = False

    @property
    def _windows(self) -> Windows:
        return Windows(self.targets.points.copy(), self.radius, self.kernel, self.leave_out)

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        return self._batches(self._list)

    def _list(self, first: int, out: Rows) -> int:
        return list_neighbours(self.sample.data, self._windows, first, out)

    def _batches(self, fill: Callable[[int, Rows], int]) -> Iterator[tuple[slice, Rows]]:
        first, total, room = 0, len(self.radius), max(_BATCH, self.sample.n + 2 * CHUNK)
        while first < total:
            rows = Rows.room(total - first, room)
            done = fill(first, rows)
            yield slice(first, first + done), rows.filled(done)
            first += done

    def _room(self) -> tuple[Floats, Floats]:
        q = self.sample.p + 1
        return np.zeros((len(self.radius), q * (q + 1) // 2 + 1)), np.zeros(q)

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        """Return the packed sums about a common origin, that origin, the counts and the sizes."""
        data, (sums, origin) = self.sample.data, self._room()
        degree = self.kernel.moment_degree(power, data.longlat)
        counts = weighted_sums(data, self._windows, int(2 * power), degree, origin, sums)
        return sums, origin, counts, sums[:, -1].copy()

    def held_weight(self) -> Floats:
        """Return the weighted sum of the first column's squares, in a design without intercept."""
        return self.sums()[0][:, 0]

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if degree:
            return super().products(power, degree)
        sums, origin, counts, size = self.sums(power)
        total, q, doubtful = len(sums), len(origin), np.empty(len(sums), bool)
        gram, centre = np.empty((total, q, q)), np.empty((total, q))
        out = Products(gram, centre, sums[:, -1].copy(), counts, size)
        centre_sums(sums, origin, self.sample.intercept, out, doubtful)
        if doubtful.any():
            exact = self.take(doubtful)._carefully(power)
            out.gram[doubtful], out.centre[doubtful] = exact.gram, exact.centre
        return out

    def _carefully(self, power: float) -> Products:
        return Neighborhoods.products(self, power)
