# %% [markdown]
# # Quick start: poverty in Georgia
#
# Which features of a county go with poverty, and where? The data are the 1990 census figures for
# Georgia's 159 counties. They ship with the package, and their outlines need the `geo` extra.

# %%
from gwselect import datasets, gwr, summary

georgia = datasets.load_georgia(geometry=True)
fit = gwr("PctPov ~ PctRural + PctBach + PctEld + PctFB + PctBlack", georgia)

# %% [markdown]
# Each county has its own regression, and its own choice of terms. A term that was not selected
# has the coefficient 0.

# %%
print(fit.params.head().round(3))

# %% [markdown]
# `fit.plot()` maps the coefficients. A plain table would need its coordinates named, as in
# `gwr(formula, table, ("X", "Y"))`, and is mapped as points.

# %%
fit.plot().savefig("poverty.png")
print("The maps are in poverty.png.")

# %% [markdown]
# The summary sets the local model beside one model for the whole state.

# %%
summary(fit)

# %% [markdown]
# Before you trust a map, ask what else could have made it.

# %%
print(fit.check())
