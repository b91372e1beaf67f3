"""Score tests of whether a term varies, in space or in time (Lin 1997).

The null model holds the term constant, and is fitted anew. With r its residuals, the statistic is
Q = r'WKWr, where K is the covariance that a field for the term would give the rows. Each increment
of that field is weighted by 1 / (1 + its signal-to-noise ratio), which makes the test most powerful
near that field's range, and not only for the widest patterns.

Three ranges are tried. The null distribution of the best of them is simulated from the null model,
with a wild bootstrap for the noise.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.fields import Field, SpatialField, TemporalField
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.additive.system import MixedModel
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.draws import Key, random_signs
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import SPACE, TIME, Solution
from gwselect._multiscale.working_model import WorkingModel


class Outcome(NamedTuple):
    statistic: float  # Q at the best range, over its mean under the null.
    pvalue: float
    estimates: Floats  # Of the term's columns in the null model, in the data's units,
    errors: Floats  # and their simulated errors, (columns, data sets).


Outcomes = dict[tuple[int, int], Outcome]  # By axis, and by the term's number in the domain.


def pvalues_by_column(outcomes: Outcomes, domain: Domain) -> Floats:
    """Return (axes, columns)."""
    found = np.empty((1 + bool(domain.period), domain.sample.p))
    for (axis, number), outcome in outcomes.items():
        found[axis, domain.terms[number].columns] = outcome.pvalue
    return found


class _Alternative:
    def __init__(self, field: Field, working: WorkingModel, counted: Floats | float = 1.0) -> None:
        self.field, self.basis = field, field.basis(working)
        self.weights = counted / (1 + field.signal_to_noise())

    def statistics(self, working: WorkingModel, residuals: Floats) -> Floats:
        """Return Q for each column of x, and each column of residuals."""
        u = np.zeros((*self.field.sd.shape, residuals.shape[1]))
        self.basis.add_transposed(working.weights, residuals, u)
        self.field.unwhiten_transposed(u)
        found = np.zeros((working.x.shape[1], residuals.shape[1]))
        found[self.field.columns] = np.einsum("kj,kjc,kjc->jc", self.weights, u, u)
        return found


def variation_tests(
    settings: Settings, state: FitState, count: int, seed: int, runner: Runner
) -> Outcomes:
    state = replace(state.unselected(), past_only=False)
    fit, free = cast(Pooled, state.smoothing), np.isnan(settings.given)
    # Whatever the fit made of them, the intercept and the curves may take up a pattern.
    intercept = np.zeros_like(free)
    intercept[SPACE, 0] = state.sample.intercept and free[SPACE, 0] and not fit.varies[SPACE, 0]
    fit = fit.freed(intercept, settings.bounds)

    # The terms that are constant already share one null model.
    by_null = defaultdict(list)
    for axis in (SPACE, TIME) if fit.domain.period else (SPACE,):
        for number, term in enumerate(fit.domain.terms):
            by_null[fit.held_constant(axis, term.columns).varies.tobytes()].append((axis, number))
    found: Outcomes = {}
    for done, tests in enumerate(by_null.values(), 1):
        runner.progress.label = f"Testing, {done} of {len(by_null)}"
        null = fit.held_constant(tests[0][0], fit.domain.terms[tests[0][1]].columns)
        null_state = settings.searched_again(state.using(null), runner)
        found |= _tested(null_state, tests, count, seed, runner)
    return found


def _tested(
    state: FitState, tests: list[tuple[int, int]], count: int, seed: int, runner: Runner
) -> Outcomes:
    working, terms = state.working, state.smoothing.domain.terms
    system, axes = cast(MixedModel, state.system(runner)), sorted({axis for axis, _ in tests})
    tested = [np.concatenate([terms[j].columns for a, j in tests if a == axis]) for axis in axes]
    alternatives = [_alternatives(*each, working) for each in zip(axes, tested, strict=True)]
    solution = system.fit(control.ROUGH / 10)
    observed = _summaries(system, alternatives, solution)

    residual = working.y - solution.fitted[:, 0]
    grouped, firsts = working.held_out is not None, range(0, count, system.batch)
    scales = (
        working.held_out_scales
        if grouped
        else working.residual_scales(residual, system.edf_by_column())
    )
    tasks = [
        partial(_simulated, scales, min(system.batch, count - i), (9, seed, i)) for i in firsts
    ]
    batches = list(runner.share((system, alternatives), tasks))
    rss, coef, *statistics = (np.concatenate(each, axis=-1) for each in zip(*batches, strict=True))

    # The simulations have a dispersion of 1, and the data's is measured against theirs.
    variance, matrix, found = observed[0][0] / rss.mean(), state.scaling.matrix_of_slopes, {}
    for axis, number in tests:
        own, at = terms[number].columns, axes.index(axis)
        squares = np.dstack([observed[2 + at] / (variance + 1e-300), statistics[at]])
        constants = (matrix[own] @ observed[1])[:, 0], np.sqrt(variance) * matrix[own] @ coef
        found[axis, number] = Outcome(*_best_of(squares[:, own].sum(axis=1)), *constants)
    return found


def _alternatives(axis: int, columns: Indices, working: WorkingModel) -> list[_Alternative]:
    domain = working.domain
    n, values = domain.sample.n, partial(_values, domain, columns)
    if axis == SPACE:
        logs = np.log(np.geomspace(2 * n, 2 * np.sqrt(n), control.TESTED_RANGES))
        fields: list[Field] = [SpatialField(domain, values(log, -np.inf)) for log in logs]
    else:
        fastest = domain.temporal_basis.frequencies[-1]
        logs = np.log(np.geomspace(0.5, 2 * fastest, control.TESTED_RANGES))
        fields = [TemporalField(domain, values(np.inf, log)) for log in logs]
    found = [_Alternative(field, working) for field in fields]
    if domain.period:  # A change over time that differs between places is variation in both.
        field = TemporalField(domain, values(np.log(n), np.log(2)))
        found.append(_Alternative(field, working, field.derivatives()["log_interaction"]))
    return found


def _values(
    domain: Domain, columns: Indices, log_range: float, log_cutoff: float
) -> dict[str, Floats]:
    tested, ones = np.isin(range(domain.sample.p), columns), np.ones(domain.sample.p)
    return {
        "log_range": np.where(tested, log_range, np.inf),
        "log_cutoff": np.where(tested, log_cutoff, -np.inf),
        "smoothness": control.TESTED_SMOOTHNESS * ones,
        "log_interaction": control.TESTED_INTERACTION * ones,
    }


def _summaries(
    system: MixedModel, alternatives: Sequence[Sequence[_Alternative]], solution: Solution
) -> list[Floats]:
    """Return the residual sums of squares, the average coefficients, and each axis's statistics."""
    working, own, residuals = system.working, system.own, solution.y - solution.fitted
    coef = own.constants(solution)
    coef[own.columns] = sum(part.sum(axis=0) for _, part in own.blocks(solution)) / len(residuals)
    by_axis = (np.array([a.statistics(working, residuals) for a in each]) for each in alternatives)
    return [working.weights @ residuals**2, coef, *by_axis]


def _simulated(
    scales: Floats,
    count: int,
    key: Key,
    shared: tuple[MixedModel, Sequence[Sequence[_Alternative]]],
) -> list[Floats]:
    """A posterior draw given pure noise has the residuals and the errors of a simulated fit."""
    system, working = shared[0], shared[0].working
    signs = random_signs((len(scales), count), *key, 0)
    noise = working.noise(signs, working.held_out is not None) * scales[:, None]
    return _summaries(*shared, system.posterior_draws(noise, 1.0, (*key, 1)))


def _best_of(squares: Floats) -> tuple[float, float]:
    """Return the statistic and the p-value, from Q as (alternatives, data and simulations).

    The cube root makes a χ² nearly normal, so that the alternatives can be set side by side.
    """
    roots = np.cbrt(squares)
    z = (roots - roots.mean(axis=1, keepdims=True)) / (roots.std(axis=1, keepdims=True) + 1e-300)
    best, own = z.max(axis=0), squares[z[:, 0].argmax()]
    return float(own[0] / (own[1:].mean() + 1e-300)), float(np.mean(best >= best[0]))
