"""Refits the pooled model to the folds of a cross-validation, far more quickly than by searching.

No fold inherits a choice of the whole fit. All start from the model in which every term is present
and free to vary, at its REML estimate θ from all rows. Each fold then

1. moves θ by one Newton step, along the difference between its own score and the folds' mean.
   The trace term and the information are alike in all folds, so nothing is simulated. With one
   information matrix for all folds, this is closest to the infinitesimal jackknife (Giordano and
   others 2019);
2. drops the variation that does not lower the AIC enough. The fall in the residual sum of squares
   that a term's field brings is about in proportion to the squares of its increments, and so is
   scaled from that of all rows;
3. takes out faint curves, selects the terms by its own estimates, and is solved exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._engine.folds import Split
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import BANDWIDTHS, Pooled
from gwselect._multiscale.additive.reml import (
    NewtonSteps,
    derivative_matrix,
    score_and_information,
    whitened_solution,
)
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.pirls import pirls
from gwselect._multiscale.selection import KnownVariances, curve_edf, faint_curves, thresholds


def suited(settings: Settings, state: FitState, splits: Sequence[Split]) -> list[Mask]:
    """Return the training rows of the folds for which one step will do.

    One step will not do on few rows, or among very many terms, which enter a search by turns. Nor
    will it for a fold that holds out a row of very high leverage, since the other rows can then
    give quite different estimates.
    """
    smoothing, candidates = state.smoothing, np.isnan(settings.given).any(axis=0).sum()
    pooled = isinstance(smoothing, Pooled) and smoothing.domain.canonical
    if not pooled or state.sample.n < control.ONE_STEP_ROWS or candidates > control.MOST_ENTERING:
        return []
    leverage = state.unselected().working.global_leverage
    least, multiple = control.EXTREME_LEVERAGE
    extreme = leverage > max(least, multiple * leverage.mean())
    found = [training for training, test in splits if not extreme[test].any()]
    return found if len(found) > 1 else []


def refitted_predictors(
    settings: Settings, state: FitState, folds: Sequence[FitState], runner: Runner
) -> list[Floats]:
    """Return each fold's linear predictor. A fold is `state` with its own weights and columns."""
    free, fit = np.isnan(settings.given), cast(Pooled, state.smoothing)
    start = state.unselected().using(fit.freed(free & ~fit.varies, settings.bounds))
    start = settings.searched_again(start, runner)
    model, known, found = cast(Pooled, start.smoothing), KnownVariances(), []
    penalty, tests = settings.variation_penalty(start), settings.tested_variation(start, runner)[1]
    edf = curve_edf(start, runner) if settings.tuning and model.domain.splines else None

    for fold, moved, shares in zip(folds, *_stepped(settings, start, folds, runner), strict=True):
        for test in tests:
            if test.fall * shares[test.axis, test.columns[0]] - test.price <= penalty:
                moved = moved.held_constant(test.axis, test.columns)
        own = replace(fold, smoothing=moved, eta=start.eta)
        if settings.tuning and not settings.kept.all():
            if edf is not None:
                # A faint curve's degrees of freedom are in proportion to its variance.
                scaled = edf * np.exp(moved.others["log_curve"] - model.others["log_curve"])
                faint = faint_curves(own, scaled, ~settings.kept, settings.tuning)
                own = own.using(moved.without_curves(faint))
            selected = thresholds(own, ~settings.kept, settings.tuning, runner, known).selected
            own = own if selected.all() else replace(own, selected=own.selected & selected)
        fitted = pirls(own, runner, control.ROUGH / 10)
        found.append(fitted.state.predictor(fitted.solution))
    return found


def _stepped(
    settings: Settings, start: FitState, folds: Sequence[FitState], runner: Runner
) -> tuple[list[Pooled], Floats]:
    """Return each fold's model, and its fields' sums of squares over the folds' mean.

    Those are shaped (folds, axes, columns).
    """
    model, free, working = cast(Pooled, start.smoothing), np.isnan(settings.given), start.working
    shares = np.ones((len(folds), *free.shape))
    if not (estimated := model.estimable(free)):
        return [model] * len(folds), shares
    system = model.system(working, runner)
    derivatives = derivative_matrix(system, estimated)
    if (whole := score_and_information(system, derivatives, runner)) is None:
        return [model] * len(folds), shares

    observed = np.zeros((len(folds), len(whole[0])))
    for row, fold in zip(observed, folds, strict=True):
        rest = replace(working, weights=working.weights * (fold.sample.weights > 0))
        if (solved := whitened_solution(model.system(rest, runner))) is not None:
            row[:] = derivatives @ solved[0] ** 2
    mean = observed.mean(axis=0)
    entries = ((name, own) for name in estimated for own in estimated[name])
    for j, (name, columns) in enumerate(entries):
        if name in BANDWIDTHS and mean[j]:
            shares[:, BANDWIDTHS[name], columns] = observed[:, [j]] / mean[j]

    steps = NewtonSteps(model.priors(settings.bounds), estimated, model.domain)
    theta, (score, information, _) = model.packed(estimated), whole
    moves = (steps.step(theta, score + (own - mean) / 2, information)[0] for own in observed)
    return [model.at(theta + move, estimated, free) for move in moves], shares
