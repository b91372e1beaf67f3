"""The pooled model's equations: minimise Σ w (y - fitted)² + Σ v², over the knots' own parts v.

The part at knot 0 is the global coefficient, and has no penalty. Conjugate gradients solve them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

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
        self._blocks = np.zeros((total, p, p))
        passes.lump(pyramid.rows, problem.x, problem.weights, self._blocks, _spare(self._blocks))
        passes.eliminate(pyramid.links, spread, self._blocks, _spare(self._blocks))
        lumped = np.einsum("kjj->j", self._blocks[1:])
        self.term_parameters = 1 + lumped / _OVERCOUNT  # Roughly.
        self.parameters = float(self.term_parameters.sum())

    def surfaces(self, v: Floats) -> Floats:
        u = np.empty_like(v)
        passes.descend(self.pyramid.links, self.spread, v, u, _spare(v))
        return u

    def predict(self, v: Floats) -> Floats:
        out = np.empty((len(self.problem.y), v.shape[2]))
        passes.predict(self.pyramid.rows, self.problem.x, self.surfaces(v), out, _spare(v))
        return out

    def _correlate(self, y: Floats, v: Floats) -> None:
        """Write the transpose of `predict`, with the weights."""
        v.fill(0)
        passes.correlate(self.pyramid.rows, self.problem.x, self.problem.weights, y, v, _spare(v))
        passes.ascend(self.pyramid.links, self.spread, v, _spare(v))

    def _precondition(self, residual: Floats, room: Floats, v: Floats) -> None:
        room.fill(0)
        links = self.pyramid.links
        passes.precondition(links, self.spread, self._blocks, residual, room, v, _spare(v))

    def parts(self, y: Floats, error: float) -> tuple[Floats, Floats, bool]:
        """Return v, the fitted values, and whether they came within `error` per parameter."""
        links, shape = self.pyramid.links, (*self.spread.shape, y.shape[1])
        v, fitted, moved = np.zeros(shape), np.zeros_like(y), np.empty_like(y)
        residual, direction, work, room = (np.empty(shape) for _ in range(4))
        self._correlate(y, residual)
        self._precondition(residual, room, direction)
        size = np.vdot(residual, direction)
        # All columns take the same steps, so they should be alike in scale.
        enough = max(error**2 * self.parameters * y.shape[1], 1e-26 * size)
        for _ in range(_MOST_ITERATIONS):
            if size <= enough:
                break
            self._check()
            # `work` becomes the equations' matrix times the direction.
            passes.descend(links, self.spread, direction, room, _spare(v))
            passes.predict(self.pyramid.rows, self.problem.x, room, moved, _spare(v))
            self._correlate(moved, work)
            _add(work[1:], 1, direction[1:])
            step = size / np.vdot(direction, work)
            _add(v, step, direction)
            _add(fitted, step, moved)
            _add(residual, -step, work)
            # Then it becomes the next direction.
            self._precondition(residual, room, work)
            before, size = size, np.vdot(residual, work)
            _add(work, size / before, direction)
            direction, work = work, direction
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


def _spare(values: Floats) -> Floats:
    return np.empty((3, *values.shape[1:]))


def _add(total: Floats, factor: float, part: Floats) -> None:
    passes.add(total.reshape(-1), float(factor), part.reshape(-1))
