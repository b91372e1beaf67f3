"""The statistical constants of the checks, each with its reason."""

# Each kind of check has a significance level, which its tests share by Bonferroni's rule. Together
# they flag a sound model under one time in ten. Curves and interactions get the most, since they
# make false maps. Autocorrelation gets the least, since smoothing true variation leaves a little.
LEVEL, TERM_LEVEL, MORAN_LEVEL = 0.01, 0.02, 0.002

# Curves and interactions

# They are tested on at most so many rows, spread over the map. That is enough to find one that
# explains LEAST_GAIN of the residual variance, and a lesser one is not worth a longer formula.
TESTED_ROWS, LEAST_GAIN = 8192, 0.005
# A block has at least so many rows, and so many for each column; and under twice that.
BLOCK_ROWS, BLOCK_ROWS_PER_COLUMN, MOST_BLOCK_ROWS = 80, 6, 400
# The ranges of the fields, as shares of a block's width: two rough ones, and a smooth one.
ROUGH_RANGES, SMOOTH_RANGE = (1.0, 0.125), 0.5
# The variances come from so many steps on so many rows. They start large, and so a few steps leave
# a field that the data say little of with some variance, which errs on the side of caution.
VARIANCE_STEPS, VARIANCE_ROWS = 5, 1500
# A block's own coefficients have this variance, relative to the residuals': all but unknown.
DIFFUSE = 1e4
# A curve is tested on its few smoothest functions, and then on all, if each has so many rows.
CURVE_FUNCTIONS, ROWS_PER_FUNCTION = (2, 6), 25
# An interaction has at most so many columns, and all of them together so many.
WIDEST_INTERACTION, INTERACTION_COLUMNS = 12, 400
ROWS_PER_COLUMN = 5  # At least, of the curves and of the trends that it is tested beside.
MOST_FLAGGED = 8  # Of one kind. Each takes another round of tests.
FEWEST_CLUSTERS = 40  # With fewer groups a clustered variance has too little power.
# A fit warns if a curve accounts for this share of a varying slope's variance over the map.
EXPLAINED = 0.25
LARGE_GAIN = 0.05  # A finding that explains either share is listed before the others.

# Outliers

# An outlier's held-out deviance residual, in robust standard deviations. Normal errors do not reach
# it, even where the noise is a third larger than elsewhere.
OUTLYING = 5.5
# Neighbouring outliers can mask each other, so suspect rows are also predicted from a fit without
# any of them. The first number is the largest share of the rows that may be suspected for a large
# residual in the global model. That fit is skipped if the suspects exceed the second share, since
# so many could be a region with coefficients of its own.
MOST_SUSPECTS, MOST_LEFT_OUT = 0.01, 0.1
DISCOUNTED = 0.5  # The robustness weight under which a row is named.

# The residuals' correlation

NEIGHBOURS, LEAST_MORAN = 8, 0.05  # A smaller Moran's I changes the standard errors but little.
# Shocks at one time are judged at places with so many visits, and times with so many places.
FEWEST_VISITS, FEWEST_PLACES, SHOCK_ROWS = 3, 20, 50_000
SHOCK_MORAN, SHOCK_Z = 0.1, 4.0  # Each must be reached.

# The response's distribution. Beyond being significant, each departure must be this large.

OVERDISPERSED = 1.25  # Pearson's statistic, over its degrees of freedom.
EXCESS_ZEROS = 0.02  # As a share of all rows.
PILED_AT_ZERO = 0.1  # Likewise, of a response that is otherwise continuous.
SKEWED = 0.5
WINSOR = 3.5  # Residuals are clipped at so many standard deviations, so that outliers are no skew.
SHORTFALL = 0.85  # The fitted total, over the observed one.

# Spatial confounding

# A predictor is smooth if a plane in each of so many cells, of so many places at least, explains
# this share of its variance. A field of exponential covariance, even of long range, stays under it.
MOST_CELLS, PLACES_PER_CELL, SMOOTH = 64, 12, 0.95
