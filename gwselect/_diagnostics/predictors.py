"""Finds predictors whose maps are hard to read: collinear ones, and those that are too smooth."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._description import share
from gwselect._diagnostics import control
from gwselect._diagnostics.subsample import tested_rows
from gwselect._engine import Design
from gwselect._errors import listing
from gwselect._findings import Finding, checked
from gwselect._inference.collinearity import CONDITION_LIMIT, VIF_LIMIT, Diagnostics
from gwselect._models.kernel import KernelModel
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._space.geometry import Space

_NOTEWORTHY = 0.01  # A share of the locations. Any large map has a few odd neighbourhoods.


def collinearity(design: Design, local: Diagnostics) -> list[Finding]:
    """The condition index alone is no alarm: any predictor far from 0 raises it.

    Nor is the VIF of a factor's or a basis's column, which its coding and its fellows set.
    """
    sample = design.sample
    alone = [
        own[0] for own in sample.terms.values() if len(own) == 1 and own[0] >= sample.intercept
    ]
    vif, names = local.vif[:, alone], [design.layout.estimable_names[j] for j in alone]
    if sample.p - sample.intercept < 2 or np.isnan(vif).all():
        return []
    inflated = vif > VIF_LIMIT
    affected = inflated.any(axis=1)
    if affected.mean() < _NOTEWORTHY:
        text = f"The largest local VIF is {np.nanmax(vif):.1f}."
        return [checked("collinearity", False, text, "")]
    conditioned = local.condition_indexes[:, -1] > CONDITION_LIMIT
    by_origin = conditioned.mean() > 0.5
    counts = {
        f"a condition index above {CONDITION_LIMIT}": 0 if by_origin else conditioned.sum(),
        f"a VIF above {VIF_LIMIT}": affected.sum(),
    }
    found = [f"{sign} at {n:,} location{'s' * int(n > 1)}" for sign, n in counts.items() if n]
    order = np.argsort(-inflated.sum(axis=0), kind="stable")[: inflated.any(axis=0).sum()]
    text = (
        f"Local collinearity: {', and '.join(found)}, for {listing([names[j] for j in order], 3)}."
    )
    advice = (
        "Their coefficients are hard to separate there, so one map can mirror another. See "
        "collinearity(), and drop or combine some of these predictors."
    )
    return [Finding("collinearity", text, advice, term=names[order[0]], count=int(affected.sum()))]


def confounding(model: KernelModel) -> list[Finding]:
    """Only contrasts between neighbours tell an effect from an unmeasured spatial variable's.

    A predictor that is all but determined by location has no such contrasts (Paciorek 2010).
    """
    sample, layout = model.design.sample, model.design.layout
    if not layout.places.mapped or (by_column := _smoothness(model)) is None:
        return []
    shares = {name: by_column[own].min() for name, own in sample.terms.items() if ":" not in name}
    ranked = sorted((name for name in shares if shares[name] >= 0), key=lambda k: -shares[k])
    if not (smooth := [name for name in ranked if shares[name] >= control.SMOOTH]):
        text = "The smoothest predictor is {}, and location explains {} of its variance."
        return [
            checked("confounding", False, text.format(name, share(shares[name])), "", term=name)
            for name in ranked[:1]
        ]
    return [
        Finding(
            "confounding",
            f"{name} is so smooth over the map that location explains {share(shares[name])} of "
            "its variance. Its effect cannot be separated from that of an unmeasured spatial "
            "variable (spatial confounding).",
            "Read its slope as an association, and not as a causal effect; or find data in which "
            "it differs between neighbours, or over time.",
            term=name,
        )
        for name in smooth
    ]


def _smoothness(model: KernelModel) -> Floats | None:
    """Return each column's adjusted R² on a plane in each cell; NaN for one that is constant."""
    sample, rows = model.design.sample, tested_rows(model)
    points, x = sample.space.points[rows], sample.x[rows]
    partition = KDPartition.of(Space.of(points, sample.space.longlat), sample.y[rows] ** 2)
    places = len(partition.places)
    if places < 2 * control.PLACES_PER_CELL:
        return None
    cells = min(places // control.PLACES_PER_CELL, control.MOST_CELLS)
    cell_of, left = partition.cell_of(cells.bit_length() - 1), np.zeros(sample.p)
    for cell in range(cell_of.max() + 1):
        where, own = (each[cell_of == cell] for each in (points, x))
        where, own = where - where.mean(axis=0), own - own.mean(axis=0)
        plane = np.linalg.svd(where, full_matrices=False)[0][:, :2]
        left += np.sum((own - plane @ (plane.T @ own)) ** 2, axis=0)
    left *= (places - 1) / (places - 3 * (cell_of.max() + 1))
    total = np.where(np.ptp(x, axis=0) > 0, len(x) * x.var(axis=0), np.nan)
    return np.maximum(1 - left / total, 0)
