# %% [markdown]
# # Downscaling to a raster, with intervals
#
# A rainfall product has coarse cells, and an elevation model fine ones. Rain rises with height,
# but not alike everywhere. So fit that relation on the coarse grid, and carry it to the fine one.
#
# The relief is real: it is the Jacksboro fault in Tennessee, from matplotlib's sample data. The
# rain is made up, so that every cell has a truth to check against. This needs the `raster` extra.

# %%
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401 (it gives xarray its `rio` methods)
import xarray
from matplotlib import cbook, pyplot

from gwselect import multiscale_gwr

dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
rows, columns = np.arange(340), np.arange(400)
axes = {"y": dem["ymin"] - dem["dy"] * rows, "x": dem["xmin"] + dem["dx"] * columns}
heights = dem["elevation"][:340, :400].astype(float)
fine = xarray.Dataset({"elev": (("y", "x"), heights)}, axes).rio.write_crs("EPSG:4326")
# For your own: fine = rioxarray.open_rasterio("dem.tif", mask_and_scale=True)

rng = np.random.default_rng(1)
east, south = np.meshgrid(columns / 400, rows / 340)
gradient = 0.9 - 0.7 * east  # Millimetres per metre: the west catches the rain.
storms = 80 * np.sin(5 * east) * np.cos(4 * south)
truth = 1200 + storms + gradient * (fine["elev"] - 500) + rng.normal(0, 20, east.shape)

coarse = fine.assign(rain=truth).coarsen(x=20, y=20).mean()
print(dict(coarse.sizes), "to", dict(fine.sizes))

# %% [markdown]
# ## Fit coarse, predict fine
#
# A raster goes in as a table would, and the results come back on its grid, with its CRS.

# %%
fit = multiscale_gwr("rain ~ elev", coarse)
print(fit.scales.round(2).to_string())
downscaled = fit.predict(fine, interval="prediction", alpha=0.1)

# %% [markdown]
# ## Intervals need fine data
#
# As the warning says, those intervals are for another coarse cell. The fit cannot know how much
# rain varies inside one. Gauges do show that: fit them with the downscaled rain as their
# predictor, and the intervals are for a gauge.

# %%
fine["downscaled"] = downscaled["predicted"]
gauges = fine.assign(rain=truth).to_dataframe().sample(200, random_state=1).reset_index()
gauges = gauges.rename(columns={"x": "lon", "y": "lat"})
calibration = multiscale_gwr("rain ~ downscaled", gauges, ("lon", "lat"))
calibrated = calibration.predict(fine, interval="prediction", alpha=0.1)


def judged(predicted, lower=np.nan, upper=np.nan):
    inside = ((lower <= truth) & (truth <= upper)).where(np.isfinite(lower))
    figures = np.sqrt(((predicted - truth) ** 2).mean()), inside.mean(), np.mean(upper - lower)
    return pd.Series(map(float, figures), ["RMSE, mm", "90% interval covers", "width, mm"])


blocks = coarse["rain"].reindex_like(fine, method="nearest")
table = {
    "the coarse cell's value": judged(blocks),
    "downscaled": judged(**downscaled),
    "calibrated on 200 gauges": judged(**calibrated),
}
print(pd.DataFrame(table).T.round(2).to_string(na_rep=""))

# %% [markdown]
# The noise that was added to each cell has a standard deviation of 20 mm, so that is the
# least error that a method can hope for.
#
# ## Maps and files

# %%
calibrated.rio.to_raster("rain.tif")  # Three bands: predicted, lower and upper.

rain = {"cmap": "YlGnBu", "vmin": 1000, "vmax": 1700}
maps = {
    "Coarse rain, mm": (coarse["rain"], rain),
    "Downscaled rain, mm": (calibrated["predicted"], rain),
    "Estimated gradient, mm per m": (fit.at(fine).params["elev"], {"cmap": "YlOrRd"}),
    "Width of the 90% interval, mm": (calibrated["upper"] - calibrated["lower"], {}),
}
figure, panels = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
for axis, (title, (values, style)) in zip(panels.flat, maps.items(), strict=True):
    values.plot.imshow(ax=axis, cbar_kwargs={"label": ""}, **style)
    axis.set(title=title, aspect=1 / np.cos(np.radians(36.6)))
    axis.set_axis_off()

# %% [markdown]
# [Rasters](../rasters.md) has masks, factors, and the command line for files too large for memory.
