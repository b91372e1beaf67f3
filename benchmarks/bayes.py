"""The Bayesian model: Wheeler's study 4, and the sampler's speed."""

import numpy as np
import pandas as pd
from common import UV, show, timed
from wheeler_designs import draw_study, wheeler_priors

from gwselect import datasets, gwr, svcp

FORMULA = "y ~ x1 + x2 - 1"


def scores(fit, data):
    truth, intervals = data[["beta1", "beta2"]].to_numpy(), fit.conf_int().to_numpy()
    covered = (intervals[:, ::2] <= truth) & (truth <= intervals[:, 1::2])
    return {
        "coverage β₁": covered[:, 0].mean(),
        "coverage β₂": covered[:, 1].mean(),
        "RMSE β": np.sqrt(np.mean((fit.params.to_numpy() - truth) ** 2)),
    }


def study_4(replicates=40):
    rows = []
    for weight in 0.0, 0.5, 0.7, 0.9:
        for seed in range(replicates):
            data = draw_study(4, weight, seed)
            plain = {"penalty": "none", "criterion": "cv", "bw_type": "distance"}
            chains = {"seed": seed, "progress": False}
            fits = {
                "GWR": gwr(FORMULA, data, UV, kernel="exponential", **plain),
                "SVCP, Wheeler's priors": svcp(
                    FORMULA, data, UV, priors=wheeler_priors(4), **chains
                ),
                "SVCP, default priors": svcp(FORMULA, data, UV, **chains),
            }
            rows += [{"weight": weight, "model": m} | scores(fit, data) for m, fit in fits.items()]
    table = pd.DataFrame(rows).groupby(["weight", "model"], sort=False).mean()
    show(f"Study 4, {replicates} replicates", table)


def speed():
    problems = {
        "100 rows, 2 predictors": ("y ~ x1 + x2", draw_study(4, 0, 0), UV),
        "533 counties, 3 predictors": (
            "logitpov ~ pag + pex + pman",
            datasets.load_poverty(1970),
            ("lon", "lat"),
        ),
    }
    rows = []
    for name, problem in problems.items():
        seconds, fit = timed(lambda p=problem: svcp(*p, seed=1, progress=False), 1, warm=False)
        least, worst = fit.hyperparameters["ess"].min(), fit.hyperparameters["rhat"].max()
        rows.append(
            {
                "problem": name,
                "s": seconds,
                "least ESS": least,
                "ESS/s": least / seconds,
                "R-hat": worst,
            }
        )
    show("Default settings", rows, 2)


def main():
    speed()
    study_4()
