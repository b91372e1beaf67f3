# %% [markdown]
# # The paper's simulation
#
# Section 4 of Brooks (2013) draws five correlated fields on a 30 × 30 grid. Only `x1` has an
# effect, β₁, which is a step, a gradient or a parabola. Each surface is run at two correlations
# and two noise levels: 12 settings, of 100 replicates each. That is the run shown here, and it
# needs `--full`. By default each setting gets three replicates, and the figures are rough.
#
# The paper leaves out its kernel, its refit and its five reporting places. They are taken from the
# author's scripts: a bisquare of fixed distance, the total AIC, and a locally linear refit.

# %%
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from gwselect import gwr, simulate

FULL, QUICK = "--full" in sys.argv, "--quick" in sys.argv
SURFACES = "step", "gradient", "parabola"
NULLS = ["x2", "x3", "x4", "x5"]
PLACES = [30 * v + u for u, v in [(29, 0), (17, 7), (14, 14), (12, 21), (0, 29)]]
DISTANCE = {"bw_type": "distance", "bw_range": (0.1, 1.0)}
PAPER = DISTANCE | {"criterion": "aic", "degree": 1}


def fit(data, **options):
    return gwr("y ~ x1 + x2 + x3 + x4 + x5", data, ("u", "v"), progress=False, **options)


def show(table):
    print(table.round(3).to_string(na_rep=""))


figure, axes = pyplot.subplots(1, 3, figsize=(9, 3), layout="constrained", sharey=True)
for axis, surface in zip(axes, SURFACES, strict=True):
    truth = simulate(surface, seed=0)
    cells = axis.imshow(
        truth["beta1"].to_numpy().reshape(30, 30), "Reds", vmin=0, vmax=1, origin="lower"
    )
    for number, row in enumerate(PLACES, 1):
        axis.text(row % 30, row // 30, number, ha="center", va="center", bbox={"fc": "w", "pad": 2})
    axis.set(title=surface, xticks=[], yticks=[])
figure.colorbar(cells, ax=axes, label="β₁", shrink=0.8)

# %% [markdown]
# ## The 12 settings
#
# The first six methods are the paper's. The oracle is told which terms matter at each place. The
# last two are gwselect's defaults, and its defaults with `tuning="bic"`.


# %%
def estimates(data):
    """Yield each method's name, coefficients and fit."""
    for penalty in "lasso", "enet":
        model = fit(data, penalty=penalty, **PAPER)
        yield penalty, model.params_shrunk, model
        yield f"{penalty} refit", model.params, model
    oracle = pd.DataFrame({"x1": data["beta1"] > 1e-9} | dict.fromkeys(NULLS, False))
    others = {
        "oracle": PAPER | {"oracle": oracle},
        "gwr": DISTANCE | {"penalty": "none", "criterion": "cv"},
        "default": {},
        "BIC": {"tuning": "bic"},
    }
    for name, options in others.items():
        model = fit(data, **options)
        yield name, model.params, model


def whole_map(params, data):
    errors = params[["x1", *NULLS]].assign(x1=params["x1"] - data["beta1"])
    return {
        "true kept": (params["x1"][data["beta1"] >= 0.25] != 0).mean(),
        "false kept": (params[NULLS] != 0).to_numpy().mean(),
        "mse": (errors**2).sum(axis=1).mean(),
    }


settings = list(product(SURFACES, (0, 0.5), (0.25, 1)))[:: 4 if QUICK else 1]
at_places, over_map = [], []
for (setting, (surface, rho, sigma2)), replicate in product(
    enumerate(settings), range(100 if FULL else 1 if QUICK else 3)
):
    data = simulate(surface, rho=rho, sigma2=sigma2, seed=[setting, replicate])
    for method, params, model in estimates(data):
        radius = model.local["bandwidth"].median()
        over_map.append({"method": method, "radius": radius} | whole_map(params, data))
        for place, row in enumerate(PLACES, 1):
            _, x1, *nulls = params.to_numpy()[row]
            figures = x1 != 0, np.count_nonzero(nulls) / 4, x1 - data["beta1"][row]
            at_places.append((surface, place, method, setting, *figures))
print(f"{len(over_map) // 8:,} data sets")

# %% [markdown]
# Each statistic is computed within a setting, and then averaged over the surface's four settings.
# `brooks_2013.csv` has the same averages of the paper's tables 2 to 21.
#
# Plain GWR on the step and the gradient, the lasso and elastic net on the step, and the rates of
# false selection are close to the printed figures. Three things differ:
#
# - On the gradient and the parabola the paper selects `x1` about 85% of the time at the corners
#   where β₁ is 0, and we under 25%. Its larger bias and smaller variance there point to a wider
#   kernel than our total AIC picks.
# - Our refits and our oracle vary more, above all at the corners, where a locally linear fit in a
#   narrow kernel has few rows. In the paper the refit mostly lowers the MSE; here it does not.
# - Our plain GWR is less biased on the parabola.

# %%
KEYS = ["surface", "place", "method"]
by_setting = (
    pd.DataFrame(at_places, columns=[*KEYS, "setting", "x1", "false", "error"])
    .eval("square = error ** 2")
    .groupby([*KEYS, "setting"])
    .agg(
        x1=("x1", "mean"),
        false=("false", "mean"),
        bias=("error", "mean"),
        variance=("error", "var"),
        mse=("square", "mean"),
    )
)
ours = by_setting.groupby(KEYS).mean()
folder = Path(globals().get("__file__", "simulation.py")).parent
printed = pd.read_csv(folder / "brooks_2013.csv", index_col=KEYS)


def beside(statistic, methods):
    """Show ours, with the printed figure in brackets."""
    cells = ours[statistic].map("{:.3f}".format)
    cells += printed[statistic].dropna().map(" ({:.3f})".format).reindex(cells.index, fill_value="")
    print(cells.unstack().loc[list(SURFACES), methods].rename_axis(columns=None).to_string())


# %% [markdown]
# ### How often `x1` is selected
#
# The printed figure is in brackets.

# %%
beside("x1", ["lasso", "enet", "default", "BIC"])

# %% [markdown]
# ### How often a term without effect is selected

# %%
beside("false", ["lasso", "enet", "default", "BIC"])

# %% [markdown]
# ### Bias of β₁

# %%
METHODS = ["lasso", "enet", "lasso refit", "enet refit", "oracle", "gwr", "default", "BIC"]
beside("bias", METHODS)

# %% [markdown]
# ### Variance of β₁

# %%
beside("variance", METHODS)

# %% [markdown]
# ### Mean squared error of β₁

# %%
beside("mse", METHODS)

# %% [markdown]
# ### Over the whole map
#
# "True kept" counts places where β₁ ≥ 0.25. The MSE is summed over the five slopes, and `radius`
# is the kernel's median radius. The total AIC picks half the radius that cross-validation does, and
# its estimates are then worse than plain GWR's. That is why the default is cross-validation.

# %%
show(pd.DataFrame(over_map).groupby("method", sort=False).mean())

# %% [markdown]
# ## Spatially correlated noise
#
# An earlier draft of the paper has 18 settings on the step: two ranges of the predictors, three
# correlations between them, and three ranges of the noise. It prints no results. Here they are
# for gwselect's defaults, on 20 replicates each (one without `--full`), with the coverage of
# nominal 95% intervals for β₁ over the whole map.
#
# Correlated noise looks like a varying intercept, so cross-validation shrinks the bandwidth from
# about 180 neighbours to between 25 and 50. With so few rows the MSE grows up to four times, and
# the true term is missed more often. False selection hardly rises: the local intercept absorbs the
# noise. Only the robust interval keeps its promise.

# %%
rows = []
settings = list(product((0, 0.03, 0.1), (0.03, 0.1), (0, 0.5, 0.8)))[:: 17 if QUICK else 1]
for (setting, (noise_range, x_range, rho)), replicate in product(
    enumerate(settings), range(20 if FULL else 1)
):
    design = {"noise_range": noise_range, "x_range": x_range, "rho": rho}
    data = simulate("step", **design, seed=[18, setting, replicate])
    model = fit(data)
    replicates = model.bootstrap(101, seed=replicate)
    intervals = {
        "wls": model.conf_int().fillna(0),
        "boot": replicates.conf_int(),
        "boot shrunk": replicates.conf_int(shrunk=True),
        "robust": model.conf_int(method="robust"),
    }
    coverage = {
        name: data["beta1"].between(table["x1", "lower"], table["x1", "upper"]).mean()
        for name, table in intervals.items()
    }
    rows.append(design | {"bw": model.bw} | whole_map(model.params, data) | coverage)
show(pd.DataFrame(rows).groupby(["noise_range", "x_range", "rho"]).mean())

# %% [markdown]
# ## Selecting the gradients too
#
# With `degree=1` the lasso selects in a locally constant model, and only its refit has gradients.
# `penalty="group"`, from the author's next paper, selects each term together with its gradients.
# Here are both on the 12 settings, with cross-validated bandwidths and 10 replicates each (one
# without `--full`). "Zero kept" is the share of the step's zero region in which `x1` is selected.

# %%
rows = []
settings = list(product(SURFACES, (0, 0.5), (0.25, 1)))[:: 12 if QUICK else 1]
for (setting, (surface, rho, sigma2)), replicate in product(
    enumerate(settings), range(10 if FULL else 1)
):
    data = simulate(surface, rho=rho, sigma2=sigma2, seed=[12, setting, replicate])
    for penalty in "lasso", "group":
        model = fit(data, penalty=penalty, degree=1)
        zero = model.selected["x1"][data["beta1"] == 0].mean() if surface == "step" else np.nan
        labels = {"surface": surface, "penalty": penalty, "bw": model.bw}
        rows.append(labels | whole_map(model.params, data) | {"zero kept": zero})
show(pd.DataFrame(rows).groupby(["surface", "penalty"], sort=False).mean())
