"""Chooses among the dips of a cross-validated score, which is itself noisy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine.minimise import lowest

_APART = 2.0  # The ratio of two bandwidths at which they tell different stories.


class Margins(NamedTuple):
    """By how many standard errors the lowest score must beat a wider rival's."""

    dip: float
    widest: float


# A count or a yes says so little that a GLM's score is nearly flat, and the luckiest of many
# narrow candidates often lies two standard errors below the rest.
GAUSSIAN_MARGINS, GLM_MARGINS = Margins(1.0, 0.0), Margins(2.5, 1.25)


def losses_by_place(losses: Floats, weights: Floats, places: Indices) -> Floats:
    """Split a score by place, since rows at one place are not independent.

    The second row is without the prior weights: a few heavy rows can make the first so noisy
    that it hides what all the others show.
    """
    return np.array([np.bincount(places, each) for each in (losses, losses / weights)], float)


def one_standard_error_rule(
    candidates: Floats, scores: Floats, losses: Mapping[float, Floats], margins: Margins
) -> float:
    """Return the lowest candidate, unless a wider one scores the same but for noise.

    `losses` holds each feasible candidate's `losses_by_place`.
    """

    def within(margin: float, rival: int, best: int) -> bool:
        if np.isinf(scores[rival]):
            return False
        gaps = losses[candidates[rival]] - losses[candidates[best]]
        return bool((gaps.sum(-1) < margin * gaps.std(-1) * np.sqrt(gaps.shape[-1])).all())

    least = lowest(scores)
    dips = (i for i in _separate_dips(candidates, scores, least) if within(margins.dip, i, least))
    best = next(dips, least)
    return float(candidates[-1 if within(margins.widest, -1, best) else best])


def _separate_dips(candidates: Floats, scores: Floats, best: int) -> list[int]:
    """Return the much wider dips that lie beyond a real ridge, the deepest first."""
    found = [
        i
        for i in np.flatnonzero(candidates >= _APART * candidates[best]).tolist()
        if scores[i] == scores[i - 1 :].min() < np.inf
        and scores[best:i].max() - scores[i] > (scores[i] - scores[best]) / 2
    ]
    return sorted(found, key=scores.__getitem__)
