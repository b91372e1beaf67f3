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
from gwselect._inference.whitening import residualised, spread, whitened_terms, winsorised
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._space.geometry import Space
from gwselect._space.stretch import Projection

_ROUNDING = 1e-12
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
    pearson = winsorised(
        residualised(roots * response[:, None], roots, removed)[:, 0], control.WINSOR
    )

    framed, bearing = _own_frame(plane, np.abs(pearson))
    partition = KDPartition.of(Space.of(framed, False))
    z, membership = whitened_terms(sample, roots)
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


def _block_places(partition: KDPartition) -> Indices:
    """Return the places of each block, a row per block."""
    count = len(partition.places)
    finest = ((count - 1) // control.BLOCK_PLACES).bit_length()
    size = count >> finest
    wanted = control.LEAST_PLACES_PER_SCALE + control.SHARE_PER_SCALE * count
    most = int(min(wanted, control.MOST_PLACES_PER_SCALE) / size) + 1
    blocks = []
    for depth in range(finest, -1, -control.HALVINGS_PER_SCALE):
        starts, cells = partition.starts(depth), spread(min(most, 2**depth), 2**depth)
        blocks.append(starts[cells, None] + spread(size, np.diff(starts)[cells, None]))
    return np.vstack(blocks)
