"""The adaptive lasso and elastic net against scikit-learn, glmnet and their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.plain import (
    XY,
    adaptive_lasso,
    kernel_weights,
    kkt_violation,
    projector,
    scattered,
    wls,
)
from sklearn.linear_model import enet_path

from gwselect import MissingDataWarning, gwr


def assert_equals_plain(fit, plain):
    assert_array_equal(fit.selected, [each.selected for each in plain])
    assert_allclose(fit.params_shrunk, [each.shrunk for each in plain], rtol=0, atol=1e-8)
    assert_allclose(fit.params_unshrunk, [each.unshrunk for each in plain], rtol=0, atol=1e-8)
    assert_allclose(fit.local["lambda"], [each.strength for each in plain], rtol=1e-8, atol=1e-8)
    assert_allclose(fit.local["sigma2"], [each.sigma2 for each in plain], rtol=1e-8)


@pytest.mark.parametrize("tuning", ["aic", "bic", "aicc"])
@pytest.mark.parametrize("rho", [0.2, 0.97])
def test_lasso_equals_lars_path(tuning, rho):
    data, formula, x = scattered(150, 8, rho=rho)
    y, a = data["y"].to_numpy(), data["a"].to_numpy()
    fit = gwr(formula, data, XY, bw=70, tuning=tuning, weights="a")
    plain = [adaptive_lasso(x, y, k, a, tuning) for k in kernel_weights(data, 70)]
    assert_equals_plain(fit, plain)
    assert 0 < fit.selected.iloc[:, 1:].to_numpy().mean() < 0.6
    assert rho < 0.9 or sum(each.dropped for each in plain) > 20


def test_kept_terms_are_not_penalised():
    data, formula, x = scattered()
    fit = gwr(formula, data, XY, bw=50, keep="x4")
    y = data["y"].to_numpy()
    assert_equals_plain(
        fit, [adaptive_lasso(x, y, k, free=(0, 4)) for k in kernel_weights(data, 50)]
    )
    assert fit.selected["x4"].all()


def test_lasso_without_an_intercept():
    data, formula, x = scattered()
    fit, y = gwr(formula + " - 1", data, XY, bw=50), data["y"].to_numpy()
    plain = [adaptive_lasso(x[:, 1:], y, k, free=()) for k in kernel_weights(data, 50)]
    assert_equals_plain(fit, plain)


def test_errors_are_those_of_the_refit():
    data, formula, x = scattered()
    fit, y = gwr(formula, data, XY, bw=50), data["y"].to_numpy()
    maps = np.zeros((len(y), 5, len(y)))
    for i, (w, terms) in enumerate(zip(kernel_weights(data, 50), fit.selected.values, strict=True)):
        maps[i, terms] = projector(x[:, terms], w)
    hat = np.einsum("ij,ijn->in", x, maps)
    variance = np.sum((y - hat @ y) ** 2) / (len(y) - 2 * np.trace(hat) + np.sum(hat**2))
    errors = np.where(fit.selected, np.sqrt(variance * (maps**2).sum(axis=2)), np.nan)
    assert_allclose(fit.bse, errors, rtol=1e-9)
    assert_allclose(fit.fittedvalues, hat @ y, atol=1e-10)


def test_refit_chooses_which_estimates_are_reported():
    data, formula, x = scattered()
    fit = gwr(formula, data, XY, bw=50, refit=False)
    assert fit.params.equals(fit.params_shrunk) and not fit.params.equals(fit.params_unshrunk)
    assert_allclose(fit.fittedvalues, (fit.params_shrunk * x).sum(axis=1))
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_locally_linear_refit_keeps_the_selection():
    data, formula, x = scattered()
    y, points = data["y"].to_numpy(), data[list(XY)].to_numpy()
    fit = gwr(formula, data, XY, bw=70, degree=1)
    for i, k in enumerate(kernel_weights(data, 70)):
        terms = adaptive_lasso(x, y, k).selected
        assert_array_equal(fit.selected.iloc[i], terms)
        gaps = (points - points[i]).T
        wide = np.hstack([x[:, terms], *(x[:, terms] * gap[:, None] for gap in gaps)])
        assert_allclose(fit.params.values[i, terms], wls(wide, y, k)[: terms.sum()], atol=1e-9)


def test_oracle_gives_the_selection():
    data, formula, x = scattered()
    oracle = pd.DataFrame({"x1": data["u"] > 0.33, "x2": True, "x3": False, "x4": False})
    fit = gwr(formula, data, XY, bw=50, oracle=oracle)
    assert fit.selected.iloc[:, 1:].equals(oracle)
    for k, terms, coef in zip(
        kernel_weights(data, 50), fit.selected.values, fit.params.values, strict=True
    ):
        assert_allclose(coef[terms], wls(x[:, terms], data["y"].to_numpy(), k), atol=1e-10)
        assert not coef[~terms].any()


@pytest.mark.slow
@pytest.mark.parametrize("refit", [True, False])
def test_cv_equals_deleting_each_place_and_refitting(refit):
    data, formula, _ = scattered(60, 3)
    data.loc[50:, ["u", "v"]] = data.loc[:9, ["u", "v"]].to_numpy()
    options = {"bw_type": "distance", "refit": refit}
    predicted = pd.concat(
        gwr(formula, data.drop(rows.index), XY, bw=0.8, **options).predict(rows)
        for _, rows in data.groupby(list(XY))
    )
    error = ((data["y"] - predicted) ** 2).mean()
    fit = gwr(formula, data, XY, bw_range=(0.8, 0.8), **options)
    assert fit.bw_search["score"].min() == pytest.approx(error, rel=1e-10)
    assert fit.cv_rmse**2 == pytest.approx(error, rel=1e-10)


def test_cv_by_neighbours_equals_the_plain_version():
    data, formula, x = scattered()
    y, k = data["y"].to_numpy(), kernel_weights(data, 50)
    np.fill_diagonal(k, 0)
    predicted = [row @ adaptive_lasso(x, y, w).unshrunk for row, w in zip(x, k, strict=True)]
    assert gwr(formula, data, XY, bw=50).cv_rmse ** 2 == pytest.approx(
        np.mean((y - predicted) ** 2)
    )


def test_new_places_get_the_plain_version():
    data, formula, x = scattered()
    new, _, new_x = scattered(30, seed=5)
    places, fit = new[list(XY)].to_numpy(), gwr(formula, data, XY, bw=50)
    plain = [adaptive_lasso(x, data["y"].values, k) for k in kernel_weights(data, 50, at=places)]
    assert_equals_plain(fit.at(places), plain)
    assert_allclose(fit.predict(new), (new_x * [each.unshrunk for each in plain]).sum(axis=1))
    assert_allclose(fit.at(data[list(XY)]).bse, fit.bse)


def test_a_missing_response_is_imputed():
    data, formula, _ = scattered()
    holed = data.assign(y=data["y"].mask(data.index < 5))
    with pytest.warns(MissingDataWarning, match="5 of 120"):
        fit = gwr(formula, holed, XY, bw=50)
    assert_allclose(fit.predict(holed)[:5], gwr(formula, data[5:], XY, bw=50).predict(data[:5]))


@pytest.mark.slow
@pytest.mark.parametrize("l1_ratio", [0.05, 0.5, 0.95])
def test_elastic_net_is_optimal_and_the_best_of_its_grid(l1_ratio):
    data, formula, x = scattered(p=6, rho=0.7)
    y, a = data["y"].to_numpy(), data["a"].to_numpy()
    fit = gwr(formula, data, XY, bw=70, penalty="enet", l1_ratio=l1_ratio, weights="a")
    assert (fit.local["lambda"] > 0).mean() > 0.5
    for i, k in list(enumerate(kernel_weights(data, 70)))[::4]:
        w, coef, strength = k * a, fit.params_shrunk.values[i], fit.local["lambda"][i]
        pilot, gradient = wls(x, y, w), -2 * x.T @ (w * (y - x @ coef))
        assert abs(gradient[0]) < 1e-9
        assert kkt_violation(gradient[1:], coef[1:], pilot[1:], strength, l1_ratio) < 1e-7

        scaled = (x - w @ x / w.sum())[:, 1:] * np.abs(pilot[1:]) * np.sqrt(w)[:, None]
        target = (y - w @ y / w.sum()) * np.sqrt(w)
        grid = 2 * np.abs(scaled.T @ target).max() / l1_ratio * np.logspace(0, -4, 100)
        alphas = grid * (1 - l1_ratio / 2) / len(y)
        mixing = l1_ratio / (2 - l1_ratio)
        path = enet_path(scaled, target, l1_ratio=mixing, alphas=alphas, tol=1e-12, max_iter=10**5)
        path = np.vstack([path[1].T, np.sign(pilot[1:])])
        rss = ((target - path @ scaled.T) ** 2).sum(axis=1)
        scores = rss / (rss[-1] / (k.sum() - 7)) + 2 * (np.abs(path) > 1e-12).sum(axis=1)
        assert strength == pytest.approx(np.append(grid, 0)[scores.argmin()], rel=1e-7)
        assert_allclose(coef[1:], path[scores.argmin()] * np.abs(pilot[1:]), atol=1e-7)


def test_elastic_net_agrees_with_glmnet():
    glmnet = pytest.importorskip("glmnet")
    data, formula, x = scattered(p=6, rho=0.7)
    y, fit = data["y"].to_numpy(), gwr(formula, data, XY, bw=70, penalty="enet", l1_ratio=0.4)
    for i, w in list(enumerate(kernel_weights(data, 70)))[::6]:
        scale, strength = np.abs(wls(x, y, w)[1:]), fit.local["lambda"][i]
        # glmnet scales y to unit variance first, which bears on its ridge part alone.
        spread = np.sqrt(np.cov(y, aweights=w, ddof=0))
        l1, l2 = strength * 0.4 / (2 * w.sum()), strength * 0.6 * spread / w.sum()
        model = glmnet.ElasticNet(
            alpha=l1 / (l1 + l2) if strength else 1,
            lambda_path=np.array([l1 + l2]),
            standardize=False,
            n_splits=0,
            tol=1e-18,
        ).fit(x[:, 1:] * scale, y, sample_weight=w)
        theirs = [model.intercept_path_[0], *model.coef_path_[:, 0] * scale]
        assert_allclose(fit.params_shrunk.iloc[i], theirs, atol=1e-6)


def test_default_l1_ratio_follows_the_largest_correlation():
    data, formula, x = scattered(rho=0.6)
    largest = np.abs(np.corrcoef(x[:, 1:].T) - np.eye(4)).max()
    assert gwr(formula, data, XY, bw=50, penalty="enet").l1_ratio == pytest.approx(1 - largest)
