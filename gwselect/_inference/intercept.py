"""The values of the predictors at which the intercept is mapped, and tested.

If a predictor is far from 0, the raw intercept is an extrapolation, and only mirrors that slope.
"""

import numpy as np

from gwselect._arrays import Floats, Mask

_UNCENTRED = 0.5  # A predictor's mean, in its standard deviations.


def reference_row(x: Floats, estimable: Mask) -> Floats | None:
    """Return that row of the design; None if all predictors are near enough to 0 as they are."""
    means = _means_at_reference(x, estimable)
    return means if (np.abs(means) > _UNCENTRED * x.std(axis=0))[1:].any() else None


def _means_at_reference(x: Floats, estimable: Mask) -> Floats:
    """Return the columns' means, but with every dummy at 0, also within its interactions."""
    present = x != 0
    dummies = estimable & (~present | (x == 1)).all(axis=0) & ~present.all(axis=0)
    means, on = np.zeros(x.shape[1]), present[:, dummies]
    for column in np.flatnonzero(estimable & ~dummies):
        # A column is nested in a dummy if it is 0 throughout one of the dummy's two sides.
        sides = on[present[:, column]]
        nested = sides.all(axis=0) | ~sides.any(axis=0)
        if (rows := ~on[:, nested].any(axis=1)).any():
            means[column] = x[rows, column].mean()
    return means
