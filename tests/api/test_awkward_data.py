"""Data that breaks other GWR software, in every model."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from reference.plain import XY, kernel_weights, scattered, wls

from gwselect import (
    AliasedTermWarning,
    ConvergenceWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
    gw_lasso,
    gw_ridge,
    gwr,
)

DATA, FORMULA, X = scattered(150, p=3)


def in_time(formula, data, coords, **options):
    """Each row is a group, and all times count nearly alike, so the numbers are plain `gwr`'s."""
    rows = np.arange(len(data))
    groups = rows if len(rows) >= 20 else None  # Fewer get a warning of their own.
    return gwr(formula, data, coords, groups=groups, time=rows % 5, bw_time=1e9, **options)


MODELS = {
    "time and groups": in_time,
    "lasso": gwr,
    "enet": partial(gwr, penalty="enet", l1_ratio=0.5),
    "group": partial(gwr, penalty="group"),
    "plain": partial(gwr, penalty="none"),
    "linear": partial(gwr, degree=1),
    "mixed": partial(gwr, constant="x2"),
    "ridge": gw_ridge,
    "local lasso": gw_lasso,
    "global lasso": partial(gw_lasso, shrinkage="global"),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@every_model
def test_a_dummy_that_is_constant_in_some_neighbourhoods(model):
    data = DATA.assign(east=np.where(DATA["u"] > 0.7, "yes", "no"))
    with pytest.warns(AliasedTermWarning) as caught:
        fit = model(FORMULA + " + east", data, XY, bw=45)
    near = kernel_weights(data, 45) > 0
    flat = np.array([data["east"][row].nunique() == 1 for row in near])
    assert len(caught) == 1 and f"At {flat.sum()} of 150" in str(caught[0].message)
    assert (fit.params["east[T.yes]"].isna() == flat).all()
    assert not fit.selected["east[T.yes]"][flat].any()
    assert np.isfinite(fit.fittedvalues).all() and "have a NaN coefficient" in str(fit.summary())


def test_a_predictor_that_is_non_zero_in_two_rows_of_a_thousand():
    data, formula, _ = scattered(1000)
    with pytest.warns(AliasedTermWarning):
        fit = gwr(formula + " + rare", data.assign(rare=1.0 * (data.index < 2)), XY)
    lost = fit.params["rare"].isna()
    assert 0 < lost.sum() < 1000 and np.isfinite(fit.cv_rmse)
    np.testing.assert_allclose(
        fit.params[lost].iloc[:, :-1], gwr(formula, data, XY, bw=fit.bw).params[lost]
    )


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("extra", [DATA["x1"], 7.3, 2 * DATA["x1"] - DATA["x3"] + 1])
def test_an_aliased_predictor_changes_nothing_else(model, extra):
    with pytest.warns(AliasedTermWarning, match="extra"):
        fit = model(FORMULA + " + extra", DATA.assign(extra=extra), XY)
    assert fit.params["extra"].isna().all()
    pd.testing.assert_frame_equal(fit.params.iloc[:, :-1], model(FORMULA, DATA, XY).params)


@every_model
def test_more_rows_at_one_place_than_neighbours(model):
    data = DATA.copy()
    data.loc[:59, list(XY)] = 0.5
    fit = model(FORMULA, data, XY, bw=40, kernel="gaussian")
    nearest = np.hypot(data["u"][60:] - 0.5, data["v"][60:] - 0.5).min()
    np.testing.assert_allclose(fit.local["bandwidth"][:60], nearest)
    assert np.isfinite(fit.params).all(axis=None)
    assert np.isfinite(model(FORMULA, data, XY).fittedvalues).all()


def test_a_crowded_place_is_fitted_to_its_own_rows():
    data = DATA.copy()
    data.loc[:59, list(XY)] = 0.5
    with pytest.warns(SparseNeighborhoodWarning, match="2 of 150"):  # Their 40th is the crowd.
        fit = gwr(FORMULA, data, XY, bw=40, penalty="none")
    np.testing.assert_allclose(fit.params.loc[0], wls(X[:60], data["y"][:60], np.ones(60)))


@every_model
def test_twenty_rows_fit_and_five_are_refused(model):
    fit = model(FORMULA, DATA[:20], XY)
    assert np.isfinite(fit.params).all(axis=None) and "20 used" in str(fit.summary())
    with pytest.raises(ValueError, match="too few rows: 5 for 4 coefficients"):
        model(FORMULA, DATA[:5], XY)


def test_a_bandwidth_too_small_everywhere_is_refused():
    with pytest.raises(ValueError, match="no location has enough neighbours"):
        gwr(FORMULA, DATA, XY, bw=4)


@every_model
def test_a_far_island_under_a_distance_bandwidth(model):
    data = DATA.copy()
    data.loc[0, "u"] = 50
    with pytest.warns(SparseNeighborhoodWarning, match='1 of 150.*"neighbors"'):
        fit = model(FORMULA, data, XY, bw=0.6, bw_type="distance")
    assert fit.local["status"].tolist() == ["too_few_neighbors"] + ["ok"] * 149
    assert fit.params.loc[0].isna().all() and np.isfinite(fit.params[1:]).all(axis=None)
    assert "1 of 150 locations have too few" in str(fit.summary())


@pytest.mark.parametrize("penalty", ["none", "lasso"])
def test_no_spatial_variation_calls_for_a_global_model(penalty):
    # Every place holds the same three residuals, so no neighbourhood differs from another.
    rows = pd.DataFrame({"x": [-1, 0, 1], "y": [-1.5, -1, 2.5]})
    fit = gwr("y ~ x", DATA[list(XY)][:60].merge(rows, "cross"), XY, penalty=penalty)
    assert fit.bw == 180
    assert "a global model is enough" in " ".join(str(fit.summary()).split())


@every_model
def test_a_perfect_fit(model):
    fit = model(FORMULA, DATA.assign(y=1 + 2 * DATA["x1"] + DATA["x2"]), XY)
    np.testing.assert_allclose(fit.params, np.tile([1, 2, 1, 0], (150, 1)), rtol=0, atol=1e-12)
    assert fit.bw == 150
    gaps = re.findall(r"(?m)^(\S+) .*\b(?:NA|nan|inf)\b", str(fit.summary()))
    # The local lasso has no cross-validated error, and the global model no optimistic one.
    assert gaps == (["Cross-validated", "Optimistic"] if model is gw_lasso else [])


@pytest.mark.parametrize("level", [0.0, 3.7])
@pytest.mark.parametrize("criterion", ["cv", "cv_abs", "aic", "aicc", "gcv"])
def test_a_response_that_is_constant_in_a_region(criterion, level):
    data = DATA.assign(y=level + DATA["y"] * (DATA["u"] > 0.45))
    fit = gwr(FORMULA, data, XY, criterion=criterion)
    assert np.isfinite(fit.params).all(axis=None) and np.isfinite(fit.aic_total)
    assert fit.bw > fit.bw_search["bw"][np.isfinite(fit.bw_search["score"])].min()


@pytest.mark.parametrize("model", [gwr, gw_ridge, gw_lasso])
def test_missing_values_drop_their_rows_from_everything(model):
    data = DATA.copy()
    for row, name in enumerate(["y", "x2", "a", "u", "eta"]):
        data.loc[row, name] = np.nan
    with pytest.warns(MissingDataWarning, match="4 of 150") as caught:
        fit = model(FORMULA, data, XY, weights="a")
    assert len(caught) == 1 and "146 used, 4 dropped" in str(fit.summary())
    pd.testing.assert_frame_equal(fit.params, model(FORMULA, DATA[4:], XY, weights="a").params)


@pytest.mark.parametrize(
    ("name", "value"), [("y", np.inf), ("x2", -np.inf), ("u", np.inf), ("a", np.inf), ("a", -1)]
)
def test_impossible_values_are_named_by_column_and_row(name, value):
    data = DATA.rename(index=lambda row: f"r{row}")
    data.loc[["r7", "r9"], name] = value
    with pytest.raises(ValueError, match=rf"\b{name}\b.*row 'r7'"):
        gwr(FORMULA, data, XY, weights="a")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
@pytest.mark.parametrize("options", [{}, {"penalty": "none"}, {"constant": "x2"}, {"degree": 1}])
def test_a_region_without_events(family, options):
    events = (DATA["u"] > 0.6) * np.random.default_rng(0).poisson(np.exp(DATA["x1"] / 2))
    data = DATA.assign(y=events > 0 if family == "binomial" else events)
    with pytest.warns(ConvergenceWarning, match="stabilised") as caught:
        fit = gwr(FORMULA, data, XY, family=family, bw=50, **options)
    empty = kernel_weights(data, 50) @ data["y"] == 0
    assert len(caught) == 1 and (fit.local["status"][empty] == "stabilized").all()
    assert fit.params.abs().max(axis=None) < 50 and fit.fittedvalues[empty].max() < 0.1
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        assert np.isfinite(gwr(FORMULA, data, XY, family=family, **options).cv_rmse)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["none", "lasso", "enet", "group"])
def test_complete_separation(penalty):
    data = DATA.assign(y=DATA["x1"] > 0)
    with pytest.warns(ConvergenceWarning):
        fit = gwr(FORMULA, data, XY, family="binomial", penalty=penalty)
    assert (fit.local["status"] == "stabilized").all() and fit.params["x1"].between(1, 50).all()
    with pytest.warns(ConvergenceWarning, match="150 of 150"):
        assert ((fit.predict(data) > 0.5) == data["y"]).mean() > 0.95
