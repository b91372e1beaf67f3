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
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Indices
from gwselect._choices import KernelName
from gwselect._multiscale import control
from gwselect._multiscale.draws import Key, random_normal
from gwselect._multiscale.multiresolution import interpolation_and_radii
from gwselect._solvers.lanes import PARENTS
from gwselect._solvers.multiresolution import Interpolation, make_bumps
from gwselect._space.neighbours import nearest

_POINTS_AT_A_TIME = 2**15
_FREQUENCIES = 4  # For each level. Every batch of draws has its own, so few are enough.


class Part(NamedTuple):
    """Some places' weights on the cells of all levels, which are numbered from the coarsest."""

    rows: Indices  # The place of each row of the stencil, ascending. A place may have several.
    stencil: Interpolation


class Extension(NamedTuple):
    parts: list[Part]  # They add up.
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
    weights *= (1 - left)[:, None]
    firsts, parts = np.cumsum(counts) - counts, []
    levels, shares = (
        np.split(cell_means(knots, counts), firsts[1:]),
        np.ones((len(left), len(counts))),
    )

    # Only the places that have something left go on to the next coarser level.
    rows = np.flatnonzero(left)
    left = unseen = left[rows]
    for level in reversed(range(len(counts))):
        if not len(rows):
            break
        near, bumps, total = _bumps(points[rows], levels[level], len(points))
        # Level 0, whose one bump is everywhere, takes all that is left.
        lacking = np.clip(1 - total / control.FULL_SUPPORT, 0, 1) * (level > 0)
        bumps *= (left * (1 - lacking**3) / (total + 1e-300))[:, None]
        near += np.uint32(firsts[level])
        stencil = Interpolation(near.reshape(-1, PARENTS), bumps.reshape(-1, PARENTS))
        parts.append(Part(rows.repeat(near.shape[1] // PARENTS), stencil))
        # The estimate keeps a level's detail until its bumps are faint, hence the cube. Standard
        # errors count that detail as unknown sooner, or they are too small just off the data.
        left, unseen = left * lacking**3, unseen * lacking
        shares[rows, level] -= unseen
        rows, left, unseen = rows[lacking > 0], left[lacking > 0], unseen[lacking > 0]
    parents += np.uint32(firsts[-1])
    return Extension(
        [Part(np.arange(len(points)), Interpolation(parents, weights)), *parts], shares
    )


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


def _bumps(points: Floats, centres: Floats, total: int) -> tuple[Indices, Floats, Floats]:
    """Return the nearest centres of some of `total` points, φ for each, and the sum of φ.

    The first two are padded with zeros to whole rows of a stencil.
    """
    count = min(control.NEAREST_BUMPS, len(centres))
    shape, sums = (len(points), count + -count % PARENTS), np.ones(len(points))
    near, values = np.zeros(shape, np.uint32), np.zeros(shape)
    if len(centres) == 1:
        values[:, 0] = 1
        return near, values, sums
    tree, radii = KDTree(centres), np.full(len(centres), np.nan)  # Of many, few may be needed.
    for start in range(0, len(points), _POINTS_AT_A_TIME):
        part = slice(start, start + _POINTS_AT_A_TIME)
        chords, found = nearest(tree, points[part], count + 1, total)
        near[part, :count] = found[:, :-1]
        new = np.flatnonzero(
            np.bincount(found.ravel(), minlength=tree.n)[: tree.n] * np.isnan(radii)
        )
        spacing = tree.query(centres[new], [min(PARENTS + 1, tree.n)])[0][:, 0]
        radii[new] = control.BUMP_RADIUS * spacing
        make_bumps(chords, found, radii, values[part], sums[part])
    return near, values, sums
