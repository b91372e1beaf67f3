"""The basis in time: the principal components of a first-order random walk.

A function of time is linear between nodes, and constant beyond the ends. With K the random walk's
precision matrix on the nodes, and M the diagonal matrix of the share of rows at each, the basis
solves K φ = λ M φ. Its functions are thus orthonormal over the rows, and orthogonal to a constant;
on evenly spaced times they are cosines of √λ/π half-cycles. This is the Demmler–Reinsch basis of a
linear spline.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gwselect._arrays import Floats, Indices
from gwselect._solvers.multiresolution import Interpolation

_FEWEST_NODES, _MOST_NODES = 64, 512
_CLOSEST = 1e-6  # Nodes, as a share of the whole period. Closer ones would cost the basis digits.


@dataclass(frozen=True, eq=False)
class TemporalBasis:
    nodes: Floats
    functions: Floats  # (nodes, functions), the slowest first.
    frequencies: Floats  # In half-cycles over the whole period.
    # `on_grid` of the observations, for the level of knots that was last asked for.
    at_rows: dict[int, list[Interpolation]] = field(default_factory=dict)

    @classmethod
    def of(cls, times: Floats, places: int) -> "TemporalBasis":
        most = max(2 * len(times) / places, np.sqrt(len(times)) / 2)
        nodes = spread_times(times, int(np.clip(most, _FEWEST_NODES, _MOST_NODES)))
        nodes = nodes[np.append(True, np.diff(nodes) > _CLOSEST * np.ptp(nodes))]
        before, share = _between(nodes, times)
        mass = np.bincount(np.r_[before, before + 1], np.r_[1 - share, share]) / len(times)
        precision = np.ptp(nodes) / np.diff(nodes)  # Of each of the walk's steps.
        diagonal = (np.r_[precision, 0] + np.r_[0, precision]) / mass
        values, vectors = eigh_tridiagonal(diagonal, -precision / np.sqrt(mass[1:] * mass[:-1]))
        functions = vectors[:, 1:] / np.sqrt(mass)[:, None]
        # An eigenvector's sign is arbitrary, and would differ between machines.
        firsts = (np.abs(functions) > 1e-3).argmax(axis=0)
        functions *= np.sign(functions[firsts, range(len(firsts))])
        return cls(nodes, functions, np.sqrt(values[1:]) / np.pi)


def on_nodes(nodes: Floats, times: Floats) -> list[tuple[Indices, Floats]]:
    """Return each row's node before its time and that after, with their weights."""
    before, share = _between(nodes, times)
    if not (share % 1).any():  # All rows are on nodes.
        return [(before + share.astype(int), np.ones(len(times)))]
    return [(before, 1 - share), (before + 1, share)]


def on_grid(nodes: Floats, in_space: Interpolation, times: Floats) -> list[Interpolation]:
    """Interpolate rows from a grid of knots by nodes."""
    cells, weights = in_space.parents.astype(np.int64) * len(nodes), in_space.weights
    return [
        Interpolation((cells + node[:, None]).astype(np.uint32), weights * weight[:, None])
        for node, weight in on_nodes(nodes, times)
    ]


def spread_times(times: Floats, most: int) -> Floats:
    """Return every distinct time if they are few, and otherwise evenly spaced quantiles."""
    if len(distinct := np.unique(times)) <= most:
        return distinct
    return np.unique(np.sort(times)[np.arange(most) * (len(times) - 1) // (most - 1)])


def _between(nodes: Floats, times: Floats) -> tuple[Indices, Floats]:
    """Return the node before each time, and how far on to the next it lies."""
    before = np.clip(np.searchsorted(nodes, times, "right") - 1, 0, len(nodes) - 2)
    return before, np.clip((times - nodes[before]) / np.diff(nodes)[before], 0, 1)
