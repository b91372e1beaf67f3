"""Chooses among the local minima of a cross-validated score, which is itself noisy.

A wider bandwidth is preferred to the best one if Σᵢ dᵢ < margin · √n · sd(d), where dᵢ is the
difference between their losses at place i. This is a paired form of the one-standard-error rule
(Breiman, Friedman, Olshen and Stone 1984). Only distinct local minima and the widest candidate are
considered, so that a clear minimum is not moved.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine.minimise import lowest

_DISTINCT_RATIO = 2.0  # Two minima are distinct if their bandwidths differ by at least this ratio.


class Margins(NamedTuple):
    """By how many standard errors the lowest score must beat a wider rival's."""

    local_minimum: float
    widest: float


# A small count or a binary outcome carries so little information that a GLM's score is nearly flat.
# The best of many narrow candidates then often lies two standard errors below the rest by chance
# alone.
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
    rivals = _wider_minima(candidates, scores, least)
    best = next((i for i in rivals if within(margins.local_minimum, i, least)), least)
    return float(candidates[-1 if within(margins.widest, -1, best) else best])


def _wider_minima(candidates: Floats, scores: Floats, best: int) -> list[int]:
    """Return the local minima at much wider bandwidths than `best`, the lowest first.

    Each must have the lowest score from there on, and be separated from `best` by a ridge that is
    over half as high as the difference between their scores.
    """
    found = [
        i
        for i in np.flatnonzero(candidates >= _DISTINCT_RATIO * candidates[best]).tolist()
        if scores[i] == scores[i - 1 :].min() < np.inf
        and scores[best:i].max() - scores[i] > (scores[i] - scores[best]) / 2
    ]
    return sorted(found, key=scores.__getitem__)
