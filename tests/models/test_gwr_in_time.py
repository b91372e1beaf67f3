"""`gwr` in time: against mgtwr and plain versions, and with every kind of time that users have."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from mgtwr.model import GTWR
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from reference.panels import FORMULA, design, panel
from reference.plain import KERNELS, XY, adaptive_lasso, held_out_errors, kernel_weights, wls, words

from gwselect import (
    GWSelectWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
    gwr,
    load,
    plot_comparison,
)

PANEL = panel(1, sites=40, visits=8, lasting=0, change=1)
# Every row has a place and a time of its own; and a panel with holes, whose rows are shuffled.
SCATTERED = panel(2, sites=40, visits=8, lasting=0, change=1, jitter=0.1)
SCATTERED["t"] += np.random.default_rng(0).random(len(SCATTERED))
HOLED = PANEL.sample(frac=0.75, random_state=0)
LAYOUTS = pytest.mark.parametrize(
    "data", [PANEL, SCATTERED, HOLED], ids=["panel", "scattered", "holed"]
)
GIVEN = {"time": "t", "bw": 200, "bw_time": 3.5}


@LAYOUTS
def test_gaussian_kernels_are_mgtwr_s(data):
    options = {"kernel": "gaussian", "bw_type": "distance", "penalty": "none"}
    fit = gwr(FORMULA, data, XY, time="t", bw=0.3, bw_time=1.5, **options)
    arrays = (data[names].to_numpy(float) for names in (list(XY), ["t"], ["x1", "x2", "x3"], ["y"]))
    theirs = GTWR(*arrays, 0.3, (0.3 / 1.5) ** 2, kernel="gaussian", fixed=True).fit()
    assert_allclose(fit.params, theirs.betas, atol=1e-9)
    assert_allclose(fit.local["influence"], theirs.influ.ravel(), 1e-8)
    assert fit.deviance == pytest.approx(theirs.RSS, 1e-9)


@LAYOUTS
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_weight_is_a_product_of_two_kernels(data, kernel):
    fit, x, y = gwr(FORMULA, data, XY, kernel=kernel, **GIVEN), design(data), data["y"].to_numpy()
    weights = kernel_weights(data, 200, kernel, time_bw=3.5)
    assert_allclose(fit.local["weight_sum"], weights.sum(axis=1), 1e-9)
    assert_allclose(
        fit.params[::9], [adaptive_lasso(x, y, w).unshrunk for w in weights[::9]], atol=1e-8
    )


@LAYOUTS
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_so_it_is_in_a_glm(data, family):
    y = np.exp(data["y"] / 3).round() if family == "poisson" else (data["y"] > 1) * 1.0
    options = {"kernel": "gaussian", "family": family, "penalty": "none"}
    fit = gwr(FORMULA, data.assign(y=y), XY, **options, **GIVEN)
    theirs = getattr(sm.families, family.capitalize())()
    for i, w in list(enumerate(kernel_weights(data, 200, "gaussian", time_bw=3.5)))[::60]:
        expected = sm.GLM(y, design(data), theirs, var_weights=w).fit(tol=1e-12).params
        assert_allclose(fit.params.iloc[i], expected, atol=1e-6)


@pytest.mark.parametrize("data", [PANEL, SCATTERED], ids=["panel", "scattered"])
def test_on_the_sphere_too(data):
    fit = gwr(
        FORMULA,
        data.assign(lon=data["u"] - 0.5, lat=data["v"] - 0.5),
        ("lon", "lat"),
        penalty="none",
        **GIVEN,
    )
    assert_allclose(fit.params, gwr(FORMULA, data, XY, penalty="none", **GIVEN).params, atol=2e-4)


@LAYOUTS
@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.parametrize("time_bw", [3.5, np.inf])
@pytest.mark.filterwarnings("ignore:.*too few neighbours")
def test_cross_validation_leaves_out_what_the_user_will_not_have(data, past_only, groups, time_bw):
    options = {"past_only": past_only, "groups": groups, "penalty": "none", "bw_time": time_bw}
    fit, x, y = gwr(FORMULA, data, XY, **GIVEN | options), design(data), data["y"].to_numpy()
    t, site, u = (data[name].to_numpy() for name in ("t", "site", "u"))
    weights, seen, scored = kernel_weights(data, 200, time_bw=time_bw), u[:, None] != u, t > -1
    if past_only:
        weights, seen = weights * (t <= t[:, None]), t < t[:, None]
        scored = t > np.quantile(t, 0.2, method="lower")
    seen = seen & (site[:, None] != site) if groups else seen
    assert_allclose(fit.params[scored], [wls(x, y, w) for w in weights[scored]], atol=1e-8)

    def rmse(weights):
        return np.sqrt(
            np.mean([(y[i] - x[i] @ wls(x, y, weights[i])) ** 2 for i in np.flatnonzero(scored)])
        )

    assert fit.cv_rmse == pytest.approx(rmse(weights * seen), 1e-8)
    assert held_out_errors(fit)[1] == pytest.approx(rmse(seen * 1.0), 1e-8)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::gwselect.GWSelectWarning")
def test_the_global_forecast_knows_nothing_of_a_level_that_is_yet_to_come():
    data = PANEL.assign(new=(PANEL["t"] > 4) * 1.0)
    fit, errors = gwr("y ~ x1 + new", data, XY, past_only=True, **GIVEN | {"bw": 320}), []
    for time in range(2, 8):
        past, now = data[data["t"] < time], data[data["t"] == time]
        columns = ["x1", "new"] if time > 5 else ["x1"]
        ols = sm.OLS(past["y"], past[columns].assign(one=1)).fit()
        errors += [*now["y"] - ols.predict(now[columns].assign(one=1))]
    assert held_out_errors(fit)[1] == pytest.approx(np.sqrt(np.mean(np.square(errors))), 1e-8)


def test_with_past_only_the_future_changes_nothing():
    changed, early = (
        PANEL.assign(y=PANEL["y"] + 9 * (PANEL["t"] > 4) * PANEL["x1"]),
        PANEL["t"] <= 4,
    )
    before, after = (gwr(FORMULA, each, XY, past_only=True, **GIVEN) for each in (PANEL, changed))
    assert_allclose(after.params[early], before.params[early], atol=1e-9)
    assert (after.params["x1"] > before.params["x1"] + 1)[~early].all()
    assert "later rows have no weight" in words(after)


@LAYOUTS
def test_all_time_is_the_pooled_model(data):
    timed, pooled = gwr(FORMULA, data, XY, time="t", bw_time=np.inf), gwr(FORMULA, data, XY)
    assert timed.bw == pooled.bw and timed.bw_time == np.inf and pooled.bw_time is None
    assert_allclose(timed.params, pooled.params, atol=1e-9)


@LAYOUTS
@pytest.mark.parametrize("criterion", ["aicc", "cv"])
def test_the_search_does_as_well_as_a_grid(data, criterion):
    options = {"time": "t", "penalty": "none", "criterion": criterion}
    score = (
        (lambda fit: fit.aicc)
        if criterion == "aicc"
        else (lambda fit: len(data) * 2 * np.log(fit.cv_rmse))
    )
    fit = gwr(FORMULA, data, XY, **options)
    grid = [
        gwr(FORMULA, data, XY, bw=bw, bw_time=time_bw, **options)
        for bw in (90, 130, 180, 240)
        for time_bw in (1.5, 2.2, 3.3)
    ]
    assert score(fit) <= min(map(score, grid)) + 0.5
    assert list(fit.bw_search) == ["bw", "bw_time", "score"]
    assert tuple(fit.bw_search.iloc[fit.bw_search["score"].argmin()])[:2] == (fit.bw, fit.bw_time)
    assert f"In time: {fit.bw_time:.2f} units of t, chosen by" in words(fit)


def test_either_bandwidth_can_be_given():
    assert gwr(FORMULA, PANEL, XY, time="t", bw=150).bw_search["bw"].unique().tolist() == [150]
    fit = gwr(FORMULA, PANEL, XY, time="t", bw_time=2)
    assert fit.bw_time == 2 and list(fit.bw_search) == ["bw", "score"]


def test_a_season_is_found_behind_a_flat_score():
    data = panel(3, sites=30, visits=120, lasting=0)
    data["y"] += np.sin(2 * np.pi * data["t"] / 12) * data["x2"]
    assert gwr(FORMULA, data, XY, time="t").bw_time < 6


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "none"}, {"family": "poisson"}, {"constant": "x2"}]
)
def test_the_summary_says_when_time_does_not_matter(options):
    data = panel(4, sites=50, visits=6, lasting=0)
    data["y"] = (
        np.random.default_rng(0).poisson(np.exp(data["eta"] / 2))
        if "family" in options
        else data["y"]
    )
    fit = gwr(FORMULA, data, XY, time="t", **options)
    assert fit.bw_time == np.inf and "Time does not matter: " in words(fit)
    assert_allclose(fit.params, gwr(FORMULA, data, XY, bw=fit.bw, **options).params, atol=1e-6)


def test_but_not_if_the_residuals_move_with_it():
    data = panel(4, sites=1500, visits=1, lasting=0).assign(t=np.arange(1500) / 1500)
    data["y"] += np.sin(25 * data["u"]) * np.sin(25 * data["v"]) + 0.4 * data["t"]
    assert "the residuals do change with time" in words(gwr(FORMULA, data, XY, time="t"))


DAYS = pd.Timestamp("2021-03-24") + pd.to_timedelta(PANEL["t"], "D")
FORMS = {
    "dates": (DAYS, "3.5D"),
    "a number of days": (DAYS.dt.as_unit("s"), 3.5),
    "text": (DAYS.dt.strftime("%Y-%m-%d"), pd.Timedelta(hours=84)),
    "date objects": (DAYS.dt.date, datetime.timedelta(days=3.5)),
    "categories": (DAYS.astype("category"), np.timedelta64(84, "h")),
    "arrow": (DAYS.astype("timestamp[us][pyarrow]"), 3.5),
    "across summer time": (DAYS.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"), 3.5),
    "mixed offsets": (DAYS.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris").astype(str), 3.5),
    "seconds": (pd.Timestamp("2021-03-24") + pd.to_timedelta(PANEL["t"], "s"), "3.5s"),
    "durations": (pd.to_timedelta(PANEL["t"], "h"), "210min"),
    "periods": (pd.Series(pd.period_range("2020-09", periods=8, freq="M")[PANEL["t"]]), 3.5),
    "quarters as text": (
        (2020 + PANEL["t"] // 4).astype(str) + "Q" + (PANEL["t"] % 4 + 1).astype(str),
        3.5,
    ),
    "numbers as text": ((PANEL["t"] + 1990).astype(str), "3.5"),
    "huge numbers": (1e9 * PANEL["t"] + 1.7e18, 3.5e9),
}


@pytest.mark.parametrize(("times", "time_bw"), FORMS.values(), ids=FORMS)
def test_every_form_of_time_gives_the_same_fit(times, time_bw, tmp_path):
    data, expected = PANEL.assign(when=times), gwr(FORMULA, PANEL, XY, **GIVEN)
    fit = gwr(FORMULA, data, XY, time="when", bw=200, bw_time=time_bw)
    assert_allclose(fit.params, expected.params, atol=1e-7)
    fit.save(tmp_path / "fit.gws")
    again = load(tmp_path / "fit.gws")
    assert_allclose(again.predict(data[3:7]), expected.fittedvalues[3:7], atol=1e-7)
    assert_frame_equal(again.to_frame(), fit.to_frame(), check_exact=True)
    assert_allclose(
        again.predict(data[3:7], time=fit.to_frame()["when"][3:7]),
        expected.fittedvalues[3:7],
        atol=1e-7,
    )
    assert words(again) == words(fit) and again.bw_time == fit.bw_time


def test_dates_keep_their_units_and_zone():
    zoned = DAYS.dt.tz_localize("Asia/Tokyo")
    fit = gwr(FORMULA, PANEL, XY, time=pl.from_pandas(zoned))
    numbers = gwr(FORMULA, PANEL, XY, time="t")
    assert fit.bw == numbers.bw and fit.bw_time / pd.Timedelta(days=1) == pytest.approx(
        numbers.bw_time
    )
    assert f"In time: {numbers.bw_time:.2f} days" in words(fit) and "from 2021-03-24 to" in words(
        fit
    )
    assert (fit.to_frame()["time"] == zoned).all()
    assert_allclose(fit.predict(PANEL, time=zoned.dt.tz_convert("America/Lima")), fit.fittedvalues)
    with pytest.raises(ValueError, match="has no time zone, but the fit's dates had Asia/Tokyo"):
        fit.predict(PANEL, time=DAYS)


@LAYOUTS
def test_new_times(data):
    fit, x, y = gwr(FORMULA, data, XY, penalty="none", **GIVEN), design(data), data["y"].to_numpy()
    new, last = data[:9].assign(u=0.4), data["t"].max()

    def expected(time):
        weights = kernel_weights(data, 200, at=new[list(XY)]) * KERNELS["bisquare"](
            abs(data["t"].to_numpy() - time) / 3.5
        )
        return np.array([wls(x, y, w) for w in weights])

    assert_allclose(fit.at(new[list(XY)], time=2.25).params, expected(2.25), atol=1e-9)
    assert_allclose(
        fit.predict(new.assign(t=2.25)), (expected(2.25) * design(new)).sum(1), atol=1e-9
    )
    # Just past the end the kernel holds. Far past it, the last time stands in.
    for time, used in (last + 0.2, last + 0.2), (last + 3.6, last), (last + 50, last):
        with pytest.warns(SparseNeighborhoodWarning, match="9 of 9 new times lie after the last"):
            assert_allclose(fit.at(new, time=time).params, expected(used), atol=1e-9)
    with pytest.warns(MissingDataWarning, match="1 of 9 new rows"):
        assert fit.predict(new, time=[np.nan, *[3] * 8]).isna().tolist() == [True] + [False] * 8


@pytest.mark.parametrize("data", [PANEL, PANEL.assign(u=SCATTERED["u"])], ids=["panel", "moving"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_selection_does_not_fade_between_times(data, family):
    """Halfway, under a short bandwidth, two times count alike, as if they were one."""
    data = data[data["t"] < 2].assign(y=lambda d: np.exp(d["y"] / 2).round())
    options = {"groups": "site", "bw": 80, "family": family}
    between = gwr(FORMULA, data, XY, time="t", bw_time=0.55, **options).at(data, time=0.5)
    assert_allclose(
        between.params_shrunk, gwr(FORMULA, data, XY, **options).params_shrunk, atol=1e-6
    )
    assert between.selected["x1"].mean() > 0.5


def test_a_trend_in_the_formula_follows_the_time_that_is_given():
    fit = gwr("y ~ x1 + t", PANEL, XY, time="t", bw=200, bw_time=np.inf, constant="t")
    new = PANEL[:5].copy()
    assert_series_equal(fit.predict(new, time=6), fit.predict(new.assign(t=6)))
    assert_series_equal(fit.predict(new.drop(columns="t"), time=6), fit.predict(new.assign(t=6)))
    assert_frame_equal(new, PANEL[:5])


def test_a_given_selection_follows_the_time():
    oracle = pd.DataFrame({"x1": PANEL["t"] < 4, "x2": True, "x3": PANEL["u"] > 0.5})
    fit = gwr(FORMULA, PANEL, XY, oracle=oracle, **GIVEN)
    assert_frame_equal(fit.at(PANEL).selected[list(oracle)], oracle)


def test_row_order_threads_and_pickling_change_nothing():
    fit = gwr(FORMULA, PANEL, XY, time="t", groups="site")
    other = gwr(
        FORMULA, PANEL.sample(frac=1, random_state=1), XY, time="t", groups="site", n_jobs=3
    )
    assert_frame_equal(other.to_frame().sort_index(), fit.to_frame(), check_exact=True)
    assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(PANEL), fit.predict(PANEL))


@pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")
def test_a_panel_keeps_its_digits_where_a_predictor_is_locally_all_but_constant():
    data = PANEL.assign(x3=1e7 * (PANEL["t"] > 3) + PANEL["x3"])
    fit = gwr(FORMULA, data, XY, penalty="none", **GIVEN | {"bw_time": 1})
    expected = gwr(FORMULA, PANEL, XY, penalty="none", **GIVEN | {"bw_time": 1})
    assert_allclose(fit.params.iloc[:, 1:], expected.params.iloc[:, 1:], atol=1e-6)


@pytest.mark.slow
def test_intervals_and_the_variation_test_see_change_over_time():
    covered = []
    for seed in range(200, 204):
        data = panel(seed, lasting=0, change=1)
        data["y"] += -2 * data["u"] * data["x1"]
        fit, truth = gwr(FORMULA, data, XY, time="t"), data["b1"] - 2 * data["u"]
        robust = fit.conf_int(method="robust")["x1"]
        covered.append(((robust["lower"] <= truth) & (truth <= robust["upper"])).mean())
    assert np.mean(covered) >= 0.92
    assert (fit.variation_test(39, seed=1)["pvalue"] <= 0.05).tolist() == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bw_time": 3}, "bw_time needs time="),
        ({"past_only": True}, "past_only needs time="),
        ({"time": "tt"}, "Did you mean 't'"),
        ({"time": np.ones(320)}, "All rows have the same time"),
        ({"time": [1, 2]}, "one value for each of the 320 rows"),
        ({"time": PANEL["t"].replace(7, np.inf)}, "must be finite: row 7"),
        (
            {"time": DAYS.dt.strftime("%d|%m|%Y")},
            "dates such as 2020-01-31.*row 0 has '24.03.2021'",
        ),
        ({"time": "t", "bw_time": "30D"}, "must be a number, in the units of time column 't'"),
        ({"time": DAYS, "bw_time": "soon"}, "positive number of days"),
        *[
            ({"time": "t", "bw_time": bad}, "bw_time must be a positive")
            for bad in (0, -1, np.nan, True)
        ],
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValueError, match=message):
        gwr(FORMULA, PANEL, XY, **options)


def test_doubtful_and_missing_times():
    with pytest.warns(MissingDataWarning, match=r"the time \(40\)"):
        assert gwr(FORMULA, PANEL, XY, time=DAYS.where(PANEL["t"] > 0), bw=200).nobs == 280
    with pytest.warns(GWSelectWarning, match="looks like dates, such as 20210324"):
        gwr(FORMULA, PANEL, XY, time=DAYS.dt.strftime("%Y%m%d").astype(int), bw=200)
    with pytest.warns(GWSelectWarning, match="-9999"):
        gwr(
            FORMULA,
            PANEL,
            XY,
            time=PANEL["t"].where(PANEL.index != 5, -9999),
            bw=200,
            bw_time=np.inf,
        )
    fit = gwr(FORMULA, PANEL, XY, **GIVEN)
    for call, message in [
        (lambda: fit.predict(PANEL.drop(columns="t")), "time is needed: .* no column 't'"),
        (lambda: fit.at([(0.5, 0.5)]), "time is needed"),
        (lambda: fit.predict(PANEL, time=DAYS), "holds dates, but the fit's were numbers"),
        (lambda: gwr(FORMULA, PANEL, XY, bw=99).predict(PANEL, time=1), "fitted without one"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def colours(axis):
    return np.vstack([marks.get_facecolors() for marks in axis.collections])


def test_small_maps_share_a_scale():
    fit = gwr(FORMULA, PANEL, XY, penalty="none", **GIVEN)
    *maps, bar = fit.plot("x1", times=[2, 6], cmap="gray").axes
    assert [axis.get_title() for axis in maps] == ["2", "6"] and bar.get_ylabel() == "x1"
    low, high = bar.get_ylim()
    for axis, time in zip(maps, (2, 6), strict=True):
        expected = (fit.params["x1"][PANEL["t"] == time] - low) / (high - low)
        assert_allclose(colours(axis)[:, 0], expected.clip(0, 1), atol=0.01)
    assert len(fit.plot().axes) == 4 * 4 + 4
    residuals = fit.plot(what="resid").axes[:-1]
    # A place is drawn once in each period, with the mean of its rows.
    assert [len(colours(axis)) for axis in residuals] == [PANEL["site"].nunique()] * 4
    assert " to " in residuals[2].get_title() + residuals[1].get_title()


def test_the_other_maps_keep_times_apart():
    fit = gwr("y ~ x1", PANEL[PANEL["t"] < 3], XY, time="t", bw=100, bw_time=2)
    for figure in fit.bootstrap(9, 1).plot(), fit.collinearity().plot(what="vif"):
        assert [axis.get_title() for axis in figure.axes[:-1]] == ["0", "1", "2"]
    assert plot_comparison({"a": fit}, "x1").axes[0].get_title() == "a, 2"


def test_lines_follow_chosen_places():
    fit = gwr(FORMULA, PANEL.assign(t=DAYS), XY, **GIVEN)
    for axis, term in zip(fit.plot(["x1", "x3"], places=[0, 83]).axes, ("x1", "x3"), strict=True):
        for line, site in zip(axis.lines, (0, 10), strict=False):
            assert_allclose(line.get_ydata(), fit.params[term][PANEL["site"] == site], atol=1e-9)
            assert (pd.DatetimeIndex(line.get_xdata()) == DAYS[:8]).all()
    assert len(gwr(FORMULA, PANEL, XY, time="t").plot_search().axes) == 2
    for options, message in [
        ({"places": [999]}, "label 999"),
        ({"places": [0], "what": "resid"}, "not possible here for what"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.plot(**options)
    with pytest.raises(ValueError, match="only to a fit with time="):
        gwr(FORMULA, PANEL, XY, bw=99).plot(times=[1])
