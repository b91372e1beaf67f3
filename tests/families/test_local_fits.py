"""gwr's local models and their selection, in the further families, against plain versions."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference.plain import XY, adaptive_lasso, kernel_weights, projector, words
from reference.responses import GLMS, table
from scipy import optimize, stats
from sklearn.linear_model import lars_path_gram
from statsmodels.genmod.generalized_linear_model import GLM

from gwselect import gwr, multiscale_gwr, simulate


def local_glm(family, y, x, offset, w):
    start = np.zeros(x.shape[1])
    return GLM(y, x, family, offset, var_weights=w).fit(start, tol=1e-11, tol_criterion="params")


def penalised_irls(family, y, x, offset, w, pilot, strength, coef):
    """Minimise the deviance + λ Σ |b/γ| over the slopes, with scikit-learn's lasso at each step."""
    for _ in range(500):
        mean = family.link.inverse(x @ coef + offset)
        z, v = x @ coef + (y - mean) * family.link.deriv(mean), w * family.weights(mean)
        means, level = v @ x[:, 1:] / v.sum(), v @ z / v.sum()
        scaled = (x[:, 1:] - means) * np.abs(pilot[1:])
        # scikit-learn stops within a fixed absolute penalty, so the problem is blown up.
        products, gram = 1e8 * scaled.T @ (v * z), scaled.T @ (scaled * v[:, None])
        path = lars_path_gram(products, gram, n_samples=1, alpha_min=5e7 * strength, method="lasso")
        slopes = path[2][:, -1] * np.abs(pilot[1:]) / 1e8
        found = np.array([level - means @ slopes, *slopes])
        if np.abs(found - coef).max() < 1e-6:
            return found
        coef = (coef + found) / 2  # Full steps of Fisher scoring can swing.
    raise AssertionError("The plain version did not converge.")


def plain_selection(family, y, x, offset, k):
    """Solve every point of the grid, and return the best by AIC."""
    pilot, null = (local_glm(family, y, own, offset, k) for own in (x, x[:, :1]))
    fixed = type(family).__name__ == "Binomial"
    dispersion = 1 if fixed else pilot.pearson_chi2 / (k.sum() - x.shape[1])
    scores = k * (y - null.mu) / (family.variance(null.mu) * family.link.deriv(null.mu))
    largest = np.abs(2 * (scores @ x) * pilot.params)[1:].max() * (1 + 1e-6)
    coef, path = np.append(null.params, np.zeros(x.shape[1] - 1)), [pilot.params]
    for strength in largest * np.logspace(0, -4, 100):
        if coef.all():  # From here on the pilot has as many terms, and fits better.
            break
        path.append(coef := penalised_irls(family, y, x, offset, k, pilot.params, strength, coef))

    def aic(b):
        deviance = family.deviance(y, family.link.inverse(x @ b + offset), k)
        return deviance / dispersion + 2 * np.count_nonzero(b)

    return min(path, key=aic)


@pytest.mark.parametrize("kind", GLMS)
def test_selection_and_refits_equal_the_plain_version(kind):
    (data, formula, x), family = table(kind, p=4), GLMS[kind]
    fit, sizes = gwr(formula, data, XY, family=family, offset="o", bw=100), set()
    for i, k in list(enumerate(kernel_weights(data, 100)))[::34]:
        y, own, offset, w = (np.asarray(each)[k > 0] for each in (data["y"], x, data["o"], k))
        shrunk = plain_selection(family, y, own, offset, w)
        assert_allclose(fit.params_shrunk.iloc[i], shrunk, atol=1e-5)
        refit = local_glm(family, y, own[:, shrunk != 0], offset, w)
        assert_allclose(fit.params.iloc[i][shrunk != 0], refit.params, atol=1e-6)
        sizes.add(np.count_nonzero(shrunk))
    assert sizes & {2, 3, 4}  # Some terms were kept, and some dropped.


def plain_t(y, x, kernels, df):
    """Iterate the rows' weights and responses, with each held-out error from a fit of its own."""
    weights, response, inflation = np.ones(len(y)), y, 1.0
    grams = np.einsum("ij,ik->ijk", x, x)
    for _ in range(60):
        others = kernels * weights * (1 - np.eye(len(y)))
        solved = np.linalg.solve(np.tensordot(others, grams, 1), x[:, :, None])[:, :, 0]
        held_out, new = np.sum(solved * ((others * response) @ x), 1), np.sum(solved * x, 1)
        fitted = held_out + weights * new / (1 + weights * new) * (response - held_out)
        hat = np.sum(x * projector(x, weights).T, axis=1)
        shared = hat / (1 - hat) / weights
        errors = (y - held_out) * np.sqrt((1 + inflation * shared) / (1 + inflation * new))
        errors /= 1 + inflation * weights * shared
        scale = optimize.brentq(
            lambda s, e=errors: np.mean((df + 1) * e**2 / (df * s**2 + e**2)) - 1, 1e-3, 10
        )
        squares = (errors / scale) ** 2
        inflation = 1 / np.mean((df + 1) * (df - squares) / (df + squares) ** 2)
        weights = (df + 1) / (df + squares)
        response = y + (inflation - 1) * (y - fitted)
    return weights, response, inflation


def test_the_weights_and_the_selection_of_t_equal_the_plain_version(monkeypatch):
    monkeypatch.setattr("gwselect._models.local_fits._FINAL_WEIGHTS", 1e-9)
    data, formula, x = table("t")
    fit, kernels = gwr(formula, data, XY, family="t", df=3, bw=70), kernel_weights(data, 70)
    weights, response, inflation = plain_t(data["y"].to_numpy(), x, kernels, 3)
    assert_allclose(fit.local["weight"], weights, 1e-5)
    for i, k in list(enumerate(kernels))[::10]:
        lasso = adaptive_lasso(x, response, k, weights, inflation=inflation)
        assert_allclose(fit.params_shrunk.iloc[i], lasso.shrunk, atol=1e-5)
        assert_allclose(fit.params.iloc[i], lasso.unshrunk, atol=1e-5)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_outliers_are_named_and_t_discounts_them(model):
    clean, formula, rng = simulate(size=22, seed=1), "y ~ x1 + x2", np.random.default_rng(0)
    clean.index = [f"site {i}" for i in clean.index]
    odd, dirty = clean.index[rng.choice(len(clean), 6, replace=False)], clean.copy()
    dirty.loc[odd, "y"] += [9, -12, 15, 8, -10, 14]
    fits = [model(formula, data, XY) for data in (clean, dirty)]
    fits.append(model(formula, dirty, XY, family="t"))
    plain, misled, resistant = (np.mean((f.params["x1"] - clean["beta1"]) ** 2) for f in fits)
    assert resistant < 1.5 * plain < misled
    assert set(fits[2].local["weight"].nsmallest(6).index) == set(odd)
    assert fits[2].plot(what="weight", ax=Figure().add_subplot()).has_data()
    assert "standard deviations" not in words(fits[0]) and "weight" not in fits[0].local
    for fit, phrase in (fits[1], "6 of 484 rows have held-out errors"), (fits[2], "are discounted"):
        text = words(fit)
        assert phrase in text and all(repr(label) in text for label in odd)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_outliers_that_are_neighbours_do_not_hide_each_other(model):
    data = simulate(size=22, seed=2)
    data.loc[[230, 231, 252], ["x1", "y"]] = [[9, -3], [9.5, -3.5], [8.5, -2.5]]
    text = words(model("y ~ x1", data, XY, penalty="none", bw=40 if model is gwr else [60, 8]))
    assert all(f" {row}" in text.split("largest first:")[1][:40] for row in (230, 231, 252))


def test_robustness_weights_do_not_narrow_the_bandwidth():
    """Weights alone pull each local model towards the last map, which flatters a narrow kernel."""
    data = simulate(points=np.random.default_rng(0).random((4000, 2)), x_range=0, seed=0)
    noise = stats.t.rvs(2, size=len(data), random_state=0) * 0.4
    heavy = gwr(
        "y ~ x1 + x2 + x3", data.assign(y=data["beta1"] * data["x1"] + noise), XY, family="t"
    )
    assert 0.5 < heavy.bw / gwr("y ~ x1 + x2 + x3", data, XY).bw < 2
    again = gwr(
        "y ~ x1 + x2 + x3",
        data.assign(y=heavy.fittedvalues + heavy.resid),
        XY,
        family="t",
        bw=heavy.bw,
    )
    assert_allclose(again.params, heavy.params, atol=1e-8)
