"""Finds the observation, and the observed time, that are nearest to a new target."""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine.records import Targets
from gwselect._space.geometry import Space, place_numbers


def nearest_times(space: Space, times: Floats) -> Floats:
    """Return the nearest observed times; with `past_only`, never a later one."""
    known = space.instants
    if not space.past_only:
        return known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    return np.minimum(known[np.maximum(np.searchsorted(known, times, "right") - 1, 0)], times)


def nearest_rows(space: Space, targets: Targets) -> Indices:
    """Return the observation at the nearest place; of several, that nearest in time."""
    if (given := targets.distances) is None:
        rows = space.nearest_row(targets.points)
    else:
        rows = given.numbers[given.neighbours[np.minimum(given.starts, len(given.neighbours) - 1)]]
    if space.times is None:
        return rows
    # Sort by place and then time with one key: times are scaled to [0, 1], and places are 3 apart,
    # so the nearest key always belongs to the same place.
    first, length = space.times.min(), np.ptp(space.times)
    starts = 3.0 * place_numbers(space.points)
    keys = starts + (space.times - first) / length
    order, wanted = np.argsort(keys), starts[rows] + np.clip((targets.times - first) / length, 0, 1)
    return order[np.searchsorted((keys[order][1:] + keys[order][:-1]) / 2, wanted)]
