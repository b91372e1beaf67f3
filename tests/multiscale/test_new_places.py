"""Away from the data a pooled surface is smooth, and so are its standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY

from gwselect import multiscale_gwr

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data")


@pytest.fixture(scope="module")
def fit():
    """Two islands, one high and one low, with a strait from 0.4 to 0.6 between them."""
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 400))
    u = 0.8 * u + 0.2 * (u > 0.5)
    y = np.sign(u - 0.5) + 0.5 * np.sin(15 * v) * np.cos(15 * u) + 0.1 * rng.normal(size=400)
    return multiscale_gwr("y ~ 1", pd.DataFrame({"u": u, "v": v, "y": y}), XY)


@pytest.mark.parametrize("v", [0.3, 0.5, 1.1, 1.3])
def test_there_is_no_cliff_in_a_gap_or_beyond_the_edge(fit, v):
    u = np.linspace(0.42, 0.58, 161) if v < 1 else np.linspace(0, 1, 1001)
    line = fit.at(np.column_stack([u, np.full(len(u), v)]))
    # A straight line across the strait would climb about 0.01 at each step.
    assert line.params.diff().abs().max().item() < 0.03
    assert np.log(line.bse).diff().abs().max().item() < 0.05


def test_far_away_it_is_the_maps_mean_with_the_maps_spread(fit):
    line = fit.at([(0.8, v) for v in (0.9, 1.1, 1.3, 9)])
    surface = fit.params["Intercept"]
    assert line.params["Intercept"].iloc[-1] == pytest.approx(surface.mean(), abs=0.02)
    assert (np.diff(line.bse["Intercept"]) > 0).all()
    assert 0.7 < line.bse["Intercept"].iloc[-1] / surface.std() < 3


def test_at_the_observations_it_is_the_fit(fit):
    assert_allclose(fit.at(fit._layout.places.coords).params, fit.params, atol=1e-10)
