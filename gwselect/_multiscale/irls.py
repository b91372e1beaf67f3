"""Solves a multiscale model at given bandwidths: once, or for a GLM by repeated reweighting."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.smoothing import FINAL, Solution
from gwselect._multiscale.stage import Stage

_MOST_STEPS, _LAST_STEP = 100, 1e-6  # Of IRLS at given bandwidths, on the link scale.
_PATIENCE, _RUNAWAY = 10, 0.5  # Steps this long after so many mean that outcomes are separated.
_SHARES, _RECOVERY = (0.1, 1.0), 1.3  # Of a step that is taken; its growth while none turns back.
_PROBES = 16


class Fitted(NamedTuple):
    stage: Stage
    solution: Solution
    converged: bool


class Damping:
    """Aitken's rule, for steps that swing: a negative binomial's are not Newton's, and can."""

    def __init__(self) -> None:
        self._share, self._last = 1.0, np.zeros(1)

    def of(self, step: Floats, counted: Mask) -> Floats:
        own = step[counted]
        along, turn = np.sum(self._last * own), own - self._last
        if along < 0:
            self._share *= -float(np.sum(self._last * turn) / (turn @ turn))
        else:
            self._share *= _RECOVERY
        self._share, self._last = float(np.clip(self._share, *_SHARES)), own
        return self._share * step


def with_theta(stage: Stage, runner: Runner) -> Stage:
    """Estimate a negative binomial's theta anew."""
    sample, problem = stage.sample, stage.problem
    traces = stage.probing(runner).measure(runner, _PROBES, bias=False).traces
    # Fitted means lean towards their own counts, and would understate the dispersion. So go
    # halfway to the held-out ones, as far as the local parameters are to blame.
    leverage = (traces - problem.present).sum() * problem.weights / problem.weights.sum()
    leverage = np.clip(leverage, 0, 0.5)
    residual = problem.y + sample.offset - stage.around
    eta = stage.around - np.clip(residual * leverage / (1 - leverage) / 2, -1, 1)
    theta = sample.family.likeliest_theta(sample.y, sample.weights, eta)
    family = replace(sample.family, theta=theta)
    unit = stage.unit * float(
        (sample.weights @ family.information(eta))
        / (sample.weights @ sample.family.information(eta))
    )
    return replace(stage, sample=replace(sample, family=family), unit=unit)


def refitted(stage: Stage, runner: Runner, accuracy: float = FINAL) -> Fitted:
    """Solve at the stage's bandwidths and selection."""
    if stage.sample.family.gaussian or stage.past_only:  # Early rows could not bear more steps.
        solution = stage.solve(runner, accuracy)
        return Fitted(stage, solution, solution.converged)
    counted, damping = stage.sample.weights > 0, Damping()
    for count in range(_MOST_STEPS):
        solution = stage.solve(runner, accuracy)
        step = stage.eta(solution) - stage.around
        length = np.abs(step[counted]).max()
        if length < max(_LAST_STEP, accuracy):
            return Fitted(stage, solution, solution.converged)
        if count >= _PATIENCE and length > _RUNAWAY:
            break
        stage = stage.advanced(damping.of(step, counted))
    return Fitted(stage, stage.solve(runner, accuracy), False)
