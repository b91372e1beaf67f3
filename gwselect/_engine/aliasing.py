"""Finds the coefficients that are not estimable in a neighbourhood: the locally aliased ones.

The solver leaves out a column that is constant among the neighbours, or a linear combination of
earlier ones: xⱼ = Σₘ Cₘⱼ xₘ, where C = (X'WX)⁻¹ X'W xⱼ on the columns kept. Every column m with Cₘⱼ
≠ 0 then absorbs part of j's effect. If a factor's reference level is absent, for example, the last
level is left out and the others become contrasts with that one. None of these coefficients is what
its name says, so all are marked as aliased. C is what R's `alias` reports.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, sliced
from gwselect._engine.factors import ONES
from gwselect._engine.linear import solve
from gwselect._engine.records import Sample
from gwselect._space.records import Products

_NEGLIGIBLE = 1e-6  # In a column's standard deviations over the whole map.
_NEEDED = 1e-13  # The least share of a left-out column's sum of squares that another must explain.


class Aliasing(NamedTuple):
    aliased: Mask  # At each target, the columns whose coefficients are not estimable.
    rows: Indices  # The targets that have any. The last two fields are for these alone.
    left_out: Mask
    # Among the neighbours, a column j that is left out equals x @ coefs[:, j].
    coefs: Floats

    @classmethod
    def of(cls, sample: Sample, products: Products, wanted: Mask, used: Mask) -> "Aliasing":
        """Find the aliasing, given that the solver kept the `used` of the `wanted` columns."""
        aliased, p = wanted & ~used, sample.p
        rows = np.flatnonzero(aliased.any(axis=1))
        left_out = aliased[rows]
        if not len(rows):
            return cls(aliased, rows, left_out, np.empty((0, p, p)))
        own = sliced(products, rows)
        # Nearly collinear columns, such as a spline's, magnify rounding error into a part of C that
        # explains next to nothing. So C is found again from the columns that it needs.
        coefs, variances = _relations(own, used[rows], left_out)
        squares = np.einsum("tjj->tj", own.gram)[:, None, :p]
        needed = (coefs**2 > _NEEDED * variances[:, :, None] * squares).any(axis=2)
        needed[:, 0] |= sample.intercept
        coefs = _relations(own, used[rows] & needed, left_out)[0]
        tolerance = _NEGLIGIBLE * sample.scales / sample.scales[:, None]
        coefs[np.abs(coefs) < tolerance] = 0
        if sample.intercept:  # Move the relation from centred columns to the data's own.
            centre = own.centre[:, :p]
            constant = coefs[:, 0] + centre * left_out - np.einsum("tm,tmj->tj", centre, coefs)
            coefs[:, 0] = np.where(np.abs(constant) < tolerance[0], 0, constant)
        aliased[rows] |= coefs.any(axis=2)
        return cls(aliased, rows, left_out, coefs)

    def unknown_part(self, sample: Sample, products: Products, x: Floats) -> Floats:
        """Return x − x̃, the part of each target's x whose effect is not locally estimable.

        x̃ is x with the columns involved set to their local means, which puts it in the span of the
        neighbours' rows. For a level that no neighbour has, x̃ is thus the neighbours' mix of
        levels. The result is 0 where x lies in that span already.
        """
        unknown, own = np.zeros(x.shape), x[self.rows]
        departs = self.left_out & (np.abs(own - self._implied(own)) > _NEGLIGIBLE * sample.scales)
        estimable = own.copy()
        if sample.intercept:
            involved = ((self.coefs != 0) & departs[:, None]).any(axis=2)
            involved[:, 0] = False
            # Average over all levels, as the reference may be scarce.
            for factor in sample.factors:
                if factor.parent == ONES:
                    involved[:, factor.nested] |= departs[:, factor.levels].any(1, keepdims=True)
            estimable[involved] = products.means[self.rows, : sample.p][involved]
        estimable[self.left_out] = self._implied(estimable)[self.left_out]
        unknown[self.rows] = (own - estimable) * departs.any(axis=1, keepdims=True)
        return unknown

    def _implied(self, x: Floats) -> Floats:
        """Return the left-out columns as the neighbours' linear relations predict them from x."""
        return np.einsum("tm,tmj->tj", x, self.coefs)


def _relations(products: Products, used: Mask, left_out: Mask) -> tuple[Floats, Floats]:
    """Return C, from the `used` columns, and the diagonal of their (X'WX)⁻¹."""
    p = used.shape[1]
    inverse = solve(products, used, np.zeros(used.shape), invert=True).inverse[:, :p, :p]
    return inverse @ products.gram[:, :p, :p] * left_out[:, None], np.einsum("tjj->tj", inverse)
