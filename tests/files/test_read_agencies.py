"""Text files as agencies, R, pandas and QGIS write them."""

import bz2
import gzip
import lzma
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gwselect import GWSelectWarning, gwr, read
from gwselect._cli import main

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(1, 9, (40, 4)).round(3), columns=["u", "v", "y", "x"])
TABLE["n"] = RNG.integers(10, 30, 40)
XY = ("u", "v")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def written(path, table=TABLE, before="", after="", **options):
    text = table.to_csv(**{"index": False, "lineterminator": "\n"} | options)
    path.write_bytes((before + text + after).encode())
    return path


def terms(formula, data):
    return list(gwr(formula, data, XY, penalty="none", bw=len(data)).params)


@pytest.mark.parametrize("marker", ["Suppressed", "(X)", ":", "*", "(D)", "<10", "Not Applicable"])
@pytest.mark.parametrize("rows", [3, 30])
def test_a_marker_is_refused_by_name_until_na_values_has_it(path, marker, rows):
    written(path, TABLE.assign(n=TABLE["n"].astype(str).mask(TABLE.index < rows, marker)))
    with pytest.warns(GWSelectWarning) if rows == 3 or marker[0] not in "<N" else nullcontext():
        table = read(path)
    for formula in "y ~ n", "n ~ x":
        with pytest.raises(ValueError, match=f"{re.escape(marker)}.*na_values"):
            terms(formula, table)
    expected = TABLE.assign(n=TABLE["n"].mask(TABLE.index < rows))
    for given in marker, ["other", marker], {"n": marker}, iter([marker]):
        assert_frame_equal(read(path, na_values=given), expected)


def test_levels_that_are_partly_numbers_are_still_a_factor():
    table = TABLE.assign(rooms=np.resize(["1", "2", "3+", "3+"], 40))
    assert terms("y ~ rooms", table) == ["Intercept", "rooms[T.2]", "rooms[T.3+]"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("code", "given"),
    [(-9999, -9999), (-9999, "-9999"), (-99.9, "-99.90"), (-3.4028235e38, -3.4e38)],
)
def test_a_number_as_a_marker(tmp_path, suffix, code, given):
    table, file = TABLE.assign(x=TABLE["x"].mask(TABLE.index == 7, code)), tmp_path / f"t.{suffix}"
    getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(file, index=False)
    assert_frame_equal(read(file, na_values=given), table.replace(code, np.nan))


def test_markers_by_column_leave_the_others_alone(path):
    table = read(written(path, TABLE.assign(m=TABLE["n"])), na_values={"m": [12, 13]})
    assert table["m"].isna().tolist() == TABLE["n"].isin([12, 13]).tolist() and table["n"].all()
    with pytest.raises(ValueError, match=r"no column 'nn'. Did you mean 'n'"):
        read(path, na_values={"nn": 1})
    with pytest.raises(ValueError, match="na_values must hold"):
        read(path, na_values=[None])


def test_eurostat_s_colon_and_flags(tmp_path):
    text = (
        "freq,geo\\TIME_PERIOD\t2019 \t2020 \nA,AT\t: \t: c\nA,BE\t4.5 p\t3 \nA,CZ\t-1.25 \t7 be\n"
    )
    (file := tmp_path / "estat.tsv.gz").write_bytes(gzip.compress(text.encode()))
    years = read(file, na_values=":")[["2019", "2020"]]
    np.testing.assert_array_equal(years, [[np.nan, np.nan], [4.5, 3], [-1.25, 7]])


@pytest.mark.parametrize("first", [np.nan, "(X)"])
@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.filterwarnings("ignore:.*stays text")
def test_gaps_in_the_first_rows_of_pandas_export(path, first, rows):
    table = TABLE.assign(x=TABLE["x"].astype(object).mask(TABLE.index < rows, first))
    found = read(written(path, table, index=True))
    assert list(found) == list(TABLE) and found["y"].tolist() == TABLE["y"].tolist()


def test_a_file_without_names_is_refused_though_its_first_row_has_a_gap(path):
    with pytest.raises(ValueError, match="holds numbers where the column names"):
        read(written(path, TABLE.assign(x=TABLE["x"].mask(TABLE.index == 0)), header=False))


@pytest.mark.parametrize("labels", [range(3, 43), [f"place {i}" for i in range(40)]])
@pytest.mark.parametrize(("sep", "first_name"), [(",", '"",'), (",", ","), (" ", ""), ("\t", "")])
def test_row_names_are_labels_and_no_predictor(path, labels, sep, first_name):
    head, *rows = TABLE.to_csv(index=False, sep=sep).splitlines()
    rows = [f'"{label}"{sep}{row}' for label, row in zip(labels, rows, strict=True)]
    path.write_text("\n".join([first_name + head, *rows]))
    assert_frame_equal(read(path), TABLE.set_axis(pd.Index(list(labels), name="column_1")))
    assert terms("y ~ .", read(path)) == ["Intercept", "x", "n"]


@pytest.mark.parametrize("quoting", [0, 2])
def test_codes_that_are_one_number_stay_apart(path, quoting):
    written(path, TABLE.assign(k=np.resize(["1.1", "1.10", "1.2"], 40)), quoting=quoting)
    with pytest.warns(GWSelectWarning, match="'1.10' on line 3: the column also has '1.1'"):
        table = read(path)
    assert terms("y ~ factor(k)", table)[1:] == ["factor(k)[T.1.10]", "factor(k)[T.1.2]"]
    with pytest.raises(ValueError, match=r"cannot tell the levels '1\.1', '1\.10' apart"):
        gwr("y ~ factor(k)", table, XY, bw=40).predict(written(path, table[1:2]))


@pytest.mark.parametrize("levels", [["None", "1", "2"], ["NA", "EU", "AS"]])
def test_a_level_that_is_read_as_missing_is_named(path, levels):
    written(path, TABLE.assign(k=np.resize(levels, 40)))
    with pytest.warns(GWSelectWarning, match=f"'{levels[0]}' in column 'k' was read as missing"):
        table = read(path)
    assert_frame_equal(read(path, na_values=levels[0]), table)


@pytest.mark.parametrize("cells", [["2,500-", "41000", "52000"], ["1939-", "1950"], ["0-", "15-"]])
def test_an_open_end_is_no_negative_number(path, cells):
    written(path, TABLE.assign(k=np.resize(cells, 40)))
    with pytest.warns(GWSelectWarning, match=f"'{cells[0]}' on line 2: not a number"):
        assert read(path)["k"][0] == cells[0]
    assert read(written(path, TABLE[:3].assign(k=["9", "12-", "3"])))["k"].tolist() == [9, -12, 3]


def test_the_census_s_row_of_labels(path):
    path.write_text(
        "GEO_ID,NAME,B01,B02\nGeography,Area,Estimate!!A,Estimate!!B\nUS1,Lee,1,2\nUS2,Bond,3,5\n"
    )
    with pytest.warns(GWSelectWarning, match="line 2 as a row of units or labels"):
        assert read(path)["B02"].tolist() == [2, 5]


@pytest.mark.parametrize(
    ("text", "marker"),
    [
        ("a;b\n-99,9;-99,9\n1,5;3\n5;1\n", "-99,9"),
        ("g,a,b\nA,Suppressed,Suppressed\nB,1.5,3\nC,5,1\n", "Suppressed"),
    ],
)
def test_markers_fill_the_first_row(path, text, marker):
    path.write_text(text)
    np.testing.assert_array_equal(read(path, na_values=marker)["a"], [np.nan, 1.5, 5])


def test_bare_row_labels_might_be_a_column_that_lacks_its_name(path):
    path.write_text("year\tx\n2001\t2\t5\n2002\t3\t5\n2003\t4\t25\n")
    with pytest.warns(GWSelectWarning, match="taken as the row's label"):
        assert list(read(path).index) == [2001, 2002, 2003]


def test_r_s_escaped_quotes(path):
    path.write_text('"name" "n"\n"1" "the \\"big\\" one" 5\n"2" "Lee" 6\n"3" "Bond" 8\n')
    assert read(path)["name"].tolist() == ['the "big" one', "Lee", "Bond"]


def test_pandas_labels_after_concat(path):
    table = pd.concat([TABLE[:20], TABLE[:20]])
    assert_frame_equal(read(written(path, table, index=True)), table.rename_axis("column_1"))


FOOTER = ["---", "Dataset: Deaths, 1999-2020", "Query Parameters:", "---", "Caveats:"]
FOOTER += ["1. Rates are unreliable when", "the count is under 20, or", "zero"] * 30


@pytest.mark.parametrize("sep", ["\t", ","])
@pytest.mark.parametrize("padding", [0, 5])
def test_wonder_s_subtotals_and_long_footer(path, sep, padding):
    table = pd.concat([pd.DataFrame({"Notes": np.nan}, TABLE.index), TABLE], axis=1)
    totals = pd.DataFrame({"Notes": "Total", "n": [77, 88]}, [19.5, 40])
    footer = "".join(f'"{line}"{sep * padding}\n' for line in FOOTER)
    written(path, pd.concat([table, totals]).sort_index(), after=footer, sep=sep)
    with pytest.warns(GWSelectWarning) as said:
        assert_frame_equal(read(path), table)
    assert "line 44 and 94 more as a footnote" in str(said[0].message)
    assert "line 22 and 1 more as a summary" in str(said[1].message)


@pytest.mark.parametrize("after", ["1.5,2.5\n", '1.5,2.5\n"---"\n', "1,2,3,4,5,6\n"])
@pytest.mark.filterwarnings("ignore:.*as a footnote")
def test_a_broken_last_row_is_no_footnote(path, after):
    with pytest.raises(ValueError, match=r"Line 42 has \d cells where 5"):
        read(written(path, after=after))


@pytest.mark.parametrize("place", [0, 2, 5])
def test_a_cell_of_several_lines_with_many_commas(path, place):
    table = TABLE.copy()
    table.insert(place, "note", ["a, b, c, d, e, f\ng, h, i, j, k, l\n\nm", *["ok"] * 39])
    assert_frame_equal(read(written(path, table)), table)


def test_two_stray_quotes_do_not_swallow_the_rows_between(path):
    written(path, TABLE.assign(note=["ok", '"big', "ok", 'pipe 5"', *["ok"] * 36]), quoting=3)
    with pytest.raises(ValueError, match="quote on line 3"):
        read(path)


def test_columns_of_one_name_go_by_their_positions(path):
    written(path, TABLE.set_axis(["u", "v", "y", "low", "low"], axis=1))
    with pytest.warns(GWSelectWarning, match="'low_4', 'low_5'"):
        table = read(path)
    assert table["low_5"].equals(TABLE["n"])
    with pytest.raises(ValueError, match="Did you mean 'low_"):
        terms("y ~ low", table)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_text(path, suffix, module):
    packed = module.compress(written(path).read_bytes())
    (file := path.with_suffix(f".csv.{suffix}")).write_bytes(packed)
    assert_frame_equal(read(file), TABLE)
    file.write_bytes(packed[:-20])
    with pytest.raises(ValueError, match="cut short"):
        read(file)


def test_text_that_unpacks_beyond_memory_is_refused(path, monkeypatch):
    monkeypatch.setattr("gwselect._memory.available_bytes", lambda: 2**26)
    (file := path.with_suffix(".gz")).write_bytes(gzip.compress(b"1,2\n" * 2**23, 1))
    with pytest.raises(ValueError, match="Reading it needs about"):
        read(file)


@pytest.mark.parametrize("start", [b"<stata_dta><header>", b"\x1f\x8b\x08", b"<!DOCTYPE html>"])
def test_another_format_under_a_text_file_s_name(path, start):
    path.write_bytes(start + b"\xff" * 9)
    with pytest.raises(ValueError, match="Should its name end in"):
        read(path)


@pytest.mark.parametrize(
    ("name", "prefix"), [("WKT", ""), ("geometry", ""), ("geom", "SRID=3857;")]
)
def test_well_known_text_is_a_geometry(path, name, prefix):
    shapely = pytest.importorskip("shapely")
    shapes = shapely.points(TABLE[list(XY)])
    shapes[0] = shapes[0].buffer(0.1, quad_segs=1500)
    texts = [prefix + text for text in shapely.to_wkt(shapes, rounding_precision=-1)]
    assert len(texts[0]) > 2**17
    table = read(written(path, TABLE.drop(columns=list(XY)).assign(**{name: texts})))
    assert table.geometry.name == name and table.crs == ("EPSG:3857" if prefix else None)
    np.testing.assert_allclose(
        gwr("y ~ .", table, bw=30).params, gwr("y ~ .", TABLE, XY, bw=30).params
    )


def test_well_known_text_under_repeated_labels(path):
    pytest.importorskip("geopandas")
    table = TABLE.assign(WKT=[f"POINT ({i} 2)" for i in range(40)]).set_axis([*range(20)] * 2)
    assert read(written(path, table, index=True)).geometry.x.tolist() == list(range(40))


def test_broken_well_known_text_stays_text(path):
    pytest.importorskip("geopandas")
    with pytest.warns(GWSelectWarning, match="'WKT' stays text"):
        table = read(written(path, TABLE.assign(WKT=["POINT (1 2)"] * 39 + ["POINT (1"])))
    assert table["WKT"].iloc[-1] == "POINT (1"


def test_the_command_line_s_own_output_reads_back_whole(path, tmp_path):
    pytest.importorskip("geopandas")
    table = TABLE.rename(columns={"x": "=x"}).set_axis(range(5, 45))
    table["g"] = np.resize(["=low", "-5 to 0", "'+quoted", "'plain"], 40)
    table["WKT"] = [f"POINT ({u} {v})" for u, v in zip(table["u"], table["v"], strict=True)]
    table["n"] = table["n"].mask(table.index == 9, -9)
    written(path, table.replace("'+quoted", "''+quoted"), index=True)
    out, again, fit = (str(tmp_path / name) for name in ("out.csv", "again.csv", "fit.gws"))
    flags = ["--bw", "40", "--penalty", "none", "--na-values", "-9", "--na-values", "none"]
    assert not main(["fit", str(path), "y ~ `=x` + g", *flags, "--out", out, "--save", fit])
    assert not main(["predict", fit, out, "--out", again])
    found = read(again)
    assert_frame_equal(pd.DataFrame(found[["=x", "g"]]), table[["=x", "g"]], check_names=False)
    assert found["n"].isna().sum() == 1 and found.geometry.x.tolist() == TABLE["u"].tolist()
    np.testing.assert_allclose(found["predicted"], found["fitted"])
