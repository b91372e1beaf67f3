"""Cross-validation of a multiscale fit, by really leaving out folds of places."""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Runner
from gwselect._estimators.unpenalised import overall_fit
from gwselect._multiscale.fitting import Recipe
from gwselect._multiscale.irls import refitted
from gwselect._multiscale.smoothing import ROUGH
from gwselect._multiscale.stage import Stage

FOLDS = 10
SEARCHED_ROWS = 2000  # On more, a few numbers per term cannot flatter the error by 1%.


def held_out(recipe: Recipe, stage: Stage, runner: Runner) -> Floats:
    """Return each row's linear predictor from a fit without its fold; NaN if there is none.

    Neighbouring places go to different folds, so the error is close to that of leaving out one.
    """
    sample, terrain = stage.sample, stage.smoothing.terrain
    fold_of, eta = terrain.halving.place_of % FOLDS, np.full(sample.n, np.nan)
    for fold in np.unique(fold_of):
        out = fold_of == fold
        if np.sum(~out) < sample.p + 2 or not (sample.family.gaussian or np.ptp(sample.y[~out])):
            continue
        rest = replace(sample, weights=sample.weights * ~out)
        if sample.n <= SEARCHED_ROWS:
            fitted = recipe.fit(rest, terrain, runner, ROUGH / 10)
        else:
            selected = stage.selected & ~np.isnan(overall_fit(rest, runner)[0])
            fitted = refitted(replace(stage, sample=rest, selected=selected), runner, ROUGH / 10)
        eta[out] = fitted.stage.eta(fitted.solution)[out]
    return eta
