"""How rows, or new places, take their coefficients from the pooled model's knots."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gwselect._arrays import UNSET, Floats, sliced
from gwselect._multiscale.smoothing import Solution
from gwselect._multiscale.timeline import WaveGrid
from gwselect._solvers import pyramid as passes
from gwselect._solvers.pyramid import Links

_ROWS_AT_A_TIME = 2**13


@dataclass(frozen=True, eq=False)
class Footing:
    """Links to the last rung in space; and with time, `legs` to the cells of the grid."""

    links: Links
    grid: WaveGrid = UNSET
    legs: list[Links] = field(default_factory=list)

    def __call__(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        u = solution.values
        cells = self.grid.expand(u) if self.legs else UNSET
        for start in range(0, len(self.links.weights), _ROWS_AT_A_TIME):
            part = slice(start, start + _ROWS_AT_A_TIME)
            links = sliced(self.links, part)
            coef, change = np.empty((2, len(links.weights), *u.shape[1:]))
            passes.interpolate(links, u, coef)
            for leg in self.legs:
                passes.interpolate(sliced(leg, part), cells, change)
                coef += change
            yield part, coef

    def predict(self, x: Floats, u: Floats, out: Floats) -> None:
        """Write each row's x times its coefficients."""
        passes.predict(self.links, x, u, out, spare(u))
        if self.legs:
            cells, change = self.grid.expand(u), np.empty_like(out)
            for leg in self.legs:
                passes.predict(leg, x, cells, change, spare(u))
                out += change

    def correlate(self, x: Floats, weights: Floats, y: Floats, u: Floats) -> None:
        """Add the transpose of `predict`, applied to weights × y, to u."""
        passes.correlate(self.links, x, weights, y, u, spare(u))
        if self.legs:
            cells = np.zeros((self.grid.cells, *u.shape[1:]))
            for leg in self.legs:
                passes.correlate(leg, x, weights, y, cells, spare(u))
            self.grid.contract(cells, u)

    def lump(self, x: Floats, weights: Floats, information: Floats) -> None:
        """Share each row's weighted x x' out among its knots."""
        passes.lump(self.links, x, weights, information, spare(information))
        if self.legs:
            cells = np.zeros((self.grid.cells, *information.shape[1:]))
            for leg in self.legs:
                passes.lump(leg, x, weights, cells, spare(information))
            self.grid.contract(cells, information, 2)


def spare(values: Floats) -> Floats:
    return np.empty((3, *values.shape[1:]))
