"""Chooses among the dips of a cross-validated score, which is itself noisy."""

from collections.abc import Mapping

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.minimise import lowest

_APART = 2.0  # The ratio of two bandwidths at which they tell different stories.
# In standard errors of a difference. A narrow dip is the luckiest of many, so it needs more.
_DIP_MARGIN, _WIDEST_MARGIN = 1.5, 1.0


def steadiest(
    candidates: Floats, scores: Floats, losses: Mapping[float, Floats], prefer_widest: bool
) -> float:
    """Return the lowest candidate, unless a wider one scores the same but for noise.

    Its rivals are the separate dips, and with `prefer_widest` the last candidate. `losses` splits
    each feasible candidate's score into a part for each place.
    """
    best = lowest(scores)

    def within(margin: float, rival: int) -> bool:
        if np.isinf(scores[rival]):
            return False
        gaps = losses[candidates[rival]] - losses[candidates[best]]
        return bool(gaps.sum() < margin * gaps.std() * np.sqrt(len(gaps)))

    if prefer_widest and within(_WIDEST_MARGIN, -1):
        return float(candidates[-1])
    dips = (i for i in _separate_dips(candidates, scores, best) if within(_DIP_MARGIN, i))
    return float(candidates[next(dips, best)])


def _separate_dips(candidates: Floats, scores: Floats, best: int) -> list[int]:
    """Return the much wider dips that lie beyond a real ridge, the deepest first."""
    found = [
        i
        for i in np.flatnonzero(candidates >= _APART * candidates[best]).tolist()
        if scores[i] == scores[i - 1 :].min() < np.inf
        and scores[best:i].max() - scores[i] > (scores[i] - scores[best]) / 2
    ]
    return sorted(found, key=scores.__getitem__)
