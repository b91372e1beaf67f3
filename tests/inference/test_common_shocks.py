"""The summary's note on errors that a region shares at one time."""

import re

import numpy as np
import pytest
from esda import Moran
from libpysal.weights import KNN, WSP
from reference.panels import FORMULA, panel
from reference.plain import XY, words
from scipy.sparse import identity, kron

from gwselect import gwr, multiscale_gwr

STEADY = {"groups": "site", "time": "t", "bw_time": np.inf}


def with_shocks(data, seed=0):
    """At each time the map tilts at random."""
    east, north = np.random.default_rng(seed).normal(0, 2, (2, data["t"].max() + 1))[:, data["t"]]
    return data.assign(y=data["y"] + east * (data["u"] - 0.5) + north * (data["v"] - 0.5))


def noted(fit):
    found = re.search(
        r"neighbouring places are positively correlated \(Moran's I ([\d.]+)\)", words(fit)
    )
    return found and float(found[1])


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_shocks_that_moran_misses_are_noted_with_esda_s_statistic(model):
    data = with_shocks(panel(sites=60, visits=10))
    fit = model(FORMULA, data.sample(frac=1, random_state=0), XY, **STEADY)
    passing = fit.resid.sort_index().to_numpy().reshape(60, 10)
    passing = passing - passing.mean(axis=1, keepdims=True)
    within_times = kron(KNN(data[list(XY)][::10].to_numpy(), 8).sparse, identity(10), "csr")
    within_times.eliminate_zeros()
    weights = WSP(within_times).to_W(silence_warnings=True)
    assert noted(fit) == pytest.approx(Moran(passing.ravel(), weights, permutations=0).I, abs=0.005)
    assert fit.moran()["statistic"] < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_lasting_effects_are_no_shocks_even_if_neighbours_share_them(seed):
    data = panel(seed, sites=60, visits=10)
    data["y"] += 3 * np.sin(9 * data["u"])
    assert noted(gwr(FORMULA, data, XY, bw=600, **STEADY)) is None


@pytest.mark.parametrize("sites, visits, jitter", [(200, 2, 0), (19, 30, 0), (60, 10, 0.5)])
@pytest.mark.filterwarnings("ignore:There are only")
def test_too_few_visits_or_places_are_not_judged(sites, visits, jitter):
    data = with_shocks(panel(sites=sites, visits=visits, jitter=jitter))
    assert noted(gwr(FORMULA, data, XY, bw=len(data), **STEADY)) is None
