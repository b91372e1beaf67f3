# %% [markdown]
# # Quick start: university degrees in Georgia
#
# Counties with more foreign-born residents have more graduates. Is that link equally strong all
# over the state? The data are the 1990 census figures for Georgia's 159 counties. They ship with
# the package, and their outlines need the `geo` extra.
#
# The response, `PctBach`, is the percentage of people with a bachelor's degree. The predictors are
# the percentages who are foreign-born, black and rural. The response is positive and skewed, so
# this uses the gamma family, whose link is the log.

# %%
import numpy as np
import pandas as pd

from gwselect import datasets, multiscale_gwr, summary

georgia = datasets.load_georgia(geometry=True)
fit = multiscale_gwr("PctBach ~ PctFB + PctBlack + PctRural", georgia, family="gamma")

# %% [markdown]
# The coordinates come from the outlines. With a plain table you would name its two columns, as in
# `multiscale_gwr(formula, table, ("X", "Y"))`.
#
# A curved effect or an outlier can make a slope appear to vary, so check for those first.

# %%
print(fit.check())

# %% [markdown]
# Then test each coefficient. A small `pvalue` is evidence that it varies over the map.

# %%
print(fit.variation_test(n=999)[["pvalue", "verdict"]].round(3))

# %% [markdown]
# There is good evidence that the intercept and the slope of `PctFB` vary, so those are the two to
# map. `exp=True` shows them on the scale of the response.

# %%
figure = fit.plot(["Intercept", "PctFB"], exp=True, figsize=(9, 4.2))
figure.savefig("degrees.png")
print("The maps are in degrees.png.")

# %% [markdown]
# On the left is the expected percentage of graduates in a county with average predictors. On the
# right is the factor by which it grows with each percentage point of foreign-born residents: about
# 1.2 in the north, and close to 1 in the south-west. The line beside each colour bar is the typical
# 95% interval for one county. It is long, so compare regions and not single counties:

# %%
thirds = pd.qcut(georgia["Latitude"], 3, ["south", "middle", "north"])
print(np.exp(fit.aggregate(thirds, term="PctFB").drop(columns="se")).round(2))

# %% [markdown]
# The summary has each term's average effect, and sets the model beside one ordinary GLM for the
# whole state, which it calls global. [A whole analysis](workflow.md) explains how to read it. Its
# p-values rest on only 199 simulations, and so are rougher than those above.

# %%
summary(fit)
