"""The multiresolution basis in space: levels of knots, each interpolated from the level above.

Level 0 is one knot for the whole map. The knots of each further level are the centres of the cells
of the k-d partition, two splits deeper, and the last level has every place. A function on the
knots is built from the top down,

    u[k] = Σ over the parents a of knot k:  weight[k, a] u[a]  +  the knot's own increment,

and a row takes its value from the last level in the same way. The closest published methods are
the multi-resolution approximation of Katzfuss (2017), and LatticeKrig (Nychka and others 2015).
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Indices
from gwselect._choices import KernelName
from gwselect._engine import Bandwidth, Sample
from gwselect._engine.bandwidth import ROWS_PER_SHARE
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._multiscale.latest import latest
from gwselect._solvers.lanes import PARENTS
from gwselect._solvers.multiresolution import Interpolation, Tree, make_linear
from gwselect._space.kernels import KERNELS, weigh
from gwselect._space.neighbours import nearest

_POINTS_AT_A_TIME = 2**15
_KEPT = 3  # Levels. A search wavers between two; keeping all would be too much for large data.
_BEYOND_FEW = 1.1  # With too few knots to leave one out, the kernel ends this far past the last.
_TAIL = 0.1  # A kernel without an end is cut where it has fallen to this, and lowered by as much.
_RIDGE = 0.06  # Shrinks the local slope where the knots lie on a line, or far to one side.


def interpolation(points: Floats, knots: Floats, kernel: KernelName) -> Interpolation:
    """Return each point's nearest knots, with the weights of a locally linear fit to them.

    Being linear, the fit carries a trend on to the edge of the map. Its kernel ends at the
    nearest knot that is left out, so that the interpolated surface is continuous.
    """
    return interpolation_and_radii(points, knots, kernel)[0]


def interpolation_and_radii(
    points: Floats, knots: Floats, kernel: KernelName
) -> tuple[Interpolation, Floats]:
    tree, count, shape = KDTree(knots), min(PARENTS, len(knots)), (len(points), PARENTS)
    found, radii = Interpolation(np.zeros(shape, np.uint32), np.zeros(shape)), np.empty(len(points))
    for start in range(0, len(points), _POINTS_AT_A_TIME):
        part = slice(start, start + _POINTS_AT_A_TIME)
        chords, near = nearest(tree, points[part], min(count + 1, len(knots)), len(points))
        radius = chords[:, -1:] * (1 if len(knots) > count else _BEYOND_FEW) + 1e-150
        weights = _root_weights(chords[:, :count] / radius, kernel)
        found.parents[part, :count], found.weights[part, :count] = near[:, :count], weights
        radii[part] = radius[:, 0]
    make_linear(np.ascontiguousarray(points), radii, np.ascontiguousarray(knots), _RIDGE, found)
    return found, radii


def _root_weights(u: Floats, name: KernelName) -> Floats:
    """Return the kernel's square root, since two places covary through a weight of each."""
    kernel, values, end, floor = KERNELS[name], (u**2).ravel(), 1.0, 0.0
    if kernel.reach > 1:
        steps = np.linspace(0, kernel.reach, 1000)
        profile = steps**2
        weigh(profile, 1.0, kernel, False, 1, False)
        end, floor = steps[profile > _TAIL][-1], profile[profile > _TAIL][-1]
    weigh(values, 1 / end, kernel, False, 1, False)
    # The small constant serves where all the knots are as far away as the one left out.
    return np.maximum(values - floor, 0).reshape(u.shape) + 1e-6


@dataclass(frozen=True, eq=False)
class Multiresolution:
    """A level is built when it is first needed, since wide bandwidths need only the first few."""

    sample: Sample
    partition: KDPartition
    template: Bandwidth
    _sizes: dict[int, Floats] = field(default_factory=dict)  # Each of these is by level.
    _parents: dict[int, Interpolation] = field(default_factory=dict)
    _rows: dict[int, Interpolation] = field(default_factory=dict)
    _cells: dict[int, Indices] = field(default_factory=dict)
    _typical: dict[int, float] = field(default_factory=dict)
    _pairs: dict[str, dict[int, Indices]] = field(default_factory=dict)
    _trees: dict[range, Tree] = field(default_factory=dict)

    @cached_property
    def depths(self) -> list[int]:
        """Each level's depth in the k-d partition."""
        return [0, *range(self.partition.depth + 1, 1, -2)[::-1]]

    @cached_property
    def _density(self) -> float:
        """The rows within a distance of a typical place, over that distance squared."""
        places = self.partition.places
        return self.sample.n / len(places) / float(np.median(_areas(places)))

    def neighbours(self, bw: Floats) -> Floats:
        """Return the number of neighbours that bandwidths of the user's kind amount to."""
        if self.template.kind == "distance":
            return self._density * bw**2
        return bw if self.template.kind == "neighbors" else ROWS_PER_SHARE * self.sample.n * bw

    def bandwidths(self, neighbours: Floats) -> Floats:
        """The inverse of `neighbours`."""
        ratio = neighbours / self.neighbours(np.ones(1))
        return np.sqrt(ratio) if self.template.kind == "distance" else ratio

    def knots(self, level: int) -> Floats:
        return self.partition.centres(self.depths[level])

    def sizes(self, level: int) -> Floats:
        """Return the rows that each knot stands for, as this kind of bandwidth counts them."""
        if level not in self._sizes:
            cells, weights = self.partition.cell_of(self.depths[level]), self.sample.weights
            if self.template.kind == "share":
                self._sizes[level] = np.bincount(cells, weights) / weights.mean()
            elif self.template.kind == "distance" and level:
                self._sizes[level] = self._density * _areas(self.knots(level))
            else:
                self._sizes[level] = np.full(cells.max() + 1, len(cells) / (cells.max() + 1))
        return self._sizes[level]

    def typical_size(self, level: int) -> float:
        if level not in self._typical:
            self._typical[level] = float(np.median(self.sizes(level)))
        return self._typical[level]

    def cells(self, level: int) -> Indices:
        """Return each row's cell."""
        return latest(
            self._cells, level, partial(self.partition.cell_of, self.depths[level]), _KEPT
        )

    def cells_within(self, name: str, groups: Indices, level: int) -> Indices:
        """Number the distinct pairs of a row's group and its cell; the grouping has this name."""

        def build() -> Indices:
            pairs = groups * len(self.sizes(level)) + self.cells(level)
            return np.unique(pairs, return_inverse=True)[1]

        return latest(self._pairs.setdefault(name, {}), level, build, _KEPT)

    def tree(self, levels: range) -> Tree:
        """Return these levels as one run of knots, in which the first level has no parents."""
        return latest(self._trees, levels, partial(self._joined, levels), _KEPT)

    def _joined(self, levels: range) -> Tree:
        counts = [len(self.sizes(level)) for level in levels]
        parents = [np.zeros((counts[0], PARENTS), np.uint32)]
        weights = [np.zeros((counts[0], PARENTS))]
        for level, start in zip(levels[1:], np.cumsum([0, *counts]).tolist(), strict=False):
            if level not in self._parents:
                self._parents[level] = self.at(self.knots(level), level - 1)
            parents.append(start + self._parents[level].parents)
            weights.append(self._parents[level].weights)
        stencil = Interpolation(np.vstack(parents), np.vstack(weights))
        return Tree(stencil, counts[0], sum(counts[:-1]))

    def at(self, points: Floats, level: int) -> Interpolation:
        return interpolation(points, self.knots(level), self.template.kernel)

    @cached_property
    def _places(self) -> KDTree:
        return KDTree(self.partition.places)

    def gaps(self, points: Floats) -> Floats:
        """Return each point's distance from the nearest observation."""
        return nearest(self._places, points, 1)[0][:, 0]

    def at_rows(self, level: int) -> Interpolation:
        small = self.sample.n < _POINTS_AT_A_TIME
        build = partial(self.at, self.sample.space.points, level)
        return latest(self._rows, level, build, len(self.depths) if small else _KEPT)


def _areas(points: Floats) -> Floats:
    """Return the area per point around each one, in squared distance, from its nearest others."""
    others = min(PARENTS, len(points) - 1)
    return KDTree(points).query(points, [others + 1])[0][:, 0] ** 2 / others
