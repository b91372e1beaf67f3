import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gwselect import simulate

X = ["x1", "x2", "x3", "x4", "x5"]


def replicates(count=40, **options):
    return pd.concat([simulate(seed=seed, **options) for seed in range(count)], ignore_index=True)


def lag_product(values, lag):
    grids = np.asarray(values).reshape(-1, 30, 30)
    return np.mean(grids[..., lag:] * grids[..., :-lag])


def test_surfaces():
    step = simulate("step", size=11)
    assert list(step) == ["u", "v", *X, "y", "beta1"]
    assert_allclose(step["beta1"][:11], [0, 0, 0, 0, 0, 0.5, 1, 1, 1, 1, 1], atol=1e-12)
    parabola = simulate("parabola")
    squared = (parabola["u"] - 14 / 29) ** 2 + (parabola["v"] - 14 / 29) ** 2
    assert_allclose(parabola["beta1"], squared.max() - squared, atol=1e-12)
    own = simulate(lambda u, v: u - 2 * v, sigma2=0)
    assert_allclose(own["y"], (own["u"] - 2 * own["v"]) * own["x1"])


@pytest.mark.parametrize(("rho", "reach"), [(0, 0.03), (0.5, 0.03), (0.8, 0.05)])
def test_predictor_moments(rho, reach):
    data = replicates(rho=rho, x_range=reach)
    assert_allclose(data[X].mean(), 0, atol=0.05)
    assert_allclose(data[X].cov(), rho + (1 - rho) * np.eye(5), atol=0.05)
    for lag in (1, 3):
        assert_allclose(lag_product(data["x4"], lag), np.exp(-lag / 29 / reach), atol=0.04)


@pytest.mark.parametrize(("reach", "correlation"), [(0, 0), (0.1, np.exp(-1 / 2.9))])
def test_noise_moments(reach, correlation):
    data = replicates(100, sigma2=4, noise_range=reach)
    noise = (data["y"] - data["beta1"] * data["x1"]) / 2
    assert_allclose([noise.var(), lag_product(noise, 1)], [1, correlation], atol=0.05)
    assert abs(noise.corr(data["x1"])) < 0.03


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin"])
def test_family_moments(family):
    data = simulate("gradient", family=family, size=300, x_range=0, seed=1)
    mean = np.exp(data["beta1"] * data["x1"])
    if family == "binomial":
        mean /= 1 + mean
    variance = mean + {"binomial": -1, "poisson": 0, "negbin": 0.5}[family] * mean**2
    pearson = (data["y"] - mean) / np.sqrt(variance)
    assert_allclose([pearson.mean(), pearson.var(), pearson.corr(mean)], [0, 1, 0], atol=0.03)


def test_own_points_keep_their_order_and_repeats_share_a_field():
    points = np.random.default_rng(0).random((20, 2))[[*range(20), 3]]
    data = simulate(points=np.asfortranarray(points), seed=1)
    assert_allclose(data[["u", "v"]], points)
    assert_allclose(data.loc[20, X], data.loc[3, X])
    assert data["y"].is_unique


def test_a_seed_repeats_and_the_factor_is_reused(monkeypatch):
    first = simulate(seed=5)
    sizes, cholesky = [], np.linalg.cholesky
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: sizes.append(len(a)) or cholesky(a))
    pd.testing.assert_frame_equal(first, simulate(seed=5))
    assert not np.allclose(first["y"], simulate(seed=6)["y"])
    assert 900 not in sizes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": "ramp"}, "surface must be one of"),
        ({"surface": lambda u, v: u[:3]}, "each of 900"),
        ({"surface": lambda u, v: 100, "family": "poisson"}, "too large"),
        ({"rho": 1}, "rho"),
        ({"sigma2": -1}, "sigma2"),
        ({"x_range": np.nan}, "x_range"),
        ({"size": 2.5}, "size"),
        ({"size": 200}, "limited to 5,000"),
        ({"points": np.zeros((4, 3))}, r"\(n, 2\)"),
        ({"family": "gamma"}, "family"),
        ({"family": "poisson", "noise_range": 0.1}, "noise_range"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**options)
