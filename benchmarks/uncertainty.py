"""The pooled model's test of variation and its intervals, on known truths and held-out real data.

The posterior's constants were chosen on the paper's grid, with its step, a wave and a hill. None
of those is used here, and no truth is drawn from the model's own prior.
"""

import numpy as np
import pandas as pd
from common import UV, outside, show
from curves import EFFECTS, look_alike
from scipy.spatial.distance import cdist
from scipy.special import expit

from gwselect import multiscale_gwr

QUIET = {"progress": False}
RESPONSES = {
    "gaussian": lambda eta, rng: eta + 0.7 * rng.normal(size=len(eta)),
    "t": lambda eta, rng: eta + 0.5 * rng.standard_t(3, len(eta)),
    "binomial": lambda eta, rng: rng.binomial(1, expit(eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negbin": lambda eta, rng: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
    "gamma": lambda eta, rng: rng.gamma(2, np.exp(eta) / 2),
    "tweedie": lambda eta, rng: rng.gamma(
        rng.poisson(np.exp(eta / 2) / 0.75), 0.75 * np.exp(eta / 2)
    ),
    "beta": lambda eta, rng: rng.beta(10 * expit(eta), 10 * expit(-eta)).clip(1e-9, 1 - 1e-9),
}
MEANS = {"gaussian": lambda eta: eta, "t": lambda eta: eta, "binomial": expit, "beta": expit}
SLOPES = {
    "ridge": lambda u, v: 0.1 + 0.8 * np.exp(-((u + v - 1) ** 2) / 0.12),
    "saddle": lambda u, v: 0.5 + 3 * (u - 0.5) * (v - 0.5),
    "half the map": lambda u, v: 0.9 * np.sin(np.pi / 2 * np.clip((u + 0.3 * v - 0.6) / 0.4, 0, 1)),
}


def scene(seed, n=600):
    """Return places with predictors, and a cause that is hidden from the model."""
    rng = np.random.default_rng([30, *seed])
    places = rng.random((n, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.25))
    smooth, hidden = (root @ rng.normal(size=(n, 2))).T
    data = pd.DataFrame(places, columns=UV).assign(hidden=0.5 * hidden, g=rng.integers(30, size=n))
    data["region"] = (places[:, 0] * 4).astype(int) * 4 + (places[:, 1] * 4).astype(int)
    return data.assign(a=0.6 * smooth + 0.7 * rng.normal(size=n), b=rng.normal(size=n)), rng


def without_variation(kind, replicate):
    """Return the data, the formula and the family. No slope varies."""
    if kind == "a curve":
        return look_alike("curved", [29, 0, replicate]), "y ~ s(a) + b", "gaussian"
    data, rng = scene([1, replicate], 500)
    eta, formula = 0.6 * data["a"] + 0.4 * data["b"] + data["hidden"], "y ~ a + b"
    if kind == "group effects":  # The groups are patches of the map, and differ in a too.
        data["g"] = cdist(data[list(UV)], rng.random((30, 2))).argmin(axis=1)
        data["a"] += (shift := 0.5 * rng.normal(size=30)[data["g"]])
        eta, formula = eta + 0.6 * shift + 0.7 * rng.normal(size=30)[data["g"]], "y ~ a + b + (1|g)"
    noise = {"t noise": "t", "t noise, t family": "t", "binary": "binomial", "counts": "poisson"}
    drawn = noise.get(kind, "gaussian")
    family = "gaussian" if kind == "t noise" else drawn
    return data.assign(y=RESPONSES[drawn](eta.to_numpy(), rng)), formula, family


def false_variation(replicates=200):
    rows = []
    kinds = "a hidden cause", "a curve", "group effects", "t noise", "binary", "counts"
    for kind in kinds:
        for replicate in range(replicates):
            data, formula, family = without_variation(kind, replicate)
            fit = multiscale_gwr(formula, data, UV, family=family, **QUIET)
            rejected = fit.variation_test(seed=replicate)["pvalue"] <= 0.05
            rows.append({"design": kind, "a": rejected["a"], "b": rejected["b"]})
    table = pd.DataFrame(rows).groupby("design", sort=False).mean()
    show(f"Share of {replicates} data sets in which a constant slope is rejected at 5%", table)


def power(replicates=200):
    rows = []
    for effect in EFFECTS:
        for replicate in range(replicates * ("variation" in effect)):
            fit = multiscale_gwr(
                "y ~ s(a) + b", look_alike(effect, [29, 2, replicate]), UV, **QUIET
            )
            rejected = fit.variation_test(seed=replicate)["pvalue"] <= 0.05
            rows.append({"effect of a": effect, "rejected": rejected["a"]})
    table = pd.DataFrame(rows).groupby("effect of a", sort=False).mean()
    show(f"Power at 5%, on {replicates} data sets", table)


def with_variation(family, surface, replicate):
    """Return a fit to 600 rows; and those with 400 more, the true slope and the true mean."""
    data, rng = scene([6, replicate, list(SLOPES).index(surface)], 1000)
    data["slope"] = SLOPES[surface](data["u"], data["v"])
    eta = (data["slope"] * data["a"] + 0.4 * data["b"] + data["hidden"]).to_numpy()
    data = data.assign(y=RESPONSES[family](eta, rng), mean=MEANS.get(family, np.exp)(eta))
    return multiscale_gwr("y ~ a + b", data[:600], UV, family=family, **QUIET), data


def covered(bounds, truth):
    return ((bounds["lower"] <= truth) & (truth <= bounds["upper"])).mean()


def coverage(replicates=12):
    rows = []
    for family, surface, replicate in np.ndindex(len(RESPONSES), len(SLOPES), replicates):
        family, surface = list(RESPONSES)[family], list(SLOPES)[surface]
        fit, data = with_variation(family, surface, replicate)
        (own, new), bounds = (data[:600], data[600:]), fit.conf_int()
        marked, truth = fit.significant()["a"], own["slope"]
        wrong = marked & (np.sign(fit.params["a"]) != np.sign(truth))
        rows.append(
            {
                "family": family,
                "varying slope": covered(bounds["a"], truth),
                "its width": (bounds["a"]["upper"] - bounds["a"]["lower"]).mean(),
                "constant slope": covered(bounds["b"], 0.4),
                "mean": covered(fit.predict(new, interval="confidence"), new["mean"]),
                "regional slope": covered(
                    fit.aggregate("region", term="a"), truth.groupby(own["region"]).mean()
                ),
                "regional mean": covered(
                    fit.aggregate("region"), own.groupby("region")["mean"].mean()
                ),
                "regional total": covered(
                    fit.aggregate("region", new, how="sum"), new.groupby("region")["mean"].sum()
                ),
                "falsely significant": wrong.sum() / max(marked.sum(), 1)
                if (truth == 0).any()
                else np.nan,
            }
        )
    table = pd.DataFrame(rows).groupby("family", sort=False).mean()
    show(f"Nominal 95% intervals, on {len(SLOPES) * replicates} data sets for each family", table)


def steady_term(replicates=40):
    rows = []
    for family, slope in {"gaussian": 0.27, "poisson": 0.29, "binomial": 0.8}.items():
        for replicate in range(replicates):
            data, rng = scene([4, replicate])
            eta = (0.5 * data["a"] + slope * data["b"] + data["hidden"]).to_numpy()
            data["y"] = RESPONSES[family](eta, rng)
            fit = multiscale_gwr("y ~ a + b", data, UV, family=family, **QUIET)
            z, clear = fit.global_params / fit.global_bse, fit.conf_int()["b"]["lower"] > 0
            rows.append({"family": family, "global z": z["b"], "excludes 0": clear.mean()})
    show("A constant slope", pd.DataFrame(rows).groupby("family", sort=False).mean())


def varied_sets(names=None):
    suite = outside("varied/suite.csv")
    for row in [] if suite is None else suite.itertuples():
        if names is None or row.name in names:
            yield row, outside(f"varied/{row.name}.csv")


def folds(row, data):
    """Yield each fold's fit and its held-out rows, whose response is in the column `observed`."""
    response = row.formula.split("~")[0]
    if response.startswith("cbind"):
        yes, no = (data[name.strip()] for name in response.strip()[6:-1].split(","))
        data = data.assign(observed=yes / (yes + no), trials=yes + no)
    else:
        data = data.assign(observed=data[response.strip()], trials=1)
    options = {"family": row.family, "curves": True, "anisotropy": True, "longlat": False, **QUIET}
    for fold in range(row.folds):
        held = data["fold"] == fold
        yield multiscale_gwr(row.formula, data[~held], ("x", "y"), **options), data[held]


def held_out_sums(names=("bcef", "gartner", "mackerel", "dogfish"), least=48):
    rows = []
    for row, data in varied_sets(names):
        side, hits = int(np.ceil(np.sqrt(least / row.folds))), []
        for fit, held in folds(row, data):
            strip = pd.qcut(held["x"].rank(method="first"), side, labels=False)
            within = held["y"].groupby(strip).rank(method="first", pct=True)
            region = strip * side + np.ceil(within * side)
            sums = fit.aggregate(region, held, how="sum", what="outcome", alpha=0.1)
            truth = held["observed"].groupby(region).sum()
            hits += [*((sums["lower"] <= truth) & (truth <= sums["upper"]))]
        rows.append({"set": row.name, "regions": len(hits), "covered": np.mean(hits)})
    if rows:
        show("90% intervals for the sum of a region's held-out outcomes", rows)


def score(family, held, mean):
    """The root of the mean unit deviance; for the beta family, the RMSE."""
    from statsmodels.genmod import families

    tweedie = families.Tweedie(var_power=1.5)
    by_name = {"binomial": families.Binomial(), "poisson": families.Poisson()}
    by_name |= {"gamma": families.Gamma(), "negbin": tweedie, "tweedie": tweedie}
    deviance = by_name.get(family, families.Gaussian()).deviance
    return np.sqrt(
        deviance(*(np.asarray(v, float) for v in (held["observed"], mean, held["trials"])))
        / len(held)
    )


def against_peers(names=None):
    rows = []
    for row, data in varied_sets(names):
        parts = [
            held.assign(**{kind: fit.predict(held, type=kind) for kind in ("response", "mean")})
            for fit, held in folds(row, data)
        ]
        held, best = pd.concat(parts), min(row.mgcv, row.gpboost, row.forest)
        scores = {kind: score(row.family, held, held[kind]) for kind in ("mean", "response")}
        scores |= {"mgcv": row.mgcv, "GPBoost": row.gpboost, "forest": row.forest}
        rows.append(pd.Series(scores, name=row.name) / best)
    if rows:
        table = pd.DataFrame(rows).rename_axis("set")
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        show("Held-out score over the best peer's; the peers' are as recorded", table)


def main():
    false_variation()
    power()
    coverage()
    steady_term()
    held_out_sums()
    against_peers()
