"""Seeded properties: units, row order and threads change nothing."""

from functools import partial

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from reference.plain import XY, scattered

from gwselect import gw_lasso, gw_ridge, gwr

MODELS = {
    "lasso": gwr,
    "enet, total AIC": partial(gwr, penalty="enet", criterion="aic"),
    "plain, distance": partial(gwr, penalty="none", bw_type="distance", kernel="gaussian"),
    "linear, share": partial(gwr, degree=1, bw_type="share", tuning="bic"),
    "group, linear": partial(gwr, penalty="group", degree=1, refit=False),
    "mixed": partial(gwr, constant="x2"),
    "ridge": gw_ridge,
    "local lasso": gw_lasso,
    "global lasso": partial(gw_lasso, shrinkage="global"),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
seeds = pytest.mark.parametrize("seed", range(2))


@pytest.mark.slow
@every_model
@seeds
def test_units_only_rescale_the_coefficients(model, seed):
    data, formula, _ = scattered(seed=seed)
    data["y"] = (data["y"] * 2**20).round() / 2**20  # So that adding 10⁹ loses no digit.
    moved = data.assign(x1=data["x1"] * 1e9, x2=data["x2"] * 1e-9, y=data["y"] + 1e9)
    moved[list(XY)] = 4e6 + 1000 * data[list(XY)]
    before, after = (model(formula, table, XY) for table in (data, moved))
    np.testing.assert_allclose(after.local["bandwidth"], 1000 * before.local["bandwidth"], 1e-7)
    assert_frame_equal(after.selected, before.selected)
    restored = (after.params - [1e9, 0, 0, 0, 0]) * [1, 1e9, 1e-9, 1, 1]
    np.testing.assert_allclose(restored, before.params, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_units_in_a_glm(family):
    data, formula, _ = scattered(200)
    data["y"] = data["y"] > 0.3 if family == "binomial" else np.exp(data["y"]).round()
    moved = data.assign(x1=data["x1"] * 1e9, x2=data["x2"] * 1e-9)
    before, after = (gwr(formula, t, XY, family=family, bw_range=(90, 200)) for t in (data, moved))
    assert after.bw == before.bw
    np.testing.assert_allclose(after.params * [1, 1e9, 1e-9, 1, 1], before.params, atol=1e-6)


@pytest.mark.slow
@every_model
def test_the_scale_of_prior_weights_changes_nothing(model):
    data, formula, _ = scattered()
    before, after = (model(formula, data, XY, weights=data["a"] * by) for by in (1, 1e6))
    assert_frame_equal(after.params, before.params, rtol=1e-5)
    assert_frame_equal(after.bse, before.bse, rtol=1e-5)


@pytest.mark.slow
@every_model
@seeds
def test_row_order_and_labels(model, seed):
    data, formula, _ = scattered(seed=seed)
    data[list(XY)] = (data[list(XY)] * 14).round()  # Ties in distance, and repeated places.
    order = np.random.default_rng(seed).permutation(len(data))
    labels = [f"label {row % 50}" for row in range(len(data))]
    before = model(formula, data, XY).to_frame()
    after = model(formula, data.iloc[order].set_axis(labels), XY).to_frame()
    assert_frame_equal(after, before.iloc[order].set_axis(labels), check_exact=True)


@pytest.mark.slow
@every_model
def test_threads(model):
    data, formula, _ = scattered(1100)
    one, three = (model(formula, data, XY, n_jobs=n, progress=False) for n in (1, 3))
    assert_frame_equal(three.to_frame(), one.to_frame(), check_exact=True)
    assert_frame_equal(three.bw_search, one.bw_search, check_exact=True)
