"""With every coefficient constant the model is mgcv's, or lme4's. mixed_models.R has theirs."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import FIXTURES
from scipy.interpolate import CubicSpline

from gwselect import multiscale_gwr

RECORD = json.loads((FIXTURES / "r" / "mixed_models.json").read_bytes())
DATA, NEW, FITS = pd.DataFrame(RECORD["data"]), pd.DataFrame(RECORD["new"]), RECORD["fits"]


def fitted(formula, **options):
    constant = ["Intercept", *(name for name in "xz" if name in formula.split("~")[1])]
    return multiscale_gwr(formula, DATA, ("u", "v"), constant=constant, **options)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("one_curve", "y1 ~ s(x) + z", {}),
        ("one_curve", "y1 ~ x + z", {"curves": "x"}),
        ("curve_and_groups", "y3 ~ s(x) + s(z) + (1|a)", {}),
        ("curve_and_groups", "y3 ~ x + z + (1|a)", {"curves": True}),
        ("weighted", "y1 ~ s(x, k=15) + s(z) + s(angle, bs='cc')", {"weights": "w"}),
    ],
)
def test_curves_equal_mgcvs(name, formula, options):
    fit, theirs = fitted(formula, **options), FITS[name]
    assert_allclose(fit.fittedvalues, theirs["fitted"], atol=2e-4)
    assert_allclose(fit.predict(NEW), theirs["new"], atol=2e-3)  # Some lie far beyond the data.
    assert fit.enp == pytest.approx(theirs["edf"], abs=2e-3)
    assert fit.dispersion == pytest.approx(theirs["scale"], 1e-4)


def test_the_effect_and_its_band_are_those_of_mgcvs_plot():
    effect, theirs = fitted("y1 ~ s(x) + z").effect("x"), FITS["one_curve"]
    estimate, variance = CubicSpline(effect["x"], effect[["estimate", "se"]] ** [1, 2])(DATA["x"]).T
    assert_allclose(estimate, theirs["effect"], atol=2e-4)
    assert_allclose(np.sqrt(variance), theirs["effect_se"], 5e-3)  # It is interpolated.


def test_a_poisson_curve_is_close_to_mgcvs():
    """Penalised quasi-likelihood is not quite mgcv's Laplace approximation."""
    fit, theirs = fitted("n1 ~ s(x) + offset(log(w))", family="poisson"), FITS["poisson_curve"]
    assert_allclose(fit.fittedvalues, theirs["fitted"], 0.01)
    assert fit.enp == pytest.approx(theirs["edf"], abs=0.05)


def random_sds(fit):
    return fit.summary().tables["Random effects"]["Std. Dev."].to_numpy(float)


def effects_of(name, group, term="(Intercept)"):
    table = pd.DataFrame(FITS[name]["effects"])
    return table[(table["grpvar"] == group) & (table["term"] == term)].set_index("grp")


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("intercept", "y2 ~ x + (1|a)", {}),
        ("weighted_intercept", "y2 ~ x + (1|a)", {"weights": "w"}),
        ("nested", "y2 ~ x + (1|a/b)", {}),
        ("nested", "y2 ~ x + (1|a) + (1|a:b)", {}),
        ("crossed_slopes", "y2 ~ x + z + (z||a) + (1|crew)", {}),
        ("crossed_slopes", "y2 ~ x + z + (1|a) + (0 + z|a) + (1|crew)", {}),
    ],
)
def test_random_effects_equal_lme4s(name, formula, options):
    fit, theirs = fitted(formula, **options), FITS[name]
    assert_allclose(fit.fittedvalues, theirs["fitted"], atol=2e-4)
    assert_allclose(fit.params.iloc[0], theirs["fixed"], atol=1e-4)
    assert_allclose(fit.bse.iloc[0], theirs["fixed_se"], 1e-3)
    assert_allclose(sorted([*random_sds(fit), fit.dispersion**0.5]), sorted(theirs["sd"]), 1e-3)
    ours = fit.random_effects["a"]
    ours = ours.loc["Intercept"] if name == "crossed_slopes" else ours
    assert_allclose(ours["estimate"], effects_of(name, "a")["condval"][ours.index], atol=2e-4)


def test_slopes_and_nested_levels_have_their_labels():
    slopes = fitted("y2 ~ x + z + (z||a) + (1|crew)").random_effects["a"].loc["z", "estimate"]
    theirs = effects_of("crossed_slopes", "a", "z")["condval"]
    assert_allclose(slopes, theirs[slopes.index], atol=2e-4)
    inner = fitted("y2 ~ x + (1|a/b)").random_effects["a:b"]["estimate"]
    theirs = effects_of("nested", "b:a")["condval"].rename(lambda s: ":".join(s.split(":")[::-1]))
    assert_allclose(inner, theirs[inner.index], atol=2e-4)


def test_their_errors_are_lme4s_and_those_of_the_fixed_effects():
    """lme4 takes the fixed effects as known. Henderson's equations do not."""
    fit, theirs = fitted("y2 ~ x + (1|a)"), FITS["intercept"]
    design = np.column_stack(
        [np.ones(len(DATA)), DATA["x"], pd.get_dummies(DATA["a"], dtype=float)]
    )
    between, within = theirs["sd"]
    precision = design.T @ design / within**2 + np.diag(
        [0, 0] + [between**-2] * DATA["a"].nunique()
    )
    assert_allclose(np.diag(precision)[2:] ** -0.5, effects_of("intercept", "a")["condsd"], 1e-4)
    assert_allclose(
        fit.random_effects["a"]["se"], np.diag(np.linalg.inv(precision))[2:] ** 0.5, 1e-3
    )


def test_poisson_intercepts_are_close_to_glmers():
    """glmer maximises the likelihood, so its standard deviation is smaller, by about √(21/22)."""
    fit = fitted("n2 ~ z + (1|a) + offset(log(w))", family="poisson")
    theirs = FITS["poisson_intercept"]
    assert_allclose(fit.fittedvalues, theirs["fitted"], 0.02)
    assert_allclose(random_sds(fit) * np.sqrt(21 / 22), theirs["sd"], 0.02)
