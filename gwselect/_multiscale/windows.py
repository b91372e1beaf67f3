"""Kernel-weighted sums of many columns under one bandwidth: listed, binned, or by the engine."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, vstack

from gwselect._arrays import Floats, Indices
from gwselect._engine import Neighborhoods, Runner, Sample, Smoother, Targets
from gwselect._families import GAUSSIAN
from gwselect._multiscale.smoothing import EXACT_ROWS, Terrain
from gwselect._space.geometry import Space

_FEW_EACH = 64  # So many neighbours are always listed.
_KEPT = 2**25  # Weights that are kept for later use.
_DENSE = 0.25  # Above this share of non-zero weights, a full matrix is quicker.


class Sums(IntEnum):
    """What sums are wanted for. The value is how many weights it pays to list."""

    EXACT = 2**21
    FOR_SEARCH = 2**18
    FOR_PROBES = 2**16


class Window(Protocol):
    def __matmul__(self, columns: Floats) -> Floats:
        """Return each place's weighted sum of the columns, which have a row per observation."""


@dataclass(frozen=True, eq=False)
class Binned:
    """Moves each row to the centre of a small group, which shifts a sum by a tenth of its error."""

    members: csr_array  # Groups by rows.
    weights: Window
    group_of: Indices | slice  # For each place, if the places were moved too.

    def __matmul__(self, columns: Floats) -> Floats:
        return (self.weights @ (self.members @ columns))[self.group_of]


@dataclass(frozen=True, eq=False)
class Summed:
    """Exact sums of one column under a wide kernel, which keep nothing but the radii."""

    smoother: Smoother
    targets: Targets
    runner: Runner

    def __matmul__(self, columns: Floats) -> Floats:
        sample = _ones(self.smoother.sample.space, columns[:, 0])
        return self.smoother.on(sample).stack(_total, self.targets, self.runner)


def window(
    terrain: Terrain, bw: float, points: Floats | None, sums: Sums, runner: Runner
) -> Window:
    """Return the sums at the points, or else at the observations."""
    space = terrain.sample.space
    smoother = Smoother(replace(terrain.sample, family=GAUSSIAN), terrain.at(bw))
    targets = _targets(space.points if points is None else points)
    count = terrain.at(bw).workload(terrain.sample)[0]
    exact = sums is Sums.EXACT
    listed = count <= max(_FEW_EACH, sums / len(targets)) or terrain.sample.n <= EXACT_ROWS
    key = (Window, bw, listed or exact)
    if points is None and key in terrain.built:
        return terrain.built[key]
    if listed:
        found = _weights(smoother, targets, runner)
    elif exact:
        return Summed(smoother, replace(targets, radius=smoother.radii(targets, runner)), runner)
    else:
        # A kernel then holds about 8 √count groups, and the weights are few for each row.
        depth = int(np.log2(terrain.sample.n / np.sqrt(count / _FEW_EACH)))
        centres, group_of = terrain.halving.centres(depth), terrain.halving.group_of(depth)
        targets = _targets(centres) if points is None else targets
        targets = replace(targets, radius=smoother.radii(targets, runner))
        groups = _ones(Space.of(centres, space.longlat), np.zeros(len(centres)))
        members = csr_array((np.ones(len(group_of)), (group_of, np.arange(len(group_of)))))
        weights = _weights(smoother.on(groups), targets, runner)
        found = Binned(members, weights, group_of if points is None else slice(None))
    if points is None:
        kept = [name for name in terrain.built if isinstance(name, tuple) and name[0] is Window]
        for old in kept[: max(len(kept) - _KEPT // (_FEW_EACH * terrain.sample.n), 0)]:
            del terrain.built[old]
        terrain.built[key] = found
    return found


def _targets(points: Floats) -> Targets:
    ones = np.ones(len(points))
    return Targets(np.asfortranarray(points), ones[:, None], ones, ones, 0 * ones)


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


def _weights(smoother: Smoother, targets: Targets, runner: Runner) -> Window:
    matrix = vstack(list(smoother.map(_listed, targets, runner)))
    return matrix.toarray() if matrix.nnz > _DENSE * np.prod(matrix.shape) else matrix
