"""A table that is written and read again is the same table, in every format that is written."""

import json
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely
from numpy.testing import assert_allclose
from reference.plain import scattered

from gwselect import GWSelectWarning, gwr, read
from gwselect._cli import main

ROWS = 24
FORMATS = ["csv", "xlsx", "parquet", "gpkg", "shp", "geojson"]
WORDS = [
    "Łódź",
    "=1+1",
    "'-x",
    'say "no"',
    "a,b;c",
    "two\nlines",
    "東京",
    "@x",
    "1e5x",
    "-",
    "Doña",
]


def random_table(seed):
    """Columns of every type, about half of them with gaps."""
    rng = np.random.default_rng(seed)

    def whole(low, high, dtype="Int64"):
        return pd.array(rng.integers(low, high, ROWS, dtype.lower()), dtype)

    def dates(first, unit, count):
        steps = rng.integers(0, count, ROWS).astype(f"timedelta64[{unit}]")
        return pd.DatetimeIndex(np.datetime64(first, "us") + steps)

    columns = {
        "small": whole(-50, 50, "Int8"),
        "tract": whole(10**10, 10**11),
        "sixteen": whole(2**53, 10**16),
        "cell": whole(6 * 10**17, 6 * 10**17 + 99),
        "signed": whole(-(2**63) + 1, 2**63 - 1),
        "unsigned": whole(2**63, 2**64 - 1, "UInt64"),
        "byte": whole(0, 255, "UInt8"),
        "padded": [f"{code:05}" for code in rng.integers(0, 9999, ROWS)],
        "words": rng.choice(WORDS, ROWS),
        "level": pd.Categorical(rng.choice(["low", "high"], ROWS)),
        "real": rng.normal(size=ROWS) * 10.0 ** rng.integers(-2, 9, ROWS),
        "wet": pd.array(rng.random(ROWS) < 0.5, "boolean"),
        "day": dates("2019-12-01", "D", 400),
        "old": dates("1500-01-01", "D", 200_000),
        "moment": dates("2021-03-01", "s", 10**7),
        "zoned": dates("2021-03-01", "s", 10**7).tz_localize("UTC").tz_convert("Europe/Berlin"),
        "wait": pd.to_timedelta(rng.integers(0, 10**6, ROWS), "s"),
        "month": dates("2019-12-01", "D", 400).to_period("M"),
    }
    table = pd.DataFrame(columns)
    gaps = (rng.random(table.shape) < 0.2) & (rng.random(table.shape[1]) < 0.5)
    table = table.mask(gaps).sample(frac=1, axis=1, random_state=seed)
    return table.assign(**dict(zip(["lon", "lat", "y"], rng.random((3, ROWS)), strict=True)))


def meaning(cell, like):
    """A format may hold a value as text, which must then say exactly the same."""
    if pd.isna(cell):
        return None
    if like.name == "zoned":
        return pd.Timestamp(cell).tz_convert("UTC")
    if like.dtype.kind in "iu":
        return Decimal(str(cell))
    by_kind = {"M": pd.Timestamp, "m": pd.Timedelta, "b": bool}
    return by_kind.get(like.dtype.kind, str)(cell)


def written(source, out):
    arguments = ["y ~ 1", "--coords", "lon", "lat", "--bw", str(ROWS), "--out", str(out)]
    assert main(["fit", str(source), *arguments]) == 0
    return read(out)


@pytest.mark.filterwarnings("ignore:Non-conformant content")  # GDAL, of a time that is not UTC.
@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_every_column_comes_back_also_a_second_time(seed, suffix, tmp_path):
    table = random_table(seed)
    # Without pandas' own metadata, as other programs write it.
    bare = pa.Table.from_pandas(table).replace_schema_metadata(None)
    pyarrow.parquet.write_table(bare, tmp_path / "in.parquet")
    once = written(tmp_path / "in.parquet", tmp_path / f"once.{suffix}")
    twice = written(tmp_path / f"once.{suffix}", tmp_path / f"twice.{FORMATS[seed]}")
    for found in once, twice:
        for name, column in table.items():
            if column.dtype.kind == "f":  # A spreadsheet has 15 digits, a shapefile 15 decimals.
                assert_allclose(found[name], column, rtol=1e-14, atol=1e-15, err_msg=name)
            else:
                cells, expected = ([meaning(c, column) for c in of[name]] for of in (found, table))
                assert cells == expected, name


def test_a_short_key_with_gaps_is_not_written_as_a_float(tmp_path):
    table = random_table(0)[["lon", "lat", "y"]].assign(key=["", *["36061000100"] * (ROWS - 1)])
    table.to_csv(tmp_path / "in.csv", index=False)
    written(tmp_path / "in.csv", tmp_path / "out.csv")
    assert ",36061000100," in (tmp_path / "out.csv").read_text().splitlines()[2]


@pytest.mark.parametrize("key", ["102.10", "+441231", "1E5"])
def test_a_key_that_passes_for_a_number_keeps_its_spelling_in_a_csv_file(key, tmp_path):
    random_table(0)[["lon", "lat", "y"]].assign(key=key).to_csv(tmp_path / "in.csv", index=False)
    written(tmp_path / "in.csv", tmp_path / "out.csv")
    assert (pd.read_csv(tmp_path / "out.csv", dtype=str)["key"].str.lstrip("'") == key).all()


def test_huge_floats_and_empty_columns_are_no_keys():
    data, _, _ = scattered(60, p=2)
    data = data.assign(x1=1e17 * data["x1"], none=pd.array([None] * 60, "Float64"))
    fit = gwr("y ~ x1", data, ("u", "v"), bw=40)
    for columns in data.to_dict(), dict(data.items()):
        assert_allclose(fit.predict(columns), fit.fittedvalues)


def test_long_keys_stay_apart_in_a_model():
    data, _, _ = scattered(120, p=2)
    keys = [None, *(617700169958293503 + np.arange(119) % 3).tolist()]
    short = gwr(
        "y ~ x1 + factor(key % 10)", data[1:].assign(key=np.array(keys[1:]) % 10), ("u", "v")
    )
    columns = {name: data[name].tolist() for name in ("u", "v", "x1", "y")} | {"key": keys}
    for table in columns, pa.table(columns), pytest.importorskip("polars").DataFrame(columns):
        with pytest.warns(GWSelectWarning, match="1 of 120 rows"):
            fit = gwr("y ~ x1 + factor(key)", table, ("u", "v"))
        assert list(fit.params)[-1] == "factor(key)[T.617700169958293505]"
        assert_allclose(fit.fittedvalues, short.fittedvalues)
        assert_allclose(
            fit.predict(pd.DataFrame({k: v[1:] for k, v in columns.items()})), short.predict()
        )


def test_geojson_follows_rfc_7946(tmp_path):
    table = random_table(0)[["lon", "lat", "y"]].eval("lon = 260 + lon")
    boxes = shapely.box(
        table["lon"], table["lat"], table["lon"] + 0.1, table["lat"] + 0.1, ccw=False
    )
    geopandas.GeoDataFrame(table, geometry=boxes, crs=4326).to_file(tmp_path / "in.gpkg")
    table.to_csv(tmp_path / "in.csv", index=False)
    for source in "in.gpkg", "in.csv":
        found = written(tmp_path / source, out := tmp_path / "out.geojson")
        assert "crs" not in json.loads(out.read_bytes())
        assert_allclose(
            found.bounds[["minx", "miny"]], table[["lon", "lat"]] - np.array([360, 0]), atol=1e-12
        )
        assert all(shape.exterior.is_ccw for shape in found.geometry if shape.area)
