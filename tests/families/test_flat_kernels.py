"""Without variation over the map, each family's fit is that of statsmodels, or of R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference.plain import XY, wls
from reference.responses import GLMS, table
from scipy import optimize, stats
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

from gwselect import gwr, multiscale_gwr
from gwselect._families import family_of, tweedie

RECORDED = json.loads((Path(__file__).parents[1] / "fixtures/r/families.json").read_bytes())
models = pytest.mark.parametrize("model", [gwr, multiscale_gwr])


def flat(model, formula, data, **options):
    if model is gwr:
        options |= {"bw": 10.0, "bw_type": "distance", "kernel": "boxcar"}
    else:
        options["constant"] = ["Intercept", *data.filter(regex=r"^x\d")]
    return model(formula, data, XY, penalty="none", **options)


@models
@pytest.mark.parametrize("kind", GLMS)
def test_a_glm_equals_statsmodels(kind, model):
    (data, formula, x), family = table(kind), GLMS[kind]
    free = not isinstance(family, sm.families.Binomial)
    weights = data["a"] if free else np.ones(len(data))
    fit = flat(model, formula, data, family=family, weights=weights, offset="o")
    reference = sm.GLM(data["y"], x, family, data["o"], var_weights=weights)
    theirs = reference.fit([0.0] * 4, tol=1e-12, tol_criterion="params")
    assert_allclose([fit.params.iloc[0], fit.global_params], [theirs.params] * 2, atol=1e-6)
    assert_allclose([fit.bse.iloc[0], fit.global_bse], [theirs.bse] * 2, 1e-5)
    assert_allclose([fit.deviance, fit.dispersion], [theirs.deviance, theirs.scale], 1e-6)
    # statsmodels' llf is at Pearson's dispersion, and ours at the likeliest.
    best = optimize.minimize_scalar(
        lambda scale: -reference.loglike(theirs.params, scale), bounds=(0.1, 5)
    )
    assert fit.llf == pytest.approx(-best.fun if free else theirs.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        *((k, m) for k in ("gamma", "tweedie", "t") for m in (gwr, multiscale_gwr)),
        ("beta", multiscale_gwr),
    ],
)
def test_estimated_shapes_and_likelihoods_equal_glmmtmb(kind, model):
    data, theirs = pd.DataFrame(RECORDED["data"]), RECORDED["fits"][kind]
    fit = flat(model, f"{kind} ~ x1 + x2 + offset(o)", data, family=kind)
    assert_allclose(fit.params.iloc[0], theirs["params"], atol=1e-4)
    assert fit.llf == pytest.approx(theirs["llf"][0], abs=1e-4)
    shapes = [each for each in (fit.power, fit.df, fit.theta) if each is not None]
    assert_allclose(shapes, theirs["shape"] or [], 2e-4)
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (3 + len(shapes)))


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_beta_equals_betamodel(link):
    data, formula, x = table("beta")
    fit = flat(multiscale_gwr, formula, data, family="beta", link=link.lower())
    reference = BetaModel(data["y"].to_numpy(), x, link=getattr(sm.families.links, link)())
    theirs = reference.fit(reference.fit(disp=0).params, method="newton", disp=0)
    assert_allclose([*fit.params.iloc[0], np.log(fit.theta)], theirs.params, atol=1e-6)
    assert fit.llf == pytest.approx(theirs.llf, abs=1e-6)
    pytest.importorskip("statsmodels", "0.15", "its expected information differs in older ones")
    # These allow for the error in the precision, by the expected information.
    expected = np.sqrt(np.diag(np.linalg.inv(-reference.hessian(theirs.params, observed=False))))
    assert_allclose([fit.bse.iloc[0], fit.global_bse], [expected[:-1]] * 2, 1e-5)


@models
@pytest.mark.parametrize("df", [None, 5])
def test_t_equals_tlinearmodel(model, df):
    data, formula, x = table("t", 1000)
    y = (data["o"] + 0.3 * np.random.default_rng(0).standard_t(df or 3, len(x))).to_numpy()
    fit = flat(model, formula, data.assign(y=y), family="t", df=df)
    reference = TLinearModel(y, x, fix_df=df or False)
    theirs = reference.fit(method="bfgs", gtol=1e-9, disp=0, warn_convergence=False)
    assert_allclose(fit.params.iloc[0], theirs.params[:4], atol=1e-6)
    assert fit.df == pytest.approx(df or theirs.params[-2], 1e-4)
    assert fit.llf == pytest.approx(theirs.llf, abs=1e-6)
    residuals, scale = y - x @ theirs.params[:4], theirs.params[-1]
    weights = (fit.df + 1) / (fit.df + (residuals / scale) ** 2)
    assert_allclose(fit.local["weight"], weights, 1e-4)

    # The variance is Huber's for an M-estimator, E ψ² / (E ψ')², which holds if df is wrong too.
    def score(r):
        return (fit.df + 1) * r / (fit.df + (r / scale) ** 2)

    slope = np.mean(score(residuals + 1e-6) - score(residuals - 1e-6)) / 2e-6
    variance = np.sum(score(residuals) ** 2) / (len(y) - 4) / slope**2
    gram = x.T @ (x * weights[:, None] if model is gwr else x)
    assert_allclose(fit.bse.iloc[0], np.sqrt(variance * np.diag(np.linalg.inv(gram))), 1e-4)
    # TLinearModel takes the observed information, which differs by a sampling error of about 2%.
    assert_allclose(fit.bse.iloc[0], theirs.bse[:4], 0.05)


@models
def test_the_weights_of_t_are_precisions(model):
    data, formula, x = table("t")
    fit, roots = flat(model, formula, data, family="t", weights="a"), np.sqrt(data["a"].to_numpy())

    def loss(point):
        scales = np.exp(point[-1]) / roots
        return -stats.t.logpdf(data["y"], np.exp(point[-2]), x @ point[:4], scales).sum()

    best = optimize.minimize(loss, [*wls(x, data["y"], roots), 1, -1], jac="3-point", tol=1e-7)
    assert_allclose([*fit.params.iloc[0], np.log(fit.df)], best.x[:-1], atol=1e-5)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)


def test_the_tweedie_density_equals_mgcv():
    for y, power, phi, expected in pd.DataFrame(RECORDED["tweedie"]).itertuples(index=False):
        found = -family_of("tweedie", power=power).deviance(np.array([y]), np.log([1.5])) / (
            2 * phi
        )
        if y:
            log_m = np.log([y ** (2 - power) / ((2 - power) * phi)])
            found += tweedie._log_series(log_m, power) - np.log(y)
        assert found[0] == pytest.approx(expected, rel=1e-8, abs=1e-7), (y, power, phi)


@pytest.mark.parametrize("power", [1.1, 1.9])
def test_many_rows_get_the_tweedie_series_by_interpolation(power):
    log_m = np.random.default_rng(0).uniform(-6, 18, 3000)
    exact = np.concatenate([tweedie._log_series(part, power) for part in np.split(log_m, 3)])
    assert_allclose(tweedie._log_series(log_m, power), exact, atol=1e-4)
