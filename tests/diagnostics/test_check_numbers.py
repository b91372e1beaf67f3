"""The numbers behind the checks equal slow, plain versions, and statsmodels'."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import dense_multiscale
from reference.plain import XY, kernel_weights, scattered
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from gwselect import gwr, multiscale_gwr
from gwselect._diagnostics import control
from gwselect._diagnostics.added_terms import Candidate, _Regression
from gwselect._diagnostics.decorrelation import Decorrelation
from gwselect._diagnostics.explained import Explained
from gwselect._diagnostics.subsample import working_sample

DATA, FORMULA, X = scattered(120, 2)


def test_the_variances_maximise_the_restricted_likelihood(monkeypatch):
    model = gwr(FORMULA, DATA, XY, bw=60, weights="a")._model
    sample = working_sample(model, np.arange(120))[0]
    found = Decorrelation.of(sample)
    monkeypatch.setattr(control, "VARIANCE_STEPS", 400)
    variances = found.variances()

    d = cdist(sample.space.points, sample.space.points) / found.width
    weights = sample.weights / sample.weights.mean()
    x = sample.x - np.average(sample.x, axis=0, weights=weights) * [0, 1, 1]
    x /= np.sqrt(np.average(x**2, axis=0, weights=weights))
    kernels = np.exp(-d), np.exp(-8 * d), (1 + 2 * d) * np.exp(-2 * d)
    parts = [k * np.outer(z, z) for k in kernels for z in x.T] + [np.diag(1 / weights), np.eye(120)]

    def loss(theta):
        covariance = np.tensordot(theta, parts, 1) + 1e-9 * np.eye(120)
        inverse = np.linalg.inv(covariance)
        gram = x.T @ inverse @ x
        residuals = sample.y - x @ np.linalg.solve(gram, x.T @ inverse @ sample.y)
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
        return (logs + residuals @ inverse @ residuals) / 2

    ours = np.append(variances.fields, variances.noise)
    best = minimize(loss, np.full(11, 0.1), bounds=[(0, None)] * 11)
    assert loss(ours) == pytest.approx(best.fun, abs=0.05) and loss(np.full(11, 0.1)) > best.fun + 5

    # Least squares on the decorrelated rows is generalised least squares.
    z = x[:, 1] * x[:, 2]
    y, *columns = found.applied(np.column_stack([sample.y, z, x])).T
    gls = sm.GLS(sample.y, np.column_stack([z, x]), np.tensordot(ours, parts, 1)).fit()
    assert sm.OLS(y, np.transpose(columns)).fit().params[0] == pytest.approx(gls.params[0], 1e-3)


@pytest.mark.parametrize("clusters", [None, np.arange(120) // 2])
def test_the_score_test_is_wooldridges_regression(clusters):
    y, z = DATA["y"].to_numpy(), np.column_stack([X[:, 1] ** 2, X[:, 1] * DATA["u"]])
    (found,) = _Regression(y, np.linalg.qr(X)[0], clusters).forward(
        [(Candidate(("z",), None, (2,)), z)]
    )
    null, full = sm.OLS(y, X).fit(), sm.OLS(y, np.hstack([X, z])).fit()
    scores = np.column_stack([sm.OLS(each, X).fit().resid * null.resid for each in z.T])
    scores = scores if clusters is None else scores[::2] + scores[1::2]
    statistic = len(scores) - sm.OLS(np.ones(len(scores)), scores).fit().ssr
    assert found.pvalue == pytest.approx(chi2.sf(statistic, 2))
    assert found.gain == pytest.approx(1 - full.ssr / null.ssr)
    assert_allclose(found.coef, full.params[3:])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, {"bw": 50}),
        (gwr, {"bw": 50, "constant": "x2"}),
        (multiscale_gwr, {"bw": [80, 40, 100], "pooling": False}),
    ],
)
def test_a_parts_share_of_a_map_is_what_a_refit_without_it_loses(model, options):
    fit, without = (
        model(FORMULA, DATA.assign(y=y), XY, penalty="none", **options)
        for y in (DATA["y"], DATA["y"] - 0.3 * DATA["x1"] * DATA["u"])
    )
    part = (0.3 * DATA["x1"] * DATA["u"]).to_numpy()[fit._layout.rows]
    (found,) = Explained.by_each(fit._model, [part])
    expected = 1 - without.params["x1"].var() / fit.params["x1"].var()
    assert expected > 0.2 and found.shares["x1"] == pytest.approx(expected, abs=0.01)
    assert_allclose(found.residuals, without.resid.to_numpy()[fit._layout.rows], atol=0.02)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_held_out_residuals_make_up_the_held_out_error(model):
    fit = model(FORMULA, DATA[::-1], XY, weights="a")
    assert np.average(fit.cv_resid**2, weights=DATA["a"][::-1]) == pytest.approx(fit.cv_rmse**2)
    assert fit.cv_resid.index.equals(DATA.index[::-1])
    assert np.corrcoef(fit.cv_resid, fit.resid)[0, 1] > 0.9 and fit.cv_resid.std() > fit.resid.std()
    assert fit.plot(what="cv_resid").axes[0].get_title() == "Held-out residual"


def test_a_held_out_residual_is_that_of_a_fit_without_the_row():
    fit = gwr(FORMULA, DATA, XY, bw=0.5, bw_type="distance")
    rest = gwr(FORMULA, DATA[1:], XY, bw=0.5, bw_type="distance")
    assert fit.cv_resid[0] == pytest.approx(DATA["y"][0] - rest.predict(DATA[:1])[0])


def test_a_multiscale_fits_standardised_residuals_and_local_r2():
    bw, weights = [90, 60, 100], DATA["a"].to_numpy()
    fit = multiscale_gwr(FORMULA, DATA, XY, bw=bw, weights="a", pooling=False, penalty="none")
    leverage = np.einsum("ij,jii->i", X, dense_multiscale.classic(DATA, X, bw, weights).operators)
    expected = fit.resid * np.sqrt(weights / (fit.dispersion * (1 - leverage)))
    assert_allclose(fit.std_resid, expected, 1e-3)
    window = kernel_weights(DATA, 60) * weights
    means = window @ DATA["y"] / window.sum(axis=1)
    total = np.sum(window * (DATA["y"].to_numpy() - means[:, None]) ** 2, axis=1)
    assert_allclose(fit.local["r2"], 1 - window @ fit.resid**2 / total)
    assert {"std_resid", "r2"} <= set(fit.to_frame())


def test_a_pooled_fits_leverages_add_up_to_its_parameters_on_many_rows():
    data, formula, _ = scattered(700, 2)
    fit = multiscale_gwr(formula, data, XY)
    leverage = 1 - (fit.resid / fit.std_resid) ** 2 / fit.dispersion
    assert leverage.sum() == pytest.approx(fit.enp, 0.05)
    assert np.corrcoef(leverage, data["x1"] ** 2)[0, 1] > 0.7
