"""The scikit-learn estimator."""

import importlib
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, scattered
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gwselect import GWSelectWarning, gwr, multiscale_gwr
from gwselect.sklearn import GWRegressor

DATA, _, _ = scattered(200)
X = DATA[["x1", "u", "x2", "v"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@parametrize_with_checks([GWRegressor(), GWRegressor(model="multiscale_gwr")])
def test_scikit_learn_s_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_it_is_the_function_by_name_or_by_position(model):
    expected, options = model("y ~ x1 + x2", DATA[:150], XY, keep="x1"), {"model": model.__name__}
    odd = X.set_axis(["y", "u", "a b+c", "v"], axis=1)
    for table, coords, kept in (odd, XY, "y"), (X.to_numpy(), (1, -1), "x0"):
        fitted = GWRegressor(coords, options={"keep": kept}, **options).fit(
            table[:150], DATA["y"][:150]
        )
        assert_allclose(fitted.predict(table[150:]), expected.predict(DATA[150:]))
        assert_allclose(np.column_stack([fitted.intercept_, fitted.coef_]), expected.params)


def test_a_grid_search_over_a_pipeline():
    scaler = make_column_transformer((StandardScaler(), ["x1", "x2"]), remainder="passthrough")
    pipeline = make_pipeline(scaler, GWRegressor(XY)).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"gwregressor__bw": [12, 70, 200]}, cv=3, error_score="raise")
    search.estimator.set_params(gwregressor__penalty="none")
    assert search.fit(X, DATA["y"]).best_params_ == {"gwregressor__bw": 70}
    assert_allclose(
        search.predict(X), gwr("y ~ x1 + x2", DATA, XY, bw=70, penalty="none").predict()
    )


def test_bad_coordinates_are_named():
    cases = [
        (XY, X.to_numpy(), "no names"),
        (("u", "vv"), X, "Did you mean 'v'"),
        ((0, 4), X, "only 4"),
        ("uv", X, "two columns"),
    ]
    for coords, table, message in cases:
        with pytest.raises(ValueError, match=message):
            GWRegressor(coords).fit(table, DATA["y"])


def test_coordinates_that_are_not_the_first_columns_get_a_warning():
    with pytest.warns(GWSelectWarning, match=r"should be \('lon', 'lat'\)"):
        fitted = GWRegressor(bw=500.0).fit(X.set_axis(["a", "b", "lon", "lat"], axis=1), DATA["y"])
    assert fitted.bw_ == 200


def test_without_scikit_learn_the_error_names_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "gwselect.sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("gwselect.sklearn")


NOISY = DATA[["u", "v", "x1", "x2"]].assign(noise=np.random.default_rng(0).normal(size=200) / 100)


def test_selectors_drop_the_noise_and_never_a_coordinate():
    for order, coords in ([0, 1, 4, 2, 3], (0, 1)), ([2, 4, 3, 0, 1], (-2, -1)):
        table = NOISY.iloc[:, order]
        selector = RFE(GWRegressor(coords, bw=80), n_features_to_select=4).fit(table, DATA["y"])
        assert list(table.columns[~selector.support_]) == ["noise"]
        assert_allclose(selector.predict(table), gwr("y ~ x1 + x2", DATA, XY, bw=80).predict())
    kept = SelectFromModel(GWRegressor(XY, bw=80), max_features=3).fit(X, DATA["y"])
    assert {"u", "v"} < set(kept.get_feature_names_out())
    with pytest.raises(ValueError, match="Put the coordinates first"):
        RFE(GWRegressor((1, 3), bw=80), n_features_to_select=3).fit(X, DATA["y"])


def test_a_parameter_is_never_overruled_by_the_options():
    options = {"bw": 30, "keep": "x1"}
    estimator = GWRegressor(XY, options=options)
    assert estimator.fit(X, DATA["y"]).bw_ == 30
    assert estimator.set_params(bw=60).fit(X, DATA["y"]).bw_ == 60
    assert estimator.options == {"keep": "x1"} and options["bw"] == 30
    with pytest.raises(ValueError, match="bw is 60, but options has 30"):
        GWRegressor(XY, bw=60, options=options).fit(X, DATA["y"])


@pytest.mark.parametrize("routing", [False, True])
def test_sample_weights_and_negative_n_jobs(routing):
    weights = np.random.default_rng(0).uniform(0.2, 3, 200)
    expected = gwr("y ~ x1 + x2", DATA, XY, bw=70, weights=weights)
    with config_context(enable_metadata_routing=routing):
        estimator = GWRegressor(XY, n_jobs=-2)
        estimator = estimator.set_fit_request(sample_weight=True) if routing else estimator
        pipeline = make_pipeline(estimator.set_params(bw=70))
        name = "sample_weight" if routing else "gwregressor__sample_weight"
        assert_allclose(
            pipeline.fit(X, DATA["y"], **{name: weights})[-1].coef_, expected.params.iloc[:, 1:]
        )
