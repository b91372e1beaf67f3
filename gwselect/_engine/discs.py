"""Neighbourhoods under a kernel of distance, found from the points and summed without listing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine.neighborhoods import Neighborhoods, Products
from gwselect._space.geometry import CHUNK
from gwselect._space.kernels import Kernel
from gwselect._space.rows import Rows, list_neighbours
from gwselect._space.sums import centre_sums, weighted_sums

_BATCH = 2**18  # Neighbours listed at a time.


@dataclass(frozen=True)
class Discs(Neighborhoods):
    kernel: Kernel
    leave_out: bool = False

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        space, total = self.sample.space, len(self.radius)
        room = max(_BATCH, self.sample.n + 2 * CHUNK)
        points, first = self.targets.points.copy(), 0
        while first < total:
            starts, index = np.empty(total - first + 1, np.int64), np.empty(room, np.uint32)
            kernel = np.empty(room)
            done = list_neighbours(
                space.points, space.boxes, points, self.radius, self.kernel, space.longlat,
                self.leave_out, first, starts, index, kernel,
            )  # fmt: skip
            size = starts[done]
            rows = Rows(starts[: done + 1], index[:size], kernel[:size], np.ones(size))
            yield slice(first, first + done), rows
            first += done

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices]:
        """Return the packed sums about a common origin, that origin, and the counts."""
        sample, space, total = self.sample, self.sample.space, len(self.radius)
        q = sample.p + 1
        sums, origin = np.zeros((total, q * (q + 1) // 2 + 1)), np.zeros(q)
        count = np.zeros(total, np.int64)
        weighted_sums(
            space.points, space.boxes, sample.columns, sample.weights, sample.intercept,
            self.targets.points.copy(), self.radius, self.kernel, space.longlat, int(2 * power),
            self.kernel.moment_degree(power, space.longlat), self.leave_out, origin, sums, count,
        )  # fmt: skip
        return sums, origin, count

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if degree:
            return super().products(power, degree)
        sums, origin, count = self.sums(power)
        total, q = len(sums), len(origin)
        gram, centre = np.empty((total, q, q)), np.empty((total, q))
        doubtful = np.empty(total, bool)
        centre_sums(sums, origin, self.sample.intercept, gram, centre, doubtful)
        if doubtful.any():
            exact = Neighborhoods.products(self.take(doubtful), power)
            gram[doubtful], centre[doubtful] = exact.gram, exact.centre
        return Products(gram, centre, sums[:, -1].copy(), count)
