"""The pooled model's equations: minimise Σ w (y - fitted)² + Σ v², over the knots' own parts v.

The part at knot 0 is the global coefficient, and has no penalty. Conjugate gradients solve them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from gwselect._arrays import Floats, sliced
from gwselect._multiscale.ladder import Pyramid
from gwselect._multiscale.problem import Problem, random_signs
from gwselect._multiscale.smoothing import ROUGH, Solution, System
from gwselect._solvers import pyramid as passes
from gwselect._solvers.pyramid import Links

_MOST_ITERATIONS = 1000
_NUMBERS = 2**23  # In one array of the knots' values, or of responses; a solve holds six.
_WIDEST = 16
_OVERCOUNT = 5  # Lumping counts the effective parameters about this many times.
_ROWS_AT_A_TIME = 2**13


@dataclass(frozen=True, eq=False)
class Interpolator:
    """Reads the surfaces at the children of some links."""

    links: Links

    def __call__(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, len(self.links.weights), _ROWS_AT_A_TIME):
            part = slice(start, start + _ROWS_AT_A_TIME)
            links = sliced(self.links, part)
            coef = np.empty((len(links.weights), *solution.values.shape[1:]))
            passes.interpolate(links, solution.values, coef)
            yield part, coef


class PooledSystem(System):
    """`spread` is each knot's prior standard deviation for each term, at dispersion 1."""

    def __init__(
        self, problem: Problem, pyramid: Pyramid, spread: Floats, check: Callable[[], None]
    ) -> None:
        self.problem, self.pyramid, self.spread, self._check = problem, pyramid, spread, check
        self.own = Interpolator(pyramid.rows)
        self.width = int(np.clip(_NUMBERS // max(spread.size, len(problem.y)), 1, _WIDEST))
        total, p = spread.shape
        self._inverse, self._gain = np.zeros((2, total, p, p))
        passes.lump(pyramid.rows, problem.x, problem.weights, self._gain)
        passes.eliminate(pyramid.links, spread, self._inverse, self._gain)
        lumped = (1 - np.einsum("kjj->kj", self._inverse[1:])).sum(axis=0)
        self.term_parameters = 1 + lumped / _OVERCOUNT  # Roughly.
        self.parameters = float(self.term_parameters.sum())

    def surfaces(self, v: Floats) -> Floats:
        u = np.empty_like(v)
        passes.descend(self.pyramid.links, self.spread, v, u)
        return u

    def predict(self, v: Floats) -> Floats:
        out = np.empty((len(self.problem.y), v.shape[2]))
        passes.predict(self.pyramid.rows, self.problem.x, self.surfaces(v), out)
        return out

    def _correlate(self, y: Floats) -> Floats:
        """The transpose of `predict`, with the weights."""
        v = np.zeros((*self.spread.shape, y.shape[1]))
        passes.correlate(self.pyramid.rows, self.problem.x, self.problem.weights, y, v)
        passes.ascend(self.pyramid.links, self.spread, v)
        return v

    def _precondition(self, residual: Floats) -> Floats:
        v, links = residual.copy(), self.pyramid.links
        passes.precondition(links, self.spread, self._inverse, self._gain, np.zeros_like(v), v)
        return v

    def parts(self, y: Floats, error: float) -> tuple[Floats, Floats, bool]:
        """Return v, the fitted values, and whether they came within `error` per parameter."""
        residual = self._correlate(y)
        v, fitted = np.zeros_like(residual), np.zeros_like(y)
        direction = self._precondition(residual)
        size = np.vdot(residual, direction)
        # All columns take the same steps, so they should be alike in scale.
        enough = max(error**2 * self.parameters * y.shape[1], 1e-26 * size)
        for _ in range(_MOST_ITERATIONS):
            if size <= enough:
                break
            self._check()
            moved = self.predict(direction)
            change = self._correlate(moved)
            change[1:] += direction[1:]
            step = size / np.vdot(direction, change)
            for total, part, sign in (v, direction, 1), (fitted, moved, 1), (residual, change, -1):
                daxpy(part.ravel(), total.ravel(), a=sign * step)
            del change
            steepest = self._precondition(residual)
            before, size = size, np.vdot(residual, steepest)
            daxpy(direction.ravel(), steepest.ravel(), a=size / before)
            direction = steepest
        return v, fitted, bool(size <= enough)

    def solve(self, y: Floats, accuracy: float) -> Solution:
        overall, rest = self.problem.split(y)
        noise = np.sqrt(np.mean(self.problem.weights @ rest**2) / self.problem.n)
        v, fitted, converged = self.parts(rest, accuracy * noise)
        values = self.surfaces(v)
        values += overall
        return Solution(values, y, fitted + self.problem.x @ overall, converged)

    def prior_draws(self, columns: int, key: int) -> Floats:
        v = random_signs((*self.spread.shape, columns), 1, key)
        v[0] = 0
        return v

    def smoothing_errors(self, columns: int, key: int) -> Solution:
        truth = self.prior_draws(columns, key)
        y = self.predict(truth)
        v, fitted, converged = self.parts(y, ROUGH)
        return Solution(self.surfaces(v - truth), y, fitted - y, converged)
