"""What the summary says, and that names stay text in each of its forms."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reference.plain import XY, scattered, words

from gwselect import datasets, gwr, multiscale_gwr, simulate, summary, svcp
from gwselect._multiscale.cross_validation import folds_of

DATA, FORMULA, _ = scattered()
XY_UTM = ("X", "Y")


def row(text, name):
    line = next(line for line in text.splitlines() if re.match(rf"{name}  ", line))
    return [float(cell.rstrip("%")) for cell in line.removeprefix(name).split()]


def test_the_figures_are_those_of_the_fit_and_of_least_squares():
    fit, overall = gwr(FORMULA, DATA, XY), smf.ols(FORMULA, DATA).fit()
    text = fit.summary().as_text()
    for term in fit.params:
        *figures, selected = row(text, term)
        expected = [*fit.params[term].quantile(np.linspace(0, 1, 5)), overall.params[term]]
        np.testing.assert_allclose(figures, expected, 1e-3, 1e-5)
        assert selected == pytest.approx(100 * fit.selected[term].mean(), abs=0.5)
    held_out = np.sqrt(np.mean(overall.get_influence().resid_press ** 2))
    np.testing.assert_allclose(row(text, "Cross-validated RMSE"), [fit.cv_rmse, held_out], 1e-3)
    np.testing.assert_allclose(row(text, "R-squared"), [fit.rsquared, overall.rsquared], 1e-3)
    said = " ".join(text.split())
    assert f'gwr("{FORMULA}", data, coords=("u", "v"))' in said
    assert f"{fit.bw} neighbours" in said and "chosen by cross-validation" in said
    assert "p-values, standard errors and AICc are optimistic" in said


def test_summary_prints_once_and_returns_nothing(capsys):
    fit = gwr(FORMULA, DATA, XY, bw=60)
    assert summary(fit) is None
    assert capsys.readouterr().out == f"{fit.summary()}\n"


def test_collinear_places_and_a_bound_are_flagged():
    fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"), penalty="none", bw=11)
    said = words(fit)
    assert "condition index above 30 at 3 locations" in said and "VIF above 10 at 3" in said
    bounded = gwr(FORMULA, DATA, XY, penalty="none", bw_range=(12, 16))
    assert "upper bound of bw_range" in str(bounded.summary())


@pytest.mark.slow
@pytest.mark.parametrize("model", [gwr, svcp])
def test_text_stays_within_80_columns(model):
    long = "a_very_long_name_" * 6
    data = DATA[:40].assign(**{long: DATA["x1"] * -1e-120, "big": DATA["x2"] * 1e7})
    text = model(f"y ~ {long} + big", data, XY).summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert long in "".join(text.split())


def test_names_stay_text_in_html_and_latex():
    name = r"<script>&$x_1$ \input{a} 5%"
    report = gwr(f"y ~ `{name}`", DATA.rename(columns={"x1": name}), XY, bw=60).summary()
    assert "<script>" not in report.as_html() and "&lt;script&gt;&amp;" in report._repr_html_()
    assert r"\&\$x\_1\$ \textbackslash{}input\{a\} 5\%" in report.as_latex()
    assert r"\input" not in report.as_latex()


def test_a_predictor_far_from_zero_is_no_collinearity():
    data, formula, _ = scattered(200)
    fit = gwr(formula, data.assign(x1=1970 + 30 * data["x1"]), XY, bw=80)
    assert fit.collinearity().condition_number.min() > 30
    assert "collinearity" not in str(fit.summary())
    twins = gwr(formula, data.assign(x1=data["x2"] + 0.1 * data["x1"]), XY, bw=80)
    assert "VIF above 10 at 200 locations, for x1, x2." in words(twins)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_multiscale_fit_holds_the_global_model_to_its_own_folds(family):
    data = DATA.assign(y=np.exp(DATA["y"] / 3).round()) if family == "poisson" else DATA
    fit = multiscale_gwr(FORMULA, data, XY, family=family)
    fold = fit._layout.by_place(folds_of(fit._model.fit_state.smoothing.domain), 0)
    theirs, errors = getattr(sm.families, family.title())(), []
    for k in range(10):
        overall = smf.glm(FORMULA, data[fold != k], family=theirs).fit()
        errors += list(data["y"][fold == k] - overall.predict(data[fold == k]))
    found = fit.summary().to_frame("Fit").loc["Cross-validated RMSE", "Global"]
    assert found == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-6)


@pytest.mark.slow
def test_a_multiscale_summary_gives_each_terms_average_effect_and_evidence():
    overall = smf.ols(FORMULA, DATA).fit()
    expected = np.column_stack([overall.params, overall.bse, overall.tvalues, overall.pvalues])
    for pooling, title in (False, "Constant coefficients"), (True, "Average effects over the map"):
        flat = multiscale_gwr(FORMULA, DATA, XY, constant=[*overall.params.index], pooling=pooling)
        np.testing.assert_allclose(
            flat.summary().to_frame(title).iloc[:, :4], expected, 1e-6, 1e-12
        )
        assert flat.summary().tables["Constant coefficients"].equals(flat.summary().tables[title])
        assert "may vary after all" not in words(flat) and "borderline" not in words(flat)

    fit = multiscale_gwr("y ~ x1 + x2", simulate("gradient", size=12, seed=2), ("u", "v"))
    table = fit.summary().to_frame(title)
    np.testing.assert_allclose(table["Estimate"], fit.params.mean(), atol=1e-12)
    assert table.loc["x1", "Std. Error"] == pytest.approx(fit.aggregate(term="x1")["se"].item())
    assert (table["Std. Error"] < fit.bse.mean()).all()
    evidence = fit.summary().to_frame("Scales")["p-value"]
    assert evidence.tolist() == fit.variation_test()["pvalue"].tolist()
    assert evidence["x1"] <= 0.01 < evidence["x2"]


@pytest.mark.slow
def test_a_varying_term_that_is_nowhere_significant_is_named():
    data = DATA.assign(noise=np.random.default_rng(3).normal(size=len(DATA)))
    fit = multiscale_gwr(f"{FORMULA} + noise", data, XY, penalty="none", bw={"noise": 100})
    faint = (fit.scales["verdict"] == "varying") & (fit.pvalues.min() >= 0.05)
    named = words(fit).split("so their maps say little: ")[1].split(".")[0]
    assert faint["noise"] and named.split(", ") == list(
        faint.index[faint].drop("Intercept", errors="ignore")
    )


def test_a_dominant_row_is_named_among_few_rows_and_among_counts():
    few = DATA[:60].copy()
    assert "alone makes up" not in words(gwr(FORMULA, few, XY))
    few.loc[5, "y"] += 40
    assert "Row 5 alone makes up" in words(gwr(FORMULA, few, XY))

    people = np.where(DATA.index == 7, 2e4, 1e2)
    rates = np.random.default_rng(1).gamma(5, 0.02, len(DATA))
    counts = DATA.assign(people=people, y=np.round(people * rates))
    said = words(gwr("y ~ offset(log(people))", counts, XY, family="negbin"))
    assert re.search(r"Row 7 alone makes up \d+% of the squared errors", said)
    assert "measured from a perfect Poisson fit" in said


def test_the_slope_of_a_curve_is_called_its_linear_part():
    bent = DATA.assign(y=DATA["y"] + DATA["x2"] ** 2)
    fit = multiscale_gwr("y ~ x1 + s(x2)", bent, XY, bw={"Intercept": 80, "x1": 80, "x2": 80})
    assert "maps of x2 are only the linear part" in words(fit)
    drawn = [axis.get_title() for axis in fit.plot(["x1", "x2"]).axes]
    assert "x1" in drawn and "x2, linear part" in drawn


def test_a_t_fit_without_a_finite_variance_says_so():
    noise = np.random.default_rng(1).standard_t([[1], [6]], (2, len(DATA)))
    cauchy, mild = (gwr("y ~ x1", DATA.assign(y=each), XY, family="t", bw=100) for each in noise)
    assert cauchy.df < 2 < mild.df
    assert "no finite variance" in words(cauchy) and "no finite variance" not in words(mild)


def test_a_ratio_near_one_is_printed_with_enough_digits():
    counts = np.random.default_rng(1).poisson(np.exp(2 + 0.3 * DATA["x1"]))
    data = DATA.assign(y=counts, metres=1000 * DATA["x1"])
    fit = gwr("y ~ metres", data, XY, family="poisson", constant="metres", bw=100)
    printed = fit.summary(exp=True).as_text().split("for the whole map")[1].splitlines()[2]
    estimate, lower, upper = map(float, printed.split()[1:])
    assert 1 < lower < estimate < upper < 1.001


@pytest.mark.parametrize("model", [gwr, pytest.param(multiscale_gwr, marks=pytest.mark.slow)])
def test_a_bare_fit_shows_its_coefficients_in_a_notebook(model):
    fit = model("y ~ `<b>`", DATA.assign(**{"<b>": DATA["u"]}), XY)
    shown = fit._repr_html_()
    cells = re.findall(r"<td[^>]*>([^<]*)</td>", shown.split("&lt;b&gt;</th>")[1])
    expected = fit.params["<b>"].quantile(np.linspace(0, 1, 5))
    np.testing.assert_allclose(list(map(float, cells)), expected, 1e-3, 1e-5)
    assert "<b>" not in shown and "held_out" not in vars(fit._model)
