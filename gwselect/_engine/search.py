"""The bandwidth search: what the user asked for, where to look, and what was found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._choices import BandwidthType, KernelName
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.local_minima import GAUSSIAN_MARGINS, GLM_MARGINS, one_standard_error_rule
from gwselect._engine.minimise import SMALL, lowest, minimise
from gwselect._engine.neighborhoods.share_radius import WIDEST_SHARE
from gwselect._engine.outliers import largest_kth_distance
from gwselect._engine.records import Sample, Targets
from gwselect._errors import check_choice, check_count, check_number
from gwselect._space.geometry import LEAF, place_numbers
from gwselect._space.kernels import KERNELS

SearchSample = int | Literal["auto"] | None
# Scores a bandwidth. If it also splits the score by place, the search allows for its noise.
Objective = Callable[[float], tuple[float, Floats | None]]

_SCORED = 16384  # Targets, on large data.
_MANY_LEAVES = 256  # From here on whole leaves are scored: quicker, and still well spread.
_GROUPS_PER_COLUMN = 10
GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples, modulo 1, spread evenly and match no period.
_HUGE_MEAN = 100  # A mean response counts as huge from so many standard deviations on.


class NoBandwidthError(ValueError):
    """Every candidate was infeasible."""


class Scoring(NamedTuple):
    """The criterion, and the properties of its score that decide how to search."""

    criterion: str
    noisy: bool  # Whether a local minimum may be due to noise alone.
    fine: bool  # Whether the score is smooth, and cheap enough to minimise precisely.


@dataclass(frozen=True)
class Search:
    """Every candidate tried, in ascending order; an infeasible one scores infinity."""

    candidates: Floats
    scores: Floats
    low: float
    high: float
    scored: int  # How many targets each score rests on.
    best: float  # The one chosen.

    @property
    def lowest(self) -> float:
        """The candidate with the lowest score; `one_standard_error_rule` may prefer another."""
        return float(self.candidates[lowest(self.scores)])

    @property
    def at_feasible_bound(self) -> bool:
        """Whether the best candidate is the smallest feasible one."""
        return bool(np.isinf(self.scores[self.candidates < self.best]).all())


@dataclass(frozen=True)
class SearchOptions:
    bandwidth: Bandwidth  # Its value is NaN if it is to be searched for.
    bounds: tuple[float, float] | None
    search_sample: SearchSample

    def approximates(self, sample: Sample) -> bool:
        space = sample.space
        plain = space.times is None and space.groups is None and space.distances is None
        return plain and self.search_sample is not None and _has_many_places(space.points)

    def search(self, objective: Objective, sample: Sample, scored: int, fine: bool) -> Search:
        """Minimise a score over the values that a bandwidth of this kind can take."""
        losses: dict[float, Floats] = {}

        def score(value: float) -> float:
            result, parts = objective(value)
            if parts is not None:
                losses[value] = parts
            return result

        low, high = self.bounds or default_bounds(sample, self.bandwidth)
        integer = self.bandwidth.kind == "neighbors"
        # A GLM's narrow candidates cost the most, as they must be fitted exactly. A scan from wide
        # to narrow can stop before it reaches them.
        downward = self.approximates(sample) and not sample.family.is_linear
        candidates, scores = minimise(score, low, high, integer, scored, sample.n, fine, downward)
        if np.isinf(scores).all():
            remedy = "Widen bw_range" if self.bounds else 'Try kernel="gaussian", set bw yourself'
            cause = "" if self.bounds else f": {sample.n:,} rows are too few"
            if (other := _other_cause(sample, self.bandwidth)) is not None:
                cause, remedy = other
            raise NoBandwidthError(
                f"No bandwidth from {low:g} to {high:g} gives every location enough neighbours "
                f"to estimate {sample.p} coefficients{cause}. {remedy}, or use fewer terms."
            )
        best = candidates[lowest(scores)]
        if losses:
            margins = GAUSSIAN_MARGINS if sample.family.is_linear else GLM_MARGINS
            best = one_standard_error_rule(candidates, scores, losses, margins)
        return Search(candidates, scores, low, high, scored, float(best))


def _has_many_places(points: Floats) -> bool:
    """Whether there are enough places for the errors of approximate fits to average out.

    The rows of one place share the same error, so it is places that count.
    """
    some = points[:: len(points) // (4 * SMALL) + 1]  # Usually enough, and quicker to sort.
    return any(place_numbers(rows).max() >= SMALL for rows in (some, points))


def _other_cause(sample: Sample, bandwidth: Bandwidth) -> tuple[str, str] | None:
    """Return a cause other than too few rows, and its remedy."""
    space = sample.space
    if (
        space.groups is not None
        and (count := space.groups.max() + 1) < _GROUPS_PER_COLUMN * sample.p
    ):
        cause = f": {count} groups are too few, as each counts once, however many rows it has"
        return cause, "Use more and smaller groups"
    if space.distances is not None and (fewest := space.distances.counts.min()) < 3 * sample.p:
        cause = f": for one row, the given distances reach only {fewest} rows"
        return cause, "Supply distances between more pairs of rows, set bw yourself"
    if bandwidth.time_bw < np.inf:
        return " within bw_time", "Use a larger bw_time"
    return None


def checked_bandwidth(
    n: int, bw: Any, kind: BandwidthType, kernel: KernelName, bounds: Any, size: SearchSample
) -> SearchOptions:
    """Check the user's arguments for n rows."""
    check_choice("bw_type", kind, BandwidthType)
    check_choice("kernel", kernel, KernelName)
    if size is not None and size != "auto":
        check_count('search_sample, unless "auto" or None,', size, 30)
    if bounds is not None:
        if bw is not None:
            raise ValueError(
                "Give either bw, which fixes the bandwidth, or bw_range, which limits the search "
                "for it, but not both."
            )
        if np.shape(bounds) != (2,):
            raise ValueError(f"bw_range must be (low, high); got {bounds!r}.")
        low, high = (check_number("Each end of bw_range", end) for end in bounds)
        if low > high:
            raise ValueError(f"bw_range must be (low, high), in that order; got {bounds!r}.")
        high = min(high, n) if kind == "neighbors" else high
        bounds = checked_value("bw_range", low, kind, n), checked_value("bw_range", high, kind, n)
    value = np.nan if bw is None else checked_value("bw", bw, kind, n)
    return SearchOptions(Bandwidth(value, kind, kernel), bounds, size)


def checked_value(argument: str, value: Any, kind: str, n: int) -> float:
    value = check_number(argument, value)
    if kind == "neighbors" and not (value % 1 == 0 and 2 <= value <= n):
        raise ValueError(
            f"{argument} counts neighbours, so it must be a whole number from 2 to the {n:,} rows "
            f'used; got {value:g}. For a distance or a share pass bw_type="distance" or "share".'
        )
    if kind == "share" and value >= 1:
        raise ValueError(
            f'With bw_type="share", {argument} is the proportion of the total weight that each '
            f"kernel holds, so it must be below 1; got {value:g}."
        )
    return value


def default_bounds(sample: Sample, bandwidth: Bandwidth) -> tuple[float, float]:
    """Return bounds from about the smallest solvable neighbourhood to the whole map."""
    compact = KERNELS[bandwidth.kernel].reach == 1
    fewest = min(sample.p + 2, sample.n)
    if bandwidth.kind == "neighbors":
        given = sample.space.distances
        most = sample.n if given is None else int(given.counts.max())
        return min(fewest, most) if compact else 2, most
    if bandwidth.kind == "share":
        return min(0.5 * fewest / sample.n, 0.5), WIDEST_SHARE
    farthest = largest_kth_distance(sample, fewest)
    return farthest * (1.001 if compact else 0.2), 2 * sample.space.diameter


def scoring_targets(targets: Targets, size: SearchSample = "auto") -> Targets:
    """Return about `size` targets on which to score: a systematic sample along the tree order.

    That order spreads them evenly over the map.
    """
    n = len(targets)
    if size == "auto":
        size = _SCORED if n > 2 * _SCORED else None
    if size is None or int(size) >= n - LEAF:
        return targets
    run = LEAF if int(size) >= _MANY_LEAVES * LEAF else 1
    runs = int(size) // run
    # Even steps through a panel could meet every site on the same day.
    within = 0.5 if targets.times is None else np.arange(runs) * GOLDEN % 1
    firsts = np.unique(((np.arange(runs) + within) * (n // run) / runs).astype(int)) * run
    return targets.take((firsts[:, None] + np.arange(run)).ravel())


def centred_response(sample: Sample, targets: Targets) -> tuple[Sample, Targets]:
    """Subtract a huge mean from the response, so that rounding error does not steer the search."""
    mean, can_shift = sample.y.mean(), sample.family.link.is_identity and sample.intercept
    if not can_shift or abs(mean) < _HUGE_MEAN * sample.y.std():
        return sample, targets

    def shifted(rows: Targets) -> Targets:
        return replace(rows, y=rows.y - mean - rows.offset, offset=np.zeros(len(rows)))

    centred = Sample.of(sample.space, shifted(sample.targets()), True, sample.family)
    if (robust := sample.robust) is not None:
        robust = robust._replace(response=robust.response - mean - sample.offset)
    return replace(centred, robust=robust), shifted(targets)
