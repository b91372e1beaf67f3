"""Groups and time on known surfaces: coverage, false findings, and whether time matters."""

import numpy as np
import pandas as pd
from common import UV, show

from gwselect import gwr, multiscale_gwr

FORMULA = "y ~ x1 + x2 + x3"
SEEDS = range(100, 140)  # The constants of the method were tuned on seeds below 100.


def panel(seed, sites=120, visits=12, lasting=1.0, change=0.0, noise=0.5):
    """x1's effect rises eastward, and by `change` over time; x2's is 0.5; x3 has none.

    Each site has an effect of its own, of size `lasting`, and x3 mostly stays as it is there.
    """
    rng = np.random.default_rng(seed)
    site, t = np.divmod(np.arange(sites * visits), visits)
    u, v = rng.random((2, sites))[:, site]
    x = 0.7 * rng.normal(size=(3, sites))[:, site] + 0.7 * rng.normal(size=(3, len(site)))
    x[2] = rng.normal(size=sites)[site] + 0.3 * rng.normal(size=len(site))
    b1 = 2 * u + change * np.sin(2 * np.pi * t / visits)
    y = 1 + b1 * x[0] + 0.5 * x[1] + noise * rng.normal(size=len(site))
    y += lasting * rng.normal(size=sites)[site]
    columns = {"x1": x[0], "x2": x[1], "x3": x[2], "b1": b1, "y": y}
    return pd.DataFrame({"site": site, "t": t, "u": u, "v": v, **columns})


CASES = {
    "120 independent rows": ({"visits": 1}, {}),
    "panel, independent rows": ({"lasting": 0, "noise": 1.1}, {}),
    "panel, no groups": ({}, {}),
    "panel, groups": ({}, {"groups": "site"}),
    "no change, groups and time": ({}, {"groups": "site", "time": "t"}),
    "change, groups": ({"change": 1}, {"groups": "site"}),
    "change, groups and time": ({"change": 1}, {"groups": "site", "time": "t"}),
}


def measure(model, data, options):
    fit = model(FORMULA, data, UV, progress=False, **options)
    robust, truth = (
        fit.conf_int(method="robust"),
        {"Intercept": 1, "x1": data.b1, "x2": 0.5, "x3": 0},
    )
    covered = {
        f"covers {term}": ((robust[term].lower <= value) & (value <= robust[term].upper)).mean()
        for term, value in truth.items()
    }
    timeless = np.nan if fit.bw_time is None else float(np.isinf(fit.bw_time).all())
    return covered | {
        "x3 selected": fit.selected.x3.mean(),
        "x3 p < 0.05": (fit.pvalues.x3 < 0.05).mean(),
        "x3 significant()": fit.significant().x3.mean(),
        "MSE of x1": ((fit.params.x1 - data.b1) ** 2).mean(),
        "time does not matter": timeless,
    }


def main():
    for model in gwr, multiscale_gwr:
        rows = {
            name: pd.DataFrame(
                measure(model, panel(seed, **drawn), options) for seed in SEEDS
            ).mean()
            for name, (drawn, options) in CASES.items()
        }
        title = (
            f"{model.__name__}: robust 95% intervals and a null term, over {len(SEEDS)} data sets"
        )
        show(title, pd.DataFrame(rows).T.rename_axis("data"))
