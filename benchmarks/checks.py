"""How often check() finds each fault and faults a sound model, its time, and its advice."""

import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import UV, ZILLOW, outside, show
from counts import BEETLES, folded
from look_alikes import FAULTY, FORMULA, SOUND, Draw
from multiscale import sets
from scale import draw
from uncertainty import score, varied_sets

from gwselect import gwr, multiscale_gwr

MODELS = {"gwr": gwr, "multiscale_gwr": multiscale_gwr}
QUIET = {"longlat": False, "progress": False}
APHIDS = "log_count ~ Corn + soybeans + S_Grains + All_Grasslands + Forests_All + Water + Developed"
LANDSLIDES = "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm"
# The sets that no suite lists: formula, coordinates and family.
FURTHER = {
    "landslides": (LANDSLIDES, "X", "Y", "binomial"),
    "pine_beetle": (BEETLES, "X", "Y", "negbin"),
    "soybean_aphids": (APHIDS, "Longitude", "Latitude", "gaussian"),
    **{f"zillow_{n}k": (ZILLOW, "utmX", "utmY", "gaussian") for n in (5, 10, 50)},
    "benchmark/california_pm25_panel": (
        "pm25 ~ co2_mean + summer_tmmx + winter_rmax",
        *"xy",
        "gaussian",
    ),
    "benchmark/geniaux_vignette_n1000": ("Y ~ X1 + X2 + X3", *"xy", "gaussian"),
}


def flagged(fit):
    table = fit.check().to_frame()
    return table[table["flagged"]]


def simulated(model, make, key):
    data, options = make(Draw(key))
    return flagged(model(FORMULA, data, UV, **QUIET, **options))


def false_alarms(models=MODELS, replicates=60, seed=30):
    rows = {
        name: {
            label: 100
            * np.mean([len(simulated(model, make, [seed, i, r])) > 0 for r in range(replicates)])
            for label, model in models.items()
        }
        for i, (name, make) in enumerate(SOUND.items())
    }
    table = pd.DataFrame(rows).T.rename_axis("sound model")
    table.loc["all"] = table.mean()
    show(f"Fits with any finding, % of {replicates} data sets", table, 1)


def detections(models=MODELS, replicates=40, seed=31):
    rows = []
    for i, (name, (kind, terms, make)) in enumerate(FAULTY.items()):
        rows.append({"fault": name, "kind": kind})
        for label, model in models.items():
            hits = 0
            for replicate in range(replicates):
                found = simulated(model, make, [seed, i, replicate])
                named = found.loc[found["kind"] == kind, "term"]
                hits += any(not terms or set(t.split(":")) == set(terms.split()) for t in named)
            rows[-1][label] = 100 * hits / replicates
    show(f"Faults found, with the right term, % of {replicates} data sets", rows, 0)


def seconds(fitting):
    """The test of curves that a multiscale fit has made is counted for check() too."""
    start = time.perf_counter()
    fit = fitting()
    vars(fit).pop("_checks", None)
    middle = time.perf_counter()
    found = flagged(fit)
    return middle - start, time.perf_counter() - middle, found


def growth():
    rows = []
    for label, model in MODELS.items():
        for n in 1000, 1000, 10_000, 30_000, 100_000:  # The first one warms up.
            fit, check, _ = seconds(partial(model, *draw(n), UV, **QUIET))
            rows.append({"model": label, "rows": n, "fit, s": fit, "check, s": check})
    table = pd.DataFrame(rows).drop_duplicates(["model", "rows"], keep="last")
    table["ratio"] = table["check, s"] / table["fit, s"]
    show("The time of check(), with five predictors", table.reset_index(drop=True), 2)


def real_sets():
    for row, data in varied_sets():
        yield SimpleNamespace(**row._asdict(), x="x", y="y"), data
    for size in "small", "large", "glm":
        yield from sets(size)
    for name, (formula, x, y, family) in FURTHER.items():
        if (data := outside(f"{name}.csv")) is not None:
            row = SimpleNamespace(
                name=name.split("/")[-1], formula=formula, x=x, y=y, family=family
            )
            row.folds = 1 if len(data) > 4000 else 5
            yield row, folded(data.dropna(subset=[x, y]), row, 0)


def with_terms(formula, found):
    """Follow the advice on curves and interactions; `curves` is the keyword for s()."""
    of = {kind: list(found.loc[found["kind"] == kind, "term"]) for kind in ("curve", "interaction")}
    return " + ".join([formula, *of["interaction"]]), {"curves": of["curve"]}


def with_family(found, family):
    """Follow the first advice that names a family, if that can have the response as it is."""
    for advice in found.loc[found["kind"] != "low_total", "advice"]:
        if "quasi=True" in advice:
            return {"family": family, "quasi": True}
        if 'family="' in advice:
            return {"family": advice.split('family="')[1].split('"')[0]}
    return {}


def observed(row, data):
    response = row.formula.split("~")[0].strip()
    if not response.startswith("cbind"):
        return data.assign(observed=data.eval(response), trials=1)
    yes, no = (data[name.strip()] for name in response[6:-1].split(","))
    return data.assign(observed=yes / (yes + no), trials=yes + no)


def advice(chosen=slice(None)):
    """Each fold gets its own advice, from a check that never saw the held-out rows."""
    rows = []
    for row, data in list(real_sets())[chosen]:
        options = {"coords": (row.x, row.y), "family": row.family, **QUIET}
        fit, check, found = seconds(partial(multiscale_gwr, row.formula, data, **options))
        said = (found["kind"] + (" " + found["term"]).where(found["term"] != "", "")).unique()
        data, parts, changed = observed(row, data), [], set()
        for fold in range(row.folds):
            training, held = data[data["fold"] != fold], data[data["fold"] == fold]
            first = multiscale_gwr(row.formula, training, **options)
            formula, curves = with_terms(row.formula, found := flagged(first))
            terms = both = first
            if formula != row.formula or curves["curves"]:
                terms = both = multiscale_gwr(formula, training, **options, **curves)
                changed.add("terms")
            if family := with_family(flagged(terms), row.family):
                both = multiscale_gwr(formula, training, **options | family, **curves)
                changed.add("and family")
            fits = {"first": first, "terms": terms, "and family": both}
            parts.append(held.assign(**{k: v.predict(held, type="mean") for k, v in fits.items()}))
        held = pd.concat(parts).dropna(subset=["observed", "first"])
        scores = {k: score(row.family, held, held[k]) for k in ("first", *changed)}
        ratios = {k: scores.get(k, np.nan) / scores["first"] for k in ("terms", "and family")}
        rows.append({"set": row.name, "findings": "; ".join(said), **ratios, "time": check / fit})
    if rows:
        title = "Findings of multiscale_gwr; held-out error after the advice, over that before it"
        show(f"{title}; time of check() over the fit's", rows)


def main():
    false_alarms()
    detections()
    growth()
    advice()
