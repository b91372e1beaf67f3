"""What a raster declares about its axes and its values is honoured, or is named."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from rasterio.transform import from_origin

from gwselect import GWSelectWarning, MissingDataWarning, gwr
from gwselect._cli import main

UTM, SHAPE, rng = CRS(32633), (6, 8), np.random.default_rng(0)
X, Y = 400_500 + 1000.0 * np.arange(8), 5_049_500 - 1000.0 * np.arange(6)
TO_DEGREES = Transformer.from_crs(UTM, 4326, always_xy=True).transform
LON, LAT = TO_DEGREES(*np.meshgrid(X, Y))
ELEV, NDVI = rng.integers(100, 900, (2, *SHAPE)) * np.array([0.5, 0.001])[:, None, None]
CELLS = pd.DataFrame(
    {"lon": LON.ravel(), "lat": LAT.ravel(), "elev": ELEV.ravel(), "ndvi": NDVI.ravel()}
)
CELLS["rain"] = (CELLS["lon"] - 13.7) * CELLS["elev"] + 9 * CELLS["ndvi"] + rng.normal(size=48)
STATIONS = CELLS.rename(columns={"lon": "station_lon", "lat": "station_lat"})
FIT = gwr(
    "rain ~ elev + ndvi",
    STATIONS,
    ("station_lon", "station_lat"),
    bw=30,
    kernel="gaussian",
    penalty="none",
)
EXPECTED = FIT.fittedvalues.to_numpy().reshape(SHAPE)
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def raster(dims=("y", "x"), **coords):
    return xarray.Dataset({"elev": (dims, ELEV), "ndvi": (dims, NDVI)}, coords)


GRID = raster(x=X, y=Y).rio.write_crs(UTM)


@pytest.mark.parametrize("mapping", [ROTATED, UTM.to_cf(), None])
@pytest.mark.parametrize("named", [True, False])
def test_auxiliary_longitudes_and_latitudes_are_true_ones(mapping, named):
    dims, (east, north) = ("rlat", "rlon"), ("lon", "lat") if named else ("XLONG", "XLAT")
    units = ({}, {}) if named else ({"units": "degree_east"}, {"units": "degrees_N"})
    grid = raster(dims, **{east: (dims, LON, units[0]), north: (dims, LAT, units[1])})
    if mapping:
        grid["mapping"] = (), 0, mapping
        grid["elev"].attrs["grid_mapping"] = "mapping"
    found = FIT.predict(grid)
    assert_allclose(found, EXPECTED, atol=1e-6)
    assert found.rio.crs == (mapping and grid.set_coords("mapping").rio.crs)
    options = {"bw": 30, "kernel": "gaussian", "penalty": "none"}
    again = gwr(
        "rain ~ elev + ndvi",
        grid.assign(rain=(dims, CELLS["rain"].to_numpy().reshape(SHAPE))),
        **options,
    )
    assert_allclose(again.predict(STATIONS, ("station_lon", "station_lat")), FIT.fittedvalues)


@pytest.mark.filterwarnings("ignore::gwselect.SparseNeighborhoodWarning")
def test_a_rotated_pole_s_own_axes():
    rlon, rlat = np.linspace(-3.08, -3.0, 8), np.linspace(-5.09, -5.05, 6)
    axes = {"rlon": ("rlon", rlon, {"standard_name": "grid_longitude"})}
    axes["rlat"] = "rlat", rlat, {"standard_name": "grid_latitude"}
    grid, crs = raster(("rlat", "rlon"), **axes), CRS.from_cf(ROTATED)
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(rlon, rlat))
    expected = FIT.predict(CELLS, np.column_stack([lon.ravel(), lat.ravel()]))
    assert_allclose(FIT.predict(grid.rio.write_crs(crs)).values.ravel(), expected)
    with pytest.raises(ValueError, match="rotated pole, but it has no grid mapping"):
        FIT.predict(grid)


@pytest.mark.parametrize(
    ("units", "metres"), [("km", 1000), ("100 km", 1e5), ("feet", 0.3048), ("km", 1), ("metre", 1)]
)
def test_axes_in_another_unit_than_their_crs(units, metres):
    grid = raster(x=("x", X / metres, {"units": units}), y=("y", Y / metres, {"units": units}))
    found = FIT.predict(grid.rio.write_crs(UTM))
    assert_allclose(found, EXPECTED, atol=1e-6)
    to_degrees = Transformer.from_crs(found.rio.crs, 4326, always_xy=True).transform
    assert_allclose(to_degrees(found["x"][0].item(), found["y"][0].item()), (LON[0, 0], LAT[0, 0]))


def test_cf_s_false_origin_is_in_the_axes_unit_and_an_unknown_unit_is_named():
    mapping = {k: v for k, v in UTM.to_cf().items() if k != "crs_wkt"} | {"false_easting": 500.0}
    grid = raster(x=("x", X / 1000, {"units": "km"}), y=("y", Y / 1000, {"units": "km"}))
    grid = grid.assign_coords(spatial_ref=((), 0, mapping))
    assert_allclose(FIT.predict(grid), EXPECTED, atol=1e-6)
    grid["x"].attrs["units"] = "leagues"
    with pytest.raises(ValueError, match="'x' is in 'leagues'"):
        FIT.predict(grid)


@pytest.mark.parametrize(
    ("attributes", "packed"),
    [
        ({"valid_range": [100.0, 400.0]}, False),
        ({"valid_min": 100, "valid_max": 400}, False),
        ({"valid_range": "100, 400"}, False),
        ({"valid_range": np.int16([100, 700])}, True),
        ({"valid_range": np.float32([100, 400])}, True),
    ],
)
def test_cells_outside_the_valid_range_are_masked(attributes, packed):
    grid, elev = GRID.copy(deep=True), ELEV.copy()
    elev[0, :2] = 100, 400
    grid["elev"] = ("y", "x"), np.int16((elev - 50) * 2) if packed else elev, attributes
    if packed:
        grid["elev"].attrs |= {"scale_factor": np.float32(0.5), "add_offset": np.float32(50)}
    found, valid = FIT.predict(grid := xarray.decode_cf(grid)), (elev >= 100) & (elev <= 400)
    # What the user has worked on may no longer be what its attributes describe.
    worked_on = grid["elev"].astype(float).drop_encoding().assign_attrs(attributes)
    with pytest.warns(GWSelectWarning, match="valid range"):
        FIT.predict(grid.assign(elev=worked_on))
    assert (found.notnull() == valid).all() and not valid.all()
    assert_allclose(found[1:], np.where(valid, EXPECTED, np.nan)[1:], atol=1e-6)


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIT.save("fit.gws")

    def written(name, bands, tags=None, options=None, **attributes):
        layout = {"width": 8, "height": 6, "count": len(bands), "dtype": bands[0].dtype, "crs": UTM}
        layout |= {"transform": from_origin(400_000, 5_050_000, 1000, 1000), **(options or {})}
        with rasterio.open(name, "w", "GTiff", **layout) as file:
            file.write(np.array(bands))
            file.update_tags(**(tags or {}))
            for key, value in attributes.items():
                setattr(file, key, value)
        return name

    return written


def from_the_command_line(*files):
    assert main(["predict", "fit.gws", *files, "--out", "out.tif"]) == 0
    with rasterio.open("out.tif") as file:
        return file.read(1)


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ across bands")
@pytest.mark.parametrize(
    ("scales", "offsets"),
    [((0.5, 0.001), (10, 10)), ((0.001, 0.001), (50, 0)), ((0.5, 0.001), (50, 0))],
)
def test_scales_and_offsets_that_differ_by_band(write, scales, offsets):
    bands = [
        np.int32(np.round((v - b) / a))
        for v, a, b in zip((ELEV, NDVI), scales, offsets, strict=True)
    ]
    bands[1][0, 0], expected = -99999, np.where(np.arange(48).reshape(SHAPE), EXPECTED, np.nan)
    write(
        "a.tif", bands, scales=scales, offsets=offsets, descriptions=("elev", "ndvi"), nodata=-99999
    )
    assert_allclose(from_the_command_line("a.tif"), expected, atol=1e-4)
    for options in {}, {"mask_and_scale": True}:
        with rioxarray.open_rasterio("a.tif", **options) as opened:
            assert_allclose(FIT.predict(opened), expected, atol=1e-4)
            assert_allclose(FIT.predict(opened), expected, atol=1e-4)  # It is left as it was.
    with rioxarray.open_rasterio("a.tif") as opened, pytest.raises(ValueError, match="unclear"):
        FIT.predict((opened * 1).assign_attrs(opened.attrs))


def test_files_from_netcdf_with_valid_ranges_with_pages_and_behind_links(write, tmp_path, capsys):
    tags = {
        "NETCDF_DIM_EXTRA": "{time}",
        "NETCDF_DIM_time_DEF": "{1,4}",
        "NETCDF_DIM_time_VALUES": "0",
    }
    write(
        "ndvi.tif",
        [np.int16(np.round(NDVI * 1000))],
        tags | {"valid_range": "{0,800}"},
        scales=[0.001],
    )
    (tmp_path / "elev.tif").symlink_to(write("dem_v2.tif", [ELEV]))
    found = from_the_command_line("elev.tif", "ndvi.tif")
    assert_allclose(found, np.where(NDVI > 0.8, np.nan, EXPECTED), atol=1e-4)
    write("dem_v2.tif", [NDVI], options={"APPEND_SUBDATASET": "YES"})
    assert main(["predict", "fit.gws", "elev.tif", "ndvi.tif", "--out", "out.tif"]) == 1
    assert "elev.tif has 2 pages" in capsys.readouterr().err


def test_two_variables_with_the_same_bands():
    layers = {"mean": [ELEV, NDVI], "max": [2 * ELEV, 2 * NDVI]}
    grid = GRID.drop_vars(["elev", "ndvi"]).assign_coords(band=["elev", "ndvi"])
    grid = grid.assign({name: (("band", "y", "x"), values) for name, values in layers.items()})
    with pytest.raises(ValueError, match="no column 'elev'"):
        FIT.predict(grid)
    fit = gwr(
        "rain ~ mean_elev",
        STATIONS.assign(mean_elev=CELLS["elev"]),
        ("station_lon", "station_lat"),
        bw=48,
    )
    assert_allclose(fit.predict(grid).values.ravel(), fit.fittedvalues, atol=1e-6)


def test_a_single_number_is_broadcast():
    assert_allclose(
        FIT.predict(GRID.assign(ndvi=0.5)), FIT.predict(GRID.assign(ndvi=GRID["ndvi"] * 0 + 0.5))
    )


@pytest.mark.parametrize("shifted", [8, 3])
def test_grids_that_were_merged_on_axes_of_two_precisions(shifted):
    exact = GRID.assign_coords(x=X + 0.1 * (np.arange(8) < shifted))
    rounded = exact[["ndvi"]].assign_coords(x=exact["x"].astype("float32"))
    merged = xarray.merge([exact[["elev"]], rounded], join="outer", compat="override")
    for call in FIT.predict, FIT.at, lambda grid: gwr("elev ~ ndvi", grid):
        with pytest.raises(ValueError, match="'x' has coordinates that differ only by rounding"):
            call(merged)


def test_a_result_that_is_all_nan_says_why(write, tmp_path, capsys):
    west = GRID["x"] < X[4]
    with pytest.raises(ValueError, match="never in the same cell"):
        FIT.predict(GRID.assign(elev=GRID["elev"].where(west), ndvi=GRID["ndvi"].where(~west)))
    with (
        pytest.raises(ValueError, match="'elev' has no data within its declared valid range"),
        pytest.warns(MissingDataWarning),
    ):
        FIT.predict(GRID.assign(elev=GRID["elev"].assign_attrs(valid_max=1)))
    with pytest.warns(MissingDataWarning, match="'ndvi' has no data"):
        assert FIT.predict(GRID.assign(ndvi=GRID["ndvi"] * np.nan)).isnull().all()
    files = write("elev.tif", [ELEV]), write("ndvi.tif", [NDVI * np.nan])
    assert main(["predict", "fit.gws", *files, "--out", "out.tif"]) == 1
    assert "'ndvi' has no data" in capsys.readouterr().err and not (tmp_path / "out.tif").exists()
