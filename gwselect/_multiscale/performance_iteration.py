"""The search for hyperparameters of any family, by performance iteration (Gu 1992).

A GLM's hyperparameters are chosen on its working model, which in turn depends on the fit. So the
search alternates with steps of IRLS, and with estimates of the family's shape and of the noise.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.held_out_noise import group_residuals, row_noise
from gwselect._multiscale.pirls import Damping
from gwselect._multiscale.smoothing import Bounds
from gwselect._multiscale.variances import Hutchinson
from gwselect._multiscale.working_model import WorkingModel

_MOST_SEARCHES = 10
# A change in the log of a shape or a dispersion, and a root mean square one on the link scale.
_CONVERGED, _CONVERGED_STEP = 0.1, 0.01
_GROUP_ROUNDS = 2  # The first held-out residuals still have much of the map in them.
_DIVERGED = 1e4  # A step on the link scale from which there is no coming back.
_PROBES = 16


class DivergedError(Exception):
    """The linear predictor of a search has gone off towards infinity."""


class _Linearisation:
    """A fit's state, as steps of IRLS move it."""

    def __init__(self, state: FitState, runner: Runner) -> None:
        self.state, self._runner, self._damping = state, runner, Damping()
        self.settled = False

    def advance(self, fitted: Floats, local_edf: float | None = None) -> tuple[WorkingModel, bool]:
        """Step to a fit of the working model; return the new one, and whether it hardly differs."""
        state, family = self.state, self.state.sample.family
        step, counted = fitted + state.sample.offset - state.eta, state.sample.weights > 0
        can_diverge = not (state.shrinkage or family.link.is_identity)
        if can_diverge and np.abs(step[counted]).max() > _DIVERGED:
            raise DivergedError
        change = np.sqrt(np.average(step**2, weights=state.working.weights)) / state.link_unit
        state = state.advanced(self._damping.of(step, counted))
        if family.estimates_parameters:
            local_edf = _local_edf(state, self._runner) if local_edf is None else local_edf
            state = _with_estimated_shape(state, local_edf)
        shift = state.sample.family.shape_change(family)
        self.state, self.settled = state, bool(change <= _CONVERGED_STEP and shift <= _CONVERGED)
        return state.working, self.settled


def searched(state: FitState, free: Mask, bounds: Bounds, runner: Runner) -> FitState:
    domain, family, fit = state.smoothing.domain, state.sample.family, _Linearisation(state, runner)
    rounds = _GROUP_ROUNDS * (domain.groups is not None)
    # At given bandwidths a fit cannot run away, and a quasi-likelihood keeps released numbers.
    measured = state.guarded and (free.any() or not family.quasi)
    drift, shift = np.inf if measured else 0.0, 0.0  # In the dispersion, and in the shape.
    # Running REML to convergence on an early, poor working model is wasted, so a step of IRLS
    # follows each of its steps. Not so where the dispersion is estimated from held-out rows, since
    # that estimate would go out of date; nor in fits from formats 2 and 3, whose numbers must stay.
    interleaved = domain.canonical and not (measured or family.link.is_identity)
    least = rounds * (family.is_linear or interleaved)
    for count in range(1, _MOST_SEARCHES + 1):
        if count <= rounds:
            state = replace(state, held_out=group_residuals(state, runner))
        if measured and max(drift, shift) > _CONVERGED:
            before, state = state.working, replace(state, noise=row_noise(state, runner))
            drift = _change_in_dispersion(before, state.working)
        fit.state, fit.settled, family = state, family.is_linear, state.sample.family
        smoothing = state.smoothing
        if interleaved and isinstance(smoothing, Pooled):
            smoothing = smoothing.searched(state.working, free, bounds, runner, fit.advance)
        else:
            smoothing = smoothing.searched(state.working, free, bounds, runner)
        fit.state = fit.state.using(smoothing)
        if not fit.settled:
            system = fit.state.for_newton_step().system(runner, exact=False)
            fit.advance(system.fit(control.ROUGH / 10).fitted[:, 0])
        state, shift = fit.state, fit.state.sample.family.shape_change(family)
        if fit.settled and drift <= _CONVERGED and count >= least:
            break
    return state


def _change_in_dispersion(before: WorkingModel, after: WorkingModel) -> float:
    """Return the absolute log ratio: infinite for a first estimate, and 0 if there is none."""
    if np.isnan(after.dispersion):
        return 0.0
    return float(np.nan_to_num(abs(np.log(after.dispersion / before.dispersion)), nan=np.inf))


def _local_edf(state: FitState, runner: Runner) -> float:
    """Return the effective parameters beyond the global model's count."""
    estimator = Hutchinson.of(state, runner).of_standardised([])
    return estimator.estimate(runner, _PROBES, bias=False).total_edf - state.working.active.sum()


def _with_estimated_shape(state: FitState, local_edf: float) -> FitState:
    """Estimate the family's shape anew, with the held-out predictor approximated by leverages."""
    before, working = state.sample, state.working
    leverage = np.clip(local_edf * working.weights / working.weights.sum(), 0, 0.5)
    residual = working.y + before.offset - state.eta
    longest = 2 * state.link_unit
    held_out = state.eta - np.clip(residual * leverage / (1 - leverage), -longest, longest)
    after = before.with_estimated_shape(state.eta, held_out)
    halfway = (held_out + state.eta) / 2
    old, new = (each.weights @ each.family.information(halfway) for each in (before, after))
    return replace(state, sample=after, mean_weight=state.mean_weight * float(new / old))
