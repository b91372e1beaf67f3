"""The t, gamma, Tweedie and beta families: outliers, prediction intervals, and time."""

import numpy as np
import pandas as pd
from common import FIVE, SURFACES, UV, outside, show, timed
from scipy.special import expit

from gwselect import gwr, multiscale_gwr, simulate

MODELS = gwr, multiscale_gwr


def simulated(family, surface="step", seed=0, **options):
    """Return the paper's design with another response. The true intercept is 0."""
    data = simulate(surface, seed=[28, *np.ravel(seed)], **options)
    rng, n = np.random.default_rng([29, *np.ravel(seed)]), len(data)
    eta = (data["beta1"] * data["x1"]).to_numpy()
    mean = np.exp(eta)
    draws = {
        "gaussian": lambda: data["y"],
        # 4% of the rows are moved by 8 to 20 standard deviations, up or down.
        "outliers": lambda: (
            data["y"] + (rng.random(n) < 0.04) * rng.choice([-1, 1], n) * rng.uniform(4, 10, n)
        ),
        "high outliers": lambda: data["y"] + (rng.random(n) < 0.04) * rng.uniform(4, 10, n),
        "t": lambda: eta + 0.5 * rng.standard_t(3, n),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(2, mean / 2),
        # The power and the dispersion are 1.5, so about a quarter of the responses are 0.
        "tweedie": lambda: rng.gamma(rng.poisson(np.sqrt(mean) / 0.75), 0.75 * np.sqrt(mean)),
        "beta": lambda: rng.beta(10 * expit(eta), 10 * expit(-eta)),
    }
    return data.assign(y=draws[family]())


def coefficient_error(fit, data):
    return ((fit.params - (0 * fit.params).assign(x1=data["beta1"])) ** 2).sum(axis=1).mean()


def outliers(replicates=60):
    rows = []
    for replicate in range(replicates):
        surface, rho = SURFACES[replicate % 3], 0.5 * (replicate % 2)
        for kind in "gaussian", "outliers", "high outliers":
            data = simulated(kind, surface, replicate, rho=rho)
            for model in MODELS:
                for family in "gaussian", "t":
                    error = coefficient_error(model(FIVE, data, UV, family=family), data)
                    rows.append((model.__name__, kind, family, error))
    errors = pd.DataFrame(rows, columns=["model", "data", "family", "error"])
    table = errors.pivot_table("error", ["model", "data"], "family")
    table = table.div(table["gaussian"].xs("gaussian", level="data"), axis=0, level="model")
    show(f"Coefficient MSE over the Gaussian fit's on clean data; {replicates} replicates", table)


SETS = {
    "swissrain": ("exra ~ elevation + nao", "gamma", "code"),
    "texas": ("turnout ~ log_income", "beta", None),
    "dogfish": ("catch_weight ~ log_depth + offset(log_area)", "tweedie", None),
    "sic97": ("rain ~ altitude", "gamma", None),
    "athens": ("prpsqm ~ size + age + dist_metro", "t", None),
}


def intervals():
    rows = []
    for name, (formula, own_family, site) in SETS.items():
        if (data := outside(f"varied/{name}.csv")) is None:
            continue
        y = data[formula.split()[0]]
        for model in MODELS[own_family == "beta" :]:
            random = site is not None and model is multiscale_gwr
            call = formula + f" + (1|{site})" * random
            options = {"groups": site} if site and not random else {}
            for family in own_family, "gaussian":
                own = call.replace(" + offset(log_area)", "") if family == "gaussian" else call
                bounds = pd.concat(
                    model(own, data.drop(test.index), ("x", "y"), family=family, **options).predict(
                        test, interval="prediction", alpha=0.1
                    )
                    for _, test in data.groupby("fold")
                ).sort_index()
                rows.append(
                    {"data": name, "model": model.__name__, "family": family}
                    | {
                        "covered": y.between(bounds["lower"], bounds["upper"]).mean(),
                        "below": (y < bounds["lower"]).mean(),
                        "above": (y > bounds["upper"]).mean(),
                        "mean width": (bounds["upper"] - bounds["lower"]).mean(),
                        "lowest bound": bounds["lower"].min(),
                    }
                )
    show("90% prediction intervals, with each fold of places held out in turn", rows)


def speed(n=20_000):
    points, seconds = np.random.default_rng(0).random((n, 2)), {}
    for family in "gaussian", "t", "poisson", "gamma", "tweedie":
        sets = (simulated(family, surface, points=points, x_range=0) for surface in SURFACES)
        seconds[family] = sum(
            timed(lambda d=d, f=family: gwr(FIVE, d, UV, family=f, progress=False), 2)[0]
            for d in sets
        ) / len(SURFACES)
    peers = {"t": "gaussian", "gamma": "poisson", "tweedie": "poisson"}
    rows = [
        {"family": family, "seconds": seconds[family], "beside": peer}
        | {"its seconds": seconds[peer], "ratio": seconds[family] / seconds[peer]}
        for family, peer in peers.items()
    ]
    show(f"gwr with its search and selection on {n:,} rows; the mean of three surfaces", rows, 2)


def main():
    outliers()
    intervals()
    speed()
