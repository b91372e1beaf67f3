"""The estimate of anisotropy: its likelihood, what it finds, and what it must not depend on."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from gwselect import gwr
from gwselect._inference.anisotropy.blocks import residual_blocks
from gwselect._inference.anisotropy.estimate import estimate_anisotropy
from gwselect._inference.anisotropy.likelihood import Blocks

UV = ["u", "v"]


def axes(angle):
    """Return the unit vectors along and across a bearing, as columns."""
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return np.array([[sin, cos], [cos, -sin]])


def surface(places, angle, ratio, rng):
    """Draw a smooth Gaussian field of variance 1, by random Fourier features."""
    stretched = places @ axes(angle) * [ratio**-0.5, ratio**0.5]
    phases = stretched @ rng.normal(0, 9, (2, 200)) + rng.uniform(0, 2 * np.pi, 200)
    return np.cos(phases).sum(axis=1) / 10


def sample_data(angle=60, ratio=3, varying="x1", n=400, seed=2, places=None):
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(n, 2)) if places is None else places
    data = pd.DataFrame(np.hstack([places, rng.normal(size=places.shape)]), None, [*UV, "x1", "x2"])
    data["g"], data["one"] = rng.choice(list("abc"), len(data)), 1.0
    data["eta"] = surface(places, angle, ratio, rng) * data[varying] + 0.5 * data["x2"]
    return data.assign(y=data["eta"] + rng.normal(0, 0.4, len(data)))


def fitted(data, formula="y ~ x1 + x2", **options):
    options = {"penalty": "none", "bw": len(data), "anisotropy": True, "n_jobs": 1} | options
    return gwr(formula, data, UV, **options)


def estimate(data, *formula, **options):
    return fitted(data, *formula, **options).anisotropy


def gap(first, second):
    return abs((first - second + 90) % 180 - 90)


@pytest.fixture
def blocks():
    rng, shape = np.random.default_rng(1), (3, 12)
    membership = np.array([[1.0, 0], [0, 1], [0, 1]])
    arrays = rng.uniform(size=(*shape, 2)), rng.normal(size=shape), rng.normal(size=(*shape, 3))
    return Blocks(*arrays, rng.uniform(0.5, 2, (*shape, 2)), membership)


PARAMETERS = np.array([0.7, -1.1, -1.2, 0.1, -0.8, -1.0, -2.0])


def plain_covariances(blocks, parameters):
    a, b = parameters[:2]
    angle, ratio = np.degrees(np.arctan2(b, a)) / 2, np.exp(np.arcsinh(np.hypot(a, b)))
    range_, first, second, *nuggets = np.exp(parameters[2:])
    for plane, z, noise in zip(blocks.plane, blocks.z, blocks.noise, strict=True):
        stretched = plane @ axes(angle) * [ratio**-0.5, ratio**0.5]
        d = np.linalg.norm(stretched[:, None] - stretched, axis=2) / range_
        products = z @ np.diag([first, second, second]) @ z.T
        yield (1 + d) * np.exp(-d) * products + np.diag(noise @ nuggets)


def plain_loss(blocks, parameters):
    pairs = zip(plain_covariances(blocks, parameters), blocks.residuals, strict=True)
    constant = blocks.residuals.size * np.log(2 * np.pi) / 2
    return -sum(multivariate_normal(cov=K).logpdf(r) for K, r in pairs) - constant


def differences(function):
    steps = 1e-5 * np.eye(len(PARAMETERS))
    return np.array([(function(PARAMETERS + h) - function(PARAMETERS - h)) / 2e-5 for h in steps])


def test_the_loss_and_its_gradient_are_those_of_a_plain_gaussian_density(blocks):
    found = blocks.evaluate(PARAMETERS)
    assert found.loss == pytest.approx(plain_loss(blocks, PARAMETERS), rel=1e-6)
    expected = differences(lambda parameters: plain_loss(blocks, parameters))
    np.testing.assert_allclose(found.gradient, expected, atol=1e-5)


def test_the_information_is_the_average_information(blocks):
    inverses = np.linalg.inv(list(plain_covariances(blocks, PARAMETERS)))
    derivatives = differences(lambda each: np.array(list(plain_covariances(blocks, each))))
    variates = np.einsum("mbij,bjk,bk->mbi", derivatives, inverses, blocks.residuals)
    expected = np.einsum("mbi,bij,nbj->mn", variates, inverses, variates) / 2
    np.testing.assert_allclose(blocks.evaluate(PARAMETERS).information, expected, atol=1e-5)


@pytest.mark.parametrize("varying", ["one", "x1"])
@pytest.mark.parametrize("angle", [0, 60, 135])
def test_it_recovers_the_stretch_of_an_intercept_or_a_slope(varying, angle):
    found = estimate(sample_data(angle, varying=varying, seed=angle))
    assert gap(found.angle, angle) < 15
    assert 2 < found.ratio < 4.5


def test_it_seldom_finds_a_stretch_in_an_isotropic_map():
    found = [estimate(sample_data(ratio=1, n=300, seed=seed)) for seed in range(12)]
    assert found.count((0, 1)) >= 11


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_it_reads_a_glm_with_weights_or_an_offset(family):
    data, rng = sample_data(), np.random.default_rng(5)
    data["size"] = rng.integers(5, 60, len(data))
    if family == "binomial":
        data["y"] = rng.binomial(data["size"], 1 / (1 + np.exp(-data["eta"]))) / data["size"]
        found = estimate(data, family=family, weights="size")
    else:
        data["y"] = rng.poisson(data["size"] * np.exp(data["eta"] / 3))
        found = estimate(data, "y ~ x1 + x2 + offset(log(size))", family=family)
    assert gap(found.angle, 60) < 15
    assert found.ratio > 2


@pytest.mark.parametrize("varying", ["one", "x1"])
def test_it_reads_repeated_places(varying):
    sites = np.random.default_rng(3).uniform(size=(250, 2))
    data = sample_data(varying=varying, places=np.repeat(sites, 4, axis=0))
    found = estimate(data, groups=data.index // 4)
    assert gap(found.angle, 60) < 15
    assert found.ratio > 2


def test_one_outlier_does_not_decide():
    data = sample_data()
    data.loc[0, "y"] += 40
    assert gap(estimate(data).angle, 60) < 15


@pytest.mark.parametrize("gridded", [False, True])
@pytest.mark.parametrize("turn", [23, 90, 200])
def test_turning_the_map_turns_the_estimate(gridded, turn):
    data = sample_data(places=np.indices((20, 20)).reshape(2, -1).T / 20 if gridded else None)
    before, turned = estimate(data), data.copy()
    turned[UV] = 1000 * data[UV].to_numpy() @ axes(turn).T[::-1] + [5e5, -3e4]
    after = estimate(turned)
    assert before.ratio > 1
    assert gap(after.angle, before.angle + turn) < 1e-4
    assert after.ratio == pytest.approx(before.ratio, rel=1e-6)


def test_order_coding_and_units_do_not_matter():
    data = sample_data()
    expected = estimate(data, "y ~ x1 * g + x2")
    other = data.sample(frac=1, random_state=0).assign(y=-300 * data["y"], x1=50 + data["x1"] / 7)
    assert expected.ratio > 1
    assert estimate(other, "y ~ x2 + C(g, contr.sum) * x1") == pytest.approx(expected, rel=1e-6)


def test_further_columns_are_removed_from_the_residuals():
    data = sample_data(ratio=1, varying="one")
    data["x2"] = np.sin(12 * data["u"])
    model = fitted(data.assign(y=data["y"] + 6 * data["x2"] ** 2), anisotropy=False)._model
    sample, eta = model.design.sample, model.global_model.eta
    assert gap(estimate_anisotropy(sample, eta).angle, 0) < 10
    assert estimate_anisotropy(sample, eta).ratio > 1
    assert estimate_anisotropy(sample, eta, sample.x[:, 2:] ** 2).ratio == 1


def test_large_data_have_few_blocks_and_some_span_the_map():
    data = pd.DataFrame(np.random.default_rng(4).uniform(size=(20_000, 3)), columns=[*UV, "y"])
    model = fitted(data, "y ~ 1", anisotropy=False, bw=10)._model
    blocks, _ = residual_blocks(model.design.sample, model.global_model.eta)
    widths = np.ptp(blocks.plane, axis=1).max(axis=1)
    assert blocks.residuals.size < len(data) / 3
    assert widths.max() > 10 * widths.min()


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data[:12],
        lambda data: data.assign(y=1 + 2 * data["x1"]),
        lambda data: data.assign(v=0.0),
        lambda data: data.assign(v=2 * data["u"]),
        lambda data: data.assign(u=data["u"].round(), v=data["v"].round()),
    ],
    ids=["few rows", "exact fit", "level line", "slanted line", "four places"],
)
def test_data_that_cannot_show_a_direction_get_none(change):
    assert estimate(change(sample_data(n=150))) == (0, 1)


def test_a_surface_without_noise_gets_the_longest_ratio():
    data = sample_data()
    found = estimate(data.assign(y=np.sin(6 * (data["u"] - data["v"]))), "y ~ 1")
    assert found == pytest.approx((45, 8), abs=1)
