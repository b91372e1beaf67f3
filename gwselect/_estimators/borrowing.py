"""Predicts a row that has a level or a value which none of its neighbours has.

The local model cannot estimate that effect, so it is borrowed from the global model. With x̃ a
similar row that the local model can predict (see `Aliasing.unknown_part`), the linear predictor is
x̃'b + (x − x̃)'g, where b is the local coefficients and g the global ones.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Detail, Neighborhoods, Sample, Targets
from gwselect._engine.linear import in_data_units
from gwselect._engine.smoother import global_smoother
from gwselect._estimators.steps import Unshrunk, fit_pilot

# Each block of a search would otherwise fit the same global GLM again.
_LINEARISED: WeakKeyDictionary[Sample, Sample] = WeakKeyDictionary()


def with_borrowed_effects(around: Neighborhoods, pilot: Unshrunk) -> Neighborhoods:
    """Replace each target's x by x̃, and add (x − x̃)'g to its offset."""
    targets = around.targets
    if not len(pilot.aliasing.rows):
        return around
    unknown = pilot.aliasing.unknown_part(around.sample, pilot.products, targets.x)
    # A place without predictors has zeros for x, and needs no prediction.
    borrowed = unknown.any(axis=1) & targets.x.any(axis=1) & ~pilot.too_few
    if not borrowed.any():
        return around
    unknown[~borrowed], offset = 0, targets.offset.copy()
    coef = _global_coefficients(around.sample, targets.take(borrowed))
    offset[borrowed] += np.einsum("tj,tj->t", unknown[borrowed], coef)
    moved = replace(targets, x=targets.x - unknown, offset=offset, borrowed=borrowed)
    return replace(around, targets=moved)


def _global_coefficients(sample: Sample, targets: Targets) -> Floats:
    """Return g for each target, with 0 for a column that is aliased over the whole map too.

    A target that is an observation can differ from all its neighbours only in cross-validation,
    where it is left out. So it is left out of the global fit as well.
    """
    so_far = replace(sample, weights=sample.weights * sample.space.known)
    if not sample.family.is_linear:
        if sample not in _LINEARISED:
            coef = _fitted(so_far, sample.targets().take(slice(1)), leave_out=False)[0]
            _LINEARISED[sample] = so_far.linearised(sample.x @ coef + sample.offset)
        so_far = _LINEARISED[sample]
    return _fitted(so_far, targets, leave_out=targets.rows is not None)


def _fitted(sample: Sample, targets: Targets, leave_out: bool) -> Floats:
    # Targets may lie beyond the reach of the whole map's kernel, unless they are observations.
    points = targets.points if leave_out else sample.space.points[np.zeros(len(targets), int)]
    targets = replace(targets, points=points, selection=None, radius=None)
    around = global_smoother(sample, leave_out).around(targets, leave_out)
    fit = fit_pilot(around, 0, Detail.ESTIMATES)
    return np.nan_to_num(in_data_units(fit.coef, fit.centre, targets, fit.aliasing.aliased)[0])
