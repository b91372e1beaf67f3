"""The engine: run a job on the neighbourhoods of these targets, block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from gwselect._arrays import Array, Floats
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.estimator import Estimator
from gwselect._engine.neighborhoods.base import Neighborhoods, Neighbors
from gwselect._engine.records import Detail, Estimates, Sample, Targets
from gwselect._engine.runner import Runner
from gwselect._engine.whole_map import WholeMap
from gwselect._space.geometry import LEAF, Space

Job = Callable[[Neighborhoods], Any]

GLM_PASSES = 12  # How often a local GLM visits its neighbours, roughly.
_BLOCK_SECONDS = 0.15  # Short enough for Ctrl-C to be felt at once.
_BLOCK_NUMBERS = 2**21  # Cross-products that a block may hold.
_MIN_BLOCKS = 8  # To keep several threads busy, unless that makes a block too small to pay.
_SMALL_BLOCK, _LARGEST_BLOCK = 256, 4096


@dataclass(frozen=True, eq=False)
class Smoother:
    """A sample, and its source of neighbours."""

    sample: Sample
    neighbors: Neighbors

    def on(self, sample: Sample) -> "Smoother":
        return replace(self, sample=sample)

    def around(self, targets: Targets, leave_out: bool = False) -> Neighborhoods:
        """Return the neighbourhoods of a single block."""
        # Make x contiguous, or numba would compile the solvers again for another layout.
        return self.neighbors.around(self.sample, replace(targets, x=targets.x.copy()), leave_out)

    def map(
        self,
        job: Job,
        targets: Targets,
        runner: Runner,
        *,
        leave_out: bool = False,
        degree: int = 0,
        listed_passes: int = 0,
    ) -> Iterator[Any]:
        """Yield job(neighbourhoods) block by block.

        Other arrays reach a job as the `payload` of the sample, which is sent to a worker once,
        or of the targets. `listed_passes` says how often the job visits every neighbour.
        """
        size = self._block_size(len(targets), degree, listed_passes)
        starts = range(0, len(targets), size)
        blocks = (targets.take(slice(start, start + size)) for start in starts)
        task = partial(_run_block, job, self.neighbors, leave_out)
        return runner.map(task, self.sample, blocks, len(starts))

    def stack(self, job: Job, targets: Targets, runner: Runner, **options: Any) -> Floats:
        """Like `map`, for a job that returns one array with a row per target."""
        parts = ({"": part} for part in self.map(job, targets, runner, **options))
        return stacked(parts, len(targets))[""]

    def fit(
        self,
        estimator: Estimator,
        targets: Targets,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        job, degree = partial(estimator.solve, detail=detail), estimator.degree
        passes = degree if self.sample.family.is_linear else GLM_PASSES
        if passes and self._approximate_fits and not degree:
            # An approximate GLM takes one Newton step, unless it is narrow and so cheap anyway.
            passes = 1
        blocks = self.map(
            job, targets, runner, leave_out=leave_out, degree=degree, listed_passes=passes
        )
        return Estimates(**stacked(map(Estimates.arrays, blocks), len(targets)))

    def radii(self, targets: Targets, runner: Runner) -> Floats:
        known = targets.radius
        return self.stack(attrgetter("radius"), targets, runner) if known is None else known

    @property
    def _approximate_fits(self) -> bool:
        return isinstance(self.neighbors, Bandwidth) and self.neighbors.approximate

    def _block_size(self, total: int, degree: int, listed_passes: int) -> int:
        """Return the number of targets in a block.

        It depends on the problem alone, never on the workers, so that their number changes no
        result.
        """
        q = self.sample.p * (1 + 2 * degree) + 1  # The width of the cross-products.
        count, visits = self.neighbors.workload(self.sample)
        # Nanoseconds per target, as measured on one core: a fixed cost, and one that grows with q.
        solving = 3000 + 3 * q**3
        summing = visits * (1.5 + q * q / 40)
        listing = listed_passes * (count * (8 + q * q / 8) + q**3)
        by_time = _BLOCK_SECONDS / (1e-9 * (solving + summing + listing))
        by_threads = max(total / _MIN_BLOCKS, _SMALL_BLOCK * (2 if self._approximate_fits else 1))
        if self.sample.lattice is not None and not listed_passes:
            by_threads = _LARGEST_BLOCK  # Small blocks would be all overhead.
        most = min(by_time, by_threads, _BLOCK_NUMBERS / q**2, _LARGEST_BLOCK)
        # A power of two is a node of the tree. Sums are shared within a leaf, so keep that whole.
        return max(1 << int(np.log2(max(most, 1))), 1 if listed_passes else LEAF)


def _run_block(
    job: Job, neighbors: Neighbors, leave_out: bool, sample: Sample, targets: Targets
) -> Any:
    return job(Smoother(sample, neighbors).around(targets, leave_out))


def stacked(parts: Iterator[dict[str, Array]], total: int) -> dict[str, Array]:
    """Stack each named array as its blocks arrive, so that memory never holds it twice."""
    whole: dict[str, Array] = {}
    start = 0
    for part in parts:
        for name, values in part.items():
            if not start:
                whole[name] = np.empty((total, *values.shape[1:]), values.dtype)
            whole[name][start : start + len(values)] = values
        start += len(values)
    return whole


def global_smoother(sample: Sample, grouped: bool = False) -> Smoother:
    """Return the smoother that gives every observation full weight: a global model.

    If it is `grouped`, it leaves out a target's group rather than its place.
    """
    groups = sample.space.groups if grouped else None
    space = Space(sample.space.points, sample.space.boxes, False, groups=groups)
    boxcar = Bandwidth(10 * space.diameter, "distance", "boxcar")
    return Smoother(replace(sample, space=space), WholeMap(boxcar))
