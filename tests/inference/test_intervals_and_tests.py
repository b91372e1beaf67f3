"""Intervals, corrected tests, Moran's I and the test of variation."""

import tracemalloc

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.plain import XY, adaptive_lasso, kernel_weights, scattered
from scipy import stats

from gwselect import datasets, gwr, multiscale_gwr, simulate


@pytest.fixture(scope="module")
def fit():
    data, formula, _ = scattered()
    return gwr(formula, data, XY, bw=60)


def bounds(intervals):
    return [intervals.xs(end, axis=1, level=1) for end in ("lower", "upper")]


def test_wls_intervals_and_pvalues_use_the_residual_degrees_of_freedom(fit):
    t = stats.t(fit.nobs - fit.enp)
    assert_allclose(bounds(fit.conf_int(0.1))[1], fit.params + t.ppf(0.95) * fit.bse)
    assert_allclose(fit.pvalues, 2 * t.sf(np.abs(fit.params / fit.bse)))


@pytest.mark.slow
def test_bootstrap_matches_plain_resampling(fit):
    data, _, x = scattered()
    place, rng = np.array([[0.45, 0.5]]), np.random.default_rng(0)
    y, (k,) = data["y"].to_numpy(), kernel_weights(data, 60, at=place)
    near = np.flatnonzero(k)
    plain = [adaptive_lasso(x[i], y[i], k[i]) for i in rng.choice(near, (1500, len(near)))]
    replicates = fit.at(place).bootstrap(20000, seed=1)
    # Each bound is four standard errors of a share of 1,500 draws.
    frequency = np.mean([each.selected for each in plain], axis=0)
    assert_allclose(replicates.selection_frequency.iloc[0], frequency, atol=0.052)
    for shrunk in False, True:
        draws = np.array([each.shrunk if shrunk else each.unshrunk for each in plain])
        ends = bounds(replicates.conf_int(0.2, shrunk=shrunk))
        for end, share in zip(ends, (0.1, 0.9), strict=True):
            assert ((draws < end.values).mean(axis=0) < share + 0.031).all()
            assert ((draws <= end.values).mean(axis=0) > share - 0.031).all()


def test_bootstrap_depends_on_the_seed_alone():
    data, formula, _ = scattered(700)
    one, two = (gwr(formula, data, XY, bw=60, n_jobs=jobs) for jobs in (1, 2))
    first = one.conf_int(method="bootstrap", seed=1)
    assert first.equals(two.conf_int(method="bootstrap", seed=1))
    assert first.equals(one.bootstrap(seed=1).conf_int())
    assert not first.equals(one.conf_int(method="bootstrap", seed=2))
    assert_allclose(one.at(data[list(XY)][:5]).conf_int(method="bootstrap", seed=1), first[:5])


@pytest.mark.slow
def test_bootstrap_memory_does_not_grow_with_the_replicates():
    data, formula, _ = scattered(300)
    fit = gwr(formula, data, XY, bw=30, n_jobs=1)

    def peak(n):
        tracemalloc.start()
        fit.bootstrap(n, seed=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    fit.bootstrap(2)
    assert peak(5000) < 1.5 * peak(1000)


@pytest.mark.slow
def test_robust_intervals_cover_where_the_usual_ones_do_not():
    covered = {"wls": [], "robust": []}
    for seed in range(6):
        data = simulate("step", rho=0.5, seed=seed)
        fit = gwr("y ~ x1 + x2 + x3 + x4 + x5", data, XY, penalty="none")
        truth = (0 * fit.params).assign(x1=data["beta1"])
        for method, shares in covered.items():
            lower, upper = bounds(fit.conf_int(method=method))
            shares.append(((lower <= truth) & (truth <= upper)).mean())
    robust, wls = (pd.DataFrame(covered[method]).mean() for method in ("robust", "wls"))
    assert 0.93 < robust["x1"] < 0.985 and 0.93 < robust["x2":].mean() < 0.985
    assert wls["x1"] < 0.85


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "bootstrap_shrunk", "robust"])
@pytest.mark.parametrize("options", [{}, {"degree": 1}, {"constant": "x2"}])
def test_intervals_of_counts_cover_constant_effects(method, options):
    covered, truth = [], [2, 0.5, 0.3]
    for seed in range(10):
        data, formula, x = scattered(300, 2, seed)
        data["y"] = np.random.default_rng([seed, 1]).poisson(np.exp(x @ truth))
        fit = gwr(formula, data, XY, family="poisson", bw=150, **options)
        lower, upper = bounds(fit.at(data[list(XY)][:10]).conf_int(0.2, method, seed=seed))
        covered.append((lower < truth) & (upper > truth))
    assert 0.68 < np.mean(covered) < 0.92


@pytest.mark.parametrize("method", ["bh", "by"])
def test_false_discovery_control_equals_scipy(fit, method):
    adjusted = stats.false_discovery_control(fit.pvalues.fillna(1), method=method)
    assert_array_equal(fit.significant(0.1, f"fdr_{method}"), adjusted <= 0.1)
    assert 0 < (adjusted[:, 1] <= 0.1).mean() < 1


def test_family_wise_corrections(fit):
    data, formula, _ = scattered()
    assert_array_equal(fit.significant(method="bonferroni"), fit.pvalues <= 0.05 / 120)
    assert_array_equal(fit.significant(method="da_silva"), fit.pvalues <= 0.05 * 5 / fit.enp)
    plain = gwr(formula, data, XY, bw=60, penalty="none")
    assert fit.significant(all_terms=True).equals(plain.significant())
    assert not fit.significant().equals(plain.significant())


def test_moran_equals_esda(fit):
    from esda import Moran
    from libpysal.weights import KNN

    points = scattered()[0][list(XY)].to_numpy()
    weights = KNN(points, k=8)
    theirs = Moran(fit.resid.to_numpy(), weights, permutations=0)
    expected = [theirs.I, theirs.EI, theirs.z_rand, theirs.p_rand]
    assert_allclose(fit.moran(), expected)
    assert_allclose(fit.moran(weights), expected)


def test_exported_tables_keep_labels_geometry_and_crs():
    georgia = datasets.load_georgia(geometry=True).iloc[::-2]
    fit = gwr("PctPov ~ PctBlack + PctEld", georgia)
    layer = fit.to_geodataframe()
    assert layer.crs == georgia.crs and layer.geometry.geom_equals(georgia.geometry).all()
    assert layer.index.equals(georgia.index) and layer.columns.is_unique
    assert_array_equal(layer["coef_PctEld"], fit.params["PctEld"])
    assert_array_equal(layer["observed"], georgia["PctPov"])
    assert_array_equal(layer["status"], fit.local["status"])


def test_a_result_cannot_be_changed(fit):
    table = fit.params
    table.iloc[:] = 99.0
    assert not (fit.params == 99).any(axis=None)
    with pytest.raises(AttributeError):
        fit.bw = 3


def four_kinds(seed, n=600):
    data, formula, _ = scattered(n, seed=seed, rho=0.5)
    data["y"] += (1 + 2 * data["v"]) * data["x3"]
    return data, formula


def test_variation_test_reaches_all_four_verdicts():
    data, formula = four_kinds(0)
    table = gwr(formula, data, XY).variation_test(seed=1, alpha=0.01)
    verdicts = ["zero in some regions", "constant", "varying", "no effect"]
    assert table["verdict"]["x1":].tolist() == verdicts
    assert table["pvalue"]["x1"] == 1 / 200
    assert table.equals(gwr(formula, data, XY, n_jobs=3).variation_test(seed=1, alpha=0.01))


@pytest.mark.slow
def test_variation_pvalues_are_uniform_beside_terms_that_vary():
    pvalues = []
    for seed in range(40):
        data, formula = four_kinds(seed, 200)
        pvalues += [*gwr(formula, data, XY).variation_test(39, seed)["pvalue"][["x2", "x4"]]]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_variation_test_of_counts():
    data, _, _ = scattered(500, 2)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + data["eta"]))
    table = gwr("y ~ x1 + x2", data, XY, family="poisson").variation_test(seed=1)
    assert table["verdict"]["x1":].tolist() == ["zero in some regions", "constant"]


@pytest.mark.slow
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_on_a_hundred_rows_the_robust_interval_says_something_and_still_covers(model):
    def intervals(surface):
        for seed in range(12):
            rng = np.random.default_rng([21, seed])
            data = simulate(surface, points=rng.random((100, 2)), sigma2=1, seed=rng)
            bounds = model("y ~ x1 + x2", data, XY).conf_int(method="robust")["x1"]
            yield bounds.assign(truth=data["beta1"])

    steady = pd.concat(intervals(lambda u, v: 0.8 + 0 * u))
    assert (steady["lower"] > 0).mean() > 0.7
    for found in steady, pd.concat(intervals("step")), pd.concat(intervals("gradient")):
        assert found.eval("lower <= truth <= upper").mean() >= 0.93


def test_the_robust_interval_of_sudden_infant_deaths_says_something():
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_crs(
        4267, allow_override=True
    )
    fit = gwr("SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74))", counties, family="poisson")
    assert (fit.conf_int(method="robust").iloc[:, 2] > 0).mean() > 0.5


@pytest.mark.slow
def test_a_robust_window_of_yes_or_no_is_not_separated():
    """Hidden patches draw the search to windows of 20 rows, whose intervals are over 30 wide."""
    covered, widths = [], []
    for seed in range(3):
        rng = np.random.default_rng([22, seed])
        data = pd.DataFrame(rng.random((1200, 2)), columns=XY)
        data["depth"] = np.sin(9 * data["u"]) + rng.normal(0, 0.2, len(data))
        patches = 4 * np.sin(18 * data["u"]) * np.sin(18 * data["v"])
        data["y"] = 1.0 * (rng.logistic(size=len(data)) < patches + 1.5 * data["depth"])
        fit = gwr("y ~ depth", data, XY, family="binomial", penalty="none", bw=400)
        lower, upper = (end["depth"] for end in bounds(fit.conf_int(method="robust")))
        covered.append(((lower < 1.5) & (upper > 1.5)).mean())
        widths.append((upper - lower).median())
    assert np.mean(covered) > 0.93 and np.mean(widths) < 10


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_intercept_is_tested_where_it_is_mapped(family):
    """At x1 = 0, far from the data, the raw intercept is mostly the slope's noise."""
    data, rng = scattered(300)[0], np.random.default_rng(1)
    eta = 1 + data["u"] + 0.3 * data["x1"]
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
    centred, far = (
        gwr(
            "y ~ x1",
            data.assign(x1=data["x1"] - data["x1"].mean() + shift),
            XY,
            family=family,
            bw=150,
        ).variation_test(99, seed=1)
        for shift in (0, 50)
    )
    assert far.loc["Intercept", "verdict"] == "varying"
    pd.testing.assert_frame_equal(far, centred, rtol=1e-5)
