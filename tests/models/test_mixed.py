"""Mixed GWR against its closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, adaptive_lasso, hat_matrix, kernel_weights, projector, scattered
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from gwselect import gwr


def closed_form(x, constant, k, a):
    """Return the matrices that take y to the constants, and to each location's other terms."""
    rest = np.eye(len(x)) - hat_matrix(x[:, ~constant], k * a)
    to_constants = projector(rest @ x[:, constant], a) @ rest
    partial = np.eye(len(x)) - x[:, constant] @ to_constants
    maps = np.empty((len(x), x.shape[1], len(x)))
    maps[:, constant] = to_constants
    maps[:, ~constant] = [projector(x[:, ~constant], w * a) @ partial for w in k]
    return maps


@pytest.mark.parametrize("names", [["x2"], ["x2", "x4"], ["Intercept", "x3"]])
def test_estimates_errors_and_influence(names):
    data, formula, x = scattered()
    y, a = data["y"].to_numpy(), data["a"].to_numpy()
    fit = gwr(formula, data, XY, penalty="none", bw=50, constant=names, weights="a")
    maps = closed_form(x, fit.params.columns.isin(names), kernel_weights(data, 50), a)
    hat = np.einsum("ij,ijn->in", x, maps)
    dof = len(y) - 2 * np.trace(hat) + np.sum(a[:, None] * hat**2 / a)
    assert_allclose(fit.params, maps @ y, atol=1e-10)
    assert_allclose(fit.local["influence"], np.diag(hat), atol=1e-10)
    variance = a @ (y - hat @ y) ** 2 / dof
    assert_allclose(fit.bse, np.sqrt(variance * (maps**2 / a).sum(axis=2)), rtol=1e-8)
    assert_allclose(fit.predict(data), hat @ y, atol=1e-10)


def test_other_terms_are_selected_around_the_constants():
    data, formula, x = scattered()
    y, k, constant = data["y"].to_numpy(), kernel_weights(data, 50), np.arange(5) == 2
    fit = gwr(formula, data, XY, bw=50, constant="x2")
    coef = closed_form(x, constant, k, np.ones(len(y)))[0, 2] @ y
    plain = [adaptive_lasso(x[:, ~constant], y - coef * x[:, 2], w).unshrunk for w in k]
    assert_allclose(fit.params["x2"], coef)
    assert_allclose(fit.params.drop(columns="x2"), plain, atol=1e-8)


@pytest.mark.parametrize("family", [families.Poisson(), families.Binomial()])
def test_glm_is_a_fixed_point_of_the_closed_form(family):
    data, formula, x = scattered(200, 2)
    rng, constant = np.random.default_rng(0), np.arange(3) == 2
    binomial = isinstance(family, families.Binomial)
    y = rng.binomial(1, expit(data["eta"])) if binomial else rng.poisson(np.exp(data["eta"]))
    fit = gwr(formula, data.assign(y=y), XY, penalty="none", bw=120, constant="x2", family=family)
    k, coef, mean = kernel_weights(data, 120), fit.params["x2"][0], fit.fittedvalues.to_numpy()
    for i in range(0, 200, 40):
        local = GLM(y, x[:, :2], family, offset=coef * x[:, 2], var_weights=k[i] + 1e-300)
        assert_allclose(fit.params.iloc[i, :2], local.fit(tol=1e-12).params, atol=1e-6)
    working = family.weights(mean)
    rest = x[:, 2] - hat_matrix(x[:, :2], k * working) @ x[:, 2]
    assert abs(rest @ (y - mean)) < 1e-4
    to_constant = closed_form(x, constant, k, working)[0, 2]
    assert fit.bse["x2"][0] == pytest.approx(np.sqrt(to_constant**2 @ (1 / working)), rel=1e-5)


def test_search_finds_the_constant():
    data, formula, _ = scattered(600)
    fit = gwr(formula, data, XY, constant="x2")
    lower, upper = fit.conf_int(0.01)["x2"].iloc[0]
    assert lower < 0.4 < upper < lower + 0.2
    assert "Constant coefficients" in str(fit.summary())


def test_constants_that_cannot_be_held_are_refused():
    data, _, _ = scattered()
    with pytest.raises(ValueError, match="nothing is left to vary"):
        gwr("y ~ x1", data, XY, constant=["Intercept", "x1"])
    with pytest.raises(ValueError, match="cannot be told apart"):
        gwr("y ~ x1 + I(u + v)", data, XY, constant="I(u + v)", degree=1, bw=60)
