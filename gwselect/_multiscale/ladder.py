"""The rungs of the pooled model: ever more knots, each linked to the nearest on the rung above."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gwselect._arrays import Floats
from gwselect._choices import KernelName
from gwselect._engine.bandwidth import ROWS_PER_SHARE
from gwselect._multiscale.smoothing import Terrain
from gwselect._solvers.pyramid import PARENTS, Links
from gwselect._space.kernels import KERNELS, weigh

_POINTS_AT_A_TIME = 2**15
_BEYOND_FEW = 1.1  # With too few knots to leave one out, the kernel ends this far past the last.
_TAIL = 0.1  # A kernel without an end is cut where it has fallen to this, and lowered by as much.
_RIDGE = 0.06  # Holds back a link's slope where the knots lie on a line, or far to one side.


def link(points: Floats, knots: Floats, kernel: KernelName, first: int = 0) -> Links:
    """Link points to their nearest knots, which are numbered from `first`.

    The weights are those of a locally linear fit, which carries a trend on to the edge of the map.
    Each kernel ends at the nearest knot left out, so that surfaces are continuous.
    """
    tree, count = KDTree(knots), min(PARENTS, len(knots))
    links = Links(np.zeros((len(points), PARENTS), np.uint32), np.zeros((len(points), PARENTS)))
    for start in range(0, len(points), _POINTS_AT_A_TIME):
        part = slice(start, start + _POINTS_AT_A_TIME)
        chords, nearest = tree.query(points[part], np.arange(1, min(count + 1, len(knots)) + 1))
        radius = chords[:, -1:] * (1 if len(knots) > count else _BEYOND_FEW) + 1e-150
        weights = _root_weights(chords[:, :count] / radius, kernel)
        weights /= weights.sum(axis=1, keepdims=True)
        offsets = (knots[nearest[:, :count]] - points[part, None]) / radius[:, :, None]
        middle = weights[:, None] @ offsets
        offsets -= middle
        scatter = (offsets.mT * weights[:, None]) @ offsets + _RIDGE * np.eye(3)
        weights *= 1 - (offsets @ np.linalg.solve(scatter, middle.mT))[:, :, 0]
        links.parents[part, :count] = first + nearest[:, :count]
        links.weights[part, :count] = weights
    return links


def _root_weights(u: Floats, name: KernelName) -> Floats:
    """Return the kernel's square root: two places are related through a link of each."""
    kernel, values, end, floor = KERNELS[name], (u**2).ravel(), 1.0, 0.0
    if kernel.reach > 1:
        steps = np.linspace(0, kernel.reach, 1000)
        profile = steps**2
        weigh(profile, 1.0, kernel, False, 1, False)
        end, floor = steps[profile > _TAIL][-1], profile[profile > _TAIL][-1]
    weigh(values, 1 / end, kernel, False, 1, False)
    # All the knots can be as far away as the one left out.
    return np.maximum(values - floor, 0).reshape(u.shape) + 1e-6


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The first few rungs, as one run of knots. Knot 0 is the whole map."""

    starts: list[int]  # Of each rung, and the end of the last.
    links: Links
    sizes: Floats  # How many rows each knot stands for.
    bottom: Floats  # The points of the last rung.
    rows: Links  # From the observations to the last rung.


@dataclass(frozen=True, eq=False)
class Ladder:
    """Each rung has about four times the knots of the one above; the last has every place."""

    terrain: Terrain

    @classmethod
    def of(cls, terrain: Terrain) -> "Ladder":
        return terrain.built.setdefault(cls, cls(terrain))

    @property
    def depths(self) -> list[int]:
        """How often the places are halved for each rung."""
        return [0, *range(self.terrain.halving.depth + 1, 1, -2)[::-1]]

    @cached_property
    def _density(self) -> float:
        """The rows within a distance of a typical place, over that distance squared."""
        places = self.terrain.halving.places
        return self.terrain.sample.n / len(places) / float(np.median(_areas(places)))

    def neighbours(self, bw: Floats) -> Floats:
        """Return the number of neighbours that bandwidths amount to."""
        kind, n = self.terrain.like.kind, self.terrain.sample.n
        if kind == "distance":
            return self._density * bw**2
        return bw if kind == "neighbors" else ROWS_PER_SHARE * n * bw

    def bandwidths(self, neighbours: Floats) -> Floats:
        ratio = neighbours / self.neighbours(np.ones(1))
        return np.sqrt(ratio) if self.terrain.like.kind == "distance" else ratio

    def sizes(self, rung: int) -> Floats:
        """Return the rows that each knot stands for, as this kind of bandwidth counts them."""
        terrain, depth = self.terrain, self.depths[rung]
        if (key := ("sizes", rung)) not in terrain.built:
            groups, weights = terrain.halving.group_of(depth), terrain.sample.weights
            if terrain.like.kind == "share":
                sizes = np.bincount(groups, weights) / weights.mean()
            elif terrain.like.kind == "distance" and rung:
                sizes = self._density * _areas(terrain.halving.centres(depth))
            else:
                sizes = np.full(groups.max() + 1, len(groups) / (groups.max() + 1))
            terrain.built[key] = sizes
        return terrain.built[key]

    def pyramid(self, rungs: int) -> Pyramid:
        built, halving, kernel = self.terrain.built, self.terrain.halving, self.terrain.like.kernel
        if (key := (Pyramid, rungs)) not in built:
            knots = [halving.centres(depth) for depth in self.depths[:rungs]]
            starts = np.cumsum([0, *map(len, knots)]).tolist()
            for rung in range(rungs):
                if ("links", rung) not in built:
                    above = max(rung - 1, 0)
                    built["links", rung] = link(knots[rung], knots[above], kernel, starts[above])
            parts = zip(*(built["links", rung] for rung in range(rungs)), strict=True)
            sizes = np.concatenate([self.sizes(rung) for rung in range(rungs)])
            rows = link(self.terrain.sample.space.points, knots[-1], kernel, starts[-2])
            # A search wavers between two depths; more would be too much for large data.
            for other in range(len(self.depths) + 1):
                if abs(other - rungs) > 1:
                    built.pop((Pyramid, other), None)
            built[key] = Pyramid(starts, Links(*map(np.concatenate, parts)), sizes, knots[-1], rows)
        return built[key]


def _areas(points: Floats) -> Floats:
    """Return the squared distance that each point has to itself, among its nearest others."""
    others = min(PARENTS, len(points) - 1)
    return KDTree(points).query(points, [others + 1])[0][:, 0] ** 2 / others
