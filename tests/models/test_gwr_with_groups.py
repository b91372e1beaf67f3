"""Rows that belong together leave cross-validation, are resampled, and are counted together."""

import warnings

import esda
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from libpysal.weights import KNN
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import FORMULA, design, panel
from reference.plain import (
    XY,
    held_out_errors,
    kernel_weights,
    lasso_knots,
    projector,
    scattered,
    wls,
)
from scipy.spatial.distance import cdist

from gwselect import (
    GWSelectWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
    gwr,
    multiscale_gwr,
)

FLAT = {"kernel": "boxcar", "bw": 10, "bw_type": "distance"}
SMALL = panel(1, sites=40, visits=5)
# Sites of uneven size that have moved a little, and groups that cut across the map.
UNEVEN = panel(2, sites=50, visits=6, jitter=0.01).sample(frac=0.7, random_state=0)
CROSSED = SMALL.assign(site=np.random.default_rng(0).integers(30, size=len(SMALL)))
LAYOUTS = pytest.mark.parametrize(
    "data", [SMALL, UNEVEN, CROSSED], ids=["panel", "uneven", "crossed"]
)


def clustered(model, data):
    return model.fit(cov_type="cluster", cov_kwds={"groups": data["site"]}, use_t=True)


def in_family(data, family):
    rng = np.random.default_rng(0)
    if family == "binomial":
        return data.assign(y=(data["y"] > 1).astype(float))
    return data.assign(y=rng.poisson(np.exp(data["y"] / 2))) if family == "poisson" else data


@LAYOUTS
def test_at_a_flat_kernel_the_errors_are_statsmodels(data):
    data = data.assign(a=np.random.default_rng(0).uniform(0.5, 2, len(data)))
    fit = gwr(FORMULA, data, XY, groups="site", penalty="none", weights="a", **FLAT)
    expected = clustered(smf.wls(FORMULA, data, weights=data["a"]), data)
    for found in fit, fit.at([(0.3, 0.4)]):
        assert_allclose(found.bse.iloc[-1], expected.bse, 1e-8)
        assert_allclose(found.pvalues.iloc[-1], expected.pvalues, 1e-6)
        assert_allclose(found.conf_int().iloc[-1], expected.conf_int().to_numpy().ravel(), 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, FLAT),
        (gwr, FLAT | {"constant": "x2"}),
        (multiscale_gwr, {"bw": [len(UNEVEN)] * 4}),
        (multiscale_gwr, {"constant": ["Intercept", "x1", "x2", "x3"], "pooling": False}),
    ],
    ids=["gwr", "mixed", "pooled", "classic"],
)
def test_so_they_are_in_every_model_and_family(model, options, family):
    data = in_family(UNEVEN, family)
    fit = model(FORMULA, data, XY, groups="site", penalty="none", family=family, **options)
    theirs = getattr(sm.families, family.capitalize())()
    assert_allclose(
        fit.bse.iloc[0], clustered(smf.glm(FORMULA, data, family=theirs), data).bse, 1e-5
    )


def test_one_group_alone_gives_no_errors():
    fit = gwr("y ~ x1", SMALL, XY, groups="site", penalty="none", bw=6)
    with pytest.warns(SparseNeighborhoodWarning, match="At 200 of 200 locations one group"):
        assert fit.bse.isna().all(axis=None) and not fit.significant().any(axis=None)


def test_after_selection_they_are_those_of_the_selected_terms():
    fit = gwr(FORMULA, SMALL, XY, groups="site", tuning="bic", **FLAT)
    expected = clustered(smf.ols("y ~ x1 + x2", SMALL), SMALL).bse
    assert_allclose(fit.bse.iloc[0], [*expected, np.nan], 1e-8)


@LAYOUTS
@pytest.mark.parametrize("timing", [{}, {"time": "t", "bw_time": 3.5}], ids=["space", "time"])
def test_local_errors_are_a_sandwich_of_the_groups_scores(data, timing):
    fit = gwr(FORMULA, data, XY, groups="site", penalty="none", bw=120, **timing)
    x, weights = design(data), kernel_weights(data, 120, time_bw=timing.get("bw_time"))
    members = pd.get_dummies(data["site"]).to_numpy(float)
    plain = [(((projector(x, w) * fit.resid.to_numpy()) @ members) ** 2).sum(1) for w in weights]
    ratios = fit.bse.to_numpy() ** 2 / plain
    # One factor for the whole map makes up for what the fit has absorbed.
    assert_allclose(ratios, ratios[0, 0], 1e-7)
    assert 1 < ratios[0, 0] < 1.7


@LAYOUTS
def test_cross_validation_leaves_out_the_whole_group(data):
    fit = gwr(FORMULA, data, XY, groups="site", penalty="none")
    x, y, site = design(data), data["y"].to_numpy(), data["site"].to_numpy()
    others = site[:, None] != site

    def rmse(weights):
        return np.sqrt(np.mean([(y[i] - x[i] @ wls(x, y, w)) ** 2 for i, w in enumerate(weights)]))

    expected = rmse(kernel_weights(data, fit.bw) * others)
    assert fit.cv_rmse == pytest.approx(expected, 1e-9)
    assert fit.bw_search["score"].min() == pytest.approx(expected**2, 1e-9)
    text = " ".join(str(fit.summary()).split())
    assert held_out_errors(fit) == pytest.approx([expected, rmse(others * 1.0)], 1e-8)
    assert "chosen by cross-validation" in text and "Groups: " in text


def test_a_mixed_model_s_constants_leave_the_group_out_too():
    data = SMALL.assign(noise=np.random.default_rng(0).normal(size=40)[SMALL["site"]])
    options = {"penalty": "none", "constant": "noise", **FLAT}
    fit, errors = gwr("y ~ x1 + noise", data, XY, groups=data["site"] // 2, **options), []
    for _, own in data.groupby(data["site"] // 2):
        errors += [*own["y"] - smf.ols("y ~ x1 + noise", data.drop(own.index)).fit().predict(own)]
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), 1e-8)


@LAYOUTS
@pytest.mark.parametrize("timing", [{}, {"time": "t", "bw_time": 3.5}], ids=["space", "time"])
def test_the_tuning_counts_each_group_once(data, timing):
    fit = gwr(FORMULA, data, XY, groups="site", tuning="bic", bw=170, **timing)
    x, y = design(data), data["y"].to_numpy()
    for i, w in list(enumerate(kernel_weights(data, 170, time_bw=timing.get("bw_time"))))[::7]:
        size, pilot = pd.Series(w).groupby(data["site"].to_numpy()).max().sum(), wls(x, y, w)
        variance, knots = w @ (y - x @ pilot) ** 2 / (size - 4), lasso_knots(x, y, w, pilot)[1]
        scores = [w @ (y - x @ b) ** 2 / variance + np.log(size) * (b != 0).sum() for b in knots]
        assert_allclose(fit.params_shrunk.iloc[i], knots[np.argmin(scores)], atol=1e-7)


@pytest.mark.parametrize("copies", [2, 5])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tuning": "aicc", "degree": 1},
        {"family": "poisson"},
        {"family": "poisson", "quasi": True},
    ],
)
def test_copies_of_a_row_add_nothing(options, copies):
    data, formula, _ = scattered(100)
    data = in_family(data, options.get("family"))
    once = gwr(formula, data, XY, bw=60, **options)
    again = data.loc[data.index.repeat(copies)]
    repeated = gwr(formula, again, XY, bw=60 * copies, groups=again.index, **options)
    assert_allclose(repeated.params_shrunk[::copies], once.params_shrunk, atol=1e-6)
    assert repeated.cv_rmse == pytest.approx(once.cv_rmse, 1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [(gwr, FLAT), (multiscale_gwr, {"bw": [960] * 4})],
    ids=["gwr", "multiscale"],
)
def test_the_bootstrap_draws_whole_groups(model, options):
    data = panel(3, sites=80)
    fit = model(FORMULA, data, XY, groups="site", penalty="none", **options)
    bounds = fit.at([(0.5, 0.5)]).bootstrap(600, seed=1).conf_int().to_numpy().reshape(4, 2)
    expected, naive = clustered(smf.ols(FORMULA, data), data).bse, smf.ols(FORMULA, data).fit().bse
    assert_allclose(np.ptp(bounds, axis=1) / (2 * 1.96), expected, rtol=0.15)
    assert (expected > 2 * naive).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_on_a_panel_intervals_cover_and_a_null_term_stays_quiet(model):
    covered, significant = [], []
    for seed in range(200, 206):
        data = panel(seed)
        fit = model(FORMULA, data, XY, groups="site")
        robust = fit.conf_int(method="robust")
        for term, truth in {"Intercept": 1, "x1": data["b1"], "x2": 0.5, "x3": 0}.items():
            covered += [
                ((robust[term]["lower"] <= truth) & (truth <= robust[term]["upper"])).mean()
            ]
        significant.append((fit.pvalues["x3"] < 0.05).mean())
    assert np.mean(covered) >= 0.92 and np.mean(significant) < 0.1


@pytest.mark.slow
def test_the_variation_test_flips_whole_groups():
    fits = (
        gwr(FORMULA, panel(seed, 60, 6, jitter=1e-4), XY, groups="site", bw=150)
        for seed in range(8)
    )
    pvalues = pd.DataFrame(fit.variation_test(39, seed=1)["pvalue"] for fit in fits)
    assert (pvalues[["Intercept", "x2", "x3"]] <= 0.05).to_numpy().mean() <= 0.15
    assert (pvalues["x1"] <= 0.05).mean() >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_jitter_does_not_flatter_the_error(model):
    data = panel(4, sites=240, visits=6, jitter=1e-5)
    fitted, new = data[data["site"] < 120], data[data["site"] >= 120]
    fit = model(FORMULA, fitted, XY, groups="site")
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean((fit.predict(new) - new["y"]) ** 2)), 0.15)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_neither_the_rows_order_nor_the_labels_type_matters(model):
    fit = model(FORMULA, UNEVEN, XY, groups="site")
    shuffled = UNEVEN.sample(frac=1, random_state=1)
    other = model(FORMULA, shuffled, XY, groups="s" + UNEVEN["site"].astype(str))
    assert_frame_equal(other.to_frame().loc[UNEVEN.index], fit.to_frame(), rtol=1e-7)


@pytest.mark.parametrize("given", [False, True])
def test_moran_does_not_take_a_site_s_visits_for_neighbours(given):
    data = panel(6, sites=60, visits=6, jitter=1e-7)
    distances = cdist(data[list(XY)], data[list(XY)]) if given else None
    fit = gwr(FORMULA, data, XY, groups="site", bw=360, distances=distances)
    sites = data.assign(resid=fit.resid).groupby("site").mean()
    expected = esda.Moran(
        sites["resid"], KNN.from_array(sites[list(XY)].to_numpy(), 8), permutations=0
    )
    assert_allclose(fit.moran()[["statistic", "z"]], [expected.I, expected.z_rand], 1e-8)


def test_groups_may_be_a_level_of_the_index_and_stay_out_of_a_dot():
    data = SMALL[["y", "x1", "u", "v", "site"]]
    fit = gwr("y ~ .", data, XY, groups="site", bw=100)
    assert list(fit.params) == ["Intercept", "x1"]
    assert_allclose(gwr("y ~ .", data.set_index("site"), XY, groups="site", bw=100).bse, fit.bse)


def test_bad_groups():
    with pytest.warns(MissingDataWarning, match=r"the groups \(5\)"):
        fit = gwr(FORMULA, SMALL, XY, groups=SMALL["site"].where(SMALL["site"] > 0), bw=150)
    assert fit.nobs == 195
    for groups, message in [
        ("sight", "Did you mean 'site'"),
        ([1, 2, 3], "one value for each of the 200 rows"),
        (np.zeros(200), "every row in one group"),
    ]:
        with pytest.raises(ValueError, match=message):
            gwr(FORMULA, SMALL, XY, groups=groups)
    few = pytest.warns(GWSelectWarning, match="only 3 groups")
    with few, pytest.raises(ValueError, match="3 groups are too few, as each counts once"):
        gwr(FORMULA, SMALL, XY, groups=SMALL["site"] % 3)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
@pytest.mark.parametrize(("jitter", "words"), [(0, "places, and"), (1e-4, "or nearly so")])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_without_groups_repeats_that_go_together_get_one_warning(model, jitter, words, family):
    data = in_family(panel(5, sites=60, visits=6, jitter=jitter, lasting=1.5), family)
    options = {"bw": 200} if model is gwr else {"bw": [200, 200, 360, 360], "penalty": "none"}
    with pytest.warns(GWSelectWarning, match="repeat 60 places.*Pass groups=") as caught:
        fit = model(FORMULA, data, XY, family=family, **options)
    assert len(caught) == 1 and words in str(caught[0].message)
    assert "Pass groups=" in " ".join(map(str, fit._model.design.observations.findings))


@pytest.mark.parametrize("seed", range(4))
def test_independent_repeats_and_smooth_maps_get_none(seed):
    data = panel(seed, lasting=0, visits=6, jitter=1e-4 * (seed % 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gwr(FORMULA, data.assign(y=data["y"] + 2 * data["v"]), XY, bw=200)
        lone = panel(seed, sites=400, visits=1, lasting=0, noise=0.1)
        gwr(FORMULA, lone.assign(y=lone["y"] + np.sin(9 * lone["v"])), XY, bw=60)
