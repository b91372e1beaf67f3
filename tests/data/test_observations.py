"""Tables, coordinates and arguments, when fitting and when predicting."""

import esda
import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from libpysal.graph import Graph
from libpysal.weights import KNN, w_subset
from pandas.testing import assert_frame_equal, assert_series_equal
from reference.plain import XY, scattered
from sklearn.metrics.pairwise import haversine_distances

from gwselect import GWSelectWarning, MissingDataWarning, SparseNeighborhoodWarning, datasets, gwr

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


SORTED = DATA.sort_values("x1")
LABELLED = {
    "weights": DATA["a"],
    "offset": DATA["a"],
    "coords": DATA[list(XY)],
    "oracle": DATA[["x1", "x2", "x3", "x4"]] > 0,
}


@pytest.mark.parametrize("argument", LABELLED)
def test_labelled_inputs_are_matched_by_label(argument):
    def params(data, value):
        return gwr(FORMULA, data, **{"coords": XY, "bw": 60, argument: value}).params

    value, part = LABELLED[argument], SORTED[:80]
    expected = params(part, value.loc[part.index].to_numpy())
    assert_frame_equal(params(part, value), expected)
    assert_frame_equal(params(part, value.loc[part.index].reset_index(drop=True)), expected)
    with pytest.raises(ValueError, match=f"{argument} is matched.*lacks 5 of the 90 rows"):
        params(SORTED, value.set_axis(value.index + 5))
    # A table without labels of its own has nothing to match.
    with pytest.warns(GWSelectWarning, match=f"{argument} .* taken in order"):
        assert_frame_equal(params(DATA, value.set_axis(value.index + 5)), params(DATA, value))
    with pytest.raises(ValueError, match="repeats some"):
        params(part, pd.concat([value, value[:1]]))


def test_tables_without_labels_go_by_position(fit):
    u, v = SORTED["u"], SORTED["v"]
    for coords in (
        polars.from_pandas(SORTED[list(XY)]),
        {"u": u.to_numpy(), "v": v.to_numpy()},
        (u, v.sort_index()),
    ):
        assert_frame_equal(gwr(FORMULA, SORTED, coords, bw=60).params, fit.params.loc[u.index])


def nearest(table, **options):
    weights = KNN.from_array(table[list(XY)].to_numpy(), k=5, **options)
    weights.transform = "r"
    return weights


@pytest.mark.parametrize("labels", [DATA.index, "p" + DATA.index.astype(str)])
@pytest.mark.parametrize(
    "convert",
    [
        lambda w: w,
        Graph.from_W,
        lambda w: pd.DataFrame(w.full()[0], w.id_order, w.id_order).iloc[:, ::-1],
    ],
)
def test_spatial_weights_are_matched_by_label(labels, convert):
    data = DATA.assign(y=DATA["y"] + np.sin(9 * DATA["u"])).set_axis(labels)
    weights, shuffled = nearest(data, ids=list(labels)), data.sort_values("x1")
    model = gwr(FORMULA, shuffled, XY, bw=80)
    expected = esda.Moran(model.resid[labels], weights, permutations=0).I
    assert expected > 0.2
    for given in convert(weights), convert(nearest(shuffled)):
        assert model.moran(given)["statistic"] == pytest.approx(expected)

    with pytest.warns(MissingDataWarning):
        model = gwr(FORMULA, shuffled.assign(y=data["y"].iloc[3:]), XY, bw=80)
    kept = w_subset(weights, list(labels[3:]), silence_warnings=True)
    expected = esda.Moran(model.resid[kept.id_order], kept, permutations=0).I
    for given in convert(weights), convert(nearest(shuffled)):
        assert model.moran(given)["statistic"] == pytest.approx(expected)


def test_spatial_weights_with_other_labels(fit):
    with pytest.raises(ValueError, match="lacks 5 of the 90 rows"):
        gwr(FORMULA, SORTED, XY, bw=60).moran(nearest(DATA, ids=list(range(5, 95))))
    assert_series_equal(fit.moran(nearest(DATA, ids=list(range(1, 91)))), fit.moran(5))
    codes = list(range(1000, 1090))
    assert_series_equal(fit.moran(nearest(DATA, ids=codes)), fit.moran(5))
    assert_series_equal(fit.moran(nearest(SORTED, ids=list(map(str, SORTED.index)))), fit.moran(5))
    with pytest.warns(GWSelectWarning, match="hardly nearer than expected by chance"):
        fit.moran(nearest(SORTED, ids=codes))


def test_an_offset_is_never_counted_twice(fit):
    with pytest.raises(ValueError, match=r"offset\(a\) already"):
        gwr("y ~ x1 + offset(a)", DATA, XY, bw=60).predict(DATA, offset="a")
    both = gwr("y ~ x1 + offset(a)", DATA, XY, bw=60, offset=DATA["x2"].to_numpy())
    np.testing.assert_allclose(both.predict(DATA, offset="x2"), both.fittedvalues)
    np.testing.assert_allclose(fit.predict(DATA, offset="a"), fit.fittedvalues + DATA["a"])


def through_feather(table, folder):
    table.write_ipc(folder / "table.feather", compat_level=polars.CompatLevel.oldest())
    return folder / "table.feather"


def through_parquet(table, folder):
    table.write_parquet(folder / "data.parquet", row_group_size=2)
    return folder / "data.parquet"


@pytest.mark.parametrize(
    "convert",
    [
        lambda table, _: table,
        lambda table, _: table.lazy(),
        lambda table, _: table.to_arrow(),
        lambda table, _: table.to_pandas(use_pyarrow_extension_array=True),
        through_parquet,
        through_feather,
    ],
)
@pytest.mark.parametrize(
    ("kind", "levels"), [(polars.Categorical, "abc"), (polars.Enum(list("cab")), "cab")]
)
def test_levels_do_not_depend_on_the_order_of_rows(convert, kind, levels, tmp_path):
    data = DATA.assign(g=list("bac") * 30)
    declared = data.assign(g=pd.Categorical(data["g"], list(levels)))
    expected = gwr("y ~ x1 + g", declared, XY, bw=60)
    for step in 1, -1:
        table = polars.from_pandas(data[::step]).with_columns(polars.col("g").cast(kind))
        model = gwr("y ~ x1 + g", convert(table, tmp_path), XY, bw=60)
        assert_frame_equal(model.params[::step].reset_index(drop=True), expected.params)
        np.testing.assert_allclose(model.predict(convert(table, tmp_path)), model.fittedvalues)


def test_a_pandas_category_keeps_its_order_in_parquet(tmp_path):
    DATA.assign(g=pd.Categorical(list("bac") * 30, list("cab"))).to_parquet(tmp_path / "g.parquet")
    model = gwr("y ~ g", tmp_path / "g.parquet", XY, bw=60)
    assert list(model.params) == ["Intercept", "g[T.a]", "g[T.b]"]
