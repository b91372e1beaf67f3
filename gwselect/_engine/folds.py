"""Cross-validation: the loop over folds, and folds at random, by region or forward in time."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gwselect._arrays import Floats, Indices, Mask

Split = tuple[Mask, Mask]  # The rows to fit, and those to predict.


def out_of_fold(
    splits: Iterable[Split], predict: Callable[[Mask, Mask], Floats | float], *shape: int
) -> Floats:
    """Gather `predict(training, test)` at each split's test rows; other rows get NaN."""
    predicted = np.full(shape, np.nan)
    for training, test in splits:
        predicted[test] = predict(training, test)
    return predicted


def connected_units(labellings: Sequence[Indices]) -> Indices:
    """Number from 0 the sets of rows that are joined by sharing a label in any of these."""
    starts = np.cumsum([0, *(codes.max() + 1 for codes in labellings)])
    nodes = np.array(labellings) + starts[:-1, None]
    ends = np.tile(nodes[0], len(nodes)), nodes.ravel()
    links = coo_array((np.ones(nodes.size), ends), (starts[-1],) * 2)
    components = connected_components(links, directed=False)[1]
    return np.unique(components[nodes[0]], return_inverse=True)[1]


def centres(units: Indices, points: Floats) -> Floats:
    return np.column_stack([np.bincount(units, axis) / np.bincount(units) for axis in points.T])


def regions(points: Floats, count: int) -> Indices:
    """Cut points into `count` compact regions of equal size, by recursive inertial bisection.

    Each cut is across the first principal axis of the points that it divides.
    """
    if count == 1:
        return np.zeros(len(points), int)
    centred, first = points - points.mean(axis=0), count // 2
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(centred @ direction * np.sign(direction.sum() or 1), kind="stable")
    low, high = np.split(order, [len(points) * first // count])
    found = np.empty(len(points), int)
    found[low] = regions(points[low], first)
    found[high] = first + regions(points[high], count - first)
    return found


def random_folds(units: Indices, points: Floats, folds: int, rng: np.random.Generator) -> Indices:
    """Assign whole units (groups or places) to the folds at random.

    Units are ranked by their centres first, so that neither their labels nor the order of the rows
    changes the result.
    """
    ranks = np.argsort(np.lexsort(centres(units, points).astype(np.float32).T))
    return rng.permutation(len(ranks))[ranks][units] % folds


def k_fold(fold_of: Indices) -> Iterator[Split]:
    for fold in np.unique(fold_of):
        yield fold_of != fold, fold_of == fold


def rolling_origin(times: Floats, folds: int, fold_of: Indices | None) -> Iterator[Split]:
    """Yield rolling-origin splits: predict each later period from the rows before it.

    The later half of the distinct times is cut into `folds` periods. With `fold_of`, each fold of
    units is predicted from the other units' past. Every unit is predicted in every period, so that
    the set of scored rows does not depend on the random folds.
    """
    instants = np.unique(times)
    for period in np.array_split(instants[len(instants) // 2 :], folds):
        if not len(period):
            continue
        earlier, during = times < period[0], np.isin(times, period)
        if fold_of is None:
            yield earlier, during
        else:
            for others, own in k_fold(fold_of):
                yield earlier & others, during & own
