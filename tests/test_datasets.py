import hashlib
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import libpysal
import numpy as np
import pandas as pd
import pooch
import pytest
import shapely
from numpy.testing import assert_allclose

from gwselect import datasets

EXAMPLES = Path(libpysal.__file__).parent / "examples"
YEARS = [1960, 1970, 1980, 1990, 2000, 2006]
TERMS = ["pag", "pex", "pman", "pserve", "pfire", "potprof", "pwh", "pblk", "phisp", "metro"]
COLUMNS = ["fips", "county", "state", "year", "lon", "lat", "pop2009", "pov", "logitpov", *TERMS]
NAME = "upMidWestpov_Iowa_cluster_names.csv"
SUPPLIED = os.environ.get("GWSELECT_DATA")
needs_census = pytest.mark.skipif(
    not (SUPPLIED and Path(SUPPLIED, NAME).is_file()),
    reason="GWSELECT_DATA does not name a folder with the census file",
)


@pytest.mark.parametrize(
    ("load", "listwise", "columns"),
    [
        (datasets.load_georgia, "georgia/georgia_BS_NN_listwise.csv", ["X", "Y", "PctBach"]),
        (
            datasets.load_tokyo,
            "tokyo/tokyo_BS_NN_listwise.csv",
            ["X_CENTROID", "Y_CENTROID", "db2564"],
        ),
    ],
)
def test_rows_line_up_with_gwr4(load, listwise, columns):
    gwr4 = pd.read_csv(EXAMPLES / listwise, skipinitialspace=True)
    assert_allclose(load()[columns], gwr4[["x_coord", "y_coord", "y"]])


def test_columbus_gives_the_textbook_regression():
    data = datasets.load_columbus()
    design = np.column_stack([np.ones(49), data[["INC", "HOVAL"]]])
    assert_allclose(np.linalg.lstsq(design, data["CRIME"])[0], [68.619, -1.597, -0.274], atol=1e-3)


def test_columbus_outlines_match_their_rows():
    data = datasets.load_columbus(geometry=True)
    assert data.crs is None
    assert_allclose(data.area, data["AREA"], rtol=1e-3)


def test_tokyo_outlines_match_their_rows_and_lie_around_the_palace():
    data = datasets.load_tokyo(geometry=True)
    centroids = shapely.get_coordinates(data.centroid)
    assert_allclose(centroids, data[["X_CENTROID", "Y_CENTROID"]], atol=150)  # Metres.
    assert shapely.contains_xy(data.to_crs(4326).geometry, 139.753, 35.685).sum() == 1


def test_georgia_crs_puts_each_county_at_its_longitude_and_latitude():
    data = datasets.load_georgia(geometry=True)
    assert shapely.contains_xy(data.geometry, data["X"], data["Y"]).all()
    degrees = data.to_crs(4269).geometry
    assert shapely.contains_xy(degrees, data["Longitud"], data["Latitude"]).all()


@pytest.mark.parametrize("load", [datasets.load_georgia, datasets.simulate_poverty])
def test_outlines_have_no_overlaps_or_gaps(load):
    shapes = load(geometry=True).geometry.drop_duplicates().to_numpy()
    assert shapely.is_valid(shapes).all()
    assert shapely.coverage_is_valid(shapes)
    assert not shapely.get_num_interior_rings(shapely.get_parts(shapely.union_all(shapes))).any()


@pytest.mark.slow
def test_wheel_layout_works_without_geopandas(tmp_path):
    package = Path(datasets.__file__).parent
    shutil.copytree(package, tmp_path / "gwselect", ignore=shutil.ignore_patterns("__pycache__"))
    if not (package / "data").is_dir():
        shutil.copytree(package.parent / "data", tmp_path / "gwselect/data")
    code = (
        "import sys; sys.modules['geopandas'] = None; sys.path.insert(0, '.');"
        "from gwselect import datasets as d; print(len(d.simulate_poverty(1970)), d.__file__)"
    )
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert out.startswith("533 ")
    assert tmp_path.name in out


def synthetic_census():
    """Two counties in the source's layout; each figure spells out its variable and year."""
    table = pd.DataFrame({"COUNTY": ["B", "A"], "STATE": "Iowa", "fips": [19003, 19001]})
    figures = {
        f"{name}{year % 100:02d}": year + position / 100
        for year in YEARS
        for position, name in enumerate(["pindpov", "logitindpov", *TERMS])
    }
    table = table.assign(x=[-94.7, -94.5], y=[41.0, 41.3], **figures, **{"09pop": ["1,234", "56"]})
    return table.to_csv(index=False, lineterminator="\r").encode()


@pytest.fixture
def host(monkeypatch, tmp_path):
    state = SimpleNamespace(body=synthetic_census(), requests=0, cache=tmp_path / "cache")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if state.body is not None:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(state.body)

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    state.url = f"http://127.0.0.1:{server.server_port}/{NAME}"
    monkeypatch.setattr(datasets, "_CENSUS_URL", state.url)
    monkeypatch.setattr(datasets, "_CENSUS_SHA256", hashlib.sha256(state.body).hexdigest())
    monkeypatch.setattr(pooch, "os_cache", lambda name: state.cache)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("GWSELECT_DATA", raising=False)
    yield state
    server.shutdown()
    server.server_close()


def test_downloads_once_and_reshapes(host):
    data = datasets.load_poverty()
    assert list(data) == COLUMNS
    assert data["year"].tolist() == np.repeat(YEARS, 2).tolist()
    assert data.iloc[0, :7].tolist() == [19003, "B", "Iowa", 1960, -94.7, 41.0, 1234]
    assert_allclose(data.iloc[:, 7:], data[["year"]].to_numpy() + np.arange(12) / 100)
    one = datasets.load_poverty(np.int64(2006), geometry=True)
    assert shapely.contains_xy(one.geometry, one["lon"], one["lat"]).all()
    assert one["year"].tolist() == [2006, 2006]
    assert host.requests == 1


def test_a_changed_download_is_refused_and_not_kept(host):
    host.body += b"x"
    with pytest.raises(ValueError, match="SHA256"):
        datasets.load_poverty()
    assert not (host.cache / NAME).exists()


def test_a_supplied_file_comes_first_and_is_checked(host, monkeypatch, tmp_path):
    monkeypatch.setenv("GWSELECT_DATA", str(tmp_path))
    (tmp_path / NAME).write_bytes(host.body)
    assert len(datasets.load_poverty(1970)) == 2
    (tmp_path / NAME).write_bytes(host.body[:-3])
    with pytest.raises(ValueError, match="not the census file"):
        datasets.load_poverty(1970)
    assert host.requests == 0


def test_offline_advice_works_when_followed(host):
    body, host.body = host.body, None
    with pytest.raises(OSError, match="GWSELECT_DATA") as caught:
        datasets.load_poverty()
    assert host.url in str(caught.value)
    assert str(host.cache / NAME) in str(caught.value)
    (host.cache / NAME).write_bytes(body)
    assert len(datasets.load_poverty()) == 12


@pytest.mark.parametrize("year", [70, "1970", [1970], True])
def test_an_unknown_year_is_refused_before_any_download(host, year):
    with pytest.raises(ValueError, match="year must be"):
        datasets.load_poverty(year)
    assert host.requests == 0


@needs_census
def test_the_real_census():
    data = datasets.load_poverty(geometry=True)
    assert data.groupby("year").size().to_dict() == dict.fromkeys(YEARS, 533)
    assert data.notna().all(axis=None)
    assert_allclose(data["logitpov"], np.log(data["pov"] / (1 - data["pov"])), atol=1e-5)
    # The centre of a county with islands can lie in a lake.
    assert shapely.contains_xy(data.convex_hull, data["lon"], data["lat"]).all()
    simulated = datasets.simulate_poverty()
    assert set(simulated["fips"]) == set(data["fips"])
    assert simulated.dtypes[COLUMNS].equals(data.dtypes[COLUMNS])


def test_simulated_poverty_follows_its_stated_coefficients():
    data = datasets.simulate_poverty(geometry=True)
    assert list(data)[:19] == COLUMNS
    assert data.attrs["simulated"] and data["simulated"].all()
    noise = data["logitpov"] - data["beta_Intercept"]
    noise -= sum(data[term] * data[f"beta_{term}"] for term in TERMS)
    assert_allclose([noise.mean(), noise.std()], [0, 0.15], atol=0.01)
    assert data[["pov", *TERMS]].stack().between(0, 1).all()
    assert np.linalg.matrix_rank(data[TERMS].assign(one=1)) == 11


def test_simulated_poverty_is_seeded_by_year():
    one = datasets.simulate_poverty(1980, seed=3)
    among = datasets.simulate_poverty(seed=3).query("year == 1980").reset_index(drop=True)
    pd.testing.assert_frame_equal(one, among)
    assert not np.allclose(one["pov"], datasets.simulate_poverty(1980, seed=4)["pov"])
