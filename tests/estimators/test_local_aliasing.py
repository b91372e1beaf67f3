"""A number under a term's name means the same everywhere, whatever the neighbours lack."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, kernel_weights, wls
from scipy.linalg import null_space

from gwselect import AliasedTermWarning, GWSelectWarning, gw_lasso, gw_ridge, gwr, multiscale_gwr

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")

EFFECTS = np.array([0, 6, -4, 9, 2, -7, 5, -2])
FORMULA, LEVEL_3 = "y ~ a + factor(k)", "factor(k)[T.3]"
MODELS = {
    "lasso": gwr,
    "enet": partial(gwr, penalty="enet", l1_ratio=0.5),
    "group": partial(gwr, penalty="group"),
    "plain": partial(gwr, penalty="none"),
    "gaussian kernel": partial(gwr, kernel="gaussian", bw=12),
    "mixed": partial(gwr, constant="a"),
    "ridge": gw_ridge,
    "global lasso": partial(gw_lasso, shrinkage="global"),
}


def stripes(n=600, seed=0):
    """Each level has a stripe of the map to itself."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"u": rng.random(n), "v": rng.random(n), "a": rng.normal(size=n)})
    data["k"], data["noise"] = (8 * data["u"]).astype(int), rng.normal(size=n)
    return data.assign(y=1 + data["a"] + EFFECTS[data["k"]] + 0.5 * data["noise"])


DATA = stripes()
X = np.column_stack([np.ones(600), DATA["a"], np.eye(8)[DATA["k"]][:, 1:]])
FAR_EAST = pd.DataFrame({"u": 0.9, "v": np.linspace(0, 1, 9), "a": 0.0, "k": 3})


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_constant_effect_is_mapped_as_itself_or_not_at_all(model):
    fit = model(FORMULA, DATA, XY, **{"bw": 120} | getattr(model, "keywords", {}))
    for term, truth in ("Intercept", 1), (LEVEL_3, 9):
        known = fit.params[term].dropna()
        assert len(known) > 100 and (known - truth).abs().max() < 2.5
    lost = fit.params.isna()
    assert lost[LEVEL_3].any() and np.isfinite(fit.fittedvalues).all()
    assert fit.bse.isna()[lost].all(axis=None) and not (fit.selected & lost).any(axis=None)
    assert (fit.predict(FAR_EAST) - 10).abs().max() < 1.5
    assert fit.at([(0.9, 0.5)]).params[LEVEL_3].isna().all()
    assert fit.cv_rmse < 0.7


def with_columns(name):
    own, a = DATA["k"].to_numpy(), DATA["a"].to_numpy()
    dummies = np.eye(8)[own]
    return {
        "factor": X[:, 1:],
        "step": np.column_stack([a, 1970 + 10 * (own > 3)]),
        "equal in the east": np.column_stack([a, np.where(own > 3, 2 * a, a**2), a**3]),
        "interaction": np.column_stack([a, dummies[:, 1:4], dummies[:, 1:4] * a[:, None]]),
        "tiny units": np.column_stack([1e9 * a, 1e-9 * dummies[:, 1:]]),
    }[name]


@pytest.mark.parametrize(
    "name", ["factor", "step", "equal in the east", "interaction", "tiny units"]
)
def test_just_the_terms_in_the_null_space_are_lost_and_fitted_values_stay(name):
    columns = pd.DataFrame(with_columns(name)).add_prefix("c")
    fit = gwr("y ~ .", columns.join(DATA[["y", *XY]]), XY, penalty="none", bw=120)
    scale = np.r_[1, columns.std()]
    x, params = np.column_stack([np.ones(600), columns]) / scale, fit.params.to_numpy()
    for i, w in list(enumerate(kernel_weights(DATA, 120)))[::7]:
        lost = np.abs(null_space(x[w > 0], 1e-10)).max(axis=1, initial=0) > 1e-7
        coef = wls(x, DATA["y"], w)
        assert (np.isnan(params[i]) == lost).all()
        assert_allclose((params[i] * scale)[~lost], coef[~lost], 1e-5, 1e-6)
        assert fit.fittedvalues[i] == pytest.approx(x[i] @ coef)


def borrowed_prediction(x, y, w, row, seen):
    """The local fit at the neighbours' mix of levels, plus the global contrast with that mix."""
    mix = np.r_[row[:2], np.average(x[:, 2:], axis=0, weights=w)]
    return mix @ wls(x, y, w) + (row - mix) @ wls(x, y, 1.0 * seen)


def test_a_level_that_no_neighbour_has_takes_its_effect_from_the_global_model():
    fit = gwr(FORMULA, DATA, XY, bw=80, penalty="none")
    row, weights = np.eye(9)[[0, 4]].sum(axis=0), kernel_weights(DATA, 80, at=FAR_EAST[list(XY)])
    expected = [borrowed_prediction(X, DATA["y"], w, row, np.ones(600)) for w in weights]
    with pytest.warns(AliasedTermWarning, match="9 of 9 new rows .* the global model's"):
        assert_allclose(fit.predict(FAR_EAST), expected)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(fit.predict(DATA), fit.fittedvalues)
    other = gwr("y ~ a + relevel(factor(k), '6')", DATA, XY, bw=80, penalty="none")
    assert_allclose(other.predict(FAR_EAST), expected)


def test_a_left_out_row_borrows_from_a_global_model_that_never_saw_it():
    data = DATA.assign(rare=1.0 * DATA.index.isin(DATA["u"].argsort().iloc[[0, 300, -1]]))
    data["y"] = data["a"] + 5 * data["rare"] + data["noise"]
    x, errors = np.column_stack([X[:, :2], data["rare"]]), []
    for i, w in enumerate(kernel_weights(data, 40) * (1 - np.eye(600))):
        alone = x[i, 2] and not w @ x[:, 2]
        borrowed = alone and borrowed_prediction(x, data["y"], w, x[i], np.arange(600) != i)
        errors.append(data["y"][i] - (borrowed or x[i] @ wls(x, data["y"], w)))
    fit = gwr("y ~ a + rare", data, XY, bw=40, penalty="none")
    assert fit.cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_a_new_row_that_breaks_an_alias_of_the_whole_map_is_warned_of():
    data = DATA.assign(b=3 * DATA["a"] + 1, c=0.0)
    fit = gwr("y ~ a + b + c", data, XY, bw=120)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(data)
    with pytest.warns(AliasedTermWarning, match=r"In 1 of 2 new rows .* fit: b \(1\). Its effect"):
        fit.predict(data[:2].assign(b=[data["b"][0], 0]))


def test_counts_keep_their_meaning_too():
    mean = np.exp(3 + 0.2 * DATA["a"] + EFFECTS[DATA["k"]] / 6)
    data = DATA.assign(y=np.random.default_rng(1).poisson(mean))
    fit = gwr(FORMULA, data, XY, bw=120, family="poisson")
    assert fit.params[LEVEL_3].count() > 100 and (fit.params[LEVEL_3] - 1.5).abs().max() < 0.7
    assert_allclose(fit.predict(FAR_EAST, type="link"), 4.5, atol=0.3)


@pytest.mark.parametrize("method", ["bootstrap", "robust"])
def test_an_interval_covers_or_is_missing(method):
    data = DATA.assign(east=1.0 * (DATA["u"] > 0.5))
    data["y"] = 1 + 0.5 * data["a"] + 3 * data["east"] + 0.5 * data["noise"]
    fit = gwr("y ~ a + east", data, XY, bw=600 if method == "robust" else 150)
    intercept = fit.conf_int(method=method, n=40, seed=1)["Intercept"].dropna()
    assert 300 < len(intercept) < 600
    assert not ((intercept["lower"] > 2) | (intercept["upper"] < 0)).any()
    assert intercept["upper"].max() < 3.3 or method == "robust"


def test_selection_merges_no_level_with_a_reference_that_is_scarce():
    """Else the common level, at +0.2, would be read against the third, at +0.4."""
    rng = np.random.default_rng(2)
    data = stripes(1500, 2).assign(g=rng.choice([1, 2], 1500, p=[0.8, 0.2]))
    data.loc[:14, "g"] = 0
    data["y"] = data["a"] + 0.2 * data["g"] + 0.15 * data["noise"]
    fit = gwr("y ~ a + factor(g)", data, XY, bw=150)
    assert (fit.tvalues["factor(g)[T.1]"] < -2).sum() == 0
    assert fit.params["factor(g)[T.1]"].median() == pytest.approx(0.2, abs=0.06)


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ("a * g", {"a": 1, "a:g[T.B]": 2}),
        ("a + a:g", {"a": 1, "a:g[T.B]": 2}),
        ("h * g", {"h": 1, "h:g[T.B]": 2}),
        ("B + a + C", {"Intercept": 10, "B": 2}),
        ("I(B + 1) + I(C + 1)", {"I(B + 1)": 2}),
        ("g - 1", {"g[A]": 10, "g[B]": 12}),
    ],
)
def test_selection_knows_a_factor_however_it_is_written(terms, truth):
    """The reference, A, has the west to itself."""
    data, rng = stripes(2000, 3), np.random.default_rng(4)
    data["g"] = np.where(data["u"] < 0.33, "A", rng.choice(["B", "C"], 2000))
    data = data.assign(
        B=1 * (data["g"] == "B"), C=1 * (data["g"] == "C"), h=rng.integers(2, size=2000)
    )
    slope = data["h"] if "h" in terms else data["a"] if "a" in truth else None
    effect = 2 * data["B"] + 2.2 * data["C"]
    data["y"] = 10 + (effect if slope is None else slope * (1 + effect)) + 0.3 * data["noise"]
    fit = gwr(f"y ~ {terms}", data, XY, bw=120)
    for term, value in truth.items():
        errors = (fit.params[term] - value).abs()
        assert errors.count() > 200 and not (errors > 5 * fit.bse[term]).any()
        assert term != "g[A]" or errors.max() < 2


def test_the_warning_and_the_summary_say_what_was_lost():
    with pytest.warns(AliasedTermWarning, match="and are NaN: Intercept.*reference level"):
        fit = gwr(FORMULA, DATA, XY, bw=120)
    row = next(line for line in str(fit.summary()).splitlines() if line.startswith("Intercept"))
    assert row.split()[-1] == f"{fit.params['Intercept'].notna().mean():.0%}"


@pytest.mark.slow
@pytest.mark.parametrize("pooling", [True, False])
def test_the_multiscale_model_keeps_the_meaning(pooling):
    fit = multiscale_gwr(FORMULA, DATA, XY, bw=[60] * 9, pooling=pooling, penalty="none")
    for term, truth in ("Intercept", 1), (LEVEL_3, 9):
        assert (fit.params[term] - truth).abs().max() < 1.5
    assert (fit.predict(FAR_EAST) - 10).abs().max() < 1.5


def estates(n=500):
    """Houses are of nearly one age in the east, where a spline's columns are all but collinear."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 2)), columns=XY)
    east = data["u"] > 0.5
    data["year"] = np.where(east, rng.uniform(1995, 2000, n), rng.uniform(1880, 2000, n))
    data["k"] = np.where(east, rng.choice(list("bcd"), n), rng.choice(list("abcd"), n))
    return data.assign(y=data["year"] / 100 + (data["k"] == "c") + rng.normal(0, 0.2, n))


@pytest.mark.parametrize("coding", ["k", "C(k, Sum)"])
def test_rounding_error_does_not_alias_a_spline_with_a_factor(coding):
    fit, safe = (
        gwr(f"y ~ ns(year, 3) + {k}", estates(), XY, bw=70, penalty="none")
        for k in (coding, "relevel(k, 'b')")
    )
    assert fit.params.filter(like="year").isna().equals(safe.params.filter(like="year").isna())
    np.testing.assert_allclose(fit.fittedvalues, safe.fittedvalues, atol=1e-4)


def test_an_effect_that_local_splines_have_extrapolated_is_warned_of():
    fit = gwr("y ~ ns(year, 3)", estates(), XY, bw=70, penalty="none")
    with pytest.warns(GWSelectWarning, match="effect of year is far beyond any fitted value"):
        fit.effect("year")
    held = gwr("y ~ ns(year, 3)", estates(), XY, bw=70, constant="ns(year, 3)")
    assert held.effect("year")["estimate"].abs().max() < 1.2
