# %% [markdown]
# # A survey with many zeros: a curve, a map and a regional total
#
# A trawl survey weighs its catch of one species at a few hundred places. Many tows catch none, and
# a few catch a great deal. At what depth does the species live, where is it, and how much is there
# in each management area?
#
# The sea floor is real: it is the coast around Vancouver Island, from matplotlib's sample data. The
# catches are simulated, so that every answer can be checked against the truth. This runs offline,
# and needs no extra.

# %%
import numpy as np
import pandas as pd
from matplotlib import cbook, pyplot
from matplotlib.colors import LogNorm

from gwselect import multiscale_gwr

relief = cbook.get_sample_data("topobathy.npz")
lon, lat = np.meshgrid(relief["longitude"].astype(float) - 360, relief["latitude"].astype(float))
cell_km2 = np.gradient(lon, axis=1) * np.gradient(lat, axis=0) * 111.2**2 * np.cos(np.radians(lat))
columns = {"lon": lon, "lat": lat, "depth": -relief["topo"].astype(float), "km2": cell_km2}
grid = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
grid = grid[grid["depth"].between(20, 400)]  # The survey covers these depths, in metres.
grid["area"] = np.where(grid["lat"] > 48.6, "Inner waters, north", "Inner waters, south")
grid.loc[(grid["lon"] < -124.7) & (grid["lat"] < 49.3), "area"] = "Outer shelf"

# The true density, in kg per km², peaks at 120 m, and has patches that depth does not explain.
patches = 0.9 * np.sin(2.5 * grid["lon"]) * np.cos(4 * grid["lat"])
truth = 400 * np.exp(patches - 2.5 * np.log(grid["depth"] / 120) ** 2)

rng = np.random.default_rng(1)
tows = grid.sample(600, random_state=1)[["lon", "lat", "depth"]]
tows["swept"] = rng.uniform(0.03, 0.07, len(tows))  # The km² that the net covered.
expected = truth[tows.index] * tows["swept"]
shoals = rng.poisson(expected**0.5 / 3.5)
tows["catch"] = rng.gamma(shoals, 3.5 * expected**0.5)  # The sum of the shoals' weights.
print(f"{len(tows)} tows, of which {(tows['catch'] == 0).mean():.0%} caught nothing.")

# %% [markdown]
# ## Fit and check
#
# The Tweedie family is for a positive continuous response with exact zeros. Its link is the log, so
# the offset turns a model of the catch into one of the density.

# %%
MODEL = {"data": tows, "coords": ("lon", "lat"), "family": "tweedie"}
straight = multiscale_gwr("catch ~ log(depth) + offset(log(swept))", **MODEL)
print(straight.check())

# %% [markdown]
# ## The curve
#
# A straight line cannot peak at 120 m. The model makes up for that with a slope that is higher in
# shallow water than in deep water, which looks like variation over the map. Once the formula has a
# curve, the evidence that the slope varies is gone.

# %%
fit = multiscale_gwr("catch ~ s(log(depth)) + offset(log(swept))", **MODEL)
print(fit.check())
tests = {"straight": straight.variation_test(), "with a curve": fit.variation_test()}
print("\nP-values of the test that a coefficient is constant:")
print(pd.DataFrame({name: table["pvalue"] for name, table in tests.items()}).round(3))
fit.plot_effect("depth")

# %% [markdown]
# The vertical axis is the log of the density, relative to its average over the tows.
#
# ## The map
#
# Predict at every cell of the grid. With `swept=1` the offset is 0, and the prediction is in kg per
# km². `type="mean"` is the posterior mean. It is the one to map and to add up, because the default,
# the exponential of the estimated log density, is too low where that estimate is uncertain.

# %%
grid["swept"] = 1.0
maps = {"True density": truth, "Estimated density": fit.predict(grid, type="mean")}
figure, axes = pyplot.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
for axis, (title, values) in zip(axes, maps.items(), strict=True):
    cells = values.reindex(range(lon.size)).to_numpy().reshape(lon.shape)
    axis.contourf(lon, lat, relief["topo"], [0, 1e4], colors="0.9")
    mesh = axis.pcolormesh(lon, lat, cells, norm=LogNorm(5, 1000))
    axis.set(title=title, aspect=1 / np.cos(np.radians(49)), xticks=range(-126, -121))
figure.colorbar(mesh, ax=axes, label="kg per km²", extend="both", shrink=0.8)

# %% [markdown]
# ## The totals
#
# A total is the sum of density × area over an area's cells. Neighbouring cells err in the same
# direction, so their standard errors cannot be added up. `aggregate` takes the interval from joint
# draws of the whole map.

# %%
tonnes = grid["km2"] / 1000
totals = fit.aggregate("area", grid, how="sum", weights=tonnes)
totals["truth"] = (truth * tonnes).groupby(grid["area"]).sum()
print("Biomass in tonnes, with 95% intervals:")
print(totals.round().astype(int))

# %% [markdown]
# These intervals are for the expected biomass that the net can catch. They allow for the
# uncertainty in the curve, in the spatial pattern and in how smooth both are. One survey cannot
# show how often they cover the truth; [simulations do](../accuracy.md#intervals-of-multiscale_gwr).
