"""Binomial, Poisson and negative-binomial models against statsmodels, GWR4 and glmnet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, gwr4, kernel_weights, kkt_violation, outside_file, scattered
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from gwselect import GWSelectWarning, datasets, gwr

FAMILIES = {
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "negbin": families.NegativeBinomial(alpha=0.5),
}


def counts(family, n=200, p=3, seed=0):
    data, formula, x = scattered(n, p, seed)
    rng = np.random.default_rng(seed)
    data["o"] = rng.normal(0, 0.3, n)
    eta = (data["eta"] + data["o"]).to_numpy()
    if family == "binomial":
        data["y"] = rng.binomial(1, expit(eta))
    else:
        data["y"] = rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, n) if family == "negbin" else 1))
    return data, formula, x


def local_glm(family, data, x, w):
    near = w > 0
    y, offset = data["y"].values[near], data["o"].values[near]
    model = GLM(y, x[near], FAMILIES[family], offset=offset, var_weights=w[near])
    return model.fit(tol=1e-13, tol_criterion="params")


def fitted(family, data, formula, **options):
    return gwr(formula, data, XY, family=FAMILIES[family], offset="o", **{"bw": 120} | options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", ["none", "lasso"])
def test_refits_and_errors_equal_statsmodels(family, penalty):
    data, formula, x = counts(family)
    fit, a = fitted(family, data, formula, penalty=penalty, weights="a"), data["a"].to_numpy()
    for i, k in list(enumerate(kernel_weights(data, 120)))[::10]:
        terms = fit.selected.values[i]
        theirs = local_glm(family, data, x[:, terms], k * a)
        assert_allclose(fit.params.values[i, terms], theirs.params, rtol=0, atol=1e-6)
        near, bread = x[k > 0][:, terms], theirs.cov_params(scale=1)
        middle = near.T @ (
            near * (FAMILIES[family].weights(theirs.mu) * (k * k * a)[k > 0])[:, None]
        )
        assert_allclose(fit.bse.values[i, terms], np.sqrt(np.diag(bread @ middle @ bread)), 1e-6)
    assert fit.selected.values.all() == (penalty == "none")


@pytest.mark.parametrize("family", FAMILIES)
def test_locally_linear_fits_equal_statsmodels(family):
    data, formula, x = counts(family)
    fit, points = fitted(family, data, formula, degree=1, bw=200), data[list(XY)].to_numpy()
    for i, k in list(enumerate(kernel_weights(data, 200)))[::20]:
        terms = fit.selected.values[i]
        gaps = (points - points[i]).T
        wide = np.hstack([x[:, terms], *(x[:, terms] * gap[:, None] for gap in gaps)])
        theirs = local_glm(family, data, wide, k).params[: terms.sum()]
        assert_allclose(fit.params.values[i, terms], theirs, rtol=0, atol=1e-6)


def test_tokyo_equals_gwr4():
    formula = "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP + offset(log(eb2564))"
    arguments = formula, datasets.load_tokyo(), ("X_CENTROID", "Y_CENTROID")
    fit, theirs = gwr(*arguments, family="poisson", penalty="none", bw=100), gwr4("tokyo_BS_NN_OFF")
    assert_allclose(fit.params, theirs[["est_" + term for term in fit.params]], atol=1e-5)
    assert_allclose(fit.bse, theirs[["se_" + term for term in fit.params]], atol=1e-5)
    assert_allclose(fit.local["influence"], theirs["Ginfluence"], atol=1e-5)
    assert_allclose(fit.local["r2"], theirs["localpdev"], atol=1e-5)
    assert fit.aicc == pytest.approx(367.110273, abs=1e-4)
    assert gwr(*arguments, family="poisson", penalty="none").aicc <= 367.110273


def test_landslides_equal_gwr4():
    theirs = pd.read_csv(outside_file("clearwater_BS_NN_listwise.csv"), skipinitialspace=True)
    formula = "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm"
    data = outside_file("landslides.csv")
    fit = gwr(formula, data, ("X", "Y"), family="binomial", penalty="none", bw=158)
    assert_allclose(fit.params, theirs[["est_" + term for term in fit.params]], atol=1e-5)
    assert_allclose(fit.bse, theirs[["se_" + term for term in fit.params]], atol=1e-5)
    assert fit.aicc == pytest.approx(277.626646, abs=1e-4)


def score_and_deviance(family, data, x, w, coef):
    known, y = FAMILIES[family], data["y"].to_numpy()
    mean = known.link.inverse(x @ coef + data["o"].to_numpy())
    score = w * (y - mean) / (known.variance(mean) * known.link.deriv(mean))
    return -2 * x.T @ score, known.deviance(y, mean, w)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_penalised_fits_are_optimal_and_the_best_of_their_grid(family, l1_ratio):
    data, formula, x = counts(family)
    fit = fitted(family, data, formula, penalty="enet", l1_ratio=l1_ratio)
    for i, k in list(enumerate(kernel_weights(data, 120)))[::10]:
        pilot, coef = local_glm(family, data, x, k).params, fit.params_shrunk.values[i]
        gradient, deviance = score_and_deviance(family, data, x, k, coef)
        assert abs(gradient[0]) < 1e-5
        strength = fit.local["lambda"][i]
        assert kkt_violation(gradient[1:], coef[1:], pilot[1:], strength, l1_ratio) < 1e-4
        if i % 100 == 0:
            best = best_on_grid(family, data, x, k, pilot, l1_ratio)
            assert deviance + 2 * np.count_nonzero(coef) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "l1_ratio", "bw", "seed", "place"),
    [
        ("poisson", 1.0, 25, 0, 186),
        ("poisson", 1.0, 60, 7, 40),
        ("binomial", 0.4, 60, 3, 151),
        ("negbin", 0.4, 25, 9, 110),
    ],
)
def test_the_best_of_the_grid_is_found_where_collinear_terms_trade_places(
    family, l1_ratio, bw, seed, place
):
    data, formula, x = counts(family, seed=seed)
    x[:, 3] = data["x3"] = (data["x1"] + 5) ** 2 / 10
    fit = fitted(family, data, formula, penalty="enet", l1_ratio=l1_ratio, bw=bw)
    k, coef = kernel_weights(data, bw)[place], fit.params_shrunk.values[place]
    best = best_on_grid(family, data, x, k, local_glm(family, data, x, k).params, l1_ratio)
    deviance = score_and_deviance(family, data, x, k, coef)[1]
    assert deviance + 2 * np.count_nonzero(coef) == pytest.approx(best, abs=1e-4)


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_is_selected_where_the_outcomes_are_all_alike(family):
    data, formula, _ = counts(family, 400)
    data = data.assign(o=0.0, y=data["y"] * (data["u"] > 0.6))
    silent = kernel_weights(data, 40) @ data["y"] == 0
    chosen = fitted(family, data, formula, bw=40).selected[silent]
    assert len(chosen) > 100 and not chosen[["x1", "x2", "x3"]].values.any()


def best_on_grid(family, data, x, w, pilot, l1_ratio):
    """Solve all of the path with a general optimiser, on positive and negative parts."""
    null = np.append(local_glm(family, data, x[:, :1], w).params, np.zeros(3))
    scale = np.abs(pilot[1:])
    largest = np.abs(score_and_deviance(family, data, x, w, null)[0][1:] * scale).max() / l1_ratio

    def objective(parts, strength):
        slopes = parts[1:4] - parts[4:]
        gradient, deviance = score_and_deviance(family, data, x, w, [parts[0], *slopes * scale])
        l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
        smooth = gradient[1:] * scale + 2 * l2 * slopes
        value = deviance + l1 * parts[1:].sum() + l2 * slopes @ slopes
        return value, np.r_[gradient[0], l1 + smooth, l1 - smooth]

    parts, scores = np.append(null, np.zeros(3)), []
    bounds, precise = [(None, None)] + [(0, None)] * 6, {"ftol": 1e-15, "gtol": 1e-9}
    for strength in [*largest * np.logspace(0, -4, 100), 0]:
        parts = minimize(objective, parts, strength, jac=True, bounds=bounds, options=precise).x
        scores.append(
            objective(parts, 0)[0] + 2 + 2 * np.sum(np.abs(parts[1:4] - parts[4:]) > 1e-7)
        )
    return min(scores)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_binomial_agrees_with_glmnet(l1_ratio):
    glmnet = pytest.importorskip("glmnet")
    data, formula, x = counts("binomial")
    data["o"] = 0.0
    fit = fitted("binomial", data, formula, penalty="enet", l1_ratio=l1_ratio)
    for i, w in list(enumerate(kernel_weights(data, 120)))[::10]:
        scale = np.abs(local_glm("binomial", data, x, w).params[1:])
        strength = fit.local["lambda"][i] * (1 - l1_ratio / 2) / w.sum()
        model = glmnet.LogitNet(
            alpha=l1_ratio / (2 - l1_ratio),
            lambda_path=np.array([strength]),
            standardize=False,
            n_splits=0,
            tol=1e-18,
        ).fit(x[:, 1:] * scale, data["y"].to_numpy(), sample_weight=w)
        theirs = [model.intercept_path_.item(), *model.coef_path_.ravel() * scale]
        assert_allclose(fit.params_shrunk.iloc[i], theirs, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_cv_is_the_deviance_of_held_out_places(family):
    data, formula, x = counts(family, 70, 2)
    k = kernel_weights(data, 70)
    np.fill_diagonal(k, 0)
    eta = data["o"] + [
        row @ local_glm(family, data, x, w).params for row, w in zip(x, k, strict=True)
    ]
    known = FAMILIES[family]
    fit = fitted(family, data, formula, penalty="none", criterion="cv", bw=None, bw_range=(70, 70))
    expected = known.deviance(data["y"], known.link.inverse(eta)) / 70
    assert fit.bw_search["score"].item() == pytest.approx(expected, rel=1e-6)


def test_every_way_to_give_a_binomial_response():
    data, _, _ = counts("binomial")

    def params(response, data=data, **options):
        return gwr(f"{response} ~ x1 + x2", data, XY, family="binomial", bw=120, **options).params

    data["flag"], data["word"] = data["y"] == 1, np.where(data["y"], "yes", "no")
    for response in "flag", "word", "cbind(y, 1 - y)":
        assert_allclose(params(response), params("y"))
    data["yes"] = np.random.default_rng(0).binomial(7, expit(data["eta"]))
    data["share"], data["trials"] = data["yes"] / 7, 7
    assert_allclose(params("cbind(yes, 7 - yes)"), params("share", weights="trials"))


def test_prediction_on_both_scales_uses_the_offset():
    data, formula, x = counts("poisson")
    fit = fitted("poisson", data, formula)
    link = (fit.params * x).sum(axis=1) + data["o"]
    assert_allclose(fit.predict(data, type="link"), link, atol=1e-7)
    assert_allclose(fit.predict(data.assign(o=data["o"] + 1)), np.exp(link + 1), rtol=1e-7)
    inside = gwr(formula + " + offset(o)", data, XY, family="poisson", bw=120)
    assert_allclose(inside.predict(data), fit.fittedvalues, rtol=1e-7)


def test_quasi_dispersion_stops_every_term_being_selected():
    data, formula, _ = scattered(400)
    data["y"] = np.random.default_rng(1).poisson(5000 * np.exp(0.5 * data["y"]))
    naive, quasi = (
        gwr(formula, data, XY, family="poisson", bw=150, quasi=q) for q in (False, True)
    )
    assert naive.selected[["x3", "x4"]].values.mean() > 0.9 and "quasi=True" in str(naive.summary())
    assert quasi.selected[["x3", "x4"]].values.mean() < 0.4 and quasi.selected["x2"].all()
    pearson = (quasi.resid**2 / quasi.fittedvalues).sum() / (400 - quasi.enp)
    assert quasi.dispersion == pytest.approx(pearson)
    plain = [
        gwr(formula, data, XY, family="poisson", bw=150, penalty="none", quasi=q)
        for q in (False, True)
    ]
    assert_allclose(plain[1].bse, plain[0].bse * np.sqrt(plain[1].dispersion))


@pytest.mark.slow
def test_theta_is_recovered():
    data, formula, _ = counts("negbin", 1500)
    assert gwr(formula, data, XY, family="negbin", offset="o").theta == pytest.approx(2, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family"), [("nifestations", "poisson"), ("I(nifestations > 0)", "binomial")]
)
def test_pine_beetles_run_to_a_summary(response, family):
    formula = f"{response} ~ meanelevation + Tmin + warm + precip"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GWSelectWarning)
        options = {"family": family, "search_sample": 300, "bw_range": (300, 2000)}
        fit = gwr(formula, outside_file("pine_beetle.csv"), ("X", "Y"), **options)
    assert np.isfinite(fit.fittedvalues).all() and 0.1 < fit.rsquared < 1
    assert "Deviance explained" in str(fit.summary())
    wild = fit.fittedvalues.max() > 10 * (fit.fittedvalues + fit.resid).max()
    assert ("Fitted means exceed" in str(fit.summary())) == wild


@pytest.mark.slow
def test_poverty_rate_as_a_binomial_weighted_by_population():
    outside_file("upMidWestpov_Iowa_cluster_names.csv")
    data, formula = datasets.load_poverty(1970), "pov ~ pag + pex + pman + pfire + pblk + metro"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GWSelectWarning)
        fit = gwr(formula, data, ("lon", "lat"), family="binomial", weights="pop2009", quasi=True)
    assert fit.dispersion > 10 and fit.rsquared > 0.7 and fit.params["pag"].median() > 0
