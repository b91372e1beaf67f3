"""The bootstrap of a multiscale fit; for a GLM, of its working model."""

from dataclasses import replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Runner, Targets
from gwselect._engine.nearest import nearest_rows
from gwselect._estimators.bootstrap import FREQUENCY, SHRUNK, UNSHRUNK, percentiles
from gwselect._memory import check_memory
from gwselect._multiscale.control import ROUGH
from gwselect._multiscale.draws import random_signs
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.selection import thresholds
from gwselect._multiscale.smoothing import Solution
from gwselect._multiscale.variances import Hutchinson, Variances

_PLACES_AT_A_TIME = 2**12


def _with_residuals(
    estimator: Hutchinson, solution: Solution, found: Variances
) -> tuple[Hutchinson, float]:
    """Scale the probes by each row's residual, relative to the dispersion; return that too."""
    working, fitted, edf = estimator.system.working, solution.fitted[:, 0], found.total_edf
    if working.domain.groups is not None:
        return estimator.clustered(edf), working.variance(fitted, edf)
    squares = working.residual_scales(working.y - fitted, found.edf) ** 2
    # The higher a row's leverage, the less a small residual says of its noise.
    leverage = working.weights * np.einsum("ij,ij->i", working.x @ working.inverse, working.x)
    scales = np.sqrt(squares + np.clip(leverage, 0, 1) * np.maximum(1 - squares, 0))
    dispersion = replace(working, dispersion=np.nan).variance(fitted, edf)
    return replace(estimator, noise_scales=scales), float(np.fmax(dispersion, working.dispersion))


def wild_bootstrap(
    settings: Settings,
    state: FitState,
    variances: Variances,
    targets: Targets | None,
    keys: Indices,
    alpha: float,
    runner: Runner,
) -> Floats:
    """Return (places, 5, columns): both kinds of percentile bounds, and the selection frequencies.

    A replicate adds the fit of the residuals, with random signs, to the fit of all columns (Wu
    1986). It is then held to the fit's thresholds, and shrunk as the adaptive lasso would.
    """
    places, p = state.sample.n if targets is None else len(targets), state.sample.p
    # All the errors, in single precision, and the working copies of some places' own.
    held = (places / 2 + 7 * min(places, _PLACES_AT_A_TIME)) * p * len(keys)
    what = f"A bootstrap of {len(keys):,} replicates"
    check_memory(held, what, "Ask for fewer with n=, or for fewer places.")
    state, limits = state.unselected(), []
    if settings.tuning:  # The selection is made on all rows, also with `past_only`.
        two_sided = replace(state, past_only=False)
        limits = thresholds(two_sided, ~settings.kept, settings.tuning, runner).thresholds
    rows = np.arange(places) if targets is None else nearest_rows(state.sample.space, targets)
    exact = state.system(runner)
    solution = exact.fit(ROUGH / 100)
    evaluator = exact.own if targets is None else state.evaluator(targets, runner)
    coef, estimator = evaluator.coefficients(solution), Hutchinson.of(state, runner, targets)
    estimator, dispersion = _with_residuals(estimator, solution, variances)
    batch, errors = estimator.system.batch, np.empty((places, p, len(keys)), np.float32)
    starts = range(0, len(keys), batch)
    tasks = [partial(_errors, keys[start : start + batch]) for start in starts]
    for start, found in zip(starts, runner.share(estimator, tasks), strict=True):
        errors[:, :, start : start + batch] = found

    out = np.empty((places, 5, p))
    for start in range(0, places, _PLACES_AT_A_TIME):
        part = slice(start, start + _PLACES_AT_A_TIME)
        drawn = coef[part] + np.sqrt(dispersion) * errors[part].astype(float)
        ratios = np.zeros(drawn.shape)
        for columns, least in limits:
            own = np.broadcast_to(least, state.sample.n)[rows[part], None]
            ratios[:, columns] = (own / (np.sum(drawn[:, columns] ** 2, axis=1) + 1e-300))[:, None]
        for kind, factor in (UNSHRUNK, ratios <= 1), (SHRUNK, np.maximum(1 - ratios, 0)):
            out[part, kind] = percentiles(state.scaling.in_data_units(drawn * factor).mT, alpha)
        out[part, FREQUENCY] = np.mean(ratios <= 1, axis=2)
    return out


def _errors(keys: Indices, estimator: Hutchinson) -> Floats:
    signs = np.column_stack([random_signs((estimator.units,), int(key)) for key in keys])
    noise = estimator.system.working.noise(signs, estimator.grouped)
    solution = estimator.system.solve(noise * required(estimator.noise_scales)[:, None], ROUGH)
    return estimator.evaluator.coefficients(solution, np.float32)
