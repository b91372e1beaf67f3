"""Keeps selection from merging a factor's levels for mere want of weight.

The local criterion charges for a term by the kernel's weights. A level at the very edge of the
kernel is therefore dropped however far it lies from the reference, and if the reference is at the
edge, any level can be. The other levels and the intercept would then be read against that one.
"""

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Sample
from gwselect._estimators.steps import Unshrunk

# A level is scarce if it weighs less than so many rows, and than this share of the heaviest level.
_SCARCE_ROWS, _SCARCE_SHARE = 3.0, 0.1
_PLAIN_TO_SEE = 4.0  # An effect, in standard deviations of a single row.


def protected_terms(sample: Sample, pilot: Unshrunk) -> Mask:
    """Mark the terms that each target must not penalise."""
    protected = np.zeros(pilot.estimable.shape, bool)
    if not sample.factors:
        return protected
    means, mass = pilot.products.means, pilot.products.mass[:, None]
    for levels, contrasts in sample.factors:
        shares = np.column_stack([1 - means[:, levels].sum(axis=1), means[:, levels]])
        scarce = shares * mass < _SCARCE_ROWS
        scarce &= shares < _SCARCE_SHARE * shares.max(axis=1, keepdims=True)
        protected[:, contrasts] |= scarce[:, :1]
        protected[:, levels] |= scarce[:, 1:] & _plain_to_see(sample, pilot, pilot.coef[:, levels])
    return protected


def _plain_to_see(sample: Sample, pilot: Unshrunk, effects: Floats) -> Mask:
    """Mark the effects that one typical row would be enough to show."""
    offset, weight = sample.typical_row
    level = pilot.coef[:, :1] + offset
    information = np.minimum(*map(sample.family.information, (level, level + effects)))
    return effects**2 * information * weight > _PLAIN_TO_SEE**2 * pilot.sigma2[:, None]
