"""The classic model's search, where rows repeat or their weights are very unequal."""

import numpy as np
import pandas as pd
import pytest
from reference.panels import FORMULA, panel
from reference.plain import XY

from gwselect import multiscale_gwr

CLASSIC = {"pooling": False, "penalty": "none"}


def test_copies_of_each_row_in_groups_give_about_the_originals_fit():
    ratios = []
    for seed in range(6):
        data = panel(seed, sites=200, visits=1, lasting=0)
        once = multiscale_gwr(FORMULA, data, XY, **CLASSIC)
        copied = multiscale_gwr(FORMULA, pd.concat([data] * 5), XY, groups="site", **CLASSIC)
        ratios.append(copied.enp / once.enp)
    assert min(ratios) > 0.6 and max(ratios) < 1.25 and np.median(ratios) == pytest.approx(1, 0.1)


@pytest.mark.parametrize("sd", [3, 4, 5])
def test_very_unequal_weights_give_a_converged_fit(sd):
    data, rng = panel(sd, sites=900, visits=1, lasting=0), np.random.default_rng(sd)
    weights = rng.lognormal(0, sd, len(data))
    fit = multiscale_gwr(FORMULA, data, XY, weights=weights, **CLASSIC)
    assert (fit.local["status"] == "ok").all()
    assert np.mean((fit.params["x1"] - data["b1"]) ** 2) < data["b1"].var()
