"""How much of a coefficient's map is the work of some part of the response, such as a curve.

At given bandwidths the local coefficients are linear in the working response: β = B y. A part g of
that response thus makes the map B g, and accounts for the share 1 − Var(β − B g) / Var(β) of β's
variance over the map.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._diagnostics.subsample import tested_rows
from gwselect._models.kernel import KernelModel


class Explained(NamedTuple):
    shares: dict[str, float]  # By term; only of those whose slopes vary.
    rows: Indices  # Those that were looked at,
    residuals: Floats  # and the working residuals that they would have without that part.

    @classmethod
    def by_each(cls, model: KernelModel, parts: Sequence[Floats]) -> list[Self]:
        if not parts:
            return []
        sample, rows = model.design.sample, tested_rows(model)
        response = model.working_model[0]
        responses = np.column_stack([response, *(response - each for each in parts)])
        smoothed = model.smoothed(responses, rows)
        weighted = np.ma.masked_invalid(smoothed[:, :-1] * sample.scales[:, None])
        variances, residuals = (
            np.ma.filled(weighted.var(axis=0), 0),
            responses[rows] - smoothed[:, -1],
        )
        # A term that is dropped everywhere has no map to explain.
        mapped = model.varying & model.own.selected.any(axis=0) & (variances[:, 0] > 0)
        mapped[0] &= not sample.intercept
        terms = {
            k: variances[own].sum(axis=0) for k, own in sample.terms.items() if mapped[own].any()
        }
        return [
            cls({k: max(1 - v[j] / v[0], 0) for k, v in terms.items()}, rows, residuals[:, j])
            for j in range(1, len(parts) + 1)
        ]


def of_the_map(term: str, share: float) -> str:
    return f"{share:.0%} of the spatial variation in the slope of {term}"
