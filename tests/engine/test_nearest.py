"""The compiled searches for neighbours, against sorting and SciPy's tree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.plain import scattered
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gwselect import gwr
from gwselect._engine import Bandwidth, Smoother
from gwselect._engine.bandwidth import kth_distance
from gwselect._engine.dense import dense_if_small
from gwselect._space.geometry import Space, tree_order
from gwselect._space.neighbours import nearest


def in_tree_order(points):
    points = np.column_stack([points, np.zeros(len(points))])
    return points[tree_order(points)]


def layout(kind, n):
    rng = np.random.default_rng(3)
    even, side = rng.random((n, 2)), int(np.sqrt(n))
    scales = 10.0 ** rng.integers(-9, 0, 12)[np.arange(n) % 12, None]
    layouts = {
        "even": even,
        "grid": np.indices((side, side)).reshape(2, -1).T / side,
        "repeated": even[rng.integers(min(n, 9), size=n)],
        "clusters of all sizes": even[np.arange(n) % 12] + scales * rng.normal(size=(n, 2)),
        "line": even * [1, 0],
    }
    return in_tree_order(layouts[kind])


KINDS = pytest.mark.parametrize(
    "kind", ["even", "grid", "repeated", "clusters of all sizes", "line"]
)


@KINDS
def test_the_distance_to_the_kth_row(kind):
    points = layout(kind, 1111)
    elsewhere = in_tree_order(np.random.default_rng(4).normal(0.5, 1, (77, 2)))
    for targets in points, elsewhere, points[::-53]:
        expected = np.sort(cdist(targets, points), axis=1)
        for k in 1, 2, 31, 124, 700, len(points):
            found = kth_distance(Space.of(points, False), targets, k, positive=False)
            assert_allclose(found, expected[:, k - 1], rtol=1e-14)


@KINDS
@pytest.mark.parametrize(("knots", "k"), [(400, 1), (400, 9), (400, 25), (16, 9), (4, 4)])
def test_the_nearest_knots_of_a_raster_s_cells(kind, knots, k):
    tree, cells = KDTree(layout(kind, knots)), 1.4 * layout("grid", 140**2) - 0.2
    (chords, found), (expected, own) = nearest(tree, cells, k), tree.query(cells, range(1, k + 1))
    assert_allclose(chords, expected, rtol=1e-14)
    assert_allclose(np.linalg.norm(tree.data[found] - cells[:, None], axis=2), chords, rtol=1e-14)
    if k > 1 and kind != "clusters of all sizes":  # All but the last are the parents.
        assert_array_equal(np.sort(found[:, :-1]), np.sort(own[:, :-1]))


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize("longlat", [False, True])
@pytest.mark.parametrize("kind", ["even", "grid", "repeated"])
def test_dense_neighbourhoods_are_those_of_the_bandwidth(kind, longlat):
    data, formula, _ = scattered(144, 2)
    fit = gwr(formula, data, 30 * layout(kind, 144)[:, :2], longlat=longlat, bw=144, penalty="none")
    sample = fit._model.design.sample
    for k in 5, 40, 144:
        sources = dense_if_small(Bandwidth(k), sample), Bandwidth(k)
        dense, usual = (Smoother(sample, each).around(sample.targets()) for each in sources)
        assert type(dense) is not type(usual)
        assert_allclose(dense.radius, usual.radius, rtol=1e-12)
        assert_allclose(dense.products().gram, usual.products().gram, atol=1e-9)
