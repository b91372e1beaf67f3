"""Sums that skip most rows, on the sphere and under smooth kernels, against visiting them all."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import KERNELS, XY, projector, scattered, wls
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from gwselect import gwr
from gwselect._engine.neighborhoods import interpolated
from gwselect._engine.neighborhoods import kernel as kernel_sums
from gwselect._engine.neighborhoods.base import Neighborhoods

# The south-western corner and the size, in degrees.
REGIONS = {
    "a town": (-122.4, 47.5, 0.05, 0.03),
    "a continent": (-125, 25, 55, 24),
    "across the date line": (170, -25, 20, 15),
    "around the pole": (-180, 80, 360, 10),
    "the globe": (-180, -80, 360, 160),
}


def in_region(region, n):
    data, formula, x = scattered(n, 2)
    if region in REGIONS:
        west, south, width, height = REGIONS[region]
        data["u"] = (west + width * data["u"] + 180) % 360 - 180
        data["v"] = south + height * data["v"]
    return data, formula, x


def plain_weights(data, rows, bw, kernel, longlat):
    points = data[list(XY)].to_numpy()
    if longlat:
        points = np.radians(points[:, ::-1])
    distances = (haversine_distances if longlat else cdist)(points[rows], points)
    return KERNELS[kernel](distances / np.sort(distances, axis=1)[:, [bw - 1]])


def check(data, formula, x, bw, kernel, longlat):
    """Compare coefficients, their errors and held-out values, which take three kinds of sum."""
    fit = gwr(formula, data, XY, bw=bw, kernel=kernel, longlat=longlat, penalty="none")
    held_out = fit._model.design.layout.by_place(fit._model.held_out)
    rows, y = np.arange(0, len(data), len(data) // 25), data["y"].to_numpy()
    for i, w in zip(rows, plain_weights(data, rows, bw, kernel, longlat), strict=True):
        assert_allclose(fit.params.values[i], wls(x, y, w), rtol=0, atol=1e-9)
        errors = np.sqrt(fit.dispersion * (projector(x, w) ** 2).sum(axis=1))
        assert_allclose(fit.bse.values[i], errors, rtol=1e-8)
        w[i] = 0
        assert held_out[i] == pytest.approx(x[i] @ wls(x, y, w), abs=1e-9)


def spy(monkeypatch, module, name):
    """Return a list that gets each result of a function."""
    results, function = [], getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *given: results.append(function(*given)) or results[-1]
    )
    return results


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("kernel", ["bisquare", "epanechnikov"])
def test_moments_on_the_sphere(region, kernel, monkeypatch):
    polynomials = spy(monkeypatch, kernel_sums, "profiles")
    for bw in 400, 3000:
        check(*in_region(region, 4000), bw, kernel, True)
    assert any(profile.shape[1] for profile in polynomials)


@pytest.mark.parametrize("region", ["a plane", "a town", "across the date line", "around the pole"])
def test_cells_under_a_gaussian_kernel(region, monkeypatch):
    summed = spy(monkeypatch, interpolated, "cell_sums")
    check(*in_region(region, 9000), 700, "gaussian", region in REGIONS)
    assert summed


def test_cells_of_clustered_places_and_of_places_on_a_line(monkeypatch):
    summed, rng = spy(monkeypatch, interpolated, "cell_sums"), np.random.default_rng(0)
    data, formula, x = in_region("a plane", 9000)
    clustered = rng.random((6, 2))[np.arange(9000) % 6] + 0.01 * rng.standard_t(3, (9000, 2))
    for points in clustered, data[list(XY)].assign(v=0.5).to_numpy():
        summed.clear()
        check(data.assign(u=points[:, 0], v=points[:, 1]), formula, x, 700, "gaussian", False)
        assert summed


def test_a_level_that_is_only_in_the_kernels_tail_keeps_its_digits(monkeypatch):
    summed = spy(monkeypatch, interpolated, "cell_sums")
    data, formula, x = in_region("a plane", 9000)
    data["corner"] = ((data["u"] < 0.3) & (data["v"] < 0.3)).astype(float)
    x = np.column_stack([x, data["corner"]])
    options = {"bw": 0.16, "bw_type": "distance", "kernel": "gaussian", "penalty": "none"}
    fit, points = gwr(formula + " + corner", data, XY, **options), data[list(XY)].to_numpy()
    for i in np.argsort(-points.sum(axis=1))[:2000:100]:
        w = KERNELS["gaussian"](np.linalg.norm(points - points[i], axis=1) / 0.16)
        assert_allclose(fit.params.values[i], wls(x, data["y"].to_numpy(), w), rtol=0, atol=1e-8)
    assert summed


@pytest.mark.parametrize("region", ["a plane", "a continent"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("leave_out", [False, True])
def test_a_searchs_rough_sums_are_close(region, kernel, leave_out):
    data, formula, _ = in_region(region, 4000)
    options = {"bw": 900, "kernel": kernel, "longlat": region in REGIONS, "penalty": "none"}
    model = gwr(formula, data, XY, **options)._model
    sample, targets = model.design.sample, model.targets.take(slice(256, 512))
    targets = replace(targets, x=targets.x.copy())
    approximate = (
        replace(model.bandwidth, approximate=True).around(sample, targets, leave_out).products()
    )
    listed = Neighborhoods.products(model.bandwidth.around(sample, targets, leave_out))
    assert_allclose(approximate.mass, listed.mass, rtol=5e-3)
    assert_allclose(approximate.centre, listed.centre, atol=1e-3)
    assert (abs(approximate.gram - listed.gram).max(axis=(1, 2)) / listed.mass).max() < 5e-3
