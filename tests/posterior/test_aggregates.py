"""Regional aggregates: against statsmodels, and alike from tables, polygons and rasters."""

import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import statsmodels.api as sm
import xarray
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import panel
from reference.plain import XY, scattered
from scipy import stats
from shapely import Point, box

from gwselect import MissingDataWarning, load, multiscale_gwr
from gwselect._cli import main
from gwselect._models import pooled_posterior
from gwselect._results import posterior_queries, raster_blocks

DATA, FORMULA, X = scattered(150, 3)
DATA = DATA.assign(side=np.where(DATA["u"] < 0.5, "west", "east"))
COUNTS = DATA.assign(n=np.random.default_rng(1).poisson(np.exp(DATA["y"] / 3)), x=DATA["u"])
COUNTS = COUNTS.drop(columns="y").assign(y=DATA["v"])
AXIS = np.arange(0.05, 1, 0.1)
RASTER = xarray.Dataset(
    {"x1": (("y", "x"), np.cos(np.arange(100.0)).reshape(10, 10))}, {"y": AXIS[::-1], "x": AXIS}
)
RASTER["x1"][0, :3] = np.nan
RASTER["side"] = (RASTER["x"] > 0.5) + 0 * RASTER["x1"]
CELLS = RASTER.to_dataframe().reset_index().dropna()
HALVES = geopandas.GeoDataFrame(
    {"name": ["w", "e"]}, geometry=[box(0, 0, 0.5, 1), box(0.5, 0, 1, 1)]
)


@pytest.fixture(scope="module")
def fit():
    return multiscale_gwr("n ~ x1", COUNTS, ("x", "y"), family="poisson")


@pytest.mark.parametrize("how", ["mean", "sum"])
@pytest.mark.parametrize("seed", [0, 7])
def test_a_global_models_aggregate_equals_statsmodels(how, seed):
    flat = multiscale_gwr(FORMULA, DATA, XY, weights="a", constant=["Intercept", "x1", "x2", "x3"])
    sums = pd.DataFrame(X).mul(DATA["a"], axis=0).groupby(DATA["side"]).sum()
    rows = sums.div(DATA.groupby("side")["a"].sum(), axis=0) if how == "mean" else sums
    theirs = sm.WLS(DATA["y"], X, DATA["a"]).fit().t_test(rows.to_numpy())
    table = flat.aggregate("side", how=how, weights="a", alpha=0.1, seed=seed)
    assert_allclose(table, np.column_stack([theirs.effect, theirs.sd, theirs.conf_int(0.1)]), 1e-7)
    assert table.index.tolist() == ["east", "west"] and table.index.name == "side"


def test_a_global_glms_total_has_the_delta_methods_error():
    flat = multiscale_gwr("n ~ x1", COUNTS, XY, family="poisson", constant=["Intercept", "x1"])
    theirs = sm.GLM(COUNTS["n"], X[:, :2], sm.families.Poisson()).fit()
    gradient = theirs.fittedvalues.to_numpy() @ X[:, :2]
    se, total = np.sqrt(gradient @ theirs.cov_params().to_numpy() @ gradient), COUNTS["n"].sum()
    assert_allclose(flat.aggregate(how="sum").iloc[0, :2], [total, se], 0.01)
    link = theirs.t_test(X[:, :2].mean(axis=0))
    assert_allclose(flat.aggregate(what="link").iloc[0, :2], [*link.effect, *link.sd.ravel()], 1e-5)
    # A new total differs from the old by the noise of both.
    outcome = flat.aggregate(how="sum", what="outcome").iloc[0]
    assert outcome["se"] == pytest.approx(np.sqrt(2 * total), 0.08)
    assert_allclose(
        outcome[2:], stats.nbinom.interval(0.95, total, 0.5), 0.02
    )  # Under a flat prior.


@pytest.mark.parametrize("asked", [{}, {"what": "outcome", "how": "sum"}, {"term": "x1"}])
def test_rasters_polygons_blocks_and_threads_change_nothing(fit, asked, monkeypatch):
    expected = fit.aggregate("side", CELLS, **asked).to_numpy()
    assert_allclose(fit.aggregate("side", RASTER, **asked), expected, 1e-9)
    assert_allclose(fit.aggregate(HALVES, RASTER, **asked), expected, 1e-9)
    monkeypatch.setattr(raster_blocks, "_BLOCK_CELLS", 30)
    monkeypatch.setattr(posterior_queries, "_OUTCOME_ROWS", 20)
    monkeypatch.setattr(pooled_posterior, "_MOST_KEPT", 0)
    threaded = multiscale_gwr("n ~ x1", COUNTS, ("x", "y"), family="poisson", n_jobs=3)
    assert_allclose(threaded.aggregate(HALVES, RASTER, **asked), expected, 1e-9)


def test_draws_and_probabilities_on_a_raster_equal_a_tables(fit, monkeypatch):
    monkeypatch.setattr(raster_blocks, "_BLOCK_CELLS", 40)
    drawn = fit.sample(RASTER, n=3, what="outcome", seed=1)
    assert drawn.dims == ("draw", "y", "x") and drawn[:, 0, :3].isnull().all()
    assert_allclose(
        drawn.to_numpy().reshape(3, -1)[:, 3:].T, fit.sample(CELLS, n=3, what="outcome", seed=1)
    )
    assert_allclose(
        fit.probability(RASTER, above=1.5).to_numpy().ravel()[3:], fit.probability(CELLS, above=1.5)
    )
    assert_allclose(
        fit.predict(RASTER, type="mean").to_numpy().ravel()[3:], fit.predict(CELLS, type="mean")
    )


def test_an_aggregate_has_the_spread_of_the_summed_draws(fit):
    table = fit.aggregate("side", how="sum", alpha=0.1)
    sums = fit.sample(n=3000, seed=1).groupby(COUNTS["side"]).sum().T
    assert_allclose(table["se"], sums.std(), 0.12)
    assert_allclose(table[["lower", "upper"]], sums.quantile([0.05, 0.95]).T, 0.03)
    contrast = fit.aggregate(how="sum", weights=np.where(COUNTS["side"] == "east", 1, -1))
    assert contrast["estimate"].item() == pytest.approx(-table["estimate"].diff().iloc[1])
    assert contrast["se"].item() == pytest.approx((sums["east"] - sums["west"]).std(), 0.12)


def test_a_border_counts_once_an_overlap_twice_and_an_empty_polygon_is_named(fit):
    new = pd.DataFrame({"x": [0.25, 0.5, 0.75], "y": 0.5, "x1": 0.0})
    shapes = [*HALVES.geometry, box(0.6, 0, 0.9, 1), box(5, 5, 6, 6)]
    with pytest.warns(MissingDataWarning, match="1 regions have no usable rows.*far"):
        table = fit.aggregate(geopandas.GeoSeries(shapes, [*"we", "inner", "far"]), new, how="sum")
    a, b, c = fit.predict(new, type="mean")
    assert_allclose(table["estimate"], [a + b, c, c, np.nan], 0.005)  # Both are simulated.
    with pytest.raises(ValueError, match="CRS"):
        fit.aggregate(geopandas.GeoSeries(shapes[3:]))
    with pytest.raises(ValueError, match="it has a Point"):
        fit.aggregate(geopandas.GeoSeries([Point(0, 0)]))


def test_polygons_may_be_in_another_crs_and_longitudes_run_to_360():
    data = DATA.assign(lon=DATA["u"] + 260, lat=DATA["v"] + 40)
    fit = multiscale_gwr("y ~ x1", data, ("lon", "lat"), bw=[60, 60])
    halves = HALVES.set_index("name").translate(-100, 40).set_crs(4326).segmentize(0.01)
    expected = fit.aggregate("side").loc[["west", "east"]].to_numpy()
    for layer in halves, halves.to_crs(32614), halves.set_crs(None, allow_override=True):
        assert_allclose(fit.aggregate(layer), expected)


def test_labels_follow_dropped_rows_categories_and_a_saved_fit(tmp_path):
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index == 3)).set_axis(DATA.index[::-1])
    with pytest.warns(MissingDataWarning):
        fit = multiscale_gwr("y ~ x1", data, XY, bw=[60, 60])
    expected = fit.aggregate("side", weights="a")
    assert_allclose(
        expected["estimate"],
        (fit.fittedvalues * data["a"]).groupby(data["side"]).sum()
        / data.dropna().groupby("side")["a"].sum(),
    )
    fit.save(tmp_path / "fit.gws")
    saved = load(tmp_path / "fit.gws")
    for by in data["side"], data["side"].sort_index(), data["side"].tolist():
        assert_allclose(saved.aggregate(by, weights=data["a"].to_numpy()), expected)
    with pytest.raises(ValueError, match="Pass its values"):
        saved.aggregate("side")
    ordered = data["side"].astype(pd.CategoricalDtype(["west", "none", "east"]))
    assert fit.aggregate(ordered).index.tolist() == ["west", "east"]
    with pytest.warns(MissingDataWarning) as caught:
        assert_frame_equal(fit.aggregate("side", data, weights="a"), expected)
    assert "1 rows have no prediction" in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize(
    "options", [{"groups": "site"}, {"time": "t"}, {"time": "t", "past_only": True}]
)
def test_with_groups_or_time_one_rows_aggregate_is_its_standard_error(options):
    data = panel(2, sites=30, visits=3, lasting=0.5, change=1)
    fit = multiscale_gwr("y ~ x1", data, XY, **options)
    table = fit.aggregate(np.arange(len(data)), term="x1")
    assert_allclose(
        table[["estimate", "se"]], np.column_stack([fit.params["x1"], fit.bse["x1"]]), 1e-6
    )


def test_the_command_line_gives_the_same(fit, tmp_path, monkeypatch, capsys):
    def run(*arguments, status=0):
        assert main(list(arguments)) == status, capsys.readouterr().err
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    fit.save("fit.gws")
    CELLS.to_csv("cells.csv", index=False)
    HALVES.set_crs(32632).to_file("halves.gpkg")
    RASTER["x1"].rio.write_crs(32632).rio.to_raster("x1.tif")
    expected = fit.aggregate("side", CELLS, how="sum", weights=4)

    summed = "--how", "sum", "--weights", "4"
    printed = run("aggregate", "fit.gws", "cells.csv", "--by", "side", *summed)
    assert_allclose(pd.read_csv(io.StringIO(printed), index_col="side"), expected, 1e-6)
    run("aggregate", "fit.gws", "x1.tif", "--by", "halves.gpkg", *summed, "--out", "sums.gpkg")
    layer = geopandas.read_file("sums.gpkg")
    assert_allclose(layer[expected.columns], expected, 1e-6)
    assert layer["name"].tolist() == ["w", "e"] and layer.crs == 32632
    assert run("aggregate", "fit.gws", "--term", "x1").startswith("region,estimate,se,lower,upper")
    run("aggregate", "fit.gws", "--out", "sums.shp", status=2)

    chances = fit.probability(CELLS, above=1.5)
    printed = run("probability", "fit.gws", "cells.csv", "--above", "1.5")
    assert_allclose(pd.read_csv(io.StringIO(printed))["probability"], chances, 1e-6)
    run("probability", "fit.gws", "x1.tif", "--above", "1.5", "--out", "risk.tif")
    with rioxarray.open_rasterio("risk.tif", masked=True) as written:
        assert_allclose(written.to_numpy().ravel()[3:], chances, atol=1e-6)
    run("probability", "fit.gws", "cells.csv", status=1)


def test_a_list_of_columns_gives_each_combination(fit):
    raster = RASTER.assign(north=(RASTER["y"] > 0.5) + 0 * RASTER["x1"])
    cells = CELLS.assign(north=1.0 * (CELLS["y"] > 0.5))
    table = fit.aggregate(["side", "north"], cells)
    assert table.index.tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert_allclose(table, fit.aggregate(2 * cells["side"] + cells["north"], cells))
    assert_frame_equal(fit.aggregate(["side", "north"], raster), table)
