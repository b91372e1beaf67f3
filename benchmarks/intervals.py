"""Coverage and width of the four kinds of nominal 95% interval."""

import numpy as np
import pandas as pd
from common import FIVE, PAPER_SETTINGS, UV, show

from gwselect import gwr, simulate

METHODS = ("wls", "bootstrap", "bootstrap_shrunk", "robust")


def wave(u, v):
    return 0.6 + 0.5 * np.sin(5 * u) * np.cos(4 * v)


def clusters(rng):
    """Return 900 places: three quarters around eight towns, the rest scattered."""
    towns = rng.uniform(0.1, 0.9, (8, 2))[rng.integers(8, size=675)]
    return np.vstack([towns + rng.normal(0, 0.05, towns.shape), rng.random((225, 2))])


def cases(replicates):
    """The robust interval's constants were chosen on the paper's settings, and no others."""
    for replicate in range(replicates):
        for setting, (surface, rho, sigma2) in enumerate(PAPER_SETTINGS):
            seed = [3, setting, replicate]
            yield surface, simulate(surface, rho=rho, sigma2=sigma2, seed=seed), "gaussian"
    for replicate in range(4 * replicates):
        rng = np.random.default_rng([4, replicate])
        options = {"rho": 0.3, "sigma2": 0.5, "seed": rng}
        yield "wave", simulate(wave, **options), "gaussian"
        yield "wave, clustered", simulate(wave, points=clusters(rng), **options), "gaussian"
        yield "step, clustered", simulate("step", points=clusters(rng), **options), "gaussian"
        yield "wave, correlated noise", simulate(wave, noise_range=0.1, **options), "gaussian"
        for family in ("poisson", "binomial") if replicate < replicates else ():
            yield f"wave, {family}", simulate(wave, family=family, **options), family


def measure(fit, data, method):
    # A term that was not selected has no WLS interval; it counts as the point 0.
    intervals = fit.conf_int(method=method, seed=0).fillna(0)
    lower, upper = (intervals.xs(end, axis=1, level=1) for end in ("lower", "upper"))
    truth = (0 * lower).assign(x1=data["beta1"])
    covered, width = ((lower <= truth) & (truth <= upper)).mean(), (upper - lower).mean()
    return {
        "β₁ coverage": covered["x1"],
        "β₁ width": width["x1"],
        "null coverage": covered["x2":].mean(),
        "null width": width["x2":].mean(),
    }


def main(replicates=10):
    rows = []
    for name, data, family in cases(replicates):
        fit = gwr(FIVE, data, UV, family=family, progress=False)
        rows += [{"case": name, "method": m} | measure(fit, data, m) for m in METHODS]
    groups = pd.DataFrame(rows).groupby(["case", "method"], sort=False)
    table = groups.mean().assign(error=groups["β₁ coverage"].sem(), sets=groups.size())
    show("Means over all locations; `error` is the standard error of β₁'s coverage", table)
