"""Saved fits open whole, and never run code or misread damage."""

import io
import json
import pickle
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from reference import FIXTURES
from reference.plain import XY, scattered
from scipy.spatial.distance import cdist

from gwselect import datasets, gw_lasso, gw_ridge, gwr, load, svcp

DATA = scattered(100)[0].assign(g=["a", "b"] * 50)
DATA["count"] = np.exp(DATA["y"]).round()
WHEN = pd.date_range("2020-03-01", periods=49, freq="3D", tz="Europe/Oslo")[np.arange(49) * 5 % 49]
NEW = DATA[3:9].assign(u=0.4, x1=2.0)
FORMULA = "count ~ scale(x1) + poly(x2, 2) + g"
MODELS = {
    "lasso": gwr,
    "enet": partial(gwr, penalty="enet", degree=1, weights="a", bw_type="share"),
    "group": partial(gwr, penalty="group", degree=1, keep="g", constant="scale(x1)"),
    "oracle": partial(gwr, oracle=np.tile([True, False, True, True], (100, 1)), bw=70),
    "mixed": partial(gwr, constant="g"),
    "negbin": partial(gwr, family="negbin", offset="x3", quasi=True, bw=90),
    "ridge": partial(gw_ridge, centering="global"),
    "global lasso": partial(gw_lasso, shrinkage="global"),
    "svcp": partial(svcp, draws=40, warmup=40, seed=1),
}


def reopened(fit, folder, **options):
    fit.save(folder / "fit.gws")
    return load(folder / "fit.gws", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_loaded_or_pickled_fit_does_all_that_the_original_did(model, tmp_path):
    fit = model(FORMULA, DATA, XY)
    for copy in reopened(fit, tmp_path), pickle.loads(pickle.dumps(fit)):
        assert str(copy.summary()) == str(fit.summary())
        assert_frame_equal(copy.to_frame(), fit.to_frame(), check_exact=True)
        assert_series_equal(copy.predict(NEW), fit.predict(NEW), check_exact=True)
        options = {"method": "bootstrap", "n": 10, "seed": 1} if hasattr(fit, "bootstrap") else {}
        assert_frame_equal(copy.conf_int(**options), fit.conf_int(**options), check_exact=True)


def test_wheeler_s_local_lasso_is_saved(tmp_path):
    fit = gw_lasso(FORMULA, DATA, XY)
    assert reopened(fit, tmp_path).optimistic_rmse == fit.optimistic_rmse


def test_geometry_is_saved_and_drawn(tmp_path):
    fit = gwr("PctPov ~ PctBlack", datasets.load_georgia(geometry=True))
    copy = reopened(fit, tmp_path)
    assert_frame_equal(copy.to_geodataframe(), fit.to_geodataframe())
    assert copy.to_geodataframe().crs == fit.to_geodataframe().crs
    assert sum(len(marks.get_paths()) for marks in copy.plot("PctBlack").axes[0].collections) == 159


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"0{n % 9}" for n in range(100)], name="code"),
        pd.MultiIndex.from_product([["a", "b"], range(50)], names=["state", "county"]),
        pd.DatetimeIndex(list(pd.date_range("2020", periods=100, tz="Europe/Paris"))),
        pd.CategoricalIndex(["x", "y"] * 50),
    ],
)
def test_labels_are_saved(index, tmp_path):
    fit = gwr("y ~ x1", DATA.set_axis(index), XY, bw=50)
    pd.testing.assert_index_equal(reopened(fit, tmp_path).params.index, index)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.gws")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:.*the earliest rows have few rows before them")
@pytest.mark.usefixtures("two_folds")
def test_fits_saved_by_earlier_versions_open(path):
    """Never rewrite these files: each stands for what users have saved."""
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    fit, data = load(path), datasets.load_columbus()
    np.testing.assert_allclose(fit.params, expected.filter(like="coef_"), 1e-7)
    errors = expected.filter(like="se_").to_numpy()
    if path.stem in ("v2_multiscale_pooled", "v3_multiscale"):
        # These have since been widened, for the uncertainty of the scales and the verdicts.
        assert 1 < np.nanmedian(fit.bse / errors) < 2.5
    else:
        np.testing.assert_allclose(fit.bse, errors, 1e-7)
    assert "49 used" in str(fit.summary())
    if "predicted" in expected:
        side = np.where(data["X"] > 38, "east", "west")
        new = data.assign(X=data["X"] + 1, side=side, when=WHEN[::-1])
        given = {"distances": cdist(new[["X", "Y"]], data[["X", "Y"]], "cityblock")}
        predicted = fit.predict(new, **given if "distances" in path.stem else {})
        np.testing.assert_allclose(predicted, expected["predicted"], 1e-6)


@pytest.fixture
def saved(tmp_path):
    gwr("y ~ log(a) + x1", DATA, XY).save(tmp_path / "fit.gws")
    return tmp_path / "fit.gws"


def rewrite(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    document = json.loads(members["fit.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            file.writestr(name, content)


def npy(values):
    np.save(buffer := io.BytesIO(), values)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "term",
    [
        "open('ran', 'w')",
        "I(__import__('os').mkdir('ran'))",
        "I(np.savetxt('ran', a))",
        "I(a.to_csv('ran'))",
        "{a.to_csv('ran')}",
        "I((lambda: a.to_csv('ran'))())",
        "I([a.to_csv('ran') for a in [a]])",
        "offset(a.to_csv('ran'))",
        "I(a + 9**9**9)",
    ],
)
def test_a_stored_formula_runs_no_code(saved, term, monkeypatch):
    monkeypatch.chdir(saved.parent)
    rewrite(saved, lambda document, _: document["formula"].update(text=f"y ~ {term} + x1"))
    with pytest.raises(ValueError, match="trusted=True"):
        load(saved)
    assert not Path("ran").exists()


def bend(x):
    return np.tanh(x)


def test_the_user_s_own_function_needs_trust(tmp_path):
    fit = gwr("y ~ bend(x1)", DATA, XY)
    with pytest.raises(ValueError, match=r"bend.*trusted=True"):
        reopened(fit, tmp_path)
    assert_series_equal(reopened(fit, tmp_path, trusted=True).predict(NEW), fit.predict(NEW))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document, _: document.update(version=5), "newer gwselect"),
        (lambda document, _: document.update(format="other"), "not a saved fit"),
        (lambda document, _: document["bandwidth"].update(value=1e6), "damaged"),
        (lambda _, members: members.pop("y.npy"), "damaged"),
        (lambda _, members: members.update({"y.npy": npy(np.zeros(99))}), "wrong shape"),
        (lambda _, members: members.update({"y.npy": npy([None] * 100)}), "wrong shape or type"),
        (
            lambda _, members: members.update({"coords.npy": npy(np.full((100, 2), np.nan))}),
            "imposs",
        ),
        (lambda _, members: members.update(padding=bytes(30_000_000)), "too large"),
    ],
)
def test_a_changed_file_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(ValueError, match=message):
        load(saved)


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        load(saved)


def test_a_flipped_bit_is_refused(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(DATA["y"].to_numpy().tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(saved)


def test_saving_never_replaces_the_input(tmp_path):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    with pytest.raises(ValueError, match="it is an input"):
        gwr("y ~ x1", path, XY).save(path)
    assert len(pd.read_csv(path)) == 100


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("groups", lambda codes: codes * 1000),
        ("groups", lambda codes: codes - 1),
        ("times", lambda times: times * np.nan),
        ("distance_counts", lambda counts: counts + 1),
        ("distance_rows", lambda rows: rows + 1),
        ("distance_lengths", lambda lengths: lengths[::-1]),
    ],
)
def test_impossible_groups_times_and_distances_are_refused(name, change, tmp_path):
    path = Path(shutil.copy(FIXTURES / "v3_distances.gws", tmp_path))

    def damage(document, members):
        assert document["version"] == 3  # So that a reader that would ignore them refuses it.
        members[f"{name}.npy"] = npy(change(np.load(io.BytesIO(members[f"{name}.npy"]))))

    rewrite(path, damage)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


@pytest.mark.parametrize("stem", ["v4_past_only_multiscale", "v4_past_only_t_mixed"])
@pytest.mark.parametrize("change", [lambda t: t[::-1], lambda t: t - 1, lambda t: t[:-1]])
def test_impossible_origins_are_refused(stem, change, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"{stem}.gws", tmp_path))

    def damage(_, members):
        members["origins.npy"] = npy(change(np.load(io.BytesIO(members["origins.npy"]))))

    rewrite(path, damage)
    with pytest.raises(ValueError, match="damaged"):
        load(path)
