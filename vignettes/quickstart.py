# %% [markdown]
# # Quick start: poverty in Georgia
#
# Which features of a county go with poverty, and where? The data are the 1990 census figures for
# Georgia's 159 counties. They ship with the package.

# %%
from gwselect import datasets, gwr, summary

georgia = datasets.load_georgia()
fit = gwr("PctPov ~ PctRural + PctBach + PctEld + PctFB + PctBlack", georgia, ("X", "Y"))

# %% [markdown]
# Each county has its own regression, and its own choice of terms. A term that was not selected
# has the coefficient 0.

# %%
print(fit.params.head().round(3))

# %% [markdown]
# `fit.plot()` maps the coefficients. With GeoPandas installed, `load_georgia(geometry=True)` gives
# county outlines in place of points.

# %%
figure = fit.plot()

# %% [markdown]
# The summary sets the local model beside one model for the whole state.

# %%
summary(fit)
