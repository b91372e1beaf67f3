"""What a file declares about its columns is honoured, or is named."""

import geopandas
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reference import FIXTURES

from gwselect import GWSelectWarning, read


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def stamps(*texts, tz=None):
    return [text and pd.Timestamp(text, tz=tz) for text in texts]


def test_r_s_classes():
    waits = [pd.Timedelta(minutes=90), None, pd.Timedelta(seconds=90)]
    expected = {
        "cell": [617700169958293503, None, -36061000100],
        "full": [0, 1, 36061000100],
        "day": stamps("2021-01-15", None, "1650-07-04"),
        "endless": stamps("2021-01-15", None, "2021-01-16"),
        "seen": stamps("2021-07-01 12:00", None, "2021-01-01 00:30", tz="Europe/Berlin"),
        "month": stamps("2021-02-01", None, "1969-12-01"),
        "wait": waits,
        "clock": waits,
        "size": ["small", None, "large"],
        "grade": ["b", None, "a"],
        "pay": [310, None, 20],
        "age": [41, None, None],
        "smokes": ["y", None, "n"],
        "depth": [1.5, None, 3],
        "town": ["Lee", None, "Cook"],
    }
    table = read(FIXTURES / "r" / "classes.rds")
    assert {name: cells(column) for name, column in table.items()} == expected
    assert table["grade"].max() == "a" and table["seen"][0].hour == 12


def test_an_unknown_class_is_named_if_its_table_is_read():
    with pytest.warns(GWSelectWarning, match="column 'price' has the R class 'cents'") as caught:
        table = read(FIXTURES / "r" / "classes.RData", layer="unknown")
    assert table["price"].tolist() == [150, 20, 3] and len(caught) == 1
    with pytest.raises(ValueError, match=r"column 'both' holds .* a matrix"):
        read(FIXTURES / "r" / "classes.RData", layer="wide")


DAYS = (pd.Timestamp("2021-07-01") - pd.Timestamp("1960")).days
SPSS_SECONDS = (np.datetime64("2021-07-01") - np.datetime64("1582-10-14")).astype(int) * 86400


@pytest.mark.parametrize(
    ("suffix", "shown", "stored"),
    [
        *[("dta", shown, DAYS) for shown in ("%td", "%tdnn/dd/CCYY", "%-tdDD_Mon_YY", "%dD_m_Y")],
        *[("dta", shown, DAYS * 86400e3) for shown in ("%tc", "%tcCCYY.NN.DD_HH:MM")],
        *[("dta", "%tm", 61 * 12 + 6), ("dta", "%tqCCYY!qq", 61 * 4 + 2), ("dta", "%th", 123)],
        *[
            ("sav", shown, SPSS_SECONDS)
            for shown in ("DATE11", "MOYR8", "QYR8", "JDATE7", "YMDHMS19")
        ],
        *[("xpt", shown, DAYS) for shown in ("DATE9", "MONYY7", "YYMMDDN8", "WORDDATE18")],
        ("xpt", "E8601DT19", DAYS * 86400),
    ],
)
def test_dates_in_any_display_format(suffix, shown, stored, tmp_path):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    table = pd.DataFrame({"when": [stored, np.nan], "n": [float(DAYS), 2]})
    write(table, str(file := tmp_path / f"t.{suffix}"), variable_format={"when": shown})
    found = read(file)
    assert cells(found["when"]) == stamps("2021-07-01", None) and found["n"][0] == DAYS


def test_stata_s_weeks_and_whole_numbers_with_gaps(tmp_path):
    weeks = pd.to_datetime(["2021-01-08", None, "1959-12-24"])
    table = pd.DataFrame({"n": pd.array([3, None, 7], "Int32"), "week": weeks})
    table.to_stata(tmp_path / "t.dta", convert_dates={"week": "tw"}, write_index=False)
    found = read(tmp_path / "t.dta")
    assert found["n"].dtype == float and cells(found["n"]) == [3, None, 7]
    assert cells(found["week"]) == cells(weeks)


@pytest.mark.parametrize("suffix", ["gpkg", "fgb", "shp", "geojson", "parquet", "feather"])
def test_a_layer_s_long_keys_with_a_gap(suffix, tmp_path):
    keys = [1617700169958293503, None, 1617700169958293504]
    points = geopandas.points_from_xy([1, 1, 1], [2, 2, 2], crs=4326)
    layer = geopandas.GeoDataFrame(
        {"my key": pd.array(keys, "Int64"), "mass": 6e17}, geometry=points
    )
    getattr(layer, f"to_{suffix}", layer.to_file)(tmp_path / f"t.{suffix}")
    found = read(tmp_path / f"t.{suffix}")
    assert {*cells(found["my key"])} == {*keys} and found["mass"].dtype == float


@pytest.mark.parametrize("sep", ["\t", "|"])
def test_unquoted_text_with_quotes_in_it(sep, tmp_path):
    places = ['"Old mill', "weir", '5" pipe', '"The Rock" north', 'ford"']
    rows = [["id", "place", "depth"], *([str(i), place, "1.5"] for i, place in enumerate(places))]
    (tmp_path / "t.txt").write_text("".join(sep.join(row) + "\n" for row in rows))
    assert read(tmp_path / "t.txt")["place"].tolist() == places


def test_one_unit_for_all_the_columns(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Area,2019 Q4,2020 Q1\n,Tonnes,\nEast,1.5,2\nWest,3,4\nSouth,5,7\n"
    )
    with pytest.warns(GWSelectWarning, match="line 2 as a row of units"):
        assert read(tmp_path / "t.csv")["2019 Q4"].tolist() == [1.5, 3, 5]
