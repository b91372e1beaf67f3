"""What the engine asks of a source of neighbours, and all that follows from listing them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import compass
from gwselect._space.rows import Rows, listed_sums, resample


class Neighbors(Protocol):
    """Decides which observations count at a target, and how much."""

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> "Neighborhoods":
        """Return a block's neighbourhoods; with `leave_out`, less each target's own rows."""

    def workload(self, sample: Sample) -> tuple[float, float]:
        """Estimate how many neighbours a target has, and how many visits `products` takes."""


@dataclass(frozen=True)
class Products:
    """Each target's weighted cross-products of [X, y] - centre."""

    gram: Floats
    centre: Floats
    mass: Floats  # The sum of the kernel weights.
    count: Indices

    @property
    def means(self) -> Floats:
        """The weighted means, in a design with an intercept; 0 for the intercept itself."""
        total = self.gram[:, :1, 0]
        means = self.centre + self.gram[:, 0] / np.where(total > 0, total, 1)
        means[:, 0] = 0
        return means

    def about(self, centre: Floats) -> Floats:
        """Return the cross-products about another centre."""
        shift = self.centre - centre
        gram = self.gram + shift[:, :, None] * self.gram[:, None, 0]
        return gram + gram[:, :, :1] * shift[:, None, :]


@dataclass(frozen=True)
class Neighborhoods(ABC):
    """The neighbours of a block of targets. A source need only list them, in `batches`."""

    sample: Sample
    targets: Targets
    radius: Floats

    @abstractmethod
    def batches(self) -> Iterator[tuple[slice, Rows]]:
        """Yield each run of the targets with its neighbours, as many as memory should hold."""

    def take(self, part: Indices | Mask | slice) -> Self:
        return replace(self, targets=self.targets.take(part), radius=self.radius[part])

    @cached_property
    def frames(self) -> Floats:
        """Each target, and its east and north axes in units of the radius."""
        points = self.targets.points
        axes = compass(points, self.sample.space.longlat) / self.radius[:, None, None]
        return np.ascontiguousarray(np.concatenate([points[:, None], axes], axis=1))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        """Return cross-products weighted by prior weight × kernel weight ** power.

        With `degree` 1 the terms' products with both coordinate offsets precede the response.
        """
        sample, total = self.sample, len(self.radius)
        q = sample.p * (1 + 2 * degree) + 1
        gram, centre = np.zeros((total, q, q)), np.zeros((total, q))
        mass, count = np.zeros(total), np.zeros(total, np.int64)
        for part, rows in self.batches():
            count[part] = np.diff(rows.starts)
            listed_sums(
                sample.space.points, sample.columns, sample.weights, sample.intercept, rows,
                float(power), self.frames[part], gram[part], centre[part], mass[part],
            )  # fmt: skip
        return Products(gram, centre, mass, count)

    def resampled(self, rows: Rows, sources: Indices, keys: Indices) -> "Listed":
        """Return a bootstrap replicate of each target in `sources`; `rows` lists them all."""
        room = int(np.diff(rows.starts)[sources].sum()) + 1
        starts = np.empty(len(sources) + 1, np.int64)
        index, kernel, copies = np.empty(room, np.uint32), np.empty(room), np.empty(room)
        resample(rows, sources, keys, Rows(starts, index, kernel, copies))
        drawn = Rows(starts, index[: starts[-1]], kernel[: starts[-1]], copies[: starts[-1]])
        return Listed(self.sample, self.targets.take(sources), self.radius[sources], drawn)


@dataclass(frozen=True)
class Listed(Neighborhoods):
    """Neighbourhoods whose rows are all at hand."""

    rows: Rows

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        yield slice(None), self.rows
