"""`penalty="group"`: its path against a generic solver's, and what must not change a fit."""

import json
import re
from functools import partial
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.group_lasso import LocalProblem
from reference.plain import XY, kernel_weights, scattered, wls, words
from reference.responses import GLMS, response

from gwselect import AliasedTermWarning, ConvergenceWarning, gwr

grouped = partial(gwr, coords=XY, penalty="group")
FORMULA, LEVELS = "y ~ x1 + x2 + x3 + g + h", ["g[T.b]", "g[T.c]", "g[T.d]"]
FAMILIES = {
    "gaussian": ({}, None),
    "poisson": ({"family": "poisson"}, sm.families.Poisson()),
    "binomial": ({"family": "binomial"}, sm.families.Binomial()),
    **{kind: ({"family": family}, family) for kind, family in GLMS.items()},
}


def table(kind="gaussian", n=300, seed=0, rho=0.6):
    """The factor g matters where u > 0.5, and h nowhere."""
    data, rng = scattered(n, 3, seed, rho)[0], np.random.default_rng([seed, 2])
    data["g"], data["h"] = rng.choice(list("abcd"), n), rng.choice(list("pqr"), n)
    eta = (
        data["eta"] + (data["u"] > 0.5) * data["g"].map({"a": 0, "b": 1, "c": -0.7, "d": 0.4})
    ).to_numpy()
    draws = {
        "gaussian": lambda: eta + rng.normal(0, 0.5, n),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.binomial(1, 1 / (1 + np.exp(-eta))),
    }
    return data.assign(y=draws.get(kind, lambda: response(kind, eta, rng))())


def problem(data, row, bw, degree=0, interaction=False, **options):
    dummies = {name: pd.get_dummies(data[name]).to_numpy(float)[:, 1:] for name in "gh"}
    terms = (
        {"1": np.ones(len(data))} | {x: data[x].to_numpy() for x in ("x1", "x2", "x3")} | dummies
    )
    if interaction:
        terms["x1:g"] = terms["x1"][:, None] * terms["g"]
    offsets = (data[list(XY)] - data.loc[row, list(XY)]).to_numpy(float) if degree else None
    w, y = kernel_weights(data, bw)[row], data["y"].to_numpy(float)
    return LocalProblem(terms, y, w, {"x1:g": ["x1", "g"]}, offsets, **options)


def places(data):
    return [data["u"].idxmin(), (data["u"] - 0.5).abs().idxmin(), data["u"].idxmax()]


@pytest.mark.parametrize(
    ("tuning", "degree", "interaction", "keep"),
    [("aic", 0, False, ()), ("bic", 1, False, ()), ("aicc", 0, True, ("h",)), ("aic", 1, True, ())],
)
def test_the_path_and_its_best_point_are_a_generic_solvers(tuning, degree, interaction, keep):
    data, bw = table(), 220 if degree else 120
    options = {"tuning": tuning, "degree": degree, "keep": keep}
    fit = grouped(FORMULA + " + x1:g" * interaction, data, bw=bw, **options)
    for row in places(data):
        plain = problem(data, row, bw, degree, interaction, keep=keep)
        points = plain.path(0.5 * plain.variance**1.5, tuning)
        scores = np.array([point.score for point in points])
        path = fit._model.path(fit._layout.target_of(row))
        assert_allclose(path.lambdas[::-1], [point.strength for point in points], 1e-9)
        assert_allclose(path.criterion[::-1], scores - scores.min(), 1e-5, 1e-3)
        best, local = points[scores.argmin()], fit.local.loc[row]
        assert_allclose(fit.params_shrunk.loc[row], best.coef, atol=1e-5)
        expected = best.strength, best.df, plain.variance
        assert_allclose(local[["lambda", "df", "sigma2"]].to_numpy(float), expected, 1e-5)


@pytest.mark.parametrize(
    ("kind", "degree"), [*((kind, 0) for kind in list(FAMILIES)[1:]), ("poisson", 1)]
)
def test_a_glms_point_is_a_generic_solvers(kind, degree):
    data, (options, family) = table(kind), FAMILIES[kind]
    fit = grouped(FORMULA, data, bw=260, degree=degree, **options)
    for row in places(data):
        point = problem(data, row, 260, degree, family=family).at(fit.local["lambda"][row])
        assert_allclose(fit.params_shrunk.loc[row], point.coef, atol=2e-5)
        assert fit.local["df"][row] == pytest.approx(point.df, abs=1e-4)
    if kind == "poisson" and not degree:
        plain, path = (
            problem(data, row, 260, family=family),
            fit._model.path(fit._layout.target_of(row)),
        )
        scores = np.array([point.score for point in plain.path(path.lambdas[-2], "aic")])
        assert_allclose(path.criterion[::-1], scores - scores.min(), 1e-5, 1e-3)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binomial", "gamma"])
def test_stopping_early_never_misses_the_best_point(kind):
    data = table(kind, seed=1, rho=0.9)
    model = grouped(FORMULA, data, bw=200, **FAMILIES[kind][0])._model
    for target in range(0, 300, 5):
        path = model.path(target)
        chosen = np.isclose(path.lambdas, model.estimates.penalty[target], 1e-9, 0)
        assert path.criterion[chosen].item() < 1e-3


@pytest.mark.parametrize("degree", [0, 1])
def test_the_refit_is_least_squares_on_whole_terms(degree):
    data = table()
    fit, weights = grouped(FORMULA, data, bw=150, degree=degree), kernel_weights(data, 150)
    assert fit.selected[LEVELS].nunique(axis=1).eq(1).all()
    assert 0.3 < fit.selected[LEVELS[0]].mean() < 0.9
    x = pd.get_dummies(data[["x1", "x2", "x3", "g", "h"]], drop_first=True).to_numpy(float)
    for row in range(0, 300, 30):
        kept = fit.selected.loc[row].to_numpy()
        own, offsets = sm.add_constant(x)[:, kept], (data[list(XY)] - data.loc[row, list(XY)])
        columns = np.hstack(
            [own, *(own * offsets[[axis]].to_numpy(float) for axis in XY[: 2 * degree])]
        )
        expected = wls(columns, data["y"].to_numpy(), weights[row])[: kept.sum()]
        assert_allclose(fit.params.loc[row][kept], expected, atol=1e-9)
        assert not fit.params.loc[row][~kept].any()


CODINGS = {
    "y ~ x1 + poly(x2, 2) + x3 + g + h": (
        "y ~ C(h, Sum) + x3 + relevel(g, 'c') + poly(x2, 2, raw=TRUE) + x1"
    ),
    "y ~ x1 * g + x2 * x3 + h": "y ~ h + x3 * x2 + relevel(g, 'd') * x1",
}


@pytest.mark.parametrize("formulas", CODINGS.items(), ids=["main effects", "interactions"])
@pytest.mark.parametrize(("kind", "degree"), [("gaussian", 0), ("gaussian", 1), ("poisson", 0)])
def test_coding_units_and_order_change_no_fitted_value(formulas, kind, degree):
    data, options = table(kind), FAMILIES[kind][0] | {"degree": degree, "bw": 250}
    moved = data.assign(x1=1e6 * data["x1"] + 3e6, x2=data["x2"] / 1e3, x3=data["x3"] + 273)
    for refit in True, False:
        first, second = (
            grouped(formula, each, refit=refit, **options)
            for formula, each in zip(formulas, (data, moved), strict=True)
        )
        assert 0.1 < first.selected.to_numpy().mean() < 0.9
        assert_allclose(second.fittedvalues, first.fittedvalues, 1e-6, 1e-6)
        assert_allclose(
            second.predict(moved.assign(u=0.3)), first.predict(data.assign(u=0.3)), 1e-6, 1e-6
        )


def test_the_lasso_does_depend_on_the_coding_and_its_summary_says_so():
    data, (formula, recoded) = table(), next(iter(CODINGS.items()))
    first, second = (gwr(each, data, XY, bw=250) for each in (formula, recoded))
    assert (first.fittedvalues - second.fittedvalues).abs().max() > 0.1
    assert "The columns of poly(x2, 2), g, h are selected one by one" in words(first)
    for options in {"penalty": "group"}, {"penalty": "none"}, {"keep": ["g", "h"]}:
        assert "one by one" not in words(gwr(FORMULA, data, XY, bw=250, **options))


def regional(n=400):
    """The levels a and d occur at opposite ends of the map, and d lies far from the others."""
    data = table(n=n)
    data["g"] = data["g"].mask((data["g"] == "a") & (data["u"] > 0.25), "b")
    data["g"] = data["g"].mask((data["g"] == "d") & (data["u"] < 0.75), "c")
    return data.assign(y=data["eta"] + 8 * (data["g"] == "d") + 0.3 * np.sin(np.arange(n) ** 2))


@pytest.mark.parametrize("degree", [0, 1])
def test_absent_and_scarce_levels_do_not_bring_back_the_coding(degree):
    data, options = regional(), {"bw": 110, "degree": degree}
    with pytest.warns(AliasedTermWarning):
        first, second = (
            grouped(f"y ~ x1 + x2 + {g}", data, **options) for g in ("g", "relevel(g, 'c')")
        )
    assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-6)
    assert_allclose(second.local["df"], first.local["df"], atol=1e-6)
    weight = kernel_weights(data, 110) @ (data["g"] == "d").to_numpy(float)
    scarce, column = (weight > 1e-4) & (weight < 0.05), "relevel(g, 'c')[T.d]"
    assert scarce.sum() > 3 and second.selected[column][scarce].all()
    assert second.params[column][weight == 0].isna().all()


def test_a_kept_interaction_brings_its_margins_and_keep_frees_them():
    data = table()
    data["y"] += 2 * data["x3"] * data["h"].map({"p": -1, "q": 0, "r": 1})
    assert grouped("y ~ x1 + x3 * h", data, bw=150).selected.filter(regex="x3|h").all(axis=None)
    fit = grouped("y ~ x2 + x3 * h", table(), bw=150, keep="x3:h")
    assert fit.selected.filter(regex="x3|h").all(axis=None) and fit.local["df"].min() >= 6


def test_constant_terms_leave_the_others_grouped():
    data = table()
    fit = grouped(FORMULA, data, bw=150, constant=["x2", "h"])
    held = fit.params[["x2", "h[T.q]", "h[T.r]"]].iloc[0].to_numpy()
    offset = np.column_stack([data["x2"], data["h"] == "q", data["h"] == "r"]) @ held
    rest = grouped("y ~ x1 + x3 + g", data, bw=150, offset=offset)
    assert_frame_equal(fit.params_shrunk[list(rest.params)], rest.params_shrunk, atol=1e-9)


def test_copies_of_a_row_count_once_in_a_group():
    data = table()
    copies = data.loc[data.index.repeat(3)].reset_index()
    fit = grouped(FORMULA, data, bw=0.7, bw_type="distance", degree=1)
    again = grouped(FORMULA, copies, bw=0.7, bw_type="distance", degree=1, groups="index")
    assert_allclose(again.params_shrunk[::3], fit.params_shrunk, atol=1e-6)


def test_in_time_each_period_has_its_own_selection():
    early, late = table().assign(t=0), table(seed=1).assign(t=1)
    late["y"] = late["eta"] + 0.5 * np.sin(np.arange(300) ** 2)
    options = {"bw": 0.5, "bw_type": "distance", "tuning": "bic"}
    both = pd.concat([early, late], ignore_index=True)
    fit = grouped(FORMULA, both, time="t", bw_time=0.5, **options)
    assert_allclose(fit.params[:300], grouped(FORMULA, early, **options).params, atol=1e-9)
    assert fit.selected[LEVELS[0]][:300].mean() > 0.4 > 0.05 > fit.selected[LEVELS[0]][300:].mean()


@pytest.mark.parametrize("family", ["gaussian", "t", "negbin", "quasipoisson"])
def test_a_search_finds_where_the_factor_matters(family):
    data = table("gaussian" if family in ("gaussian", "t") else "poisson", 500, rho=0.3)
    fit = grouped(FORMULA, data, family=family, tuning="bic")
    kept = fit.selected[LEVELS[0]]
    assert kept[data["u"] > 0.75].mean() > 0.97 and kept[data["u"] < 0.2].mean() < 0.1
    assert fit.selected["h[T.q]"].mean() < 0.1 and fit.l1_ratio == 1
    assert "adaptive group lasso, tuned by local BIC" in words(fit)


def test_the_bootstrap_the_path_and_the_test_of_variation_take_whole_terms():
    data = table()
    fit = grouped(FORMULA, data, bw=120)
    shares = fit.at(data[list(XY)][:20]).bootstrap(30, seed=1).selection_frequency[LEVELS]
    assert shares.nunique(axis=1).eq(1).all() and ((shares > 0) & (shares < 1)).any(axis=None)
    lines = [line.get_ydata() for line in fit.plot_path(places(data)[2]).axes[0].lines[3:6]]
    assert len({tuple(heights == 0) for heights in lines}) == 1 and 0 < (lines[0] == 0).mean() < 1
    dropped = fit.variation_test(39, seed=1)["share_zero"][LEVELS]
    assert_allclose(dropped, 1 - fit.selected[LEVELS].mean())


@pytest.mark.parametrize("degree", [0, 1])
def test_separated_outcomes_get_finite_fits(degree):
    data = table()
    data["y"] = (data["u"] > 0.5) & ((data["x1"] > 0) | (data["g"] == "b"))
    with pytest.warns(ConvergenceWarning, match="stabili"):
        fit = grouped(FORMULA, data, family="binomial", bw=150, degree=degree)
    assert set(fit.local["status"]) <= {"ok", "stabilized"} and np.isfinite(fit.params).all(
        axis=None
    )
    assert ((fit.fittedvalues > 0.5) == data["y"]).mean() > 0.9


def test_gradients_need_three_times_the_rows():
    with pytest.raises(ValueError, match="at least 14 rows; there are 13"):
        grouped("y ~ x1 + x2 + x3", table()[:13], degree=1)


def test_a_saved_fit_is_of_a_format_that_earlier_releases_refuse(tmp_path):
    grouped(FORMULA, table(), bw=150).save(tmp_path / "fit.gws")
    with ZipFile(tmp_path / "fit.gws") as archive:
        assert json.loads(archive.read("fit.json"))["version"] == 4


def test_a_level_with_two_rows_takes_on_no_other_levels_gradients():
    data = table()
    data.loc[[5, 6], "g"] = "e"
    first, *others = (
        grouped(f"y ~ x1 + {g}", data, bw=300, degree=1, keep=g)
        for g in ("g", "relevel(g, 'e')", "C(g, Sum)")
    )
    for other in others:
        assert_allclose(other.predict(data.assign(g="e")), first.predict(data.assign(g="e")), 1e-6)
        assert_allclose(other.cv_resid, first.cv_resid, atol=1e-6)


def test_a_constant_interaction_keeps_the_terms_within_it():
    first, second = (
        grouped("y ~ x2 + x3 * h", data, bw=150, constant="x3:h")
        for data in (table(), table().eval("x3 = x3 + 5"))
    )
    assert first.selected.filter(regex="x3|h").all(axis=None)
    assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-7)


def test_a_term_has_one_map_of_its_selection():
    def titles(**options):
        figure = grouped(FORMULA, table(), bw=120, **options).plot(["x1", "g"], what="selected")
        return [axis.get_title() for axis in figure.axes if axis.get_title()]

    assert titles() == ["x1", "g"]
    assert titles(keep=LEVELS[0]) == titles(penalty="lasso") == ["x1", *LEVELS]


@pytest.mark.parametrize(("typed", "meant"), [("x2", "ns(x2, 3)"), ("sol", "soil")])
def test_a_mistyped_term_is_offered_whole(typed, meant):
    with pytest.raises(ValueError, match=re.escape(f"Did you mean {meant!r}")):
        grouped("y ~ x1 + ns(x2, 3) + soil", table().rename(columns={"g": "soil"}), keep=typed)
