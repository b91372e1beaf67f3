"""Finds errors that neighbouring places share at one time, which `groups` does not allow for.

The test is Moran's I on the within-place residuals, with neighbours taken within each time.
"""

import numpy as np
from scipy.sparse import block_diag

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Sample
from gwselect._findings import Finding
from gwselect._inference.significance import among_nearest, moran
from gwselect._space.geometry import place_numbers

_NEIGHBOURS = 8
_FEWEST_VISITS, _FEWEST_PLACES = 3, 20  # Of a place; and at a time.
_JUDGED_ROWS = 50_000  # Beyond so many, only some of the times are judged.
_CORRELATION, _STANDARD_ERRORS = 0.1, 4.0  # Each must be reached.


def common_shocks(sample: Sample, eta: Floats) -> list[Finding]:
    """A test of each place's mean residual would miss shocks, which average out over time."""
    if sample.space.times is None or sample.space.distances is not None:
        return []
    known = np.isfinite(eta)
    targets = sample.targets().take(known)
    residuals = sample.family.pearson_residuals(targets.y, targets.weights, eta[known])
    places = place_numbers(targets.points)
    visits = np.bincount(places)
    within = residuals - (np.bincount(places, residuals) / visits)[places]
    times = _rows_by_time(required(targets.times), np.flatnonzero(visits[places] >= _FEWEST_VISITS))
    parts = []
    for rows in times:
        if (own := targets.take(rows)).units().max() + 1 >= _FEWEST_PLACES:
            parts.append(among_nearest(own, within[rows], _NEIGHBOURS))
    if len(parts) < _FEWEST_VISITS:
        return []
    values, weights = zip(*parts, strict=True)
    found = moran(np.concatenate(values), block_diag(weights, "csr"))
    if not (found["statistic"] >= _CORRELATION and found["z"] >= _STANDARD_ERRORS):
        return []
    text = (
        "At one time, the residuals of neighbouring places go together (Moran's I "
        f"{found['statistic']:.2f}), as when a region shares a good or a bad year. Neither groups "
        "nor moran() sees this. It can pass for an effect that changes over time, and it makes the "
        "standard errors and the intervals of the coefficients too narrow."
    )
    return [Finding("common_shocks", text)]


def _rows_by_time(times: Floats, rows: Indices) -> list[Indices]:
    """Split the rows by their time; keep the times that have many, evenly thinned if need be."""
    rows = rows[np.argsort(times[rows], kind="stable")]
    _, starts, sizes = np.unique(times[rows], return_index=True, return_counts=True)
    full = np.flatnonzero(sizes >= _FEWEST_PLACES)
    step = max(min(sizes[full].sum() // _JUDGED_ROWS, len(full) // _FEWEST_VISITS), 1)
    return [rows[starts[i] : starts[i] + sizes[i]] for i in full[::step]]
