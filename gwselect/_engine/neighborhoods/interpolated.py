"""Neighbourhoods under a smooth kernel, summed cell by cell rather than row by row.

The kernel is interpolated over each cell (see `chebyshev.py`). A fit does so only for the Gaussian
kernel, with weights right to 10⁻¹²; a search uses a coarser grid, and other smooth kernels too. A
target for which that error could matter is summed again row by row.
"""

import threading
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine.linear import solve
from gwselect._engine.neighborhoods.chebyshev import make_proxies
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._engine.records import Sample
from gwselect._space.cell_sums import Proxies, cell_sums
from gwselect._space.geometry import CHUNK
from gwselect._space.kernels import Kernel
from gwselect._space.records import Products


class _Accuracy(NamedTuple):
    order: int  # Proxies along each side of a cell.
    smallest: int  # Rows in a cell.
    # A weight's error is absolute. It would swamp a column that has less than this share of its
    # usual variance in a neighbourhood, such as a level that occurs only in the kernel's tail.
    min_share: float


_EXACT, _ROUGH = _Accuracy(24, 1024, 1e-3), _Accuracy(8, 256, 0.02)
# The widest cell, and where the kernel is cut, in radii of a Gaussian. Each errs by at most 1e-12.
_EXACT_WIDTH, _EXACT_REACH = 4.0, 7.6
_MIN_CELLS, _MIN_TARGETS, _MAX_NUMBERS = 8, 64, 2**25

_CACHE: WeakKeyDictionary[Sample, dict[bool, Proxies]] = WeakKeyDictionary()
_CACHE_LOCK = threading.Lock()


def has_cells(sample: Sample, kernel: Kernel, approximate: bool) -> bool:
    """Whether this kernel can be summed by cells, and the sample is large enough to gain."""
    smooth = kernel.cell_width > 0 if approximate else kernel.gaussian
    return smooth and sample.n >= _MIN_CELLS * _accuracy(sample, approximate).smallest


def _accuracy(sample: Sample, approximate: bool) -> _Accuracy:
    order, smallest, min_share = _ROUGH if approximate else _EXACT
    while sample.n / smallest * order**2 * (sample.p + 2) ** 2 > _MAX_NUMBERS:
        smallest *= 2
    return _Accuracy(order, smallest, min_share)


@dataclass(frozen=True)
class InterpolatedNeighborhoods(KernelNeighborhoods):
    @property
    def _proxies(self) -> Proxies:
        with _CACHE_LOCK:
            cached = _CACHE.setdefault(self.sample, {})
            if self.approximate not in cached:
                cached.clear()  # Keep one set only: the search's is not needed once the fit begins.
                order, smallest, _ = _accuracy(self.sample, self.approximate)
                cached[self.approximate] = make_proxies(self.sample, order, smallest)
            return cached[self.approximate]

    @property
    def _by_rows(self) -> KernelNeighborhoods:
        window = self.sample, self.targets, self.radius, self.kernel, self.leave_out
        return KernelNeighborhoods(*window)

    def _width(self, power: float) -> float:
        width = self.kernel.cell_width if self.approximate else _EXACT_WIDTH
        return float(width / np.sqrt(power))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if not self.approximate:  # Approximate sums always gain, if only by their shorter reach.
            boxes, rows = self.sample.space.boxes, _accuracy(self.sample, False).smallest
            side = np.median((boxes[:, 3:] - boxes[:, :3]).max(axis=1)) * np.sqrt(rows / CHUNK)
            if len(self.radius) < _MIN_TARGETS or side > self._width(power) * self.radius.max():
                return self._by_rows.products(power, degree)
        return super().products(power, degree)

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        sums, cells = self._allocate()[0], self._proxies
        exact_reach = float(_EXACT_REACH / np.sqrt(power))
        reach = self.kernel.truncated.reach if self.approximate else exact_reach
        settings = int(2 * power), reach, self._width(power), self.approximate
        counts = cell_sums(self.sample.data, cells, self._windows, *settings, sums)
        return sums, cells.origin, counts, sums[:, -1].copy()

    def _centred(
        self, sums: Floats, origin: Floats, counts: Indices, size: Floats
    ) -> tuple[Products, Mask]:
        out, inexact = super()._centred(sums, origin, counts, size)
        everything = self._proxies.products[-1:].sum(axis=2)
        usual = _partial_variance(super()._centred(everything, origin, counts[:1], size[:1])[0])
        min_share = _accuracy(self.sample, self.approximate).min_share
        inexact |= (_partial_variance(out) < min_share * usual).any(axis=1)
        return out, inexact | (np.minimum(out.mass, counts) < 2 * len(origin))

    def working_products(self, run: int, coefs: Floats) -> tuple[Products, Mask]:
        # The proxies hold the data's products, and those of a working model change with each run.
        return self._by_rows.working_products(run, coefs)

    def _exact_products(self, power: float) -> Products:
        return self._by_rows.products(power)


def _partial_variance(products: Products) -> Floats:
    """Return the mean square of each column that the others leave unexplained."""
    wanted = np.ones((len(products.gram), products.gram.shape[1] - 1), bool)
    squares = solve(products, wanted, np.zeros(wanted.shape), invert=True)
    scale = np.diagonal(squares.inverse, axis1=1, axis2=2) * products.mass[:, None]
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
