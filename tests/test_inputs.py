"""Tables, coordinates and arguments, when fitting and when predicting."""

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from plain import XY, scattered
from sklearn.metrics.pairwise import haversine_distances

from gwselect import MissingDataWarning, SparseNeighborhoodWarning, datasets, gwr

DATA, FORMULA, _ = scattered(90)


@pytest.fixture(scope="module")
def fit():
    return gwr(FORMULA, DATA, XY, bw=60)


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        lambda table: polars.from_pandas(table).lazy(),
        pyarrow.Table.from_pandas,
        lambda table: table.to_dict("list"),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.rename(columns=lambda name: f" {name.upper()} "),
    ],
)
def test_every_kind_of_table(fit, convert):
    other = gwr(FORMULA, convert(DATA), XY, bw=60)
    assert_frame_equal(other.params, fit.params)
    assert_series_equal(fit.predict(convert(DATA)), fit.predict(DATA))


def test_a_path_is_a_table(fit, tmp_path):
    DATA.to_csv(path := tmp_path / "data.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    assert_frame_equal(gwr(FORMULA, path, XY, bw=60).params, fit.params, check_exact=True)
    assert_series_equal(fit.predict(str(path)), fit.predict(DATA))


@pytest.mark.parametrize(
    "coords",
    [
        list(XY),
        DATA[list(XY)].to_numpy().tolist(),
        DATA[list(XY)].to_numpy(),
        DATA[list(XY)][::-1],
        (DATA["u"], DATA["v"]),
        geopandas.GeoSeries.from_xy(DATA["u"], DATA["v"]),
    ],
)
def test_every_kind_of_coordinates(fit, coords):
    assert_frame_equal(gwr(FORMULA, DATA, coords, bw=60).params, fit.params)


@pytest.mark.parametrize("bw", [np.int32(60), 60.0, np.float32(60)])
def test_every_kind_of_whole_number(fit, bw):
    assert_frame_equal(gwr(FORMULA, DATA, XY, bw=bw).params, fit.params)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ((170 + 20 * DATA["u"] + 180) % 360 - 180, 20 * DATA["v"]),
        ((20 * DATA["u"] - 10) % 360, 20 * DATA["v"]),
        (360 * DATA["u"], (80 + 11 * DATA["v"]).clip(upper=90)),
        (360 * DATA["u"] - 180, 180 * DATA["v"] - 90),
    ],
    ids=["date line", "0 to 360", "pole", "globe"],
)
@pytest.mark.parametrize("names", [("lon", "lat"), ("lat", "lon")])
def test_great_circle_distances(lon, lat, names):
    means = gwr("y ~ 1", DATA.assign(lon=lon, lat=lat), names, bw=40)
    distances = 6371.0088 * haversine_distances(np.radians(np.column_stack([lat, lon])))
    radius = np.sort(distances)[:, [39]]
    weights = np.maximum(1 - (distances / radius) ** 2, 0) ** 2
    np.testing.assert_allclose(means.local["bandwidth"], radius[:, 0], 1e-9)
    np.testing.assert_allclose(means.params["Intercept"], weights @ DATA["y"] / weights.sum(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bw": float("nan")}, "bw must be a finite number"),
        ({"bw": 60.5}, "whole number"),
        ({"bw": 91}, "90 rows"),
        ({"bw": 1.5, "bw_type": "share"}, "below 1"),
        ({"bw": 50, "bw_range": (20, 60)}, "not both"),
        ({"bw_range": (60, 20)}, "in that order"),
        ({"kernel": "square"}, "kernel must be one of"),
        ({"penalty": "ridge"}, "penalty must be one of"),
        ({"penalty": "enet", "l1_ratio": 0}, "above 0"),
        ({"l1_ratio": 0.5}, "only to penalty"),
        ({"keep": "x11"}, "Did you mean 'x1'"),
        ({"degree": 2}, "degree"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"weights": [1, 2]}, "each of the 90 rows"),
        ({"coords": None}, "coords is needed"),
        ({"coords": ("u", "w")}, "no column 'w'"),
        ({"coords": ("u", "u")}, "twice"),
        ({"coords": np.zeros((89, 2))}, r"\(90, 2\)"),
        ({"coords": np.ones((90, 2))}, "same coordinates"),
        ({"coords": 100 * DATA[list(XY)], "longlat": True}, "Latitude.*between -90 and 90.*row"),
        ({"data": DATA.to_numpy()}, "data must be"),
        ({"data": DATA[:0]}, "no rows"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gwr(FORMULA, **{"data": DATA, "coords": XY} | options)


def test_predicting_many_rows_one_row_and_twice(fit):
    before = fit.to_frame()
    many = pd.concat([DATA] * 5)
    for _ in range(2):
        assert_series_equal(fit.predict(many), pd.concat([fit.fittedvalues] * 5), check_names=False)
    np.testing.assert_allclose(fit.predict(DATA[7:8]), fit.fittedvalues[7:8])
    assert fit.predict(DATA[:0]).empty
    assert_frame_equal(fit.to_frame(), before)


def test_predicting_in_another_crs():
    counties = datasets.load_georgia(geometry=True)
    counties = counties.set_geometry(counties.centroid)
    model = gwr("PctPov ~ PctBlack", counties)
    np.testing.assert_allclose(model.predict(counties.to_crs(4267)), model.fittedvalues, 1e-6)


def test_rows_that_cannot_be_predicted_are_nan_with_a_warning():
    model = gwr(FORMULA, DATA, XY, bw=0.7, bw_type="distance")
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 2"):
        far = model.predict(DATA[:2].assign(u=[99, DATA["u"][1]]))
    with pytest.warns(MissingDataWarning, match="1 of 2"):
        gapped = model.predict(DATA[:2].assign(x1=[np.nan, DATA["x1"][1]]))
    for predicted in far, gapped:
        np.testing.assert_allclose(predicted, [np.nan, model.fittedvalues[1]])


@pytest.mark.parametrize(("term", "level"), [("g", "elsewhere"), ("factor(k)", 17)])
def test_an_unseen_level_is_named(term, level):
    data = DATA.assign(g=["a", "b"] * 45, k=[1, 2, 3] * 30)
    model = gwr(f"y ~ {term}", data, XY, bw=60)
    with pytest.raises(ValueError, match=f"never saw.*{level}"):
        model.predict(data[:1].assign(g="elsewhere", k=17))
