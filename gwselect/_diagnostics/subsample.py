"""The rows on which curves and interactions are tested, as a linear model with places."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gwselect._arrays import Floats, Indices
from gwselect._diagnostics import control
from gwselect._engine import Sample, Targets
from gwselect._engine.search import GOLDEN
from gwselect._families import GAUSSIAN
from gwselect._inference.whitening import residualised
from gwselect._models.kernel import KernelModel
from gwselect._space.geometry import Space, embed

_LINKS, _LANDMARKS = 12, 32
_ROUNDING = 1e-10  # The relative residual, at most, of a response that is fitted exactly.


def tested_rows(model: KernelModel) -> Indices:
    """Return rows that have a model, spread evenly along the tree order and so over the map."""
    rows = np.flatnonzero(np.isfinite(model.eta))
    if len(rows) <= (count := control.TESTED_ROWS):
        return rows
    # Even steps through a panel could meet every site on the same day.
    steps = np.arange(count) + np.arange(count) * GOLDEN % 1
    return rows[np.unique((steps * len(rows) / count).astype(int))]


def working_sample(model: KernelModel, rows: Indices) -> tuple[Sample, float]:
    """Return the working model at these rows, and the unit of its response; 0 if nothing is left.

    The response is what the global model and the fit's curves and random effects leave of it.
    """
    sample, space = model.design.sample, model.design.sample.space
    response, weights = model.working_model
    response = (response - sum(model.further_terms(None).values()))[rows]
    x, weights = sample.x[rows], weights[rows]
    roots = np.sqrt(weights / weights.mean())[:, None]
    residuals = residualised(roots * response[:, None], roots, x)
    unit = float(np.sqrt(np.mean(residuals**2)))
    unit *= unit > _ROUNDING * np.sqrt(np.mean((roots[:, 0] * response) ** 2))
    own = sample.targets().take(rows)
    points = own.points if model.design.layout.places.mapped else _embedded(sample)[rows]
    linear = Targets(points, x, (residuals / roots)[:, 0] / (unit or 1), weights, 0 * weights)
    space = Space.of(points, space.longlat, times=own.times, groups=own.groups)
    return replace(Sample.of(space, linear, sample.intercept, GAUSSIAN), terms=sample.terms), unit


def _embedded(sample: Sample) -> Floats:
    """Make a map of rows that have only distances, by landmark Isomap (de Silva and Tenenbaum)."""
    distances = sample.space.distances
    graph = distances.nearest(distances.within(0.0) + _LINKS)
    # Older versions of scipy's dijkstra take only 32-bit indices.
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    steps, landmark = [], 0
    for _ in range(min(_LANDMARKS, sample.n)):
        steps.append(dijkstra(graph, directed=False, indices=landmark, unweighted=True))
        landmark = int(np.min(steps, axis=0).argmax())
    found = np.array(steps)
    squares = np.where(np.isfinite(found), found, 2 * found[np.isfinite(found)].max()) ** 2
    squares -= squares.mean(axis=0)
    _, sizes, axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), False)
    return embed((axes[:2].T * np.sqrt(sizes[:2])).round(9), False)
