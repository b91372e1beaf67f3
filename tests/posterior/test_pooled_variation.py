"""The pooled model's test of variation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.plain import XY, scattered
from scipy import stats

from gwselect import GWSelectWarning, gwr, multiscale_gwr, simulate

DATA = scattered(240, 3)[0].assign(f=list("abc") * 80, t=np.arange(240) // 3 % 6)
NOISE = 0.4 * np.random.default_rng(7).normal(size=240)


def test_it_has_gwrs_columns_and_a_row_for_each_term():
    data = DATA.assign(y=DATA.eval("sin(5 * v) + 2 * u * x1 + x2") + (DATA["f"] == "b") + NOISE)
    fit = multiscale_gwr("y ~ x1 + f + x2 + x3", data, XY)
    table = fit.variation_test(alpha=0.01)
    assert [*table] == [*gwr("y ~ x1", data, XY, bw=99).variation_test(19)]
    verdicts = {"Intercept": "varying", "x1": "varying", "f": "constant", "x2": "constant"}
    assert table["verdict"].to_dict() == verdicts | {"x3": "no effect"}
    assert table.index.tolist() == ["Intercept", "x1", "f", "x2", "x3"]
    assert table.loc["x1", "pvalue"] == 1 / 200 and np.isnan(table.loc["f", "estimate"])
    threaded = multiscale_gwr("y ~ x3 + x2 + f + x1", data, XY, n_jobs=3).variation_test(alpha=0.01)
    assert_frame_equal(threaded.loc[table.index], table, rtol=1e-4)
    with pytest.raises(ValueError, match="n must"):
        fit.variation_test(10)


def test_without_any_field_the_constants_are_those_of_least_squares():
    data = DATA.assign(y=0.06 * DATA["x1"] + NOISE)
    table = multiscale_gwr("y ~ x1", data, XY, constant=["Intercept", "x1"]).variation_test(4000)
    theirs = smf.ols("y ~ x1", data).fit(cov_type="HC2", use_t=True)
    assert table.loc["x1", "estimate"] == pytest.approx(theirs.params["x1"])
    assert_allclose(stats.norm.isf(table.loc["x1", "pvalue_zero"] / 2), theirs.tvalues["x1"], 0.05)


@pytest.mark.slow
def test_under_the_null_the_pvalues_are_uniform():
    """A hidden cause, and noise that grows with the predictor, must not pass for variation."""
    pvalues = []
    for seed in range(12):
        data = simulate(size=12, x_range=0.2, seed=seed)
        noise = np.random.default_rng(seed).normal(size=144) * (0.3 + 0.3 * data["x1"].abs())
        data["y"] = data["x1"] + np.sin(4 * data["u"]) + noise
        table = multiscale_gwr("y ~ x1 + x2 + x3 + x4", data, XY).variation_test(59, seed)
        pvalues += [*table["pvalue"][1:]]
    assert (
        stats.kstest(pvalues, "uniform").pvalue > 0.01
        and np.mean(np.less_equal(pvalues, 0.05)) < 0.13
    )


def test_a_curve_in_the_formula_is_not_taken_for_variation():
    data = DATA.assign(a=3 * DATA["u"] - 1.5 + 0.3 * DATA["x1"])
    data["y"] = data["a"] ** 2 + NOISE / 2
    with pytest.warns(GWSelectWarning, match=r"Write s\(a\)"):
        straight = multiscale_gwr("y ~ a", data, XY).variation_test()
    curved = multiscale_gwr("y ~ s(a)", data, XY).variation_test()
    assert (straight.loc["a", "verdict"], curved.loc["a", "verdict"]) == ("varying", "constant")


@pytest.mark.slow
def test_space_and_time_are_tested_apart():
    data = DATA.assign(y=DATA.eval("u * x1 + t / 5 * x2 + x3") + NOISE)
    table = multiscale_gwr("y ~ x1 + x2 + x3", data, XY, time="t").variation_test()[1:]
    assert (table["pvalue_space"] < 0.01).tolist() == [True, False, False]
    assert (table["pvalue_time"] < 0.01).tolist() == [False, True, False]
    assert (table["pvalue"] <= 0.01).tolist() == [True, True, False]
