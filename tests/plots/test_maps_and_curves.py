"""Pictures show the right value at the right place."""

import io

import geopandas
import numpy as np
import pytest
import shapely
import statsmodels.formula.api as smf
from matplotlib import colormaps, pyplot
from matplotlib.colors import to_rgb
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.spatial.distance import cdist

from gwselect import GWSelectWarning, datasets, gw_lasso, gwr, plot_comparison, simulate

DATA, FORMULA, _ = scattered()


@pytest.fixture(scope="module")
def fit():
    return gwr(FORMULA, DATA, XY)


def colours_at(axis, points):
    canvas = axis.figure.canvas
    axis.figure.set_dpi(200)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    column, row = axis.transData.transform(points).astype(int).T
    return pixels[row, column]


def scale_of(axis):
    return axis.child_axes[0].get_ylim()


def expected_colours(fit, term, limit):
    colours = colormaps["RdBu_r"](0.5 + fit.params[term] / (2 * limit))[:, :3]
    colours[~fit.selected[term]] = to_rgb("#a6a6a6")
    return colours


@pytest.mark.parametrize("kind", ["polygons", "cells", "points"])
def test_each_place_has_the_colour_of_its_coefficient(kind):
    if kind == "polygons":
        data = datasets.load_georgia(geometry=True).sample(frac=1, random_state=0)
        model, term = gwr("PctPov ~ PctBach + PctEld + PctBlack", data), "PctBach"
        points = data.representative_point().get_coordinates()
    else:
        data = simulate(size=12, seed=0).sample(frac=1, random_state=0)
        data["u"] += (kind == "points") * np.random.default_rng(0).uniform(0, 0.01, len(data))
        model, term, points = gwr("y ~ x1 + x2", data, XY), "x1", data[list(XY)]
    assert 0 < model.selected[term].mean() < 1
    (axis,) = model.plot(term, limits=(-2, 2)).axes
    np.testing.assert_allclose(
        colours_at(axis, points), expected_colours(model, term, 2), atol=0.02
    )
    assert axis.get_aspect() == 1


def test_the_scale_is_centred_and_ignores_a_wild_value():
    data = simulate("gradient", size=20, seed=0)
    data.loc[0, "y"] = 1e4
    with pytest.warns(GWSelectWarning, match="far from all the others"):
        model = gwr("y ~ x1", data, XY, penalty="none", bw=10)
    low, high = scale_of(model.plot("x1").axes[0])
    assert low == -high and 1 < high < 3 < model.params["x1"].abs().max() / 100


def test_degrees_are_drawn_in_proportion_across_the_date_line():
    data = DATA.assign(lon=(355 + 10 * DATA["u"]) % 360 - 180, lat=59.5 + DATA["v"])
    (axis,) = gwr("y ~ x1", data, ("lon", "lat")).plot("x1").axes
    assert axis.get_aspect() == pytest.approx(2, 0.01) and np.ptp(axis.get_xlim()) < 12


@pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")
def test_the_legend_tells_dropped_from_inestimable():
    figure = gwr("y ~ x1 + east", DATA.assign(east=DATA["u"] > 0.8), XY, bw=40).plot()
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "not selected",
        "not estimable",
    ]


@pytest.mark.slow
def test_every_quantity_can_be_mapped(fit):
    for what in fit._maps():
        figure = fit.plot(what=what)
        marks = [sum(len(c.get_offsets()) for c in axis.collections) for axis in figure.axes]
        assert marks in ([120], [120] * 5), what
        pyplot.close(figure)


def test_given_axes_are_used_and_returned(fit):
    _, axes = pyplot.subplots(1, 2)
    assert fit.plot(["x2", "x1"], ax=axes) is axes
    assert [axis.get_title() for axis in axes] == ["x2", "x1"]
    with pytest.raises(ValueError, match="5 Axes"):
        fit.plot(ax=axes)
    for draw in fit.plot_search, fit.plot_scatter, lambda ax: fit.plot_path(0, ax=ax):
        axis = pyplot.figure().add_subplot()
        assert draw(ax=axis) is axis and axis.has_data()


def test_compared_fits_share_one_scale(fit):
    doubled = gwr(FORMULA, DATA.assign(y=2 * DATA["y"]), XY)
    *_, bar = plot_comparison({"once": fit, "twice": doubled}, "x1").axes
    assert bar.get_ylim()[1] == pytest.approx(doubled.params["x1"].max())


def test_the_search_curve_is_the_search_table(fit):
    feasible = fit.bw_search[np.isfinite(fit.bw_search["score"])]
    np.testing.assert_allclose(fit.plot_search().axes[0].lines[0].get_xydata(), feasible)


@pytest.mark.parametrize("options", [{}, {"penalty": "enet"}, {"family": "poisson"}])
def test_the_path_s_criterion_is_least_at_the_chosen_lambda(options):
    model = gwr(FORMULA, DATA.assign(y=np.exp(DATA["y"]).round()), XY, bw=80, **options)
    lambdas, criterion = model.plot_path(7).axes[1].lines[0].get_data()
    assert lambdas[np.nanargmin(criterion)] == pytest.approx(model.local["lambda"][7])


@pytest.mark.slow
def test_names_are_not_read_as_mathematics():
    name = r"$\broken{$"
    model = gw_lasso(f"y ~ `{name}` + x2", DATA.rename(columns={"x1": name}), XY, bw=60)
    figures = [model.plot(), model.plot_scatter(), model.plot_path(0), model.collinearity().plot()]
    for figure in *figures, plot_comparison({name: model}, name):
        figure.savefig(buffer := io.StringIO(), format="svg")
        assert name in buffer.getvalue()


def legend_of(figure):
    legend = figure.legends[0]
    return {
        text.get_text(): np.array(patch.get_facecolor()[:3])
        for text, patch in zip(legend.texts, legend.legend_handles, strict=True)
    }


@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_of_one_sign_uses_the_range_that_it_has(sign):
    data = simulate(lambda u, v: sign * (5 + u), size=15, sigma2=0.01, seed=0)
    model = gwr("y ~ x1", data, XY, bw=40)
    (axis,), params = model.plot("x1").axes, model.params["x1"]
    np.testing.assert_allclose(scale_of(axis), (params.min(), params.max()))
    weakest, strongest = colours_at(
        axis, data.loc[params.abs().agg(["idxmin", "idxmax"]), list(XY)]
    )
    assert weakest.sum() > strongest.sum() + 1 and (strongest[0] > strongest[2]) == (sign > 0)


def test_a_stray_of_the_other_sign_is_not_hidden():
    data = simulate(lambda u, v: np.where(u + v < 0.08, -30, 5 + u), size=30, sigma2=0.01, seed=0)
    model = gwr("y ~ x1 - 1", data, XY, bw=5, penalty="none")
    figure, below = model.plot(), model.params["x1"] < 0
    assert 0 < below.mean() <= 0.01 and scale_of(figure.axes[0])[0] > 0
    colours = colours_at(figure.axes[0], data.loc[below, list(XY)])
    np.testing.assert_allclose(colours - legend_of(figure)["below zero"], 0, atol=0.02)


def test_the_intercept_of_uncentred_predictors_is_mapped_at_their_means():
    data = DATA.assign(year=1990 + 10 * DATA["x1"], flag=DATA["x2"] > 0)
    raw, centred = (
        gwr(f"y ~ {x} + flag", data, XY, bw=80, penalty="none") for x in ("year", "center(year)")
    )
    (axis,) = raw.plot("Intercept").axes
    level = centred.params["Intercept"]
    assert axis.get_title() == "Intercept, at the means" and not axis.child_axes[0].get_ylabel()
    low, high = scale_of(axis)
    expected = colormaps["viridis"]((level - low) / (high - low))
    np.testing.assert_allclose(axis.collections[0].get_facecolor(), expected, atol=0.02)
    margin = np.ptp(axis.child_axes[0].lines[0].get_ydata()) / 2
    assert min(level.min(), level.mean() - margin) - 1e-9 <= low < level.median() < high
    assert high <= max(level.max(), level.mean() + margin) + 1e-9
    assert centred.plot("Intercept").axes[0].get_title() == "Intercept"


@pytest.mark.parametrize("terms", ["x * g", "x * flag", "g / x", "x * g + x:flag + flag"])
def test_the_intercept_s_map_keeps_a_factor_at_its_reference_in_interactions(terms):
    data = DATA.assign(x=50 + DATA["x1"], flag=1 * (DATA["x2"] > 0))
    data["g"] = np.array(["a", "b", "c"])[np.arange(len(data)) % 3]
    flat = {"penalty": "none", "bw": 10, "bw_type": "distance", "kernel": "boxcar"}
    (axis,) = gwr(f"y ~ {terms}", data, XY, **flat).plot("Intercept").axes
    # A slope that is the reference level's alone is taken at that level's mean.
    mean = data["x"][(data["g"] == "a") | ("/" not in terms)].mean()
    level = smf.ols(f"y ~ {terms}", data).fit().predict(data[:1].assign(x=mean, g="a", flag=0))
    np.testing.assert_allclose(axis.child_axes[0].get_yticks(), level, 1e-6)


@pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")
def test_significance_has_its_correction_and_colours_of_its_own():
    model = gwr("y ~ x1 + x3 + east", DATA.assign(east=DATA["u"] > 0.8), XY, bw=50)
    colours = np.array(list(legend_of(model.plot(what="significant")).values()))
    assert len(colours) == 5 and np.sort(cdist(colours, colours))[:, 1].min() > 0.35
    counts = set()
    for correction in "none", "bonferroni":
        (axis,) = model.plot("x1", what="significant", correction=correction, alpha=0.01).axes
        counts.add(count := sum(len(each.get_offsets()) for each in axis.collections[-2:]))
        assert count == model.significant(0.01, correction)["x1"].sum()
    assert len(counts) == 2
    with pytest.raises(ValueError, match="only to what="):
        model.plot(correction="none")


def test_a_place_is_drawn_once_and_large_however_often_it_was_visited():
    data = panel(sites=40, visits=30)
    model = gwr("y ~ x1", data, XY, groups="site", bw=600)
    (axis,) = model.plot(what="resid", limits=(-3, 3)).axes
    means = data.assign(resid=model.resid).groupby("site").mean().sort_values("u")
    (dots,) = axis.collections
    order = np.argsort(dots.get_offsets()[:, 0])
    expected = colormaps["RdBu_r"](0.5 + means["resid"] / 6)
    np.testing.assert_allclose(dots.get_facecolor()[order], expected, atol=0.02)
    assert dots.get_sizes()[0] > 100 and "mean" in axis.child_axes[0].get_ylabel()


def test_a_class_that_stands_for_rows_that_differ_says_so():
    data = panel(sites=60, visits=16, lasting=0, change=2)
    model = gwr("y ~ x1", data, XY, time="t", bw=500, bw_time=3, penalty="none")
    assert model.significant()["x1"].groupby(data["site"]).nunique().max() == 2
    periods, single = (model.plot("x1", what="significant", times=t) for t in (None, [3, 11]))
    assert "commonest class" in periods.legends[0].get_title().get_text()
    assert not single.legends[0].get_title().get_text()


def test_the_grid_leaves_out_land_without_data():
    data = scattered(600)[0].query("(u - 0.5) ** 2 + (v - 0.5) ** 2 > 0.3 ** 2")
    model = gwr("y ~ x1", data, XY, bw=100)
    near, hull = model.grid(40), model.grid(40, reach=np.inf)
    from_centre = [np.hypot(*(grid - 0.5).to_numpy().T) for grid in (near, hull)]
    assert from_centre[0].min() > 0.15 and from_centre[1].min() < 0.03
    assert (from_centre[0] > 0.3).sum() == (from_centre[1] > 0.3).sum()
    assert 0.019 < cdist(model.grid(40, reach=0.02), data[list(XY)]).min(axis=1).max() <= 0.02


def test_the_whole_search_curve_is_in_view():
    model = gwr(FORMULA, DATA, XY, penalty="none", criterion="cv", bw_range=(7, 120))
    axis, scores = (
        model.plot_search().axes[0],
        model.bw_search["score"].replace(np.inf, np.nan).dropna(),
    )
    assert scores.max() > 5 * scores.min()
    heights = (axis.transScale + axis.transLimits).transform(axis.lines[0].get_xydata())[:, 1]
    assert heights.min() > 0 and heights.max() < 1 and heights[-1] > heights.min() + 0.05


def test_the_scatter_plot_has_every_pair(fit):
    axes = fit.plot_scatter().axes
    pairs = [(f"x{i}", f"x{j}") for i in range(1, 5) for j in range(i + 1, 5)]
    for axis, pair in zip(axes, pairs, strict=True):
        np.testing.assert_allclose(axis.collections[0].get_offsets(), fit.params[list(pair)])


def test_an_outline_is_drawn_in_the_map_s_own_crs():
    counties = datasets.load_georgia(geometry=True)
    points = counties.set_geometry(counties.centroid)
    model, state = gwr("PctPov ~ PctBach", points, bw=80), counties.dissolve()
    (axis,) = model.plot("PctBach", outline=state.to_crs(4326)).axes
    vertices = np.vstack(axis.collections[-1].get_segments())
    np.testing.assert_allclose([*vertices.min(axis=0), *vertices.max(axis=0)], state.total_bounds)
    assert axis.get_xlim()[0] < state.total_bounds[0]
    for outline, message in (
        (shapely.box(0, 0, 1, 1), "off the map"),
        (DATA, "outline must"),
        (geopandas.GeoSeries(counties.centroid), "no polygons"),
    ):
        with pytest.raises(ValueError, match=message):
            model.plot(outline=outline)


def test_every_picture_takes_a_size(fit):
    pictures = fit.plot, fit.plot_scatter, fit.plot_search, fit.collinearity().plot
    for draw in *pictures, lambda **size: plot_comparison({"a": fit}, "x1", **size):
        assert draw(figsize=(7, 3)).get_size_inches().tolist() == [7, 3]
    with pytest.raises(ValueError, match="figsize must"):
        fit.plot(figsize=7)


@pytest.mark.parametrize(
    ("backend", "left"), [("module://matplotlib_inline.backend_inline", 0), ("agg", 1)]
)
def test_a_figure_that_a_notebook_has_shown_is_not_shown_again(backend, left, monkeypatch):
    fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    monkeypatch.setattr(pyplot, "get_backend", lambda: backend)
    for draw in fit.plot, fit.plot_search, fit.plot_scatter, lambda: fit.plot(figsize=(5, 4)):
        pyplot.close("all")
        draw()._repr_mimebundle_(include=None, exclude=None)
        assert len(pyplot.get_fignums()) == left
