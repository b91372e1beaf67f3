"""Shapefiles, GeoJSON and workbooks hold what a CSV does."""

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gwselect import datasets, gwr, read
from gwselect._cli import main
from gwselect._files.shapefile import short_names

FORMULA = "PctPov ~ population_density + population_decline + settlement"
FIT = ["fit", "in.gpkg", FORMULA, "--bw", "120", "--out"]


@pytest.fixture
def layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = datasets.load_georgia(geometry=True)
    layer = data[["PctPov", "geometry"]].assign(
        population_density=data["PctRural"].mask(data.index == data.index[3]),
        population_decline=data["PctEld"],
        settlement=np.resize(["city", "town", "village"], 159),
        note=["=1+1", "Łódź", *["x"] * 157],
        code=10**17 + np.arange(159),
        seen=pd.Timestamp("2020-01-31 10:00", tz="UTC"),
    )
    layer.to_file("in.gpkg")
    assert main([*FIT, "expected.csv"]) == 0
    return layer


pytestmark = pytest.mark.filterwarnings("ignore::gwselect.MissingDataWarning")


def assert_same_numbers(table):
    expected = pd.read_csv("expected.csv")
    for name in expected.filter(regex="^(coef|se|t|p|selected)_|resid"):
        assert_allclose(
            table[name].astype(float), expected[name].astype(float), 1e-12, 1e-14, err_msg=name
        )
    assert (
        table["note"][:2].tolist() == ["=1+1", "Łódź"] and table["coef_Intercept"].isna().sum() == 1
    )


def test_a_shapefile_has_distinct_short_names_and_their_key(layer, tmp_path):
    (tmp_path / "out.qix").write_text("an index of other shapes")
    assert main([*FIT, "out.shp"]) == 0
    found, key = geopandas.read_file("out.shp"), pd.read_csv("out_fields.csv", index_col="field")
    assert list(found)[:-1] == list(key.index) and key.index.str.len().max() == 10
    assert (
        key["column"]["b_settown"] == "coef_settlement[T.town]"
        and key["column"]["PctPov"] == "PctPov"
    )
    assert_same_numbers(found.rename(columns=key["column"]))
    assert found.crs == layer.crs and found.geom_equals(layer.geometry, align=False).all()
    assert found["code"].tolist() == layer["code"].tolist() and not (tmp_path / "out.qix").exists()


def test_short_names_never_collide():
    rng = np.random.default_rng(0)
    parts = ["coef_", "Pop", "pop", "ulation", "é", "人口", "[T.", "2", " ", "_"]
    for _ in range(50):
        names = list(
            dict.fromkeys("".join(rng.choice(parts, rng.integers(1, 6))) for _ in range(60))
        )
        short = pd.Series(short_names(names))
        assert (
            short.str.lower().is_unique and short.str.fullmatch("[A-Za-z][A-Za-z0-9_]{0,9}").all()
        )


def test_what_a_shapefile_cannot_hold_is_said(layer, tmp_path, capsys):
    layer.assign(note="long " * 60).to_file("in.gpkg")
    assert main([*FIT, "out.shp"]) == 1 and "'note' has text too long" in capsys.readouterr().err
    assert not list(tmp_path.glob("out*"))
    layer.assign(population_decline=1e14 * layer["population_decline"]).to_file("in.gpkg")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gwselect._files.shapefile.warn", print)
        assert main([*FIT, "out.shp"]) == 0
    assert "lost digits of coef_population_decline" in capsys.readouterr().out
    layer.drop(columns="geometry").assign(x=layer.centroid.x, y=layer.centroid.y).to_csv(
        "a_fields.csv"
    )
    assert main(["fit", "a_fields.csv", FORMULA, "--coords", "x", "y", "--out", "a.shp"]) == 1
    assert "it is an input" in capsys.readouterr().err


def test_geojson_is_in_degrees(layer):
    assert main([*FIT, "out.geojson"]) == 0
    found = geopandas.read_file("out.geojson")
    assert_same_numbers(found)
    assert_allclose(found.total_bounds, layer.to_crs(4326).total_bounds)


def test_a_workbook_keeps_text_as_text(layer):
    assert main([*FIT, "out.xlsx"]) == 0
    assert_same_numbers(pd.read_excel("out.xlsx"))
    names, cells = list(openpyxl.load_workbook("out.xlsx").active.iter_rows(max_row=2))
    first = {name.value: cell for name, cell in zip(names, cells, strict=True)}
    assert first["note"].data_type == "s" and first["code"].value == str(10**17)
    assert_allclose(read("out.xlsx")["resid"], pd.read_csv("expected.csv")["resid"])


def test_predictions_go_out_with_their_intervals_and_coefficients(layer):
    fit = gwr(FORMULA, layer, bw=120)
    fit.save("fit.gws")
    flags = ["--interval", "confidence", "--coefficients", "--out", "out.xlsx"]
    assert main(["predict", "fit.gws", "in.gpkg", *flags]) == 0
    found = pd.read_excel("out.xlsx")
    assert_allclose(
        found[["predicted", "lower", "upper"]], fit.predict(layer, interval="confidence")
    )
    assert_allclose(found["coef_population_decline"].drop(3), fit.params["population_decline"])
