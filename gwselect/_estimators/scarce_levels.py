"""Keeps selection from merging a factor's levels merely because one has little weight.

The local criterion weighs a column's gain in fit by the kernel, but its penalty for the column is
fixed. A level that occurs only at the very edge of the kernel is therefore dropped however far it
lies from the reference level, and if the reference is at the edge, any level can be. The other
levels and the intercept would then be contrasts with the wrong baseline.

So if the reference is scarce, the factor and its interactions are not penalised. Nor is another
scarce level whose effect in the pilot is large.

A penalty on whole terms merges all of a factor's levels or none, and must not depend on which is
the reference. It spares a factor if any scarce level lies far from the heaviest one.
"""

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Sample
from gwselect._engine.factors import ONES, Factor
from gwselect._estimators.steps import Unshrunk
from gwselect._space.records import Products

# A level is scarce if it weighs less than so many rows, and than this share of the heaviest level.
_SCARCE_ROWS, _SCARCE_SHARE = 3.0, 0.1
_ABSENT = 1e-9  # A share of the heaviest level that is rounding error.
_LARGE_EFFECT = 4.0  # An effect is large from so many standard deviations of a single row on.


def protected_columns(sample: Sample, pilot: Unshrunk) -> Mask:
    """Mark the columns that each target must not penalise."""
    protected = np.zeros(pilot.estimable.shape, bool)
    for factor in sample.factors:
        rows = _level_rows(sample, pilot.products, factor)
        scarce = _is_scarce(rows)
        if factor.parent != ONES:
            protected[:, [factor.parent, *factor.nested]] |= scarce[:, :1]
        elif sample.intercept:  # Without one, each level is read by itself.
            protected[:, factor.nested] |= scarce[:, :1]
        effects = pilot.coef[:, factor.levels] * np.sqrt(factor.sizes)
        protected[:, factor.levels] |= scarce[:, 1:] & _is_large(sample, pilot, effects)
    return protected


def level_codes(x: Floats) -> Floats | None:
    """Return the distinct rows of a term's columns, if they code a factor by any contrasts."""
    levels = x.shape[1] + 1
    if len(np.unique(x[: 10 * levels], axis=0)) > levels:  # This spares sorting a numeric term.
        return None
    codes = np.unique(x, axis=0)
    return codes if len(codes) == levels else None


def level_weights(sample: Sample, products: Products, columns: Indices, codes: Floats) -> Floats:
    """Return how many typical rows each level weighs at each target.

    The columns' local means are the levels' codes, averaged by those weights.
    """
    others = (products.means[:, columns] - codes[0]) @ np.linalg.inv(codes[1:] - codes[0])
    shares = np.column_stack([1 - others.sum(axis=1), others])
    return shares * products.gram[:, :1, 0] / sample.typical_row[1]


def scarce_but_present(rows: Floats) -> Mask:
    return _is_scarce(rows) & (rows > _ABSENT * rows.max(axis=1, keepdims=True))


def stands_apart(sample: Sample, pilot: Unshrunk, rows: Floats, effects: Floats) -> Mask:
    """Mark the targets where a scarce level's effect is far from the heaviest level's."""
    heaviest = np.take_along_axis(effects, rows.argmax(axis=1, keepdims=True), axis=1)
    large = _is_large(sample, pilot, effects - heaviest)
    return np.asarray((large & scarce_but_present(rows)).any(axis=1))


def _is_scarce(rows: Floats) -> Mask:
    return (rows < _SCARCE_ROWS) & (rows < _SCARCE_SHARE * rows.max(axis=1, keepdims=True))


def _level_rows(sample: Sample, products: Products, factor: Factor) -> Floats:
    """Return how many typical rows the reference, and then each level, weighs at each target."""
    weight = sample.typical_row[1]
    # Without an intercept the products cannot be moved to another origin.
    squares = _squares(products, factor.levels, factor.lows * sample.intercept)
    levels = squares / (factor.sizes * weight)
    if factor.parent == ONES:
        total = products.gram[:, 0, 0] / weight if sample.intercept else products.mass
        return np.column_stack([total - levels.sum(axis=1), levels])
    rest = _squares(products, [factor.parent], np.zeros(1))[:, 0] - squares.sum(axis=1)
    return np.column_stack([rest / (factor.sizes.mean() * weight), levels])


def _squares(products: Products, columns: list[int], origins: Floats) -> Floats:
    """Return the columns' weighted sums of squares about their origins."""
    gram, shift = products.gram, products.centre[:, columns] - origins
    return gram[:, columns, columns] + shift * (2 * gram[:, 0, columns] + shift * gram[:, :1, 0])


def _is_large(sample: Sample, pilot: Unshrunk, effects: Floats) -> Mask:
    """Mark the effects that are so large that one typical row would show them."""
    offset, weight = sample.typical_row
    eta = (pilot.coef[:, :1] + pilot.centre[:, -1:]) * sample.intercept + offset
    information = np.minimum(*map(sample.family.information, (eta, eta + effects)))
    return effects**2 * information * weight > _LARGE_EFFECT**2 * pilot.sigma2[:, None]
