"""Cross-validation of a multiscale fit, by really leaving out folds of places or groups."""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Runner
from gwselect._engine.time_search import forecastable
from gwselect._estimators.unpenalised import overall_fit
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.irls import refitted
from gwselect._multiscale.smoothing import ROUGH, Terrain, read_all
from gwselect._multiscale.stage import Stage

FOLDS, _FORECAST_FOLDS = 10, 5
SEARCHED_ROWS = 2000  # On more, a few numbers per term cannot flatter the error by 1%.


def folds_of(terrain: Terrain) -> Indices:
    """Neighbouring places go to different folds, so the error is near that of leaving out one."""
    return (terrain.halving.place_of if terrain.groups is None else terrain.groups) % FOLDS


def held_out(settings: Settings, stage: Stage, runner: Runner) -> Floats:
    """Return each row's linear predictor from a fit without its fold; NaN if there is none."""
    sample, terrain = stage.sample, stage.smoothing.terrain
    fold_of, eta = folds_of(terrain), np.full(sample.n, np.nan)
    if stage.past_only:
        return _forecasts(stage, runner)
    for fold in np.unique(fold_of):
        out = fold_of == fold
        if np.sum(~out) < sample.p + 2 or not (sample.family.gaussian or np.ptp(sample.y[~out])):
            continue
        rest = replace(sample, weights=sample.weights * ~out)
        if sample.n <= SEARCHED_ROWS:
            fitted = settings.fit(rest, terrain, runner, ROUGH / 10)
        else:
            selected = stage.selected & ~np.isnan(overall_fit(rest, runner)[0])
            fitted = refitted(replace(stage, sample=rest, selected=selected), runner, ROUGH / 10)
        eta[out] = fitted.stage.eta(fitted.solution)[out]
    return eta


def _forecasts(stage: Stage, runner: Runner) -> Floats:
    """Predict each row from the last cut before its time; with groups, also without its fold."""
    forward, problem, targets = stage.forward, stage.problem, stage.sample.targets()
    eta, groups = np.full(len(targets), np.nan), problem.groups
    wanted = forecastable(stage.sample) & (forward.cut_of(targets.times, forecast=True) >= 0)
    for fold in [None] if groups is None else np.unique(groups % _FORECAST_FOLDS):
        out = np.zeros(len(targets), bool) if fold is None else groups % _FORECAST_FOLDS == fold
        rest = replace(forward, problem=replace(problem, weights=problem.weights * ~out))
        own = wanted & (out | (fold is None))
        reader = rest.reader(targets.take(own), runner, True, forecast=True)
        coef = read_all(reader, rest.system(runner, True).fit(ROUGH / 10))[:, :, 0]
        eta[own] = np.einsum("ij,ij->i", coef, problem.x[own]) + targets.offset[own]
    return eta
