"""What a release promises: its public surface, and some results at given bandwidths.

`python tests/compatibility/released.py VERSION` records both in fixtures/released/. Record each
release once, and never rewrite a record: each stands for programs that users have written.
"""

import inspect
import json
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gwselect
from gwselect import compare, datasets, gw_lasso, gw_ridge, gwr, multiscale_gwr, svcp
from gwselect._cli.commands import cli
from gwselect.sklearn import GWRegressor

RECORDS = Path(__file__).parents[1] / "fixtures" / "released"
ROWS = [0, 17, 48]
NEW = pd.DataFrame({"X": [33.0, 41.5], "Y": [31.0, 38.5], "INC": [9, 20], "HOVAL": [25, 60]})
NEW["when"] = [1.5, 3]
CRIME = "CRIME ~ INC + HOVAL"
MODELS = {
    "lasso": partial(gwr, CRIME, bw=30),
    "plain": partial(gwr, CRIME, penalty="none", bw=6.0, bw_type="distance", kernel="gaussian"),
    "enet": partial(gwr, CRIME, penalty="enet", tuning="bic", refit=False, bw=35, kernel="tricube"),
    "linear": partial(gwr, CRIME, degree=1, bw=0.5, bw_type="share", kernel="epanechnikov"),
    "sphere": partial(gwr, CRIME, keep="HOVAL", weights="INC", longlat=True, bw=30),
    "oracle": partial(gwr, CRIME, oracle=np.arange(98).reshape(49, 2) % 3 > 0, bw=30),
    "mixed": partial(gwr, CRIME, constant="HOVAL", bw=30),
    "poisson": partial(gwr, "round(CRIME) ~ INC + HOVAL", family="quasipoisson", bw=35),
    "negbin": partial(gwr, "round(CRIME) ~ INC + HOVAL", family="negbin", constant="INC", bw=40),
    "binomial": partial(gwr, "I(CRIME > 35) ~ HOVAL", family="binomial", bw=45, kernel="boxcar"),
    "ridge": partial(gw_ridge, CRIME, bw=20, ridge=0.8),
    "local lasso": partial(gw_lasso, CRIME, bw=20),
    "global lasso": partial(gw_lasso, CRIME, shrinkage="global", bw=20, kernel="exponential"),
    "groups": partial(gwr, CRIME, groups="pair", bw=35),
    "time": partial(gwr, CRIME, time="when", bw=40, bw_time=4.5),
}
COUNTS = "round(CRIME) ~ INC + HOVAL"
BANDWIDTHS = [15, 25, 49]
pooled = partial(multiscale_gwr, bw=BANDWIDTHS)
MULTISCALE = {
    "pooled": partial(pooled, CRIME),
    "pooled plain": partial(pooled, CRIME, penalty="none", weights="INC", kernel="gaussian"),
    "pooled distance": partial(pooled, CRIME, bw=[6, 9, 12], bw_type="distance", tuning="bic"),
    "pooled share": partial(pooled, CRIME, bw=[0.2, 0.3, 0.4], bw_type="share", longlat=True),
    "pooled mixed": partial(pooled, CRIME, bw=[None, 20, 30], constant="Intercept"),
    "pooled poisson": partial(pooled, COUNTS, family="quasipoisson"),
    "pooled negbin": partial(pooled, COUNTS, family="negbin"),
    "pooled binomial": partial(pooled, "I(CRIME > 35) ~ INC + HOVAL", family="binomial"),
    "pooled groups": partial(pooled, CRIME, groups="pair"),
    "pooled time": partial(pooled, CRIME, time="when", bw_time=[2, 3, np.inf]),
    "classic": partial(pooled, CRIME, bw=[20, 30, 45], pooling=False, penalty="none"),
    "classic poisson": partial(pooled, COUNTS, bw=[20, 30, 45], pooling=False, family="poisson"),
}
MODELS |= MULTISCALE


def columbus():
    """The groups and times are made up."""
    return datasets.load_columbus().assign(pair=np.arange(49) // 2, when=np.arange(49) * 3 % 5)


@cache
def fitted(name):
    return MODELS[name](columbus(), ("X", "Y"))


def recorded_columns(fit):
    """The numbers of `to_frame`, but for the columns that multiscale fits have gained since."""
    gained = ["std_resid", "r2"] * (type(fit).__name__ == "MultiscaleFit")
    return fit.to_frame().drop(columns=["status", *gained], errors="ignore")


def results(name):
    """Return a model's numbers, as nested lists by name."""
    fit = fitted(name)
    tables = {
        "frame": recorded_columns(fit),
        "wls": fit.conf_int(),
        "robust": fit.conf_int(method="robust"),
        "bootstrap": fit.conf_int(method="bootstrap", n=20, seed=1),
        "vif": fit.collinearity().vif,
    }
    found = {key: table.iloc[ROWS] for key, table in tables.items()}
    for key in "aicc", "cv_rmse", "enp", "rsquared", "dispersion", "global_params", "global_bse":
        found[key] = getattr(fit, key)
    if name in MULTISCALE:
        found["scales"] = fit.scales.drop(columns="verdict")
    else:
        found |= {"aic_total": fit.aic_total, "optimistic_rmse": fit.optimistic_rmse}
    if name != "local lasso":
        when = {"time": 2} if "time" in name else {}
        found |= {"predict": fit.predict(NEW), "at": fit.at(NEW[["X", "Y"]], **when).bse}
        found["confidence"] = fit.predict(NEW, interval="confidence")
    return {key: np.asarray(value, float).tolist() for key, value in found.items()}


def _arguments(name, function):
    """Yield a line per argument; one that may be passed by position keeps that position."""
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if argument.kind is argument.KEYWORD_ONLY else position
        default = "required" if argument.default is argument.empty else repr(argument.default)
        default = "optional" if argument.kind is argument.VAR_KEYWORD else default
        yield f"{name}({argument.name}): {place}, {default}"


def _members(name, owner, members):
    for member in members:
        if member.startswith("_") and member != "__version__":
            continue
        value, full = getattr(owner, member), f"{name}.{member}"
        if inspect.isroutine(value):
            yield f"{full}: function"
            yield from _arguments(full, value)
        elif inspect.isclass(value):
            public = [base for base in value.__mro__ if base.__name__ in gwselect.__all__]
            yield from (f"{full}: a kind of {base.__name__}" for base in public)
        else:
            yield f"{full}: value"
            if isinstance(value, pd.DataFrame):
                yield from _columns(full, value)


def _columns(name, table):
    labels = table.columns if isinstance(table, pd.DataFrame) else table.index
    return (f"{name}[{label}]" for label in labels)


def _flags():
    for command in cli.commands.values():
        for option in command.params:
            choices = getattr(option.type, "choices", [option.type.name])
            form = f"{option.nargs}{', repeatable' * option.multiple}"
            for flag in option.opts + option.secondary_opts:
                yield from (f"gwselect {command.name} {flag}: {form}, {each}" for each in choices)


def surface():
    """Return a line for each public name, argument with its default, column and flag."""
    fit, data = fitted("lasso"), datasets.load_columbus()
    bayes = svcp("CRIME ~ INC", data, ("X", "Y"), draws=20, warmup=20, seed=1)
    raster = xr.Dataset({"INC": (("Y", "X"), np.ones((2, 2)))}, {"X": [33, 36], "Y": [31, 34]})
    raster_models = type(fit.at(raster))
    owners = {
        "GWRFit": fit,
        "GWRFit.at()": fit.at([(35, 35)]),
        "GWRFit.bootstrap()": fit.bootstrap(2, seed=1),
        "GWRFit.collinearity()": fit.collinearity(),
        "GWRFit.summary()": fit.summary(),
        "MultiscaleFit": fitted("pooled"),
        "MultiscaleFit.at()": fitted("pooled").at([(35, 35)]),
        "MultiscaleFit.bootstrap()": fitted("pooled").bootstrap(2, seed=1),
        "SVCPFit": bayes,
        "SVCPFit.at()": bayes.at([(35, 35)]),
    }
    tables = {f"{name}.to_frame()": fitted(name).to_frame() for name in ("lasso", "plain", "enet")}
    tables |= {
        "at().to_frame()": owners["GWRFit.at()"].to_frame(),
        "svcp.to_frame()": bayes.to_frame(),
        "multiscale.to_frame()": fitted("pooled time").to_frame(),
        "multiscale.scales": fitted("pooled time").scales,
        "compare()": compare({"fit": fitted("poisson")}, folds=2),
        "predict(interval)": fit.predict(NEW, interval="prediction"),
        "conf_int()": fit.conf_int(),
        "moran()": fit.moran(),
        "variation_test()": fit.variation_test(19, seed=1),
        "simulate()": gwselect.simulate(size=3, seed=1),
        "load_columbus()": data,
        "load_georgia()": datasets.load_georgia(),
        "load_tokyo()": datasets.load_tokyo(),
    }
    lines = [
        *_members("gwselect", gwselect, gwselect.__all__),
        *_members("datasets", datasets, datasets.__all__),
        *_arguments("GWRegressor", GWRegressor),
        *_members("GWRegressor", GWRegressor, ["fit", "predict"]),
        *_members("RasterModels", raster_models, dir(raster_models)),
        *_flags(),
    ]
    for name, owner in owners.items():
        lines += _members(name, owner, dir(owner))
    for name, table in tables.items():
        lines += _columns(name, table)
    return lines


if __name__ == "__main__":
    numbers = [f"{json.dumps(name)}: {json.dumps(results(name))}" for name in MODELS]
    RECORDS.mkdir(exist_ok=True)
    with open(RECORDS / f"{sys.argv[1]}.json", "x", encoding="utf-8") as record:
        record.write(f'{{"surface": {json.dumps(surface(), indent=1)},\n"results": {{\n')
        record.write(",\n".join(numbers) + "\n}}\n")
