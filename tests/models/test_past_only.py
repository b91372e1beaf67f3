"""With `past_only` and given bandwidths, nothing later changes anything earlier."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import panel
from reference.plain import XY, words

from gwselect import AliasedTermWarning, GWSelectWarning, gwr, load, multiscale_gwr

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
FORMULA, PAST = "y ~ x1 + x2", {"time": "t", "past_only": True}
PANEL = panel(1, sites=50, visits=4, lasting=0, change=1)
GWR = {"bw": 120, "bw_time": 3.0, **PAST}
SCALES = {"bw": [120, 60, 160], "bw_time": [4.0, 2.0, np.inf], **PAST}


def responses(data, family):
    rng, eta = np.random.default_rng(0), data["eta"].to_numpy() / 2
    mean, share = np.exp(eta), 1 / (1 + np.exp(1 - 2 * eta))
    drawn = {
        "t": lambda: eta + rng.standard_t(3, len(eta)) / 2,
        "binomial": lambda: rng.binomial(1, share),
        "poisson": lambda: rng.poisson(mean),
        "negbin": lambda: rng.negative_binomial(2, 2 / (2 + 3 * mean)),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "tweedie": lambda: rng.gamma(rng.poisson(mean), 1),
        "beta": lambda: rng.beta(9 * share, 9 * (1 - share)).clip(0.01, 0.99),
    }
    return data.assign(y=drawn[family]() * 1.0) if family in drawn else data


def with_another_future(data, family, after):
    """Change the later responses, predictors and weights."""
    late = data["t"] > after
    y = 1 - data["y"] if family in ("binomial", "beta") else 5 * data["y"]
    changed = data.assign(y=y, x1=3 * data["x1"] + 1, x2=data["x1"] - data["x2"] / 4, w=2.0)
    return data.assign(w=1.0).mask(late, changed), data.assign(w=1.0), ~late


def assert_same_past(model, formula, data, after=2, errors=False, **options):
    family = options.get("family", "gaussian")
    changed, data, early = with_another_future(responses(data, family), family, after)
    new = data[early].assign(u=0.9 * data["u"], x1=data["x2"])
    fits = [model(formula, each, XY, weights="w", **options) for each in (data, changed)]
    results = [
        [fit.params[early], fit.fittedvalues[early], fit.selected[early] * 1, fit.predict(new)]
        + ([fit.bse[early], fit.at(new).conf_int()] if errors else [])
        + ([fit.predict(new, interval="confidence")] if errors and "pooling" not in options else [])
        for fit in fits
    ]
    for before, after in zip(*results, strict=True):
        assert_allclose(after, before, rtol=1e-6, atol=1e-8)
    assert fits[0].fittedvalues[early].notna().mean() > 0.8
    assert not np.allclose(*(fit.params[~early] for fit in fits), atol=0.01)
    return fits[0]


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "negbin", "gamma", "tweedie", "t"]
)
@pytest.mark.parametrize("constant", [(), "x2"])
def test_gwr_in_every_family(family, constant):
    assert_same_past(gwr, FORMULA, PANEL, family=family, constant=constant, **GWR)


def test_gwr_s_stabilised_fits_and_default_elastic_net():
    fit = assert_same_past(gwr, FORMULA, PANEL, family="binomial", **GWR | {"bw": 50})
    assert (fit.local["status"][PANEL["t"] <= 2] == "stabilized").any()
    assert_same_past(gwr, FORMULA, PANEL, penalty="enet", **GWR)


def test_gwr_borrows_a_level_s_effect_from_the_past_alone():
    data = PANEL.assign(west=(PANEL["u"] < 0.15) * 1.0)
    row = data[:1].assign(u=0.95, west=1.0, t=1)
    changed = data.assign(y=data["y"] + 50 * data["west"] * (data["t"] > 1))
    fits = [gwr("y ~ x1 + west", each, XY, **GWR | {"bw": 80}) for each in (data, changed)]
    with pytest.warns(AliasedTermWarning, match="global model's"):
        before, after = (fit.predict(row).item() for fit in fits)
    assert after == pytest.approx(before, 1e-9)


def test_gwr_s_constants_and_theta_are_those_of_the_rows_so_far():
    data = responses(PANEL, "negbin")
    options = GWR | {"family": "negbin", "constant": "x2", "bw": 0.7, "bw_type": "distance"}
    fit, early = (
        gwr(FORMULA, data, XY, **options),
        gwr(FORMULA, data[data["t"] <= 2], XY, **options),
    )
    assert_allclose(fit.params.loc[early.params.index], early.params, atol=1e-6)
    assert fit.params["x2"].groupby(data["t"]).nunique().eq(1).all()
    assert fit.params["x2"].nunique() == 4 and fit.theta != early.theta


def test_a_constant_trend_is_unknown_at_the_first_time():
    data = PANEL.assign(year=2000 + PANEL["t"], y=PANEL["y"] + 2 * PANEL["t"])
    with pytest.warns(AliasedTermWarning, match="year"):
        fit = gwr("y ~ x1 + year", data, XY, constant="year", **GWR)
    first = data["t"] == 0
    assert fit.params.loc[first, ["Intercept", "year"]].isna().all(axis=None)
    assert_allclose(fit.params["year"][~first], 2, atol=0.3)
    alone = gwr("y ~ x1", data, XY, **GWR)
    assert_allclose(fit.fittedvalues[first], alone.fittedvalues[first], atol=1e-8)


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "negbin", "gamma", "tweedie", "t", "beta"]
)
def test_the_pooled_model_in_every_family(family):
    errors = family in ("gaussian", "poisson")
    assert_same_past(multiscale_gwr, FORMULA, PANEL, errors=errors, family=family, **SCALES)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"pooling": False, "errors": True}),
        (FORMULA, {"pooling": False, "family": "poisson"}),
        (FORMULA, {"groups": "site", "curves": True}),
        ("y ~ x1 + s(x2) + (1|site) + (0 + x1|site)", {}),
    ],
)
def test_the_other_multiscale_models(formula, options):
    assert_same_past(multiscale_gwr, formula, PANEL, **SCALES | options)


@pytest.mark.parametrize("pooling", [True, False])
def test_each_time_has_the_ordinary_fit_of_the_rows_so_far(pooling):
    fit, errors = multiscale_gwr(FORMULA, PANEL, XY, pooling=pooling, **SCALES), []
    for time in range(4):
        past, now = PANEL[PANEL["t"] <= time], PANEL["t"] == time
        options = {"bw": np.array(SCALES["bw"]) * (time + 1) // 4, "pooling": pooling}
        options |= {"time": "t", "bw_time": SCALES["bw_time"]} if time else {}
        plain = multiscale_gwr(FORMULA, past, XY, **options)
        assert_allclose(fit.params[now], plain.params[now[past.index]], atol=1e-6)
        assert_allclose(fit.bse[now], plain.bse[now[past.index]], rtol=0.1)
        ahead = PANEL[PANEL["t"] == time + 1]
        errors += [*ahead["y"] - plain.predict(ahead.assign(t=time))] if len(ahead) else []
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), 1e-6)
    assert "updated at 4 times" in words(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, {"family": "t", "bw": 0.8, "bw_time": 9.0}),
        (multiscale_gwr, {"bw": [0.9, 0.6], "bw_time": 9.0}),
    ],
)
def test_further_rows_change_nothing_earlier_in_continuous_time(model, options):
    data = panel(2, sites=40, visits=2, lasting=0, jitter=0.1)
    data["t"] += np.random.default_rng(0).random(len(data))
    early = data["t"] < 1.7
    options = options | PAST | {"bw_type": "distance"}
    whole, part = (model("y ~ x1", each, XY, **options) for each in (data, data[early]))
    assert_allclose(whole.params[early], part.params, atol=1e-6)
    assert_allclose(whole.predict(data), whole.fittedvalues, atol=1e-8)
    assert part.fittedvalues.notna().mean() > 0.8


def test_searched_bandwidths_give_the_fit_that_passing_them_gives():
    fit = multiscale_gwr(FORMULA, PANEL, XY, **PAST)
    again = multiscale_gwr(FORMULA, PANEL, XY, bw=fit.bw, bw_time=fit.bw_time, **PAST)
    assert_allclose(again.params, fit.params, atol=1e-6)


def test_a_total_over_the_times_allows_that_their_errors_go_together():
    data = PANEL.assign(y=np.random.default_rng(0).normal(size=200))
    fit = multiscale_gwr("y ~ 1", data, XY, constant="Intercept", **PAST)
    # Each time's estimate is the mean of the rows so far.
    expected = (
        data.sort_values("t")["y"].expanding().agg(["mean", "std"])[49::50].to_numpy(copy=True)
    )
    expected[:, 1] /= np.sqrt([50, 100, 150, 200])
    assert_allclose(fit.aggregate(by="t")[["estimate", "se"]], expected, rtol=1e-3)
    shares = np.tril(np.ones((4, 4))) / np.arange(1, 5)[:, None] / 4
    exact = np.linalg.norm(shares.sum(axis=0)) / np.sqrt(50)
    assert 0.95 < fit.aggregate()["se"].item() / exact < 1.3


def test_a_time_at_which_no_term_is_known_is_no_origin():
    fit = multiscale_gwr("y ~ 0 + x1", PANEL.eval("x1 = x1 * (t > 0)"), XY, bw=[60], **PAST)
    assert (fit.fittedvalues.isna() == (PANEL["t"] == 0)).all()


def test_a_level_that_is_yet_to_come():
    level = np.where(PANEL["t"] > 1, list("abc") * 66 + ["a", "b"], list("bc") * 100)
    data = PANEL.assign(level=level)
    fit, early = multiscale_gwr("y ~ x1 + level", data, XY, penalty="none", **PAST), data["t"] <= 1
    assert fit.params[early].drop(columns="x1").isna().all(axis=None)
    assert fit.params[~early].notna().all(axis=None) and fit.fittedvalues.notna().all()
    assert "The reference level of level occurs only in later rows" in words(fit)
    with pytest.warns(AliasedTermWarning, match="Its effect is unknown"):
        fit.predict(data[:1].assign(level="a"))


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
@pytest.mark.parametrize("family", ["negbin", "t"])
def test_a_saved_fit_keeps_every_origin(model, family, tmp_path):
    data = responses(PANEL, family)
    options = SCALES if model is multiscale_gwr else GWR | {"constant": "x2", "penalty": "enet"}
    fit = model(FORMULA, data, XY, family=family, **options)
    fit.save(tmp_path / "fit.gws")
    again, new = load(tmp_path / "fit.gws"), data[:12].assign(u=0.5)
    assert_frame_equal(again.params, fit.params, check_exact=True)
    pd.testing.assert_series_equal(again.predict(new), fit.predict(new), rtol=1e-12)
    assert (again.aicc, again.cv_rmse) == pytest.approx((fit.aicc, fit.cv_rmse), 1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "y ~ ns(x1, 3)",
        "scale(y) ~ x1",
        "y ~ I(x1 - mean(x1))",
        "y ~ cut(x1, 2)",
        "y ~ I(x1 > x1.median())",
    ],
)
def test_a_term_that_learns_from_all_rows_is_named(term):
    with pytest.warns(GWSelectWarning, match="knots or breaks from all rows"):
        gwr(term, PANEL, XY, **GWR)


def test_other_terms_are_not():
    fit = gwr("y ~ I(x1 + min(t)) + factor(x2 > 0)", PANEL, XY, **GWR)
    assert "knots or breaks from all rows" not in words(fit)
