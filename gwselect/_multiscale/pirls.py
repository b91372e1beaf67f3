"""Solves a multiscale model at given bandwidths, by penalised IRLS.

Each step smooths the working response at the last linear predictor. With the hyperparameters
estimated on the same working models, this is penalised quasi-likelihood (Breslow and Clayton 1993).
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.control import FINAL
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.smoothing import Solution

_MOST_STEPS, _LAST_STEP = 100, 1e-6  # The second is on the link scale.
_PATIENCE, _DIVERGING = 10, 0.5  # Steps this long after so many mean that outcomes are separated.
_STEP_LENGTHS, _RECOVERY = (0.1, 1.0), 1.3  # The second is their growth while none turns back.
_FORCING = 1e-4  # The accuracy of a solve after a step of length 1, as in inexact Newton methods.


class Fitted(NamedTuple):
    state: FitState
    solution: Solution
    converged: bool


class Damping:
    """Aitken's relaxation. Under a non-canonical link the steps are not Newton's, and can swing."""

    def __init__(self) -> None:
        self._length, self._last = 1.0, np.zeros(1)

    def of(self, step: Floats, counted: Mask) -> Floats:
        own = step[counted]
        along, turn = np.sum(self._last * own), own - self._last
        factor = -np.sum(self._last * turn) / (turn @ turn) if along < 0 else _RECOVERY
        self._length, self._last = float(np.clip(self._length * factor, *_STEP_LENGTHS)), own
        return self._length * step


def pirls(state: FitState, runner: Runner, accuracy: float = FINAL) -> Fitted:
    """Solve at the state's bandwidths and selection."""
    family = state.sample.family
    # With `past_only` there is one step from the two-sided fit: early rows could not bear more.
    if family.is_linear or state.past_only:
        exact = state.system(runner).fit(accuracy)
        return Fitted(state, exact, exact.converged)
    counted, damping = state.sample.weights > 0, Damping()
    last = max(max(_LAST_STEP, accuracy) * state.link_unit, 1e-14 * np.abs(state.eta).max())
    # The classic model, and fits from formats 2 and 3, solve each step in full and from 0.
    quick, length = state.smoothing.domain.canonical, state.link_unit
    solution: Solution | None = None
    for count in range(_MOST_STEPS):
        # While the steps are long, the working model is itself far from the last one.
        solved, enough = state.for_newton_step(), _FORCING * min(length / state.link_unit, 1) ** 2
        enough *= quick
        solution = solved.system(runner).refit(solution, max(accuracy, enough))
        step = state.predictor(solution) - state.eta
        length = np.abs(step[counted]).max()
        if length < last and enough > accuracy:  # A rough solve can fall short of the true step.
            continue
        separated = count >= _PATIENCE and length > _DIVERGING and not family.link.is_identity
        if length < last or separated:
            solution = (
                solution if solved is state else state.system(runner).refit(solution, accuracy)
            )
            return Fitted(state, solution, solution.converged and not separated)
        state = state.advanced(damping.of(step, counted))
    return Fitted(state, state.system(runner).fit(accuracy), False)
