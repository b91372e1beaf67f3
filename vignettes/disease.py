# %% [markdown]
# # Disease counts: from a table to a figure
#
# Does unemployment go with early death, and more so in some places? The table has the deaths at
# ages 25 to 64 in 262 municipalities around Tokyo in 1990, and the deaths expected from their
# populations (Nakaya and others, 2005). It ships with the package. This needs the `geo` extra.

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.colors import LogNorm

from gwselect import compare, datasets, gwr, multiscale_gwr, summary

tokyo = datasets.load_tokyo(geometry=True)  # For your own: gwselect.read("areas.gpkg")
tokyo = tokyo.assign(
    deaths=tokyo["db2564"],
    expected=tokyo["eb2564"],
    unemployed=tokyo["UNEMP"],  # All four in per cent.
    professional=100 * tokyo["OCC_TEC"],
    owners=100 * tokyo["OWNH"],
    elderly=100 * tokyo["POP65"],
)
formula = "deaths ~ unemployed + professional + owners + elderly + offset(log(expected))"

# %% [markdown]
# ## Fit the counts
#
# Model the counts themselves, with the expected number, or the population, as an offset. A rate
# would hide how much each area says. These counts vary more than a Poisson's do, which makes too
# many terms look important, so `quasi=True` estimates by how much.

# %%
fit = multiscale_gwr(formula, tokyo, family="poisson", quasi=True)
summary(fit)

# %% [markdown]
# ## Is a map worth reporting?
#
# `compare` refits each model without a fifth of the areas, and predicts those.

# %%
rivals = {
    "multiscale": fit,
    "multiscale, negative binomial": multiscale_gwr(formula, tokyo, family="negbin"),
    "one bandwidth": gwr(formula, tokyo, family="poisson", quasi=True),
}
scores = compare(rivals)
print(scores[["cv_deviance", "difference", "difference_se", "enp", "verdict"]].round(3).to_string())

# %% [markdown]
# The multiscale model predicts best, but one model for the whole region is not clearly worse. So
# the paper's main result is the global rate ratios, and the map is a lead to follow up.
#
# ## The table
#
# With a log link, exp(coefficient) is a rate ratio: here, for one percentage point more.

# %%
margin = 1.96 * fit.global_bse
ends = {"lower": fit.global_params - margin, "upper": fit.global_params + margin}
local = {"lowest local": fit.params.min(), "highest local": fit.params.max()}
ratios = np.exp(pd.DataFrame({"rate ratio": fit.global_params, **ends, **local})).drop("Intercept")
print(ratios.round(3).to_string())

# %% [markdown]
# ## The figure
#
# `fit.plot(exp=True)` maps the rate ratios at once. For a layout of your own, put the numbers
# beside the outlines and use GeoPandas. Ratios belong on a logarithmic scale that is centred on 1.
# The last map uses the interval at each place.

# %%
interval = fit.conf_int()["unemployed"]
areas = tokyo.assign(
    raw=tokyo["deaths"] / tokyo["expected"],
    modelled=fit.fittedvalues / tokyo["expected"],
    effect=np.exp(fit.params["unemployed"]),
)
ratio, small = [0.67, 0.8, 1, 1.25, 1.5], [0.89, 0.95, 1, 1.05, 1.12]
panels = {
    "raw": ("(a) Observed over expected deaths", ratio),
    "modelled": ("(b) Modelled over expected deaths", ratio),
    "effect": ("(c) Rate ratio per point of unemployment", small),
}
figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 4), layout="constrained")
for axis, (column, (title, ticks)) in zip(axes, panels.items(), strict=True):
    colours = {"cmap": "RdBu_r", "norm": LogNorm(ticks[0], ticks[-1])}
    areas.plot(column, ax=axis, edgecolor="0.5", linewidth=0.2, **colours)
    bar = figure.colorbar(axis.collections[0], location="bottom", shrink=0.8, extend="both")
    bar.set_ticks(ticks, labels=map(str, ticks))
    bar.minorticks_off()
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()

raised = areas[interval["lower"] > 0]
raised.dissolve().boundary.plot(ax=axes[2], color="black", linewidth=0.8)
figure.savefig("mortality.pdf")
print(f"Outlined in (c): the {len(raised)} areas whose 95% interval lies above 1.")

# %% [markdown]
# For the methods section, `fit.summary().as_latex()` has the tables above. These are associations
# between areas: they do not say that an unemployed person is at more risk.
