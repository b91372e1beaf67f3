"""The pooled model's search: Newton steps on the restricted likelihood, under weak priors.

The score compares the size of each knot's fitted part with its size in data simulated from the
model. Unless the family fixes it, the simulated noise has each row's own residual size: otherwise a
rough slope would earn its keep just by making the outlying rows noisier. With groups it
is the held-out errors, with one sign for each group.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Sample
from gwselect._multiscale.pooled_system import PooledSystem
from gwselect._multiscale.problem import random_signs
from gwselect._multiscale.smoothing import ROUGH
from gwselect._solvers.lanes import LANES

# The priors. A slope's reach is expected near half the rows, and the intercept's narrower.
SMOOTHNESS, _SMOOTHNESS_SD, _SMOOTHNESS_RANGE = 0.4, 0.5, (0.2, 3.0)
_SLOPE_SHARE, _NARROWER_SD, _WIDER_SD = 0.5, 0.5, 2.0
_INTERCEPT_SHARE, _INTERCEPT_SD = 0.05, 3.0
PACE, _PACE_SD = 0.5, 2.0
DRIFT, _DRIFT_SD, _DRIFT_RANGE = -2.0, 3.0, (-14.0, 4.0)
_STRONGEST_PULL = 8.0  # Of a prior, per unit of reach: clear evidence must overrule it.

_LONGEST_STEPS = np.array([[1.5], [0.5], [0.8], [2.0]])  # In reach, smoothness, pace and drift.
_SHORTEST_STEP = 0.05
_NO_GAIN = 0.1  # In log-likelihood, per root of the number of things searched for.
_NO_GAIN_EACH, _NO_GAIN_A_ROW = 1e-3, 1e-5  # And per effective parameter of the fit, and per row.
_SIMULATED = 16  # Data sets; m of them add 1/m to the variance of an estimated bandwidth.
_MANY_ROWS = 5000  # From here on half as many do.
_LUMPED_ERROR = 0.3  # The information needs few digits.


def usual_reach(sample: Sample) -> Floats:
    shares = np.full(sample.p, _SLOPE_SHARE)
    shares[0] = _INTERCEPT_SHARE if sample.intercept else _SLOPE_SHARE
    return np.log(np.maximum(shares * sample.n, min(20, sample.n / 2)))


def score_and_information(
    system: PooledSystem, slopes: Sequence[Floats], moving: Mask, runner: Runner
) -> tuple[Floats, Floats]:
    """Return them for the `moving` parameters, which is a row of terms for each of the `slopes`.

    Each of those is the derivative of every knot's log variance by that kind of parameter.
    """
    problem = system.problem
    rest, spare = problem.split(problem.y[:, None])[1], problem.n - problem.present.sum()
    size = np.sqrt(float(problem.weights @ rest[:, 0] ** 2) / problem.n)
    if not size:  # The global model is exact, and any variation is too much.
        return np.array([1.0, 0.0, -1.0, 0.0])[np.nonzero(moving)[0]] * 1e3, np.eye(moving.sum())
    v, fitted, _ = system.parts(rest / size, ROUGH / 10)
    v, residual = v[:, :, 0], rest[:, 0] / size - fitted[:, 0]
    v[0] = 0
    estimated = np.isnan(problem.dispersion)
    unexplained = problem.weights @ residual**2 + np.vdot(v, v)
    dispersion = unexplained / max(spare, 1) if estimated else problem.dispersion / size**2
    v /= np.sqrt(dispersion * system.inflation)

    # Simulations and the information's own solves share the workers.
    directions = [(term, slopes[kind][:, term]) for kind, term in np.argwhere(moving)]
    width = system.width
    draws = _SIMULATED if problem.n < _MANY_ROWS else _SIMULATED // 2
    draws = min(draws, max(width, 2))
    sizes = np.ones(len(residual))
    if problem.errors is not None:
        sizes = problem.held_out_sizes
    elif estimated:
        sizes = problem.relative_sizes(residual, system.term_parameters)
    tasks = [partial(_simulated_squares, sizes, draws)]
    pulls = [(term, slope * v[:, term]) for term, slope in directions]
    tasks += [partial(_products, pulls, first) for first in range(0, len(pulls), width)]
    results = list(runner.share(system, tasks))

    expected = results[0] / system.inflation
    expected[0] = 0
    observed = np.array([slope @ v[:, term] ** 2 for term, slope in directions])
    score = (observed - [slope @ expected[:, term] for term, slope in directions]) / 2
    # The "average information"; an estimated dispersion takes some of it away.
    information = np.hstack(results[1:])
    information = (information + information.T) / 4
    information -= estimated * np.outer(observed, observed) / (2 * max(spare, 1))
    return score, information


def _simulated_squares(sizes: Floats, draws: int, system: PooledSystem) -> Floats:
    """The draws are the same at every step, so that the score is a smooth function."""
    noise = system.problem.noise(
        random_signs((len(sizes), draws), 2), system.problem.errors is not None
    )
    y = system.predict(system.prior_draws(draws, 0)) + sizes[:, None] * noise
    v = system.parts(y, ROUGH)[0]
    return np.einsum("kjc,kjc->kj", v, v) / draws


def _products(pulls: list[tuple[int, Floats]], first: int, system: PooledSystem) -> Floats:
    """Return a batch of columns of q'V⁻¹q, where each q is the response that a pull makes."""
    own = pulls[first : first + system.width]
    lengths = np.array([np.linalg.norm(pull) + 1e-150 for _, pull in own])
    # Spare columns that fill the vector registers cost less than they save.
    v = np.zeros((*system.spread.shape, min(len(own) + -len(own) % LANES, system.width)))
    for column, (term, pull) in enumerate(own):
        v[:, term, column] = pull / lengths[column]
    solved = system.parts(system.predict(v), _LUMPED_ERROR / np.sqrt(system.parameters))[0]
    return np.array([pull @ solved[:, term, : len(own)] for term, pull in pulls]) * lengths


class Steps:
    """Takes bounded Newton steps, and shortens those of a parameter that turns back."""

    def __init__(self, sample: Sample, moving: Mask, reaches: Floats, paces: Floats) -> None:
        self.moving = moving
        self._no_gain = _NO_GAIN * np.sqrt(self.moving.sum()) + _NO_GAIN_A_ROW * sample.n
        self._intercept, self._usual = sample.intercept, usual_reach(sample)
        ranges = np.array([reaches, _SMOOTHNESS_RANGE, paces, _DRIFT_RANGE])
        self._low, self._high = ranges.T[:, :, None]
        self._trusted = np.repeat(_LONGEST_STEPS, sample.p, axis=1)
        self._last = np.zeros(self.moving.shape)

    def _prior(self, here: Floats) -> tuple[Floats, Floats]:
        """Return the moving parameters' distances from the usual, and the priors' stiffness."""
        away = here - np.stack(np.broadcast_arrays(self._usual, SMOOTHNESS, PACE, DRIFT))
        reach_sd = np.where(away[0] < 0, _NARROWER_SD, _WIDER_SD)
        sd = np.stack(np.broadcast_arrays(reach_sd, _SMOOTHNESS_SD, _PACE_SD, _DRIFT_SD))
        sd[0, 0] = _INTERCEPT_SD if self._intercept else sd[0, 0]
        stiffness = 1 / np.hypot(sd**2, away / _STRONGEST_PULL)
        return away[self.moving], stiffness[self.moving]

    def evidence(self, information: Floats) -> Floats:
        """Return the information on each free reach and pace that the others could not supply."""
        free, scales = self.moving[::2], np.nonzero(self.moving)[0] % 2 == 0
        own = information[np.ix_(scales, scales)] + 1e-9 * np.eye(free.sum())
        out = np.zeros(free.shape)
        out[free] = 1 / np.diag(np.linalg.inv(own))
        return out

    def take(
        self,
        here: Floats,
        score: Floats,
        information: Floats,
        parameters: float,
    ) -> tuple[Floats, bool]:
        """Return the new parameters, and whether the step gained next to nothing."""
        away, stiffness = self._prior(here)
        values, vectors = np.linalg.eigh(information)  # Rough solves can leave it indefinite.
        curvature = (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(stiffness)
        score, root = score - stiffness * away, np.linalg.cholesky(curvature)
        down = np.clip(self._low - here, -self._trusted, 0)[self.moving] - 1e-12
        up = np.clip(self._high - here, 0, self._trusted)[self.moving]
        best = lsq_linear(root.T, np.linalg.solve(root, score), (down, up), method="bvls").x
        gain = score @ best - best @ curvature @ best / 2

        step = np.zeros(here.shape)
        step[self.moving] = best
        shorter = np.clip(np.abs(self._last) / 2, _SHORTEST_STEP, self._trusted)
        longer = np.minimum(1.5 * self._trusted, _LONGEST_STEPS)
        self._trusted = np.where(step * self._last < 0, shorter, longer)
        self._last = np.clip(step, -self._trusted, self._trusted)
        return here + self._last, bool(gain < self._no_gain + _NO_GAIN_EACH * parameters)
