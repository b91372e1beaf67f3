"""Saved pooled fits of each kind, with what they gave when they were saved.

`python tests/compatibility/pooled_fixtures.py NAME [KIND ...]` writes to fixtures/pooled/NAME/.
Those of a release or a format are written once, by the code that had it, and never again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from gwselect import multiscale_gwr

FOLDER = Path(__file__).parents[1] / "fixtures" / "pooled"
TERMS = " ~ x1 + x2 + x3"
RATES = TERMS + " + offset(log(exposure))"
# Each kind's formula, its visits to each place, and its options.
KINDS = {
    "selection": ("y" + TERMS + " + kind", 1, {"tuning": "bic"}),
    "distance": ("y" + TERMS, 1, {"bw_type": "distance", "kernel": "gaussian", "penalty": "none"}),
    "share": ("y" + TERMS, 1, {"bw_type": "share", "weights": "exposure", "longlat": True}),
    "constant": ("y" + TERMS, 1, {"constant": ["Intercept", "x2"], "bw": {"x1": 25}}),
    "quasipoisson": ("count" + RATES, 1, {"family": "quasipoisson"}),
    "negbin": ("count" + RATES, 1, {"family": "negbin"}),
    "negbin_given": ("count" + RATES, 1, {"family": "negbin", "theta": 3}),
    "binomial": ("cbind(yes, 9 - yes)" + TERMS, 1, {"family": "binomial"}),
    "stabilised": ("I(x1 > 0)" + TERMS, 1, {"family": "binomial"}),
    "groups": ("y" + TERMS, 4, {"groups": "site"}),
    "time": ("y" + TERMS, 4, {"time": "t"}),
    "time_groups": ("y" + TERMS, 4, {"time": "t", "groups": "site", "bw_time": {"x3": np.inf}}),
    "past_only": ("y" + TERMS, 4, {"time": "t", "past_only": True}),
}
# Those that format 4 has added.
LATER_KINDS = {
    "curves": ("y ~ s(x1) + x2 * kind + s(v, bs='cc')", 1, {"anisotropy": (30, 2)}),
    "random": ("count ~ x1 + (x2||kind) + (1|site)", 4, {"family": "poisson", "curves": True}),
    "random_past_only": ("y ~ s(x1) + (1|site)", 4, {"time": "t", "past_only": True}),
}


def simulated(rows, visits, seed):
    rng = np.random.default_rng(seed)
    site, t = np.divmod(np.arange(rows), visits)
    (u, v), (x1, x2, x3) = rng.random((2, rows))[:, site], rng.normal(size=(3, rows))
    eta = np.sin(4 * v) + (2 * np.clip(3 * u - 1.5, 0, 1) + np.sin(t) * v) * x1 + 0.5 * x2
    exposure = rng.uniform(2, 8, rows)
    return pd.DataFrame(
        {"site": site, "t": t, "u": u, "v": v, "x1": x1, "x2": x2, "x3": x3}
        | {
            "kind": rng.choice(["a", "b", "c"], rows),
            "exposure": exposure,
            "y": eta + 0.2 * rng.normal(size=rows),
            "count": rng.negative_binomial(4, 4 / (4 + exposure * np.exp(eta / 2))),
            "yes": rng.binomial(9, 1 / (1 + np.exp(-eta))),
        }
    )


def fitted(kind):
    formula, visits, options = (KINDS | LATER_KINDS)[kind]
    return multiscale_gwr(formula, simulated(140, visits, 0), ("u", "v"), **options)


def results(fit, new):
    """Return the estimates and the predictions that a fit gives."""
    places = fit.at(new[["u", "v"]], **({} if fit.bw_time is None else {"time": 2.5}))
    found = {
        "params": fit.params[::10],
        "scales": fit.scales.drop(columns=["verdict", "curve_enp"], errors="ignore"),
        "scores": [fit.aicc, fit.dispersion, fit.theta or 0],
        "predict": fit.predict(new),
        "params elsewhere": places.params,
    }
    if fit.random_effects or "curve_enp" in fit.scales:
        found["terms"] = fit.predict(new, type="terms")
        found |= {f"effects of {g}": table["estimate"] for g, table in fit.random_effects.items()}
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := FOLDER / sys.argv[1]).mkdir(parents=True)
    simulated(8, 4, 1).to_csv(folder / "new.csv", index=False, float_format="%.4f")
    for kind in sys.argv[2:] or KINDS | LATER_KINDS:
        fit = fitted(kind)
        fit.save(folder / f"{kind}.gws")
        found = results(fit, pd.read_csv(folder / "new.csv"))
        found["bse"] = fit.bse[::10].to_numpy().tolist()
        (folder / f"{kind}.json").write_text(json.dumps(found) + "\n", encoding="utf-8")
