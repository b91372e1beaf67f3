"""Widens the kernel at the few targets that a searched count of neighbours leaves without a model.

All the neighbours of an isolated place can lie at the very edge of its kernel, and weigh next to
nothing. If that made the bandwidth infeasible, one such place would decide the search for the whole
map.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.estimator import Estimator
from gwselect._engine.outliers import FEW
from gwselect._engine.records import Detail, Estimates, Sample, Targets
from gwselect._engine.runner import Runner
from gwselect._engine.smoother import Smoother
from gwselect._space.geometry import place_numbers

_WIDEST = 16  # Times the count. A place that needs more is left without a model.


def tolerable(bandwidth: Bandwidth, targets: Targets, failed: Mask) -> bool:
    """Whether a search may choose a bandwidth that leaves these targets without a model.

    They must be few of the rows, or few of the places, however many rows those have.
    """
    if bandwidth.kind != "neighbors":
        return not failed.any()
    if failed.mean() <= FEW:
        return True
    places = place_numbers(targets.points)
    return bool(len(np.unique(places[failed])) <= FEW * (places.max() + 1))


def widen(
    estimates: Estimates,
    sample: Sample,
    bandwidth: Bandwidth,
    estimator: Estimator,
    targets: Targets,
    runner: Runner,
    detail: Detail,
    leave_out: bool,
) -> None:
    """Double the count for each target without a model until it has one; changes `estimates`."""
    count, most = bandwidth.value, min(_WIDEST * bandwidth.value, sample.n)
    while bandwidth.kind == "neighbors" and count < most and not estimates.fitted.all():
        count, failed = min(2 * count, most), ~estimates.fitted
        wider = Smoother(sample, replace(bandwidth, value=count))
        again = replace(targets.take(failed), radius=None)
        estimates.put(failed, wider.fit(estimator, again, runner, detail, leave_out))


def needed_widening(smoother: Smoother, targets: Targets, runner: Runner) -> Mask:
    """Mark the targets whose own radius is wider than the smoother's."""
    usual = smoother.radii(replace(targets, radius=None), runner)
    return np.asarray(smoother.radii(targets, runner) > usual * (1 + 1e-9))
