"""Simulated data in which places repeat, or effects change over time."""

import numpy as np
import pandas as pd

FORMULA = "y ~ x1 + x2 + x3"


def panel(seed=0, sites=120, visits=12, lasting=1.0, jitter=0.0, change=0.0, noise=0.5):
    """x1's effect rises eastward, and by `change` over time; x2's is 0.5; x3 has none.

    Each site has an effect of its own, of size `lasting`, and x3 mostly stays as it is there.
    With `lasting` 0 the rows are independent.
    """
    rng = np.random.default_rng(seed)
    site, t = np.divmod(np.arange(sites * visits), visits)
    u, v = rng.random((2, sites))[:, site] + jitter * rng.normal(size=(2, len(site)))
    x = 0.7 * rng.normal(size=(3, sites))[:, site] + 0.7 * rng.normal(size=(3, len(site)))
    x[2] = rng.normal(size=sites)[site] + 0.3 * rng.normal(size=len(site))
    b1 = 2 * u + change * np.sin(np.pi * 2 * t / max(visits, 2))
    eta = 1 + b1 * x[0] + 0.5 * x[1]
    y = eta + lasting * rng.normal(size=sites)[site] + noise * rng.normal(size=len(site))
    columns = {"x1": x[0], "x2": x[1], "x3": x[2], "b1": b1, "eta": eta, "y": y}
    return pd.DataFrame({"site": site, "t": t, "u": u, "v": v, **columns})


def design(data):
    return np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
