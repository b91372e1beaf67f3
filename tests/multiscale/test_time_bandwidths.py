"""`multiscale_gwr` in time: a scale for each term, against dense versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import dense_multiscale as dense
from reference.panels import FORMULA, design, panel
from reference.plain import XY, words

from gwselect import AliasedTermWarning, SparseNeighborhoodWarning, load, multiscale_gwr

PANEL = panel(1, sites=40, visits=6, lasting=0, change=1)
HOLED = PANEL.assign(t=PANEL["t"] ** 1.5).sample(frac=0.8, random_state=0)
SCATTERED = panel(2, sites=40, visits=6, lasting=0, change=1, jitter=0.1)
SCATTERED["t"] += np.random.default_rng(0).random(len(SCATTERED))
BW, TIME_BWS = [150, 60, 120, 90], [4.0, 1.5, np.inf, 9.0]
GIVEN = {"time": "t", "bw": BW, "bw_time": TIME_BWS, "penalty": "none"}
BOTH = pytest.mark.parametrize("pooling", [True, False], ids=["pooled", "classic"])


def coefficients(expected, data):
    return (expected.operators @ data["y"].to_numpy()).T


@pytest.mark.parametrize("data", [PANEL, HOLED, SCATTERED], ids=["panel", "holed", "scattered"])
def test_classic_equals_the_dense_version(data):
    fit = multiscale_gwr(FORMULA, data, XY, pooling=False, **GIVEN)
    expected = dense.classic(data, design(data), BW, np.ones(len(data)), time_bws=TIME_BWS)
    assert_allclose(fit.params, coefficients(expected, data), atol=1e-7)
    assert_allclose(fit.bse, np.sqrt(expected.variances * fit.dispersion), 1e-4)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-7)
    assert fit.bw_time.tolist() == TIME_BWS == fit.scales["bw_time"].tolist()


@pytest.mark.slow
def test_so_it_does_on_more_rows_with_errors_close_to_the_dense_ones():
    data, bw, time_bws = panel(3, 1600, 1, lasting=0), [1500, 900], [0.6, 0.3]
    data["t"] = np.random.default_rng(0).random(1600)
    fit = multiscale_gwr(
        "y ~ x1", data, XY, pooling=False, **GIVEN | {"bw": bw, "bw_time": time_bws}
    )
    expected = dense.classic(data, design(data)[:, :2], bw, np.ones(1600), time_bws=time_bws)
    assert_allclose(fit.params, coefficients(expected, data), atol=1e-7)
    misses = fit.bse / np.sqrt(expected.variances * fit.dispersion) - 1
    assert (np.sqrt((misses**2).mean()) < 0.06).all()


def kriged(fit, data, weights):
    smoothing = fit._model.fit_state.smoothing
    field, smoothness = smoothing.components()[2], smoothing.others["smoothness"]
    shape = field.functions, field.local, field.levels
    in_time = dense.change_over_time(
        data, TIME_BWS, smoothing.others["log_interaction"], smoothness, *shape
    )
    return dense.pooled(data, design(data), BW, smoothness, weights, unit=1, in_time=in_time)


def test_pooled_equals_the_dense_version():
    data = PANEL.assign(t=PANEL["t"] ** 1.5).sample(frac=1, random_state=0)
    fit = multiscale_gwr(FORMULA, data, XY, **GIVEN)
    expected = kriged(fit, data, np.ones(len(data)))
    assert_allclose(fit.params, coefficients(expected, data), atol=1e-7)
    assert_allclose(fit.scales["enp"], expected.traces, 1e-3)
    misses = fit.bse / np.sqrt(expected.variances * fit.dispersion) - 1
    assert (np.sqrt((misses**2).mean()) < 0.06).all()  # They rest on 128 draws.


def test_between_times_the_pooled_model_is_straight_and_beyond_them_level():
    fit, places = multiscale_gwr(FORMULA, PANEL, XY, **GIVEN), PANEL[:20:6]
    first, second, last = (fit.at(places, time=t).params for t in (2, 3, 5))
    assert_allclose(first, fit.params[2:22:6], atol=1e-9)
    assert_allclose(fit.at(places, time=2.25).params, 0.75 * first + 0.25 * second, atol=1e-9)
    with pytest.warns(SparseNeighborhoodWarning, match="after the last"):
        assert_allclose(fit.at(places, time=40).params, last, atol=1e-9)


@BOTH
def test_all_time_is_the_model_without_time(pooling):
    options = {"pooling": pooling, "bw": BW}
    timed = multiscale_gwr(FORMULA, SCATTERED, XY, time="t", bw_time=np.inf, **options)
    assert_allclose(
        timed.params, multiscale_gwr(FORMULA, SCATTERED, XY, **options).params, atol=1e-8
    )


@BOTH
@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_each_term_finds_its_own_scales(pooling, family):
    data, rng = panel(201, lasting=0), np.random.default_rng(0)
    b1, b2 = data["u"], 0.5 * np.sin(2 * np.pi * data["t"] / 12)
    eta = 1 + b1 * data["x1"] + b2 * data["x2"]
    data["y"] = (
        rng.poisson(np.exp(eta)) if family == "poisson" else eta + 0.5 * rng.normal(size=1440)
    )
    fit = multiscale_gwr(FORMULA, data, XY, time="t", tuning="bic", pooling=pooling, family=family)
    assert np.isfinite(fit.bw_time).tolist() == [False, False, True, False]
    assert fit.bw["x1"] < 700 and fit.bw["x2"] == 1440 and fit.bw_time["x2"] < 3
    assert fit.scales["verdict"]["x3"] == "absent"
    assert np.mean((fit.params["x2"] - b2) ** 2) < 0.03 * b2.var()
    again = multiscale_gwr(
        FORMULA,
        data,
        XY,
        time="t",
        tuning="bic",
        pooling=pooling,
        family=family,
        bw=fit.bw,
        bw_time=fit.bw_time,
    )
    assert_allclose(again.params, fit.params, atol=1e-6)


@BOTH
def test_the_summary_says_when_time_does_not_matter(pooling):
    fit = multiscale_gwr(
        "y ~ x1", panel(4, 30, 5, lasting=0), XY, time="t", tuning="bic", pooling=pooling
    )
    assert "Time does not matter" in str(fit.summary()) and len(fit.plot("x1").axes) == 1


def test_a_constant_term_is_constant_in_time_too():
    fit = multiscale_gwr(FORMULA, PANEL, XY, time="t", constant="x1")
    assert fit.params["x1"].nunique() == 1 and fit.bw_time["x1"] == np.inf
    for bad, message in [
        ([1, 2], "bw_time must be a dict"),
        ({"x9": 2}, "bw_time: "),
        ({"x1": -2}, "bw_time of 'x1' must"),
    ]:
        with pytest.raises(ValueError, match=message):
            multiscale_gwr(FORMULA, PANEL, XY, time="t", bw_time=bad)


def test_with_past_only_what_the_early_rows_cannot_tell_is_nan():
    data = SCATTERED.assign(late=(SCATTERED["t"] > 3) * SCATTERED["x3"])
    with (
        pytest.warns(SparseNeighborhoodWarning, match="14 of 240 .* too few earlier rows"),
        pytest.warns(AliasedTermWarning, match="late"),
    ):
        fit = multiscale_gwr("y ~ x1 + late", data, XY, time="t", past_only=True, penalty="none")
    assert (
        fit.params["late"][data["t"] <= 3].isna().all()
        and fit.params["late"][data["t"] > 3.5].notna().all()
    )
    assert fit.fittedvalues.isna().sum() == 14 and np.isfinite([fit.aicc, fit.cv_rmse]).all()


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.usefixtures("two_folds")
def test_saved_with_groups_and_dates(pooling, past_only, tmp_path):
    data = panel(5, 30, 4, change=1).assign(
        t=lambda d: pd.Timestamp("2020") + pd.to_timedelta(d["t"], "W")
    )
    options = {"time": "t", "groups": "site", "past_only": past_only, "pooling": pooling}
    fit = multiscale_gwr("y ~ x1 + x2", data, XY, **options)
    fit.save(tmp_path / "fit.gws")
    again, new = load(tmp_path / "fit.gws"), data[:9].assign(u=0.5)
    assert_frame_equal(again.to_frame(), fit.to_frame(), check_exact=True)
    assert_frame_equal(again.at(new).to_frame(), fit.at(new).to_frame())
    assert_frame_equal(again.conf_int(method="robust"), fit.conf_int(method="robust"))
    assert_frame_equal(again.bootstrap(9, 1).conf_int(), fit.bootstrap(9, 1).conf_int())
    assert str(again.summary()) == str(fit.summary())
    assert len(again.plot("x1", places=[0, 9]).axes[0].lines) >= 2


@BOTH
def test_neither_the_units_of_time_nor_the_rows_order_matters(pooling):
    fit = multiscale_gwr(FORMULA, HOLED, XY, time="t", pooling=pooling)
    other = multiscale_gwr(
        FORMULA, HOLED.sort_index(), XY, time=2000 + 86400 * HOLED["t"], pooling=pooling
    )
    assert_allclose(other.bw_time, 86400 * fit.bw_time)
    assert_allclose(other.params.loc[HOLED.index], fit.params, atol=1e-6)


@pytest.mark.slow
def test_robust_intervals_cover_a_change_over_time():
    covered = []
    for seed in range(200, 204):
        data = panel(seed, lasting=0, change=1)
        robust = multiscale_gwr(FORMULA, data, XY, time="t").conf_int(method="robust")["x1"]
        covered.append(((robust["lower"] <= data["b1"]) & (data["b1"] <= robust["upper"])).mean())
    assert np.mean(covered) >= 0.92


def test_a_term_that_changes_only_over_time_is_named():
    data = panel(sites=60, visits=8, lasting=0)
    data["y"] += data["x2"] * data["t"] / 3
    said = words(multiscale_gwr(FORMULA, data, XY, time="t"))
    assert "change over time, but are alike over the map: x2." in said
