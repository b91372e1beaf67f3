"""Decides which targets score a bandwidth, and whether the search is in space or in time too."""

from collections.abc import Callable
from functools import cache

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.local_minima import losses_by_place
from gwselect._engine.outliers import extrapolating, remote_rows
from gwselect._engine.records import Sample, Targets
from gwselect._engine.search import Scoring, SearchOptions
from gwselect._engine.time_search import ChosenBandwidths, Outcome, forecastable, search_in_time

# Scores a bandwidth and a time bandwidth at some targets. A cross-validated score also returns each
# target's contribution to it.
Objective = Callable[[float, float, Targets], tuple[float, Floats | None]]


def choose_bandwidths(
    objective: Objective, sample: Sample, targets: Targets, options: SearchOptions, scoring: Scoring
) -> ChosenBandwidths:
    """Search for the bandwidths that are NaN in `options`.

    Rows at remote places, or with too short a past to forecast, are not scored; nor, if the score
    is noisy, are those with an extreme predictor.
    """
    (_, noisy, fine), time_bw, count = scoring, options.bandwidth.time_bw, len(targets)
    scorable = (forecastable(sample) & ~remote_rows(sample))[targets.rows]
    if noisy:
        scorable &= ~extrapolating(targets)
    scored = targets if scorable.all() else targets.take(scorable)
    units, split = cache(scored.units), noisy or np.isnan(time_bw)

    def evaluate(value: float, time_bw: float = time_bw) -> Outcome:
        score, losses = objective(value, time_bw, scored)
        if losses is None or not split:
            return Outcome(score, None)
        return Outcome(score, losses_by_place(losses, scored.weights, units()))

    if np.isnan(time_bw):
        return search_in_time(evaluate, options, sample, count, scoring)
    search = options.search(evaluate, sample, count, fine)
    return ChosenBandwidths(search.best, time_bw, search, None)
