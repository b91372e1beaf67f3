"""What docs/coming-from.md says of mgwr, by running it.

Great circles are in test_unpenalised.py, MGWR in test_estimates.py, and mgtwr in
test_gwr_in_time.py.
"""

import numpy as np
import pytest
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from numpy.testing import assert_allclose, assert_array_equal
from reference.plain import kernel_weights
from scipy import stats
from spglm.family import Binomial, Poisson

from gwselect import datasets, gwr

DATA, XY, TERMS = datasets.load_georgia(), ("X", "Y"), ["PctRural", "PctPov", "PctBlack"]
ARRAYS = DATA[list(XY)].to_numpy(), DATA[["PctBach"]].to_numpy(), DATA[TERMS].to_numpy()
N = len(DATA)


def ours(**options):
    return gwr(f"PctBach ~ {' + '.join(TERMS)}", DATA, XY, penalty="none", **options)


def theirs(bw=90, **options):
    return GWR(*ARRAYS, bw, n_jobs=1, **options).fit()


@pytest.mark.parametrize("kernel", ["bisquare", "gaussian", "exponential"])
@pytest.mark.parametrize(("fixed", "bw"), [(False, 90), (True, 200_000)])
def test_with_sigma2_v1_off_the_fits_are_equal(kernel, fixed, bw):
    fit = ours(bw=bw, kernel=kernel, bw_type="distance" if fixed else "neighbors")
    results = theirs(bw, kernel=kernel, fixed=fixed, sigma2_v1=False)
    pairs = [
        (fit.params, results.params),
        (fit.bse, results.bse),
        (fit.tvalues, results.tvalues),
        (fit.local["r2"], results.localR2.ravel()),
        (fit.local["influence"], results.influ.ravel()),
        (fit.cooks_distance, results.cooksD.ravel()),
        ([fit.aicc, fit.enp], [results.aicc, results.ENP]),
    ]
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_by_default_its_variance_has_another_divisor():
    fit, results = ours(bw=90), theirs()
    ratio = (N - fit.enp) / (N - fit.trace_s)
    assert ratio < 0.98 and fit.trace_s == pytest.approx(results.ENP)
    assert_allclose(fit.params, results.params, atol=1e-5)
    assert_allclose(fit.bse * np.sqrt(ratio), results.bse, 1e-5)
    assert_allclose(fit.cooks_distance / ratio, results.cooksD.ravel(), 1e-4)


def test_both_searches_minimise_the_same_score():
    fit, bw = ours(), Sel_BW(*ARRAYS, n_jobs=1).search()
    assert fit.aicc == pytest.approx(theirs(fit.bw).aicc, abs=1e-4)
    assert fit.aicc <= theirs(bw).aicc + 1e-4


def test_a_poisson_offset_is_the_logarithm_of_its_exposure():
    data, terms = datasets.load_tokyo(), ["OCC_TEC", "OWNH", "POP65", "UNEMP"]
    xy, exposure = ["X_CENTROID", "Y_CENTROID"], data["eb2564"]
    arrays = (data[names].to_numpy() for names in (xy, ["db2564"], terms))
    results = GWR(*arrays, 100, Poisson(), exposure.to_numpy()[:, None], n_jobs=1).fit(tol=1e-10)
    options = {"family": "poisson", "offset": np.log(exposure), "penalty": "none", "bw": 100}
    fit = gwr(f"db2564 ~ {' + '.join(terms)}", data, xy, **options)
    assert_allclose(fit.params, results.params, atol=1e-5)
    assert_allclose(fit.bse, results.bse, 1e-4)


def test_binomial_fits_are_equal():
    data = DATA.assign(high=(DATA["PctBach"] > DATA["PctBach"].median()).astype(int))
    arrays = ARRAYS[0], data[["high"]].to_numpy(), ARRAYS[2]
    results = GWR(*arrays, 130, Binomial(), n_jobs=1).fit(tol=1e-10)
    fit = gwr(f"high ~ {' + '.join(TERMS)}", data, XY, family="binomial", penalty="none", bw=130)
    assert_allclose(fit.params, results.params, atol=1e-5)
    assert_allclose(fit.bse, results.bse, 1e-4)


def test_filter_tvals_is_da_silva_s_correction_on_other_degrees_of_freedom():
    fit, results = ours(bw=90), theirs(sigma2_v1=False)
    critical = stats.t.isf(results.adj_alpha[1] / 2, N - fit.enp)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(results.tvalues), N - fit.enp), 1e-4)
    assert results.critical_tval() == stats.t.ppf(1 - results.adj_alpha[1] / 2, N - 1)
    found = fit.significant(method="da_silva").to_numpy()
    assert_array_equal(found, results.filter_tvals(critical) != 0)
    assert results.critical_tval() < critical and 0 < found.mean() < 1


def test_local_collinearity_shares_only_its_vifs():
    found = ours(bw=90).collinearity()
    correlations, vifs, condition, proportions = theirs().local_collinearity()
    assert_allclose(found.vif, vifs, 1e-5)

    x = np.column_stack([np.ones(N), ARRAYS[2]])
    weights = kernel_weights(DATA.assign(u=DATA["X"], v=DATA["Y"]), 90)
    for power, numbers, shares in (
        (1, condition.ravel(), proportions),
        (0.5, found.condition_number, found.vdp),
    ):
        scaled = x * weights[:, :, None] ** power
        _, values, vectors = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
        parts = (vectors / values[:, :, None]) ** 2
        assert_allclose(numbers, values[:, 0] / values[:, -1], 1e-5)
        assert_allclose(shares, parts[:, -1] / parts.sum(axis=1), atol=1e-5)

    def pairs(covariance):
        return (covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)))[np.triu_indices(3, 1)]

    slopes = [np.linalg.solve(x.T * w @ x, x.T * w)[1:] for w in weights]
    assert_allclose(correlations, [pairs(np.cov(x.T[1:], aweights=w)) for w in weights], atol=1e-5)
    assert_allclose(found.local_corr, [pairs(each @ each.T) for each in slopes], atol=1e-5)
