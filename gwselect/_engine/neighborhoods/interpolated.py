"""Neighbourhoods under a smooth kernel, summed cell by cell rather than row by row."""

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


class _Precision(NamedTuple):
    order: int  # Proxies along each side of a cell.
    smallest: int  # Rows in a cell.
    # A weight's error is absolute. It would swamp a term that has less than this share of its
    # usual variation in a neighbourhood, such as a level that is only in the kernel's tail.
    faint: float


_EXACT, _ROUGH = _Precision(24, 1024, 1e-3), _Precision(8, 256, 0.02)
_EXACT_GRAIN, _EXACT_REACH = 4.0, 7.6  # In radii of a Gaussian; each errs by 1e-12 at the most.
_FEWEST_CELLS, _FEWEST_TARGETS, _MOST_NUMBERS = 8, 64, 2**25

_MADE: WeakKeyDictionary[Sample, dict[bool, Proxies]] = WeakKeyDictionary()
_MAKING = threading.Lock()


def has_cells(sample: Sample, kernel: Kernel, rough: bool) -> bool:
    """Whether this kernel can be summed by cells, and the sample is large enough to gain."""
    smooth = kernel.grain > 0 if rough else kernel.gaussian
    return smooth and sample.n >= _FEWEST_CELLS * _precision(sample, rough).smallest


def _precision(sample: Sample, rough: bool) -> _Precision:
    order, smallest, faint = _ROUGH if rough else _EXACT
    while sample.n / smallest * order**2 * (sample.p + 2) ** 2 > _MOST_NUMBERS:
        smallest *= 2
    return _Precision(order, smallest, faint)


@dataclass(frozen=True)
class InterpolatedNeighborhoods(KernelNeighborhoods):
    @property
    def _proxies(self) -> Proxies:
        with _MAKING:
            made = _MADE.setdefault(self.sample, {})
            if self.rough not in made:
                made.clear()  # The search is over.
                order, smallest, _ = _precision(self.sample, self.rough)
                made[self.rough] = make_proxies(self.sample, order, smallest)
            return made[self.rough]

    @property
    def _plain(self) -> KernelNeighborhoods:
        return KernelNeighborhoods(
            self.sample, self.targets, self.radius, self.kernel, self.leave_out
        )

    def _grain(self, power: float) -> float:
        return float((self.kernel.grain if self.rough else _EXACT_GRAIN) / np.sqrt(power))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if not self.rough:  # Rough sums gain by their shorter reach alone.
            boxes, rows = self.sample.space.boxes, _precision(self.sample, False).smallest
            side = np.median((boxes[:, 3:] - boxes[:, :3]).max(axis=1)) * np.sqrt(rows / CHUNK)
            if len(self.radius) < _FEWEST_TARGETS or side > self._grain(power) * self.radius.max():
                return self._plain.products(power, degree)
        return super().products(power, degree)

    def sums(self, power: float = 1) -> tuple[Floats, Floats, Indices, Floats]:
        sums, cells = self._room()[0], self._proxies
        reach = self.kernel.shortened.reach if self.rough else float(_EXACT_REACH / np.sqrt(power))
        how = int(2 * power), reach, self._grain(power), self.rough
        counts = cell_sums(self.sample.data, cells, self._windows, *how, sums)
        return sums, cells.origin, counts, sums[:, -1].copy()

    def _centred(
        self, sums: Floats, origin: Floats, counts: Indices, size: Floats
    ) -> tuple[Products, Mask]:
        out, doubtful = super()._centred(sums, origin, counts, size)
        everything = self._proxies.products[-1:].sum(axis=2)
        usual = _own_variation(super()._centred(everything, origin, counts[:1], size[:1])[0])
        faint = _precision(self.sample, self.rough).faint
        doubtful |= (_own_variation(out) < faint * usual).any(axis=1)
        return out, doubtful | (np.minimum(out.mass, counts) < 2 * len(origin))

    def working_products(self, run: int, coefs: Floats) -> tuple[Products, Mask]:
        # The proxies hold the data's products, and those of a working model change with each run.
        return self._plain.working_products(run, coefs)

    def _carefully(self, power: float) -> Products:
        return self._plain.products(power)


def _own_variation(products: Products) -> Floats:
    """Return the mean square of each term that the others leave unexplained."""
    wanted = np.ones((len(products.gram), products.gram.shape[1] - 1), bool)
    squares = solve(products, wanted, np.zeros(wanted.shape), invert=True)
    scale = np.diagonal(squares.inverse, axis1=1, axis2=2) * products.mass[:, None]
    return np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
