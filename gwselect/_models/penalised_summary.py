"""A pooled fit's curves and random effects, in the data's units, and their summary tables."""

from typing import NamedTuple

from gwselect._arrays import Floats
from gwselect._data.formula.penalised_terms import RandomTerm
from gwselect._description import Table, fixed, number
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
