"""The `anisotropy` keyword, against isotropic fits on coordinates that are stretched by hand."""

import json
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest

from gwselect import SparseNeighborhoodWarning, compare, gwr, load, multiscale_gwr
from gwselect._cli import main
from gwselect._cli.commands import cli

FORMULA, UV, GIVEN = "y ~ x1 + x2", ["u", "v"], (30, 4)
MODELS = {
    "gwr": partial(gwr, n_jobs=1),
    "pooled": partial(multiscale_gwr, n_jobs=1),
    "classic": partial(multiscale_gwr, pooling=False, penalty="none", bw=[40] * 3, n_jobs=1),
}
plain = partial(gwr, penalty="none", bw=40, n_jobs=1)


def by_hand(data):
    """Halve the distances along the bearing of 30°, and double those across it."""
    along, across = np.array([1, 3**0.5]) / 2, np.array([3**0.5, -1]) / 2
    matrix = np.outer(along, along) / 2 + np.outer(across, across) * 2
    return data.assign(**dict(zip(UV, matrix @ data[UV].to_numpy().T, strict=True)))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(300, 2)), columns=UV)
    data["x1"], data["x2"], noise = rng.normal(size=(3, 300))
    data["slope"] = np.sin(12 * (3**0.5 * data["u"] - data["v"]) / 2)
    return data.assign(y=data["slope"] * data["x1"] + data["x2"] + 0.3 * noise)


@pytest.fixture(scope="module")
def estimated(data):
    return plain(FORMULA, data, UV, anisotropy=True)


def text_of(fit):
    return " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.usefixtures("two_folds")
def test_a_given_stretch_is_a_fit_on_the_stretched_map(data, model, tmp_path):
    fit, expected = model(FORMULA, data, UV, anisotropy=GIVEN), model(FORMULA, by_hand(data), UV)
    new = data[:20].assign(u=0.9 * data["u"] + 0.05)
    assert (fit.anisotropy, expected.anisotropy) == (GIVEN, None)
    assert fit.aicc == pytest.approx(expected.aicc)
    fit.save(tmp_path / "fit.gws")
    for each in fit, load(tmp_path / "fit.gws"):
        np.testing.assert_allclose(each.params, expected.params, atol=1e-6)
        np.testing.assert_allclose(each.at(new).params, expected.at(by_hand(new)).params, atol=1e-6)
        bounds = each.predict(new, interval="confidence")
        wanted = expected.predict(by_hand(new), interval="confidence")
        np.testing.assert_allclose(bounds, wanted, atol=1e-6)
        assert "anisotropy given: long axis 30 degrees clockwise from north, ratio 4" in text_of(
            each
        )


def test_it_combines_with_a_family_weights_groups_and_time(data):
    data = data.assign(y=np.round(np.exp(data["y"] / 2)), t=data.index % 3, site=data.index // 2)
    options = {"family": "poisson", "weights": data["t"] + 1, "groups": "site", "time": "t"}
    options |= {"bw": 80, "bw_time": 3}
    fit = plain(FORMULA, data, UV, anisotropy=GIVEN, **options)
    np.testing.assert_allclose(fit.bse, plain(FORMULA, by_hand(data), UV, **options).bse, rtol=1e-6)


@pytest.mark.parametrize("name", ["gwr", "pooled"])
def test_an_estimate_lowers_the_error_of_the_coefficients(data, name):
    fits = (MODELS[name](FORMULA, data, UV, anisotropy=each) for each in (False, True))
    without, with_ = (np.mean((fit.params["x1"] - data["slope"]) ** 2) for fit in fits)
    assert with_ < 0.6 * without


def test_the_attribute_gives_the_same_fit_again_less_two_parameters(data, estimated):
    again = plain(FORMULA, data, UV, anisotropy=estimated.anisotropy)
    assert estimated.anisotropy.angle == pytest.approx(30, abs=3)
    assert again.anisotropy == estimated.anisotropy
    pd.testing.assert_frame_equal(again.params, estimated.params, check_exact=True)
    n, k = len(data), again.trace_s
    charge = n * (n + k + 2) / (n - 4 - k) - n * (n + k) / (n - 2 - k)
    assert estimated.aicc - again.aicc == pytest.approx(charge)
    assert estimated.aic - again.aic == pytest.approx(4)
    assert f"AICc {estimated.aicc:.2f}" in text_of(estimated)
    assert "anisotropy estimated: long axis" in text_of(estimated)


def test_no_stretch_changes_no_digit(data):
    data = data.assign(y=data["y"] - data["slope"] * data["x1"], u=10 + data["u"])
    for longlat in False, True:
        expected = plain(FORMULA, data, UV, longlat=longlat)
        for value in None, (77, 1), True:
            fit = plain(FORMULA, data, UV, longlat=longlat, anisotropy=value)
            pd.testing.assert_frame_equal(fit.params, expected.params, check_exact=True)
            assert fit.aicc == expected.aicc
    assert fit.anisotropy == (0, 1)
    assert (
        "none (ratio 1), as it would not improve the fit enough for its two parameters"
        in text_of(fit)
    )


@pytest.mark.parametrize(("angle", "reported"), [(210, 30), (-150, 30), (180, 0), (-1e-20, 0)])
def test_the_angle_is_reported_within_half_a_turn(data, angle, reported):
    assert plain(FORMULA, data, UV, anisotropy=np.array([angle, 2])).anisotropy == (reported, 2)


@pytest.mark.parametrize("centre", [(8, 47), (180, -60), (0, 0)])
def test_a_small_region_of_the_globe_is_like_a_plane_in_kilometres(data, centre):
    data = data.assign(u=10 * (data["u"] - 0.5), v=10 * (data["v"] - 0.5))
    lat = centre[1] + data["v"] / 111.195
    lon = (centre[0] + data["u"] / 111.195 / np.cos(np.radians(lat)) + 180) % 360 - 180
    globe, options = data.assign(u=lon, v=lat), {"bw": 3, "bw_type": "distance"}
    fit = plain(FORMULA, globe, UV, longlat=True, anisotropy=GIVEN, **options)
    expected = plain(FORMULA, by_hand(data), UV, longlat=False, **options)
    np.testing.assert_allclose(fit.params, expected.params, atol=0.01)
    np.testing.assert_allclose(fit.predict(globe[:5]), fit.fittedvalues[:5])
    found = plain(FORMULA, globe, UV, longlat=True, anisotropy=True).anisotropy
    assert found.angle == pytest.approx(30, abs=3)


@pytest.mark.parametrize(
    ("degrees", "value", "message"),
    [(80, True, "regional map"), (80, GIVEN, "regional map"), (40, (0, 100), "around the globe")],
)
def test_too_much_of_the_globe_is_refused(data, degrees, value, message):
    wide = data.assign(u=degrees * (data["u"] - 0.5), v=degrees * (data["v"] - 0.5))
    with pytest.raises(ValueError, match=f"anisotropy.*{message}"):
        plain(FORMULA, wide, UV, longlat=True, anisotropy=value)


@pytest.mark.parametrize(
    "value",
    ["auto", "12", 2, (30,), (30, 2, 1), (30, 0.5), (30, 1e9), (np.nan, 2), (30, np.inf), (True, 2),
     ("30", 2), {30, 2}, {"angle": 30, "ratio": 2}, np.ones((2, 2)), (10**400, 2)],
)  # fmt: skip
def test_a_bad_value_is_refused_by_name(data, value):
    with pytest.raises(ValueError, match="anisotropy"):
        plain(FORMULA, data, UV, anisotropy=value)


def test_given_distances_are_refused(data):
    with pytest.raises(ValueError, match=r"anisotropy.*distances"):
        plain(FORMULA, data, UV, anisotropy=True, distances=1 - np.eye(len(data)))


def test_new_places_are_judged_outside_on_the_true_map(data, estimated):
    estimated.predict(data.assign(u=data["v"], v=data["u"]))
    with pytest.warns(SparseNeighborhoodWarning, match="far outside"):
        estimated.predict(data[:3].assign(u=3.0, v=4.5))


def test_a_raster_is_predicted_as_its_table(data, estimated):
    pytest.importorskip("xarray")
    cells = pd.MultiIndex.from_product([np.linspace(0.1, 0.9, 5)] * 2, names=UV)
    table = pd.DataFrame({"x1": 1.0, "x2": 0.5}, cells)
    found = estimated.predict(table.to_xarray(), UV).transpose(*UV)
    np.testing.assert_allclose(found.to_numpy().ravel(), estimated.predict(table.reset_index()))


def test_compare_estimates_anew_in_each_fold(data, estimated):
    folds, errors = data.index % 2, []
    for fold in 0, 1:
        fit, rest = plain(FORMULA, data[folds != fold], UV, anisotropy=True), data[folds == fold]
        errors += list(rest["y"] - fit.predict(rest))
    found = compare({"fit": estimated}, folds).loc["fit", "cv_rmse"]
    assert found == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_compare_cuts_the_true_map(data, estimated):
    fits = estimated, plain(FORMULA, data, UV)
    first, second = (compare({"fit": fit}, blocks=10).loc["global", "cv_rmse"] for fit in fits)
    assert first == pytest.approx(second, rel=1e-10)


def rewritten(path, **changes):
    """Change the saved anisotropy, and return the document as it was."""
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    document = json.loads(members["fit.json"])
    changed = document | {"anisotropy": document.get("anisotropy", {}) | changes}
    with zipfile.ZipFile(path, "w") as file:
        for name, content in (members | {"fit.json": json.dumps(changed)}).items():
            file.writestr(name, content)
    return document


def test_only_a_stretched_fit_needs_the_newer_format(data, estimated, tmp_path):
    estimated.save(path := tmp_path / "fit.gws")
    loaded = load(path)
    assert (loaded.anisotropy, loaded.aicc) == (estimated.anisotropy, pytest.approx(estimated.aicc))
    assert rewritten(path)["version"] == 4
    plain(FORMULA, data, UV).save(path)
    assert rewritten(path)["version"] < 4


@pytest.mark.parametrize(
    "change",
    [{"ratio": 0.5}, {"ratio": np.inf}, {"angle": np.nan}, {"angle": "north"}, {"estimated": 3}],
)
def test_an_impossible_saved_stretch_is_refused(estimated, tmp_path, change):
    estimated.save(path := tmp_path / "fit.gws")
    rewritten(path, **change)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_the_scikit_learn_estimator_passes_it_on(data, estimated):
    pytest.importorskip("sklearn")
    from gwselect.sklearn import GWRegressor

    X, options = data[[*UV, "x1", "x2"]], {"anisotropy": True, "penalty": "none", "bw": 40}
    predicted = GWRegressor(options=options).fit(X, data["y"]).predict(X)
    np.testing.assert_allclose(predicted, estimated.fittedvalues, atol=1e-8)


def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(file := tmp_path / "data.csv", index=False)
    command = ["fit", str(file), FORMULA, "--coords", *UV, "--bw", "40", "--anisotropy"]
    for more, text in ([], "estimated"), (["--quasi"], "estimated"), (["30,4"], "given"):
        assert main(command + more) == 0
        assert f"anisotropy {text}: long axis" in " ".join(capsys.readouterr().out.split())
    assert main([*command, "30", "4"]) == 2
    assert "ANGLE,RATIO" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", ()),
        ("--curves", True),
        ("--curves --quasi", True),
        ("--curves a --curves b", ("a", "b")),
    ],
)
def test_the_curves_flag_takes_terms_or_none(flags, expected):
    context = cli.commands["fit"].make_context("fit", ["data.csv", FORMULA, *flags.split()])
    assert (context.params["curves"] or ()) == expected
