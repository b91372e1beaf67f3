"""Kernel-weighted sums of many columns under one bandwidth: listed, binned, or by the engine."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array, vstack

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Neighborhoods, Runner, Sample, Smoother, Targets
from gwselect._families import GAUSSIAN
from gwselect._multiscale.control import EXACT_ROWS
from gwselect._multiscale.domain import Domain, KernelSums
from gwselect._space.geometry import Space
from gwselect._space.kernels import KERNELS

_FEW_EACH = 64  # So many neighbours are always listed.
_FEW_TIMES, _BINS_PER_BANDWIDTH = 2000, 4
_KEPT = 2**25  # Weights that are kept for later use.
_DENSE = 0.25  # Above this share of non-zero weights, a full matrix is quicker.


class Purpose(IntEnum):
    """What sums are wanted for. The value is how many weights it pays to list."""

    EXACT = 2**21
    FOR_SEARCH = 2**18
    FOR_PROBES = 2**16


@dataclass(frozen=True, eq=False)
class Binned:
    """Moves each row to the centre of a small bin, which shifts a sum by a tenth of its error."""

    members: csr_array  # Bins by rows.
    weights: KernelSums
    cell_of: Indices | slice  # For each place, if the places were moved too.

    def __matmul__(self, columns: Floats) -> Floats:
        return (self.weights @ (self.members @ columns))[self.cell_of]


@dataclass(frozen=True, eq=False)
class Summed:
    """Exact sums of one column under a wide kernel, which keep nothing but the radii."""

    smoother: Smoother
    targets: Targets
    runner: Runner

    def __matmul__(self, columns: Floats) -> Floats:
        sample = _ones(self.smoother.sample.space, columns[:, 0])
        return self.smoother.on(sample).stack(_total, self.targets, self.runner)


def kernel_sums(
    domain: Domain, bw: float, time_bw: float, at: Targets | None, purpose: Purpose, runner: Runner
) -> KernelSums | None:
    """Return the sums at the targets, or else at the observations; None for a constant."""
    if bw == time_bw == np.inf:
        return None
    space, n, bandwidth = domain.sample.space, domain.sample.n, domain.bandwidth(bw, time_bw)
    smoother = Smoother(replace(domain.sample, family=GAUSSIAN), bandwidth)
    targets = _targets(space.points, space.times) if at is None else _targets(at.points, at.times)
    count = n if bw == np.inf else bandwidth.workload(domain.sample)[0]
    window = 2 * time_bw * KERNELS[bandwidth.kernel].reach
    in_time = min(window / domain.period, 1) if domain.period else 1
    exact = purpose is Purpose.EXACT
    listed = count * in_time <= max(_FEW_EACH, purpose / len(targets)) or n <= EXACT_ROWS
    key = (bw, time_bw, listed or exact)
    if at is None and key in domain.kernel_sums:
        return domain.kernel_sums[key]
    # Over the whole map only its time tells a row apart, so bins of one time each lose nothing.
    by_time = bw == np.inf and len(space.instants) <= _FEW_TIMES
    if listed and not by_time:
        found = _weights(smoother, targets, runner)
    elif exact and not by_time:
        return Summed(smoother, replace(targets, radius=smoother.radii(targets, runner)), runner)
    else:
        cells, cell_of = _cells(domain, bw, time_bw, count, by_time)
        targets = _targets(cells.points, cells.times) if at is None else targets
        targets = replace(targets, radius=smoother.radii(targets, runner))
        members = csr_array((np.ones(n), (cell_of, np.arange(n))))
        weights = _weights(smoother.on(_ones(cells, np.zeros(len(cells.points)))), targets, runner)
        found = Binned(members, weights, cell_of if at is None else slice(None))
    if at is None:
        kept = list(domain.kernel_sums)
        for old in kept[: max(len(kept) - _KEPT // (_FEW_EACH * domain.sample.n), 0)]:
            del domain.kernel_sums[old]
        domain.kernel_sums[key] = found
    return found


def _cells(
    domain: Domain, bw: float, time_bw: float, count: float, each_time: bool
) -> tuple[Space, Indices]:
    """Bin the rows; return the bins, and each row's."""
    space, n = domain.sample.space, domain.sample.n
    # A kernel then holds about 8 √count bins, and the weights are few for each row.
    rows = np.sqrt(count / _FEW_EACH) if time_bw == np.inf else count / _FEW_EACH
    depth = int(np.log2(n / max(rows, 1))) if bw < np.inf else 0
    centres, in_space = domain.partition.centres(depth), domain.partition.cell_of(depth)
    if time_bw == np.inf:
        return Space.of(centres, space.longlat), in_space
    observed = required(space.times)
    steps = np.floor((observed - observed.min()) / time_bw * _BINS_PER_BANDWIDTH + 1e-6)
    bins, bin_of = np.unique(observed if each_time else steps, return_inverse=True)
    times = bins if each_time else np.bincount(bin_of, observed) / np.bincount(bin_of)
    cells, cell_of = np.unique(in_space * len(bins) + bin_of, return_inverse=True)
    groups, numbers = np.divmod(cells, len(bins))
    return Space.of(centres[groups], space.longlat, times=times[numbers]), cell_of


def _targets(points: Floats, times: Floats | None = None) -> Targets:
    ones = np.ones(len(points))
    return Targets(np.asfortranarray(points), ones[:, None], ones, ones, 0 * ones, times=times)


def _ones(space: Space, y: Floats) -> Sample:
    return Sample.of(space, replace(_targets(space.points), y=y), False, GAUSSIAN)


def _total(around: Neighborhoods) -> Floats:
    return around.products().gram[:, 1, :1]


def _listed(around: Neighborhoods) -> csr_array:
    parts = [
        csr_array(
            (rows.kernel.copy(), rows.neighbours.astype(np.int32), rows.starts.astype(np.int32)),
            shape=(len(rows.starts) - 1, around.sample.n),
        )
        for _, rows in around.batches()
    ]
    return parts[0] if len(parts) == 1 else vstack(parts)


def _weights(smoother: Smoother, targets: Targets, runner: Runner) -> KernelSums:
    matrix = vstack(list(smoother.map(_listed, targets, runner)))
    return matrix.toarray() if matrix.nnz > _DENSE * np.prod(matrix.shape) else matrix
