"""The multiscale model on awkward data, and what must not change its results."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from reference.plain import XY, scattered

import gwselect
from gwselect import (
    AliasedTermWarning,
    ConvergenceWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
    datasets,
    load,
    multiscale_gwr,
)
from gwselect._cli import main

pytestmark = pytest.mark.slow

DATA, FORMULA, X = scattered(200, 3, noise=0.3)
SLOPES = ["x1", "x2", "x3"]


@pytest.fixture(params=[True, False], ids=["pooled", "classic"])
def pooling(request):
    return request.param


@pytest.fixture
def model(pooling):
    def fit(formula=FORMULA, data=DATA, coords=XY, **options):
        return multiscale_gwr(formula, data, coords, pooling=pooling, **options)

    return fit


def assert_finite(fit):
    assert np.isfinite(fit.fittedvalues).all() and np.isfinite(fit.params).all(axis=None)


@pytest.mark.parametrize("kind", ["neighbors", "distance"])
@pytest.mark.parametrize("grid", [False, True], ids=["scattered", "grid"])
def test_units_and_origins_change_nothing(model, kind, grid):
    data = gwselect.simulate("step", size=14, seed=0).assign(a=DATA["a"]) if grid else DATA
    moved = data.assign(
        x1=data["x1"] * 1e9, x2=data["x2"] * 1e-9, x3=data["x3"] + 2000, y=data["y"] * 7 + 1e9
    ).assign(u=data["u"] * 1e3 + 4e6, v=data["v"] * 1e3 + 4e6, a=data["a"] * 1e4)
    fit, other = (model(data=each, weights="a", bw_type=kind) for each in (data, moved))
    assert_allclose(other.bw, fit.bw * (1e3 if kind == "distance" else 1), 1e-9)
    assert_frame_equal(other.selected, fit.selected)
    units = np.array([1e9, 1e-9, 1]) / 7
    assert_allclose(other.params[SLOPES] * units, fit.params[SLOPES], atol=1e-5)
    assert_allclose(other.bse[SLOPES] * units, fit.bse[SLOPES], 1e-4)


@pytest.mark.parametrize("n", [200, 700])
def test_row_order_labels_and_threads_change_nothing(model, n):
    data = scattered(n, 3)[0].set_axis(np.arange(n) // 2)
    order = np.random.default_rng(0).permutation(n)
    fit, shuffled = model(data=data, n_jobs=1), model(data=data.iloc[order], n_jobs=3)
    assert_frame_equal(shuffled.to_frame(), fit.to_frame().iloc[order], check_exact=True)
    for method in "robust", "bootstrap":
        first, second = (each.conf_int(method=method, n=20, seed=1) for each in (fit, shuffled))
        assert_frame_equal(second, first.iloc[order], check_exact=True)


def test_a_dummy_that_is_constant_in_some_neighbourhoods(model, pooling):
    data = DATA.assign(d=(DATA["u"] > 0.7) * (DATA.index % 2))
    data["y"] += 2 * data["d"]
    if pooling:
        fit = model("y ~ x1 + x2 + d", data, bw={"d": 30})
        assert_allclose(fit.params["d"], 2, atol=0.6)
        assert fit.bse["d"][data["u"] < 0.2].mean() > fit.bse["d"][data["u"] > 0.8].mean()
        return
    with pytest.warns(AliasedTermWarning, match=r"NaN there: d \(\d+\)") as caught:
        fit = model("y ~ x1 + x2 + d", data, bw={"d": 30})
    west = data["u"] < 0.3
    assert len(caught) == 1 and np.isfinite(fit.fittedvalues).all()
    assert fit.params["d"][west].isna().all() and not fit.selected["d"][west].any()
    assert (fit.local["status"][west] == "aliased").all()


def test_a_predictor_that_is_nearly_always_zero(model):
    data = scattered(1000, 2)[0].assign(rare=np.arange(1000) < 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AliasedTermWarning)
        fit = model("y ~ x1 + x2 + rare", data)
    assert np.isfinite(fit.fittedvalues).all() and fit.params["x2"].between(0.2, 0.6).all()


@pytest.mark.parametrize("extra", [DATA["x1"], 3.0], ids=["twin", "constant"])
def test_an_aliased_predictor_changes_nothing_else(model, extra):
    with pytest.warns(AliasedTermWarning, match="extra"):
        fit = model(FORMULA + " + extra", DATA.assign(extra=extra))
        again = model(FORMULA + " + extra", DATA.assign(extra=extra), bw=fit.bw)
    assert_frame_equal(fit.params.drop(columns="extra"), model().params)
    assert_frame_equal(again.params, fit.params)
    assert fit.params["extra"].isna().all() and fit.scales["verdict"]["extra"] == "aliased"


@pytest.mark.parametrize("places", [2, 3, 5, 20])
@pytest.mark.parametrize("kind", ["neighbors", "distance", "share"])
def test_many_rows_at_few_places(model, places, kind):
    where = DATA.loc[DATA.index % places, list(XY)].to_numpy()
    fit = model(coords=where, bw_type=kind)
    assert_finite(fit)
    assert np.isfinite(fit.bse["x2"]).all()


def test_few_rows(model):
    fit = model(data=DATA[:20])
    assert_finite(fit)
    assert np.isfinite(fit.cv_rmse) and "20 used" in str(fit.summary())
    assert_finite(model(data=DATA[:6]))
    with pytest.raises(ValueError, match="too few rows"):
        model(data=DATA[:5])


def test_an_island_with_a_distance_bandwidth(model):
    data = DATA.assign(u=DATA["u"].mask(DATA.index == 0, 9))
    with pytest.warns(SparseNeighborhoodWarning, match='1 of 200 .*"neighbors"'):
        fit = model(data=data, bw=[0.5] * 4, bw_type="distance")
    assert fit.local["status"][0] == "too_few_neighbors" and fit.params.loc[0].isna().all()
    assert np.isfinite(fit.params[1:]).all(axis=None)
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 2 "):
        assert fit.predict(DATA[:2].assign(v=[0.5, 40])).isna().tolist() == [False, True]
    with pytest.warns(SparseNeighborhoodWarning) as caught:
        searched = model(data=data, bw_type="distance")
    assert "1 of 200 rows lie far from all the others" in str(caught[0].message)
    assert np.isfinite(searched.params[1:]).all(axis=None)


def test_no_spatial_variation(model):
    noises = np.random.default_rng(0).normal(size=(10, 200))
    fits = [model(data=DATA.assign(y=DATA["x1"] + noise), tuning="bic") for noise in noises]
    flat = [fit for fit in fits if (fit.bw == 200).all()]
    assert len(flat) >= 8 and "a global model is enough" in " ".join(str(flat[0].summary()).split())


@pytest.mark.parametrize(
    "y",
    [1 + 2 * DATA["x1"], 5.0, 0.0, DATA["y"].where(DATA["u"] > 0.4, 0.0), DATA["eta"]],
    ids=["perfect", "constant", "zero", "zero in a region", "no noise"],
)
def test_exact_responses(model, y):
    fit = model(data=DATA.assign(y=y))
    assert_finite(fit)
    assert fit.bw["x3"] > 20 and np.isfinite(fit.cv_rmse)
    assert not fit.conf_int(method="robust").isna().any(axis=None)
    if np.ndim(y) == 0 or y.name == "x1":
        assert_allclose(fit.fittedvalues, y, atol=1e-10)
        assert (fit.bw == 200).all() and not fit.selected[["x2", "x3"]].any(axis=None)


def test_missing_values(model):
    data = DATA.copy()
    for row, name in enumerate(["y", "x1", "a", "u"]):
        data.loc[row, name] = np.nan
    with pytest.warns(MissingDataWarning, match="4 of 200"):
        fit = model(data=data, weights="a")
    assert_frame_equal(fit.params, model(data=DATA[4:], weights="a").params)
    assert np.isfinite(fit.predict(data[:1])).all()
    with pytest.warns(MissingDataWarning):
        assert fit.predict(data[1:2]).isna().all()
    with pytest.warns(MissingDataWarning):
        assert fit.at([(np.nan, 0.5), (0.5, 0.5)]).bse["x2"].isna().tolist() == [True, False]


def test_the_date_line_and_the_pole(model):
    def fit(lon, lat=40 + 10 * DATA["v"]):
        return model(data=DATA.assign(lon=lon, lat=lat), coords=("lon", "lat"))

    home, lon = fit(10 * DATA["u"]), 175 + 10 * DATA["u"]
    for moved in fit(lon), fit((lon + 180) % 360 - 180):
        assert_allclose(moved.params, home.params, atol=1e-6)
    assert 50 < home.scales["radius"]["x1"] < 1000
    assert_finite(fit(360 * DATA["u"], (80 + 11 * DATA["v"]).clip(upper=90)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bw": 50}, "dict by term name.*4 coefficients"),
        ({"bw": [50, 60]}, "got 2 values"),
        ({"bw": {"x11": 50}}, "Did you mean 'x1'"),
        ({"bw": {"x1": np.nan}}, "bw of 'x1' must be a finite"),
        ({"bw": {"x1": 50.5}}, "whole number"),
        ({"bw": {"x1": 201}}, "200 rows"),
        ({"bw": {"x1": 50}, "constant": "x1"}, "both name x1"),
        ({"penalty": "enet"}, "penalty must be one of"),
        ({"pooling": "no"}, "pooling must be one of"),
        ({"weights": -DATA["a"]}, "weights"),
        ({"family": "poisson"}, "The response y"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        multiscale_gwr(FORMULA, DATA, XY, **options)


def test_forms_of_bw_and_of_formulas(model):
    data = DATA.assign(g=list("abc") * 66 + ["a", "b"])
    bw = {"(Intercept)": np.int64(100), "x1": 90.0, "g": 150, "g[T.c]": 120}
    fit = model("y ~ x1 + g", data, DATA[list(XY)].to_numpy().tolist(), bw=bw)
    assert fit.bw.tolist() == [100, 90, 150, 120]
    with pytest.raises(ValueError, match="'z'"):
        fit.predict(data.assign(g="z"), DATA[list(XY)])
    assert model(bw=[None, 50, None, None]).bw["x1"] == 50
    through_zero = model("y ~ x1 + x2 - 1")
    assert_allclose(
        (through_zero.params * DATA[["x1", "x2"]]).sum(axis=1), through_zero.fittedvalues
    )
    level = model("y ~ 1", DATA.assign(y=DATA["y"] - DATA["eta"] + 2 * DATA["v"]))
    assert_allclose(level.params["Intercept"], 2 * DATA["v"], atol=0.45)
    assert "Intercept" in str(level.summary())


def test_prediction_leaves_the_fit_alone(model):
    fit, many = model(), pd.concat([DATA] * 3)
    before = fit.to_frame()
    assert_allclose(fit.predict(many), np.tile(fit.fittedvalues, 3), atol=1e-7)
    assert_allclose(fit.predict(DATA[5:6]), fit.fittedvalues[5:6], atol=1e-7)
    assert_frame_equal(fit.to_frame(), before)


def test_polygons_and_another_crs(model):
    counties = datasets.load_georgia(geometry=True)
    fit = model("PctPov ~ PctBlack + PctBach", counties, None)
    assert_allclose(fit.predict(counties.to_crs(4326)), fit.fittedvalues, atol=0.02)
    assert fit.to_geodataframe().crs == counties.crs


@pytest.mark.parametrize(
    ("family", "y", "stabilised"),
    [
        ("poisson", (DATA.index % 25 == 0) * 3, None),
        ("poisson", (DATA["u"] > 0.5) * (1 + DATA.index % 4), None),
        ("binomial", DATA["x1"] > 0, True),
        ("binomial", (DATA["u"] > 0.5) & (DATA["x1"] > 0), None),
    ],
    ids=["few events", "empty region", "separated", "locally separated"],
)
def test_separated_and_one_sided_outcomes(model, family, y, stabilised):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The effect of x1 is curved")  # It is a step.
        fit = model(data=DATA.assign(y=y), family=family)
    assert_finite(fit)
    assert np.isfinite(fit.predict(DATA.assign(u=DATA["v"]))).all()
    assert fit.fittedvalues.mean() == pytest.approx(np.mean(y), abs=0.1)
    (status,) = set(fit.local["status"])
    assert status == "stabilized" if stabilised else status in ("ok", "stabilized")
    assert [w.category for w in caught] == [ConvergenceWarning] * (status != "ok")


@pytest.mark.parametrize("family", ["gaussian", "negbin"])
@pytest.mark.usefixtures("two_folds")
def test_a_loaded_or_pickled_fit_does_all_that_the_original_did(model, family, tmp_path):
    data = DATA.assign(y=np.exp(DATA["y"]).round())[::-1]
    fit = model(data=data, family=family, weights="a", keep="x2")
    fit.save(tmp_path / "fit.gws")
    for other in load(tmp_path / "fit.gws"), pickle.loads(pickle.dumps(fit)):
        assert str(other.summary()) == str(fit.summary())
        assert_frame_equal(other.to_frame(), fit.to_frame(), check_exact=True)
        assert_frame_equal(other.scales, fit.scales, check_exact=True)
        assert_series_equal(other.predict(DATA[:9]), fit.predict(DATA[:9]), check_exact=True)
        assert_frame_equal(other.at([(0.5, 0.5)]).to_frame(), fit.at([(0.5, 0.5)]).to_frame())
        assert_frame_equal(other.conf_int(method="robust"), fit.conf_int(method="robust"))
        assert len(other.plot_search().axes[0].lines) == 4


def test_pictures():
    fit = multiscale_gwr(FORMULA, DATA, XY, tuning="bic")
    axes = fit.plot_scales().axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(fit.params)
    dots = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "o"]
    assert fit.scales["radius"]["x1"] in dots and axes.texts[-1].get_text() == "absent"
    assert [line.get_ydata()[-1] for line in fit.plot_search().axes[0].lines] == fit.bw.tolist()
    assert fit.plot("x1", what="significant").axes[0].get_title() == "x1"
    assert fit.collinearity().vif.shape == (200, 3)
    with pytest.raises(ValueError, match="no search"):
        multiscale_gwr(FORMULA, DATA, XY, bw=fit.bw).plot_search()


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    flags = "--model", "multiscale_gwr", "--no-pooling", "--bw", '{"x1": 60}', "--out", "local.csv"
    assert main(["fit", "data.csv", FORMULA, "--coords", *XY, *flags, "--progress"]) == 0
    printed, fit = capsys.readouterr(), partial(multiscale_gwr, pooling=False, bw={"x1": 60})
    assert "Scales:" in printed.out and "Searching" in printed.err
    assert_allclose(
        pd.read_csv("local.csv")["coef_x1"], fit(FORMULA, DATA, XY).params["x1"], atol=1e-7
    )


@pytest.mark.parametrize("tuning", ["aic", "bic"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_group_without_events_keeps_its_term(model, family, tuning):
    rng, exposed = np.random.default_rng(0), DATA.index < 15
    y = rng.poisson(4, 200) if family == "poisson" else rng.random(200) < 0.6
    with pytest.warns(ConvergenceWarning, match="stabilised"):
        data = DATA.assign(d=1 * exposed, y=y * ~exposed)
        fit = model("y ~ x1 + d", data, family=family, tuning=tuning, bw={"d": 200})
    assert (fit.params["d"] < -3).all() and fit.fittedvalues[exposed].max() < 0.1 * y.mean()


@pytest.mark.parametrize("n", [200, 2100])
def test_a_level_with_one_row(model, n):
    data = scattered(n, 2)[0].assign(d=np.arange(n) == 5, y=lambda table: table["y"] + 1000)
    fit, without = model("y ~ x1 + x2 + d", data, constant="d"), model("y ~ x1 + x2", data)
    assert fit.cv_rmse == pytest.approx(without.cv_rmse, 0.03)
    usual = np.ptp(fit.conf_int().iloc[5, -2:])
    for method in "robust", "bootstrap":
        assert np.ptp(fit.conf_int(method=method, seed=0).iloc[5, -2:]) > 0.4 * usual


def test_an_intercept_that_is_held_constant(model):
    fit = model(data=DATA.assign(x1=DATA["x1"] + 1), constant="Intercept")
    assert fit.params["Intercept"].nunique() == 1 < fit.params["x1"].nunique()


def test_without_a_penalty_steady_terms_are_often_constant():
    tables = (scattered(200, 4, seed)[0] for seed in range(5))
    fits = [multiscale_gwr(FORMULA + " + x4", data, XY, penalty="none") for data in tables]
    assert np.mean([fit.scales["verdict"]["x2":] == "constant" for fit in fits]) > 0.5


def test_much_over_dispersed_counts_converge(model):
    data, rng = scattered(600, 2)[0], np.random.default_rng(0)
    mean = np.exp(1 + data["eta"] + 2 * np.sin(9 * data["v"]) + rng.normal(size=600))
    data["y"] = rng.negative_binomial(0.4, 0.4 / (0.4 + mean))
    assert (model("y ~ x1 + x2", data, family="negbin").local["status"] == "ok").all()
