"""Decides which targets score a bandwidth, and whether the search is in space or in time too."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.criteria import aic_gain
from gwselect._engine.local_minima import losses_by_place
from gwselect._engine.outliers import extrapolating
from gwselect._engine.records import Sample, Targets
from gwselect._engine.search import SearchOptions
from gwselect._engine.time_search import Found, Outcome, forecastable, search_in_time

# Scores a bandwidth and a span at some targets. A held-out loss comes with each target's part.
Judge = Callable[[float, float, Targets], tuple[float, Floats | None]]


class Scoring(NamedTuple):
    criterion: str
    noisy: bool  # Whether a dip of the score may be luck.
    fine: bool  # Whether the score is smooth, and cheap enough to follow closely.


def choose_bandwidths(
    judge: Judge, sample: Sample, targets: Targets, options: SearchOptions, scoring: Scoring
) -> Found:
    (criterion, noisy, fine), time_bw, count = scoring, options.bandwidth.time_bw, len(targets)
    fair = forecastable(sample)[targets.rows]
    if noisy:
        fair &= ~extrapolating(targets)
    scored = targets if fair.all() else targets.take(fair)
    units, split = cache(scored.units), noisy or np.isnan(time_bw)

    def attempt(value: float, time_bw: float = time_bw) -> Outcome:
        score, losses = judge(value, time_bw, scored)
        if losses is None or not split:
            return Outcome(score, None)
        return Outcome(score, losses_by_place(losses, scored.weights, units()))

    if np.isnan(time_bw):
        gain = partial(aic_gain, criterion, sample.n)
        return search_in_time(attempt, options, sample, count, fine, noisy, gain)
    search = options.search(attempt, sample, count, fine)
    return Found(search.best, time_bw, search, None)
