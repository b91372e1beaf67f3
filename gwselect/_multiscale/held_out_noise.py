"""The noise of a working model, measured on rows that its fit did not see.

A fit's own residuals can mislead the search in two cases. With groups, the fit absorbs what a
group's rows share. And in a GLM that estimates its dispersion, a mean that moves towards a large
response raises that row's weight and lowers Pearson's statistic, which favours a rougher fit
still. If the tails are heavier than the family's, that ends with a fit through every row.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Runner
from gwselect._engine.folds import k_fold, out_of_fold
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.additive.random_effects import rescaled
from gwselect._multiscale.fit_state import FitState


def _residuals(state: FitState, units: Indices, runner: Runner) -> Floats:
    """Return each row's working residual from a solve without its fold of `units`."""
    working = state.working

    def residuals(training: Mask, test: Mask) -> Floats | float:
        rest = replace(working, weights=working.weights * training, held_out=None)
        if not rest.n:
            return 0.0
        fitted = state.smoothing.system(rest, runner, exact=False).fit(control.ROUGH).fitted
        return (working.y - fitted[:, 0])[test]

    return out_of_fold(k_fold(units % control.GROUP_FOLDS), residuals, state.sample.n)


def group_residuals(state: FitState, runner: Runner) -> Floats:
    """Hold out folds of groups. What the random effects account for must not count twice."""
    working = state.working
    found = _residuals(state, required(working.domain.groups), runner)
    if not (working.domain.random and isinstance(state.smoothing, Pooled)):
        return found
    # The variances are these residuals' own. If the fit's were too small, the rest would pass for
    # noise, and keep them so.
    alone = replace(working, y=found, dispersion=np.nan, held_out=None)
    values = state.smoothing.initial_values(alone, runner)
    return rescaled(working, values, found[:, None], -0.5)[:, 0]


def row_noise(state: FitState, runner: Runner) -> Floats | None:
    """Return the weighted residuals on which a GLM's dispersion is to rest, if it needs them.

    A row's own fit understates its noise, and one without it overstates that, so they are taken
    halfway between the two. Without a field the fit cannot follow single rows, and with groups
    their residuals serve.
    """
    smoothing, working = state.smoothing, state.working
    fields = isinstance(smoothing, Pooled) and smoothing.varying.any()
    if not (state.guarded and fields and working.domain.groups is None):
        return None
    positions = np.argsort(working.domain.partition.order)  # Neighbours go to different folds.
    held_out = working.y + state.sample.offset - _residuals(state, positions, runner)
    own = state.predictor(state.system(runner, exact=False).fit(control.ROUGH))
    halfway = state.advanced((held_out + own) / 2 - state.eta)
    residuals = halfway.working.y + state.sample.offset - halfway.eta
    return residuals * np.sqrt(halfway.working.weights)
