"""The interface of a source of neighbours, and the sums that follow from simply listing them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, sliced
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import compass
from gwselect._space.grouped import group_sizes, listed_scores, resample_groups
from gwselect._space.records import Products, Rows
from gwselect._space.rows import listed_sums, resample


class Neighbors(Protocol):
    """Decides which observations count at a target, and how much."""

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> "Neighborhoods":
        """Return a block's neighbourhoods; with `leave_out`, less each target's own rows."""

    def workload(self, sample: Sample) -> tuple[float, float]:
        """Estimate how many neighbours a target has, and how many visits `products` takes."""


@dataclass(frozen=True)
class Neighborhoods(ABC):
    """The neighbours of a block of targets. A source need only list them, in `batches`."""

    sample: Sample
    targets: Targets
    radius: Floats
    # Cross-products of a GLM's working linear model. If given, they replace its likelihood.
    working: Products | None = field(default=None, kw_only=True)

    @abstractmethod
    def batches(self) -> Iterator[tuple[slice, Rows]]:
        """Yield each run of the targets with its neighbours, as many as memory should hold."""

    def take(self, part: Indices | Mask | slice) -> Self:
        targets, working = self.targets.take(part), self.working and sliced(self.working, part)
        return replace(self, targets=targets, radius=self.radius[part], working=working)

    def listed_once(self) -> "Neighborhoods":
        """Return these neighbourhoods with their rows stored, if one batch holds them all."""
        part, rows = next(self.batches())
        whole = len(self.radius[part]) == len(self.radius)
        return ListedNeighborhoods(self.sample, self.targets, self.radius, rows) if whole else self

    @cached_property
    def frames(self) -> Floats:
        """Each target, and its east and north axes in units of the radius."""
        points = self.targets.points
        axes = compass(points, self.sample.space.longlat) / self.radius[:, None, None]
        return np.ascontiguousarray(np.concatenate([points[:, None], axes], axis=1))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        """Return cross-products weighted by prior weight × kernel weight ** power.

        With `degree` 1 the columns' products with both coordinate offsets precede the response.
        """
        total, q = len(self.radius), self.sample.p * (1 + 2 * degree) + 1
        gram, centre = np.zeros((total, q, q)), np.zeros((total, q))
        groups, mass = self.sample.space.groups, np.zeros(total)
        size = mass if groups is None else np.zeros(total)
        out = Products(gram, centre, mass, np.zeros(total, np.int64), size)
        for part, rows in self.batches():
            listed_sums(self.sample.data, rows, float(power), self.frames[part], sliced(out, part))
            if groups is not None:
                group_sizes(rows, groups, size[part])
        return out

    def group_scores(self, residuals: Floats, products: Products) -> tuple[Floats, Floats]:
        """Return Σ uu' over the groups, and the effective number of groups, at each target.

        A group's score is u = Σ weight × residual × x, where x has the columns of `products`, about
        its centre. The effective number is Kish's, (Σ k)² / Σ k² for the groups' weights k.
        """
        sample, middle = self.sample, np.zeros(products.gram.shape)
        effective = np.empty(len(middle))
        for part, rows in self.batches():
            given = sample.data, rows, self.frames[part], sample.space.groups, residuals
            listed_scores(*given, middle[part], effective[part])
        return middle, effective

    def resampled(self, rows: Rows, sources: Indices, keys: Indices) -> "ListedNeighborhoods":
        """Return a bootstrap replicate of each target in `sources`; `rows` lists them all."""
        drawn = Rows.empty(len(sources), int(np.diff(rows.starts)[sources].sum()) + 1)
        if (groups := self.sample.space.groups) is None:
            resample(rows, sources, keys, drawn)
        else:
            resample_groups(rows, groups, sources, keys, drawn)
        own = self.take(sources)
        return ListedNeighborhoods(self.sample, own.targets, own.radius, drawn.filled(len(sources)))


@dataclass(frozen=True)
class ListedNeighborhoods(Neighborhoods):
    """Neighbourhoods whose rows are all at hand."""

    rows: Rows

    def batches(self) -> Iterator[tuple[slice, Rows]]:
        yield slice(None), self.rows

    def take(self, part: Indices | Mask | slice) -> Self:
        return replace(super().take(part), rows=self.rows.of_targets(part))
