"""`compare` against refits by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import FORMULA as PANEL_FORMULA
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.spatial.distance import cdist
from sklearn.metrics import mean_poisson_deviance

from gwselect import (
    GWSelectWarning,
    MissingDataWarning,
    compare,
    gw_lasso,
    gw_ridge,
    gwr,
    load,
    multiscale_gwr,
    svcp,
)
from gwselect._api import compare as comparing

DATA, FORMULA, _ = scattered(200)
DATA = DATA.assign(fold=np.arange(200) % 3, k=np.exp(DATA["y"]).round()).set_axis(
    np.arange(200)[::-1] * 2
)
FIT = gwr(FORMULA, DATA, XY, bw=90)


def by_hand(fitter, data=DATA):
    parts = (fitter(data[data["fold"] != k]).predict(data[data["fold"] == k]) for k in range(3))
    return pd.concat(parts)[data.index]


@pytest.fixture
def splits(monkeypatch):
    """Record the labels of the rows that the first model is fitted to, and judged on."""
    seen, original = [], comparing._Candidate.predictions

    def recorded(self, fitted, held_out, fold):
        labels = self.observations.places.index[self.rows]
        seen.append((labels[fitted], labels[held_out]))
        return original(self, fitted, held_out, fold)

    monkeypatch.setattr(comparing._Candidate, "predictions", recorded)
    return seen


def test_every_model_is_searched_again_on_the_same_folds(tmp_path):
    fitters = {
        "lasso": lambda d: gwr(FORMULA, d, XY, tuning="bic", kernel="gaussian"),
        "mixed": lambda d: gwr("y ~ x1 + x2", d, XY, constant=["x2"], bw_range=(40, 500)),
        "ridge": lambda d: gw_ridge(FORMULA, d, XY, ridge=0.5),
        "multiscale": lambda d: multiscale_gwr(
            FORMULA, d, XY, keep={"x3": 0}.keys(), bw={"x2": np.int64(60)}
        ),
        "global": lambda d: smf.ols(FORMULA, d).fit(),
    }
    squares = pd.DataFrame({name: (DATA["y"] - by_hand(f)) ** 2 for name, f in fitters.items()})
    fits = {name: f(DATA) for name, f in fitters.items() if name != "global"}
    table, rmse = compare(fits, folds=DATA["fold"].sort_index()), np.sqrt(squares.mean())
    assert list(table.index) == list(fitters)
    assert_allclose(table["cv_rmse"], rmse, 1e-7)
    assert_allclose(table["cv_rmse_se"], (squares / 2 / rmse).sem(), 1e-6)
    assert_allclose(table["difference"], rmse - rmse.min(), atol=1e-7)
    paired = (squares / 2 / rmse).sub(squares[rmse.idxmin()] / 2 / rmse.min(), axis=0)
    assert_allclose(table["difference_se"], paired.sem(), atol=1e-7)
    assert table["verdict"][[rmse.idxmin(), "global"]].tolist() == ["best", "worse"]
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    assert_frame_equal(compare({name: load(tmp_path / name) for name in fits}, DATA["fold"]), table)


def test_counts_are_ranked_by_one_deviance():
    def fitter(family):
        return lambda d: gwr("k ~ x1 + x2 + offset(u)", d, XY, family=family, bw=80)

    table = compare({name: fitter(name)(DATA) for name in ("poisson", "negbin")}, DATA["fold"])
    overall = by_hand(
        lambda d: gwr(
            "k ~ x1 + x2 + offset(u)",
            d,
            XY,
            family="poisson",
            penalty="none",
            bw=9,
            bw_type="distance",
            kernel="boxcar",
        )
    )
    expected = [by_hand(fitter("poisson")), by_hand(fitter("negbin")), overall]
    assert_allclose(
        table["cv_deviance"], [mean_poisson_deviance(DATA["k"], mean) for mean in expected], 1e-6
    )
    assert_allclose(table["difference"], table["cv_deviance"] - table["cv_deviance"].min())


def test_weights_count_in_the_error():
    errors = DATA["y"] - by_hand(lambda d: smf.wls(FORMULA, d, weights=d["a"]).fit())
    table = compare({"a": gwr(FORMULA, DATA, XY, bw=90, weights="a")}, DATA["fold"])
    assert table.loc["global", "cv_rmse"] == pytest.approx(
        np.average(errors**2, weights=DATA["a"]) ** 0.5
    )


def test_equal_models_tie_whatever_their_form():
    points, shuffled = DATA[list(XY)], DATA.sample(frac=1, random_state=0)
    fits = {
        "plain": gwr(FORMULA, DATA, XY, bw=200, penalty="none"),
        "shuffled": gwr(FORMULA, shuffled, XY, bw=200, penalty="none"),
        "routes": gwr(FORMULA, DATA, distances=cdist(points, points), bw=200, penalty="none"),
        "oracle": gwr(FORMULA, DATA, XY, bw=200, oracle=np.ones((200, 4), bool)),
    }
    table = compare(fits)
    assert_allclose(table["cv_rmse"][:4], table["cv_rmse"]["plain"], 1e-9)
    assert "worse" not in table["verdict"][:4].tolist()
    alone = compare({"shuffled": fits["shuffled"]})["cv_rmse"]
    assert_allclose(alone, table["cv_rmse"][alone.index], 1e-9)
    assert (
        compare({"plain": fits["plain"]}, seed=1)["cv_rmse"]["plain"] != table["cv_rmse"]["plain"]
    )


def test_a_lead_is_called_by_chance_no_more_often_than_promised():
    """Two models that each have one of two equal effects are truly level."""
    called = 0
    for seed in range(40):
        data = scattered(100, seed=seed)[0]
        data["y"] = data["x3"] + data["x4"] + data["y"] - data["eta"]
        fits = {x: gwr(f"y ~ {x}", data, XY, penalty="none", bw=100) for x in ("x3", "x4")}
        errors = compare(fits, 2)[:2]
        called += errors["difference"].max() > 2 * errors["difference_se"].max()
    assert called <= 5


@pytest.mark.parametrize("blocks", [True, 15])
def test_blocks_are_compact_and_of_equal_size(blocks, splits):
    compare({"a": FIT}, 5, blocks)
    assert len(splits) == 5 and sorted(np.concatenate([out for _, out in splits])) == sorted(
        DATA.index
    )
    for fitted, out in splits:
        gaps = cdist(DATA.loc[out, list(XY)], DATA.loc[fitted, list(XY)]).min(axis=1)
        assert 38 <= len(out) <= 42 and gaps.mean() > (
            0.12 if blocks is True else 0.07
        )  # At random, 0.04.


def test_named_blocks_and_groups_stay_whole(splits):
    data = panel(sites=60, visits=3, jitter=0.01).eval("region = site // 6")
    fit = gwr(PANEL_FORMULA, data, XY, groups="site", bw=150)
    for column, blocks in ("site", None), ("site", 9), ("region", data["region"]):
        splits.clear()
        compare({"a": fit}, blocks=blocks)
        assert len(splits) == 5
        assert not any({*data[column][fitted]} & {*data[column][out]} for fitted, out in splits)


def test_the_error_is_clustered_by_group():
    data = panel(sites=60, visits=3).eval("fold = site % 3")
    squares = (data["y"] - by_hand(lambda d: smf.ols(PANEL_FORMULA, d).fit(), data)) ** 2
    peer = sm.OLS(squares, np.ones(180)).fit(cov_type="cluster", cov_kwds={"groups": data["site"]})
    table = compare({"a": gwr(PANEL_FORMULA, data, XY, groups="site", bw=150)}, data["fold"])
    assert table.loc["global", "cv_rmse_se"] == pytest.approx(
        peer.bse.item() / 2 / squares.mean() ** 0.5
    )


def test_forecasts_are_judged_on_the_future(splits):
    data = panel(sites=60, visits=8, lasting=0, change=1)
    fit = gwr(PANEL_FORMULA, data, XY, time="t", past_only=True, bw=400, bw_time=3)
    compare({"a": fit}, 4)
    periods = [(data["t"][fitted].max(), *{*data["t"][out]}) for fitted, out in splits]
    assert periods == [(3, 4), (4, 5), (5, 6), (6, 7)]


def forecast_by_hand(data, apart):
    """Return the RMSE of least squares at times 4 to 7; each fold `apart` is left out in turn."""
    errors = []
    for time in range(4, 8):
        for sites in apart or [()]:
            own = data["site"].isin(sites)
            fit = smf.ols(PANEL_FORMULA, data[(data["t"] < time) & ~own]).fit()
            new = data[(data["t"] == time) & (own | (not apart))]
            errors += [*(new["y"] - fit.predict(new))]
    return np.mean(np.square(errors)) ** 0.5


def test_another_fit_s_groups_do_not_change_a_test_of_forecasts():
    data, options = panel(sites=60, visits=8, change=1), {"time": "t", "bw": 400, "bw_time": 3}
    with pytest.warns(GWSelectWarning, match="To forecast at these same sites"):
        past = gwr(PANEL_FORMULA, data, XY, past_only=True, **options)
    fits = {"past": past, "grouped": gwr(PANEL_FORMULA, data, XY, groups="site", **options)}
    alone, beside = compare({"past": past}, 4)["cv_rmse"], compare(fits, 4, seed=1)["cv_rmse"]
    assert_allclose(beside[alone.index], alone, 1e-12)
    assert beside["global"] == pytest.approx(forecast_by_hand(data, []))


@pytest.mark.parametrize("groups, blocks", [("site", None), (None, 12)])
def test_forecasts_at_new_sites_score_every_later_row_once(groups, blocks, splits):
    data, options = panel(sites=60, visits=8, lasting=0), {"time": "t", "bw": 400, "bw_time": 3}
    fit = gwr(PANEL_FORMULA, data, XY, past_only=True, groups=groups, **options)
    table = compare({"a": fit}, 4, blocks)
    assert sorted(np.concatenate([out for _, out in splits])) == [*data.index[data["t"] >= 4]]
    apart = [data["site"][out] for _, out in splits[:4]]
    assert table["cv_rmse"]["global"] == pytest.approx(forecast_by_hand(data, apart))


def test_fits_are_judged_on_the_rows_that_they_share():
    with pytest.warns(MissingDataWarning, match="on the 150 that they share"):
        table = compare({"all": FIT, "some": gwr(FORMULA, DATA[50:], XY, bw=90)})
    assert table["cv_rmse"]["all"] == pytest.approx(table["cv_rmse"]["some"])
    near = gwr("y ~ x1", DATA, XY, bw=0.3, bw_type="distance", penalty="none")
    with pytest.warns(MissingDataWarning, match="no prediction, mostly by 'near'"):
        assert compare({"a": FIT, "near": near}, blocks=True)["cv_rmse"].notna().all()


def test_a_level_that_a_fold_lacks_is_no_obstacle():
    data = DATA.assign(g=np.where(np.arange(200) == 5, "rare", "usual"))
    assert compare({"a": multiscale_gwr("y ~ x1 + g", data, XY)})["cv_rmse"].lt(1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_the_bayesian_model_takes_part():
    def fitter(data):
        return svcp("y ~ x1", data, XY, draws=30, warmup=30, seed=0)

    errors = DATA["y"][:60] - by_hand(fitter, DATA[:60])
    table = compare({"svcp": fitter(DATA[:60])}, DATA["fold"][:60])
    assert table["cv_rmse"]["svcp"] == pytest.approx(np.mean(errors**2) ** 0.5)


def test_bad_input_is_named(tmp_path):
    gwr("y ~ x1", DATA, XY, keep=iter(["x1"]), bw=90).save(tmp_path / "fit")
    lone = DATA.assign(k=1 * (DATA.index == 0))
    with warnings.catch_warnings(action="ignore"):
        lone = gwr("k ~ x1", lone, XY, family="poisson", bw=150)
    cases = {
        "must be a dict": ([FIT],),
        "differ in their response": ({"a": FIT, "b": gwr("k ~ x1", DATA, XY, bw=90)},),
        "'local' cannot be judged.*no model at new": (
            {"local": gw_lasso(FORMULA, DATA, XY, bw=90)},
        ),
        "is 0 in every row": ({"lone": lone},),
        "'ols' is a": ({"ols": smf.ols(FORMULA, DATA).fit()},),
        "does not record its keep": ({"saved": load(tmp_path / "fit")},),
        "folds must be a whole number": ({"a": FIT}, 1),
        r"pass blocks=data\['state'\]": ({"a": FIT}, 5, "state"),
        "a label for each of the 200 rows; got 0.5": ({"a": FIT}, 5, 0.5),
        "at least two": ({"a": FIT}, 5, np.ones(200)),
    }
    for message, arguments in cases.items():
        with pytest.raises(ValueError, match=message):
            compare(*arguments)


def test_another_fit_s_groups_do_not_split_a_place(splits):
    data = panel(sites=60, visits=4, lasting=0).eval("team = (site + t % 2 * 30) % 60")
    fits = {
        "a": gwr(PANEL_FORMULA, data, XY, bw=200),
        "b": gwr(PANEL_FORMULA, data, XY, bw=200, groups="team"),
    }
    compare(fits)
    for column in "site", "team":
        assert not any({*data[column][fitted]} & {*data[column][out]} for fitted, out in splits)
    crossed = gwr(PANEL_FORMULA, data, XY, bw=200, groups=np.arange(240) % 59)
    with pytest.warns(GWSelectWarning, match="cut across places"):
        compare({"crossed": crossed})
    with pytest.warns(GWSelectWarning, match="only 2 blocks"):
        compare({"a": FIT}, blocks=DATA["u"] > 0.5)


@pytest.mark.parametrize("model", [gwr, pytest.param(multiscale_gwr, marks=pytest.mark.slow)])
def test_a_model_of_many_times_cannot_be_compared_on_one(model):
    data = DATA.assign(year=np.arange(200) % 2)
    fits = {
        "one year": gwr(FORMULA, data[data["year"] == 0], XY),
        "all": model(FORMULA, data, XY, time="year"),
    }
    refusal = pytest.raises(ValueError, match=r"'all' cannot be judged .* all have one time")
    with pytest.warns(MissingDataWarning), refusal:
        compare(fits)
