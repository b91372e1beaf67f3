# %% [markdown]
# # Poverty in the upper Midwest
#
# Section 5 of Brooks (2013) models the logit of the poverty rate in 533 counties of six states.
# The predictors are the shares of workers in agriculture (`pag`), mining (`pex`), manufacturing
# (`pman`), services (`pserve`), finance (`pfire`) and other professions (`potprof`); the shares of
# people who are white (`pwh`), black (`pblk`) and Hispanic (`phisp`); and `metro`, which is 1 in a
# metropolitan area.
#
# The paper's analysis comes first, and [then the newer models](#a-scale-for-each-term). It needs
# the `geo` extra, and [downloads the data](../input.md#example-data). `--simulated` runs it
# offline, on made-up data with known coefficients.

# %%
import sys

import pandas as pd

from gwselect import compare, datasets, gwr, multiscale_gwr, plot_comparison, summary

SIMULATED, QUICK = "--simulated" in sys.argv, "--quick" in sys.argv
SOURCE = "SIMULATED data" if SIMULATED else "U.S. census"
FORMULA = "logitpov ~ pag + pex + pman + pserve + pfire + potprof + pwh + pblk + phisp + metro"
load = datasets.simulate_poverty if SIMULATED else datasets.load_poverty


def show(title, table):
    print(f"\n{title} ({SOURCE})\n{table.round(3).to_string()}")


def titled(figure, title):
    figure.suptitle(f"{title} ({SOURCE})")


# %% [markdown]
# ## The 1970 model
#
# As in the paper, the adaptive elastic net selects the terms, the selected ones are refitted
# without shrinkage, and the total AIC chooses the bandwidth. The paper does not state its kernel;
# this uses the default, a bisquare over the nearest neighbours.

# %%
counties = load(1970, geometry=True)
PAPER = {"coords": ("lon", "lat"), "penalty": "enet", "criterion": "aic"}
net = gwr(FORMULA, counties, **PAPER)
plain = gwr(FORMULA, counties, ("lon", "lat"), penalty="none")
print(SOURCE)
summary(net)

# %% [markdown]
# These are the paper's figures 3 and 4.

# %%
titled(net.plot(), "Adaptive elastic net, unshrunk, 1970")
titled(plain.plot(), "Plain GWR, 1970")

# %% [markdown]
# ## The paper's claims
#
# Each is checked under the kernel above, and under the fixed-distance bisquare of the author's
# own scripts, where plain GWR is cross-validated. North and south are the outer thirds of the
# counties by latitude.
#
# The claims on mining and on less extreme coefficients hold. So does the wider bandwidth, though in
# kilometres the margin is slight, and the total AIC is too jagged to settle it. The elastic net
# drops about one term in seven, which is more than "rarely". GWR's `phisp` is wild at the edge, but
# how wild depends on the kernel: −100 lies between the two results.

# %%
fixed = {"bw_type": "distance"}
pairs = {
    "neighbours": (net, plain),
    "km": (
        gwr(FORMULA, counties, **PAPER, **fixed),
        gwr(FORMULA, counties, ("lon", "lat"), penalty="none", criterion="cv", **fixed),
    ),
}
third = pd.qcut(counties["lat"], 3, ["south", "middle", "north"])


def claims(net, plain):
    mining = net.params["pex"].groupby(third, observed=True).mean()
    calmer = net.params.abs().max().iloc[1:] < plain.params.abs().max().iloc[1:]
    dropped = 1 - net.selected.iloc[:, 1:].to_numpy().mean()
    lowest = plain.params["phisp"].idxmin()
    place, value = counties.loc[lowest], plain.params["phisp"][lowest]
    return {
        "Mining: more poverty in the south, less in the north": (
            mining["south"] > 0 > mining["north"],
            f"mean pex {mining['south']:.2f} in the south, {mining['north']:.2f} in the north",
        ),
        "The elastic net takes a wider bandwidth than GWR": (
            net.bw > plain.bw,
            f"{net.bw:.0f} against {plain.bw:.0f}",
        ),
        "Its coefficients are less extreme": (
            calmer.mean() > 0.5,
            f"the largest is smaller for {calmer.sum()} of {len(calmer)} terms",
        ),
        "It rarely drops a term (under 10%)": (dropped < 0.1, f"it drops {dropped:.0%}"),
        "GWR's phisp reaches about -100 (-150 to -67)": (
            -150 < value < -67,
            f"{value:.0f}, in {place['county']}, {place['state']}",
        ),
    }


for unit, pair in pairs.items():
    print(f"\nBandwidth in {unit} ({SOURCE})")
    for claim, (holds, evidence) in claims(*pair).items():
        print(f"  {'holds' if holds else 'FAILS'}  {claim}:\n         {evidence}")

# %% [markdown]
# ## Does selection predict better?
#
# Not here. A selected fit's AICc flatters it, so the models are compared on places that they never
# saw, and there plain GWR does as well. What selection gives on these data is a plainer map.

# %%
models = {
    "plain GWR, AICc": plain,
    "elastic net, total AIC": net,
    "lasso, cross-validated (the default)": gwr(FORMULA, counties, ("lon", "lat")),
}
scores = {name: {"bw": m.bw, "AICc": m.aicc, "cv_rmse": m.cv_rmse} for name, m in models.items()}
show("1970", pd.DataFrame(scores).T)

# %% [markdown]
# ## 1960 to 2006
#
# One model per year, each term on one colour scale. `pserve` averages 0.06 in 1970 and over 0.2
# in the other years, so its 1970 coefficient is not comparable.

# %%
years = (1960, 2006) if QUICK else (1960, 1970, 1980, 1990, 2000, 2006)
fits = {year: gwr(FORMULA, load(year, geometry=True), **PAPER) for year in years}
medians = pd.DataFrame({year: fit.params.median() for year, fit in fits.items()})
medians.loc["bandwidth"] = [fit.bw for fit in fits.values()]
show("Median local coefficients", medians)
for term in "pag", "pex", "pman":
    titled(plot_comparison(fits, term), term)

# %% [markdown]
# ## Intervals
#
# The bootstrap repeats the selection in every replicate. Like the WLS interval it ignores
# smoothing bias; the robust interval does not, and is wider.

# %%
replicates = net.bootstrap(20 if QUICK else 1000, seed=1)
intervals = {
    "wls": net.conf_int(),
    "bootstrap": replicates.conf_int(),
    "robust": net.conf_int(method="robust"),
}
ends = {
    name: [table.xs(end, axis=1, level=1) for end in ("lower", "upper")]
    for name, table in intervals.items()
}
apart = {name: (low * high > 0).mean() for name, (low, high) in ends.items()}
widths = {name: (high - low).median() for name, (low, high) in ends.items()}
show(
    "95% intervals",
    pd.concat({"excludes 0": pd.DataFrame(apart), "median width": pd.DataFrame(widths)}, axis=1),
)
titled(replicates.plot(), "Share of replicates that select each term")

# %% [markdown]
# ## Collinearity
#
# `pwh` is near 1 in most counties, and so nearly a copy of the intercept; with `pblk` it adds up
# to nearly 1 everywhere. The maps of those three terms should not be read one at a time.

# %%
diagnostics = net.collinearity()
show("Local VIFs", diagnostics.vif.describe().T[["50%", "max"]])
titled(diagnostics.plot(["pag", "pwh", "pblk"], ncols=2), "Local collinearity")

# %% [markdown]
# ## Which terms vary?

# %%
tests = models["lasso, cross-validated (the default)"].variation_test(19 if QUICK else 199, seed=1)
show("Test of a constant coefficient", tests)

# %% [markdown]
# ## A scale for each term
#
# Under one bandwidth, every slope must vary as fast as the level of poverty does. The multiscale
# model lets them differ.

# %%
scaled = multiscale_gwr(FORMULA, counties, ("lon", "lat"))
ranges = scaled.params.agg(["min", "max"]).T
show("The multiscale model of 1970", scaled.scales.drop(columns="selected").join(ranges))
titled(scaled.plot(), "Multiscale, 1970")

SCORES = ["cv_rmse", "difference", "difference_se", "enp", "verdict"]
show("Held-out counties, 1970", compare(models | {"multiscale": scaled})[SCORES])
mining = {"elastic net": net.params["pex"], "multiscale": scaled.params["pex"]}
show("Mean pex, 1970", pd.DataFrame(mining).groupby(third, observed=True).mean().T)

# %% [markdown]
# ## The six years as one model
#
# `time` lets each term change over the years at a pace of its own. `groups` says that a county's
# six rows are not independent, so a county is held out whole.

# %%
panel = load(geometry=True)
panel = panel[panel["state"] == "Wisconsin"] if QUICK else panel
REPEATS = {"time": "year", "groups": "fips"}
pooled = multiscale_gwr(FORMULA, panel, ("lon", "lat"), **REPEATS)
show("Scales of the six years", pooled.scales[["radius", "bw_time", "enp", "verdict"]])
show("Median local coefficients, six years", pooled.params.groupby(panel["year"]).median().T)
titled(pooled.plot(["pag", "pex"], times=[1960, 1980, 2006]), "Multiscale, six years")

# %% [markdown]
# `compare` needs the same rows in every fit. The paper's model per year is one with `bw_time=1`,
# under which no other year has any weight.

# %%
rivals = {
    "elastic net, each year alone": gwr(FORMULA, panel, **PAPER, **REPEATS, bw_time=1),
    "lasso, with time and groups": gwr(FORMULA, panel, ("lon", "lat"), **REPEATS),
    "multiscale, with time and groups": pooled,
}
show("Held-out counties, six years", compare(rivals, folds=3)[SCORES])

# %% [markdown]
# ## What changes in the conclusions
#
# These are for the census data.
#
# - **The multiscale model predicts best**, in 1970 and over the six years, by about six standard
#   errors. The models with one bandwidth differ little among themselves.
# - **Most of what varies over the map is the level of poverty**, at a radius of under 50 km: causes
#   that the predictors lack. With one bandwidth, the slopes have to follow that too.
# - **The paper's claim on mining stands**, with more poverty in the south and less in the north.
#   But in the south the effect is a fifth of the elastic net's.
# - **Manufacturing and the racial shares need no map in 1970.** Each has one coefficient, even
#   `phisp`, which was wild at the edges.
# - **Effects change more over time than over the map.** In the model of six years only `pag`,
#   `pserve` and `pblk` differ from place to place; a radius of 1,713 km is the whole map. Farming
#   goes with more poverty in 1960, and with less by 2000.
# - **The yearly models' jump in 2006 is no finding.** There all six shares of work rise together,
#   which the data can hardly tell from the intercept, as the shares add up to nearly the same in
#   every county.
