"""Turns a global model's residuals into the blocks of a composite likelihood.

The rows of a place become one, their weighted mean, which is the same linear model with less noise.
The finest blocks are the cells of a k-d partition. Wider cells are thinned to the same number of
places, so that long ranges are seen too.

Everything is done in a frame that turns with the map, and with columns that are whitened, so the
blocks depend on neither the map's orientation and units, nor the order and coding of the terms.
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Sample
from gwselect._inference.anisotropy import control
from gwselect._inference.anisotropy.likelihood import Blocks
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._space.geometry import Space
from gwselect._space.stretch import Projection

_RANK_TOLERANCE, _ROUNDING = 1e-9, 1e-12
_DECIMALS = 8  # Of the coordinates, in units of the map's radius, so that a grid's ties stay ties.


def residual_blocks(
    sample: Sample, eta: Floats, further: Floats | None = None
) -> tuple[Blocks, float] | None:
    """Return the blocks, and the bearing of their frame's north in radians.

    Returns None if there are too few places, or no residuals to speak of.
    """
    points = sample.space.points
    plane = Projection.about(points, sample.space.longlat).to_plane(points)
    response, weights = sample.working_model(eta)
    weights = weights / weights.mean()
    roots = np.sqrt(weights)[:, None]
    removed = sample.x if further is None else np.hstack([sample.x, further])
    pearson = _winsorised(_residuals(roots * response[:, None], roots, removed)[:, 0])

    framed, bearing = _own_frame(plane, np.abs(pearson))
    partition = KDPartition.of(Space.of(framed, False))
    z, membership = _whitened_terms(sample, roots)
    totals = np.bincount(partition.place_of, weights)
    columns = pearson / roots[:, 0], *z.T
    sums = np.column_stack([np.bincount(partition.place_of, weights * each) for each in columns])
    means = sums / totals[:, None]
    variance = np.average(means[:, 0] ** 2, weights=totals)
    floor = _ROUNDING**2 * np.mean(weights * response**2)
    if len(totals) < control.FEWEST_PLACES or not variance > floor:
        return None

    # A place's own effect does not average out as its weight grows, and so has a pattern too.
    noise = totals.mean() / totals[:, None]
    if not np.allclose(noise, 1):
        noise = np.hstack([noise, np.ones_like(noise)])
    chosen = _block_places(partition)
    residuals, z = means[chosen, 0] / np.sqrt(variance), means[chosen, 1:]
    return Blocks(partition.places[chosen, :2], residuals, z, noise[chosen], membership), bearing


def _span(columns: Floats) -> Floats:
    """Return an orthonormal basis of columns whose lengths are at most 1."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _RANK_TOLERANCE]


def _normalised(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def _residuals(weighted: Floats, roots: Floats, x: Floats) -> Floats:
    """Remove a constant and x from columns that have been multiplied by the weights' `roots`."""
    unit = roots / np.linalg.norm(roots)
    x = x - x[0]  # A constant column is then exactly 0, and is not left as rounding.
    x -= (unit**2).T @ x
    x *= roots
    # The normal equations are several times quicker than factorising a large factor's columns.
    gram = x.T @ x
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))[:, None]
    coef = np.linalg.lstsq(gram / lengths / lengths.T, x.T @ weighted / lengths, _RANK_TOLERANCE)[0]
    return weighted - unit @ (unit.T @ weighted) - x @ (coef / lengths)


def _winsorised(residuals: Floats) -> Floats:
    """Clip three times, since a gross outlier inflates the first standard deviation."""
    for _ in range(3):
        limit = control.WINSOR * np.sqrt(np.mean(residuals**2))
        residuals = np.clip(residuals, -limit, limit)
    return residuals


def _own_frame(plane: Floats, ties: Floats) -> tuple[Floats, float]:
    """Return points whose centre is 0 and whose furthest is (0, 1), and that one's true bearing.

    Of several that are as far, such as a grid's corners, the largest of `ties` is taken.
    """
    plane = plane - plane.mean(axis=0)
    lengths = np.hypot(*plane.T)
    furthest = np.where(lengths > lengths.max() * (1 - 10.0**-_DECIMALS), ties, -1).argmax()
    x, y = plane.T / lengths[furthest]
    sin, cos = x[furthest], y[furthest]
    turned = np.column_stack([cos * x - sin * y, sin * x + cos * y, np.zeros(len(x))])
    return turned.round(_DECIMALS), float(np.arctan2(sin, cos))


def _whitened_terms(sample: Sample, roots: Floats) -> tuple[Floats, Floats]:
    """Return a column of ones and each term's columns, and which belong to which term.

    A term's columns are centred and uncorrelated, and their variances add up to 1. An interaction
    is also freed of its marginal terms, since its columns depend on how those are coded.
    """
    terms = [np.ones((sample.n, 1))]
    factors = {name: set(name.split(":")) for name in sample.terms}
    for name, columns in sample.terms.items():
        if len(columns) > control.WIDEST_TERM:
            continue
        marginal = [j for k, own in sample.terms.items() if factors[k] < factors[name] for j in own]
        weighted = _normalised(roots * sample.x[:, columns])
        basis = _span(_residuals(weighted, roots, sample.x[:, marginal]))
        if rank := basis.shape[1]:
            terms.append(basis / roots * np.sqrt(sample.n / rank))
    widths = [each.shape[1] for each in terms]
    return np.hstack(terms), np.repeat(np.eye(len(terms)), widths, axis=0)


def _block_places(partition: KDPartition) -> Indices:
    """Return the places of each block, a row per block."""
    count = len(partition.places)
    finest = ((count - 1) // control.BLOCK_PLACES).bit_length()
    size = count >> finest
    wanted = control.LEAST_PLACES_PER_SCALE + control.SHARE_PER_SCALE * count
    most = int(min(wanted, control.MOST_PLACES_PER_SCALE) / size) + 1
    blocks = []
    for depth in range(finest, -1, -control.HALVINGS_PER_SCALE):
        starts, cells = partition.starts(depth), _spread(min(most, 2**depth), 2**depth)
        blocks.append(starts[cells, None] + _spread(size, np.diff(starts)[cells, None]))
    return np.vstack(blocks)


def _spread(count: int, among: int | Indices) -> Indices:
    """Return evenly spaced positions. In a k-d partition's order, they are a stratified sample."""
    return (2 * np.arange(count) + 1) * among // (2 * count)
