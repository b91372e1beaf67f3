"""Approximates local GLMs with selection in a cross-validated search, where one step will not do.

With rare events the likelihood is too skewed for a Newton step, and most of an exact fit's time
goes on its path. Nearby targets have nearly the same neighbours, so a run of them shares one
selection, which is made at its middle. That fit leaves out the whole run, so that no target's own
response influences its selection. Each target is then refitted exactly, on its own neighbours.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gwselect._arrays import Indices, Mask, required, sliced
from gwselect._engine import Detail, Estimates, Neighborhoods, Status
from gwselect._engine.linear import in_data_units
from gwselect._engine.neighborhoods.base import ListedNeighborhoods
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._engine.smoother import stacked
from gwselect._estimators.glm import Start, fit_glm
from gwselect._estimators.one_step import middles_of
from gwselect._estimators.steps import Unshrunk
from gwselect._space.rows import leave_out_runs

Steps = Callable[[Neighborhoods, Detail], tuple[Estimates, Unshrunk]]  # They end with the refit.

_MASS_PER_TARGET = 13  # So that a run takes at most about a thirteenth of its fit's weight away.
_LONGEST_RUN = 64
_FEWEST_ROWS = 5000  # On fewer, exact fits are quick, and the errors would not average out.
_FARTHEST = 0.35  # From a target to its run's middle, in radii.


def can_share(around: Neighborhoods) -> bool:
    searching = isinstance(around, KernelNeighborhoods) and around.approximate and around.leave_out
    exact = around.working is None and not around.sample.family.is_linear
    return searching and exact and around.sample.n >= _FEWEST_ROWS


def with_shared_selection(steps: Steps, around: Neighborhoods) -> tuple[Estimates, Mask]:
    """Return the estimates, of which only the refit's count, and whether each has diverged."""
    starts = _runs(around)
    if 2 * len(starts) > len(around.radius):
        estimates, final = steps(around, Detail.ESTIMATES)
        return estimates, final.diverged
    run_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    shared, start = _middle_fits(steps, around, starts)
    shared, start = shared.take(run_of), sliced(start, run_of)
    # Where a column is locally aliased, each target borrows an effect for its own x.
    usable = (shared.status == Status.OK) | (shared.status == Status.STABILIZED)
    usable &= ~np.isnan(shared.unshrunk).any(axis=1)
    glms = fit_glm(around, shared.selected & usable[:, None], Detail.ESTIMATES, start, rough=True)
    blank = np.zeros(shared.selected.shape, bool)
    params, eta = in_data_units(glms.coef, glms.centre, around.targets, blank)
    estimates = replace(shared, unshrunk=params, eta_unshrunk=eta, radius=around.radius)
    diverged = glms.diverged
    if (failed := ~(usable & glms.converged & shared.selected.any(axis=1))).any():
        exact, final = steps(around.take(failed), Detail.ESTIMATES)
        estimates.put(failed, exact)
        diverged[failed] = final.diverged
    return estimates, diverged


def _runs(around: Neighborhoods) -> Indices:
    """Return where each run starts, and the last one's end. A run lies in one node of the tree."""
    points, mass = (
        around.targets.points,
        around.take(np.arange(0, len(around.radius), _LONGEST_RUN)).products().mass,
    )
    length = 1 << int(np.log2(np.clip(np.median(mass) / _MASS_PER_TARGET, 1, _LONGEST_RUN)))
    first = np.diff(required(around.targets.rows) // length, prepend=-1) != 0
    run_of, starts = np.cumsum(first) - 1, np.flatnonzero(first)
    gaps = np.linalg.norm(points - points[middles_of(points, run_of)][run_of], axis=1)
    too_wide = np.maximum.reduceat(gaps / around.radius, starts) > _FARTHEST
    return np.append(np.flatnonzero(first | too_wide[run_of]), len(points))


def _middle_fits(steps: Steps, around: Neighborhoods, starts: Indices) -> tuple[Estimates, Start]:
    points, count = around.targets.points.copy(), len(starts) - 1
    middles = around.take(middles_of(points, np.repeat(np.arange(count), np.diff(starts))))
    found, refits = [], []
    for part, rows in middles.batches():
        leave_out_runs(around.sample.space.points, points, starts[part.start :], rows)
        own = middles.take(part)
        listed = ListedNeighborhoods(
            own.sample, own.targets, own.radius, rows.filled(len(own.radius))
        )
        estimates, final = steps(listed, Detail.ESTIMATES)
        found.append(estimates.arrays())
        refits.append(Start.of(required(final.glms)))
    start = Start(*map(np.concatenate, zip(*refits, strict=True)))
    return Estimates(**stacked(iter(found), count)), start
