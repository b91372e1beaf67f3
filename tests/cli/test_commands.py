"""The command line gives what the library gives, and fails in one line."""

import inspect
import io
import subprocess
import sys
from typing import get_args

import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from reference import FIXTURES
from reference.panels import panel
from scipy import sparse
from scipy.spatial.distance import cdist

import gwselect
from gwselect import datasets, gwr, load
from gwselect._api.registry import FUNCTIONS
from gwselect._choices import ModelName
from gwselect._cli import main
from gwselect._cli.commands import cli

FORMULA = "CRIME ~ INC + HOVAL"
FIT = ("fit", "crime.csv", FORMULA, "--coords", "X", "Y")


@pytest.fixture
def crime(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = datasets.load_columbus()[["POLYID", "CRIME", "INC", "HOVAL", "X", "Y"]]
    data.to_csv("crime.csv", index=False)
    return data


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr("gwselect._progress._PATIENCE", np.inf)  # Compiling would bring up a bar.

    def run(*arguments, status=0):
        returned = main(list(arguments))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        lines = [line for line in printed.err.splitlines() if "compiling" not in line]
        return printed.out, lines

    return run


def test_help_and_a_bare_import_load_nothing_heavy():
    code = "import sys, gwselect._cli as c; c.main(['fit', '--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "--coords" in loaded and not {"numpy", "pandas", "numba"} & set(loaded)


def test_a_fit_opens_in_a_process_that_has_imported_no_model():
    path = FIXTURES
    code = "import sys; from gwselect import load; print(*(load(p) for p in sys.argv[1:]))"
    files = sorted(path.glob("v1_*.gws"))
    printed = subprocess.check_output([sys.executable, "-c", code, *files], text=True)
    assert printed.count("Fit of") == len(files) and "<SVCPFit" in printed


def test_every_keyword_of_every_model_has_a_flag():
    assert {getattr(gwselect, name).__name__ for name in get_args(ModelName)} == set(FUNCTIONS)
    flags = {option.name for option in cli.commands["fit"].params}
    for function in FUNCTIONS.values():
        assert set(inspect.signature(function).parameters) - flags == {"data"}
    assert set(inspect.signature(gwselect.read).parameters) - flags == {"path"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        ("", "gwr", {}),
        ("--penalty enet --l1-ratio 0.5", "gwr", {"penalty": "enet", "l1_ratio": 0.5}),
        ("--no-refit --bw 30 --keep INC", "gwr", {"refit": False, "bw": 30, "keep": ("INC",)}),
        ("--constant INC --degree 1", "gwr", {"constant": ("INC",), "degree": 1}),
        ("--search-sample none --no-longlat", "gwr", {"search_sample": None, "longlat": False}),
        ("--bw-range 15 25", "gwr", {"bw_range": (15.0, 25.0)}),
        ("--model gw_ridge --ridge 0 --bw 11", "gw_ridge", {"ridge": 0.0, "bw": 11}),
        ("--model gw_lasso --shrinkage global", "gw_lasso", {"shrinkage": "global"}),
        ('--model svcp --seed 0 --priors {"T_df":6}', "svcp", {"seed": 0, "priors": {"T_df": 6}}),
    ],
)
@pytest.mark.usefixtures("two_folds")
def test_flags_give_the_library_s_summary(crime, run, flags, model, options):
    printed, _ = run(*FIT, *flags.split(), "--no-progress")
    fit = getattr(gwselect, model)(FORMULA, crime, ("X", "Y"), **options)
    assert printed == f"{fit.summary()}\n"


def test_punctuation_after_a_keyword_is_not_shown_as_the_flag_s_value(run, tmp_path):
    (tmp_path / "ragged.csv").write_text("a,b\n1,2\n3,4\n5,6,7\n8,9\n")
    _, (line,) = run("fit", str(tmp_path / "ragged.csv"), "a ~ b", status=1)
    assert "pass --sep; if" in line and line.endswith("pass --header.")


def test_an_oracle_is_read_from_a_file(crime, run):
    pd.DataFrame({"INC": 1, "HOVAL": crime["POLYID"] % 2}).to_csv("given.csv", index=False)
    run(*FIT, "--oracle", "given.csv", "--save", "fit.gws")
    assert load("fit.gws").selected["HOVAL"].tolist() == (crime["POLYID"] % 2 == 1).tolist()


@pytest.mark.filterwarnings("always::gwselect.MissingDataWarning")
@pytest.mark.parametrize("name", ["local.csv", "local.parquet", "local.gpkg"])
def test_results_stand_beside_every_input_row_and_column(crime, run, name):
    crime = crime.assign(status="old", fid=7, geom="kept")
    crime.loc[3, "INC"] = np.nan
    crime.to_csv("crime.csv", index=False)
    _, said = run(*FIT, "--out", name)
    assert said == ["gwselect: warning: 1 of 49 rows were dropped for missing values in INC (1)."]
    table, fit = gwselect.read(name), gwr(FORMULA, crime.dropna(), ("X", "Y"))
    assert table["POLYID"].tolist() == crime["POLYID"].tolist()
    assert table[["status_input", "fid", "geom"]].iloc[0].tolist() == ["old", 7, "kept"]
    assert not table.filter(regex="^[XY].").columns.size
    np.testing.assert_allclose(table["coef_INC"], fit.params["INC"].reindex(crime.index), 1e-12)
    if name.endswith("gpkg"):
        np.testing.assert_allclose(table.get_coordinates().dropna(), crime.dropna()[["X", "Y"]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["local.gpkg", "local.parquet"])
def test_a_layer_keeps_its_polygons_and_crs(crime, run, name):
    counties = datasets.load_georgia(geometry=True)
    counties.to_file("counties.gpkg")
    run("fit", "counties.gpkg", "PctPov ~ PctBlack", "--out", name, "--plot", "maps.png")
    layer = gwselect.read(name)
    assert layer.crs == counties.crs
    assert layer.geometry.geom_equals(counties.geometry).all()
    np.testing.assert_allclose(layer["fitted"], gwr("PctPov ~ PctBlack", counties).fittedvalues)
    assert len(np.unique(imread("maps.png").reshape(-1, 4), axis=0)) > 100


def test_a_saved_fit_summarises_and_predicts(crime, run):
    first, _ = run(*FIT, "--save", "fit.gws")
    assert run("summary", "fit.gws")[0] == first
    assert run("summary", "fit.gws", "--format", "latex")[0].count(r"\begin{tabular}") == 3
    new = crime.drop(columns="CRIME").assign(X=crime["X"] + 0.5)
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    expected = gwr(FORMULA, crime, ("X", "Y")).predict(new)
    printed, _ = run("predict", "fit.gws", "new.csv")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["predicted"], expected)
    run("predict", "fit.gws", "new.csv", "--out", "new.gpkg")
    layer = geopandas.read_file("new.gpkg")
    np.testing.assert_allclose(layer["predicted"], expected)
    np.testing.assert_allclose(layer.geometry.x, new["X"])


def test_a_spreadsheet_finds_no_formula_in_the_csv(crime, run):
    crime.assign(**{"=1+1": ["@SUM(A1)", " =2*3", "-x", "+y"] + ["plain"] * 45}).to_csv(
        "crime.csv", index=False
    )
    run(*FIT, "--out", "local.csv")
    table = pd.read_csv("local.csv")
    assert table["'=1+1"][:5].str.replace(" ", "").tolist() == [
        *("'@SUM(A1)", "'=2*3", "'-x", "'+y", "plain")
    ]
    assert table["coef_INC"].min() < 0


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (("fit", "absent.csv", FORMULA), 1, "There is no file"),
        (("fit", "crime.csv", FORMULA), 1, "coords is needed"),
        (("fit", "crime.csv", "CRIME ~ INCOME", "--coords", "X", "Y"), 1, "Did you mean 'INC'"),
        (("fit", "crime.csv", "CRIME ~ (", "--coords", "X", "Y"), 1, "formula"),
        (("fit", "crime.csv"), 2, "FORMULA"),
        ((*FIT, "--bw", "0.3"), 1, '--bw-type "distance"'),
        ((*FIT, "--bw", "nan"), 1, "finite"),
        ((*FIT, "--bw", "wide"), 2, "--bw"),
        ((*FIT, "--kernel", "square"), 2, "bisquare"),
        ((*FIT, "--ridge", "1"), 2, "--ridge does not apply to --model gwr"),
        ((*FIT, "--model", "svcp", "--priors", "{"), 2, "JSON"),
        ((*FIT, "--model", "svcp", "--priors", "[1]"), 1, "priors"),
        ((*FIT, "--out", "crime.csv"), 1, "it is an input"),
        ((*FIT, "--save", "./crime.csv"), 1, "it is an input"),
        ((*FIT, "--out", "local.txt"), 1, ".gpkg"),
        ((*FIT, "--plot", "maps.bmp"), 1, ".png"),
        ((*FIT, "--out", "absent/local.csv"), 1, "no folder"),
        ((*FIT, "--out", "a.csv", "--save", "a.csv"), 1, "different files"),
        (("summary", "crime.csv"), 1, "not a saved fit"),
        (("predict", "absent.gws", "crime.csv"), 1, "There is no file"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(crime, run, tmp_path, arguments, status, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    printed, (line,) = run(*arguments, status=status)
    assert line.startswith("gwselect: error: ") and cause in line and not printed
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_ambiguous_file_names_the_flag_that_settles_it(crime, run):
    crime = crime.round().astype(int)
    crime.assign(INC=[f"1,{n:03}" for n in crime["INC"]]).to_csv("crime.csv", index=False, sep="\t")
    _, (line,) = run(*FIT, status=1)
    assert "--decimal" in line and "--thousands" in line
    run(*FIT, "--thousands", ",", "--sep", "tab", "--out", "local.csv")
    assert pd.read_csv("local.csv")["INC"].tolist() == (1000 + crime["INC"]).tolist()


def test_a_failed_write_leaves_the_old_file(crime, run, tmp_path, monkeypatch):
    def disk_full(table, target, **options):
        target.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "local.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", disk_full)
    run(*FIT, "--out", "local.csv", status=1)
    assert (tmp_path / "local.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["crime.csv", "local.csv"]


@pytest.mark.slow
def test_python_dash_m_keeps_progress_off_stdout(crime):
    command = [sys.executable, "-m", "gwselect", *FIT, "--progress"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"{gwr(FORMULA, crime, ('X', 'Y')).summary()}\n"
    assert "%|" in done.stderr


@pytest.fixture
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = panel(1, sites=30, visits=5, change=1).round(6)
    data["date"] = (pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * data["t"], "D")).astype(str)
    data.to_csv("visits.csv", index=False)
    return data


VISITS = ("fit", "visits.csv", "y ~ x1 + x2", "--groups", "site", "--time", "date")


@pytest.mark.parametrize(
    ("model", "flags", "options"),
    [
        (gwr, ("--bw", "120", "--bw-time", "20D"), {"bw": 120, "bw_time": 20}),
        (gwselect.multiscale_gwr, ("--bw-time", '{"x1": 9}'), {"bw_time": {"x1": 9}}),
    ],
    ids=["gwr", "multiscale"],
)
@pytest.mark.filterwarnings("always:.*after the last")
@pytest.mark.usefixtures("two_folds")
def test_groups_and_time(model, flags, options, visits, run):
    outputs = "--out", "out.csv", "--save", "fit.gws", "--plot", "maps.png"
    run(*VISITS, "--coords", "u", "v", "--model", model.__name__, "--past-only", *flags, *outputs)
    fit = model(
        "y ~ x1 + x2", visits, ("u", "v"), groups="site", time="date", past_only=True, **options
    )
    np.testing.assert_allclose(pd.read_csv("out.csv")["se_x1"], fit.bse["x1"], 1e-7)
    printed, (warning,) = run("predict", "fit.gws", "visits.csv", "--time", "2021-02-05")
    with pytest.warns(gwselect.SparseNeighborhoodWarning):
        expected = fit.predict(visits, time="2021-02-05")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["predicted"], expected, 1e-7)
    assert "after the last in the data (2021-01-29)" in warning


@pytest.mark.parametrize(
    "name", ["d.npy", "d.npz", "ids.csv", "numbered.csv", "headed.csv", "bare.csv"]
)
def test_distances_from_a_file(name, visits, run):
    table = cdist(visits[["u", "v"]], visits[["u", "v"]], "cityblock") * (
        1 + visits[["u"]].to_numpy()
    )
    np.save("d.npy", table)
    rows, columns = np.indices(table.shape).reshape(2, -1)
    sparse.save_npz("d.npz", sparse.coo_array((table.ravel(), (rows, columns))))
    pd.DataFrame(table[::5, ::5]).rename_axis("site").iloc[::-1, ::-1].to_csv("ids.csv")
    pd.DataFrame(table).to_csv("numbered.csv")
    pd.DataFrame(table).to_csv("headed.csv", index=False)
    np.savetxt("bare.csv", table, delimiter=",")
    run(*VISITS, "--distances", name, "--bw", "120", "--out", "out.csv", "--save", "fit.gws")
    fit = gwr("y ~ x1 + x2", visits, groups="site", time="date", distances=table, bw=120)
    np.testing.assert_allclose(pd.read_csv("out.csv")["coef_x1"], fit.params["x1"], 1e-7)
    run("predict", "fit.gws", "visits.csv", "--distances", name, "--out", "new.csv")
    np.testing.assert_allclose(pd.read_csv("new.csv")["predicted"], fit.fittedvalues, 1e-7)
    assert (
        "needs coordinates" in run(*VISITS, "--distances", name, "--plot", "a.png", status=1)[1][0]
    )
