"""What the summary says, and that names stay text in each of its forms."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from plain import XY, scattered

from gwselect import datasets, gwr, summary, svcp

DATA, FORMULA, _ = scattered()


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
    words = " ".join(text.split())
    assert f'gwr("{FORMULA}", data, coords=("u", "v"))' in words
    assert f"{fit.bw} neighbours" in words and "chosen by cross-validation" in words
    assert "p-values, standard errors and AICc are optimistic" in words


def test_summary_prints_once_and_returns_nothing(capsys):
    fit = gwr(FORMULA, DATA, XY, bw=60)
    assert summary(fit) is None
    assert capsys.readouterr().out == f"{fit.summary()}\n"


def test_collinear_places_and_a_bound_are_flagged():
    fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"), penalty="none", bw=11)
    words = " ".join(str(fit.summary()).split())
    assert "condition index above 30 at 3 locations" in words and "VIF above 10 at 3" in words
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
    assert "VIF above 10 at 200 locations, for x1, x2." in " ".join(str(twins.summary()).split())
