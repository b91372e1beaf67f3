"""A search does not fall for noise or for a few rows, and a GLM does not run away."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference.plain import XY, kernel_weights, scattered, words
from scipy.optimize import minimize

from gwselect import (
    ConvergenceWarning,
    GWSelectWarning,
    SparseNeighborhoodWarning,
    gwr,
    load,
    multiscale_gwr,
    simulate,
)
from gwselect._engine.local_minima import (
    GAUSSIAN_MARGINS,
    GLM_MARGINS,
    losses_by_place,
    one_standard_error_rule,
)

CANDIDATES = np.array([10.0, 20, 40, 80, 160, 320])
TWO_DIPS, ONE_DIP = [1.3, 0.95, 1.1, 1.05, 1.0, 1.2], [1.3, 0.95, 0.97, 0.99, 0.989, 1.0]


@pytest.mark.parametrize(
    ("scores", "error", "margins", "expected"),
    [
        (TWO_DIPS, 0.06, GAUSSIAN_MARGINS, 160),
        (TWO_DIPS, 0.04, GAUSSIAN_MARGINS, 20),
        (TWO_DIPS, 0.04, GLM_MARGINS, 160),
        (TWO_DIPS, 0.01, GLM_MARGINS, 20),
        (ONE_DIP, 0.06, GAUSSIAN_MARGINS, 20),
        (ONE_DIP, 0.06, GLM_MARGINS, 320),
        (ONE_DIP, 0.03, GLM_MARGINS, 20),
    ],
)
def test_a_dip_must_beat_its_wider_rivals_by_more_than_noise(scores, error, margins, expected):
    """The second candidate's differences from the others have that standard error."""
    losses = {bw: np.full(100, score / 100) for bw, score in zip(CANDIDATES, scores, strict=True)}
    losses[20] = losses[20] + error / 10 * np.tile([1, -1], 50)
    assert one_standard_error_rule(CANDIDATES, np.array(scores), losses, margins) == expected


def test_a_few_heavy_rows_do_not_hide_what_the_others_show():
    weights, places = np.r_[1e4, 1e4, np.ones(98)], np.arange(100)
    narrow, wide = np.r_[1.5, 0.49, np.full(98, 0.5)], np.ones(100)
    narrow[2::2] += 0.1
    losses = {
        bw: losses_by_place(weights * each, weights, places)
        for bw, each in ((10, narrow), (20, wide))
    }
    scores = np.array([weights @ narrow, weights @ wide])
    assert one_standard_error_rule(CANDIDATES[:2], scores, losses, GLM_MARGINS) == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
def test_yes_or_no_without_variation_mostly_gets_the_whole_map(tmp_path):
    tables = (
        simulate(lambda u, v: 1 + 0 * u, family="binomial", size=14, seed=s) for s in range(20)
    )
    fits = [gwr("y ~ x1 + x2 + x3", data, XY, family="binomial") for data in tables]
    lowest = [fit.bw_search["bw"][fit.bw_search["score"].idxmin()] for fit in fits]
    assert sum(fit.bw == 196 for fit in fits) >= 17 > sum(bw == 196 for bw in lowest)
    fit, bw = next((fit, bw) for fit, bw in zip(fits, lowest, strict=True) if fit.bw != bw)
    fit.save(tmp_path / "fit.gws")
    assert f"A bandwidth of {bw} scored lower" in words(load(tmp_path / "fit.gws"))


def with_a_hermit():
    """One row lies far off, so that all its neighbours are at the edge of its kernel."""
    data, formula, _ = scattered(400, noise=0.2)
    data["y"] += np.sin(9 * data["u"]) * np.cos(8 * data["v"])
    return data, pd.concat([data, data[:1].assign(u=2.5)], ignore_index=True), formula


@pytest.mark.filterwarnings("ignore:1 of 401 rows lie far from all the others")
def test_a_lonely_row_does_not_decide_the_search(tmp_path):
    data, more, formula = with_a_hermit()
    alone, fit = gwr(formula, data, XY), gwr(formula, more, XY)
    assert fit.bw < 1.3 * alone.bw and np.isfinite(fit.fittedvalues).all()
    assert "1 of 401 locations lie so far" in words(fit) and "smallest that" not in words(fit)
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 401"):
        given = gwr(formula, more, XY, bw=fit.bw)
    assert_allclose(fit.params[:400], given.params[:400])
    radii = np.sort(np.hypot(more["u"] - 2.5, more["v"] - more["v"][400]))
    count = 1 + np.abs(radii - fit.local["bandwidth"][400]).argmin()
    assert_allclose(fit.params.loc[400], gwr(formula, more, XY, bw=count).params.loc[400])
    fit.save(tmp_path / "fit.gws")
    assert_allclose(load(tmp_path / "fit.gws").predict(more), fit.fittedvalues)


@pytest.mark.parametrize("options", [{}, {"constant": "x2"}, {"criterion": "aicc"}])
@pytest.mark.filterwarnings("ignore:1 of 401 rows lie far from all the others")
def test_a_place_off_the_map_gets_nan_and_leaves_the_search_to_the_rest(options):
    data, more, formula = with_a_hermit()
    more.loc[400, "u"] = 60
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 401 locations have too few"):
        fit = gwr(formula, more, XY, **options)
    assert fit.bw < 1.3 * gwr(formula, data, XY, **options).bw
    assert fit.fittedvalues.isna().tolist() == [False] * 400 + [True]
    if not options:
        assert "bandwidth had to be widened" not in words(fit)


def waves(n=800):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((n, 2)), columns=XY)
    data["x"], data["z"], noise = rng.normal(size=(3, n))
    return data.assign(y=1 + 2 * np.sin(5 * data["u"]) * data["x"] + data["z"] + 0.5 * noise)


@pytest.mark.parametrize("z", [60, 300])
def test_one_extreme_predictor_does_not_decide_the_search(z):
    data = waves()
    usual = gwr("y ~ x + z", data, XY).bw
    data.loc[5, ["y", "z"]] += z
    assert gwr("y ~ x + z", data, XY).bw == pytest.approx(usual, rel=0.25)


@pytest.mark.parametrize("model", [gwr, pytest.param(multiscale_gwr, marks=pytest.mark.slow)])
def test_the_summary_names_a_row_that_makes_up_most_of_the_error(model):
    data = waves(300).rename(index="plot {}".format)
    assert "alone makes up" not in words(model("y ~ x + z", data, XY))
    data.loc["plot 5", "y"] += 30
    fit = model("y ~ x + z", data, XY)
    share = float(words(fit).split("Row 'plot 5' alone makes up ")[1].split("%")[0]) / 100
    assert share == pytest.approx(30**2 / (300 * fit.cv_rmse**2), abs=0.08)


def outbreaks(n=500):
    """Counts rise steeply with x and then level off, and are wildly dispersed."""
    rng = np.random.default_rng(1)
    data = scattered(n)[0].assign(x1=rng.uniform(-3, 1.5, n) + 2 * (rng.random(n) < 0.1))
    mean = 30 / (1 + np.exp(-4 * data["x1"]))
    y = rng.poisson(mean * rng.gamma(0.3, 1 / 0.3, n))
    return data.assign(y=y), np.column_stack([np.ones(n), data["x1"]])


@pytest.mark.parametrize("options", [{}, {"refit": False}, {"penalty": "none"}])
def test_negative_binomial_means_do_not_run_away(options):
    data, x = outbreaks()
    with pytest.warns(ConvergenceWarning, match="ran far above their counts"):
        fit = gwr("y ~ x1", data, XY, family="negbin", bw=120, **options)
    likeliest = sm.NegativeBinomial(data["y"], x).fit([1.8, 2.1, 4], "newton", disp=0).params
    assert_allclose(fit.global_params, likeliest.iloc[:2], 1e-5)
    assert np.exp(x @ fit.global_params).mean() > 2 * data["y"].mean()
    assert fit.fittedvalues.mean() < 1.3 * data["y"].mean() and fit.cv_rmse < 1.2 * data["y"].std()
    assert np.isfinite(fit.conf_int(method="bootstrap", n=10, seed=0)).all(axis=None)


def negbin_loss(coef, x, y, w, theta=0.2):
    mean = np.exp(x @ coef)
    loss = w @ ((y + theta) * np.log(mean + theta) - y * (x @ coef))
    return loss, (w * theta * (mean - y) / (mean + theta)) @ x


def test_a_runaway_takes_poisson_weights_and_keeps_its_own_variance():
    data, x = outbreaks()
    with pytest.warns(ConvergenceWarning):
        fit = gwr("y ~ x1", data, XY, family="negbin", theta=0.2, bw=120, penalty="none")
    y, seen = data["y"].to_numpy(), set()
    for i, w in list(enumerate(kernel_weights(data, 120)))[::10]:
        coef = minimize(negbin_loss, np.zeros(2), (x, y, w), "BFGS", True, tol=1e-10).x
        ran_away = w @ np.exp(x @ coef) > 2 * w @ y
        seen.add(bool(ran_away))
        assert fit.local["status"][i] == ("stabilized" if ran_away else "ok")
        if ran_away:
            coef = (
                sm.GLM(y[w > 0], x[w > 0], sm.families.Poisson(), var_weights=w[w > 0]).fit().params
            )
            mean = np.exp(x @ coef)
            bread = np.linalg.inv((x.T * w * mean) @ x)
            covariance = bread @ (x.T * w**2 * (mean + mean**2 / 0.2)) @ x @ bread
            assert_allclose(fit.bse.loc[i], np.sqrt(np.diag(covariance)), 1e-5)
        assert_allclose(fit.params.loc[i], coef, 1e-5)
    assert seen == {True, False}


@pytest.mark.parametrize("model", [gwr, pytest.param(multiscale_gwr, marks=pytest.mark.slow)])
def test_a_predicted_count_like_none_observed_is_warned_of(model):
    data, _, _ = scattered(200, p=2)
    data["y"] = np.random.default_rng(0).poisson(data["a"] * np.exp(1 + 0.5 * data["x2"]))
    fit = model("y ~ x2 + offset(log(a))", data, XY, family="poisson")
    assert fit.predict(data.assign(a=40)).max() > 10 * data["y"].max()
    with pytest.warns(GWSelectWarning, match="1 of 2 predicted means .* cannot support"):
        fit.predict(data[:2].assign(x2=[0, 9]))


@pytest.mark.slow
def test_no_effect_is_not_said_of_what_the_global_model_shows():
    """The local intercept can stand in for the part of x1 that is smooth over the map."""
    data, _, _ = scattered(200, p=2, seed=1)
    noise = data["y"] - data["eta"]
    data = data.assign(x1=data["u"] + 0.2 * data["x1"], y=2 * data["u"] + noise)
    verdicts = gwr("y ~ x1 + x2", data, XY, bw=25, penalty="none").variation_test(seed=0)["verdict"]
    assert verdicts[["x1", "x2"]].tolist() == ["inconclusive", "no effect"]
