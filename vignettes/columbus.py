# %% [markdown]
# # Collinearity: Wheeler's Columbus analysis
#
# Wheeler's dissertation (2006) shows that local collinearity can shape the maps of a GWR, and
# compares three remedies. This sets its printed figures beside ours. The data are crime, income
# and house values in 49 neighbourhoods of Columbus, Ohio.
#
# It needs the `geo` extra. The simulation studies are shown as `--full` runs them; by default they
# have a tenth of the replicates.

# %%
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gwselect import ConvergenceWarning, datasets, gw_lasso, gw_ridge, gwr, plot_comparison, svcp

FULL, QUICK = "--full" in sys.argv, "--quick" in sys.argv
data = datasets.load_columbus(geometry=True)
MODEL = "CRIME ~ INC + HOVAL", data, ("X", "Y")


def beside(ours, printed):
    ours = pd.DataFrame(ours)
    printed = pd.DataFrame(printed, ours.index, ours.columns)
    table = pd.concat({"ours": ours, "printed": printed}, axis=1)
    print(table.round(3).to_string(na_rep=""))


# %% [markdown]
# ## Table 4.1: the global model
#
# With every row weighted alike, GWR is ordinary least squares.

# %%
overall = gwr(*MODEL, penalty="none", kernel="boxcar", bw_type="distance", bw=1000)
ours = {
    "estimate": overall.params.iloc[0],
    "se": overall.bse.iloc[0],
    "VIF": overall.collinearity().vif.iloc[0],
}
beside(
    pd.DataFrame(ours, overall.params.columns),
    [(68.619, 4.735, np.nan), (-1.597, 0.334, 1.333), (-0.274, 0.103, 1.333)],
)

# %% [markdown]
# ## Tables 4.2 and 5.2: GWR and ridge, at 11 neighbours
#
# Wheeler's "GWR" is his ridge with λ = 0, which centres on means weighted by the square root of
# the kernel. True weighted least squares, in the column `gwr`, differs a little. The coefficients
# agree with the printed ones. The λ of global centring does not, by a tenth.

# %%
plain = gwr(*MODEL, penalty="none", bw=11)
fits = {"λ = 0": gw_ridge(*MODEL, bw=11, ridge=0), "λ = 0.8": gw_ridge(*MODEL, bw=11, ridge=0.8)}


def described(fit):
    found = fit.collinearity()
    return fit.params.mean().to_dict() | {
        "local r": found.local_corr["INC", "HOVAL"].mean(),
        "map r": found.overall_corr["INC"]["HOVAL"],
        "R²": fit.rsquared,
    }


beside(
    pd.DataFrame({name: described(fit) for name, fit in (fits | {"gwr": plain}).items()}),
    np.transpose(
        [
            (62.670, -1.398, -0.153, -0.582, -0.796, 0.92),
            (55.465, -0.745, -0.186, -0.012, -0.530, 0.90),
            [np.nan] * 6,
        ]
    ),
)
for centering, printed in ("local", 0.80), ("global", 0.97):
    chosen = gw_ridge(*MODEL, bw=11, centering=centering).local["lambda"].iloc[0]
    print(f"Cross-validated λ, {centering} centring: {chosen:.2f} (printed {printed:.2f})")

# %% [markdown]
# ## Table 4.3: the worst places
#
# These have a condition index above 25 or a VIF above 10. The three middle columns are the
# variance-decomposition proportions.

# %%
found = plain.collinearity(vif_weights="sqrt")
table = pd.concat([found.condition_number.rename("index"), found.vdp], axis=1)
table = table.assign(VIF=found.vif["INC"]).sort_values("index", ascending=False)
beside(
    table.query("`index` > 25 or VIF > 10"),
    [
        (46.472, 0.388, 0.948, 0.992, 5.602),
        (41.748, 0.493, 0.930, 0.994, 4.525),
        (31.024, 0.038, 0.975, 0.956, 8.382),
        (28.804, 0.065, 0.909, 0.966, 2.827),
        (25.999, 0.053, 0.988, 0.981, 17.815),
        (25.358, 0.100, 0.981, 0.955, 8.306),
        (21.961, 0.000, 0.984, 0.984, 21.117),
        (17.106, 0.021, 0.975, 0.964, 10.881),
    ],
)
print(f"Mean VIF: {found.vif['INC'].mean():.3f} (printed 3.040)")
figure = found.plot()
figure = plain.plot_scatter()

# %% [markdown]
# ## Table 5.3: more collinearity
#
# House value is replaced by a mixture of itself and income, and all variables are standardised.
# The dissertation's text standardises before mixing, but its printed correlations are those of
# mixing first, as here. The figures agree to 0.03, but for the sign of one near zero.

# %%
rows = {}
for weight in 0, 0.4, 0.6, 0.8, 0.9, 0.95:
    mixed = data[["CRIME", "INC"]].assign(HOVAL=weight * data["INC"] + (1 - weight) * data["HOVAL"])
    mixed = (mixed - mixed.mean()) / mixed.std()
    for name, ridge in ("GWR", 0), ("ridge", None):
        fit = gw_ridge(MODEL[0], mixed, data[["X", "Y"]], bw=11, ridge=ridge)
        rows[weight, name] = {"λ": fit.local["lambda"].iloc[0]} | described(fit)
beside(
    pd.DataFrame(rows).T[["λ", "local r", "map r", "INC", "HOVAL"]],
    [
        *[(0, -0.58, -0.80, -0.48, -0.17), (0.80, -0.01, -0.53, -0.25, -0.21)],
        *[(0, -0.68, -0.86, -0.44, -0.19), (0.84, -0.02, -0.55, -0.23, -0.22)],
        *[(0, -0.76, -0.91, -0.40, -0.22), (0.91, 0.10, -0.57, -0.20, -0.24)],
        *[(0, -0.88, -0.97, -0.27, -0.33), (1.16, 0.35, -0.48, -0.16, -0.24)],
        *[(0, -0.96, -0.99, 0.01, -0.57), (1.51, 0.68, 0.05, -0.15, -0.21)],
        *[(0, -0.99, -1.00, 0.51, -1.08), (1.77, 0.89, 0.72, -0.15, -0.18)],
    ],
)

# %% [markdown]
# ## The remedies on one scale
#
# The local lasso picks each place's shrinkage by the very response that it then predicts, so its
# error is not a prediction error.

# %%
remedies = {
    "GWR": plain,
    "ridge": gw_ridge(*MODEL, bw=11),
    "lasso, global shrinkage": gw_lasso(*MODEL, bw=11, shrinkage="global"),
    "lasso, local shrinkage": gw_lasso(*MODEL, bw=11),
}
errors = {name: (fit.cv_rmse, fit.optimistic_rmse) for name, fit in remedies.items()}
print(pd.DataFrame(errors, ["cv_rmse", "optimistic_rmse"]).T.round(2).to_string(na_rep=""))
remedies["SVCP"] = svcp(*MODEL, seed=1, progress=False)
for term in "INC", "HOVAL":
    figure = plot_comparison(remedies, term)

# %% [markdown]
# ## Simulation studies 4 and 6
#
# On a 10 × 10 grid the coefficients are Gaussian processes with range 10, and the noise has
# variance 1. The predictors are principal components of normal columns, and the second is then
# mixed with the first. The GWRs use Wheeler's exponential kernel, and the SVCP his priors.

# %%
GRID = np.mgrid[1:11, 1:11].reshape(2, -1).T
KERNEL = {"kernel": "exponential", "bw_type": "distance"}
WEIGHTS = 0, 0.5, 0.7, 0.9
warnings.simplefilter("ignore", ConvergenceWarning)  # The chains are short, to save time.


def draw(means, variances, weight, seed):
    """Return a table, and its true coefficients."""
    rng, p = np.random.default_rng(seed), len(means)
    columns = rng.standard_normal((100, 10))
    columns -= columns.mean(axis=0)
    axes = np.linalg.svd(columns, full_matrices=False).Vh[:p]
    x = columns @ (axes.T * np.sign(axes[:, 0]))
    x[:, 1] = weight * x[:, 0] + (1 - weight) * x[:, 1]
    root = np.linalg.cholesky(np.exp(-cdist(GRID, GRID) / 10))
    beta = means + root @ rng.standard_normal((100, p)) * np.sqrt(variances)
    table = pd.DataFrame(x).add_prefix("x").assign(y=(x * beta).sum(axis=1) + rng.normal(size=100))
    return table, beta


def bayes(formula, table, seed):
    priors = {"mean": 0, "mean_sd": 100, "T_df": table.shape[1], "T_scale": 0.1}
    priors |= {"tau2_shape": 1, "tau2_scale": 0.01, "phi_shape": 0.021, "phi_rate": 0.01}
    length = 50 if QUICK else 400
    chains = {"draws": length, "warmup": length, "seed": seed, "progress": False}
    return svcp(formula, table, GRID, priors=priors, **chains)


def rmse(fit, beta):
    errors = fit.params.filter(like="x").to_numpy() - beta
    return np.sqrt(np.mean((errors**2).sum(axis=1)))


# %% [markdown]
# Study 4 (tables 6.6 and 6.7) measures how often 95% intervals cover the two coefficients, and
# the coefficients' RMSE. The dissertation's text averages the squared errors, but its figures match
# a sum over the terms, as here; divide by √2 for the average. This is 40 replicates, where Wheeler
# ran 200. The SVCP's intervals cover about 90% of the time, and at the strongest collinearity its
# error is less than half of GWR's.

# %%
rows = []
for weight in WEIGHTS:
    for seed in range(40 if FULL else 1 if QUICK else 4):
        table, beta = draw((1, 5), (0.5, 0.5), weight, seed)
        fits = {
            "SVCP": bayes("y ~ . - 1", table, seed),
            "GWR": gwr("y ~ . - 1", table, GRID, penalty="none", criterion="cv", **KERNEL),
        }
        for name, fit in fits.items():
            ends = fit.conf_int().to_numpy()
            covered = ((ends[:, ::2] <= beta) & (beta <= ends[:, 1::2])).mean(axis=0)
            rows.append((weight, name, *covered, rmse(fit, beta)))
results = pd.DataFrame(rows, columns=["weight", "model", "covers β1", "covers β2", "RMSE"])
beside(
    results.groupby(["weight", "model"], sort=False).mean(),
    [
        *[(0.90, 0.91, 0.508), (0.70, 0.70, 0.487)],
        *[(0.90, 0.89, 0.568), (0.76, 0.83, 0.633)],
        *[(0.91, 0.91, 0.651), (0.86, 0.89, 0.947)],
        *[(0.93, 0.93, 1.235), (0.92, 0.92, 2.913)],
    ],
)

# %% [markdown]
# Study 6 (table 6.13) has four predictors, of which the last has no effect. The table gives the
# coefficients' RMSE at each weight, over 10 replicates. Its model has no intercept, but `gw_ridge`
# needs one, and so estimates one term more than the others. As printed, the SVCP is best under
# collinearity, and the local lasso is worst throughout.

# %%
rows = []
for weight in WEIGHTS:
    for seed in range(10 if FULL else 1):
        table, beta = draw((1, 5, 5, 0), (0.1, 0.5, 0.5, 1e-7), weight, seed)
        model = "y ~ . - 1", table, GRID
        fits = {
            "GWR": gwr(*model, penalty="none", criterion="cv", **KERNEL),
            "ridge": gw_ridge("y ~ .", table, GRID, search="sequential", **KERNEL),
            "global lasso": gw_lasso(*model, shrinkage="global", **KERNEL),
            "local lasso": gw_lasso(*model, **KERNEL),
            "SVCP": bayes("y ~ . - 1", table, seed),
            "adaptive lasso": gwr(*model, **KERNEL),
        }
        rows.append({"weight": weight} | {name: rmse(fit, beta) for name, fit in fits.items()})
beside(
    pd.DataFrame(rows).groupby("weight").mean().T,
    [
        (0.538, 0.601, 0.756, 1.745),
        (0.539, 0.604, 0.763, 1.597),
        (0.534, 0.597, 0.754, 1.596),
        (1.487, 1.625, 1.754, 2.794),
        (0.540, 0.591, 0.649, 1.068),
        [np.nan] * 4,
    ],
)
