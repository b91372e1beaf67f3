# %% [markdown]
# # Disease counts: from a table to a figure
#
# Does unemployment go with early death, and more so in some places? The table has the deaths at
# ages 25 to 64 in 262 municipalities around Tokyo in 1990, and the deaths expected from their
# populations (Nakaya and others, 2005). It ships with the package. This needs the `geo` extra.

# %%
import numpy as np
from matplotlib import pyplot
from matplotlib.colors import LogNorm

from gwselect import compare, datasets, gwr, multiscale_gwr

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
# Model the counts themselves, with the log of the expected number, or of the population, as an
# offset. A model of the rates would treat a village's rate as being as precise as a city's. These
# counts are over-dispersed, which would make a Poisson model's standard errors too small, so
# `quasi=True` estimates the dispersion.

# %%
fit = multiscale_gwr(formula, tokyo, family="poisson", quasi=True)
print(fit.check())

# %% [markdown]
# ## The table
#
# With a log link, exp(coefficient) is a rate ratio: here, for one percentage point more. These are
# the model's average effects over the map. Their intervals include the uncertainty about spatial
# variation, in the effect and in unmeasured variables, so they are wider than an ordinary GLM's.
# The last column tests whether the effect varies.

# %%
ratios = fit.summary(exp=True).tables["Rate ratios for the whole map"]
ratios["p, varies"] = fit.variation_test(n=999)["pvalue"]
print(ratios.round(3).to_string())

# %% [markdown]
# A point more of unemployment goes with about 5% more deaths. It is the only effect with any sign
# of varying, and among four tests its p-value is weak evidence.
#
# ## Is a map of the effect worth reporting?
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
# The multiscale model predicts best, but one GLM for the whole region, called `global`, is not
# clearly worse. So the table is the main result, and a map of the effect of unemployment, which
# `fit.plot("unemployed", exp=True)` draws, is only a lead to follow up.
#
# ## Where is the risk raised?
#
# The raw ratio of observed to expected deaths is noisy in small areas. The model's relative risk is
# steadier, and an *exceedance probability* says how sure we can be that it is above some limit.
# With `expected=1` the offset is 0, so the model's mean is the relative risk.

# %%
per_expected = tokyo.assign(expected=1.0)
areas = tokyo.assign(
    raw=tokyo["deaths"] / tokyo["expected"],
    risk=fit.predict(per_expected, type="mean"),
    exceeds=fit.probability(per_expected, above=1.1),
)
print(f"Raw ratio above 1.1: {np.sum(areas['raw'] > 1.1)} of {len(areas)} areas.")
print(f"Relative risk above 1.1 with probability over 0.8: {np.sum(areas['exceeds'] > 0.8)}.")

# %% [markdown]
# `fit.plot(values=areas["exceeds"])` maps a column at once. For a layout of your own, use
# GeoPandas. Ratios belong on a logarithmic scale that is centred on 1.

# %%
ratio = {"cmap": "RdBu_r", "norm": LogNorm(0.67, 1.5)}, [0.67, 0.8, 1, 1.25, 1.5]
probability = {"cmap": "Purples", "vmin": 0, "vmax": 1}, [0, 0.2, 0.5, 0.8, 1]
panels = {
    "raw": ("(a) Observed over expected deaths", *ratio),
    "risk": ("(b) Modelled relative risk", *ratio),
    "exceeds": ("(c) Probability that it exceeds 1.1", *probability),
}
figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 4), layout="constrained")
for axis, (column, (title, colours, ticks)) in zip(axes, panels.items(), strict=True):
    areas.plot(column, ax=axis, edgecolor="0.5", linewidth=0.2, **colours)
    bar = figure.colorbar(axis.collections[0], location="bottom", shrink=0.8)
    bar.set_ticks(ticks, labels=map(str, ticks))
    bar.minorticks_off()
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("mortality.pdf")

# %% [markdown]
# This risk is what the predictors and the smooth map imply. To give each area a deviation of its
# own as well, as most disease maps do, leave out `quasi=True` and add `+ (1|area)` to the formula,
# where `area` is a column of the areas' names.
#
# For a paper, `fit.summary(exp=True).as_latex()` has all the tables. These are associations between
# areas: they do not say that an unemployed person is at more risk.
