"""Size, power and verdicts of the variation test."""

import numpy as np
import pandas as pd
from common import UV, show

from gwselect import gwr, simulate

TRUTH = {"x1": "zero in some regions", "x2": "varying", "x3": "constant", "x4": "no effect"}


def tested(replicate, strength):
    """Test 400 scattered rows whose predictors are correlated at 0.6, with noise of sd 0.5."""
    rng = np.random.default_rng([5, replicate])
    data = simulate("step", rho=0.6, points=rng.random((400, 2)), seed=rng)
    data["y"] += (strength - 1) * data["beta1"] * data["x1"] + 0.5 * data["x3"]
    data["y"] += (1 + strength * (data["v"] - 0.5)) * data["x2"]
    fit = gwr("y ~ x1 + x2 + x3 + x4", data, UV, progress=False)
    return fit.variation_test(seed=rng).loc[list(TRUTH)]


def main():
    rates = {}
    for strength, sets in (1.0, 500), (0.3, 200), (0.0, 200):
        tests = pd.concat(tested(replicate, strength) for replicate in range(sets))
        rates[strength, sets] = (tests["pvalue"] <= 0.05).groupby(level=0).mean()
        if strength == 1:
            confusion = pd.crosstab(tests.index.map(TRUTH), tests["verdict"].to_numpy())
            order = list(TRUTH.values())
            confusion = confusion.reindex(order, columns=[*order, "inconclusive"], fill_value=0)
            show("Verdicts at strength 1", confusion.rename_axis("truth"))
    table = pd.DataFrame(rates).T.rename_axis(["strength", "sets"])
    show("Share of data sets that reject 'constant' at 5%; x3 and x4 are constant", table)
