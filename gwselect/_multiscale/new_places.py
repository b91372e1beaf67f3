"""Carries a surface from the knots of its last level to any places.

Near the data it is interpolated as it is at the observations. Further off, the nearest knots are
all about equally far away, and which they are changes abruptly. So there the surface fades over to
a multiscale Shepard interpolant (Franke and Nielson 1980), which is smooth everywhere:

    g_0 = the mean of all knots,     g_l = g_(l−1) + α(Σφ) (Σ φ m / Σ φ − g_(l−1)).

The m are the surface's means over the cells of level l. Each has a bump φ of fixed radius, which
is Wendland's function, and α rises from 0 to 1 with their sum. Fine detail thus dies away first,
and in the end the map's mean is left, as it is in kriging.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Indices
from gwselect._choices import KernelName
from gwselect._multiscale import control
from gwselect._multiscale.draws import Key, random_normal
from gwselect._multiscale.multiresolution import interpolation_and_radii
from gwselect._solvers.lanes import PARENTS

_POINTS_AT_A_TIME = 2**15
_FREQUENCIES = 4  # For each level. Every batch of draws has its own, so few are enough.


class Extension(NamedTuple):
    matrix: csr_array  # Places by the cells of all levels, the coarsest first.
    shares: Floats  # With which each level's detail reaches each place.


def cell_means(values: Floats, counts: Indices) -> Floats:
    """Average the last level's values over the cells of each level, which has so many."""
    starts = (np.arange(count + 1) * len(values) // count for count in counts[:-1])
    flat = values.reshape(len(values), -1)
    means = [np.add.reduceat(flat, own[:-1]) / np.diff(own)[:, None] for own in starts]
    return np.vstack([*means, flat])


def extension(
    points: Floats, gaps: Floats, knots: Floats, counts: Indices, kernel: KernelName
) -> Extension:
    """`gaps` are the points' distances from the data, and `counts` the cells from level 0 on."""
    (parents, weights), radii = interpolation_and_radii(points, knots, kernel)
    low, high = control.FADE
    left = np.clip((gaps / radii - low) / (high - low), 0, 1)
    left = left**2 * (3 - 2 * left)
    near = _by_row(
        weights * (1 - left)[:, None], parents, np.arange(len(left)), len(left), len(knots)
    )

    unseen = left
    parts, shares = [], np.ones((len(points), len(counts)))
    for level, centres in reversed(
        [*enumerate(np.split(cell_means(knots, counts), np.cumsum(counts)[:-1]))]
    ):
        bumps = _bumps(points, np.flatnonzero(left), centres)
        total = bumps.sum(axis=1)
        # Level 0, whose one bump is everywhere, takes all that is left.
        lacking = np.clip(1 - total / control.FULL_SUPPORT, 0, 1) * (level > 0)
        taken = left * (1 - lacking**3)
        bumps.data *= np.repeat(taken / (total + 1e-300), np.diff(bumps.indptr))
        parts.append(bumps)
        # The estimate keeps a level's detail until its bumps are faint, hence the cube. Standard
        # errors count that detail as unknown sooner, or they are too small just off the data.
        left, unseen = left * lacking**3, unseen * lacking
        shares[:, level] -= unseen
    parts[0] += near
    return Extension(hstack(parts[::-1], "csr"), shares)


def detail_draws(
    points: Floats,
    shares: Floats,
    knots: Floats,
    counts: Indices,
    variances: Floats,
    count: int,
    key: Key,
) -> Floats:
    """Return draws of the detail that has died away, (points, columns, draws).

    There are no knots to carry it, so each level's is a sum of random Fourier features (Rahimi and
    Recht 2007) at that level's spacing. A point's value does not depend on which others are asked.
    """
    out, middle = np.zeros((len(points), variances.shape[1] * count)), knots.mean(axis=0)
    extent = np.sqrt(np.mean(np.sum((knots - middle) ** 2, axis=1)))
    for level in np.flatnonzero(shares.any(axis=0)).tolist():
        # On a square map, this is half the width of one of the level's cells.
        length, rows = extent * np.sqrt(1.5 / counts[level]), np.flatnonzero(shares[:, level])
        phases = (points[rows] - middle) @ random_normal((3, _FREQUENCIES), *key, level, 0) / length
        features = np.hstack([np.cos(phases), np.sin(phases)])
        features *= np.sqrt(shares[rows, level, None] / _FREQUENCIES)
        weights = random_normal((2 * _FREQUENCIES, out.shape[1]), *key, level, 1)
        out[rows] += features @ (weights * np.sqrt(variances[level]).repeat(count))
    return out.reshape(len(points), -1, count)


def _by_row(values: Floats, columns: Indices, rows: Indices, height: int, width: int) -> csr_array:
    """Return the matrix that has so many entries in each of these rows, and none in the others."""
    sizes = np.zeros(height + 1, int)
    sizes[rows + 1] = values.shape[1]
    return csr_array((values.ravel(), columns.ravel(), np.cumsum(sizes)), (height, width))


def _bumps(points: Floats, rows: Indices, centres: Floats) -> csr_array:
    """Return φ at these of the points, for each centre."""
    if len(centres) == 1 or not len(rows):
        ones = np.ones((len(rows), 1))
        return _by_row(ones, np.zeros(len(rows), int), rows, len(points), len(centres))
    tree, count = KDTree(centres), min(control.NEAREST_BUMPS, len(centres))
    values, nearest = np.empty((len(rows), count)), np.empty((len(rows), count), np.int32)
    radii = np.full(len(centres), np.nan)  # Of many centres, few may be needed.
    for start in range(0, len(rows), _POINTS_AT_A_TIME):
        part = slice(start, start + _POINTS_AT_A_TIME)
        chords, found = tree.query(points[rows[part]], count + 1)
        new = np.flatnonzero(
            np.bincount(found[:, :-1].ravel(), minlength=len(radii)) * np.isnan(radii)
        )
        radii[new] = tree.query(centres[new], [min(PARENTS + 1, len(centres))])[0][:, 0]
        u = np.minimum(chords[:, :-1] / (control.BUMP_RADIUS * radii[found[:, :-1]] + 1e-150), 1)
        # The taper ends at the nearest centre that is left out, if any, to keep the sum continuous.
        taper = 1 - np.square(np.square(chords[:, :-1] / (chords[:, -1:] + 1e-150)))
        values[part], nearest[part] = (
            np.square(np.square(1 - u)) * (1 + 4 * u) * taper,
            found[:, :-1],
        )
    matrix = _by_row(values, nearest, rows, len(points), len(centres))
    matrix.eliminate_zeros()
    return matrix
