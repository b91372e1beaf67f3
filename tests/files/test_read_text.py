"""Delimited text, as people save it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gwselect import GWSelectWarning, read
from gwselect._files import text_body, text_table

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
CLEAN = "zip,town,pop,rate\n01067,Doña Ana,15744,0.5\n80331,Köln,613,-12.25\n20095,Lee,1200300,3\n"
TABLE = pd.DataFrame(
    {
        "zip": ["01067", "80331", "20095"],
        "town": ["Doña Ana", "Köln", "Lee"],
        "pop": [15744, 613, 1200300],
        "rate": [0.5, -12.25, 3.0],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEAD, BODY = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   ").replace("Doña Ana", '"Doña Ana"'),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("15744", "15.744").replace("1200300", "1.200.300"),
    "thousands spaces": SEMICOLONS.replace("15744", "15\xa0744").replace("1200300", "1 200 300"),
    "thousands commas": CLEAN.replace("15744", '"15,744"'),
    "thousands apostrophes": CLEAN.replace("15744", "15'744"),
    "title": "Towns, 2020\n\n" + CLEAN,
    "padded title": "Towns,,,\n,,,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "row of missing values": CLEAN + "NA,NA,NA,NA\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "spaces in quotes": CLEAN.replace("01067", '" 01067"'),
    "guarded code": CLEAN.replace("01067", '="01067"'),
    "code fence": f"```csv\n{CLEAN}```\n",
    "minus sign": CLEAN.replace("-", "−"),
    "accounting": CLEAN.replace("-12.25", "($12.25)"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_table(saved, form):
    assert_frame_equal(read(saved(SAVED[form])), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "encoding='cp1252'"),
        (f"{HEAD}\n,,people,%\n{BODY}", "line 2 as a row of units"),
        (CLEAN.replace("20095", f"{HEAD}\n20095"), "line 4 as a repeat"),
        (CLEAN + "\nSource: census\n", "line 6 as a footnote"),
        (CLEAN + "Source: census,,,\n", "line 5 as a footnote"),
        (CLEAN + ",Total,1216657,\n", "line 5 as a summary"),
        (CLEAN + ",,1216657,-8.75\n", "line 5 as a summary"),
    ],
)
def test_guesses_give_the_clean_table_and_a_warning(saved, content, message):
    with pytest.warns(GWSelectWarning, match=message):
        assert_frame_equal(read(saved(content)), TABLE, check_exact=True)


@pytest.mark.parametrize("marker", ["", "NA", "N/A", "#N/A", ".", " NA ", "#DIV/0!", "-", "n.a."])
@pytest.mark.parametrize("row", ["A,{0},{0}\nB,1,2.5\n", "A,{0},{0}\nB,1,2.5\nC,1,2.5\n"])
def test_missing_values(saved, marker, row):
    table = read(saved("n,a,b\n" + row.format(marker)))
    np.testing.assert_array_equal(table[["a", "b"]].to_numpy(float)[:2], [[NAN, NAN], [1, 2.5]])
    assert list(table.dtypes[1:]) == [np.float64] * 2


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("a,b\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ("a;b\n1.234;0,5\n2.345;1,5\n", [1234, 2345]),
        ("a b\n1,5 2,5\n3,5 4,5\n", [1.5, 3.5]),
        ("a,b\n75.6%,1\n7%,2\n", [0.756, 0.07]),
        ("a,b\nTRUE,1\nfalse,2\n", [True, False]),
        ("a,b\nNone,1\n-,2\n", ["None", "-"]),
        ('a,b,c\n"x, ""y""\nz",1,1\nw,2,2\n', ['x, "y"\nz', "w"]),
        ("a,b\n9007199254740993,1\n,2\n", ["9007199254740993", NAN]),
        ("a,b\n12345678901234567890,1\n2,2\n", ["12345678901234567890", "2"]),
        ("a,b\n" + "12,1.5\n" * 1500 + "007,1\n", ["12"] * 1500 + ["007"]),
        ("a,x,y\nLee,1,2\nBond,3,4\nCook,NA,NA\n", ["Lee", "Bond", "Cook"]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', [5, 7]),
        ("a,2000,2010\nx,3,4\ny,5,6\n", ["x", "y"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_values(saved, content, column):
    assert_frame_equal(read(saved(content))[["a"]], pd.DataFrame({"a": column}), check_exact=True)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("a,b\n1,1\n2,5\nabout 3,2\n", ["1", "2", "about 3"], "'about 3' on line 4"),
        ("n,a\nA,<5\nB,6\nC,7\n", ["<5", "6", "7"], "'<5' on line 2"),
        ("a,b\n5%,1\n0.2,2\n", ["5%", "0.2"], "symbol that other rows lack"),
        ("a,b\n0101.10,1\n9501.02,2\n", ["0101.10", "9501.02"], "zero-padded"),
        ("a,b\n1,1\n2,2\n3,3\n6,6\n", [1, 2, 3, 6], "kept line 5"),
        ("a,b\nAldi,1\nLidl,3\nTotal Wine,7\n", ["Aldi", "Lidl", "Total Wine"], "kept line 4"),
    ],
)
def test_doubtful_values_are_kept_with_a_warning(saved, content, column, message):
    with pytest.warns(GWSelectWarning, match=message):
        assert read(saved(content))["a"].tolist() == column


def test_names_are_tidied(saved):
    table = read(saved(',"median\nincome", rate \n1,2,3\n4,5,6\n'))
    assert list(table) == ["column_1", "median income", "rate"]


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
@pytest.mark.parametrize("decimal", [".", ","])
def test_floats_round_trip_exactly(tmp_path, sep, decimal):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "wide": rng.normal(size=300) * 10.0 ** rng.integers(-300, 300, 300),
            "gaps": np.r_[NAN, np.inf, rng.normal(4e6, 1e5, 298)],
            "whole": np.r_[NAN, 2.0**53, np.arange(298.0)],
        }
    )
    table.to_csv(tmp_path / "t.csv", sep=sep, decimal=decimal, na_rep="NA", index=False)
    assert_frame_equal(read(tmp_path / "t.csv"), table, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "options", "last"),
    [
        ('b,a\n1,"1,234"\n', "'1,234' on line 2.*thousands=','", {"thousands": ","}, 1234),
        ("b;a\n1;1,234\n", "decimal=','", {"decimal": ","}, 1.234),
        ("b;a\n1;1.234\n", "decimal='.'", {"decimal": "."}, 1.234),
        ("b\ta\n1\t750\n2\t1.500\n", "thousands='.'", {"thousands": "."}, 1500),
        ("b,a\n" + "1,2\n" * 1500 + '1,"1,234"\n', "line 1502", {"decimal": ","}, 1.234),
        ("Towns, 2020\nb,a\n1,2\n3,4\n", "header=1", {"header": 1}, 4),
        ("a\nSan Juan\nLos Angeles\n", "sep=','", {"sep": ","}, "Los Angeles"),
        ("a\n1,5\n2,5\n", "sep=", {"sep": ";"}, 2.5),
        ("b,a\n1,Москва\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "Москва"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_an_ambiguity_names_the_option_that_settles_it(saved, content, message, options, last):
    with pytest.raises(ValueError, match=message):
        read(saved(content))
    assert read(saved(content), **options)["a"].iloc[-1] == last


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows below"),
        ("1,2\n3,4\n5,6\n", {}, "Line 1 holds numbers"),
        ("a,a\n1,2\n", {}, "2 columns are named 'a'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3 has 2 cells"),
        ("a,b\n1,2\n1,234,5\n6,7\n", {}, "Line 3 has 3 cells"),
        ('a,b\n1,"open\n2,x\n3,y\n', {}, "quote on line 2"),
        ("a;b\n1,5;1\n2.5;2\n3,5;3\n", {}, "'1,5' on line 2|'2.5' on line 3"),
        ("a,b\n1,x\0\n2,y\n", {}, "Line 2 holds a zero byte"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", {}, "Line 3 .* mixes encodings"),
        (CLEAN, {"decimal": ","}, "not a number with decimal=','"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "cannot both"),
        (CLEAN, {"encoding": "utf-9"}, "no text encoding"),
        (CLEAN, {"sep": ";;"}, "sep must be"),
        (CLEAN, {"header": -1}, "header must be"),
        (CLEAN, {"sheet": 0}, "sheet= does not apply"),
    ],
)
def test_refusals_name_the_cause(saved, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(saved(content), **options)


CELLS = ["1", "-2.5", "0", "007", " 03", "\t03", '"04"', "0.5", "", " ", '""', "NA", "a b", '"a,b"']
CELLS += ['"a""b"', '5" pipe', '"two\nlines"', "1,2", '"', "é", "True", "9" * 19, "9" * 25, "1e-3"]


def outcome(path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            table = read(path, sep=",", header=0)
        except ValueError as error:
            return str(error)
    return table.to_csv(), list(table.dtypes), [str(warning.message) for warning in said]


def test_the_fast_path_gives_what_reading_each_cell_as_text_does(saved, monkeypatch):
    rng, clean = np.random.default_rng(0), []

    def counted(*given):
        clean.append((table := text_body.clean_rows(*given)) is not None)
        return table

    monkeypatch.setattr(text_table, "SAMPLE_ROWS", 6)  # So that some oddities come unforeseen,
    monkeypatch.setattr(text_body, "_PIECE", 40)  # and a small file has seams too.
    for _ in range(120):
        cells = rng.integers(1, 99, (10, 3)).astype(str).astype(object)
        cells.flat[rng.integers(6, 30, size=2)] = rng.choice(CELLS, 2)
        if rng.random() < 0.1:
            cells[rng.integers(3, 10)] = rng.choice(["", " ", '""'], 3)
        rows = "\n".join(map(",".join, cells)) + rng.choice(["", "\n", "\n", "\n\n"])
        path = saved("a,b,c\n" + rows)
        monkeypatch.setattr(text_table, "clean_rows", counted)
        fast = outcome(path)
        monkeypatch.setattr(text_table, "clean_rows", lambda *_: None)
        assert fast == outcome(path), rows
    assert 15 < sum(clean) < 100


@pytest.mark.parametrize(("sep", "decimal", "thousands"), [(",", ".", ","), (";", ",", ".")])
def test_long_columns_above_a_footnote(saved, sep, decimal, thousands):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=900), "b": rng.integers(-(10**7), 10**7, 900)})
    grouped = [f"{value:,}".replace(",", thousands) for value in table["b"]]
    text = table.assign(b=grouped).to_csv(sep=sep, decimal=decimal, index=False)
    with pytest.warns(GWSelectWarning, match="line 902 as a footnote"):
        assert_frame_equal(read(saved(text + "Source: census\n")), table, check_exact=True)
