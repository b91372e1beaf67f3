"""How often the right terms are selected, in each family."""

import numpy as np
import pandas as pd
from common import FIVE, PAPER_SETTINGS, UV, show
from families import simulated

from gwselect import gwr, multiscale_gwr, simulate

NULLS = ["x2", "x3", "x4", "x5"]


def scores(fit, data):
    truth = (0 * fit.params).assign(x1=data["beta1"])
    return {
        "true kept": fit.selected["x1"][data["beta1"] >= 0.25].mean(),
        "false kept": fit.selected[NULLS].to_numpy().mean(),
        "x1 kept where 0": fit.selected["x1"][data["beta1"] == 0].mean(),
        "MSE": ((fit.params - truth)[["x1", *NULLS]] ** 2).sum(axis=1).mean(),
    }


def paper_settings(replicates=25):
    methods = {"plain GWR": {"penalty": "none"}, "AIC": {}, "BIC": {"tuning": "bic"}}
    rows = []
    for setting, (surface, rho, sigma2) in enumerate(PAPER_SETTINGS):
        for replicate in range(replicates):
            data = simulate(surface, rho=rho, sigma2=sigma2, seed=[1, setting, replicate])
            for name, options in methods.items():
                rows.append({"method": name} | scores(gwr(FIVE, data, UV, **options), data))
    table = pd.DataFrame(rows).groupby("method", sort=False).mean().drop(columns="x1 kept where 0")
    table["MSE / plain"] = table["MSE"] / table["MSE"]["plain GWR"]
    show(f"The paper's 12 settings, {replicates} replicates each", table, 4)


SIZES = {"binomial": 1.5, "poisson": 0.5, "negbin": 0.6}
FURTHER_SIZES = {"gamma": 0.4, "tweedie": 0.6, "t": 0.4, "beta": 0.4}


def families(replicates=20):
    rows = []
    for family, size in (SIZES | FURTHER_SIZES).items():
        model = multiscale_gwr if family == "beta" else gwr
        for replicate in range(replicates):
            half = lambda u, v, size=size: np.where(u > 0.5, size, 0.0)  # noqa: E731
            if family in SIZES:
                data = simulate(half, rho=0.3, family=family, seed=[2, replicate])
            else:
                data = simulated(family, half, [2, replicate], rho=0.3)
            for tuning in "aic", "bic":
                fit = model(FIVE, data, UV, family=family, tuning=tuning, progress=False)
                far = fit.selected["x1"][data["u"] < 0.25].mean()
                labels = {"family": f"{family}, β₁ = {size}", "tuning": tuning}
                rows.append(labels | scores(fit, data) | {"x1 kept where u < 0.25": far})
    table = pd.DataFrame(rows).groupby(["family", "tuning"], sort=False).mean()
    show(f"x1 matters where u > 0.5; 900 rows, {replicates} replicates", table.drop(columns="MSE"))


def main():
    paper_settings()
    families()
