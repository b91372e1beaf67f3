"""What a neighbourhood cannot tell, once a column is constant or aliased in it.

The solver leaves such a column out, and the columns that it is a combination of absorb its
effect. Without a factor's reference level, for one, the last level is left out and the others
become contrasts with that. None of these coefficients is what its name says, so all are *lost*.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, sliced
from gwselect._engine.factors import ONES
from gwselect._engine.linear import solve
from gwselect._engine.records import Sample
from gwselect._space.records import Products

_NEGLIGIBLE = 1e-6  # In a column's standard deviations over the whole map.


class Aliasing(NamedTuple):
    aliased: Mask  # Each target's terms without an estimate of their own.
    rows: Indices  # The targets that have any. The rest is for these alone:
    left_out: Mask
    recipes: Floats  # Among the neighbours, a column j that is left out equals x @ recipes[:, j].

    @classmethod
    def of(cls, sample: Sample, products: Products, wanted: Mask, used: Mask) -> "Aliasing":
        """`used` marks those of the `wanted` terms that the solver kept."""
        aliased, p = wanted & ~used, sample.p
        rows = np.flatnonzero(aliased.any(axis=1))
        left_out = aliased[rows]
        if not len(rows):
            return cls(aliased, rows, left_out, np.empty((0, p, p)))
        own = sliced(products, rows)
        inverse = solve(own, used[rows], np.zeros(left_out.shape), invert=True).inverse
        recipes = (inverse[:, :p, :p] @ own.gram[:, :p, :p]) * left_out[:, None]
        noise = _NEGLIGIBLE * sample.spreads / sample.spreads[:, None]
        recipes[np.abs(recipes) < noise] = 0
        if sample.intercept:  # The products are about a centre, which the intercept makes up for.
            centre = own.centre[:, :p]
            constant = recipes[:, 0] + centre * left_out - np.einsum("tm,tmj->tj", centre, recipes)
            recipes[:, 0] = np.where(np.abs(constant) < noise[0], 0, constant)
        aliased[rows] |= recipes.any(axis=2)
        return cls(aliased, rows, left_out, recipes)

    def unknown_part(self, sample: Sample, products: Products, x: Floats) -> Floats:
        """Return x less a row like it that the neighbours could have had; 0 if x is such a row.

        For a level that no neighbour has, that other row is the neighbours' mix of levels.
        """
        unknown, own = np.zeros(x.shape), x[self.rows]
        departs = self.left_out & (np.abs(own - self._implied(own)) > _NEGLIGIBLE * sample.spreads)
        familiar = own.copy()
        if sample.intercept:
            involved = ((self.recipes != 0) & departs[:, None]).any(axis=2)
            involved[:, 0] = False
            for factor in sample.factors:  # Not the reference alone; it may be scarce.
                if factor.parent == ONES:
                    involved[:, factor.nested] |= departs[:, factor.levels].any(1, keepdims=True)
            familiar[involved] = products.means[self.rows, : sample.p][involved]
        familiar[self.left_out] = self._implied(familiar)[self.left_out]
        unknown[self.rows] = (own - familiar) * departs.any(axis=1, keepdims=True)
        return unknown

    def _implied(self, x: Floats) -> Floats:
        return np.einsum("tm,tmj->tj", x, self.recipes)
