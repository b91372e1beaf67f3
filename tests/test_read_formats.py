"""Workbooks, Parquet and GIS files."""

import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gwselect import read

geopandas = pytest.importorskip("geopandas")
openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

pytestmark = pytest.mark.filterwarnings("error::gwselect.GWSelectWarning")

TABLE = pd.DataFrame(
    {"zip": ["01067", "80331"], "town": ["Doña Ana", "Köln"], "n": [1500, 6], "rate": [0.1, -2.25]}
)
ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
PLACES = geopandas.GeoDataFrame(
    TABLE, geometry=geopandas.points_from_xy([5e5, 6e5], [4e6, 5e6]), crs=32616
)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def zipped(folder, **layers):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for name, table in layers.items():
            table.to_file(folder / f"{name}.shp")
            for part in folder.glob(f"{name}.*"):
                archive.write(part, f"export/{part.name}")
            archive.writestr(f"__MACOSX/export/._{name}.shp", "")
    return folder / "all.zip"


def assert_places(table):
    assert_frame_equal(pd.DataFrame(table[list(TABLE)]), TABLE, check_dtype=False, check_exact=True)
    assert list(table) == list(PLACES)
    assert table.crs.to_epsg() == 32616
    assert table.geometry.x.tolist() == [5e5, 6e5]


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"data": [["Towns"], [], *ROWS[:2], [], ROWS[2]]},
        {"data": [[None, *row, " "] for row in ROWS]},
        {"data": [[f" {cell} " for cell in row] for row in ROWS]},
        {"data": [ROWS[0], ["01067", "Doña Ana", "1.500", "0,1"], ROWS[2]]},
        {"notes": [["Read me"], ["From the census"]], "data": ROWS},
    ],
    ids=["clean", "title", "empty columns", "all text", "decimal commas", "notes sheet"],
)
def test_workbook_gives_the_clean_table(tmp_path, sheets):
    assert_frame_equal(read(workbook(tmp_path, **sheets)), TABLE, check_exact=True)


def test_workbook_codes_shown_with_zeros_stay_text(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, data=ROWS))
    book["data"]["A2"], book["data"]["A3"] = 1067, 80331
    book["data"]["A2"].number_format = "00000"
    book.save(path)
    assert_frame_equal(read(path), TABLE)


@pytest.mark.parametrize("marker", [None, "NA", "#N/A", "."])
def test_workbook_missing_values(tmp_path, marker):
    table = read(workbook(tmp_path, data=[["a", "b"], [1, 2.5], [2, marker]]))
    assert_frame_equal(table, pd.DataFrame({"a": [1, 2], "b": [2.5, None]}))


def test_workbook_formula_without_a_result_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Cell B2 has a formula"):
        read(workbook(tmp_path, data=[["a", "b"], [1, "=A2*2"]]))


@pytest.mark.parametrize("sheet", ["new", 2])
def test_several_sheets_need_a_choice(tmp_path, sheet):
    path = workbook(tmp_path, old=ROWS[:2], new=ROWS)
    with pytest.raises(ValueError, match=r"'old', 'new'.*sheet="):
        read(path)
    assert_frame_equal(read(path, sheet=sheet), TABLE)


@pytest.mark.parametrize("table", [TABLE, TABLE.set_index("zip"), TABLE.set_axis([7, 3])])
def test_parquet(tmp_path, table):
    table.to_parquet(tmp_path / "t.parquet")
    assert_frame_equal(read(tmp_path / "t.parquet"), TABLE, check_exact=True)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet"])
def test_layers_keep_values_and_crs(tmp_path, suffix):
    path = tmp_path / f"places.{suffix}"
    (PLACES.to_parquet if suffix == "parquet" else PLACES.to_file)(path)
    assert_places(read(path))


def test_zipped_shapefile(tmp_path):
    assert_places(read(zipped(tmp_path, places=PLACES)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_geojson_encodings(tmp_path, encoding):
    (tmp_path / "t.geojson").write_text(PLACES.to_json(ensure_ascii=False), encoding)
    assert_places(read(tmp_path / "t.geojson"))


def test_shapefile_encoding_can_be_named(tmp_path):
    PLACES.assign(town=["Łódź", "Brno"]).to_file(tmp_path / "t.shp", encoding="cp1250")
    (tmp_path / "t.cpg").unlink()
    assert read(tmp_path / "t.shp", encoding="cp1250")["town"][0] == "Łódź"


@pytest.mark.parametrize("kind", ["gpkg", "zip"])
def test_several_layers_need_a_choice(tmp_path, kind):
    layers = {"old": PLACES.head(1), "new": PLACES}
    path = zipped(tmp_path, **layers) if kind == "zip" else tmp_path / "all.gpkg"
    if kind == "gpkg":
        for name, table in layers.items():
            table.to_file(path, layer=name)
    with pytest.raises(ValueError, match=r"several layers.*layer="):
        read(path)
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        read(path, layer="neww")
    assert_places(read(path, layer="new"))


def test_incomplete_shapefile_is_refused(tmp_path):
    PLACES.to_file(path := tmp_path / "t.shp")
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ValueError, match="cut short"):
        read(path)
    (tmp_path / "t.dbf").unlink()
    with pytest.raises(ValueError, match=r"t\.dbf is missing"):
        read(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("t.xlsx", "not an xlsx workbook"),
        ("t.parquet", "not a parquet file"),
        ("t.gpkg", "not a GeoPackage"),
        ("t.zip", "damaged"),
        ("t.geojson", "not valid JSON"),
        ("t.xls", "Save it as .xlsx"),
        ("t.dbf", "path of the .shp"),
    ],
)
def test_wrong_content_or_format_is_refused(tmp_path, name, message):
    (tmp_path / name).write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "no file"), ("", "is a folder")])
def test_path_must_be_a_file(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)
