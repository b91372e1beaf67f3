"""The named tuples that compiled code reads and writes, since numba takes no dataclasses."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, sliced
from gwselect._families.base import GLMForm
from gwselect._space.kernels import Kernel


class Data(NamedTuple):
    """A `Sample`, in the types that numba takes."""

    points: Floats
    boxes: Floats
    longlat: bool
    columns: Floats
    weights: Floats
    offset: Floats
    baseline: Floats
    intercept: bool
    family: GLMForm


class Windows(NamedTuple):
    """A kernel on each of some targets, which are in tree order."""

    points: Floats
    radius: Floats
    kernel: Kernel
    leave_out: bool


class Rows(NamedTuple):
    """The neighbours of some targets and their kernel weights, in compressed sparse row form.

    Target t has the neighbours[starts[t]:starts[t + 1]].
    """

    starts: Indices
    neighbours: Indices
    kernel: Floats
    copies: Floats  # How often a bootstrap replicate drew each neighbour; otherwise 1.

    @classmethod
    def empty(cls, targets: int, size: int) -> "Rows":
        """Allocate for so many targets, and `size` neighbours in all."""
        starts, neighbours = np.empty(targets + 1, np.int64), np.empty(size, np.uint32)
        return cls(starts, neighbours, np.empty(size), np.empty(size))

    def of_targets(self, part: Indices | Mask | slice) -> "Rows":
        sizes = np.diff(self.starts)[part]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        taken = np.repeat(self.starts[:-1][part] - starts[:-1], sizes) + np.arange(starts[-1])
        return Rows(starts, self.neighbours[taken], self.kernel[taken], self.copies[taken])

    def filled(self, targets: int) -> "Rows":
        """Cut the arrays to what was written for the first `targets` targets."""
        return sliced(self, slice(self.starts[targets]))._replace(starts=self.starts[: targets + 1])


class Products(NamedTuple):
    """Each target's weighted cross-products of [X, y] - centre."""

    gram: Floats
    centre: Floats
    mass: Floats  # The sum of the kernel weights.
    counts: Indices  # Of neighbours.
    size: Floats  # The local sample size: like `mass`, but with each group counted once.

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
