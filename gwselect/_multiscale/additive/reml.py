"""Estimates the hyperparameters θ by average-information REML (Gilmour, Thompson and Cullis 1995).

Let V be the covariance of y, and P = V⁻¹ − V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹. Row j of the matrix D holds the
derivatives of the coefficients' log prior variances by θ_j, so that ∂V/∂θ_j = A diag(D_j) A'. With
the whitened solution v = A'Py in units of the residual standard deviation,

    score_j = ½ D_j (v² − E v²),        information_jk = ½ q_j' P q_k,    q_j = A (D_j ∘ v).

q_j is the working variate (∂V/∂θ_j) P y. The expectation E v², which is the trace term of the
score, is estimated from data simulated under the model, as in Monte Carlo REML
(`simulation.py`).
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array

from gwselect._arrays import Floats, Indices
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import Hyperparameter
from gwselect._multiscale.additive.simulation import combined, simulated_squares, wild_scales
from gwselect._multiscale.additive.system import MixedModel
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers.lanes import LANES

# The entries of θ: for each hyperparameter, the sets of its elements that share an estimate.
Free = Mapping[str, Sequence[Indices]]
_SHORTEST_STEP = 0.05
# Steps can lead back to the prior's mean exactly, or be 0 at a bound. Rounding must not tip them.
_ROUNDING = 1e-9
_INFORMATION_ERROR = 0.3  # The information only steers the steps, and so needs few digits.


def derivative_matrix(system: MixedModel, free: Free) -> csr_array:
    """Return D, with a row for each free hyperparameter and a column for each coefficient."""
    counts = np.cumsum([0, *map(len, free.values())])
    rows, columns, data = [], [], []
    for component, start in zip(system.components, system.starts, strict=False):
        for name, derivatives in component.derivatives().items():
            elements = np.broadcast_to(component.elements, derivatives.shape).ravel()
            row_of = np.full(elements.max() + 1, -1)
            for row, entry in enumerate(free.get(name, ())):
                row_of[entry[entry < len(row_of)]] = counts[list(free).index(name)] + row
            own = np.flatnonzero(row_of[elements] >= 0)
            rows.append(row_of[elements[own]])
            columns.append(start + own)
            data.append(derivatives.ravel()[own])
    at = np.concatenate(rows), np.concatenate(columns)
    return csr_array((np.concatenate(data), at), (counts[-1], system.size))


class ScoreParts(NamedTuple):
    """For each free hyperparameter. The score is half the difference of the first two."""

    observed: Floats  # D v²
    expected: Floats  # D E v²
    information: Floats  # At a known dispersion.
    fitted: Floats
    edf: float  # Of the penalised coefficients.


def score_and_information(
    system: MixedModel, derivatives: csr_array, runner: Runner
) -> tuple[Floats, Floats, ScoreParts] | None:
    """Return them with the dispersion profiled out; None if the global model fits exactly."""
    if (parts := score_parts(system, derivatives, runner)) is None:
        return None
    (observed, expected, information, *_), working = parts, system.working
    # Profiling out the dispersion takes some of the information away.
    taken = np.isnan(working.dispersion) * np.outer(observed, observed) / (2 * _dof(working))
    return (observed - expected) / 2, information - taken, parts


def _dof(working: WorkingModel) -> int:
    return max(working.n - int(working.active.sum()), 1)


def whitened_solution(system: MixedModel) -> tuple[Floats, Floats] | None:
    """Return v, and the residuals; None if the global model fits exactly."""
    working = system.working
    rest, dof = working.global_fit(working.y[:, None])[1], _dof(working)
    if not (scale := np.sqrt(float(working.weights @ rest[:, 0] ** 2) / working.n)):
        return None
    v, fitted, _ = system.whitened_fit(rest / scale, control.ROUGH / 10)
    v, residual = v[:, 0], rest[:, 0] / scale - fitted[:, 0]
    v[~system.penalised] = 0
    estimated = np.isnan(working.dispersion)
    penalised_rss = working.weights @ residual**2 + v @ v
    dispersion = penalised_rss / dof if estimated else working.dispersion / scale**2
    return v / np.sqrt(dispersion * system.design_effects()), residual * scale


def score_parts(system: MixedModel, derivatives: csr_array, runner: Runner) -> ScoreParts | None:
    """None if the global model fits exactly."""
    if (solved := whitened_solution(system)) is None:
        return None
    (v, residual), working, effects = solved, system.working, system.design_effects()
    noise_scales = wild_scales(system, residual)
    draws = min(control.halved_if_many(control.SIMULATIONS, working.n), max(system.batch, 2))
    # The simulations and the solves for the information share the workers.
    firsts = range(0, derivatives.shape[0], system.batch)
    tasks = [partial(_expected_squares, noise_scales, draws)]
    tasks += [partial(_information, derivatives, v, first) for first in firsts]
    expected, *columns = runner.share(system, tasks)

    observed, information = derivatives @ v**2, np.hstack(columns)
    edf = float(np.sum((expected / effects)[system.penalised]))
    if system.iterated:
        expected *= np.repeat([c.price for c in system.components], np.diff(system.starts))
    return ScoreParts(
        observed,
        derivatives @ (expected / effects),
        (information + information.T) / 4,
        working.y - residual,
        edf,
    )


def _expected_squares(noise_scales: Floats, draws: int, system: MixedModel) -> Floats:
    """Estimate E v². The draws are the same at every step, so that the score is smooth in θ."""
    return combined(system, simulated_squares(noise_scales, draws, 0, system))


def _information(derivatives: csr_array, v: Floats, first: int, system: MixedModel) -> Floats:
    """Return a batch of columns of q'Pq. Fitting the model to q_k gives A'P q_k."""
    own = range(first, min(first + system.batch, derivatives.shape[0]))
    # Padding that fills the vector registers costs less than it saves.
    directions = np.zeros((len(v), min(len(own) + -len(own) % (LANES // 2), system.batch)))
    lengths = np.empty(len(own))
    for column, row in enumerate(own):
        part = slice(*derivatives.indptr[row : row + 2])
        values = derivatives.data[part] * v[derivatives.indices[part]]
        lengths[column] = np.linalg.norm(values) + 1e-150
        directions[derivatives.indices[part], column] = values / lengths[column]
    error = _INFORMATION_ERROR / np.sqrt(system.edf)
    solved = system.whitened_fit(system.product(directions), error, refined=False)[0]
    solved *= v[:, None]
    return (derivatives @ solved)[:, : len(own)] * lengths


class NewtonSteps:
    """Maximises the restricted likelihood times the priors, by Newton steps in a trust region.

    Each hyperparameter has a radius of its own, which is shortened when its step turns back.
    """

    def __init__(self, priors: Mapping[str, Hyperparameter], free: Free, domain: Domain) -> None:
        def flat(name: str, each: Hyperparameter) -> Floats:
            sd_above = each.sd if each.sd_above is None else each.sd_above
            steps = each.longest_step, each.is_scale, each.least_start
            fields = each.mean, each.sd, sd_above, *each.bounds, *steps
            return np.array(np.broadcast_arrays(*fields))[:, [entry[0] for entry in free[name]]]

        table = np.hstack([flat(name, priors[name]) for name in free])
        self._mean, self._sd, self._sd_above, self._low, self._high, self._longest = table[:6]
        self.is_scale, self._radius = table[6] > 0, self._longest
        self._least_start, self._last = table[7], np.zeros(table.shape[1])
        self._least_gain = control.GAIN_PER_HYPERPARAMETER * np.sqrt(table.shape[1])
        self._least_gain += control.GAIN_PER_ROW * domain.sample.n
        self._rounding = _ROUNDING * domain.canonical

    def take(
        self, theta: Floats, score: Floats, information: Floats, edf: float
    ) -> tuple[Floats, bool, bool]:
        """Return the new θ, and whether the step gained next to nothing, and nothing at all."""
        # A variance that vanished under an earlier working model may be wanted under this one.
        if (lifted := (theta < self._least_start - 1) & (score > 0)).any():
            theta = np.where(lifted, self._least_start, theta)
            self._least_start = np.where(lifted, -np.inf, self._least_start)
            return theta, False, False

        step, gain = self.step(theta, score, information)
        shorter = np.clip(np.abs(self._last) / 2, _SHORTEST_STEP, self._radius)
        longer = np.minimum(1.5 * self._radius, self._longest)
        self._radius = np.where(step * self._last < -self._rounding, shorter, longer)
        self._last = np.clip(step, -self._radius, self._radius)
        least = self._least_gain + control.GAIN_PER_PARAMETER * edf
        return theta + self._last, bool(gain < least), bool(gain < control.GAIN_IF_EXACT)

    def step(self, theta: Floats, score: Floats, information: Floats) -> tuple[Floats, float]:
        """Return the step within the present trust region, and its expected gain."""
        # The prior's precision falls with the distance from its mean, which bounds its gradient.
        away = theta - self._mean
        sd = np.where(away < -self._rounding, self._sd, self._sd_above)
        precision = 1 / np.hypot(sd**2, away / control.STEEPEST_PRIOR)
        values, vectors = np.linalg.eigh(information)  # Rough solves can leave it indefinite.
        curvature = (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(precision)
        score, root = score - precision * away, np.linalg.cholesky(curvature)

        # Maximising the quadratic approximation within bounds is bounded least squares.
        down = np.clip(self._low - theta, -self._radius, 0) - 1e-12
        up = np.clip(self._high - theta, 0, self._radius)
        step = lsq_linear(root.T, np.linalg.solve(root, score), (down, up), method="bvls").x
        return step, float(score @ step - step @ curvature @ step / 2)

    def scale_information(self, information: Floats) -> Floats:
        """Return the information on each scale, with the other scales profiled out; 0 elsewhere."""
        own, found = information[np.ix_(self.is_scale, self.is_scale)], np.zeros(len(information))
        found[self.is_scale] = 1 / np.diag(np.linalg.inv(own + 1e-9 * np.eye(len(own))))
        return found
