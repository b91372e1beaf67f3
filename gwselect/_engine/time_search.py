"""The search for a bandwidth in time, together with the one in space.

The two trade off, since a shorter time needs a wider area to hold as many rows: the score has a
long valley. The search has four steps.

    1. Find the best spatial bandwidth with time ignored.
    2. Go down a geometric grid of time bandwidths, minimising over space at each. All are
       tried, since a season shows only once the window is shorter than the season.
    3. Refine the best pair by the simplex method of Nelder and Mead (1965).
    4. Keep the model that ignores time, unless that pair beats it by a margin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._choices import KernelName
from gwselect._engine.criteria import aic_gain
from gwselect._engine.minimise import SMALL, lowest
from gwselect._engine.records import Sample
from gwselect._engine.search import Scoring, Search, SearchOptions
from gwselect._space.kernels import KERNELS

_LONGEST = 4  # Times the whole period. A longer bandwidth weighs all times about alike.
# The whole map must hold so many rows per column within the shortest time bandwidth.
_ROWS_PER_COLUMN = 4
_TIME_RATIO, _MAX_TIMES = 2.5, 12  # The grid of time bandwidths: its ratio, and most points.
_AREA_RATIO = 1.7  # The ratio between the areas of successive spatial bandwidths.
# Multiples of the best spatial bandwidth, tried last to show whether it lies against a bound.
_NEARBY = np.array([1 / _AREA_RATIO, 0.9, _AREA_RATIO])
_BURN_IN = 0.2  # The earliest share of the rows, whose forecasts are not scored.
# What time must gain to matter: standard errors of a held-out loss, or else units of an AIC.
_GAUSSIAN_MARGIN, _GLM_MARGIN, _AIC_MARGIN = 1.5, 2.0, 3.0


class Outcome(NamedTuple):
    score: float
    losses: Floats | None  # By place or group, if the score is a held-out loss.


Objective = Callable[[float, float], Outcome]  # Of a spatial bandwidth and a time bandwidth.
Bounds = tuple[float, float]


@dataclass(frozen=True)
class TimeSearch:
    """Every pair of bandwidths tried; an infeasible one scores infinity."""

    values: Floats
    time_bws: Floats
    scores: Floats


class ChosenBandwidths(NamedTuple):
    value: float
    time_bw: float
    in_space: Search | None  # At that time bandwidth.
    in_time: TimeSearch | None


def time_bw_bounds(sample: Sample, kernel: KernelName) -> tuple[float, float]:
    """Return the shortest and the longest time bandwidth to search.

    The shortest isolates each observed time, unless that leaves too few rows. The longest weighs
    all times about alike.
    """
    times = sample.space.instants
    whole = times[-1] - times[0]
    # By quantiles, so that one outlying date does not count as a long period.
    busy = np.ptp(np.quantile(required(sample.space.times), [0.05, 0.95]))
    shortest = max(np.diff(times).min(), busy * _ROWS_PER_COLUMN * sample.p / sample.n / 2)
    return isolating_time_bw(min(shortest, whole), kernel), float(_LONGEST * whole)


def isolating_time_bw(step: float, kernel: KernelName) -> float:
    """Return the time bandwidth at which a time one `step` away has no weight, or next to none."""
    return float(step * (1 if KERNELS[kernel].reach == 1 else 0.25))


def forecastable(sample: Sample) -> Mask:
    """Mark the rows with enough of a past that their forecasts are a fair test."""
    if not sample.space.past_only:
        return np.ones(sample.n, bool)
    times = required(sample.space.times)
    burn_in = np.quantile(times, _BURN_IN, method="lower")
    return times > min(burn_in, times[times < times.max()].max())


class _Trials:
    """Scores each pair once."""

    def __init__(self, objective: Objective, integer: bool) -> None:
        self._objective, self._integer = objective, integer
        self.tried: dict[tuple[float, float], Outcome] = {}

    def outcome(self, value: float, time_bw: float) -> Outcome:
        pair = float(round(value) if self._integer else value), float(time_bw)
        if pair not in self.tried:
            score, losses = self._objective(*pair)
            self.tried[pair] = Outcome(score if np.isfinite(score) else np.inf, losses)
        return self.tried[pair]

    def table(self) -> TimeSearch:
        pairs = sorted(self.tried, key=lambda pair: pair[::-1])
        values, time_bws = np.array(pairs).T
        return TimeSearch(values, time_bws, np.array([self.tried[pair].score for pair in pairs]))

    def best_timed(self) -> tuple[float, float]:
        table = self.table()
        best = lowest(table.scores[table.time_bws < np.inf])
        return float(table.values[best]), float(table.time_bws[best])


def search_in_time(
    objective: Objective, options: SearchOptions, sample: Sample, scored: int, scoring: Scoring
) -> ChosenBandwidths:
    """Choose the time bandwidth, and the bandwidth in space unless it is given."""
    given, (criterion, noisy, fine) = options.bandwidth, scoring
    trials = _Trials(objective, given.kind == "neighbors")

    def at_all_times(value: float) -> tuple[float, Floats | None]:
        score, losses = trials.outcome(value, np.inf)
        return score, losses if noisy else None

    pooled = options.search(at_all_times, sample, scored, False) if np.isnan(given.value) else None
    start = given.value if pooled is None else pooled.best
    values = (start, start) if pooled is None else (pooled.low, pooled.high)
    time_bws = time_bw_bounds(sample, given.kernel)
    trials.outcome(start, np.inf)
    _scan(trials, start, values, time_bws, given.kind == "distance")
    _refine(trials, values, time_bws, fine and scored == sample.n <= 2 * SMALL)

    value, time_bw = trials.best_timed()
    timeless = trials.outcome(start if pooled is None else pooled.lowest, np.inf)
    if not _time_matters(timeless, trials.outcome(value, time_bw), sample, criterion):
        if pooled is not None and fine:
            pooled = options.search(at_all_times, sample, scored, True)
        value = start if pooled is None else pooled.best
        return ChosenBandwidths(value, np.inf, pooled, trials.table())
    if pooled is None:
        return ChosenBandwidths(value, time_bw, None, trials.table())
    for nearby in value * _NEARBY:
        trials.outcome(np.clip(nearby, *values), time_bw)
    (value, time_bw), table = trials.best_timed(), trials.table()
    own = table.time_bws == time_bw
    in_space = Search(table.values[own], table.scores[own], *values, scored, value)
    return ChosenBandwidths(value, time_bw, in_space, table)


def _scan(trials: _Trials, start: float, values: Bounds, time_bws: Bounds, radii: bool) -> None:
    """At each time bandwidth, step from the last one's best value while the score falls.

    `radii` says that the values are distances, which grow as the square root of an area.
    """
    ratio, here = np.sqrt(_AREA_RATIO) if radii else _AREA_RATIO, 0
    steps = int(np.ceil(np.log(time_bws[1] / 2 / time_bws[0]) / np.log(_TIME_RATIO)))
    lowest_step, highest_step = np.log(np.array(values) / start) / np.log(ratio)
    for time_bw in np.geomspace(time_bws[1] / 2, time_bws[0], min(steps + 1, _MAX_TIMES)):

        def score(step: int, time_bw: float = time_bw) -> float:
            return trials.outcome(np.clip(start * ratio**step, *values), time_bw).score

        first = here
        while here < highest_step and (score(here) == np.inf or score(here + 1) < score(here)):
            here += 1
        while first >= here > lowest_step and score(here - 1) < score(here):
            here -= 1
        if score(here) == np.inf:
            break


def _refine(trials: _Trials, values: Bounds, time_bws: Bounds, fine: bool) -> None:
    """Nelder and Mead's simplex, on logarithms about the best pair so far."""
    from scipy.optimize import minimize  # Slow to import, and few fits need it.

    best, bounds = np.array(trials.best_timed()), np.array([values, time_bws])
    if trials.outcome(*best).score == np.inf:
        return
    free = bounds[:, 0] < bounds[:, 1]

    def score(logs: Floats) -> float:
        pair = best.copy()
        pair[free] *= np.exp(np.round(logs, 9))  # Rounded, so that a point met again is known.
        return trials.outcome(*np.clip(pair, *bounds.T)).score

    inward = np.where(best < np.sqrt(bounds.prod(axis=1)), 1, -1)
    steps = np.log([_AREA_RATIO, _TIME_RATIO]) / 3 * inward
    simplex = np.vstack([np.zeros(2), np.diag(steps)[free]])[:, free]
    limits = {"xatol": 0.02, "maxfev": 40} if fine else {"xatol": 0.1, "maxfev": 14}
    with np.errstate(invalid="ignore"):
        settings = {"initial_simplex": simplex, "fatol": np.inf, **limits}
        minimize(score, simplex[0], method="Nelder-Mead", options=settings)


def _time_matters(timeless: Outcome, timed: Outcome, sample: Sample, criterion: str) -> bool:
    """Whether the model in time beats the one that ignores time by more than noise explains."""
    if not timed.score < timeless.score < np.inf:
        return timed.score < timeless.score
    if timeless.losses is None or timed.losses is None:
        return aic_gain(criterion, sample.n, timeless.score, timed.score) > _AIC_MARGIN
    gaps = timeless.losses - timed.losses
    margin = _GAUSSIAN_MARGIN if sample.family.is_linear else _GLM_MARGIN
    return bool((gaps.sum(-1) > margin * gaps.std(-1) * np.sqrt(gaps.shape[-1])).any())
