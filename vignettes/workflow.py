# %% [markdown]
# # A whole analysis: fit, check, revise, test, report
#
# A map of local coefficients always shows some pattern. This page is the path from a first fit to
# a result that you can defend. It ends with [what to do when the two models
# disagree](#when-gwr-and-multiscale_gwr-disagree).
#
# The example is the poverty rate in Georgia's 159 counties in 1990. The predictors are the
# percentages of people who are rural, graduates, elderly, foreign-born and black. The maps need the
# `geo` extra.
#
# ## 1. Fit
#
# Start with `multiscale_gwr`, and the formula and family that you would give to `lm` or `glm`. If
# rows share a site, a household or an observer, add [a random effect](../curves.md#random-effects)
# for it now.

# %%
import pandas as pd

from gwselect import compare, datasets, gwr, multiscale_gwr, summary

georgia = datasets.load_georgia(geometry=True).set_index("AreaKey")  # Rows are named by this code.
formula = "PctPov ~ PctRural + PctBach + PctEld + PctFB + PctBlack"
first = multiscale_gwr(formula, georgia)

# %% [markdown]
# ## 2. Check
#
# The model's only way to bend is to let a coefficient change over the map. So whatever the formula
# gets wrong can come out as spatial variation. `check()` looks for the usual causes.

# %%
print(first.check())

# %% [markdown]
# County 13059 is Clarke, the home of the University of Georgia. It has both many graduates and
# much poverty, probably because students count as poor. The value is no mistake, but one county is
# drawing most of the map of `PctBach`.
#
# ## 3. Revise
#
# Mend the first finding, refit, and check again.
#
# | Finding | Usual remedy |
# |---|---|
# | A curved effect | `s(x)` in the formula, as in [the survey vignette](survey.md) |
# | An interaction | `a:b` in the formula |
# | Outliers | Correct the data, or use `family="t"` |
# | Skew, excess zeros, over-dispersion | [Another family](../families.md) |
# | Repeated sites | `(1\|site)`, or [`groups=`](../repeats.md#groups) |
# | Collinearity, spatial confounding | Often none. Do not interpret those slopes one at a time |
#
# Here the remedy is Student's t errors, which give an outlier little weight.

# %%
fit = multiscale_gwr(formula, georgia, family="t")
print(fit.check())

# %% [markdown]
# ## 4. Test
#
# `variation_test()` tests, for each term, the hypothesis that its coefficient is the same
# everywhere. `n` is the number of simulated data sets behind each p-value.

# %%
tests = fit.variation_test(n=999)[["pvalue", "verdict"]]
print(tests.assign(fitted_as=fit.scales["verdict"]).round(3))

# %% [markdown]
# Only the intercept clearly varies. The p-values are not corrected for multiple testing, so with
# five slopes you might ask for p < 0.01.
#
# The last column is the form that the fit chose for each term. That choice aims at prediction, so
# weak evidence is enough to let a term vary. Here `PctEld` and `PctFB` are fitted as varying, but
# the test does not support a claim that they do. **Report the test.** A large p-value does not
# prove that a slope is constant: with 159 rows, modest variation would be missed.
#
# A revision is a choice, so see whether the conclusion depends on it. Here are the p-values before
# the revision, and after the other obvious remedy.

# %%
others = {"normal": first, "without 13059": multiscale_gwr(formula, georgia.drop(13059))}
pvalues = {name: other.variation_test(n=999)["pvalue"] for name, other in others.items()}
print(pd.DataFrame({"t": tests["pvalue"], **pvalues}).round(3))

# %% [markdown]
# All three agree. If they did not, you would report the finding as uncertain.
#
# ## 5. Report

# %%
summary(fit)

# %% [markdown]
# - **Scales** says how far each term is smoothed, as a number of neighbours and as a distance in
#   map units, and how many effective parameters it uses.
# - **Local coefficients** has their quartiles over the rows. "Global" is one ordinary regression
#   for the whole map.
# - **Average effects over the map** is the table for a paper. It has each coefficient's mean over
#   the rows, with a standard error that allows for spatial dependence. A dropped term shows as 0,
#   so name any term that you must report in `keep=`. For a term with a curve, report
#   `fit.effect(term)` instead.
# - **Fit** says whether the model predicts held-out rows better than the global one does.
#
# By default `plot()` maps every term that was fitted as varying. Name only those that the test
# supports.

# %%
fit.plot("Intercept", figsize=(5, 4.5))

# %% [markdown]
# This is the poverty rate of a county with average predictors: the spatial pattern that the five
# predictors leave unexplained. The report could read:
#
# > We fitted a spatially varying coefficient model with Student's t errors, which we chose after
# > one county proved to be an outlier. Poverty is higher where more people are elderly or black,
# > and lower where more are graduates. Beyond these effects it has a clear spatial pattern
# > (p = 0.001). We found no evidence that any slope varies over the state (all p > 0.1).
#
# Say which models you tried, since the p-values do not allow for that search. If a slope does
# vary, map it with `fit.plot(term, mark=True)`, and give its value in each region, with an
# interval, by `fit.aggregate(region, term=term)`, as [the census
# vignette](census.md#which-findings-survive) does. The test uses the whole map at once, so it can
# be significant although no single place is marked. Then report regions, and not places.
#
# ## When `gwr` and `multiscale_gwr` disagree
#
# `gwr` fits a separate regression around each county, and its lasso picks that county's predictors.
# On the same data it tells another story. `PctRural` seems to act in opposite directions in two
# corners, `PctBach` matters in half of the state, and its test says that `PctBlack` varies.

# %%
local = gwr(formula, georgia)
local.plot(["PctRural", "PctBach", "PctBlack"], figsize=(11, 3.6))
print(local.variation_test(seed=1)[["pvalue", "verdict"]].round(3))

# %% [markdown]
# **For the question whether a slope varies, believe `multiscale_gwr`**, once it passes `check()`.
# `gwr` has one bandwidth for all its coefficients. Where the intercept changes over shorter
# distances than that, as it does here, the slopes pick up the pattern that the intercept cannot
# follow. In [simulations](../accuracy.md#coefficients) with such a pattern, `gwr`'s slopes have
# about eight times the mean squared error.
#
# For the question which model predicts better, ask the data.

# %%
scores = compare({"multiscale, t": fit, "multiscale, normal": first, "gwr": local})
print(scores[["cv_rmse", "difference", "difference_se", "verdict"]].round(2))

# %% [markdown]
# The RMSE counts outliers in full, so it can favour normal errors even where t errors give sounder
# coefficients. Choose the family by `check()`, unless prediction is your aim.
#
# If `gwr` wins clearly, look for a sharp edge in an effect, or for distances that are not straight
# lines. If a finding appears in only one of two models that predict alike, report it as uncertain.
#
# ### What a selection map shows
#
# Grey in the maps above means "not selected". A term is selected at a county if it improves the AIC
# of a regression on that county's neighbours. So the map shows **where the nearby data hold enough
# evidence for the term**. It does not show where the term has an effect:
#
# - A constant effect is dropped wherever the predictor varies little, the noise is large, or a
#   correlated predictor takes its place. The border of a grey area is no evidence of a change.
# - A term without any effect is selected at [about 8% of places](../accuracy.md#local-selection).
#   Neighbouring regressions share their data, so those places form convincing patches.
# - A real effect stays selected as far beyond its edge as the kernel reaches.
#
# `local.bootstrap().plot()` shows how often each place's selection holds up under resampling.
