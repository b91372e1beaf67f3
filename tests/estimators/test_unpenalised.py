"""Plain GWR against GWR4, mgwr and direct sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.plain import KERNELS, XY, gwr4, hat_matrix, kernel_weights, projector, scattered, wls
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from gwselect import datasets, gwr
from gwselect._engine.search import minimise

GEORGIA = "PctBach ~ PctRural + PctPov + PctBlack"
SETTINGS = {
    "BS_NN": ("bisquare", "neighbors", 90, 896.462831),
    "BS_F": ("bisquare", "distance", 209267.688808, 894.982602),
    "GS_NN": ("gaussian", "neighbors", 49, 896.184041),
    "GS_F": ("gaussian", "distance", 87308.298470, 895.290158),
}


def georgia(setting, **options):
    kernel, kind, bw, _ = SETTINGS[setting]
    options = {"kernel": kernel, "bw_type": kind, "bw": bw, "penalty": "none"} | options
    return gwr(GEORGIA, datasets.load_georgia(), ("X", "Y"), **options)


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_county_equals_gwr4(setting):
    fit, theirs = georgia(setting), gwr4(f"georgia_{setting}")
    for ours, prefix in (fit.params, "est_"), (fit.bse, "se_"), (fit.tvalues, "t_"):
        assert_allclose(ours, theirs[[prefix + term for term in ours]], rtol=0, atol=1e-5)
    columns = {
        "yhat": fit.fittedvalues,
        "influence": fit.local["influence"],
        "localR2": fit.local["r2"],
        "std_residual": fit.std_resid,
        "CooksD": fit.cooks_distance,
    }
    for name, ours in columns.items():
        assert_allclose(ours, theirs[name], rtol=0, atol=1e-5, err_msg=name)
    assert fit.aicc == pytest.approx(SETTINGS[setting][3], abs=1e-4)


def test_fit_statistics_equal_gwr4():
    fit = georgia("BS_NN")
    assert fit.trace_s == pytest.approx(14.925095, abs=1e-5)
    assert fit.enp == pytest.approx(2 * 14.925095 - 10.193958, abs=1e-5)
    assert fit.rsquared == pytest.approx(0.592415, abs=1e-6)
    assert fit.cv_rmse**2 == pytest.approx(19.186726, abs=1e-5)


@pytest.mark.parametrize("setting", SETTINGS)
def test_search_does_at_least_as_well_as_gwr4(setting):
    fit = georgia(setting, bw=None)
    assert fit.aicc <= SETTINGS[setting][3] + 1e-6
    assert fit.aicc == pytest.approx(fit.bw_search["score"].min())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "bw"), [("neighbors", 60), ("distance", 2500.0)])
def test_great_circle_equals_mgwr(kind, bw):
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    data, formula, x = scattered(150, 2)
    data = data.assign(lon=100 * data["u"] - 130, lat=50 * data["v"] + 10)
    arrays = data[["lon", "lat"]].to_numpy(), data[["y"]].to_numpy(), x[:, 1:]
    options = {"fixed": kind == "distance", "spherical": True, "n_jobs": 1}
    # mgwr's Earth has a radius of 6371 km.
    theirs = GWR(*arrays, bw * 6371 / 6371.0088 if options["fixed"] else bw, **options).fit()
    fit = gwr(formula, data, ("lon", "lat"), penalty="none", bw=bw, bw_type=kind)
    assert_allclose(fit.params, theirs.params, atol=1e-6)
    assert_allclose(fit.local["influence"], theirs.influ.ravel(), atol=1e-6)
    assert fit.aicc == pytest.approx(theirs.aicc, abs=1e-4)
    if kind == "neighbors":
        best = GWR(*arrays, Sel_BW(*arrays, **options).search(), **options).fit().aicc
        assert gwr(formula, data, ("lon", "lat"), penalty="none").aicc <= best + 1e-4


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("kind", "bw"), [("neighbors", 30), ("distance", 0.4)])
def test_every_kernel_with_prior_weights(kernel, kind, bw):
    data, formula, x = scattered()
    y, a = data["y"].to_numpy(), data["a"].to_numpy()
    fit = gwr(formula, data, XY, penalty="none", bw=bw, bw_type=kind, kernel=kernel, weights="a")
    k = kernel_weights(data, bw, kernel, kind)
    maps = np.array([projector(x, row * a) for row in k])
    assert_allclose(fit.params, maps @ y, atol=1e-10)
    hat = hat_matrix(x, k * a)
    dof = len(y) - 2 * np.trace(hat) + np.sum(a[:, None] * hat**2 / a)
    variance = a @ (y - hat @ y) ** 2 / dof
    assert_allclose(fit.bse, np.sqrt(variance * (maps**2 / a).sum(axis=2)), rtol=1e-9)
    assert_allclose(fit.local["weight_sum"], k.sum(axis=1))


@pytest.mark.parametrize("kernel", ["bisquare", "gaussian"])
def test_share_bandwidth_holds_that_share_of_the_weight(kernel):
    data, formula, _ = scattered()
    a = data["a"].to_numpy()
    options = {"bw_type": "share", "kernel": kernel, "weights": "a", "penalty": "none"}
    fit = gwr(formula, data, XY, bw=0.2, **options)
    radii = [
        brentq(lambda h, d=d: KERNELS[kernel](d / h) @ a - 0.2 * a.sum(), 1e-3, 10, xtol=1e-14)
        for d in cdist(data[list(XY)], data[list(XY)])
    ]
    assert_allclose(fit.local["bandwidth"], radii, rtol=1e-8)
    searched = gwr(formula, data, XY, **options)
    assert 0 < searched.bw < 1 and searched.aicc <= fit.aicc


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["bisquare", "epanechnikov", "boxcar", "tricube"])
@pytest.mark.parametrize("bw", [40, 1500, 5990])
def test_sums_by_moments_equal_direct_sums(kernel, bw):
    """Clustered points far from the origin, and a predictor with a trend, invite cancellation."""
    data, formula, x = scattered(6000, 3, seed=1)
    data[["u", "v"]] = 4e6 + 1e4 * data[["u", "v"]] ** 4
    x[:, 1] = data["x1"] = data["x1"] + (data["u"] - 4e6) / 20
    fit = gwr(formula, data, XY, penalty="none", bw=bw, kernel=kernel)
    rows = np.arange(0, 6000, 61)
    k = kernel_weights(data, bw, kernel, at=data[list(XY)].to_numpy()[rows])
    expected = [wls(x, data["y"].to_numpy(), w) for w in k]
    assert_allclose(fit.params.iloc[rows], expected, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.local["weight_sum"].iloc[rows], k.sum(axis=1), rtol=1e-9)


def test_locally_linear_fit_and_its_errors():
    data, formula, x = scattered(p=2)
    y, points = data["y"].to_numpy(), data[list(XY)].to_numpy()
    fit = gwr(formula, data, XY, penalty="none", bw=60, degree=1)
    maps = np.array(
        [
            projector(np.hstack([x, *(x * gap[:, None] for gap in (points - point).T)]), w)[:3]
            for point, w in zip(points, kernel_weights(data, 60), strict=True)
        ]
    )
    assert_allclose(fit.params, maps @ y, atol=1e-9)
    hat = np.einsum("ij,ijn->in", x, maps)
    variance = np.sum((y - hat @ y) ** 2) / (len(y) - 2 * np.trace(hat) + np.sum(hat**2))
    assert_allclose(fit.bse, np.sqrt(variance * (maps**2).sum(axis=2)), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["aicc", "gcv", "aic", "cv", "cv_abs"])
def test_search_scores_follow_their_definitions(criterion):
    data, formula, x = scattered(80, 2)
    y, n = data["y"].to_numpy(), len(data)
    fit = gwr(formula, data, XY, penalty="none", criterion=criterion, bw_range=(20, 60))

    def score(bw):
        k = kernel_weights(data, bw)
        hat = hat_matrix(x, k)
        resid, trace, m = y - hat @ y, np.trace(hat), k.sum(axis=1)
        local = np.array([w @ (y - x @ wls(x, y, w)) ** 2 for w in k]) / (m - 3)
        return {
            "aicc": n * np.log(2 * np.pi * np.mean(resid**2)) + n * (n + trace) / (n - 2 - trace),
            "gcv": resid @ resid / (n - trace) ** 2,
            "aic": np.sum(np.log(local) + resid**2 / local + 6 / m),
            "cv": np.mean((resid / (1 - np.diag(hat))) ** 2),
            "cv_abs": np.mean(np.abs(resid / (1 - np.diag(hat)))),
        }[criterion]

    scores = pd.Series({bw: score(bw) for bw in range(20, 61)})
    assert_allclose(fit.bw_search["score"], scores[fit.bw_search["bw"]], rtol=1e-9)
    assert fit.bw == scores.idxmin()


def test_sampled_search_lands_near_the_full_one_and_says_so():
    data, formula, _ = scattered(4000, 2)
    full = gwr(formula, data, XY, penalty="none", criterion="cv")
    sampled = gwr(formula, data, XY, penalty="none", criterion="cv", search_sample=1500)
    assert sampled.cv_rmse == pytest.approx(full.cv_rmse, rel=3e-3)
    assert "search_sample=None" in str(sampled.summary())
    assert "search_sample=None" not in str(full.summary())


@pytest.mark.parametrize("second_dip", [3_000, 40_000, 900_000])
def test_a_large_search_finds_a_deeper_dip_beyond_a_long_climb(second_dip):
    def score(bw):
        return min(0.1 * np.log(bw / 30) ** 2, 0.3 * np.log(bw / second_dip) ** 2 - 1)

    candidates, scores = minimise(score, 8, 10**6, True, 10**6, 10**6, True)
    assert candidates[scores.argmin()] == pytest.approx(second_dip, rel=0.01)
