"""Change over time in the pooled model: waves, each with a small pyramid of knots of its own.

A wave's root is its size over the whole map, and the knots below let that *drift* from place to
place. The waves are orthogonal over the rows, to each other and to a constant, so the solver can
treat their pyramids as apart. Rows are linked to a grid of the last rung's knots by times, since
linking them to every wave would cost far more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gwselect._arrays import Floats, Indices
from gwselect._multiscale.smoothing import Terrain
from gwselect._solvers.pyramid import PARENTS, Links

_FEWEST_NODES, _MOST_NODES = 64, 512
_CLOSEST = 1e-6  # Nodes, as a share of the whole period. Closer ones would cost the waves digits.


@dataclass(frozen=True, eq=False)
class Timeline:
    """Waves are straight between the nodes, and level beyond the ends."""

    nodes: Floats
    waves: Floats  # (nodes, waves), the slowest first; each has a mean square of 1 over the rows.
    frequencies: Floats  # In half-cycles over the whole period.

    @classmethod
    def of(cls, terrain: Terrain) -> "Timeline":
        if cls not in terrain.built:
            times = terrain.sample.space.times
            per_place = terrain.sample.n / len(terrain.halving.places)
            most = int(
                np.clip(max(2 * per_place, np.sqrt(len(times)) / 2), _FEWEST_NODES, _MOST_NODES)
            )
            terrain.built[cls] = cls._on(_nodes(times, most), times)
        return terrain.built[cls]

    @classmethod
    def _on(cls, nodes: Floats, times: Floats) -> "Timeline":
        """The waves are a random walk's principal components, with the rows as the measure."""
        before, share = _between(nodes, times)
        mass = np.bincount(np.r_[before, before + 1], np.r_[1 - share, share]) / len(times)
        stiffness = np.ptp(nodes) / np.diff(nodes)
        diagonal = (np.r_[stiffness, 0] + np.r_[0, stiffness]) / mass
        values, vectors = eigh_tridiagonal(diagonal, -stiffness / np.sqrt(mass[1:] * mass[:-1]))
        waves = vectors[:, 1:] / np.sqrt(mass)[:, None]
        firsts = (np.abs(waves) > 1e-3).argmax(axis=0)  # Their signs are otherwise rounding's.
        return cls(
            nodes, waves * np.sign(waves[firsts, range(len(firsts))]), np.sqrt(values[1:]) / np.pi
        )

    def legs(self, to_knots: Links, first: int, times: Floats) -> list[Links]:
        """Link rows to the grid, at the node before each and the node after.

        `to_knots` links them in space, to knots that are numbered from `first`.
        """
        before, share = _between(self.nodes, times)
        pairs = [(before, 1 - share), (before + 1, share)]
        if not (share % 1).any():  # All rows are on nodes.
            pairs = [(before + share.astype(int), np.ones(len(times)))]
        cells = np.maximum(to_knots.parents.astype(np.int64) - first, 0) * len(self.nodes)
        return [
            Links((cells + node[:, None]).astype(np.uint32), to_knots.weights * weight[:, None])
            for node, weight in pairs
        ]


def spread_times(times: Floats, most: int) -> Floats:
    """Take every time if they are few, and otherwise even steps through the rows."""
    if len(distinct := np.unique(times)) <= most:
        return distinct
    return np.unique(np.sort(times)[np.arange(most) * (len(times) - 1) // (most - 1)])


def _nodes(times: Floats, most: int) -> Floats:
    nodes = spread_times(times, most)
    return nodes[np.append(True, np.diff(nodes) > _CLOSEST * np.ptp(nodes))]


def _between(nodes: Floats, times: Floats) -> tuple[Indices, Floats]:
    """Return the node before each time, and how far on to the next it lies."""
    before = np.clip(np.searchsorted(nodes, times, "right") - 1, 0, len(nodes) - 2)
    return before, np.clip((times - nodes[before]) / np.diff(nodes)[before], 0, 1)


@dataclass(frozen=True, eq=False)
class WaveGrid:
    """Turns the waves' knots into values at each knot of their last rung, at each node.

    The knots that follow the `static` ones are: a root for each wave that does not drift; and
    then, knot by knot of the pyramid, one for each of the first `drifting` waves.
    """

    waves: Floats
    static: int
    drifting: int
    bottom: int  # Knots on the last rung.

    @property
    def cells(self) -> int:
        return self.bottom * len(self.waves)

    def _parts(self, u: Floats) -> tuple[Floats, Floats]:
        flat, plain = u.reshape(len(u), -1), self.waves.shape[1] - self.drifting
        last = flat[len(u) - self.bottom * self.drifting :]
        return flat[self.static :][:plain], last.reshape(self.bottom, self.drifting, flat.shape[1])

    def expand(self, u: Floats) -> Floats:
        roots, last = self._parts(u)
        cells = self.waves[:, : self.drifting] @ last
        cells += self.waves[:, self.drifting :] @ roots
        return cells.reshape(self.cells, *u.shape[1:])

    def contract(self, cells: Floats, u: Floats, power: int = 1) -> None:
        """Add the transpose of `expand` to u, with the waves raised to a power."""
        (roots, last), waves = self._parts(u), self.waves**power
        cells = cells.reshape(self.bottom, len(waves), -1)
        last += waves[:, : self.drifting].T @ cells
        roots += waves[:, self.drifting :].T @ cells.sum(axis=0)

    def links(self, pyramid: Links) -> Links:
        """Return the links of the waves' knots, given those of one pyramid."""
        plain, own = self.waves.shape[1] - self.drifting, np.arange(self.drifting)[:, None]
        parents = self.static + plain + pyramid.parents[:, None] * self.drifting + own
        weights = np.repeat(pyramid.weights, self.drifting, axis=0)
        weights[: self.drifting] = 0  # A root inherits nothing.
        none = np.zeros((plain, PARENTS))
        parents = np.vstack([none, parents.reshape(-1, PARENTS)]) * (
            np.vstack([none, weights]) != 0
        )
        return Links(parents.astype(np.uint32), np.vstack([none, weights]))
