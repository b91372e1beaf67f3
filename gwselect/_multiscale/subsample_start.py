"""Starts the pooled model's search on large data from a fit to a subsample.

From the usual start a search can take twenty steps, and pass through finer levels of knots than it
ends with. On a share f of the rows those steps cost f times as much. A knot of the same area there
stands for f times the rows, so by the formula in `additive/fields.py` the same field has

    log k = log k' − ν / (1 + ν) × log f

on all rows, if it has the range k' and the smoothness ν on the subsample.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine import Runner, Sample
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.performance_iteration import DivergedError, searched
from gwselect._multiscale.smoothing import SPACE, Bandwidths, Bounds
from gwselect._space.geometry import Space


def started_from_subsample(state: FitState, free: Mask, bounds: Bounds, runner: Runner) -> FitState:
    """Move the smoothness, and the ranges that are `free`, of the fields that a subsample shows."""
    start, domain = state.smoothing, state.smoothing.domain
    plain = domain.canonical and domain.groups is None and not domain.period
    few = 0 < start.varying.sum() <= control.MOST_ENTERING
    if not (isinstance(start, Pooled) and plain and few and state.sample.n >= control.LARGE_DATA):
        return state
    some, every = _subsample(state), np.isfinite([start.bw, start.time_bw])
    own_bounds = Pooled.default_bounds(some.smoothing.domain)
    try:
        some = started_from_subsample(some, every, own_bounds, runner)
        found = searched(some, every, own_bounds, runner).smoothing
    except DivergedError:
        return state
    assert isinstance(found, Pooled)

    shown = (every & (found.evidence > control.CLEAR_EVIDENCE))[SPACE]
    values, smoothness = start.values, found.others["smoothness"]
    log_range = found.values["log_range"] + smoothness / (1 + smoothness) * np.log(control.THINNING)
    log_range = log_range.clip(*start.priors(bounds)["log_range"].bounds)
    values["log_range"] = np.where(shown, log_range, values["log_range"])
    values["smoothness"] = np.where(shown, smoothness, values["smoothness"])
    return state.using(replace(start.moved_to(values, free & every), path=start.path))


def _subsample(state: FitState) -> FitState:
    """Take rows evenly along the partition. Few of a group are left, so no random effect is."""
    sample, start = state.sample, state.smoothing
    rows = np.sort(start.domain.partition.order[:: control.THINNING])
    own = sample.targets().take(rows)
    sample = Sample.of(
        Space.of(own.points, sample.space.longlat), own, sample.intercept, sample.family
    )
    domain = start.domain.on(sample)
    given = Bandwidths(np.where(start.varies[SPACE], np.nan, np.inf), start.time_bw)
    if sample.intercept and start.varies[SPACE, 0]:
        # From a wide start, so few rows would not lead the search to a pattern that is only fine.
        given.bw[0] = domain.multiresolution.bandwidths(
            np.full(1, float(control.LEAST_USUAL_RANGE))
        )[0]
    smoothing = Pooled.starting(domain, given, Pooled.default_bounds(domain))
    if domain.splines:  # A curve's variance is that of all the rows together.
        curves = {"log_curve": start.others["log_curve"] - np.log(control.THINNING)}
        smoothing = replace(smoothing, others={**smoothing.others, **curves})
    selected, eta = state.selected[rows], state.eta[rows]
    return replace(
        state, sample=sample, smoothing=smoothing, selected=selected, eta=eta, noise=None
    )
