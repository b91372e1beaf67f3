"""Curves, random effects and whole terms beside the fields: a dense version, and what users ask."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import dense_multiscale as dense
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.linalg import block_diag, helmert
from scipy.spatial.distance import cdist
from statsmodels.formula.api import ols

from gwselect import GWSelectWarning, compare, load, multiscale_gwr, simulate
from gwselect._cli.commands import cli
from gwselect.sklearn import GWRegressor


def mixed(n=180, seed=0):
    data, rng = scattered(n, 2, seed)[0], np.random.default_rng(seed)
    data["g"], data["f"] = rng.integers(15, size=n), rng.choice(list("pqr"), n, p=[0.6, 0.3, 0.1])
    data["eta"] += np.sin(2 * data["x2"]) + (data["f"] == "q") * 2 * data["v"]
    data["eta"] += (
        0.6 * rng.normal(size=15)[data["g"]] + 0.3 * rng.normal(size=15)[data["g"]] * data["x1"]
    )
    return data.assign(y=data["eta"] + 0.4 * rng.normal(size=n))


DATA = mixed()


def test_the_fit_equals_the_dense_version():
    bw = {"Intercept": 60, "x1": 30, "x2": 180, "f": 40}
    fit = multiscale_gwr(
        "y ~ x1 + s(x2) + f + (x1||g)", DATA, XY, bw=bw, weights="a", penalty="none"
    )
    others, weights = fit._model.fit_state.smoothing.others, DATA["a"].to_numpy()
    x = np.column_stack([np.ones(180), DATA["x1"], DATA["x2"], DATA["f"] == "q", DATA["f"] == "r"])

    # Helmert's contrasts are orthonormal too, and any such give the levels exchangeable fields.
    coding = helmert(3).T
    z, to_data = dense.standardised(
        np.column_stack([x[:, :3], x[:, 3:] @ (coding[1:] - coding[0])]), weights
    )
    scales = 1 / np.diag(to_data)[3:]
    shared = np.r_[1, 1, 1, scales / np.sqrt(np.mean(scales**2))]
    scaled = z * shared, block_diag(np.eye(3), coding[1:] - coding[0]) @ to_data * shared

    same = DATA["g"].to_numpy()[:, None] == DATA["g"].to_numpy()
    sd = fit.summary().tables["Random effects"]["Std. Dev."] / np.sqrt(fit.dispersion)
    parts = {
        "x2": np.exp(others["log_curve"])
        / weights.sum()
        * dense.curve_covariance(DATA["x2"], weights),
        "(1|g)": sd["(1|g)"] ** 2 * same,
        "(0 + x1|g)": sd["(0 + x1|g)"] ** 2 * same * np.outer(x[:, 1], x[:, 1]),
    }
    further = {"further": sum(parts.values()), "scaled": scaled}
    expected = dense.pooled(DATA, x, fit.bw.tolist(), others["smoothness"], weights, **further)
    y, terms = DATA["y"].to_numpy(), fit.predict(type="terms")
    assert_allclose(fit.params, (expected.operators @ y).T, atol=1e-6)
    assert_allclose(fit.resid, expected.projection @ y / weights, atol=1e-6)
    terms["x2"] -= fit.params["x2"] * DATA["x2"]
    for name, covariance in parts.items():
        assert_allclose(terms[name], covariance @ expected.projection @ y, atol=1e-6)
    assert_allclose(terms["(1|g)"], fit.random_effects["g"]["estimate"]["Intercept"][DATA["g"]])

    # The rest is estimated from 128 draws.
    misses = fit.bse / np.sqrt(expected.variances * fit.dispersion) - 1
    assert (np.sqrt((misses**2).mean()) < 0.06).all()
    assert fit.enp == pytest.approx(180 - np.sum(np.diag(expected.projection) / weights), 0.02)
    edf = np.trace(parts["x2"] @ expected.projection)
    assert fit.scales.loc["x2", "curve_enp"] == pytest.approx(edf, 0.05)
    left = np.diag(parts["(1|g)"] - parts["(1|g)"] @ expected.projection @ parts["(1|g)"])
    errors = fit.random_effects["g"]["se"]["Intercept"][DATA["g"]]
    assert_allclose(errors, np.sqrt(left * fit.dispersion), 0.06)


@pytest.mark.parametrize("term", ["", "+ (1|district)", "+ factor(district)"])
@pytest.mark.slow
def test_errors_are_right_for_terms_that_the_intercepts_field_can_stand_in_for(term):
    data, rng = scattered(500, 2)[0], np.random.default_rng(0)
    u, v = data["u"], data["v"]
    data["w"], data["district"] = (
        np.sin(4 * u) + v + 0.02 * rng.normal(size=500),
        6 * u // 1 * 6 + 6 * v // 1,
    )
    data["y"] = data["w"] + np.sin(9 * u) * np.cos(8 * v) + 0.1 * rng.normal(size=500)
    data["y"] += 0.3 * rng.normal(size=36)[data["district"].astype(int)]
    constant = ["w", "district"][: 1 + ("factor" in term)]
    fit = multiscale_gwr(f"y ~ w {term}", data, XY, constant=constant, bw={"Intercept": 6})
    dummies = pd.get_dummies(data["district"], dtype=float).to_numpy()
    x = np.column_stack([np.ones(500), data["w"], dummies[:, 1 : fit.params.shape[1] - 1]])
    others = fit._model.fit_state.smoothing.others
    further = np.exp(others.get("log_random", -np.inf)) * dummies @ dummies.T
    expected = dense.pooled(
        data, x, fit.bw.tolist(), others["smoothness"], np.ones(500), further=further
    )
    assert_allclose(fit.params, (expected.operators @ data["y"].to_numpy()).T, atol=1e-6)
    misses = fit.bse / np.sqrt(expected.variances * fit.dispersion) - 1
    assert abs(misses["w"]).max() < 0.12 and np.sqrt((misses**2).mean().mean()) < 0.08


def look_alike(seed, effect, n=400):
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    f1, f2 = (np.linalg.cholesky(np.exp(-cdist(places, places) / 0.25)) @ rng.normal(size=(n, 2))).T
    a = f1 + 0.5 * rng.normal(size=n)
    y = effect(a, places[:, 0] - 0.5) + 0.5 * f2 + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"u": places[:, 0], "v": places[:, 1], "a": a, "y": y})


@pytest.mark.parametrize(
    ("effect", "curves", "varies"),
    [
        (lambda a, u: 2 * np.tanh(a), False, True),
        (lambda a, u: 2 * np.tanh(a), True, False),
        (lambda a, u: 2 * np.tanh(a) + u * (a - a.mean()), True, True),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effect of .* is curved")
def test_a_curve_is_told_from_variation(effect, curves, varies):
    fits = (
        multiscale_gwr("y ~ a", look_alike(seed, effect), XY, curves=curves) for seed in range(8)
    )
    assert sum((fit.bw["a"] < 400) == varies for fit in fits) >= 7


def test_a_curve_that_the_data_do_not_support_shrinks_away():
    data, formula, _ = scattered(400, 6, seed=2)
    fit = multiscale_gwr(formula, data, XY, curves=True)
    assert (fit.scales["curve_enp"] < 1e-6).all()
    assert set(fit.summary().tables["Curves"]["Shape"]) == {"straight"}


def test_a_curve_without_a_slope_is_not_called_absent():
    data = DATA.assign(w=np.linspace(-1, 1, 180)).eval("y = y + 4 * w**2")
    fit = multiscale_gwr("y ~ x1 + s(w)", data, XY, tuning="bic")
    assert fit.scales.loc["w", "verdict"] == "constant" and fit.scales.loc["w", "curve_enp"] > 1


def test_the_keyword_is_the_formula_and_the_bandwidths_give_the_fit_again():
    fit = multiscale_gwr("y ~ s(x1) + s(x2) + f + x1:x2 + (1|g)", DATA, XY)
    for options in {"curves": True}, {"curves": ["x2", "x1"], "bw": fit.bw}:
        again = multiscale_gwr("y ~ x1 + x2 + f + x1:x2 + (1|g)", DATA, XY, **options)
        assert_allclose(again.fittedvalues, fit.fittedvalues, atol=1e-7)


def test_a_cyclic_curve_has_no_slope_and_wraps_around():
    month = np.arange(180) % 12 + 1
    data = DATA.assign(month=month, y=DATA["y"] + 2 * np.sin(month * np.pi / 6))
    fit = multiscale_gwr("y ~ x1 + s(month, bs='cc', period=12) + (1|g)", data, XY)
    curve = fit.predict(data.iloc[[0] * 14].assign(month=range(14)), type="terms")[
        "month"
    ].to_numpy()
    assert list(fit.params) == ["Intercept", "x1"]
    assert_allclose(curve[:2], curve[12:], atol=1e-10)
    assert_allclose(curve, 2 * np.sin(np.arange(14) * np.pi / 6), atol=0.5)
    assert_allclose(fit.effect("month")["estimate"], curve[1:13], atol=1e-8)
    with pytest.warns(GWSelectWarning, match="1 and 12 get the same effect.*period=12"):
        multiscale_gwr("y ~ s(month, bs='cc')", data, XY)


def test_a_known_group_gets_its_estimate_and_a_new_one_gets_0_and_wider_intervals():
    fit = multiscale_gwr("y ~ x1 + s(x2) + f + (1|g)", DATA, XY)
    new = DATA.iloc[[0, 0, 0]].assign(g=[3, 99, np.nan]).reset_index()
    with pytest.warns(GWSelectWarning, match="1 of 3 new rows have missing values"):
        known, unseen, missing = fit.predict(new)
    assert known - unseen == pytest.approx(fit.random_effects["g"].loc[3, "estimate"])
    assert np.isnan(missing)
    for interval in "confidence", "prediction":
        bounds = fit.predict(new[:2], interval=interval)
        known, unseen = bounds["upper"] - bounds["lower"]
        assert unseen > 1.15 * known


@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.slow
def test_intervals_cover_at_known_sites_and_at_new_ones(groups):
    data = panel(4, sites=240, visits=8, lasting=0.8)
    seen, early = data["site"] < 140, data["t"] < 5
    fit = multiscale_gwr("y ~ x1 + x2 + x3 + (1|site)", data[seen & early], XY, groups=groups)
    for rows in seen & ~early, ~seen:
        bounds = fit.predict(data[rows], interval="prediction", alpha=0.1)
        assert 0.84 < data["y"][rows].between(bounds["lower"], bounds["upper"]).mean() < 0.96


@pytest.mark.slow
@pytest.mark.usefixtures("two_folds")
def test_groups_beside_a_random_intercept_do_not_count_the_dependence_twice():
    data = panel(5, sites=150, visits=6, lasting=1.0)
    alone, both = (
        multiscale_gwr("y ~ x1 + x2 + x3 + (1|site)", data, XY, groups=groups, penalty="none")
        for groups in (None, "site")
    )
    for fit in alone, both:
        assert fit.summary().tables["Random effects"]["Std. Dev."].item() == pytest.approx(1, 0.15)
    assert_allclose(both.bse.mean(), alone.bse.mean(), 0.2)
    assert_allclose(both.random_effects["site"], alone.random_effects["site"], atol=0.15)


def test_a_random_intercept_gives_each_zones_risk_and_groups_alone_say_that_they_do_not():
    data, rng = panel(6, sites=100, visits=5), np.random.default_rng(0)
    data["risk"] = np.exp(0.3 * data["u"] + 0.3 * rng.normal(size=100)[data["site"]])
    data["cases"] = rng.poisson(80 * data["risk"])
    options = {"family": "poisson", "offset": np.full(500, np.log(80))}
    with pytest.warns(GWSelectWarning, match=r"groups=.*smooth map.*own means.*\(1\|site\)"):
        multiscale_gwr("cases ~ 1", data, XY, **options)

    def coverage(fit):
        bounds = fit.predict(interval="confidence") / 80
        return data["risk"].between(bounds["lower"], bounds["upper"]).mean()

    zones = multiscale_gwr("cases ~ (1|site)", data, XY, groups="site", **options)
    surface = multiscale_gwr("cases ~ 1", data, XY, groups="site", **options)
    assert coverage(zones) > 0.93 > 0.7 > coverage(surface)
    assert "leave out the group's own deviation" in " ".join(str(surface.summary()).split())


@pytest.mark.slow
def test_a_known_zones_counts_get_an_interval_of_their_own_size():
    data, rng = panel(6, sites=70, visits=7), np.random.default_rng(0)
    data["mean"] = 80 * np.exp(np.sin(9 * data["u"]) / 3 + 0.3 * rng.normal(size=70)[data["site"]])
    data["cases"], new = rng.poisson(data["mean"]), data["t"] > 4
    fit = multiscale_gwr("cases ~ (1|site)", data[~new], XY, family="poisson")
    bounds = fit.predict(data[new], interval="prediction", alpha=0.1)
    assert 0.86 < data["cases"][new].between(bounds["lower"], bounds["upper"]).mean() < 0.97
    assert np.median((bounds["upper"] - bounds["lower"]) / np.sqrt(data["mean"][new])) < 1.3 * 3.29


def test_an_absent_term_has_no_effect_but_still_a_band():
    data = DATA.assign(w=np.cos(np.arange(180)))
    model, bw = ("y ~ x1 + s(x2) + w + (1|g)", data, XY), [60, 60, 180, 180]
    dropped, kept = (
        multiscale_gwr(*model, tuning="bic", keep=k, bw=bw).effect("w")
        for k in (["x1"], ["x1", "w"])
    )
    assert (dropped["estimate"] == 0).all()
    # The first comes from 512 draws.
    assert_allclose(dropped["se"], np.hypot(kept["se"], kept["estimate"]), 0.05)


def test_a_curve_that_cannot_be_trusted_or_fitted_is_warned_of():
    with pytest.warns(GWSelectWarning, match=r"extreme values.*log\(\)"):
        multiscale_gwr("y ~ s(exp(4 * x1))", DATA, XY)
    with pytest.warns(GWSelectWarning) as caught:
        multiscale_gwr("y ~ I(2 * x2) + s(x2)", DATA, XY)
    assert "curves are left out too: x2" in str(caught[-1].message)


def test_the_smallest_cases_have_sensible_fits():
    data = DATA.assign(three=np.arange(180) % 3, g=DATA["g"].mask(DATA.index == 0, 77))
    data["y"] += 3 * (data["three"] == 1)
    fit = multiscale_gwr("y ~ s(three) + (1|g)", data, XY, constant="three")
    by_level = fit.effect("three")["estimate"]
    assert by_level[1] - by_level[[0, 2]].mean() == pytest.approx(3, abs=0.5)
    effects, sd = (
        fit.random_effects["g"],
        fit.summary().tables["Random effects"]["Std. Dev."].item(),
    )
    assert effects["se"].idxmax() == 77 and effects["se"].max() < sd


def test_a_response_that_is_fitted_exactly_stays_finite():
    fit = multiscale_gwr("I(2 * x1) ~ s(x1) + (1|g)", DATA, XY)
    assert_allclose(fit.resid, 0, atol=1e-9)
    assert np.isfinite(fit.random_effects["g"]).all(axis=None)


@pytest.mark.slow
def test_overdispersion_does_not_swallow_the_zones_effects():
    """The negative binomial starts with so much noise that no zone stands out."""
    data, rng = panel(6, sites=100, visits=5), np.random.default_rng(0)
    data["cases"] = rng.poisson(80 * np.exp(0.3 * rng.normal(size=100))[data["site"]])
    for groups in None, "site":
        fit = multiscale_gwr("cases ~ (1|site)", data, XY, family="negbin", groups=groups)
        assert fit.random_effects["site"]["estimate"].std() > 0.25 and fit.theta > 100


@pytest.mark.filterwarnings("ignore:.*too few earlier rows")
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"weights": "w", "offset": "x3", "anisotropy": (40, 2)}),
        ("count", {"family": "negbin", "groups": "site"}),
        ("count", {"family": "quasipoisson", "time": "t"}),
        ("cbind(yes, 8 - yes)", {"family": "binomial", "longlat": True}),
        ("y", {"time": "t", "past_only": True, "groups": "site"}),
    ],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.usefixtures("two_folds")
def test_they_join_everything_else(response, options, tmp_path):
    data, rng = panel(1, sites=50, visits=5, lasting=0.5), np.random.default_rng(0)
    data["y"] += 2 * np.cos(1.5 * data["x2"])
    data["w"], data["count"] = rng.uniform(1, 2, 250), rng.poisson(np.exp(1 + data["y"] / 3))
    data["yes"] = rng.binomial(8, 1 / (1 + np.exp(2 - data["y"])))
    fit = multiscale_gwr(f"{response} ~ x1 + s(x2) + (1|site)", data, XY, **options)
    assert fit.scales.loc["x2", "curve_enp"] > 2 and "(1|site)" in str(fit.summary())
    assert_allclose(fit.predict(data), fit.fittedvalues, 1e-5, 1e-7)
    assert_allclose(
        fit.predict(data, type="terms").sum(axis=1), fit.predict(type="link"), 1e-5, 1e-7
    )
    effect = fit.effect("x2").query("abs(x2) < 2")
    assert (
        np.corrcoef(effect["estimate"], 2 * np.cos(1.5 * effect["x2"]) + 0.5 * effect["x2"])[0, 1]
        > 0.95
    )
    assert compare({"fit": fit}, folds=2).loc["global", "verdict"] == "worse"
    assert np.isfinite(fit.conf_int()).all(axis=None)
    assert np.isfinite(fit.aggregate("site", what="outcome")).all(axis=None)
    assert np.isfinite(fit.conf_int(method="bootstrap", n=20, seed=1)).all(axis=None)
    fit.save(tmp_path / "fit.gws")
    copy, new = load(tmp_path / "fit.gws"), data[::25].assign(site=[0, -5] * 5, u=0.5)
    assert_frame_equal(copy.random_effects["site"], fit.random_effects["site"])
    assert_frame_equal(*(each.predict(new, interval="confidence") for each in (copy, fit)))


def test_on_a_raster_a_new_group_is_not_masked():
    table = simulate(size=12, seed=1).rename(columns={"y": "z", "u": "x", "v": "y"})
    table = table.assign(g=np.arange(144) // 12).eval("z = z + sin(2 * x2) + g % 2")
    raster, new = (t.set_index(["y", "x"]).to_xarray() for t in (table, table.eval("g = g + 6")))
    fit = multiscale_gwr("z ~ x1 + s(x2) + (1|g)", raster)
    expected = fit.predict(table.eval("g = g + 6")).set_axis(table.set_index(["y", "x"]).index)
    assert_allclose(fit.predict(new).to_series()[expected.index], expected, atol=1e-10)
    assert (fit.predict(new, type="terms")["(1|g)"] == 0).sum() == 72


def test_scikit_learn_and_the_command_line_give_the_same_fit(tmp_path, monkeypatch):
    table, both = DATA[["u", "v", "x1", "x2"]], {"curves": True, "anisotropy": (30, 2)}
    expected = multiscale_gwr("y ~ x1 + x2", DATA, XY, **both).fittedvalues
    estimator = GWRegressor(model="multiscale_gwr", options=both).fit(table, DATA["y"])
    assert_allclose(estimator.predict(table), expected, atol=1e-7)

    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    flags = [
        "--coords",
        "u",
        "v",
        "--model",
        "multiscale_gwr",
        "--curves",
        "--anisotropy",
        "30,2",
        "--save",
        "fit.gws",
    ]
    cli.main(["fit", "data.csv", "y ~ x1 + x2 + (1|g)", *flags], standalone_mode=False)
    cli.main(
        ["predict", "fit.gws", "data.csv", "--type", "terms", "--out", "terms.csv"],
        standalone_mode=False,
    )
    terms = multiscale_gwr("y ~ x1 + x2 + (1|g)", DATA, XY, **both).predict(type="terms")
    assert_allclose(pd.read_csv("terms.csv").filter(like="term_"), terms, atol=1e-6)


def test_of_very_many_predictors_those_that_vary_are_found():
    data, formula, _ = scattered(500, 30, seed=1, rho=0)
    data["y"] += 1.5 * (data["v"] - 0.5) * data["x20"]
    varying = multiscale_gwr(formula, data, XY).bw.loc[lambda bw: bw < 500].index
    assert {"x1", "x20"} <= set(varying) and len(varying) <= 5


def test_a_large_constant_factor_is_least_squares_on_its_dummies():
    data = mixed(600).assign(h=np.arange(600) % 60)
    fit = multiscale_gwr("y ~ x1 + factor(h)", data, XY, constant=["Intercept", "x1", "h"])
    theirs = ols("y ~ x1 + C(h)", data).fit()
    order = [0, 60, *range(1, 60)]
    assert_allclose(fit.params.iloc[0], theirs.params.iloc[order], atol=1e-8)
    assert_allclose(fit.bse.iloc[0], theirs.bse.iloc[order], 1e-7)
