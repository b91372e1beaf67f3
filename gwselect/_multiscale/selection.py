"""Three questions for each term: does it vary, has it any effect, and is it zero in a region?

The first is decided by AIC, with the effective degrees of freedom as the number of parameters. The
other two are hard thresholds: a coefficient is kept where t² is at least the criterion's penalty
for one parameter. For a single column, that is what the adaptive lasso (Zou 2006) selects when
the criterion tunes it, and it is then refitted. A term of several columns, such as a factor, has
Wald's statistic in place of t², and the penalty of so many parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.scaling import Term
from gwselect._multiscale.smoothing import Smoothing
from gwselect._multiscale.variances import Hutchinson, Variances, variances_of
from gwselect._multiscale.working_model import WorkingModel


class Threshold(NamedTuple):
    """A term is kept where its standardised coefficients' sum of squares is at least `least`."""

    columns: Indices
    least: Floats  # For each row, or one for all.


class Selection(NamedTuple):
    thresholds: list[Threshold]
    selected: Mask  # (rows, columns)


class VariationTest(NamedTuple):
    """A term's variation along one axis lowers the AIC by `fall` − `price`."""

    axis: int
    columns: Indices
    fall: float  # In the residual sum of squares, over the dispersion.
    price: float  # Twice its effective parameters.


KnownVariances = dict[bytes, Variances]  # By which terms vary, and which have a curve.


def _penalty(tuning: str, rows: float) -> float:
    return 2.0 if tuning == "aic" else max(float(np.log(rows)), 2.0)


def term_penalty(tuning: str, working: WorkingModel) -> float:
    """The extended BIC (Chen and Chen 2008) allows for the choice among several terms."""
    return _penalty(tuning, working.units * len(working.domain.terms) ** 2)


def _probes(state: FitState) -> int:
    return control.halved_if_many(control.SELECTION_PROBES, state.sample.n)


def without_weak_variation(
    state: FitState, axis: int, tested: Mask, penalty: float, runner: Runner
) -> tuple[Smoothing, list[VariationTest]]:
    """Hold constant, along one axis, each term whose variation lowers the AIC by under `penalty`.

    This is backward elimination. Terms for which the search found clear evidence are not tested.
    """
    working, smoothing = state.working, state.smoothing
    in_doubt = tested & (smoothing.varies & (smoothing.evidence <= max(penalty, 2)))[axis]
    if not (terms := [t.columns for t in working.domain.terms if in_doubt[t.columns[0]]]):
        return smoothing, []

    def measured(smoothing: Smoothing) -> Variances:
        estimator = Hutchinson.of(state.using(smoothing), runner).of_standardised([])
        return estimator.estimate(runner, _probes(state), bias=False)

    def fitted(smoothing: Smoothing) -> Floats:
        return smoothing.system(working, runner, exact=False).fit(control.ROUGH / 10).fitted[:, 0]

    found, constant = measured(smoothing), smoothing.held_constant(axis, in_doubt)
    full = fitted(smoothing)
    edf_saved = found.edf - (measured(constant).edf if constant.varying[in_doubt].any() else 1)
    variance, rss = working.variance(full, found.total_edf), working.rss(full)
    without = [working.rss(fitted(smoothing.held_constant(axis, own))) for own in terms]

    def gain(j: int) -> float:
        noise = variance * working.design_effects[axis, terms[j]].mean()
        return float((without[j] - rss) / noise - 2 * edf_saved[terms[j]].sum())

    gains = np.array([gain(j) for j in range(len(terms))])
    for position, j in enumerate(np.argsort(gains, kind="stable")[: np.sum(gains <= penalty)]):
        if position:  # A collinear term may have been standing in for one that has gone.
            without[j] = working.rss(fitted(smoothing.held_constant(axis, terms[j])))
            gains[j] = gain(j)
        if gains[j] <= penalty:
            smoothing, rss = smoothing.held_constant(axis, terms[j]), without[j]
    prices = (2 * float(edf_saved[own].sum()) for own in terms)
    tests = zip(terms, gains, prices, strict=True)
    return smoothing, [VariationTest(axis, own, net + price, price) for own, net, price in tests]


def curve_edf(state: FitState, runner: Runner) -> Floats:
    pooled = cast(Pooled, state.smoothing)
    return pooled.effect_variances(state.working, control.SIMULATIONS, runner)["curves"].edf


def faint_curves(state: FitState, edf: Floats, tested: Mask, tuning: str) -> Mask:
    """Mark the curves of the `tested` columns that are not worth one parameter's penalty.

    REML gives a lone basis function 1 − 1/t² degrees of freedom, so those stand in for its t.
    """
    faint = edf < 1 - 1 / term_penalty(tuning, state.working)
    return faint & [not s.cyclic and tested[s.column] for s in state.smoothing.domain.splines]


def without_faint_curves(state: FitState, tested: Mask, tuning: str, runner: Runner) -> Smoothing:
    smoothing = state.smoothing
    if not (smoothing.domain.splines and isinstance(smoothing, Pooled)):
        return smoothing
    return smoothing.without_curves(faint_curves(state, curve_edf(state, runner), tested, tuning))


def thresholds(
    state: FitState, tested: Mask, tuning: str, runner: Runner, known: KnownVariances | None = None
) -> Selection:
    """Select among the `tested` columns' terms, in a fit that has them all everywhere.

    A term with a curve stays, and so does one that an interaction contains while that stays. Fits
    to nearly the same rows may share their variances through `known`.
    """
    working, varying = state.working, state.smoothing.varying
    tested = tested & ~state.smoothing.curved
    terms = [term for term in working.domain.terms if tested[term.columns[0]]]
    margins = np.concatenate([term.margins for term in working.domain.terms])
    local = [t.columns for t in terms if varying[t.columns[0]] and t.columns[0] not in margins]
    wanted = np.concatenate([np.empty(0, int), *local])

    estimator = Hutchinson.of(state, runner).of_standardised(wanted)
    solution, own = estimator.system.fit(control.ROUGH / 10), estimator.evaluator
    known, key = {} if known is None else known, state.smoothing.varies.tobytes() + tested.tobytes()
    if (found := known.get(key)) is None:
        found = known[key] = variances_of(estimator, runner, _probes(state))
    dispersion = working.variance(solution.fitted[:, 0], found.total_edf)
    surfaces = np.concatenate([coef[:, :, 0] for _, coef in own.blocks(solution)])
    coef, selected = own.constants(solution)[:, 0], np.ones(working.x.shape, bool)
    coef[own.columns] = surfaces[0]

    penalty, covariance = term_penalty(tuning, working), dispersion * found.covariance.sum(axis=0)
    constants = [term for term in terms if not varying[term.columns[0]]]
    if not state.sample.family.link.is_identity:
        # A t value understates a term that all but separates the responses (Hauck–Donner effect).
        spans = (np.ptp(working.x[:, term.columns] @ coef[term.columns]) for term in constants)
        constants = [
            t for t, s in zip(constants, spans, strict=True) if s < control.SEPARATING_EFFECT
        ]
    limits = [
        Threshold(t.columns, penalty * np.diag(covariance)[t.columns].sum()) for t in constants
    ]
    selected[:, _absent(coef, covariance, constants, working.domain.terms, penalty)] = False

    for columns in local:
        squares = np.sum(surfaces[:, np.isin(own.columns, columns)] ** 2, axis=1)
        variance = dispersion * (found.sampling + found.bias)[:, np.isin(wanted, columns)].sum(
            axis=1
        )
        edf = float(found.edf[columns].mean())
        if _has_zero_region(np.sqrt(squares / (variance + 1e-300)), edf):
            rows = working.units / max(edf, 1)  # The local sample size.
            limits.append(Threshold(columns, _penalty(tuning, rows) * variance))
            selected[:, columns] = (squares >= limits[-1].least)[:, None]
    return Selection(limits, selected)


def _absent(
    coef: Floats, covariance: Floats, tested: list[Term], terms: Sequence[Term], penalty: float
) -> Mask:
    """Backward elimination by Wald tests: drop the weakest, condition on that, and repeat."""
    absent = np.zeros(len(coef), bool)

    def inverse(own: Indices) -> Floats:
        block = covariance[np.ix_(own, own)]
        return (
            1 / np.maximum(block, 1e-300)
            if len(own) == 1
            else np.linalg.pinv(block, hermitian=True)
        )

    while True:
        needed = {j for term in terms if not absent[term.columns[0]] for j in term.margins}
        left = [t.columns for t in tested if not (absent[t.columns[0]] or t.columns[0] in needed)]
        statistics = [coef[own] @ inverse(own) @ coef[own] / len(own) for own in left]
        if min(statistics, default=np.inf) > penalty:
            return absent
        own = left[np.argmin(statistics)]
        along = covariance[:, own] @ inverse(own)
        coef, covariance = coef - along @ coef[own], covariance - along @ covariance[own]
        absent[own] = True


def _has_zero_region(tvalues: Floats, edf: float) -> bool:
    """In such a region many places have |t| near 0, while elsewhere it is plainly large.

    A surface that only passes through zero, or is faint everywhere, would lose by a threshold.
    """
    peak = float(np.quantile(np.abs(tvalues), control.PEAK))
    band = min(control.NEAR_ZERO, peak / 3)
    near, between, far = np.histogram(np.abs(tvalues), [0, band, 2 * band, np.inf])[0]
    resolved = near * edf > len(tvalues)  # The region is at least one parameter's share of the map.
    piled_up = near > control.PILED_UP * between and far > between
    return bool(peak > control.LEAST_PEAK and piled_up and resolved)
