"""The engine: fit a local model at these locations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Estimates, Sample, Sites
from gwselect._engine.runner import Runner
from gwselect._space.geometry import LEAF

_BLOCK_SECONDS = 0.15  # Short enough for Ctrl-C to be felt at once.
_BLOCK_NUMBERS = 2**21


class LocalModel(Protocol):
    """Turns neighbourhoods into estimates."""

    @property
    def refit(self) -> bool:
        """Whether the unshrunk estimates are the ones reported."""

    @property
    def degree(self) -> int: ...

    def solve(self, around: Neighborhoods, sites: Sites, detail: Detail) -> Estimates: ...


@dataclass(frozen=True, eq=False)
class Smoother:
    """A sample under a kernel."""

    sample: Sample
    bandwidth: Bandwidth

    def on(self, sample: Sample) -> "Smoother":
        return replace(self, sample=sample)

    def map(
        self,
        job: Callable[[Neighborhoods, Sites], Any],
        sites: Sites,
        runner: Runner,
        *,
        leave_out: bool = False,
        degree: int = 0,
        listed_passes: int = 0,
    ) -> Iterator[Any]:
        """Yield job(neighbourhoods, sites) block by block.

        `listed_passes` says how often the job visits every neighbour, to size the blocks.
        """
        size = self._block_size(len(sites), degree, listed_passes)
        starts = range(0, len(sites), size)
        blocks = (sites.take(slice(start, start + size)) for start in starts)
        task = partial(_run_block, job, self.bandwidth, leave_out)
        return runner.map(task, self.sample, blocks, len(starts))

    def stack(
        self, job: Callable[..., Array], sites: Sites, runner: Runner, **options: Any
    ) -> Array:
        """Like `map`, for a job that returns one array with a row per site."""
        whole, start = np.empty(0), 0
        for part in self.map(job, sites, runner, **options):
            if not start:
                whole = np.empty((len(sites), *part.shape[1:]), part.dtype)
            whole[start : start + len(part)] = part
            start += len(part)
        return whole

    def fit(
        self,
        model: LocalModel,
        sites: Sites,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        passes = model.degree if self.sample.family.gaussian else 20
        job = partial(model.solve, detail=detail)
        blocks = self.map(
            job, sites, runner, leave_out=leave_out, degree=model.degree, listed_passes=passes
        )
        return Estimates.join(blocks, len(sites))

    def radii(self, sites: Sites, runner: Runner) -> Array:
        return self.stack(_radius, sites, runner) if sites.radius is None else sites.radius

    def _block_size(self, total: int, degree: int, listed_passes: int) -> int:
        """Choose from the problem alone, never the workers, so that results are the same."""
        q = self.sample.p * (1 + 2 * degree) + 1
        count = self.bandwidth.typical_count(self.sample.space)
        if not self.sample.space.longlat and self.bandwidth.kernel in ("bisquare", "boxcar"):
            visits = min(count, 60 * np.sqrt(count))
        else:
            visits = count
        if self.bandwidth.kind == "share":
            visits *= 4
        seconds = 1e-9 * (3000 + 3 * q**3 + visits * (1.5 + q * q / 40))
        seconds += 1e-9 * listed_passes * (count * (8 + q * q / 8) + q**3)
        most = min(_BLOCK_SECONDS / seconds, _BLOCK_NUMBERS / q**2, max(total / 8, 256), 4096)
        return max(1 << int(np.log2(max(most, 1))), 1 if listed_passes else LEAF)


def _radius(around: Neighborhoods, sites: Sites) -> Array:
    return around.radius


def _run_block(
    job: Callable[[Neighborhoods, Sites], Any],
    bandwidth: Bandwidth,
    leave_out: bool,
    sample: Sample,
    sites: Sites,
) -> Any:
    sites = replace(sites, x=np.array(sites.x, order="C"))
    return job(bandwidth.around(sample, sites, leave_out), sites)


def whole_map(sample: Sample) -> Smoother:
    """Return the smoother that gives every observation full weight: a global model."""
    flat = replace(sample, space=replace(sample.space, longlat=False))
    return Smoother(flat, Bandwidth(10 * sample.space.diameter, "distance", "boxcar"))
