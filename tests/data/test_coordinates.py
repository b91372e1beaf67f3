"""Coordinates are read by name and CRS, and new places are checked against the map."""

from functools import partial

import geopandas
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from reference.plain import XY, scattered

from gwselect import (
    GWSelectWarning,
    SparseNeighborhoodWarning,
    datasets,
    gw_lasso,
    gw_ridge,
    gwr,
    load,
    multiscale_gwr,
    svcp,
)
from gwselect._cli import main

DATA, FORMULA, _ = scattered(90, p=2)
NIGERIA = DATA.assign(lon=3 + 11 * DATA["u"], lat=4 + 10 * DATA["v"])
KANSAS = DATA.assign(lon=-101 + 10 * DATA["u"], lat=34 + 7 * DATA["v"])
UTM = DATA.assign(u=5e5 + 3e5 * DATA["u"], v=34e5 + 4e5 * DATA["v"])
AROUND_ORIGIN = DATA.assign(u=4e6 * DATA["u"] - 2e6, v=2.6e6 * DATA["v"] - 1.2e6)
MODELS = [
    pytest.param(partial(gwr, bw=50), id="gwr"),
    pytest.param(partial(gw_ridge, bw=50), id="ridge"),
    pytest.param(partial(gw_lasso, bw=50, shrinkage="global"), id="lasso"),
    pytest.param(multiscale_gwr, id="multiscale", marks=pytest.mark.slow),
    pytest.param(partial(svcp, draws=20, warmup=20, seed=1), id="svcp", marks=pytest.mark.slow),
]
plain = partial(gwr, FORMULA, bw=50, penalty="none")


def layer(table, crs=4326):
    points = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326)
    return geopandas.GeoDataFrame(table, geometry=points).to_crs(crs)


def reopened(fit, folder):
    fit.save(folder / "fit.gws")
    return load(folder / "fit.gws")


@pytest.mark.parametrize("coords", [DATA[list(XY)].to_numpy(), DATA[list(XY)], XY])
def test_predictors_are_not_coordinates(coords):
    with pytest.raises(ValueError, match="coords is needed"):
        plain(DATA, coords).predict(DATA[["x1", "x2"]])


@pytest.mark.parametrize("longlat", [None, False])
@pytest.mark.parametrize("names", [["lat", "lon"], ["lon", "lat"]])
@pytest.mark.parametrize("apart", [False, True])
def test_pairs_follow_the_order_of_the_fit(names, longlat, apart, tmp_path):
    fit = plain(NIGERIA, NIGERIA[names] if apart else names, longlat=longlat)
    fit, pairs = reopened(fit, tmp_path), NIGERIA[names].to_numpy()
    assert_allclose(pd.concat(fit.at([pair]).params for pair in pairs[:20]), fit.params[:20])
    assert_allclose(fit.predict(NIGERIA, pairs), fit.fittedvalues)
    assert_allclose(fit.at(NIGERIA[names[::-1]]).params, fit.params)
    grid = fit.grid(8)
    assert_allclose(grid.min() + grid.max(), pairs.min(axis=0) + pairs.max(axis=0), atol=0.1)
    for other in grid.to_numpy(), grid.iloc[:, ::-1] if not apart else grid:
        assert_allclose(fit.at(other).params, fit.at(grid).params)


@pytest.mark.parametrize("coords", [XY, DATA[list(XY)], (DATA["u"], DATA["v"])])
def test_the_fits_own_names_go_by_name(coords, tmp_path):
    fit = reopened(plain(DATA, coords), tmp_path)
    assert_allclose(fit.predict(DATA, ("v", "u")), fit.fittedvalues)
    assert_allclose(fit.at(DATA[["v", "u"]]).params, fit.params)
    assert_allclose(fit.at({"v": DATA["v"], "u": DATA["u"]}).params, fit.params)


def test_an_impossible_latitude_recalls_the_order():
    with pytest.raises(ValueError, match=r"coords\[:, 0\].*pairs as latitude, longitude"):
        plain(KANSAS, ("lat", "lon")).at([(-96, 38)])


def test_named_columns_win_over_the_geometry():
    counties = datasets.load_georgia(geometry=True)
    fit = gwr("PctPov ~ PctBlack", counties, ("X", "Y"), bw=40)
    assert_allclose(fit.predict(counties), fit.fittedvalues)
    points = geopandas.points_from_xy(counties["X"], counties["Y"], crs=counties.crs)
    moved = counties.drop(columns=["X", "Y"]).set_geometry(points).to_crs(4269)
    assert_allclose(fit.predict(moved), fit.fittedvalues, 1e-5)


def test_a_geometry_of_unknown_relation_is_refused():
    albers = layer(KANSAS, "ESRI:102003")
    in_km = albers.assign(X=albers.geometry.x / 1000, Y=albers.geometry.y / 1000)
    for table in in_km, pd.DataFrame(in_km.drop(columns="geometry")):
        with pytest.raises(ValueError, match="not known to be in the CRS"):
            plain(table, ("X", "Y")).predict(albers)


@pytest.mark.parametrize(("names", "longlat"), [(["lon", "lat"], None), (["X", "Y"], True)])
def test_degrees_never_take_a_projected_crs(names, longlat):
    albers = layer(KANSAS.assign(X=KANSAS["lon"], Y=KANSAS["lat"]), "ESRI:102003")
    fit = plain(albers, names, longlat=longlat)
    for table in albers, albers.drop(columns=names):
        assert_allclose(fit.predict(table), fit.fittedvalues, 1e-5)
    placed = fit.at([(-96, 38)]).to_geodataframe().to_crs(4326)
    assert_allclose(placed.get_coordinates(), [[-96, 38]])


def test_a_projected_fit_takes_named_degrees():
    fit = plain(layer(KANSAS, "ESRI:102003"))
    assert_allclose(fit.predict(KANSAS, ("lat", "lon")), fit.fittedvalues, 1e-5)


@pytest.mark.parametrize("crs", [4807, 4805], ids=["grads from Paris", "degrees from Ferro"])
@pytest.mark.parametrize("coords", [None, ("X", "Y")])
def test_other_units_and_meridians(crs, coords, tmp_path):
    europe = DATA.assign(lon=1 + 4 * DATA["u"], lat=44 + 5 * DATA["v"])
    table = layer(europe, crs)
    table = table.assign(X=table.geometry.x, Y=table.geometry.y)
    fit, expected = reopened(plain(table, coords), tmp_path), plain(europe, ("lon", "lat"))
    assert_allclose(fit.local["bandwidth"], expected.local["bandwidth"], 1e-3)
    assert_allclose(fit.predict(table), fit.fittedvalues)
    for places in europe[["lon", "lat"]], table.geometry, fit.to_frame().iloc[:, :2]:
        assert_allclose(fit.at(places).params, expected.params, atol=2e-3)
    cells = fit.at(fit.grid(8)).to_geodataframe().to_crs(4326)
    assert_allclose(cells.get_coordinates().mean(), [3, 46.5], atol=0.3)


@pytest.mark.parametrize(
    ("shape", "longitude"),
    [
        (shapely.box(-100, 0, 102, 10), 1),
        (shapely.box(-180, 0, 180, 10), 0),
        (shapely.box(-170, 0, 160, 10).segmentize(10), -5),
        (shapely.box(-110, 0, -10, 10) | shapely.box(20, 0, 120, 10), 5),
        (shapely.box(176, 0, 180, 10) | shapely.box(-180, 0, -170, 10), -177),
        (shapely.box(-10, 0, 180, 10) | shapely.box(-180, 0, -170, 10), 90),
        (shapely.box(0, 0, 10, 10) | shapely.box(356, 0, 360, 10), 3),
        (shapely.box(170, 0, -174, 10), 178),
    ],
)
def test_centroids_of_wide_and_cut_shapes(shape, longitude):
    table = layer(NIGERIA)
    table.loc[0, "geometry"] = shape
    assert_allclose(plain(table).to_frame().iloc[0, :2].astype(float), [longitude, 5], atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning", "ignore:.*too few neighbours")
def test_every_model_warns_of_far_places_and_notes_degrees(model, tmp_path):
    table = KANSAS.assign(u=KANSAS["lon"], v=KANSAS["lat"])
    fit = reopened(model(FORMULA, table, XY), tmp_path)
    assert "longlat=True" in fit.summary().as_text()
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 2 new places lie far"):
        fit.at([(-96, 38), (-20, 0)])
    with pytest.warns(SparseNeighborhoodWarning, match="90 of 90 new places.*swapped"):
        fit.predict(table, table[["v", "u"]].to_numpy())


@pytest.mark.parametrize(
    ("table", "change", "cause"),
    [
        (UTM, lambda xy: xy[:, ::-1], r"swapped.*\(u, v\)"),
        (UTM, lambda xy: xy / 1000, "kilometres and the fit in metres"),
        (UTM, lambda xy: xy / 0.3048, "feet and the fit in metres"),
        (UTM, lambda xy: KANSAS[["lon", "lat"]].to_numpy(), "in degrees"),
        (UTM, lambda xy: xy + 2e6, "Check their units"),
        (AROUND_ORIGIN, lambda xy: xy[:, ::-1], "swapped"),
        (AROUND_ORIGIN, lambda xy: xy / 1000, "kilometres"),
        (AROUND_ORIGIN, lambda xy: xy[:1] / 1000, "kilometres"),
        (AROUND_ORIGIN, lambda xy: KANSAS[["lon", "lat"]].to_numpy(), "in degrees"),
        (DATA.assign(u=10 * DATA["u"]), lambda xy: xy[:, ::-1], "swapped"),
    ],
)
def test_the_likely_cause_is_named(table, change, cause):
    fit = plain(table, XY)
    with pytest.warns(SparseNeighborhoodWarning, match=cause) as caught:
        fit.at(change(table[list(XY)].to_numpy()))
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*too few neighbours")
@pytest.mark.parametrize(("place", "cause"), [((96, 38), "sign"), ((38, -89), "swapped")])
def test_the_likely_cause_on_the_globe(place, cause):
    table = KANSAS.assign(lon=KANSAS["lon"] + 7 * (cause == "swapped"))
    with pytest.warns(SparseNeighborhoodWarning, match=cause):
        plain(table, ("lon", "lat")).at([place])


@pytest.mark.parametrize("table", [DATA, UTM, AROUND_ORIGIN, DATA.assign(u=50 * DATA["u"] ** 2)])
def test_ordinary_new_places_are_quiet(table):
    west = table["u"] < table["u"].median()
    fit = gwr(FORMULA, table[west], XY, bw=40, kernel="exponential")
    assert fit.predict(table[~west]).notna().all()
    assert fit.at(fit.grid()).params.notna().all(axis=None)


def test_only_likely_degrees_get_a_note():
    table = KANSAS.assign(u=KANSAS["lon"], v=KANSAS["lat"])
    equatorial = NIGERIA.assign(u=NIGERIA["lon"], v=NIGERIA["lat"])
    fits = [plain(each, XY) for each in (DATA, UTM, equatorial)]
    for fit in *fits, plain(table, XY, longlat=False), plain(table, XY, longlat=True):
        assert "taken as planar" not in fit.summary().as_text()


@pytest.mark.filterwarnings("default::gwselect.GWSelectWarning")
def test_the_command_line_warns_of_far_places(tmp_path, capsys):
    plain(UTM, XY).save(saved := tmp_path / "fit.gws")
    UTM.assign(u=UTM["u"] / 1000, v=UTM["v"] / 1000).to_csv(new := tmp_path / "km.csv", index=False)
    assert main(["predict", str(saved), str(new), "--out", str(tmp_path / "out.csv")]) == 0
    assert capsys.readouterr().err.count("90 of 90 new places") == 1


def layer_in(crs):
    """Its columns repeat its geometry."""
    points = geopandas.points_from_xy(11.5 + DATA["u"], 48 + DATA["v"], crs=4326).to_crs(crs)
    return geopandas.GeoDataFrame(DATA.assign(X=points.x, Y=points.y), geometry=points)


@pytest.mark.parametrize(
    ("own", "other"), [(32632, 32633), (32632, 4326), (4326, 32633), (32632, 23032)]
)
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_a_new_layer_s_columns_are_in_its_own_crs(model, own, other):
    fit, new = model(FORMULA, layer_in(own), ("X", "Y")), layer_in(other)
    for table in new, new[:1], layer_in(own).to_crs(other):  # The last keeps the fit's columns.
        assert_allclose(fit.predict(table), fit.fittedvalues[table.index], atol=1e-5)
    assert_allclose(fit.at(new).params, fit.params, atol=1e-5)


def test_columns_in_another_crs_that_cannot_be_converted():
    with pytest.raises(ValueError, match=r"formula uses the column 'X'.* zone 33N"):
        gwr("y ~ x1 + X", layer_in(32632), ("X", "Y"), bw=80).predict(layer_in(32633))
    with pytest.warns(GWSelectWarning) as caught:
        gwr(FORMULA, layer_in(32632), ("Y", "X"), bw=80).predict(layer_in(32633))
    assert "zone 33N, but the fit's layer was in" in str(caught[0].message)


def test_a_polygon_that_crosses_itself():
    layer = layer_in(32632)
    x, y = layer.loc[3, ["X", "Y"]]
    bow_tie = shapely.Polygon([(x, y), (x + 200, y + 200), (x + 200, y), (x, y + 201)])
    touching = shapely.Polygon([(x, y), (x + 9, y), (x + 20, y), (x + 9, y), (x + 9, y + 9)])
    layer["geometry"] = [*layer.buffer(100)[:3], bow_tie, touching, *layer.buffer(100)[5:]]
    assert not bow_tie.envelope.contains(bow_tie.centroid) and not touching.is_valid
    with pytest.warns(GWSelectWarning, match=r"1 of 90 polygons cross .* row 3"):
        fit = gwr(FORMULA, layer, bw=80)
    assert_allclose(fit.to_frame().loc[3, ["x", "y"]].astype(float), [x + 100, y + 100], atol=1)
