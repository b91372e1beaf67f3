"""Robust intervals and the bootstrap of a multiscale fit; for a GLM, of its working problem."""

from dataclasses import replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Runner, Targets
from gwselect._engine.nearest import nearest_rows
from gwselect._inference.bootstrap import FREQUENCY, SHRUNK, UNSHRUNK, percentiles
from gwselect._memory import check_memory
from gwselect._models.multiscale import Multiscale
from gwselect._multiscale.pooled import Pooled
from gwselect._multiscale.precision import Probing
from gwselect._multiscale.problem import random_signs
from gwselect._multiscale.selection import thresholds
from gwselect._multiscale.smoothing import ROUGH, Scales, Solution, read_all
from gwselect._multiscale.stage import Stage

_NARROWER, _SMOOTHEST = 0.7, 0.7  # The best bandwidth and smoothness are themselves uncertain.
_WIDEST = 0.2  # A share of the rows. Variation too faint to detect would still bias a wider reach.
_PLACES_AT_A_TIME = 2**12


def robust_bounds(
    model: Multiscale, targets: Targets | None, alpha: float, runner: Runner
) -> Floats:
    """Return the lower and upper bounds, (2, places, terms).

    They come from a pooled fit in which nothing is selected, and every term that the user did not
    fix may vary. Its variance has each row's own residual, and the bias that smoothing can leave.
    """
    stage = model.stage.unselected()
    terrain, problem = stage.smoothing.terrain, stage.problem
    given = Scales(*np.where(np.isinf(model.settings.given), np.inf, np.nan))
    bounds = Pooled.default_bounds(terrain)
    best = Pooled.starting(terrain, given, bounds).searched(
        problem, np.isnan(given), bounds, runner
    )
    stage = stage.using(best.loosened(_NARROWER, _WIDEST, _SMOOTHEST))
    probing = stage.probing(runner, targets)
    solution = probing.system.fit(ROUGH / 10)
    modelled = probing.measure(runner)
    own, dispersion = _with_own_noise(stage, probing, solution, modelled.traces)
    # A few residuals, of a rare level or of rare events, can all be small by chance.
    noise = np.maximum(own.measure(runner, bias=False).noise, modelled.noise)
    coef = stage.scaling.in_data_units(read_all(probing.reader, solution))[:, :, 0]
    errors = np.sqrt(dispersion * (noise + modelled.bias))
    margin = model.noise.critical(alpha) * errors
    return np.stack([coef - margin, coef + margin])


def _with_own_noise(
    stage: Stage, probing: Probing, solution: Solution, traces: Floats
) -> tuple[Probing, float]:
    """Give the probes each row's noise, relative to the dispersion; return that too."""
    problem, fitted = stage.problem, solution.fitted[:, 0]
    if problem.groups is not None:
        return stage.clustered(probing, traces.sum()), problem.variance(fitted, traces.sum())
    squares = problem.relative_sizes(problem.y - fitted, traces) ** 2
    # The more a row decides its own fit, the less its residual says of its noise.
    leverage = problem.weights * np.einsum("ij,ij->i", problem.x @ problem.inverse, problem.x)
    sizes = np.sqrt(squares + np.clip(leverage, 0, 1) * np.maximum(1 - squares, 0))
    dispersion = replace(problem, dispersion=np.nan).variance(fitted, traces.sum())
    return replace(probing, sizes=sizes), float(np.fmax(dispersion, problem.dispersion))


def bootstrap(
    model: Multiscale, targets: Targets | None, keys: Indices, alpha: float, runner: Runner
) -> Floats:
    """Return (places, 5, terms): both kinds of percentile bounds, and the frequencies.

    A replicate adds the fit of the residuals, with random signs, to the fit of all terms. It is
    then held to the same thresholds, and shrunk as the adaptive lasso would.
    """
    places, p = model.design.sample.n if targets is None else len(targets), model.design.sample.p
    # All the errors, in single precision, and the working copies of some places' own.
    held = (places / 2 + 7 * min(places, _PLACES_AT_A_TIME)) * p * len(keys)
    what = f"A bootstrap of {len(keys):,} replicates"
    check_memory(held, what, "Ask for fewer with n=, or for fewer places.")
    stage, settings = model.stage.unselected(), model.settings
    probing = stage.probing(runner, targets)
    least = np.zeros((places, p))
    if settings.tuning:
        least = thresholds(stage.two_sided, ~settings.kept, settings.tuning, runner).least
        least = least if targets is None else least[nearest_rows(stage.sample.space, targets)]
    exact = stage.system(runner)
    solution = exact.fit(ROUGH / 100)
    reader = exact.own if targets is None else stage.reader(targets, runner)
    coef = read_all(reader, solution)
    probing, dispersion = _with_own_noise(stage, probing, solution, model.precision.traces)

    width, errors = probing.system.width, np.empty((places, p, len(keys)), np.float32)
    starts = range(0, len(keys), width)
    tasks = [partial(_errors, keys[start : start + width]) for start in starts]
    for start, found in zip(starts, runner.share(probing, tasks), strict=True):
        errors[:, :, start : start + width] = found

    out = np.empty((places, 5, p))
    for start in range(0, places, _PLACES_AT_A_TIME):
        part = slice(start, start + _PLACES_AT_A_TIME)
        drawn = coef[part] + np.sqrt(dispersion) * errors[part].astype(float)
        ratios = least[part, :, None] / ((drawn / stage.scaling.scale[:, None]) ** 2 + 1e-300)
        for kind, factor in (UNSHRUNK, ratios <= 1), (SHRUNK, np.maximum(1 - ratios, 0)):
            out[part, kind] = percentiles(stage.scaling.in_data_units(drawn * factor).mT, alpha)
        out[part, FREQUENCY] = np.mean(ratios <= 1, axis=2)
    return out


def _errors(keys: Indices, probing: Probing) -> Floats:
    signs = np.column_stack([random_signs((probing.units,), int(key)) for key in keys])
    noise = probing.system.problem.noise(signs, probing.grouped) * probing.sizes[:, None]
    solution = probing.system.solve(noise, ROUGH)
    return np.concatenate([coef.astype(np.float32) for _, coef in probing.reader(solution)])
