"""A place far from all others is named, and does not decide the search, whatever its rows."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from reference.plain import XY, words

from gwselect import SparseNeighborhoodWarning, gw_lasso, gw_ridge, gwr, multiscale_gwr

classic = partial(multiscale_gwr, pooling=False)
MODELS = {
    "lasso": gwr,
    "plain": partial(gwr, penalty="none"),
    "distance": partial(gwr, bw_type="distance"),
    "share": partial(gwr, bw_type="share"),
    "mixed": partial(gwr, constant="Intercept"),
    "pooled": multiscale_gwr,
    "classic": classic,
    "classic, distance": partial(classic, bw_type="distance"),
}
WHEELER = {"ridge": gw_ridge, "global lasso": partial(gw_lasso, shrinkage="global")}


def sites(count, visits=1):
    rng = np.random.default_rng(count)
    u, v = rng.random((count, 2)).repeat(visits, axis=0).T
    x, noise = rng.normal(size=(2, len(u)))
    slope, site = 1 + np.sin(6 * u) * np.cos(5 * v), np.arange(len(u)) // visits
    columns = {"u": 1000 + u, "v": 1000 + v, "x": x, "slope": slope, "site": site}
    return pd.DataFrame(columns | {"y": slope * x + 0.3 * noise})


def moved(data, rows, u, v):
    return data.assign(
        u=data["u"].mask(data.index < rows, u), v=data["v"].mask(data.index < rows, v)
    )


def error_and_warnings(model, data, rows, **options):
    """Return the slope's error past the first `rows`, and the warnings' text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model("y ~ x", data, XY, **options)
    errors = (fit.params["x"] - data["slope"]).loc[rows:]
    return np.sqrt(np.mean(errors.to_numpy() ** 2)), [str(each.message) for each in caught]


@pytest.mark.parametrize("model", (MODELS | WHEELER).values(), ids=MODELS | WHEELER)
def test_rows_at_the_origin_are_suspected_and_leave_the_search_alone(model):
    data = sites(500)
    alone = error_and_warnings(model, data[8:], 8)[0]
    error, (message, *_) = error_and_warnings(model, moved(data, 8, 0, 0), 8)
    assert error < 1.1 * alone
    assert message.startswith("8 of 500 rows lie far from all the others, at (0, 0) in row 0.")
    assert "missing coordinates" in message


@pytest.mark.parametrize("distance", [2, 100])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_an_island_with_several_visits(model, distance):
    data = sites(41, 4)
    alone = error_and_warnings(model, data[4:], 4, groups="site")[0]
    island = moved(data, 4, 1000 + distance, 1000.5)
    error, (message, *_) = error_and_warnings(model, island, 4, groups="site")
    assert error < 1.1 * alone
    assert f"4 of 164 rows lie far from all the others, at ({1000 + distance}, 1000.5)" in message


def test_a_lonely_place_nearer_than_that_counts_once_however_many_rows_it_has():
    data = sites(500)
    alone = error_and_warnings(gwr, data[8:], 8)[0]
    error, messages = error_and_warnings(gwr, moved(data, 8, 1001.6, 1000.5), 8)
    assert error < 1.1 * alone and not messages


def test_only_a_distance_bandwidth_must_reach_such_a_place():
    with pytest.warns(SparseNeighborhoodWarning, match="most isolated location"):
        gwr("y ~ x", moved(sites(500), 8, 1001.5, 1000.5), XY, bw_type="distance")


def test_the_summary_names_it_and_degrees_are_no_different():
    data = moved(sites(200).eval("u = u - 1090").eval("v = v - 957"), 3, 0, 0)
    with pytest.warns(SparseNeighborhoodWarning, match="missing coordinates"):
        fit = gwr("y ~ x", data, XY, longlat=True)
    assert "3 of 200 rows lie far from all the others" in words(fit) and fit.bw < 60


def test_at_a_given_bandwidth_a_real_place_gets_only_a_note():
    fit = gwr("y ~ x", moved(sites(200), 5, 1005, 1000.5), XY, bw=50)
    assert "5 of 200 rows lie far from all the others, at (1005, 1000.5)" in words(fit)


def test_a_far_region_with_sites_of_its_own_is_not_remote():
    data = sites(200)
    data.loc[:9, "u"] += 30
    assert not error_and_warnings(gwr, data, 0)[1]


def test_nor_is_the_countryside_around_a_dense_town():
    data = sites(500)
    data.loc[40:, list(XY)] = 1000.5 + 0.03 * np.random.default_rng(0).standard_t(2, (460, 2)).clip(
        -15, 15
    )
    assert not error_and_warnings(gwr, data, 0, bw=100)[1]
