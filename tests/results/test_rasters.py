"""A raster gives what its cells would as a table, on its own grid."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from rasterio.transform import from_origin
from reference import FIXTURES

from gwselect import (
    GWSelectWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
    compare,
    gw_ridge,
    gwr,
    load,
    multiscale_gwr,
    svcp,
)
from gwselect._cli import main

UTM, FORMULA = "EPSG:32633", "rain ~ elev + ndvi"
TRANSFORM = from_origin(500_000, 5_000_000, 1000, 1000)


def landscape(rows=18, columns=24, size=1000.0):
    """Elevation matters more in the east; a lake in the north-west has no data."""
    rng = np.random.default_rng(0)
    x, y = 500_000 + size * (np.arange(columns) + 0.5), 5e6 - size * (np.arange(rows) + 0.5)
    elev, ndvi, noise = rng.normal(size=(3, rows, columns))
    layers = {"elev": elev, "ndvi": ndvi}
    layers["rain"] = 5 + np.linspace(0, 2, columns) * elev + ndvi + 0.3 * noise
    for values in layers.values():
        values[:4, :5] = np.nan
    variables = {name: (("y", "x"), values) for name, values in layers.items()}
    return xarray.Dataset(variables, {"y": y, "x": x}).rio.write_crs(UTM)


RASTER = landscape()
LAKE = RASTER["elev"].isnull().to_numpy()
TABLE = RASTER.drop_vars("spatial_ref").to_dataframe(["y", "x"]).dropna().reset_index()
TABLE["lon"], TABLE["lat"] = Transformer.from_crs(UTM, 4326, always_xy=True).transform(
    TABLE["x"], TABLE["y"]
)
FIT = gwr(FORMULA, TABLE, ("x", "y"), bw=120)


def on_land(array):
    assert_array_equal(np.isnan(array), LAKE)
    return np.asarray(array)[~LAKE]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("gwselect._results.raster_blocks._BLOCK_CELLS", 100)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr, gw_ridge])
def test_a_raster_is_fitted_as_its_table_and_comes_back_on_its_grid(model, tmp_path):
    fit, expected = model(FORMULA, RASTER), model(FORMULA, TABLE, ("x", "y"))
    fit.save(tmp_path / "fit.gws")
    for each in fit, load(tmp_path / "fit.gws"):
        assert_allclose(on_land(each.predict()), expected.predict())
        each.to_xarray()[["coef_elev", "resid"]].rio.to_raster(tmp_path / "out.tif")
        with rasterio.open(tmp_path / "out.tif") as file:
            assert (file.crs, file.transform) == (rasterio.CRS.from_string(UTM), TRANSFORM)
            assert np.isnan(file.nodata) and file.descriptions == ("coef_elev", "resid")
            assert_allclose(on_land(file.read(1)), expected.params["elev"])
    assert fit.to_geodataframe().crs == UTM
    with pytest.raises(ValueError, match=r"at\(raster\)"):
        expected.to_xarray()


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_blocks_give_the_table_s_predictions_and_coefficients(model, interval, small_blocks):
    fit = model(FORMULA, TABLE[::2], ("x", "y"))
    found = fit.predict(RASTER.drop_vars("rain"), interval=interval)
    assert found.rio.crs == UTM and found.rio.transform() == TRANSFORM
    for name, column in fit.predict(TABLE, interval=interval).items():
        assert_allclose(on_land(found[name]), column, 1e-6)
    cells, rows = fit.at(RASTER), fit.at(TABLE)
    assert_allclose(on_land(cells.params["elev"]), rows.params["elev"], atol=1e-8)
    assert_array_equal(on_land(cells.selected["elev"]), rows.selected["elev"])
    assert_allclose(
        on_land(cells.conf_int(0.1)["ndvi_upper"]), rows.conf_int(0.1)["ndvi", "upper"], 1e-6
    )
    assert_allclose(on_land(cells.to_xarray()["se_ndvi"]), rows.bse["ndvi"], 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_the_bayesian_model_takes_rasters_too():
    fit = svcp(
        "rain ~ elev",
        RASTER.isel(x=slice(0, None, 3), y=slice(0, None, 3)),
        draws=20,
        warmup=20,
        seed=0,
    )
    assert_allclose(on_land(fit.predict(RASTER)), fit.predict(TABLE))
    assert_allclose(on_land(fit.at(RASTER).params["elev"]), fit.at(TABLE).params["elev"])


def test_a_saved_grid_and_column_of_weights_keep_opening():
    """Never rewrite this file: it stands for what users have saved."""
    raster = landscape(8, 9).assign(w=lambda r: 1 + r["elev"] ** 2)
    saved = load(FIXTURES / "optional" / "v1_raster_weights.gws")
    fit = gwr(FORMULA, raster, weights="w", bw=40)
    xarray.testing.assert_allclose(saved.to_xarray()["coef_elev"], fit.to_xarray()["coef_elev"])
    assert saved.predict().rio.crs == UTM
    assert_allclose(
        *(each.predict(raster, interval="prediction")["upper"] for each in (saved, fit)), 1e-5
    )


def test_a_line_longer_than_a_block_is_cut(monkeypatch):
    monkeypatch.setattr("gwselect._results.raster_blocks._BLOCK_CELLS", 17)
    assert_allclose(FIT.predict(RASTER[{"y": slice(3, 6)}]), FIT.predict(RASTER)[3:6])


FORMS = {
    "transposed": lambda r: r.transpose("x", "y"),
    "south up": lambda r: r.sortby("y"),
    "no CRS": lambda r: r.drop_vars("spatial_ref"),
    "other names": lambda r: r.rename(x="Easting", y="Northing"),
    "one band": lambda r: r.expand_dims(band=[1]),
    "a stack": lambda r: r.to_dataarray("band"),
    "no-data codes": lambda r: r.assign(
        {n: r[n].fillna(-9999).assign_attrs(_FillValue=-9999) for n in r}
    ),
    "an unused cube": lambda r: r.assign(wind=r["elev"].expand_dims(month=3)),
    "dask": lambda r: r.chunk(x=7),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_raster_gives_the_same(form):
    raster = FORMS[form](RASTER)
    for found in FIT.predict(raster), gwr(FORMULA, raster, bw=120).predict():
        found = found.rename(Easting="x", Northing="y") if form == "other names" else found
        assert_allclose(
            on_land(found.transpose("y", "x").sortby("y", ascending=False)), FIT.predict()
        )


def test_a_crs_counts_for_more_than_a_name():
    """The trend in the coordinates must be read in the fit's own too."""
    in_degrees = gwr("rain ~ elev + lon", TABLE, ("lat", "lon"), bw=150)
    assert_allclose(on_land(in_degrees.predict(RASTER)), in_degrees.predict(), 1e-7)
    fit, warped = gwr("rain ~ elev + x", RASTER, bw=150), RASTER.rio.reproject(4326)
    cells = warped.to_dataframe().dropna().reset_index()
    cells["x"], cells["y"] = Transformer.from_crs(4326, UTM, always_xy=True).transform(
        cells["x"], cells["y"]
    )
    found = fit.predict(warped)
    assert found.rio.crs == "EPSG:4326"
    assert_allclose(np.sort(found.to_series().dropna()), np.sort(fit.predict(cells)), 1e-7)
    assert "great-circle" in str(gwr(FORMULA, warped, bw=100).summary())
    with pytest.raises(ValueError, match="unknown CRS"):
        FIT.predict(warped)
    with pytest.raises(ValueError, match="give the raster its CRS"):
        in_degrees.predict(RASTER.drop_vars("spatial_ref"))


def test_a_cube_has_times_and_a_curved_grid_has_coordinates():
    years = xarray.DataArray([2000, 2010, 2020], coords={"year": [2000, 2010, 2020]})
    cube = RASTER.assign(rain=(RASTER["rain"] + (years - 2000) / 10).transpose("year", ...))
    fit = gwr(FORMULA, cube, time="year", bw=400, bw_time=8)
    assert fit.predict().dims == ("year", "y", "x") and fit.nobs == 3 * len(TABLE)
    assert_allclose(on_land(fit.predict(RASTER, time=2020)), FIT.predict() + 2, atol=0.4)
    assert_allclose(
        fit.predict(cube.assign(elev=cube["elev"] + 0 * years)).transpose("year", ...),
        fit.predict(),
    )
    assert fit.predict(cube).shape == (18, 24, 3)
    curved = (
        TABLE.set_index(["y", "x"])
        .to_xarray()
        .sortby("y", ascending=False)
        .set_coords(["lon", "lat"])
    )
    curved = curved.drop_vars(["x", "y"]).rename(x="i", y="j")
    fit = gwr(FORMULA, curved, bw=120)
    assert_allclose(
        on_land(fit.predict(curved)), gwr(FORMULA, TABLE, ("lon", "lat"), bw=120).predict()
    )


def test_factors_offsets_and_weights_are_variables():
    raster = RASTER.assign(
        cover=(RASTER["ndvi"] > 0).astype("uint8").where(~LAKE, 255), w=1 + RASTER["elev"] ** 2
    )
    raster["cover"].attrs["_FillValue"] = 255
    table = TABLE.assign(cover=1 * (TABLE["ndvi"] > 0), w=1 + TABLE["elev"] ** 2)
    options = {"bw": 200, "weights": "w", "offset": "ndvi"}
    expected = gwr("rain ~ elev + factor(cover)", table, ("x", "y"), **options).predict(
        interval="prediction"
    )
    found = gwr("rain ~ elev + factor(cover)", raster, **options).predict(
        raster, interval="prediction"
    )
    assert_allclose(on_land(found["upper"]), expected["upper"], 1e-6)
    assert list(gwr("rain ~ .", RASTER, bw=100).params) == ["Intercept", "elev", "ndvi"]


def test_each_warning_comes_once_with_the_whole_count(small_blocks):
    fit = gwr(
        FORMULA, TABLE.query("x < 510e3"), ("x", "y"), bw=5500, bw_type="distance", penalty="none"
    )
    with pytest.warns(SparseNeighborhoodWarning) as caught:
        lacking = int(fit.predict(RASTER).isnull().sum()) - LAKE.sum()
    said = [str(each.message) for each in caught if "too few" in str(each.message)]
    assert len(said) == 1 and said[0].startswith(f"{lacking} of {len(TABLE)} locations")
    with pytest.warns(MissingDataWarning, match="1 of 412 rows"):
        gwr(
            FORMULA,
            RASTER.assign(rain=RASTER["rain"].where(RASTER["rain"] < RASTER["rain"].max())),
            bw=99,
        )
    with pytest.warns(GWSelectWarning, match="scale_factor"):
        FIT.predict(RASTER.assign(elev=RASTER["elev"].assign_attrs(scale_factor=0.1)))


def test_memory_is_that_of_the_result_and_a_block(monkeypatch, capsys):
    monkeypatch.setattr("gwselect._results.raster_blocks._BLOCK_CELLS", 4000)
    fine, fit = (
        landscape(360, 480, 50.0),
        gwr(FORMULA, TABLE, ("x", "y"), bw=40, penalty="none", progress=True),
    )
    fit.predict(RASTER), capsys.readouterr()
    tracemalloc.start()
    fit.predict(fine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * fine["elev"].nbytes
    assert "Predicting" in capsys.readouterr().err


def test_bad_rasters_are_named():
    with pytest.warns(MissingDataWarning, match="all NaN"):
        assert FIT.predict(RASTER.where(False)).isnull().all()
    cases = {
        "no column 'ndvi'": lambda: FIT.predict(RASTER.drop_vars("ndvi")),
        "coords is needed": lambda: gwr(FORMULA, RASTER.drop_vars(["x", "y"])),
        "Every cell": lambda: gwr(FORMULA, RASTER.where(False)),
        "no cells": lambda: FIT.predict(RASTER.isel(x=[])),
        "must name its variables": lambda: FIT.predict(RASTER, offset=np.ones(5)),
        "one of the raster's axes": lambda: gwr("rain ~ x", TABLE, ("lon", "lat"), bw=99).predict(
            RASTER
        ),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIT.save("fit.gws")
    RASTER["elev"].rio.to_raster("dem.tif")
    RASTER[["ndvi", "elev"]].rio.to_raster("stack.tif")
    packed = (1e4 * RASTER["ndvi"]).round().fillna(-(2**31)).astype("int32")
    profile = {"width": 24, "height": 18, "count": 1, "crs": UTM, "transform": TRANSFORM}
    with rasterio.open("ndvi.tif", "w", **profile, dtype="int32", nodata=-(2**31)) as file:
        file.write(packed, 1)
        file.scales = [1e-4]
    return tmp_path


@pytest.mark.parametrize(
    "inputs", [["stack.tif"], ["ndvi.tif", "elev=dem.tif"], ["ndvi,elev=stack.tif"]]
)
def test_the_command_line_goes_from_geotiffs_to_a_geotiff(inputs, files, small_blocks):
    flags = ["--interval", "prediction", "--alpha", "0.1", "--coefficients", "--out", "out.tif"]
    assert main(["predict", "fit.gws", *inputs, *flags]) == 0
    expected = pd.concat(
        [FIT.predict(interval="prediction", alpha=0.1), FIT.params.add_prefix("coef_")], axis=1
    )
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.transform) == (rasterio.CRS.from_string(UTM), TRANSFORM)
        assert file.descriptions == tuple(expected) and np.isnan(file.nodata)
        assert_allclose(np.transpose([on_land(band) for band in file.read()]), expected, atol=2e-4)
    assert_allclose(on_land(FIT.predict(rioxarray.open_rasterio("stack.tif"))), FIT.predict())


def test_a_block_without_data_is_no_data_in_the_file(files, small_blocks):
    RASTER[["ndvi", "elev"]].where(RASTER["y"] < 4_990_000).rio.to_raster("south.tif")
    assert main(["predict", "fit.gws", "south.tif", "--out", "out.tif"]) == 0
    with rasterio.open("out.tif") as file:
        assert np.isnan(file.read(1)).all(axis=1).tolist() == [True] * 10 + [False] * 8


def test_bad_geotiffs_leave_nothing_behind(files, capsys):
    RASTER["ndvi"].assign_coords(x=RASTER["x"] + 500).rio.to_raster("shifted.tif")
    (files / "text.tif").write_text("<VRTDataset/>")
    (files / "cut.tif").write_bytes((files / "stack.tif").read_bytes()[:-3000])
    before = sorted(files.iterdir())
    cases = {
        "differ in extent": ["dem.tif", "ndvi=shifted.tif", "--out", "o.tif"],
        "no column 'ndvi'": ["dem.tif", "--out", "o.tif"],
        "not a GeoTIFF": ["text.tif", "--out", "o.tif"],
        "cut.tif": ["cut.tif", "--out", "o.tif"],
        "2 bands, but 1 names": ["elev=stack.tif", "--out", "o.tif"],
        "is taken": ["stack.tif", "ndvi.tif", "--out", "o.tif"],
        "it is an input": ["stack.tif", "--out", "stack.tif"],
        "need --out": ["stack.tif"],
    }
    for message, arguments in cases.items():
        assert main(["predict", "fit.gws", *arguments]) != 0
        assert message in capsys.readouterr().err
    assert sorted(files.iterdir()) == before


@pytest.mark.parametrize("names", [("Y", "X"), ("utm_northing", "utm_easting"), ("y", "x")])
def test_a_fit_that_was_given_north_first_still_finds_the_cells(names):
    fit = gwr(FORMULA, TABLE.rename(columns={"y": names[0], "x": names[1]}), names, bw=120)
    assert_allclose(on_land(fit.predict(RASTER)), FIT.predict())


def test_the_order_of_coords_counts_for_a_raster_as_for_a_table():
    nameless = gwr(FORMULA, TABLE, TABLE[["y", "x"]].to_numpy(), bw=120)
    assert_allclose(on_land(nameless.predict(RASTER, ("y", "x"))), FIT.predict())
    fit = gwr(FORMULA, RASTER, ("y", "x"), bw=120)
    assert_allclose(fit.at([(4.99e6, 5.2e5)]).params, FIT.at([(5.2e5, 4.99e6)]).params)
    assert_allclose(on_land(fit.predict(RASTER, ("y", "x"))), FIT.predict())
    assert_allclose(fit.predict(TABLE), FIT.predict())


def test_bands_keep_their_names_however_they_are_opened(tmp_path):
    RASTER[["rain", "elev", "ndvi"]].rio.to_raster(path := tmp_path / "stack.tif")
    RASTER.to_netcdf(tmp_path / "cube.nc", engine="scipy")
    bands, apart = (rioxarray.open_rasterio(path, band_as_variable=each) for each in (False, True))
    opened = xarray.open_dataset(path, engine="rasterio"), xarray.open_dataset(tmp_path / "cube.nc")
    for raster in bands.sel(band=[3, 2]), apart, *opened:
        found = FIT.predict(raster)
        assert_allclose(on_land(found), FIT.predict())
        assert found.rio.crs == UTM
    assert_allclose(gwr("rain ~ .", apart, bw=120).params, FIT.params)
    assert gwr("rain ~ elev", TABLE, ("x", "y"), bw=99).predict(bands.sel(band=[2])).shape == (
        18,
        24,
    )
    with pytest.raises(ValueError, match="open_rasterio"):
        FIT.predict(path)
    with pytest.raises(ValueError, match="unstack"):
        FIT.predict(RASTER.stack(cell=("y", "x")))


@pytest.mark.parametrize("term", ["factor(cover)", "text"])
def test_a_class_that_no_station_had_is_masked_with_a_warning(term, small_blocks):
    cover = xarray.where(RASTER["ndvi"] > 0, 11.0, 21.0).where(~LAKE)
    table = TABLE.assign(
        cover=on_land(cover), text=pd.Categorical(on_land(cover).astype(int).astype(str))
    )
    fit, rare = gwr(f"rain ~ elev + {term}", table, ("x", "y"), bw=200), RASTER["elev"] > 2
    with pytest.warns(MissingDataWarning, match=f"^{int(rare.sum())} of 412 cells.*such as 95"):
        found = fit.predict(RASTER.assign(dict.fromkeys(["cover", "text"], cover.where(~rare, 95))))
    assert_allclose(found.to_numpy()[~LAKE], fit.predict().mask(TABLE["elev"] > 2))


def test_trials_are_read_from_a_raster():
    trials = 5 + np.round(40 * RASTER["elev"] ** 2)
    raster = RASTER.assign(yes=np.round(trials / (1 + np.exp(5 - RASTER["rain"]))))
    raster = raster.assign(no=trials - raster["yes"])
    fit = gwr("cbind(yes, no) ~ elev", raster, family="binomial", bw=200)
    assert_allclose(*(fit.predict(each, interval="prediction")["lower"] for each in (raster, None)))


def test_a_raster_in_other_units_gets_a_warning(small_blocks):
    with pytest.warns(GWSelectWarning, match="far outside the values.*'ndvi'.*units") as caught:
        FIT.predict(RASTER.assign(ndvi=1e4 * RASTER["ndvi"]))
    assert len(caught) == 1


def test_a_raster_is_mapped_as_cells_in_its_own_crs():
    (axis,) = gwr(FORMULA, TABLE, ("lon", "lat"), bw=120).at(RASTER).plot("ndvi").axes
    assert axis.get_xlim() == (500_000, 524_000) and len(axis.collections[0].get_paths()) == 412


def test_a_raster_s_classes_serve_as_blocks():
    zones = (RASTER["x"] // 3000 + 0 * RASTER["y"]).transpose("x", "y")
    by_cell = compare({"a": gwr(FORMULA, RASTER, bw=120)}, blocks=zones)
    assert_allclose(by_cell["cv_rmse"], compare({"a": FIT}, blocks=TABLE["x"] // 3000)["cv_rmse"])


def test_an_array_that_is_no_map_is_still_a_table():
    table = xarray.DataArray(TABLE)
    assert_allclose(gwr(FORMULA, table, ("x", "y"), bw=120).params, FIT.params)
    assert_allclose(FIT.predict(table), FIT.predict())
    assert_allclose(FIT.at(xarray.DataArray(TABLE[["x", "y"]].to_numpy())).params, FIT.params)
    assert_allclose(on_land(FIT.at(RASTER["elev"]).params["elev"]), FIT.params["elev"])


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_prediction_intervals_on_finer_cells_come_with_a_warning(crs):
    rng = np.random.default_rng(1)
    axes = {"y": 5e6 - 500 * np.arange(40), "x": 4e5 + 500 * np.arange(40)}
    layers = {name: (("y", "x"), rng.normal(size=(40, 40))) for name in ("a", "b")}
    fine = xarray.Dataset(layers, axes).rio.write_crs("EPSG:32633")
    coarse = fine.coarsen(x=4, y=4).mean()
    fit = gwr("a ~ b", coarse, bw=50)
    fit.predict(coarse.rio.reproject(crs), interval="prediction")
    fit.predict(fine.rio.reproject(crs), interval="confidence")
    with pytest.warns(GWSelectWarning, match="smaller than those that were fitted"):
        fit.predict(fine.rio.reproject(crs), interval="prediction")
