"""Missing streams, narrow code pages, NumPy's scalars, and files that cannot be replaced."""

import gc
import io
import json
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyogrio
import pytest
from pandas.testing import assert_frame_equal
from reference.panels import panel
from reference.plain import XY
from scipy.spatial.distance import cdist

from gwselect import compare, gw_lasso, gw_ridge, gwr, load, multiscale_gwr, summary, svcp
from gwselect._cli import main
from gwselect._compile.cache import _say_once

DATA = panel(1, sites=30, visits=3, change=1).assign(
    count=lambda d: np.round(np.exp(d["y"].clip(-1, 2))), town="Łódź\r\nPL", Łódź=lambda d: d["x2"]
)
FORMULA = "y ~ x1 + Łódź"
FIT = ["fit", "in.csv", FORMULA, "--coords", *XY, "--bw", "60", "--groups", "site"]

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("in.csv", index=False)
    fit = gwr(FORMULA, DATA, XY, bw=60)
    fit.save("fit.gws")
    return fit


def windows_stream(monkeypatch, name, encoding="cp1252", terminal=False):
    """Put a stream in place as Windows would, and return what reads its bytes."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="\r\n")
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, name, stream)
    return lambda: stream.flush() or stream.buffer.getvalue()


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_nothing_needs_the_standard_streams(fit, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    again = gwr(FORMULA, DATA, XY, bw=60, progress=True)
    assert_frame_equal(again.params, fit.params)
    summary(again)
    assert svcp(FORMULA, DATA, XY, draws=5, warmup=5, progress=True).params.notna().all(axis=None)
    assert main([*FIT, "--progress", "--out", "out.csv"]) == 0 and Path("out.csv").exists()
    for arguments in ["predict", "fit.gws", "in.csv"], ["summary", "fit.gws"], ["--help"]:
        assert main(arguments) == 0
    assert (main(["summary", "absent.gws"]), main([])) == (1, 2)


def test_without_stderr_the_notice_of_compiling_stays_off_stdout(capsys, monkeypatch):
    _say_once.cache_clear()  # This process may have compiled something already.
    _say_once("compiling")
    _say_once.cache_clear()
    monkeypatch.setattr(sys, "stderr", None)
    _say_once("compiling")
    printed = capsys.readouterr()
    assert printed.err.count("compiling") == 1 and not printed.out


def test_redirected_predictions_are_the_bytes_of_the_file(fit, monkeypatch):
    printed = windows_stream(monkeypatch, "stdout")
    assert main(["predict", "fit.gws", "in.csv"]) == 0
    assert main(["predict", "fit.gws", "in.csv", "--out", "out.csv"]) == 0
    assert printed() == Path("out.csv").read_bytes() and b"\r\r" not in printed()
    assert pd.read_csv("out.csv", encoding="utf-8")["town"].str.startswith("Łódź").all()


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_narrow_console_gets_escapes(fit, encoding, monkeypatch):
    escaped = "Łódź".encode(encoding, "backslashreplace")
    calls = [
        lambda: summary(fit),
        lambda: print(fit.summary()),
        lambda: main(FIT),
        lambda: main(["summary", "fit.gws", "--format", "latex"]),
        lambda: main(["predict", "fit.gws", "in.csv"]),
    ]
    for call in calls:
        printed = windows_stream(monkeypatch, "stdout", encoding, terminal=True)
        assert not call() and escaped in printed()
    assert "Łódź" in fit.summary().as_text()
    assert [main([command, "--help"]) for command in ("fit", "predict", "summary")] == [0] * 3
    said = windows_stream(monkeypatch, "stderr", encoding, terminal=True)
    assert main(["summary", "Łódź.gws"]) == 1 and escaped in said()


def as_numpy(value):
    if isinstance(value, dict):
        return {as_numpy(name): as_numpy(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(map(as_numpy, value))
    return {bool: np.bool_, int: np.uint8, float: np.float32, str: np.str_}[type(value)](value)


SHARED = {"longlat": False, "n_jobs": 2, "progress": False}
REPEATS = {"groups": "site", "time": "t", "bw_time": 4.0, "past_only": False, "quasi": False}


@pytest.mark.parametrize(
    ("model", "response", "options"),
    [
        (gwr, "y", {"bw": 60, "refit": False, "degree": 0, "keep": "x1", **REPEATS}),
        (gwr, "y", {"penalty": "enet", "l1_ratio": 0.5, "bw_range": (70, 200), "tuning": "bic"}),
        (gwr, "y", {"constant": ["x1"], "bw": 0.75, "bw_type": "share", "kernel": "boxcar"}),
        (gwr, "count", {"family": "negbin", "theta": 2.5, "quasi": True, "bw": 80}),
        (gw_ridge, "y", {"bw": 60, "ridge": 0.25, "scaling": "local"}),
        (gw_lasso, "y", {"bw": 60, "shrinkage": "global", "search_sample": 200}),
        (multiscale_gwr, "y", {"bw": {"x1": 60}, "pooling": True, **REPEATS}),
        (multiscale_gwr, "y", {"bw": [80, 60, 70], "pooling": False, "penalty": "none"}),
        (svcp, "y", {"draws": 130, "warmup": 0, "chains": 2, "seed": 1, "priors": {"T_df": 4.0}}),
    ],
)
@pytest.mark.usefixtures("two_folds")
def test_numpy_scalars_give_the_same_fit_and_file(model, response, options, tmp_path):
    formula, options = f"{response} ~ x1 + x2", options | SHARED
    plain = model(formula, DATA, XY, **options)
    given = model(np.str_(formula), DATA, as_numpy(XY), **as_numpy(options))
    given.save(tmp_path / "fit.gws")
    loaded = load(tmp_path / "fit.gws", trusted=np.False_)
    assert_frame_equal(loaded.params, plain.params, check_exact=True)
    assert str(loaded.summary()) == str(plain.summary())


def test_numpy_scalars_in_a_fit_s_methods(fit):
    for blocks in True, False, 6:
        plain = compare({"a": fit}, 2, blocks, 1)
        assert_frame_equal(compare({"a": fit}, *as_numpy((2, blocks, 1))), plain)
    assert_frame_equal(fit.grid(np.uint8(200)), fit.grid(200))
    assert_frame_equal(fit.variation_test(np.uint8(255), 1), fit.variation_test(255, 1))
    assert fit.moran(np.int8(127)).equals(fit.moran(127))


def test_a_read_only_file_is_kept(fit, capsys):
    assert main([*FIT, "--out", "out.shp"]) == 0
    before = contents()
    for name in "fit.gws", "out.dbf":
        Path(name).chmod(0o444)
    with pytest.raises(ValueError, match=r"fit\.gws: it is read-only"):
        fit.save("fit.gws")
    assert main([*FIT, "--penalty", "none", "--out", "out.shp"]) == 1
    assert "out.dbf: it is read-only" in capsys.readouterr().err and contents() == before


@pytest.mark.parametrize("held", ["out.csv", "out.gpkg", "out.shp", "out.dbf", "out_fields.csv"])
def test_a_file_that_another_program_holds_is_kept_with_all_its_parts(
    fit, held, capsys, monkeypatch
):
    out = held if held in ("out.csv", "out.gpkg") else "out.shp"
    assert main([*FIT, "--out", out]) == 0
    Path("out.qix").write_bytes(b"an index")
    Path("out.cpg").unlink(missing_ok=True)
    before, replace = contents(), Path.replace

    def as_on_windows(source, target):
        if held in (source.name, target.name):
            raise PermissionError(13, "Access is denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert main([*FIT, "--penalty", "none", "--out", out]) == 1
    assert f"{held}: it is open in another program" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".gpkg", ".geojson", ".shp"])
def test_outputs_are_made_beside_the_target_as_ordinary_files(fit, suffix, monkeypatch, tmp_path):
    folders, replace, before = set(), Path.replace, contents().keys()
    monkeypatch.setattr(Path, "replace", lambda a, b: folders.add(a.parent) or replace(a, b))
    out = Path(f"Łódź [v1.2]{suffix}")
    for _ in range(2):
        assert main([*FIT, "--out", str(out)]) == 0
    assert folders == {tmp_path.resolve()} and out.stat().st_mode == os.stat("in.csv").st_mode
    parts = [".shx", ".dbf", ".cpg", "_fields.csv"] * (suffix == ".shp")
    assert contents().keys() - before == {out.stem + part for part in (suffix, *parts)}
    if suffix == ".gpkg":
        assert pyogrio.list_layers(out)[:, 0].tolist() == [out.stem]
    if suffix == ".geojson":
        assert json.loads(out.read_bytes())["name"] == out.stem


def test_no_file_stays_open_or_mapped(fit, tmp_path):
    np.save("far.npy", cdist(DATA[list(XY)], DATA[list(XY)]))
    np.save("xy.npy", DATA[list(XY)].to_numpy())
    mapped = partial(np.load, mmap_mode="r")
    kept = [gwr(FORMULA, "in.csv", mapped("xy.npy"), distances=mapped("far.npy")), load("fit.gws")]
    gc.collect()
    assert main([*FIT, "--distances", "far.npy", "--out", "out.gpkg", "--plot", "out.png"]) == 0
    assert main(["predict", "fit.gws", "out.gpkg", "--out", "out.xlsx"]) == 0
    assert main(["predict", "fit.gws", "out.xlsx", "--out", "out.parquet"]) == 0
    assert main(["predict", "fit.gws", "out.parquet"]) == 0
    process = psutil.Process()
    held = [*process.open_files(), *getattr(process, "memory_maps", list)()]
    assert [file.path for file in held if str(tmp_path.resolve()) in file.path] == []
    assert all(each.params.notna().all(axis=None) for each in kept)
