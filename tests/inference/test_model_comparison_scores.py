"""A number that is offered for comparing models is comparable."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference.plain import XY, hat_matrix, kernel_weights, outside_file, projector, scattered
from scipy.stats import nbinom, poisson

from gwselect import gwr, load, multiscale_gwr
from gwselect._models.local_fits import _best_held_out


def counts(n=300, seed=0, level=1.0):
    data, _, x = scattered(n, p=2, seed=seed)
    rng = np.random.default_rng(seed)
    mean = np.exp(level + data["x1"] + 0.3 * data["x2"]) * rng.gamma(5, 1 / 5, n)
    return data.assign(y=rng.poisson(mean)), x


def table_row(fit, name):
    line = next(line for line in str(fit.summary()).splitlines() if line.startswith(name))
    return [float(cell) for cell in line.split()[-2:]]


@pytest.mark.parametrize("theta", [0.3, 5, 400])
def test_the_aicc_of_counts_is_the_likelihood_from_one_floor(theta):
    data, _ = counts()
    fit, y = gwr("y ~ x1 + x2", data, XY, family="negbin", theta=theta, bw=150), data["y"]
    likelihood = nbinom.logpmf(y, theta, theta / (theta + fit.fittedvalues)).sum()
    charge = 2 * fit.trace_s * 300 / (299 - fit.trace_s)
    assert fit.aicc == pytest.approx(2 * (poisson.logpmf(y, y).sum() - likelihood) + charge)


@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
@pytest.mark.parametrize("quasi", [False, True])
@pytest.mark.parametrize("model", [gwr, pytest.param(multiscale_gwr, marks=pytest.mark.slow)])
def test_scores_prefer_the_true_terms_and_the_true_theta(model, quasi):
    options = {"family": "negbin", "quasi": quasi} | ({"bw": 200} if model is gwr else {})
    for seed in range(3):
        data, _ = counts(seed=seed)
        true = model("y ~ x1 + x2", data, XY, **options)
        for wrong in (
            model("y ~ x2", data, XY, **options),
            model("y ~ x1 + x2", data, XY, theta=0.3, **options),
        ):
            assert true.aicc < wrong.aicc
            assert model is not gwr or quasi or true.aic_total < wrong.aic_total


@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
def test_the_global_model_has_its_own_theta(tmp_path):
    data, x = counts()
    data["y"] *= 1 + 3 * (data["u"] > 0.5)
    expected = sm.NegativeBinomial(data["y"], x).fit(method="newton", disp=0).params.to_numpy()
    fits = [gwr("y ~ x1 + x2", data, XY, family="negbin", bw=bw) for bw in (60, 300)]
    fits[0].save(tmp_path / "counts.gws")
    assert fits[0].theta > 1.3 * fits[1].theta
    for fit in *fits, load(tmp_path / "counts.gws"):
        assert_allclose(fit.global_params, expected[:3], 1e-5)
        assert table_row(fit, "Theta")[1] == pytest.approx(1 / expected[3], 1e-3)
        for name in "AICc", "Deviance explained", "Cross-validated mean deviance":
            assert table_row(fit, name)[1] == table_row(fits[1], name)[1]
    given = gwr("y ~ x1 + x2", data, XY, family="negbin", theta=0.5, bw=60)
    family = sm.families.NegativeBinomial(alpha=2)
    assert_allclose(given.global_params, sm.GLM(data["y"], x, family).fit(tol=1e-12).params, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"penalty": "none"}, {"criterion": "gcv"}])
def test_huge_counts_are_fitted_as_large_ones_are(options):
    data, _, _ = scattered(300, p=2)
    mean = np.exp(2 * data["eta"]) * np.random.default_rng(0).gamma(5, 1 / 5, 300)
    large, *huge = (
        gwr("y ~ x1 + x2", data.assign(y=np.round(size * mean)), XY, family="negbin", **options)
        for size in (1e5, 1e9, 1e13)
    )
    for fit in huge:
        assert fit.bw == large.bw < 150 and fit.theta == pytest.approx(large.theta, 1e-3)
        assert fit.rsquared == pytest.approx(large.rsquared, 1e-3)
        assert_allclose(fit.local["r2"], large.local["r2"], 1e-3)


def noise_factor(n=200, visits=1):
    data, _, _ = scattered(n, p=2, seed=3)
    data[list(XY)] = data[list(XY)].to_numpy()[np.arange(n) // visits]
    return data.assign(g=np.random.default_rng(3).permutation(n) % (n // 5))


@pytest.mark.parametrize("visits", [1, 2, 5])
def test_a_places_own_responses_have_no_say_in_its_held_out_prediction(visits):
    """The plain version finds the responses that the fit's left-out prediction reproduces."""
    data = noise_factor(visits=visits)
    held = ["x2", "factor(g)"] if visits < 5 else ["x2"]
    fit = gwr(f"y ~ x1 + {' + '.join(held)}", data, XY, bw=80, penalty="none", constant=held)
    x = np.column_stack([np.ones(200), data["x1"]])
    constant = np.column_stack([data["x2"], np.eye(40)[data["g"]][:, 1 : 40 * (visits < 5)]])
    weights, place = kernel_weights(data, 80), np.arange(200) // visits
    rest = np.eye(200) - hat_matrix(x, weights)
    to_constants = constant @ projector(rest @ constant, np.ones(200)) @ rest
    left_out = hat_matrix(x, weights * (place != place[:, None]))
    whole, y, errors = to_constants + left_out - left_out @ to_constants, data["y"].to_numpy(), []
    for own in place == np.unique(place)[:, None]:
        others = whole[own][:, ~own] @ y[~own]
        errors.extend(y[own] - np.linalg.solve(np.eye(visits) - whole[own][:, own], others))
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_factor_of_noise_raises_the_cross_validated_error_as_refitting_does(family):
    data = noise_factor(80)
    if family == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(1.5 + data["eta"] / 2))
    formula, options = "y ~ x1 + x2 + factor(g)", {"family": family, "constant": "g"}
    refits = (gwr(formula, data.drop(i), XY, bw=59, **options) for i in data.index)
    predicted = pd.concat(fit.predict(data[i : i + 1]) for i, fit in enumerate(refits))
    fit = gwr(formula, data, XY, bw=60, **options)
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean((data["y"] - predicted) ** 2)), 0.03)
    assert fit.cv_rmse > 1.05 * gwr("y ~ x1 + x2", data, XY, bw=60, family=family).cv_rmse
    if family == "gaussian":
        searched = gwr(formula, data, XY, **options)
        assert searched.bw_search["score"].min() == pytest.approx(searched.cv_rmse**2, 0.03)


def test_the_only_row_of_a_constant_level_has_no_held_out_error():
    data = noise_factor().assign(g=lambda rows: 1 * (rows.index == 0))
    fits = [
        gwr("y ~ x1 + g", data.assign(y=data["y"] + shift * data["g"]), XY, constant="g")
        for shift in (0, 5)
    ]
    assert fits[0].bw == fits[1].bw and fits[0].cv_rmse == pytest.approx(fits[1].cv_rmse)
    assert "errors omit 1 location" in " ".join(str(fits[0].summary()).split())


def test_a_constant_for_each_place_still_fits_but_has_no_held_out_error():
    data = noise_factor(visits=10).assign(g=np.arange(200) // 10)
    fit = gwr("y ~ x1 + x2 + factor(g)", data, XY, constant=["Intercept", "g"])
    assert np.isfinite(fit.fittedvalues).all() and np.isnan(fit.cv_rmse)
    assert "errors omit 200 locations" in " ".join(str(fit.summary()).split())


def test_of_pairs_that_do_not_settle_the_likeliest_held_out_is_taken():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((300, 3)), columns=[*XY, "x"])
    data["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + data["x"] + np.sin(6 * data["u"]))))
    pairs = (25, 5.0), (60, 0.2), (80, 1.0), (300, 0.7)
    models = [gwr("y ~ x", data, XY, family="negbin", bw=bw, theta=t)._model for bw, t in pairs]
    likelihoods = [
        nbinom.logpmf(model.targets.y, t, t / (t + np.exp(model.held_out))).sum()
        for model, (_, t) in zip(models, pairs, strict=True)
    ]
    with models[0].workers.runner() as runner:
        chosen = _best_held_out(models, models[0].design.sample.targets(), runner)
    assert chosen == np.argmax(likelihoods) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
def test_rockfish_whose_theta_goes_round_in_a_circle_are_predicted_well():
    data = pd.read_csv(outside_file("benchmark/yelloweye.csv"))
    old, new = data[data["fold"] != 1], data[data["fold"] == 1]
    formula = "catch_count ~ log(depth) + I(log(depth)^2) + offset(log(hook_count))"
    family = sm.families.NegativeBinomial(alpha=4)
    local = gwr(formula, old, ("X", "Y"), family="negbin").predict(new)
    flat = {"penalty": "none", "kernel": "boxcar", "bw_type": "distance", "bw": 1e9}
    overall = gwr(formula, old, ("X", "Y"), family="negbin", **flat).predict(new)
    deviances = [family.deviance(new["catch_count"], mean) for mean in (local, overall)]
    assert deviances[0] < 0.9 * deviances[1]
