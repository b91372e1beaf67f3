"""Effects and their bands, against statsmodels and against dense operators."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from reference.panels import panel
from reference.plain import XY, hat_matrix, kernel_weights, projector, scattered
from scipy import stats
from scipy.spatial.distance import cdist

from gwselect import AliasedTermWarning, MissingDataWarning, gw_lasso, gw_ridge, gwr, load, svcp

DATA, FORMULA, X = scattered(150)
DATA["g"], DATA["site"] = np.resize(list("abcb"), 150), np.arange(150) // 5
DATA["count"] = np.random.default_rng(0).poisson(DATA["a"] * np.exp(DATA["eta"] / 2))
FLAT = {"bw": 10.0, "bw_type": "distance", "kernel": "boxcar", "penalty": "none"}
PLACES = np.array([(0.8, 0.3), (0.2, 0.6), (0.5, 0.5)])
NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def slope(table, name="x1"):
    """Return a linear effect's coefficient and standard error, at each place."""
    ends = table.groupby("place", sort=False).tail(1) if "place" in table else table.tail(1)
    return ends[["estimate", "se"]].div(ends[name] - DATA[name].mean(), axis=0).to_numpy().T


def global_effect(result, gaps):
    """Test the contrasts whose columns are given by name."""
    test = result.t_test(pd.DataFrame(gaps).reindex(columns=result.params.index, fill_value=0))
    return np.column_stack([test.effect, test.sd, test.conf_int(0.1)])


@pytest.mark.parametrize("at", [None, (0.3, 0.3)])
@pytest.mark.parametrize("constant", [None, "x2"])
@pytest.mark.parametrize("kind", ["weights", "poisson", "groups"])
def test_a_flat_kernel_gives_the_contrasts_of_statsmodels(kind, constant, at):
    formula = ("count" if kind == "poisson" else "y") + " ~ x1 * x2 + I(x1**2) + g + x1:g"
    if kind == "weights":
        options, result = {"weights": "a"}, smf.wls(formula, DATA, weights=DATA["a"]).fit()
    elif kind == "poisson":
        options = {"family": "poisson"}
        result = smf.glm(formula, DATA, family=sm.families.Poisson()).fit(tol=1e-12)
    else:
        options, clusters = {"groups": "site"}, {"groups": DATA["site"]}
        result = smf.ols(formula, DATA).fit(cov_type="cluster", cov_kwds=clusters, use_t=True)
    fit = gwr(formula, DATA, XY, constant=constant, **FLAT, **options)

    found = fit.effect("x1", at, alpha=0.1)
    assert_allclose(found["x1"], np.linspace(DATA["x1"].min(), DATA["x1"].max(), 100))
    gap, squares = found["x1"] - DATA["x1"].mean(), found["x1"] ** 2 - (DATA["x1"] ** 2).mean()
    gaps = {"x1": gap, "I(x1 ** 2)": squares, "x1:x2": gap * DATA["x2"].mean(), "x1:g[T.b]": gap}
    assert_allclose(found[NUMBERS], global_effect(result, gaps), rtol=1e-4, atol=1e-6)

    found = fit.effect("g", at, alpha=0.1)
    assert found["g"].tolist() == list("abc")
    gaps = {f"g[T.{level}]": (found["g"] == level) - (DATA["g"] == level).mean() for level in "bc"}
    gaps |= {f"x1:{name}": gap * DATA["x1"].mean() for name, gap in gaps.items()}
    assert_allclose(found[NUMBERS], global_effect(result, gaps), rtol=1e-4, atol=1e-6)


def operators(x, points, degree):
    """Return the matrices from y to the coefficients at each point."""
    found = []
    for point, w in zip(points, kernel_weights(DATA, 90, at=points), strict=True):
        offsets = (DATA[list(XY)].to_numpy() - point).T
        wide = np.hstack([x, *(x * each[:, None] for each in offsets)]) if degree else x
        found.append(projector(wide, w)[: x.shape[1]])
    return np.array(found)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_average_has_the_error_of_the_averaged_operator(degree):
    fit = gwr(FORMULA, DATA, XY, bw=90, penalty="none", degree=degree)
    mean = operators(X, DATA[list(XY)].to_numpy(), degree).mean(axis=0)[1]
    expected = [[mean @ DATA["y"]], [np.sqrt(fit.dispersion * mean @ mean)]]
    assert_allclose(slope(fit.effect("x1")), expected)
    local = fit.at(PLACES)
    assert_allclose(slope(fit.effect("x1", PLACES)), [local.params["x1"], local.bse["x1"]])


def test_a_predictor_with_a_constant_and_a_varying_term():
    fit = gwr("y ~ x1 + I(x1^2)", DATA, XY, bw=90, penalty="none", constant="I(x1^2)")
    varying, square = X[:, :2], X[:, 1:2] ** 2
    rest = np.eye(150) - hat_matrix(varying, kernel_weights(DATA, 90))
    constant = np.linalg.pinv(rest @ square) @ rest
    for at, points in (None, DATA[list(XY)].to_numpy()), (PLACES[0], PLACES[:1]):
        local = operators(varying, points, 0).mean(axis=0)[1] @ (np.eye(150) - square @ constant)
        found = fit.effect("x1", at)
        x = found[["x1"]].to_numpy()
        rows = (x - X[:, 1].mean()) * local + (x**2 - square.mean()) * constant
        assert_allclose(found["estimate"], rows @ DATA["y"])
        assert_allclose(found["se"], np.sqrt(fit.dispersion * (rows**2).sum(axis=1)))


def test_a_sample_of_the_places_gives_nearly_the_same_error(monkeypatch):
    data = scattered(1500)[0]
    exact = gwr(FORMULA, data, XY, bw=1200, penalty="none").effect("x1")
    monkeypatch.setattr("gwselect._estimators.covariances._FEWEST_AVERAGED", 1)
    sampled = gwr(FORMULA, data, XY, bw=1200, penalty="none").effect("x1")
    assert sampled["estimate"].equals(exact["estimate"]) and not sampled["se"].equals(exact["se"])
    assert_allclose(sampled["se"], exact["se"], rtol=0.01)


@pytest.mark.parametrize(
    ("model", "options"), [(gwr, {}), (gw_ridge, {}), (gw_lasso, {"shrinkage": "global"})]
)
def test_a_penalty_counts_as_bias(model, options):
    fit, plain = (
        model(FORMULA, DATA, XY, bw=60, **options),
        gwr(FORMULA, DATA, XY, bw=60, penalty="none"),
    )
    for at, params in (None, fit.params.mean()), (PLACES, fit.at(PLACES).params):
        (coef, se), (full, full_se) = (slope(each.effect("x3", at), "x3") for each in (fit, plain))
        assert_allclose(coef, params["x3"], atol=1e-12)
        assert_allclose(se, np.hypot(full_se, coef - full))


@pytest.mark.slow
def test_the_band_of_the_average_covers():
    covered = []
    for seed in range(100):
        data = scattered(300, seed=seed)[0]
        fit = gwr(FORMULA, data, XY, bw=90)
        slopes = {"x1": np.clip(3 * data["u"] - 1, 0, 1).mean(), "x2": 0.4, "x3": 0}
        for name, truth in slopes.items():
            end = fit.effect(name).iloc[-1]
            covered.append(end["lower"] <= truth * (end[name] - data[name].mean()) <= end["upper"])
    varying, constant, absent = np.reshape(covered, (-1, 3)).mean(axis=0)
    assert 0.9 <= varying <= 0.99 and 0.9 <= constant <= 0.99 and absent >= 0.95


def test_the_local_lasso_has_an_average_alone():
    fit = gw_lasso(FORMULA, DATA, XY, bw=60, shrinkage="local")
    assert_allclose(slope(fit.effect("x1"))[0], fit.params["x1"].mean())
    with pytest.raises(ValueError, match='shrinkage="global", or gwr'):
        fit.effect("x1", PLACES)


@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
def test_svcp_agrees_with_its_draws():
    data = DATA.iloc[:40]
    fit = svcp("y ~ x1 + I(x1^2)", data, XY, draws=200, warmup=100, chains=1, seed=1)
    beta = fit.to_arviz().posterior["beta"].to_numpy()[0, :, :, 1:]
    place = data[list(XY)][:1]
    for at, draws, tolerance in (
        (None, beta.mean(axis=1), 1e-9),
        (place, beta[:, 0], 1e-9),
        (place + 1e-9, beta[:, 0], 0.2),  # Kriged, so the draws agree up to their own error.
    ):
        found = fit.effect("x1", at)
        gaps = [found["x1"] ** k - (data["x1"] ** k).mean() for k in (1, 2)]
        errors = (found["estimate"] - (draws @ gaps).mean(axis=0)) / found["se"]
        assert errors.abs().max() < tolerance
        assert_allclose(found["se"], (draws @ gaps).std(axis=0), rtol=tolerance)
        assert_allclose(found["upper"] - found["estimate"], stats.norm.ppf(0.975) * found["se"])
    fit = svcp("y ~ x1", DATA, XY, draws=5, warmup=5, chains=1, seed=1)
    local = fit.at(PLACES)
    assert_allclose(slope(fit.effect("x1", PLACES)), [local.params["x1"], local.bse["x1"]])


def test_times_groups_and_distances():
    data = panel(sites=40, visits=6, change=1, lasting=0)
    gap = data["x1"].max() - data["x1"].mean()
    points, plain = data[list(XY)], {"bw": 150, "penalty": "none"}
    in_time = gwr("y ~ x1", data, XY, time="t", bw_time=4, groups="site", **plain)
    unmapped = gwr("y ~ x1", data, distances=cdist(points, points), **plain)
    for fit, at, more in (
        (in_time, PLACES, {"time": [0, 2, 5]}),
        (unmapped, None, {"distances": cdist(PLACES, points)}),
    ):
        found, local = fit.effect("x1", at, **more).iloc[99::100], fit.at(at, **more)
        assert_allclose(found[["lower", "upper"]] / gap, local.conf_int()["x1"])
        assert_allclose(fit.effect("x1")["estimate"].iloc[-1] / gap, fit.params["x1"].mean())
        assert len(fit.plot_effect(at=at, **more).legends[0].get_texts()) == 3
    with pytest.raises(ValueError, match="at is needed"):
        in_time.effect("x1", time=2)


def test_names_and_values(tmp_path):
    data = DATA.assign(year=2000 + DATA.index % 3, se=DATA.index % 5, size=np.exp(DATA["x1"]))
    formula = "y ~ log(size) + ns(x2, 3) + factor(year) + se + x3:x4 + offset(a)"
    fit = gwr(formula, data, XY, bw=120)
    fit.save(tmp_path / "fit.gws")
    for name, term in ("size", "log(size)"), ("x2", "ns(x2,3)"), ("year", "factor(year)"):
        pd.testing.assert_frame_equal(fit.effect(name), load(tmp_path / "fit.gws").effect(term))
    years = fit.effect("year").set_index("year")["estimate"]
    assert years.index.tolist() == [2000, 2001, 2002] and years.index.dtype.kind == "i"
    assert abs(years[data["year"]].mean()) < 1e-12
    assert fit.effect("se")["se_value"].tolist() == [0, 1, 2, 3, 4]
    for term, message in {
        "sise": "Did you mean 'size'",
        "x3:x4": "Name one of x3, x4",
        "a": "only an offset",
        "Intercept": "no predictor",
        ("x2", "x3"): "one predictor",
    }.items():
        with pytest.raises(ValueError, match=message):
            fit.effect(term)


def test_observed_values_stand_in_where_others_would_make_new_levels():
    data = DATA.assign(dose=np.where(DATA["x3"] > 0, 5, 0) + DATA["u"] / 3)
    fit = gwr("y ~ x1 * factor(round(dose))", data, XY, **FLAT)
    assert fit.effect("dose")["dose"].isin(data["dose"]).all()
    assert fit.effect("x1").notna().all(axis=None)


def test_places_keep_their_labels_and_order():
    fit = gwr(FORMULA, DATA, XY, bw=60)
    towns = pd.DataFrame({"u": [0.9, np.nan, 0.1], "v": 0.5}, ["east", "lost", "west"])
    with pytest.warns(MissingDataWarning):
        found = fit.effect("x1", towns)
    assert list(found) == ["place", "x1", *NUMBERS]
    assert found["place"].tolist() == towns.index.repeat(100).tolist()
    assert found[NUMBERS].iloc[100:200].isna().all(axis=None)
    assert_allclose(found[NUMBERS].iloc[200:], fit.effect("x1", (0.1, 0.5))[NUMBERS])


def test_what_cannot_be_estimated_is_nan():
    data = DATA.assign(g=np.where(DATA["u"] > 0.8, "z", DATA["g"]), twin=DATA["x1"])
    with pytest.warns(AliasedTermWarning):
        fit = gwr("y ~ x1 + I(2 * x1) + twin + g", data, XY, bw=40, penalty="none")
    assert_allclose(slope(fit.effect("x1"))[0], fit.params["x1"].mean())
    levels = fit.effect("g")["estimate"]
    assert_allclose(levels[3] - levels[0], fit.params["g[T.z]"].mean())
    with pytest.warns(AliasedTermWarning, match="effect of twin"):
        assert fit.effect("twin")[NUMBERS].isna().all(axis=None)
    with pytest.warns(AliasedTermWarning):
        assert fit.effect("g", (0.1, 0.5))["se"].isna().tolist() == [False, False, False, True]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AliasedTermWarning)
        fit.plot_effect(["x1", "g"], (0.1, 0.5))
    assert len(caught) == 1


def test_the_picture_shows_the_table():
    fit = gwr("count ~ log(a) + g", DATA, XY, bw=90, family="poisson")
    curve, levels = fit.plot_effect(figsize=(7, 3)).axes
    table = fit.effect("a")
    assert (curve.get_xlabel(), curve.get_ylabel()) == ("a", "Effect (log scale)")
    assert_allclose(curve.lines[0].get_xydata(), table[["a", "estimate"]])
    band = curve.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(table[["lower", "upper"]]))
    assert_allclose(curve.lines[1].get_xdata(), np.sort(DATA["a"]))
    assert [label.get_text() for label in levels.get_xticklabels()] == list("abc")
    bars = np.array(levels.collections[0].get_segments())[:, :, 1]
    assert_allclose(bars, fit.effect("g")[["lower", "upper"]])

    axis = pyplot.subplots()[1]
    assert fit.plot_effect("a", PLACES, ax=axis) is axis
    drawn = np.concatenate([line.get_ydata() for line in axis.lines[:3]])
    assert_allclose(drawn, fit.effect("a", PLACES)["estimate"])
    assert axis.get_legend().get_texts()[0].get_text() == "(0.8, 0.3)"
    with pytest.raises(ValueError, match="one per predictor"):
        fit.plot_effect(ax=axis)
    with pytest.raises(ValueError, match="room for 20"):
        fit.plot_effect(at=DATA)
