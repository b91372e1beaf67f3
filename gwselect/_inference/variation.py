"""Which coefficients vary: a wild bootstrap under each term's own null.

The null is the mixed model in which one term is constant and all others vary. The statistic is
the weighted variance of that term's local coefficients in a GWR of the null model's residuals. Each
simulated data set flips the residuals' signs at random, and goes through both fits again.
The intercept is tested where it is mapped: at the predictors' means.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Detail, Neighborhoods, Runner, Targets
from gwselect._engine.search import scoring_targets
from gwselect._errors import MOST_DRAWS, check_alpha, check_count
from gwselect._estimators.clustered import absorption_factor
from gwselect._estimators.group_lasso import GroupLasso
from gwselect._estimators.operators import operator_rows, residual_shares
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.unpenalised import Unpenalised, global_fit
from gwselect._inference.intercept import reference_row
from gwselect._memory import check_memory
from gwselect._models.gwr import GWR
from gwselect._models.mixed import Inseparable, Mixed

ZERO_SHARE = 0.15  # Of the locations, for "zero in some regions".
_GLOBAL_LEVEL = 0.2  # Times alpha: where the global model contradicts "no effect".
_NUMBERS_PER_THREAD = 2**20  # For the neighbours of its block.


def checked_simulations(n: int, alpha: float, tests: int = 1) -> int:
    """There must be enough for a p-value to reach `alpha`, shared among so many `tests`."""
    check_alpha(alpha)
    if alpha * (MOST_DRAWS + 1) < tests:
        raise ValueError(
            f"alpha={alpha:g} is too small: for a p-value to reach it, the test would have to "
            f"simulate more than {MOST_DRAWS:,} data sets. Use a larger alpha."
        )
    return check_count("n", n, int(np.ceil(tests / alpha)) - 1, MOST_DRAWS)


def variation_table(
    model: GWR, n: int, rng: np.random.Generator, alpha: float, runner: Runner
) -> pd.DataFrame:
    sample, terms = model.design.sample, model.design.layout.estimable_names
    held = 5 * sample.n * n + runner.threads * _NUMBERS_PER_THREAD
    check_memory(held, f"Simulating {n:,} data sets", "Ask for fewer with n=.")
    dropped = _share_dropped(model, replace(model.targets, selection=None), runner)
    model = _centred(model)
    targets = replace(model.targets, selection=None)
    # Even without groups a place's rows flip together: repeated visits are seldom independent.
    units = targets.units()
    signs = (2 * rng.integers(2, size=(units.max() + 1, n), dtype=np.int8) - 1)[units]
    rows = []
    for term, name in enumerate(terms):
        runner.progress.label = f"Testing {name}"
        try:
            rows.append(_test(model, targets, term, signs, runner))
        except Inseparable:
            rows.append((np.nan,) * 4)
    table = pd.DataFrame(rows, terms, ["statistic", "pvalue", "estimate", "pvalue_zero"])
    table["share_zero"] = dropped
    varying = np.where(table["share_zero"] >= ZERO_SHARE, "zero in some regions", "varying")
    # Narrow local models of the other terms can leave too little to tell an effect from none.
    errors = model.global_model.standard_errors(runner, cautious=True)
    shown = np.abs(model.global_model.coef) > -ndtri(_GLOBAL_LEVEL * alpha / 2) * errors
    absent = np.where(shown, "inconclusive", "no effect")
    constant = np.where(table["pvalue_zero"] <= alpha, "constant", absent)
    verdicts = np.where(table["pvalue"] <= alpha, varying, constant)
    table.insert(2, "verdict", pd.Series(verdicts, table.index).where(table["pvalue"].notna()))
    return table


def _centred(model: GWR) -> GWR:
    """Move the predictors' origin to where the intercept is mapped, which changes no slope."""
    design, sample = model.design, model.design.sample
    row = reference_row(design.observations.x, design.layout.estimable)
    if row is None or not sample.intercept:
        return model
    shift = np.r_[0, row[design.layout.estimable][1:], 0]
    return replace(
        model, design=replace(design, sample=replace(sample, columns=sample.columns - shift))
    )


def _share_dropped(model: GWR, targets: Targets, runner: Runner) -> Floats:
    """Return the share of locations where the adaptive lasso, tuned by AIC, drops each term.

    It is the group lasso if the fit's own penalty is.
    """
    sample = model.design.sample
    lasso = Penalised(free=(0,) if sample.intercept else ())
    if model.estimator.selects_terms:
        lasso = replace(lasso, penalty=GroupLasso.of(sample, np.ones(sample.p, bool), lasso.free))
    fit = model.smoother.fit(lasso, scoring_targets(targets), runner)
    known = np.isfinite(fit.unshrunk)
    return (known & ~fit.selected).sum(axis=0) / np.maximum(known.sum(axis=0), 1)


def _null_model(model: GWR, term: int) -> Mixed:
    return Mixed(
        design=model.design,
        workers=model.workers,
        estimator=Unpenalised(),
        bandwidth=model.bandwidth,
        radius=model.radius,
        constant=np.arange(model.design.sample.p) == term,
    )


def _test(
    model: GWR, targets: Targets, term: int, signs: Indices, runner: Runner
) -> tuple[float, ...]:
    sample = model.smoother.sample
    x = sample.x[:, term]
    if sample.p == 1:
        coef, eta = global_fit(sample, runner)
        linear, shares = sample.linearised(eta), np.full(sample.n, 1 - 1 / sample.n)
        to_constant = x * linear.weights / (x**2 @ linear.weights)
    else:
        null = _null_model(model, term).settled(runner)
        fit = null.estimate(targets, runner, Detail.VARIANCES)
        coef, eta = null.constants, np.where(fit.fitted, fit.eta_unshrunk, sample.offset)
        linear = sample.linearised(eta)
        shares = np.where(fit.fitted, residual_shares(fit, linear.weights), np.inf)
        to_constant = null.jacobian[:, 0]
        if sample.space.groups is not None:
            own = null.chosen(targets, fit).take(fit.fitted)
            shares = np.where(
                fit.fitted, 1 / absorption_factor(null.working_smoother, own, 0, runner), np.inf
            )
    residuals = np.where(np.isfinite(shares), linear.columns[:, -1] - eta + sample.offset, 0)

    simulated = signs * (residuals / np.sqrt(shares))[:, None]
    constants = to_constant @ simulated
    simulated -= x[:, None] * constants
    if sample.p > 1:
        simulated -= _fitted(null, linear.weights, simulated, targets, runner)
    carrier = model.smoother.on(replace(linear, payload=np.column_stack([residuals, simulated])))
    job, passes = partial(_moments, term), 2 + signs.shape[1] // 20
    blocks = carrier.map(job, scoring_targets(targets), runner, listed_passes=passes)
    weight, first, second = sum(blocks, np.zeros((3, 1)))
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = second - first**2 / weight
        statistic = variances[0] / variances[1:].mean()
    varies, differs = _pvalue(variances[0], variances[1:]), _pvalue(abs(coef[0]), np.abs(constants))
    return statistic, varies, coef[0], differs


def _pvalue(observed: float, simulated: Floats) -> float:
    share = (1 + np.sum(simulated >= observed)) / (1 + len(simulated))
    return share if np.isfinite(observed) else np.nan


def _fitted(
    null: Mixed, weights: Floats, responses: Floats, targets: Targets, runner: Runner
) -> Floats:
    varying = null.local_smoother.sample
    linear, passes = varying.linear(varying.x, varying.y, weights), 2 + responses.shape[1] // 20
    carrier = null.smoother.on(replace(linear, payload=responses))
    return carrier.stack(_fitted_block, null.narrow(targets), runner, listed_passes=passes)


def _fitted_block(around: Neighborhoods) -> Floats:
    return np.vstack([matrix @ around.sample.payload for *_, matrix in operator_rows(around, 0)])


def _moments(term: int, around: Neighborhoods) -> Floats:
    """Add up the local coefficients' precisions, times their powers 0, 1 and 2."""
    total = np.zeros((3, required(around.sample.payload).shape[1]))
    for *_, matrix in operator_rows(around, 0, [term]):
        variance = matrix.power(2) @ (1 / around.sample.weights)
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        coef = matrix @ around.sample.payload
        total += [np.full(coef.shape[1], precision.sum()), precision @ coef, precision @ coef**2]
    return total
