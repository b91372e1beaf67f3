"""A pooled fit's curves and random effects, in the data's units, and their summary tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._data.formula.penalised_terms import RandomTerm
from gwselect._description import Table, fixed, number
from gwselect._multiscale.additive.estimate import Estimate
from gwselect._multiscale.additive.simulation import EffectVariances
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.splines import Spline

_STRAIGHT = 0.05  # Effective parameters that print as none.
# A curve that uses this share of its basis, and so many parameters, may be held back by the basis.
_FULL, _MANY = 0.9, 4


class FittedCurve(NamedTuple):
    spline: Spline
    edf: float  # Beyond those of its linear part.


class FittedRandomEffect(NamedTuple):
    term: RandomTerm
    estimate: Floats  # These two are by level.
    se: Floats
    sd: float
    edf: float


def fitted_curves(
    state: FitState, effect_variances: dict[str, EffectVariances]
) -> list[FittedCurve]:
    """Return them in the formula's order, with the cyclic ones last."""
    splines = enumerate(state.smoothing.domain.splines)
    found = (FittedCurve(each, float(effect_variances["curves"].edf[i])) for i, each in splines)
    return sorted(found, key=lambda each: (each.spline.cyclic, each.spline.column))


def fitted_random_effects(
    state: FitState, estimate: Estimate, effect_variances: EffectVariances, dispersion: float
) -> Iterator[FittedRandomEffect]:
    """With `past_only` they are those of the last time."""
    unit, start = dispersion / state.mean_weight, 0
    values, errors = (
        estimate.of_component("random")[:, 0, -1],
        np.sqrt(unit * effect_variances.variances),
    )
    sds = np.sqrt(unit * np.exp(state.smoothing.others["log_random"]))
    for each, sd, edf in zip(state.smoothing.domain.random, sds, effect_variances.edf, strict=True):
        own, start = start + each.positions, start + each.size
        scaled = values[own] / each.scale, errors[own] / each.scale, sd / each.scale
        yield FittedRandomEffect(each.term, *scaled, float(edf))


def tables(curves: list[FittedCurve], random: list[FittedRandomEffect]) -> list[Table]:
    of_curves: list[tuple[str, ...]] = [
        (f"s({c.spline.name})", fixed(len(c.spline.knots), "d"), fixed(c.edf, ".1f"), _shape(c))
        for c in curves
    ]
    of_random: list[tuple[str, ...]] = [
        (r.term.name, fixed(len(r.estimate), ",d"), number(r.sd), fixed(r.edf, ".1f"))
        for r in random
    ]
    both = [
        Table("Curves", ("Knots", "Parameters", "Shape"), of_curves),
        Table("Random effects", ("Groups", "Std. Dev.", "Parameters"), of_random),
    ]
    return [table for table in both if table.rows]


def _shape(curve: FittedCurve) -> str:
    spline, edf = curve
    if edf < _STRAIGHT:
        return "flat" if spline.cyclic else "straight"
    return ("cyclic" if spline.cyclic else "curved") + "; try a larger k" * (
        edf > _FULL * spline.size > _MANY
    )
