"""Neighbourhoods under a kernel of distance, found from the points and summed without listing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine.neighborhoods.base import Neighborhoods
from gwselect._solvers.working import working_rows
from gwselect._space.geometry import CHUNK
from gwselect._space.kernels import Kernel
from gwselect._space.moments import profiles
from gwselect._space.records import Products, Rows, Windows
from gwselect._space.rows import list_neighbours
from gwselect._space.sums import centre_sums, weighted_sums

_BATCH = 2**18  # Neighbours listed at a time.


@dataclass(frozen=True)
class KernelNeighborhoods(Neighborhoods):
    kernel: Kernel
    leave_out: bool = False
    approximate: bool = field(default=False, kw_only=True)  # As in `Bandwidth`.

    @property
    def _windows(self) -> Windows:
        return Windows(self.targets.points.copy(), self.radius, self.kernel, self.leave_out)

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        return self._batches(self._list)

    def _list(self, first: int, out: Rows) -> int:
        return list_neighbours(self.sample.data, self._windows, first, out)

    def _batches(self, fill: Callable[[int, Rows], int]) -> Iterator[tuple[slice, Rows]]:
        first, total, capacity = 0, len(self.radius), max(_BATCH, self.sample.n + 2 * CHUNK)
        while first < total:
            rows = Rows.empty(total - first, capacity)
            done = fill(first, rows)
            yield slice(first, first + done), rows.filled(done)
            first += done

    def _allocate(self) -> tuple[Floats, Floats]:
        """Return zeros for the packed sums, and for their origin."""
        return np.zeros((len(self.radius), len(self.sample.pairs) + 1)), np.zeros(self.sample.p + 1)

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        """Return the packed sums about a common origin, that origin, the counts and the sizes."""
        sums, origin = self._allocate()
        given = self.sample.data, self._windows, int(2 * power), self._profiles(power)
        return sums, origin, weighted_sums(*given, origin, sums), sums[:, -1].copy()

    def _profiles(self, power: float) -> Floats:
        degree = self.kernel.moment_degree(power)
        return profiles(degree, self.radius, self.sample.space.longlat, self.approximate)

    def totals(self) -> Floats:
        """Return each column's weighted product with the first; the sample is not `paired`."""
        return self.sums()[0][:, :-1]

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if degree:
            return super().products(power, degree)
        out, inexact = self._centred(*self.sums(power))
        if inexact.any():
            for whole, part in zip(out, self.take(inexact)._exact_products(power), strict=True):
                whole[inexact] = part
        return out

    def _centred(
        self, sums: Floats, origin: Floats, counts: Indices, size: Floats
    ) -> tuple[Products, Mask]:
        """Centre the packed sums, and mark the targets where that cancelled too many digits.

        `origin` is one row for all targets, or a row for each.
        """
        total, q, inexact = len(sums), origin.shape[-1], np.empty(len(sums), bool)
        gram, centre = np.empty((total, q, q)), np.broadcast_to(origin, (total, q)).copy()
        out = Products(gram, centre, sums[:, -1].copy(), counts, size)
        centre_sums(sums, self.sample.intercept, out, inexact)
        return out, inexact

    def _exact_products(self, power: float) -> Products:
        """Sum again the targets that `_centred` marked, each about its own mean."""
        return Neighborhoods.products(self, power)

    def working_products(self, run: int, coefs: Floats) -> tuple[Products, Mask]:
        """Sum a GLM's working linear model, linearised at one row of `coefs` per `run` targets.

        Also marks the targets whose sums have lost too many digits.
        """
        data, windows, polynomials = self.sample.data, self._windows, self._profiles(1)
        windows = windows._replace(kernel=self.kernel.truncated)
        (sums, origin), counts = self._allocate(), np.empty(len(self.radius), np.int64)
        origins, expected = np.zeros((len(coefs), len(origin))), self.sample.family.has_dispersion
        for start, coef, origin in zip(range(0, len(sums), run), coefs, origins, strict=True):
            part = slice(start, start + run)
            own = windows._replace(points=windows.points[part], radius=self.radius[part])
            reach = own.radius.max() * own.kernel.reach
            points, boxes, columns, weights = working_rows(data, own.points, reach, coef, expected)
            near = data._replace(points=points.T, boxes=boxes, columns=columns, weights=weights)
            counts[part] = weighted_sums(near, own, 2, polynomials[part], origin, sums[part])
        origins = origins.repeat(run, axis=0)[: len(sums)]
        return self._centred(sums, origins, counts, sums[:, -1].copy())
