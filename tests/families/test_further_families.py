"""The gamma, Tweedie, beta and t families on awkward input, and with all that a fit offers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.plain import XY, outside_file, words
from reference.responses import response, table
from scipy.special import expit

from gwselect import (
    AliasedTermWarning,
    GWSelectWarning,
    MissingDataWarning,
    compare,
    gwr,
    load,
    multiscale_gwr,
)
from gwselect._cli import main

FORMULA, KINDS = "y ~ x1 + x2", ("gamma", "tweedie", "t", "beta")
PAIRS = [(gwr, kind) for kind in KINDS[:3]] + [(multiscale_gwr, kind) for kind in KINDS]
pairs = pytest.mark.parametrize(("model", "kind"), PAIRS)
quiet = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")


def rows(kind):
    return table(kind, 150, 2)[0]


@cache
def usual(model, kind):
    return model(FORMULA, rows(kind), XY, family=kind)


def at_given_bandwidths(model, kind, data, formula=FORMULA, coords=XY, **options):
    """Quicker than a search. In the multiscale model only x1 varies."""
    given = {"bw": 60} if model is gwr else {"bw": {"x1": 40}, "constant": ["Intercept", "x2"]}
    return model(formula, data, coords, family=kind, **given | options)


@pairs
def test_units_order_aliased_terms_and_missing_rows_change_nothing(model, kind):
    fit, data = usual(model, kind), rows(kind)
    assert np.corrcoef(fit.params["x1"], np.clip(3 * data["u"] - 1, 0, 1))[0, 1] > 0.7
    moved = {"t": data["y"] * 1e-12 + 1e-6, "beta": data["y"]}.get(kind, data["y"] * 1e-14)
    other = data.assign(y=moved, x1=data["x1"] * 1e9, x2=data["x2"] * 1e-9, u=data["u"] + 4e6)
    other = pd.concat([other, other[:2].assign(y=np.nan).set_axis([-1, -2])])
    other = other.assign(copy=other["x1"], one=1.0, w=1.0 if kind == "beta" else 1e6)
    shuffled = other.sample(frac=1, random_state=0)
    with pytest.warns((AliasedTermWarning, MissingDataWarning)):
        found = model(f"{FORMULA} + copy + one", shuffled, XY, family=kind, weights="w")
    slopes = found.params.loc[data.index, ["x1", "x2"]] * [1e9, 1e-9] * (1e12 if kind == "t" else 1)
    assert_allclose(slopes, fit.params[["x1", "x2"]], atol=1e-4)
    assert found.params[["copy", "one"]].isna().all(axis=None)
    assert_allclose([found.power or 0, found.df or 0], [fit.power or 0, fit.df or 0], 1e-3)


@quiet
@pairs
def test_awkward_places_and_predictors_give_finite_fits(model, kind):
    data = rows(kind)
    cases = {
        "sparse": (data.assign(g=data["u"] > 0.8, r=data.index == 5), f"{FORMULA} + g + r", XY, {}),
        "ties": (data.assign(u=data["u"].round(), v=data["v"].round()), FORMULA, XY, {}),
        "few": (data[:20], FORMULA, XY, {"bw": None}),
        "date line": (
            data,
            FORMULA,
            (data[list(XY)] * 4 + [178, 86]).values.tolist(),
            {"longlat": True},
        ),
        "no intercept": (data, f"{FORMULA} - 1", XY, {"constant": "x2"}),
        "mean": (data, "y ~ 1", XY, {"constant": (), "bw": 60 if model is gwr else [60]}),
    }
    for name, (own, formula, coords, options) in cases.items():
        fit = at_given_bandwidths(model, kind, own, formula, coords, **options)
        assert np.isfinite([*fit.fittedvalues, fit.llf]).all(), name
    island = data.assign(u=data["u"].mask(data.index == 0, 50))
    bw = 0.5 if model is gwr else [0.5] * 3
    fit = at_given_bandwidths(model, kind, island, bw_type="distance", bw=bw, constant=())
    assert list(fit.local.index[fit.local["status"] != "ok"]) == [0]
    assert fit.predict(data[:2].assign(u=[-9, 0.5])).isna().tolist() == [True, False]


@quiet
@pairs
def test_a_constant_region_and_a_perfect_fit(model, kind):
    data = rows(kind)
    constant = {"gamma": 1.0, "beta": 0.3}.get(kind, 0.0)
    fit = model(FORMULA, data.assign(y=data["y"].mask(data["u"] < 0.55, constant)), XY, family=kind)
    assert np.isfinite(fit.fittedvalues).all() and fit.enp < 60
    assert 0.6 < fit.params["x1"][data["u"] > 0.8].mean() < 1.4
    mean = {"t": np.asarray, "beta": expit}.get(kind, np.exp)(0.5 * data["x1"])
    fit = model(FORMULA, data.assign(y=mean), XY, family=kind)
    assert_allclose(fit.params, np.tile([0, 0.5, 0], (len(data), 1)), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_without_variation_a_global_model_is_mostly_enough(kind):
    data, streams = rows(kind), map(np.random.default_rng, range(5))
    responses = (response(kind, data["x1"].to_numpy() / 2, rng) for rng in streams)
    fits = [gwr(FORMULA, data.assign(y=y), XY, family=kind) for y in responses]
    assert sum("a global model is enough" in words(fit) for fit in fits) >= 3


@pairs
def test_prediction_intervals_cover_and_stay_within_the_range(model, kind):
    data = table(kind, 2500, 2)[0]  # With over 2,000 rows no fold repeats the search.
    fit, new = at_given_bandwidths(model, kind, data[:2050], offset="o"), data[2050:]
    bounds = fit.predict(new, interval="prediction", alpha=0.1)
    assert 0.86 < new["y"].between(bounds["lower"], bounds["upper"]).mean() < 0.96
    lower, upper = fit.predict(new, interval="prediction", alpha=1e-3)[["lower", "upper"]].values.T
    within = {"gamma": lower > 0, "tweedie": lower >= 0, "beta": (lower > 0) & (upper < 1)}
    assert np.all(within.get(kind, lower < upper))
    assert (bounds["lower"] == 0).any() == (kind == "tweedie")


@quiet
@pairs
def test_groups_time_the_bootstrap_and_the_saved_file(model, kind, tmp_path):
    data = rows(kind).assign(site=np.arange(150) // 2, t=np.arange(150) % 3)
    options = {"groups": "site", "time": "t", "bw_time": 6, "constant": "x2"}
    fit = at_given_bandwidths(model, kind, data, **options)
    fit.save(tmp_path / "fit.gws")
    copy = load(tmp_path / "fit.gws")
    assert (copy.power, copy.df, copy.theta, copy.llf) == (fit.power, fit.df, fit.theta, fit.llf)
    assert_frame_equal(copy.local, fit.local)
    assert_allclose(copy.predict(data, type="link"), fit.predict(type="link"), atol=1e-6)
    bounds = [each.bootstrap(40, 1).conf_int(0.32)["x1"] for each in (fit, copy)]
    assert_frame_equal(*bounds)
    ratio = (bounds[0]["upper"] - bounds[0]["lower"]) / 2 / fit.bse["x1"]
    assert (0.7 if model is gwr else 0.5) < ratio.median() < 1.5  # A pooled bse includes bias.


def test_the_bootstrap_of_t_allows_for_its_weights():
    data, formula, _ = table("t", 600, 2)
    data["y"] = data["x1"] + np.random.default_rng(0).standard_t(1.5, 600)
    fit = gwr(formula, data, XY, family="t", penalty="none", bw=400)
    lower, upper = fit.at(data[list(XY)][:10]).bootstrap(300, 1).conf_int(0.32)["x1"].values.T
    assert 0.85 < np.mean((upper - lower) / 2 / fit.bse["x1"][:10]) < 1.15  # Without, it is 0.6.


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("tweedie", {"family": "tweedie", "power": 1.3}),
        ("t", {"family": "t", "df": 5}),
        ("probit", {"family": "binomial", "link": "probit"}),
    ],
)
def test_the_command_line_and_compare_keep_the_family(kind, options, tmp_path):
    rows(kind).to_csv(source := tmp_path / "rows.csv", index=False)
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += ["--coords", "u", "v", "--bw", "100", "--save", str(tmp_path / "fit.gws")]
    assert main(["fit", str(source), FORMULA, *flags]) == 0
    fits = {
        "saved": load(tmp_path / "fit.gws"),
        "fresh": gwr(FORMULA, source, XY, bw=100, **options),
    }
    assert_frame_equal(fits["saved"].params, fits["fresh"].params)
    errors = compare(fits, folds=2)["cv_deviance"]
    assert errors["saved"] == pytest.approx(errors["fresh"])


@quiet
@pytest.mark.parametrize(
    ("family", "value", "advice"),
    [
        ("gamma", 0, '"tweedie"'),
        ("gamma", -1, '"gaussian" or "t"'),
        ("tweedie", -1, '"gaussian" or "t"'),
        ("poisson", -1, '"gaussian" or "t"'),
        ("beta", 1, '"quasibinomial"'),
        ("beta", 0, '"quasibinomial"'),
        ("beta", 52, '"gamma"'),
    ],
)
def test_an_impossible_response_names_its_row_and_a_family_that_fits(family, value, advice):
    data = rows("beta").rename("plot {}".format)
    data.loc["plot 7", "y"] = value
    with pytest.raises(ValueError, match=rf"row 'plot 7' has {value}.*{advice}"):
        multiscale_gwr(FORMULA, data, XY, family=family)
    assert np.isfinite(gwr(FORMULA, data, XY, family=advice.split('"')[1], bw=150).aicc)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "beta"}, "Use multiscale_gwr"),
        ({"family": "gamma", "link": "identity"}, 'it takes link="log"'),
        ({"family": sm.families.Gamma()}, "cannot have the link 'inversepower'"),
        ({"family": sm.families.Gaussian(), "link": "log"}, "has its own link"),
        ({"family": sm.families.InverseGaussian()}, "InverseGaussian with .* is not one of"),
        ({"family": "tweedie", "power": 2}, "power must lie between 1 and 2"),
        ({"family": "gamma", "power": 1.5}, 'power applies only to family="tweedie"'),
        ({"df": 4}, 'df applies only to family="t"'),
        ({"family": "t", "df": 0}, "df must be a finite number"),
        ({"link": "log", "formula": "I(-y) ~ x1"}, "every mean is positive"),
    ],
)
def test_options_that_do_not_suit_the_family(options, message):
    with pytest.raises(ValueError, match=message):
        gwr(**{"formula": FORMULA, "data": rows("beta"), "coords": XY} | options)


def test_a_skewed_positive_response_gets_a_note_under_normal_errors():
    def note(data, **options):
        return words(gwr(FORMULA, data, XY, bw=100, **options)).partition("is skewed")[2]

    assert 'Try family="gamma", or a log()' in note(rows("gamma"))
    assert 'Try family="tweedie";' in note(rows("tweedie"))
    assert not note(rows("gamma"), family="gamma")
    data = rows("t").assign(x1=np.exp(rows("t")["x1"]))  # Only the predictor is skewed.
    assert not note(data.assign(y=5 + 3 * data["x1"] + data["o"]))


def test_one_response_at_a_tiny_mean_is_named_and_does_not_empty_the_model():
    data, rng = table("tweedie", 500, 2)[0], np.random.default_rng(0)
    data["y"] = 3.0 * rng.poisson(np.exp(data["eta"] + np.sin(6 * data["v"]) + 2))
    data.loc[7, ["x2", "y"]] = -50, 3
    with pytest.warns(GWSelectWarning, match=r"Row 7 alone makes up (9\d|100)% of the dispersion"):
        fit = multiscale_gwr(FORMULA, data, XY, family="quasipoisson", constant="x2")
    assert fit.scales["verdict"]["Intercept"] == "varying"
    assert np.corrcoef(fit.params["x1"], np.clip(3 * data["u"] - 1, 0, 1))[0, 1] > 0.9


@quiet
@pytest.mark.slow
def test_heavy_tailed_catches_are_neither_interpolated_nor_flattened():
    data = outside_file("varied/dogfish.csv")
    formula = "catch_weight ~ ns(log_depth, {}) + factor(year) + offset(log_area)".format
    fits = [multiscale_gwr(formula(df), data, ("x", "y"), family="quasipoisson") for df in (3, 4)]
    assert 50 < fits[0].enp < 400 and fits[1].enp == pytest.approx(fits[0].enp, rel=0.25)
    assert np.corrcoef(*(np.sqrt(fit.fittedvalues) for fit in fits))[0, 1] > 0.99
    assert 20 < multiscale_gwr(formula(3), data, ("x", "y"), family="tweedie").enp < 200
