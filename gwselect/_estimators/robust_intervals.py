"""Confidence intervals that allow for smoothing bias, selection and unequal variances.

Nothing is selected, the fit is locally linear, and each column is undersmoothed: it gets a
bandwidth narrower than the one that would estimate it best, so that its bias is small beside its
standard error. A coefficient is then linear in the response, Σ eᵢyᵢ, and its interval is

    Σ eᵢyᵢ ± t √(Σ eᵢ² rᵢ²),

where the rᵢ are residuals corrected for leverage. That is White's (1980) variance, summed by group
if there are groups; t has Satterthwaite's degrees of freedom. A GLM is treated through its working
response.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Bandwidth, Neighborhoods, Runner, Sample, Smoother, Targets
from gwselect._estimators.clustered import membership
from gwselect._estimators.operators import as_matrix, operator_entries
from gwselect._estimators.robust_pilot import pilot
from gwselect._space.records import Rows
from gwselect._space.rows import power_sums

# Tuned on the paper's three surfaces; docs/accuracy.md has the checks on others.
_UNDERSMOOTH, _UNDERSMOOTH_IN_TIME = 0.6, 0.5
_PROBED_TIMES = 512
_LARGEST_SHARE = 0.25  # Variation too faint to detect would still bias a wider window.
_ALWAYS_ALLOWED = 150  # Neighbours. Among so few, the error dwarfs a bias too faint to detect.
_NEIGHBOURS_PER_COLUMN = 7.5
_MIN_INFORMATION = 0.1  # Of one row of a GLM; that of a linear model's row is 1.
_MAX_NEIGHBOURS = 2000  # Bounds the time on large data.


def robust_bounds(
    sample: Sample,
    eta: Floats,
    targets: Targets,
    time_bw: float,
    degree: int,
    alpha: float,
    runner: Runner,
) -> Floats:
    """Return the lower and upper bounds, (2, targets, columns); `eta` is the fit's."""
    narrower = Bandwidth(np.nan, time_bw=time_bw * _UNDERSMOOTH_IN_TIME)
    rows = _rows_per_observation(sample, narrower.time_bw)
    needed = (_NEIGHBOURS_PER_COLUMN * sample.p + 5) * rows / _row_information(sample, eta)
    fewest = min(needed, sample.n)
    most = max(_LARGEST_SHARE * sample.n, _ALWAYS_ALLOWED * rows)
    most = max(min(most, _MAX_NEIGHBOURS * np.sqrt(rows), sample.n), fewest)
    grid = np.geomspace(fewest, most, 1 + int(np.ceil(np.log(most / fewest) / np.log(1.25))))
    linear, resid, counts = pilot(sample, grid, _UNDERSMOOTH, time_bw, runner)
    targets = replace(targets, selection=None, radius=None)
    payload = np.column_stack([linear.columns[:, -1], resid**2, 1 / linear.weights, resid])
    linear = replace(linear, payload=payload)
    bounds = np.empty((2, len(targets), sample.p))
    for count in np.unique(counts):
        columns = np.flatnonzero(counts == count)
        job = partial(_bounds, columns, alpha, degree, not sample.family.has_dispersion)
        smoother = Smoother(linear, replace(narrower, value=count))
        found = smoother.stack(job, targets, runner, degree=degree, listed_passes=3 * len(columns))
        bounds[:, :, columns] = found.transpose(1, 0, 2)
    return bounds


def _rows_per_observation(sample: Sample, time_bw: float) -> float:
    """Return how many spatial neighbours it takes to gain one independent observation.

    That is one more group, and one more row within the time bandwidth.
    """
    space, rows = sample.space, sample.rows_per_group
    if time_bw < np.inf or space.past_only:
        some = np.sort(required(space.times))[:: sample.n // _PROBED_TIMES + 1]
        gaps = some[:, None] - some
        visible = (gaps >= 0) | (not space.past_only)
        weights = np.maximum(1 - (gaps / time_bw) ** 2, 0) ** 2 * visible
        rows = max(rows, 1 / weights.mean())
    return rows


def _row_information(sample: Sample, eta: Floats) -> float:
    """Return a row's mean Fisher information, kept between `_MIN_INFORMATION` and 1.

    A binary outcome or a small count tells less than a Gaussian one. The narrowest window is
    widened in proportion, since it would otherwise be separated.
    """
    if sample.family.is_linear:
        return 1.0
    if sample.family.free_dispersion:  # The information has units; it is zeros that say little.
        information = np.mean(sample.y != 0)
    else:
        information = np.nanmean(sample.weights * sample.family.information(eta))
    return float(np.clip(information, _MIN_INFORMATION, 1))


def _bounds(
    columns: Indices, alpha: float, degree: int, fixed_dispersion: bool, around: Neighborhoods
) -> Floats:
    firsts, runs = around.targets.repeats(around.radius, timed=True)
    sums = np.empty((len(columns), len(firsts), 4))
    for part, rows, entries in operator_entries(around.take(firsts), degree, columns):
        for line, out in zip(entries, sums[:, part], strict=True):
            power_sums(rows, line, around.sample.payload, out)
            if around.sample.space.groups is not None:
                out[:, 1], out[:, 3] = _by_group(around.sample, rows, line)
    estimate, variance, modelled, squares = sums.T
    # With rare events the few residuals can all happen to be small, so the model's variance is a
    # floor.
    variance = np.maximum(variance, modelled) if fixed_dispersion else variance
    with np.errstate(invalid="ignore", divide="ignore"):
        margin = stdtrit(modelled**2 / squares, 1 - alpha / 2) * np.sqrt(variance)
    return np.stack([estimate - margin, estimate + margin], axis=1)[runs]


def _by_group(sample: Sample, rows: Rows, entries: Floats) -> tuple[Floats, Floats]:
    """Return the clustered variance, and the sum of squares of the groups' modelled variances."""
    *_, variances, resid = required(sample.payload).T
    sums = (
        as_matrix(rows, line, sample.n) @ membership(required(sample.space.groups), values)
        for line, values in ((entries, resid), (entries**2, variances))
    )
    clustered, squares = (each.power(2).sum(axis=1) for each in sums)
    return clustered, squares
