"""The default figure, the colour bar's average, ratios, marks, and the user's own values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import colormaps, pyplot
from numpy.testing import assert_allclose
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.stats import norm
from statsmodels.stats.multitest import multipletests

from gwselect import gwr, multiscale_gwr

DATA, FORMULA, _ = scattered(300)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(DATA["eta"]))
FLAT = {"penalty": "none", "bw": 10, "bw_type": "distance", "kernel": "boxcar"}


def titles(figure):
    return [axis.get_title() for axis in figure.axes]


def scale_of(axis):
    return axis.child_axes[0].get_ylim()


def test_constant_effects_share_one_panel_and_naming_one_maps_it():
    fit = multiscale_gwr(FORMULA, DATA, XY, tuning="bic", keep="x1")
    figure = fit.plot()
    assert titles(figure)[-2:] == ["x1", "The same everywhere"] and len(figure.axes) <= 3
    axis = figure.axes[-1]
    names = [label.get_text() for label in axis.get_yticklabels()]
    assert names[-3:] == ["x2", "x3", "x4"] and axis.texts[-1].get_text() == "not selected"
    estimate, error = fit.summary().tables["Average effects over the map"].loc["x2"].iloc[:2]
    drawn = axis.collections[0].get_segments()[names.index("x2")][:, 0] / DATA["x2"].std()
    assert_allclose(drawn, [estimate - 1.968 * error, estimate + 1.968 * error], 1e-3)
    assert titles(fit.plot("x2")) == ["x2"]
    axes = pyplot.subplots(1, 5)[1]
    assert [axis.get_title() for axis in fit.plot(ax=axes)] == list(fit.params)


@pytest.mark.parametrize("term", ["s(x3)", "ns(x3, 3)"])
def test_a_curve_is_drawn_as_a_curve(term):
    data = DATA.eval("y = y + x3**2")
    fit = multiscale_gwr(
        f"y ~ x1 + x2 + {term}", data, XY, constant=["x2", term.replace("s(x3)", "x3")]
    )
    figure = fit.plot()
    assert titles(figure)[-3:] == ["x1", "Curve of x3", "The same everywhere"]
    assert_allclose(figure.axes[-2].lines[0].get_ydata(), fit.effect("x3")["estimate"])
    assert not any("x3" in label.get_text() for label in figure.axes[-1].get_yticklabels())


def test_nothing_varies_or_some_terms_of_a_mixed_or_dated_fit_do_not():
    held = multiscale_gwr("y ~ x1", DATA, XY, constant=["Intercept", "x1"])
    assert titles(held.plot()) == ["The same everywhere"]
    mixed = gwr("y ~ x1 + x2", DATA, XY, bw=80, constant="x2")
    assert titles(mixed.plot()) == titles(mixed.at(mixed.grid(10)).plot())
    assert titles(mixed.plot()) == ["Intercept", "x1", "The same everywhere"]
    data = panel(sites=40, visits=4, lasting=0, change=1)
    dated = gwr("y ~ x1 + x2", data, XY, time="t", bw=100, bw_time=2, constant="x2")
    assert [t for t in titles(dated.plot(mark=True)) if t] == [*"01230123", "The same everywhere"]


def test_a_faint_slope_gets_a_part_of_the_scale_and_the_bar_shows_why():
    fit = gwr("y ~ x2", DATA.eval("y = y - eta + 0.4 * x2"), XY, bw=280, penalty="none")
    (axis,) = fit.plot("x2").axes
    mean, margin = fit.params["x2"].mean(), 1.96 * fit.bse["x2"].median()
    assert_allclose(scale_of(axis), [mean - margin, mean + margin], 1e-4)
    assert np.ptp(fit.params["x2"]) < 0.6 * 2 * margin
    interval, average = axis.child_axes[0].lines
    assert_allclose(
        [*interval.get_ydata(), *average.get_ydata()], [mean - margin, mean + margin, mean], 1e-4
    )


def test_the_intercept_at_the_means_has_the_margin_of_the_mean_there():
    data = DATA.assign(x=50 + DATA["x2"])
    (axis,) = gwr("y ~ x", data, XY, bw=290, penalty="none").plot("Intercept").axes
    centred = gwr("y ~ center(x)", data, XY, bw=290, penalty="none")
    interval, average = (line.get_ydata() for line in axis.child_axes[0].lines)
    assert average[0] == pytest.approx(centred.params["Intercept"].mean())
    assert np.ptp(interval) / 2 == pytest.approx(1.96 * centred.bse["Intercept"].median(), 0.15)


def test_marks_are_where_a_slope_differs_from_its_average():
    fit = gwr("y ~ x1 + x2", DATA, XY, bw=80, penalty="none")
    z = (fit.params["x1"] - fit.params["x1"].mean()) / fit.bse["x1"]
    differs = multipletests(2 * norm.sf(abs(z)), method="fdr_bh")[0]
    varying, constant = fit.plot(["x1", "x2"], mark=True).axes
    assert 50 < differs.sum() < 280 and not len(constant.collections[-1].get_offsets())
    assert_allclose(varying.collections[-1].get_offsets(), DATA.loc[differs, list(XY)])


def test_ratios_in_maps_and_tables_equal_a_glms():
    fit = gwr("count ~ x1 + x2", DATA, XY, family="poisson", **FLAT)
    glm = smf.poisson("count ~ x1 + x2", DATA).fit(disp=0)
    expected = np.exp([glm.params["x1"], *glm.conf_int().loc["x1"]])
    table = fit.to_frame(exp=True)
    assert_allclose(table[["ratio_x1", "lower_x1", "upper_x1"]].iloc[0], expected, 1e-5)
    assert "coef_x1" not in table and "ratio_x1" in fit.to_geodataframe(exp=True)
    assert fit.summary(exp=True).tables["Local rate ratios"].loc["x1", "Median"] == pytest.approx(
        expected[0]
    )
    pooled = multiscale_gwr(
        "count ~ x1 + x2", DATA, XY, family="poisson", constant=list(fit.params)
    )
    whole = pooled.summary(exp=True).tables["Rate ratios for the whole map"]
    assert_allclose(whole.loc["x1"], expected, 0.01)


def test_ratios_are_coloured_on_a_log_scale():
    fit = gwr("count ~ x1", DATA, XY, family="poisson", bw=100, penalty="none")
    (axis,) = fit.plot("x1", exp=True, limits=(0.25, 4)).axes
    assert_allclose(scale_of(axis), (0.25, 4))
    assert axis.child_axes[0].get_ylabel() == "rate ratio"
    expected = colormaps["RdBu_r"](0.5 + fit.params["x1"] / (2 * np.log(4)))
    assert_allclose(axis.collections[0].get_facecolor(), expected, atol=0.02)
    logged = gwr("log(a) ~ x1", DATA, XY, **FLAT)
    assert_allclose(logged.to_frame(exp=True)["ratio_x1"], np.exp(logged.params["x1"]))


def test_standardised_slopes_share_a_scale():
    fit = gwr("y ~ x1 + x2 + x3", DATA, XY, bw=100, penalty="none")
    intercept, *slopes = map(scale_of, fit.plot(what="params_standardized").axes)
    assert len(set(slopes)) == 1 and intercept != slopes[0]


@pytest.mark.filterwarnings("ignore::gwselect.MissingDataWarning")
def test_values_go_to_their_own_rows():
    data = DATA.assign(y=DATA["y"].mask(DATA.index < 3)).set_axis(DATA.index + 100)
    fit = gwr("y ~ x1", data, XY, bw=100)
    expected = colormaps["viridis"](data["a"][3:] / 3)
    for values in "a", data["a"], data["a"][::-1], data["a"].to_numpy(), data["a"].to_numpy()[3:]:
        (axis,) = fit.plot(values=values, limits=(0, 3)).axes
        assert_allclose(axis.collections[0].get_facecolor(), expected)
        assert axis.get_title() == "a" * (not isinstance(values, np.ndarray))
    assert (
        titles(fit.plot(values=data[["a", "x4"]]))
        == titles(fit.plot(values=["a", "x4"]))
        == ["a", "x4"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exp": True}, "identity link.*write it as log"),
        ({"mark": "x1"}, "mark must be"),
        ({"mark": True, "what": "bse"}, "apply to the coefficients"),
        ({"values": "aa"}, "'a'"),
        ({"values": np.ones(5)}, "values"),
        ({"values": pd.Series(["p"] * 300)}, "values"),
        ({"values": "a", "terms": "x1"}, "cannot be combined with terms"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        gwr("y ~ x1", DATA, XY, **FLAT).plot(**options)
