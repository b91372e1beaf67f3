"""Cross-validation of a multiscale fit, by refitting without folds of places or groups."""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Runner, Targets
from gwselect._engine.folds import k_fold, out_of_fold
from gwselect._engine.time_search import forecastable
from gwselect._estimators.unpenalised import global_fit
from gwselect._multiscale import one_step_folds
from gwselect._multiscale.control import FOLDS, GROUP_FOLDS, MOST_LEVERAGE, ROUGH, SEARCHED_ROWS
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.past_only import RollingOrigin, origins_of
from gwselect._multiscale.pirls import Fitted, pirls


def folds_of(domain: Domain) -> Indices:
    """Neighbouring places go to different folds, so the error is near that of leaving out one."""
    return (domain.partition.place_of if domain.groups is None else domain.groups) % FOLDS


def as_new_groups(state: FitState) -> Targets | None:
    """Return the observations, with each random effect's group that leaves with its fold made new.

    None if there is no such group.
    """
    domain, targets = state.smoothing.domain, state.sample.targets()
    if not domain.random or (state.past_only and domain.groups is None):
        return None
    z, folds = required(targets.z).copy(), folds_of(domain)
    for column in {each.term.level_column for each in domain.random}:
        levels = z[:, column].astype(int)
        folds_per_level = np.bincount(np.unique(levels * FOLDS + folds) // FOLDS)
        z[folds_per_level[levels] == 1, column] = -1
    return replace(targets, z=z) if (z != targets.z).any() else None


def in_known_groups(state: FitState, targets: Targets) -> Mask:
    """Mark the targets whose groups the fit has seen, where cross-validation mostly had not."""
    if (as_new := as_new_groups(state)) is None:
        return np.zeros(len(targets), bool)
    columns = np.mean(as_new.z != state.sample.z, axis=0) > 0.5
    return np.asarray((required(targets.z)[:, columns] >= 0).all(axis=1) & columns.any())


def without_own_row(state: FitState, eta: Floats, leverage: Floats) -> tuple[Floats, Floats]:
    """Return each row's linear predictor and leverage, by the formulas of least squares.

    With the working weight w, a leverage h becomes h / (1 − w h).
    """
    working = state.working
    own = np.minimum(working.weights * state.mean_weight * leverage, MOST_LEVERAGE)
    return eta - (working.y + state.sample.offset - eta) * own / (1 - own), leverage / (1 - own)


def held_out(settings: Settings | None, state: FitState, runner: Runner) -> Floats:
    """Return each row's linear predictor from a fit without its fold; NaN if there is none.

    Without `settings`, or on many rows, the folds keep the fit's hyperparameters and selection.
    """
    sample, domain = state.sample, state.smoothing.domain
    if state.past_only:
        return _forecasts(state, runner)

    def can_be_fitted(y: Floats) -> bool:
        return len(y) >= sample.p + 2 and bool(sample.family.link.is_identity or np.ptp(y))

    splits = [split for split in k_fold(folds_of(domain)) if can_be_fitted(sample.y[split[0]])]
    searches = settings is not None and sample.n <= SEARCHED_ROWS
    quick: dict[bytes, Floats] = {}
    if searches and (suited := one_step_folds.suited(required(settings), state, splits)):
        folds = [_restricted(state.unselected(), training, runner) for training in suited]
        found = one_step_folds.refitted_predictors(required(settings), state, folds, runner)
        quick = {training.tobytes(): eta for training, eta in zip(suited, found, strict=True)}

    def predict(training: Mask, test: Mask) -> Floats:
        if not searches:
            return solved_without(state, training, runner)[test]
        if (eta := quick.get(training.tobytes())) is None:
            eta = searched_without(required(settings), state, training, runner)
        return eta[test]

    return out_of_fold(splits, predict, sample.n)


def searched_without(settings: Settings, state: FitState, training: Mask, runner: Runner) -> Floats:
    """Return the linear predictor of a whole new fit to the `training` rows."""
    rest = replace(state.sample, weights=state.sample.weights * training)
    fitted = settings.fit(rest, state.smoothing.domain, runner, ROUGH / 10)
    return fitted.state.predictor(fitted.solution)


def _restricted(state: FitState, training: Mask, runner: Runner) -> FitState:
    rest = replace(state.sample, weights=state.sample.weights * training)
    estimable = state.smoothing.domain.by_term(~np.isnan(global_fit(rest, runner)[0]))
    return replace(state, sample=rest, selected=state.selected & estimable)


def _refitted(state: FitState, training: Mask, runner: Runner) -> Fitted:
    return pirls(_restricted(state, training, runner), runner, ROUGH / 10)


def solved_without(state: FitState, training: Mask, runner: Runner) -> Floats:
    """Return the linear predictor of a fit to the `training` rows, at the same hyperparameters."""
    fitted = _refitted(state, training, runner)
    return fitted.state.predictor(fitted.solution)


def predicted_from(state: FitState, training: Mask, targets: Targets, runner: Runner) -> Floats:
    """Like `solved_without`, at other rows."""
    if not training.any():
        return np.full(len(targets), np.nan)
    state, solution, _ = _refitted(state, training, runner)
    x = state.scaling.standard(targets.x) * state.selected_at(targets)
    return state.evaluator(targets, runner).predict(solution, x)[:, 0] + targets.offset


def _forecasts(state: FitState, runner: Runner) -> Floats:
    """Predict each row from the last origin before its time; with groups, also without its fold."""
    rolling, working = RollingOrigin(state.smoothing, origins_of(state.sample), True), state.working
    targets, groups = state.sample.targets(), working.domain.groups
    wanted = forecastable(state.sample) & (required(targets.times) > rolling.origins[0])

    def predict(training: Mask, test: Mask) -> Floats:
        rest = replace(working, weights=working.weights * training)
        solution = replace(rolling, forecasts=False).system(rest, runner).fit(ROUGH / 10)
        evaluator = rolling.evaluator(rest, targets.take(test), runner, True)
        return evaluator.predict(solution, working.x[test])[:, 0] + targets.offset[test]

    every = np.ones(len(targets), bool)
    splits = [(every, every)] if groups is None else k_fold(groups % GROUP_FOLDS)
    scored = ((training, test & wanted) for training, test in splits)
    return out_of_fold(scored, predict, len(targets))
