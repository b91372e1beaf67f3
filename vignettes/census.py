# %% [markdown]
# # Poverty in the upper Midwest
#
# Section 5 of Brooks (2013) models the logit of the poverty rate in 533 counties of six states.
# The predictors are the shares of workers in agriculture (`pag`), mining (`pex`), manufacturing
# (`pman`), services (`pserve`), finance (`pfire`) and other professions (`potprof`); the shares of
# people who are white (`pwh`), black (`pblk`) and Hispanic (`phisp`); and `metro`, which is 1 in a
# metropolitan area.
#
# The paper's analysis comes first. Then we ask [which of its findings
# survive](#which-findings-survive) curves, outliers and an unmeasured spatial variable. This needs
# the `geo` extra, and [downloads the data](../input.md#example-data). `--simulated` runs it
# offline, on made-up data with known coefficients; the text describes the real data.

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
# kilometres the margin is slight, and the total AIC is too irregular to settle it. The elastic net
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
# Not here. After selection the AICc is optimistic, so the models are compared by cross-validation,
# and there plain GWR does as well. What selection gives on these data is a simpler map.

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
# The bootstrap repeats the selection in every replicate. Like the weighted least-squares (`wls`)
# interval, it ignores the bias that comes from smoothing. The `robust` interval allows for that
# bias, and is wider.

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
# ## Which findings survive?
#
# The maps above take every pattern in a slope at face value. `check()` gives reasons not to.

# %%
lasso = models["lasso, cross-validated (the default)"]
print(SOURCE)
print(lasso.check())

# %% [markdown]
# So test each slope four times, each time allowing for one more explanation of its pattern:
#
# | Column | Model |
# |---|---|
# | one bandwidth | `gwr`, as above |
# | + spatial | `multiscale_gwr`, whose intercept can absorb an unmeasured spatial variable |
# | + curves | The same, with a curve in each predictor |
# | + outliers | The same, with Student's t errors |

# %%
steps = {
    "one bandwidth": lasso,
    "+ spatial": multiscale_gwr(FORMULA, counties, ("lon", "lat")),
    "+ curves": multiscale_gwr(FORMULA, counties, ("lon", "lat"), curves=True),
    "+ outliers": multiscale_gwr(FORMULA, counties, ("lon", "lat"), curves=True, family="t"),
}
final, draws = steps["+ outliers"], 19 if QUICK else 999
pvalues = {name: fit.variation_test(draws, seed=1)["pvalue"] for name, fit in steps.items()}
show("P-values of the test that a coefficient is constant", pd.DataFrame(pvalues))
averages = final.summary().tables["Average effects over the map"]
show("Average effects in the last model", averages.drop("Intercept"))
print(final.check())

# %% [markdown]
# Ten slopes are tested, so we call variation clear at p < 0.005, which is Bonferroni's bound.
#
# - **Mining (`pex`) varies.** Its p-value is below the bound in every model.
# - **Farming (`pag`) goes with more poverty, and probably varies.** One bandwidth misses that
#   variation. Once the intercept is free, its p-value is near the bound or below it.
# - **Manufacturing (`pman`) goes with less poverty, and needs no map.** With one bandwidth it seems
#   to vary. That evidence disappears as soon as the intercept is free, so it came from the
#   unmeasured spatial pattern.
# - **Finance (`pfire`) and the professions (`potprof`) go with less poverty.** The evidence that
#   they vary is weak at best.
# - **`metro` has no average effect**, and the evidence that it varies is weak too.
# - **Services (`pserve`) show no effect.**
# - **`pwh`, `pblk` and `phisp` show neither a clear effect nor any variation.** So the extreme
#   values of `phisp` at the edges are noise. The other two are too collinear to separate.
#
# The spatial pattern is the allowance that changes the conclusions. Curves and outliers change
# little. Here are the three coefficients that vary, and the paper's claim on mining with intervals.
# A sum with positive weights in the south and negative ones in the north gives the difference.

# %%
titled(final.plot(["Intercept", "pag", "pex"]), "Multiscale, with curves and t errors, 1970")
mining = final.aggregate(third, term="pex")
south, north = third == "south", third == "north"
contrast = south / south.sum() - north / north.sum()
mining.loc["south - north"] = final.aggregate(how="sum", weights=contrast, term="pex").iloc[0]
mining["elastic net"] = net.params["pex"].groupby(third, observed=True).mean()
show("The effect of mining, 1970", mining)

SCORES = ["cv_rmse", "difference", "difference_se", "enp", "verdict"]
rivals = models | {"multiscale": steps["+ spatial"]}
show("Held-out counties, 1970", compare(rivals)[SCORES])

# %% [markdown]
# The effect of mining does differ between south and north, as the paper says. But neither region's
# effect is clearly different from 0, and the southern one is a quarter of the elastic net's.
#
# Most of what varies over the map is the intercept, that is, causes of poverty that the predictors
# lack. A model that lets it vary finely predicts held-out counties better, by about six standard
# errors.

# %% [markdown]
# ## The six years as one model
#
# `time` lets each coefficient change over the years, with a time bandwidth of its own. `groups`
# says that a county's six rows are not independent, so cross-validation holds out whole counties.

# %%
panel = load(geometry=True)
panel = panel[panel["state"] == "Wisconsin"] if QUICK else panel
REPEATS = {"time": "year", "groups": "fips"}
six_years = multiscale_gwr(FORMULA, panel, ("lon", "lat"), **REPEATS)
tests = six_years.variation_test(39 if QUICK else 199)[["pvalue_space", "pvalue_time"]]
show("The six years", six_years.scales[["radius", "bw_time", "enp"]].join(tests))
show("Median local coefficients, six years", six_years.params.groupby(panel["year"]).median().T)
titled(six_years.plot(["pag", "pex"], times=[1960, 1980, 2006]), "Multiscale, six years")

# %% [markdown]
# `compare` needs the same rows in every fit. The paper's model per year is one with `bw_time=1`,
# under which no other year has any weight.

# %%
rivals = {
    "elastic net, each year alone": gwr(FORMULA, panel, **PAPER, **REPEATS, bw_time=1),
    "lasso, with time and groups": gwr(FORMULA, panel, ("lon", "lat"), **REPEATS),
    "multiscale, with time and groups": six_years,
}
show("Held-out counties, six years", compare(rivals, folds=3)[SCORES])

# %% [markdown]
# - **One multiscale model of the six years predicts better than a model for each year**, by about
#   six standard errors.
# - **The evidence of change over time is stronger than that of variation over the map.** The
#   largest change is in farming, which goes with more poverty in 1960, and with less by 2000. The
#   test also finds changes that the fit leaves out as too small to help its predictions. Take them
#   with caution: a region's good or bad year [can look like one](../repeats.md#shared-shocks).
# - **The jump in the yearly models' coefficients in 2006 is no finding.** There all six shares of
#   work rise together. The shares add up to nearly the same in every county, so the data can hardly
#   tell such a rise from a change in the intercept.
