"""Wheeler's (2006) diagnostics, ridge and lasso: his Columbus tables, and plain versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, kernel_weights, lasso_knots, projector, scattered
from scipy.linalg import block_diag

from gwselect import datasets, gw_lasso, gw_ridge, gwr

COLUMBUS = "CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y")


def test_table_4_3_of_diagnostics():
    found = gwr(*COLUMBUS, penalty="none", bw=11).collinearity(vif_weights="sqrt")
    largest = found.condition_number.nlargest(5)
    assert_allclose(largest, [46.472, 41.748, 31.024, 28.804, 25.999], atol=1e-3)
    proportions = [[0.388, 0.948, 0.992], [0.493, 0.930, 0.994], [0.038, 0.975, 0.956]]
    assert_allclose(found.vdp.loc[largest.index[:3]], proportions, atol=1e-3)
    assert_allclose(found.vif["INC"].nlargest(3), [21.117, 17.815, 10.881], atol=1e-3)
    assert found.vif["INC"].mean() == pytest.approx(3.040, abs=1e-3)


def test_diagnostics_equal_their_definitions():
    data, formula, x = scattered(rho=0.8)
    fit = gwr(formula, data, XY, bw=40)
    found = fit.collinearity()
    for i, w in list(enumerate(kernel_weights(data, 40)))[::10]:
        design = x * np.sqrt(w)[:, None]
        _, values, vectors = np.linalg.svd(design / np.linalg.norm(design, axis=0))
        assert_allclose(found.condition_indexes.iloc[i], values[0] / values)
        shares = (vectors.T / values) ** 2
        assert_allclose(found.vdp.iloc[i], shares[:, -1] / shares.sum(axis=1), atol=1e-10)
        spread = np.cov(x[:, 1:].T, aweights=w)
        assert_allclose(found.vif.iloc[i], np.diag(spread) * np.diag(np.linalg.inv(spread)))
        first, second = projector(x, w)[[1, 3]]
        cosine = first @ second / np.linalg.norm(first) / np.linalg.norm(second)
        assert found.local_corr["x1", "x3"][i] == pytest.approx(cosine)
    assert_allclose(found.overall_corr, np.corrcoef(fit.params.T))


def test_true_weighted_least_squares_on_columbus():
    fit = gwr(*COLUMBUS, penalty="none", criterion="cv", bw_range=(10, 12))
    assert fit.bw == 11
    assert_allclose(fit.params.mean(), [62.290, -1.381, -0.164], atol=1e-3)
    assert fit.collinearity().vif["INC"].mean() == pytest.approx(3.128, abs=1e-3)


def test_tables_4_2_and_5_2_of_the_ridge():
    plain, ridge = (gw_ridge(*COLUMBUS, bw=11, ridge=strength) for strength in (0, 0.8))
    assert_allclose(plain.params.mean(), [62.670, -1.398, -0.153], atol=1e-3)
    assert_allclose(ridge.params.mean(), [55.465, -0.745, -0.186], atol=1e-3)
    assert ridge.collinearity().overall_corr["INC"]["HOVAL"] == pytest.approx(-0.530, abs=1e-3)
    assert gw_ridge(*COLUMBUS, bw=11).local["lambda"][0] == pytest.approx(0.79, abs=0.005)


def ridge_map(x, w, strength, scaling, centering):
    """Return the matrix that takes y to the intercept and slopes."""
    slopes, roots = x[:, 1:], np.sqrt(w) / np.sqrt(w).sum()
    centre = roots @ slopes if centering == "local" else slopes.mean(axis=0)
    level = roots if centering == "local" else np.r_[1, centre] @ projector(x, w)
    centred = slopes - centre
    squares = slopes.var(axis=0, ddof=1) if scaling == "global" else w @ centred**2
    system = centred.T @ (centred * w[:, None]) + strength * np.diag(squares)
    to_slopes = np.linalg.solve(system, centred.T * w) @ (np.eye(len(x)) - level)
    return np.vstack([level - centre @ to_slopes, to_slopes])


@pytest.mark.parametrize("scaling", ["global", "local"])
@pytest.mark.parametrize("centering", ["global", "local"])
def test_ridge_equals_the_plain_version(scaling, centering):
    data, formula, x = scattered(rho=0.8)
    y, k = data["y"].to_numpy(), kernel_weights(data, 40)
    fit = gw_ridge(formula, data, XY, bw=40, scaling=scaling, centering=centering)
    strength = fit.local["lambda"][0]
    maps = np.array([ridge_map(x, w, strength, scaling, centering) for w in k])
    hat = np.einsum("ij,ijn->in", x, maps)
    variance = np.sum((y - hat @ y) ** 2) / (len(y) - 2 * np.trace(hat) + np.sum(hat**2))
    assert_allclose(fit.params, maps @ y, atol=1e-10)
    assert_allclose(fit.bse, np.sqrt(variance * (maps**2).sum(axis=2)), rtol=1e-8)
    np.fill_diagonal(k, 0)

    def error(strength):
        held_out = [ridge_map(x, w, strength, scaling, centering) @ y for w in k]
        return np.sqrt(np.mean((y - (x * held_out).sum(axis=1)) ** 2))

    assert fit.cv_rmse == pytest.approx(error(strength))
    assert fit.cv_rmse < min(error(0.9 * strength), error(1.1 * strength))


def test_joint_search_beats_the_sequential_one():
    data, formula, _ = scattered(rho=0.9)
    joint, sequential = (gw_ridge(formula, data, XY, search=way) for way in ("joint", "sequential"))
    assert sequential.bw == gw_ridge(formula, data, XY, ridge=0).bw != joint.bw
    assert joint.cv_rmse < sequential.cv_rmse


def along(positions, knots, at):
    return np.array([np.interp(at, positions, column) for column in knots.T])


def test_global_lasso_equals_one_lasso_on_the_block_diagonal_design():
    data, formula, x = scattered(14, 2, rho=0.7, noise=1)
    y, k = data["y"].to_numpy(), kernel_weights(data, 12)
    fit = gw_lasso(formula, data, XY, bw=12, shrinkage="global")
    scale = np.tile([1, *1 / x[:, 1:].std(axis=0, ddof=1)], 14)
    design, free = block_diag(*[x] * 14), range(0, 42, 3)
    lambdas, knots = lasso_knots(design, np.tile(y, 14), k.ravel(), scale, free)
    coef = along(-lambdas, knots, -fit.local["lambda"][0]).reshape(14, 3)
    assert_allclose(fit.params, coef, atol=1e-8)
    assert 0 < np.count_nonzero(coef[:, 1:]) < 28
    assert_allclose(fit.predict(data), (x * coef).sum(axis=1), atol=1e-8)


def test_local_lasso_stops_where_it_best_predicts_its_own_row():
    data, formula, x = scattered(60, 3, rho=0.7)
    y, fit = data["y"].to_numpy(), gw_lasso(formula, data, XY, bw=30)

    def path(w):
        norms = np.sqrt(w @ (x - w @ x / w.sum()) ** 2)
        norms[0] = 1
        knots = lasso_knots(x, y, w, 1 / norms)[1]
        sizes = np.abs(knots[:, 1:]) @ norms[1:]
        return sizes / sizes[-1], knots

    errors = []
    for i, w in enumerate(kernel_weights(data, 30)):
        fractions, knots = path(w * (np.arange(60) != i))
        misses = np.abs(y[i] - knots @ x[i])
        assert_allclose(fit.params.iloc[i], along(*path(w), fractions[misses.argmin()]), atol=1e-8)
        errors.append(misses.min())
    assert fit.optimistic_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert np.isnan(fit.cv_rmse)
    with pytest.raises(ValueError, match="from the response observed there"):
        fit.predict(data)
