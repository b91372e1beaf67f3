"""The neighbourhoods of one block of locations, as sums or as lists of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.records import Sample
from gwselect._space.geometry import CHUNK, compass
from gwselect._space.rows import Rows, list_neighbours, listed_sums, resample
from gwselect._space.sums import centre_sums, weighted_sums

_BATCH = 2**18  # Neighbours listed at a time.


@dataclass(frozen=True)
class Products:
    """Each location's weighted cross-products of [X, y] - centre."""

    gram: Array
    centre: Array
    mass: Array  # The sum of the kernel weights.
    count: Array

    @property
    def means(self) -> Array:
        """The weighted means, in a design with an intercept; 0 for the intercept itself."""
        total = self.gram[:, :1, 0]
        means = self.centre + self.gram[:, 0] / np.where(total > 0, total, 1)
        means[:, 0] = 0
        return means

    def about(self, centre: Array) -> Array:
        """Return the cross-products about another centre."""
        shift = self.centre - centre
        gram = self.gram + shift[:, :, None] * self.gram[:, None, 0]
        return gram + gram[:, :, :1] * shift[:, None, :]


@dataclass(frozen=True)
class Neighborhoods:
    sample: Sample
    points: Array  # (locations, 3)
    radius: Array
    kernel: int
    leave_out: bool = False
    drawn: Rows | None = None  # Bootstrap replicates, which stand in for locations.

    def take(self, part: Array | slice) -> "Neighborhoods":
        return replace(self, points=self.points[part], radius=self.radius[part])

    @cached_property
    def frames(self) -> Array:
        """Each location, and its east and north axes in units of the radius."""
        axes = compass(self.points.T, self.sample.space.longlat) / self.radius[:, None, None]
        return np.ascontiguousarray(np.concatenate([self.points[:, None], axes], axis=1))

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        """List the neighbours of as many locations at a time as fit a fixed budget."""
        if self.drawn is not None:
            yield slice(None), self.drawn
            return
        space, total = self.sample.space, len(self.radius)
        room = max(_BATCH, self.sample.n + 2 * CHUNK)
        locations, first = self.points.T.copy(), 0
        while first < total:
            starts, index = np.empty(total - first + 1, np.int64), np.empty(room, np.uint32)
            kernel = np.empty(room)
            done = list_neighbours(
                space.points, space.boxes, locations, self.radius, self.kernel, space.longlat,
                self.leave_out, first, starts, index, kernel,
            )  # fmt: skip
            size = starts[done]
            rows = Rows(starts[: done + 1], index[:size], kernel[:size], np.ones(size))
            yield slice(first, first + done), rows
            first += done

    def resampled(self, rows: Rows, sources: Array, keys: Array) -> "Neighborhoods":
        """Return a bootstrap replicate of each location in `sources`; `rows` lists them all."""
        room = int(np.diff(rows.starts)[sources].sum()) + 1
        starts = np.empty(len(sources) + 1, np.int64)
        drawn = Rows(starts, np.empty(room, np.uint32), np.empty(room), np.empty(room))
        resample(rows, sources, keys, drawn)
        drawn = Rows(starts, *(values[: starts[-1]] for values in drawn[1:]))
        return replace(self.take(sources), drawn=drawn)

    def sums(self, power: float = 1) -> tuple[Array, Array, Array]:
        """Return the packed sums about a common origin, that origin, and the counts."""
        sample, space, total = self.sample, self.sample.space, len(self.radius)
        q = sample.p + 1
        sums, origin = np.zeros((total, q * (q + 1) // 2 + 1)), np.zeros(q)
        count = np.zeros(total, np.int64)
        weighted_sums(
            space.points, space.boxes, sample.columns, sample.weights, sample.intercept,
            self.points.T.copy(), self.radius, self.kernel, space.longlat, int(2 * power),
            self.leave_out, origin, sums, count,
        )  # fmt: skip
        return sums, origin, count

    def products(self, power: float = 1, degree: int = 0) -> Products:
        """Return cross-products weighted by prior weight × kernel weight ** power.

        With `degree` 1 the terms' products with both coordinate offsets precede the response.
        """
        if degree or self.drawn is not None:
            return self._listed_products(power, degree)
        sums, origin, count = self.sums(power)
        total, q = len(sums), len(origin)
        gram, centre, doubtful = (
            np.empty((total, q, q)),
            np.empty((total, q)),
            np.empty(total, bool),
        )
        centre_sums(sums, origin, self.sample.intercept, gram, centre, doubtful)
        if doubtful.any():
            exact = self.take(doubtful)._listed_products(power, 0)
            gram[doubtful], centre[doubtful] = exact.gram, exact.centre
        return Products(gram, centre, sums[:, -1].copy(), count)

    def _listed_products(self, power: float, degree: int) -> Products:
        sample, total = self.sample, len(self.radius)
        q = sample.p * (1 + 2 * degree) + 1
        out = Products(
            np.zeros((total, q, q)),
            np.zeros((total, q)),
            np.zeros(total),
            np.zeros(total, np.int64),
        )
        for part, rows in self.batches():
            out.count[part] = np.diff(rows.starts)
            listed_sums(
                sample.space.points, sample.columns, sample.weights, sample.intercept, rows,
                float(power), self.frames[part], out.gram[part], out.centre[part], out.mass[part],
            )  # fmt: skip
        return out
