"""Each solver is compiled once, whatever the model and the input."""

import sys

import numpy as np
from numba.core.dispatcher import Dispatcher
from plain import XY, scattered

from gwselect import gw_lasso, gw_ridge, gwr


def test_one_signature_per_function():
    data, formula, _ = scattered(80)
    data["y"] = np.exp(data["y"]).round().astype(int)
    fits = [gw_ridge(formula, data, XY), gw_lasso(formula, data, XY, shrinkage="global")]
    for options in {}, {"penalty": "enet", "degree": 1}, {"family": "poisson", "constant": "x2"}:
        fits.append(gwr(formula, data, XY, bw=0.5, bw_type="share", **options))
    for fit in fits:
        fit.summary(), fit.predict(data[:1]), fit.bootstrap(2), fit.conf_int(method="robust")
    counts = {
        f"{module}.{name}": len(function.signatures)
        for module in list(sys.modules)
        if module.startswith("gwselect.")
        for name, function in vars(sys.modules[module]).items()
        if isinstance(function, Dispatcher)
    }
    assert sum(counts.values()) > 10
    assert {name: count for name, count in counts.items() if count > 1} == {}
