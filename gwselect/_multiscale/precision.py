"""Variances and effective parameters in linear memory, by fitting the model to pure noise.

Of m probes, each has ±1 in every m-th row and 0 elsewhere. Only rows that share a probe, and so lie
far apart, can disturb each other; with a probe per row the result is exact. The part that a global
model would have is known, and is not left to chance.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gwselect._arrays import UNSET, Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.problem import Scaling, random_signs
from gwselect._multiscale.smoothing import CLOSE, EXACT_ROWS, ROUGH, Reader, System

_RUN = 2**13
_FEWEST, _MOST, _WORK = 64, 128, 2**20  # Probes; and rows times probes, between those.


class Precision(NamedTuple):
    """Variances are in the data's units, at dispersion 1."""

    traces: Floats  # Each term's effective parameters.
    noise: Floats  # (places, terms): the sampling variance.
    bias: Floats  # The expected square of the smoothing bias; 0 if the smoother cannot tell.
    covariance: Floats  # Of the terms at the first place, from both causes; in standard units.


@dataclass(frozen=True, eq=False)
class Probing:
    system: System
    reader: Reader
    scaling: Scaling
    varying: Mask
    selected: Mask  # At the reader's places.
    sizes: Floats = UNSET  # Each row's noise, relative to what its weight says.
    grouped: bool = False  # Whether the rows of a group share their random signs.
    x: Floats = UNSET  # Standardised, at those places. With it, variances are the fit's alone.

    @property
    def units(self) -> int:
        problem = self.system.problem
        return int(problem.groups.max()) + 1 if self.grouped else len(problem.y)

    def measure(self, runner: Runner, probes: int | None = None, bias: bool = True) -> Precision:
        problem, width = self.system.problem, self.system.width
        n = self.units
        if probes is None:
            probes = n if n <= EXACT_ROWS else int(np.clip(_WORK // len(problem.y), _FEWEST, _MOST))
        probes = min(probes, n)
        firsts, batches = range(0, probes, width), max(min(probes, _MOST) // width, 1)
        tasks = [partial(Probing._noise, first=first, probes=probes) for first in firsts]
        if bias and self.varying.any():
            tasks += [partial(Probing._bias, key=key, batches=batches) for key in range(batches)]
        total = self._global()
        for found in runner.share(self, tasks):
            total = Precision(*map(np.add, total, found))
        # A constant is one parameter exactly, since it is reproduced.
        return total._replace(traces=np.where(self.varying, total.traces, problem.present))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.selected.shape if self.x is None else (len(self.x), 1)

    def _global(self) -> Precision:
        problem, nothing = self.system.problem, np.zeros(self._shape)
        if self.sizes is not None:
            return Precision(np.zeros(len(self.varying)), nothing, nothing, 0 * problem.inverse)
        values, vectors = np.linalg.eigh(problem.inverse)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[None]
        parts = (slice(start, start + _RUN) for start in range(0, len(nothing), _RUN))
        noise, covariance = self._squares((part, root) for part in parts)
        return Precision(problem.present.astype(float), noise, nothing, covariance)

    def _squares(self, blocks: Iterable[tuple[slice, Floats]]) -> tuple[Floats, Floats]:
        squares, products = np.empty(self._shape), UNSET
        for part, coef in blocks:
            products = coef[0] @ coef[0].T if products is None else products
            if self.x is None:
                coef = self.scaling.in_data_units(coef * self.selected[part, :, None])
            else:
                coef = (self.x[part] * self.selected[part])[:, None] @ coef
            squares[part] = np.einsum("ijc,ijc->ij", coef, coef)
        return squares, products

    def _noise(self, first: int, probes: int) -> Precision:
        problem = self.system.problem
        n, own = self.units, np.arange(first, min(first + self.system.width, probes))
        signs = random_signs((n, 1), 3) * (np.arange(n)[:, None] % probes == own)
        noise = problem.noise(signs, self.grouped)
        y = problem.split(noise)[1] if self.sizes is None else noise * self.sizes[:, None]
        solution = self.system.solve(y, CLOSE if probes == n else ROUGH)
        traces = np.zeros(problem.x.shape[1])
        for part, coef in self.system.own(solution):
            own_effect = np.einsum("ijc,ic->ij", coef, noise[part])
            traces += problem.weights[part] @ (problem.x[part] * own_effect)
        squares, products = self._squares(self.reader(solution))
        return Precision(traces, squares, np.zeros(1), products)

    def _bias(self, key: int, batches: int) -> Precision:
        errors, nothing = self.system.smoothing_errors(self.system.width, key), np.zeros(1)
        if errors is None:
            return Precision(nothing, nothing, nothing, nothing)
        squares, products = self._squares(self.reader(errors))
        draws = batches * self.system.width
        return Precision(nothing, nothing, squares / draws, products / draws)
