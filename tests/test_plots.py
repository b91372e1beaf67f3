"""Pictures show the right value at the right place."""

import io

import numpy as np
import pytest
from matplotlib import colormaps, pyplot
from matplotlib.colors import to_rgb
from plain import XY, scattered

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
