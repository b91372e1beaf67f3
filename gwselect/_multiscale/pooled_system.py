"""The pooled model's equations: minimise Σ w (y - fitted)² + Σ v², over the knots' own parts v.

The part at knot 0 is the global coefficient, and has no penalty. Conjugate gradients solve them.
"""

from collections.abc import Callable

import numpy as np

from gwselect._arrays import Floats
from gwselect._memory import check_memory
from gwselect._multiscale.footing import spare
from gwselect._multiscale.knots import Knots
from gwselect._multiscale.problem import Problem, random_signs
from gwselect._multiscale.smoothing import ROUGH, Solution, System
from gwselect._solvers import pyramid as passes

_MOST_ITERATIONS = 1000
_NUMBERS = 2**23  # In one array of the knots' values, or of responses; a solve holds six.
_WIDEST = 16
_OVERCOUNT = 5  # Lumping counts the effective parameters about this many times.


def _check_room(numbers: int, knots: int) -> None:
    """How many knots there are is known only as the search narrows the bandwidths."""
    remedy = "Use fewer terms or rows, or keep the bandwidths wide with bw_range."
    check_memory(numbers, f"A multiscale fit on {knots:,} knots", remedy)


class PooledSystem(System):
    """`spread` is each knot's prior standard deviation for each term, at dispersion 1.

    Groups make the noise at a knot larger by its `inflation`. The spread that shrinks best is then
    the true one, smaller by the root of that.
    """

    def __init__(
        self,
        problem: Problem,
        knots: Knots,
        spread: Floats,
        inflation: Floats,
        check: Callable[[], None],
    ) -> None:
        self.problem, self.knots, self.spread, self._check = problem, knots, spread, check
        self.own, self.inflation = knots.rows, inflation
        cells = knots.rows.grid.cells * spread.shape[1] if knots.rows.legs else 0
        self.width = int(np.clip(_NUMBERS // max(spread.size, len(problem.y), cells), 1, _WIDEST))
        total, p = spread.shape
        _check_room(total * p * p, total)
        self._blocks = np.zeros((total, p, p))
        knots.rows.lump(problem.x, problem.weights, self._blocks)
        passes.eliminate(knots.links, spread, self._blocks, spare(self._blocks))
        lumped = np.einsum("kjj->j", self._blocks[1:])
        self.term_parameters = 1 + lumped / _OVERCOUNT  # Roughly.
        self.parameters = float(self.term_parameters.sum())

    def surfaces(self, v: Floats) -> Floats:
        u = np.empty_like(v)
        passes.descend(self.knots.links, self.spread, v, u, spare(v))
        return u

    def predict(self, v: Floats) -> Floats:
        out = np.empty((len(self.problem.y), v.shape[2]))
        self.knots.rows.predict(self.problem.x, self.surfaces(v), out)
        return out

    def _correlate(self, y: Floats, v: Floats) -> None:
        """Write the transpose of `predict`, with the weights."""
        v.fill(0)
        self.knots.rows.correlate(self.problem.x, self.problem.weights, y, v)
        passes.ascend(self.knots.links, self.spread, v, spare(v))

    def _precondition(self, residual: Floats, room: Floats, v: Floats) -> None:
        room.fill(0)
        links = self.knots.links
        passes.precondition(links, self.spread, self._blocks, residual, room, v, spare(v))

    def parts(self, y: Floats, error: float) -> tuple[Floats, Floats, bool]:
        """Return v, the fitted values, and whether they came within `error` per parameter."""
        links, shape = self.knots.links, (*self.spread.shape, y.shape[1])
        _check_room(6 * self.spread.size * y.shape[1] + 2 * y.size, len(self.spread))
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
            passes.descend(links, self.spread, direction, room, spare(v))
            self.knots.rows.predict(self.problem.x, room, moved)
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
        values[: len(self.knots.static.sizes)] += overall
        return Solution(values, y, fitted + self.problem.x @ overall, converged)

    def prior_draws(self, columns: int, key: int) -> Floats:
        v = random_signs((*self.spread.shape, columns), 1, key)
        v[0] = 0
        return v if self.problem.errors is None else v * np.sqrt(self.inflation)[:, :, None]

    def smoothing_errors(self, columns: int, key: int) -> Solution:
        truth = self.prior_draws(columns, key)
        y = self.predict(truth)
        v, fitted, converged = self.parts(y, ROUGH)
        return Solution(self.surfaces(v - truth), y, fitted - y, converged)


def _add(total: Floats, factor: float, part: Floats) -> None:
    passes.add(total.reshape(-1), float(factor), part.reshape(-1))
