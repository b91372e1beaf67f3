"""The statistical constants of the multiscale models, each with its reason.

They were chosen on simulations and on real data, which docs/accuracy.md names. Changing one changes
results. Buffer sizes and limits on iterations, which do not, stand in the modules that use them.
"""

# The tolerances of a solve, as a fraction of the coefficients' standard errors.
FINAL, CLOSE, ROUGH = 1e-9, 1e-4, 0.1
EXACT_ROWS = 512  # Up to so many rows no kernel sum is binned, and every row has its own probe.
MANY_ROWS = 5000  # From so many rows on, half the simulations and probes are accurate enough.

# The prior variances of the pooled model's fields. Their formulas are in `additive/fields.py`.

# These make a pooled bandwidth spend about as many parameters as a bisquare kernel of that width:
# the first two in space, and the third in time.
SIGNAL, ROWS_PER_KNOT, CUTOFF_PER_PERIOD = 4, 3, 0.78
SPECTRAL_DECAY = 3  # The power of the frequency by which variance falls in time.
# A level of knots, or a temporal basis function, is left out below this signal-to-noise ratio,
FAINT_LEVEL, FAINT_FREQUENCY = 0.4, 0.05
FEWEST_LEVELS, FEWEST_FREQUENCIES = 3, 4  # but so many are kept, for a search to find its way.
NARROWEST = 2  # The lower bound of the search, in neighbours.
WIDEST_RANGE = 100  # A range of so many times the whole map is as good as constant.
SLOWEST_CUTOFF, FASTEST_CUTOFF = 0.05, 20  # The second is a multiple of the highest frequency.

# Away from the data; see `new_places.py`. The first four are part of the saved format, since a
# saved fit's predictions depend on them.

# The fade goes by a place's distance from the data, over the radius in which it finds its knots.
FADE = 0.15, 0.45
# Far from the data a surface is a weighted mean of its cells' means. A cell's weight is a compactly
# supported kernel (a bump), of BUMP_RADIUS times the distance to the eighth nearest other cell. A
# place uses its NEAREST_BUMPS cells. If their weights add up to less than FULL_SUPPORT, it also
# borrows from the next coarser level.
BUMP_RADIUS, NEAREST_BUMPS, FULL_SUPPORT = 1.7, 24, 3.0
# A place has about this share of a level's variance, since it is an average of several knots.
INTERPOLATED_VARIANCE = 0.15

# By default a curve has a knot for so many rows, within these limits. The penalty sets its
# smoothness, so the knots need only be enough; the least is mgcv's default.
ROWS_PER_CURVE_KNOT, LEAST_KNOTS, MOST_KNOTS = 100, 10, 16

# The weak priors of their hyperparameters, which are normal but for heavier tails.

# A slope's range is expected near half the rows. A narrower one needs more evidence than a wider.
SLOPE_RANGE, NARROWER_SD, WIDER_SD = 0.5, 0.5, 2.0
INTERCEPT_RANGE, INTERCEPT_SD = 0.05, 3.0  # The intercept takes up whatever the model leaves out.
LEAST_USUAL_RANGE = 20  # In neighbours, for small data.
# Each of these is a mean, a standard deviation and the bounds.
SMOOTHNESS = 0.4, 0.5, (0.2, 3.0)
LOG_INTERACTION = -2.0, 3.0, (-14.0, 4.0)
LOG_CUTOFF, LOG_CUTOFF_SD = 0.5, 2.0
# The priors of a curve's and a random effect's log variance are all but flat, as in mgcv and lme4.
# A curve's is that of all the rows together. Each also has the least value from which a search
# can find its way up.
LOG_CURVE, LOG_RANDOM = (4.0, 100.0, (-30.0, 30.0), 1.0), (-1.0, 100.0, (-30.0, 20.0), -4.0)
STEEPEST_PRIOR = 8.0  # The bound on a log prior's gradient, so that clear evidence overrules it.

# REML

SIMULATIONS = 16  # Data sets behind the score; m of them add 1/m to a bandwidth's variance.
# The search stops when a step gains less log likelihood than the sum of these three: per square
# root of the number of hyperparameters, per effective parameter of the fit, and per row.
GAIN_PER_HYPERPARAMETER, GAIN_PER_PARAMETER, GAIN_PER_ROW = 0.1, 1e-3, 1e-5
GAIN_IF_EXACT = 1e-7  # Without a field nothing is simulated, and the search goes on to this gain.
# If more columns than this may vary, they enter the search so many at a time, and only if a score
# test's p-value, times the term's number of columns, is below ENTERING_PVALUE. A search's cost
# grows as the cube of the number of columns that vary.
MOST_ENTERING, ENTERING_PVALUE = 16, 0.05
# From LARGE_DATA rows on, a search starts from a fit to every THINNING-th row. A term keeps the
# usual start unless that fit's information on its log variance is above CLEAR_EVIDENCE.
LARGE_DATA, THINNING, CLEAR_EVIDENCE = 50_000, 12, 2.0
EFFECT_DRAWS = 128  # Behind the standard errors of the random effects, and the curves' parameters.

# A GLM's working residual counts in the search as at most this. Under a log link that is a response
# fifty times its mean, which then counts about as much as it does in the deviance.
LARGEST_RESIDUAL = 50.0

# Selection

SELECTION_PROBES = 32
# The least gain in AIC for a binomial coefficient to vary. One surprising outcome has a huge
# working residual, and would exceed AIC's own penalty by itself.
BINOMIAL_VARIATION = 6.0
SEPARATING_EFFECT = 3.0  # A GLM's column that spans so much of the link scale is never dropped.
# A coefficient has a zero region if the PEAK quantile of its |t| exceeds LEAST_PEAK, and PILED_UP
# times as many places lie within NEAR_ZERO standard errors of 0 as in the next band out.
PEAK, LEAST_PEAK, PILED_UP, NEAR_ZERO = 0.95, 3.0, 2.2, 2.0

# The test of variation: how many ranges it tries, and its alternatives' other hyperparameters.
TESTED_RANGES, TESTED_SMOOTHNESS, TESTED_INTERACTION = 3, 1.0, 2.0
TEST_SIMULATIONS = 199
# "Varying" is borderline if its p-value is above the first, and "constant" if not above the second.
BORDERLINE = 0.01, 0.1

# Cross-validation

FOLDS = 10
GROUP_FOLDS = 5  # For the held-out residuals by which a search measures the noise.
# On more rows, not redoing the search in each fold understates the held-out error by under 1%.
SEARCHED_ROWS = 2000
ONE_STEP_ROWS = 200  # On fewer, a fold's estimates can lie too far from the whole fit's.
# A fold is refitted from scratch if it holds out a row whose leverage is above the first number,
# and also above the second times the mean leverage.
EXTREME_LEVERAGE = 1 / 3, 10

# Intervals

# The posterior is a mixture over so many draws of the hyperparameters. Standard errors,
# probabilities and aggregates rest on so many draws from it, or half that with `MANY_ROWS`.
HYPERPARAMETER_DRAWS, POSTERIOR_DRAWS = 16, 512
# The priors of the search are chosen to predict well, and so oversmooth. Where they shrink a
# log variance downwards, the posterior keeps this share of the shift. It keeps all of a rise.
SEARCH_PRIOR_KEPT = 0.7
SHRINKAGE_SHAPE = 0.25  # Of the posterior's own prior, which is in `additive/hyperposterior.py`.
# The likelihood of a constant term's variation is measured at a range of this share of the rows.
FREED_RANGE = 0.33
# An unmeasured spatial variable differs between neighbouring places too, which interpolation
# smooths over. To make up for that, the intercept's smoothness may fall below the search's bound.
ROUGHEST_INTERCEPT = -0.2
FAINT_IN_POSTERIOR = 0.05  # Detail that is too faint to estimate still adds to the error.
# Far from the data a surface has at most so many times its variance over the map.
MOST_UNSEEN = 2.0
# The noise is taken to differ between rows only if a test finds that at this level. It is measured
# in cells of at least so many rows, and no row's is taken as under this share of the average.
UNEQUAL_NOISE_PVALUE, ROWS_PER_NOISE_CELL, LEAST_NOISE = 0.001, 60, 0.25
FARTHEST_SKEWED = 12.0  # On the link scale. Beyond it, the skewness of a likelihood stays the same.
MOST_LEVERAGE = 0.9  # Keeps 1 / (1 − leverage) moderate, where the leverage is only estimated.


def halved_if_many(count: int, rows: int) -> int:
    return count if rows < MANY_ROWS else count // 2
