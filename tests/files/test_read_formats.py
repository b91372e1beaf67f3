"""Workbooks, Parquet and GIS files."""

import json
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reference import FIXTURES

from gwselect import GWSelectWarning, read
from gwselect._cli import main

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
        ("t.shx", "path of the .shp"),
        ("t.dbf", "not a dBase table"),
        ("t.fgb", "not a FlatGeobuf"),
        ("t.dta", "not a .dta file"),
        ("t.sav", "not a .sav file"),
        ("t.rds", "R's data"),
        ("t.feather", "Arrow"),
        ("t.csv.gz", "gzip"),
        ("t.csv.xz", "damaged"),
        ("t.dta.gz", "unpacked first"),
        ("t.geojsonl", "not valid JSON"),
        ("t.mdb", "does not read .mdb"),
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


@pytest.mark.parametrize("folder", ["plain", "done!", "50% #1?"])
@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb", "gdb", "feather", "zip"])
@pytest.mark.filterwarnings("ignore:Field n of type Integer64")
def test_more_layers_in_any_folder(tmp_path, folder, suffix):
    (made := tmp_path / "made").mkdir()
    file = made / f"all.{suffix}"
    if suffix == "zip":
        zipped(made, places=PLACES)
    elif suffix == "feather":
        PLACES.to_feather(file)
    else:
        PLACES.to_file(file, driver="OpenFileGDB" if suffix == "gdb" else None)
    table = read(made.rename(tmp_path / folder) / file.name)
    assert_places(table.sort_values("zip", ignore_index=True))  # FlatGeobuf sorts by place.


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_a_layer_is_written_into_a_folder_with_an_exclamation_mark(tmp_path, suffix):
    (folder := tmp_path / "done!").mkdir()
    rows = pd.DataFrame({"lon": range(9), "lat": [1, 3, 2] * 3, "y": [1, 5, 2, 4, 3, 8, 6, 7, 9]})
    rows.to_csv(source := folder / "in.csv", index=False)
    out = folder / f"out.{suffix}"
    assert not main(
        ["fit", str(source), "y ~ 1", "--coords", "lon", "lat", "--bw=8", f"--out={out}"]
    )
    assert read(out).geometry.x.tolist() == list(range(9)) and not list(folder.glob(".*"))


def test_a_dbase_table_and_a_feather_table(tmp_path):
    PLACES.to_file(tmp_path / "t.shp")
    for suffix in "shp", "shx":
        (tmp_path / f"t.{suffix}").unlink()
    TABLE.to_feather(tmp_path / "t.feather")
    for name in "t.dbf", "t.feather":
        assert_frame_equal(read(tmp_path / name), TABLE)


@pytest.mark.parametrize("start", ["", "\x1e"])
def test_geojson_lines(tmp_path, start):
    features = json.loads(PLACES.to_crs(4326).to_json())["features"]
    (tmp_path / "t.geojsonl").write_text("".join(f"{start}{json.dumps(f)}\n" for f in features))
    assert_frame_equal(read(tmp_path / "t.geojsonl"), PLACES.to_crs(4326))


def test_keys_are_kept(tmp_path):
    PLACES.assign(geoid=[7, 9]).to_file(tmp_path / "t.gpkg", FID="geoid")
    assert read(tmp_path / "t.gpkg")["geoid"].tolist() == [7, 9]
    (tmp_path / "t.geojson").write_text(PLACES.set_index("zip").to_json())
    assert read(tmp_path / "t.geojson")["id"].tolist() == ["01067", "80331"]


def test_a_workbook_with_group_headings_and_repeated_names(tmp_path):
    rows = [[None, None, "Deaths", None, "Smoking"], ["zip", "u", "v", "low", "low"]]
    with pytest.warns(GWSelectWarning, match="'low_4', 'low_5'"):
        table = read(workbook(tmp_path, data=[*rows, ["01", 1, 2, 3, 4], ["02", 5, 6, 7, 9]]))
    assert table["low_5"].tolist() == [4, 9]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_stata_and_spss_labels(tmp_path, suffix):
    library, file = pytest.importorskip("pyreadstat"), tmp_path / f"t.{suffix}"
    table = TABLE.assign(size=[2.0, 1.0], pay=[-9.0, 310.0])
    labels = {"size": {1: "small", 2: "large", 3: "unused"}, "pay": {-9: "Refused"}}
    getattr(library, f"write_{suffix}")(table, str(file), variable_value_labels=labels)
    with pytest.warns(GWSelectWarning, match="'pay' stays as codes.*'Refused'"):
        read(file)
    size = pd.Categorical(["large", "small"], ["small", "large"])
    expected = table.assign(size=size, pay=[None, 310.0])
    assert_frame_equal(read(file, na_values=-9), expected, check_dtype=False)


FROM_R = FIXTURES / "r"


def test_r_s_data_frames():
    pytest.importorskip("rdata")
    table = read(FROM_R / "towns.rds")
    assert table["town"].tolist() == ["Doña Ana", "Köln", "Lee"]
    assert list(table["size"].cat.categories) == ["small", "large"]
    assert table["n"].isna().tolist() == table["wet"].isna().tolist() == [False, True, False]
    assert table["day"].iloc[1] == pd.Timestamp("2020-03-01") and list(table.index) == [0, 1, 2]
    assert table["smokes"].cat.codes.tolist() == [1, 0, -1] and table["smokes"][0] == "yes"
    assert table["z"].std() == pytest.approx(1)
    with pytest.raises(ValueError, match="several layers: 'towns', 'some'"):
        read(FROM_R / "towns.RData")
    some = read(FROM_R / "towns.RData", layer="some")
    assert list(some.index) == [3, 1] and some["rate"].tolist() == [3.0, 0.5]
    with pytest.raises(ValueError, match=r"sf layer.*\.gpkg"):
        read(FROM_R / "layer.rds")


def test_a_workbook_s_true_is_not_its_one(tmp_path):
    rows = [["a", "b"], [True, 2], [1, 4], [0, 5], [False, 3]]
    with pytest.warns(GWSelectWarning, match="stays text"):
        assert read(workbook(tmp_path, data=rows))["a"].tolist() == ["True", "1", "0", "False"]
