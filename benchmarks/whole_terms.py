"""The group lasso of `gwr`: what it selects, its error, and its time beside the lasso and skglm."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import CENSUS, FIVE, PAPER_SETTINGS, UV, ZILLOW, show, timed, zillow
from scipy.spatial.distance import cdist
from selection import scores

from gwselect import datasets, gwr, simulate

EFFECTS = {"a": 0.0, "b": 1.0, "c": -1.0, "d": 0.5}
FACTORS = "y ~ x1 + x2 + g + h"
PENALTIES = "lasso", "group"


def with_factors(seed, n=900, size=1.0, noise=1.0):
    """The factor g matters where u > 0.5, and h nowhere; x1 everywhere, and x2 nowhere."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=UV)
    data["x1"], data["x2"], errors = rng.normal(size=(3, n))
    data["g"], data["h"] = rng.choice(list(EFFECTS), (2, n))
    effect = size * (data["u"] > 0.5) * data["g"].map(EFFECTS)
    return data.assign(y=data["x1"] + effect + noise * errors)


def factors(replicates=30):
    rows = []
    for noise in 0.5, 1.0:
        for replicate in range(replicates):
            data = with_factors([3, replicate], noise=noise)
            for penalty, degree in ("lasso", 0), ("group", 0), ("group", 1):
                options = {"penalty": penalty, "degree": degree, "progress": False}
                fit = gwr(FACTORS, data, UV, tuning="bic", **options)
                g, h = (fit.selected.filter(like=f"{name}[").any(axis=1) for name in "gh")
                kept = {
                    "u > 0.75": g[data["u"] > 0.75].mean(),
                    "u < 0.25": g[data["u"] < 0.25].mean(),
                }
                labels = {"noise": noise, "penalty": penalty, "degree": degree}
                rows.append(labels | kept | {"no effect": h.mean(), "bw": fit.bw})
    table = pd.DataFrame(rows).groupby(["noise", "penalty", "degree"], sort=False).mean()
    show(f"Where a factor of four levels is kept, with BIC; 900 rows, {replicates} sets", table)


def paper_settings(replicates=4):
    paper = {"bw_type": "distance", "bw_range": (0.1, 1.0), "criterion": "aic"}
    methods = {"default": {}, "BIC": {"tuning": "bic"}, "total AIC": paper}
    rows = []
    for setting, (surface, rho, sigma2) in enumerate(PAPER_SETTINGS):
        for replicate in range(replicates):
            data = simulate(surface, rho=rho, sigma2=sigma2, seed=[4, setting, replicate])
            for name, options in methods.items():
                for penalty in PENALTIES:
                    fit = gwr(FIVE, data, UV, penalty=penalty, degree=1, progress=False, **options)
                    found = scores(fit, data)
                    if surface != "step":  # Only the step has a region without an effect.
                        found["x1 kept where 0"] = np.nan
                    rows.append({"method": name, "penalty": penalty, "setting": setting} | found)
    table = pd.DataFrame(rows)
    means = table.drop(columns="setting").groupby(["method", "penalty"], sort=False).mean()
    show(f"The paper's 12 settings with degree=1, {replicates} replicates each", means, 4)
    errors = table.groupby(["setting", "method", "penalty"])["MSE"].mean().unstack()
    ratios = (errors["group"] / errors["lasso"]).unstack()
    ratios.index = pd.MultiIndex.from_tuples(PAPER_SETTINGS, names=["surface", "rho", "sigma2"])
    show("The group lasso's MSE over the lasso's", ratios, 2)


def skglm_loop(data, bw):
    """Select at every location with skglm, on the same grid of λ; return the shrunk fits."""
    from skglm import GroupLasso

    terms = [data[["x1"]], data[["x2"]], *(pd.get_dummies(data[g], drop_first=True) for g in "gh")]
    terms = [term.to_numpy(float) for term in terms]
    sizes, y = np.array([term.shape[1] for term in terms]), data["y"].to_numpy()
    points, fitted = data[list(UV)].to_numpy(), np.empty(len(data))

    def norms(coef):
        return np.sqrt(np.add.reduceat(coef**2, np.cumsum(sizes) - sizes))

    for i, point in enumerate(points):
        distances = cdist([point], points)[0]
        near = np.flatnonzero(distances < (radius := np.partition(distances, bw - 1)[bw - 1]))
        roots = 1 - (distances[near] / radius) ** 2
        centred = [roots[:, None] * (x[near] - np.average(x[near], 0, roots**2)) for x in terms]
        x, mean = np.hstack([np.linalg.qr(x)[0] for x in centred]), np.average(y[near], 0, roots**2)
        response = roots * (y[near] - mean)
        best = coef = np.linalg.lstsq(x, response)[0]
        rss, full = np.sum((response - x @ coef) ** 2), norms(coef)
        variance = rss / (roots @ roots - 1 - sizes.sum())
        model = GroupLasso(sizes.tolist(), weights=full**-2, fit_intercept=False, warm_start=True)
        lowest, strength = rss / variance + 2 * sizes.sum(), 0.5 * variance**1.5
        # The loop, too, stops once the loss alone rules out every further point.
        while coef.any() and rss / variance < lowest:
            model.set_params(alpha=strength / (2 * len(near)), tol=1e-6 / len(near))
            coef, strength = model.fit(x, response).coef_.copy(), strength * 10 ** (1 / 16)
            rss, shares = np.sum((response - x @ coef) ** 2), norms(coef) / full
            if (
                score := rss / variance + 2 * np.sum((shares > 0) + (sizes - 1) * shares)
            ) <= lowest:
                lowest, best = score, coef
        fitted[i] = mean + x[near == i][0] @ best
    return fitted


def times():
    simulated = with_factors(5, 10_000)
    sets = {
        "1970 census": (CENSUS, datasets.load_poverty(1970), ("lon", "lat"), {}),
        "10,000 rows, two factors": (FACTORS, simulated, UV, {}),
        "The same, yes or no": ("I(y > 0)" + FACTORS[1:], simulated, UV, {"family": "binomial"}),
        "The same, degree=1": (FACTORS, simulated, UV, {"degree": 1}),
    }
    if (houses := zillow("10k")) is not None:
        sets["Zillow, 10,000 rows"] = ZILLOW, houses, ("utmX", "utmY"), {}
    rows = []
    for name, (*model, options) in sets.items():
        fit = partial(gwr, *model, progress=False, **options)
        lasso, group = (
            timed(partial(fit, penalty=each), 1 if options else 5)[0] for each in PENALTIES
        )
        rows.append({"data": name, "lasso, s": lasso, "group, s": group, "ratio": group / lasso})
    show("A fit with its search", rows, 2)
    if find_spec("skglm") is None:
        print("\nSkipped: skglm is not installed.")
        return
    data, options = with_factors(6), {"penalty": "group", "refit": False, "bw": 200, "n_jobs": 1}
    ours, fit = timed(partial(gwr, FACTORS, data, UV, **options))
    skglm_loop(data[:60], 60)  # It compiles.
    peer, fitted = timed(partial(skglm_loop, data, 200), 1, warm=False)
    gap = f"{np.abs(fitted - fit.fittedvalues).max():.0e}"
    row = {"skglm, s": peer, "gwr, s": ours, "speed-up": peer / ours, "largest difference": gap}
    show("900 rows at one bandwidth, on one thread", [row])


def main():
    factors()
    paper_settings()
    times()
