"""The statistical constants of the estimate of anisotropy, each with its reason."""

# Below this many places the likelihood says next to nothing about a direction.
FEWEST_PLACES = 20
# Residuals are clipped at this many standard deviations, or one outlier would point the way.
WINSOR = 3.0
# So many functions of each curve are taken out of them, unpenalised, if each has so many rows.
CURVE_COLUMNS, ROWS_PER_COLUMN = 3, 10

# A block has more than half this many places. Blocks of 160 take twice as long, and find no more.
BLOCK_PLACES = 96
# Each scale's cells are this many halvings wider than the last's: twice the side.
HALVINGS_PER_SCALE = 2
# A scale has blocks for a thousand places and one in twenty of all, but 4,000 at most. That fixes
# the angle to a few degrees, which is as close as matters, and bounds the cost.
LEAST_PLACES_PER_SCALE, SHARE_PER_SCALE, MOST_PLACES_PER_SCALE = 1000, 0.05, 4000

# The prior standard deviation of a and b. One is a ratio of 2.4; larger ratios need evidence.
STRETCH_SD = 1.0
# That of each log variance and the log range, which keeps them finite where the data are silent.
LOG_SD = 2.0
# The prior medians of the shares of the residuals' variance: the intercept's field, all the slopes'
# fields together, and the noise. They are also where the search starts.
INTERCEPT_SHARE, SLOPES_SHARE, NOISE_SHARE = 0.3, 0.1, 0.5
# A longer ellipse holds too few places across its width, and on the sphere reaches too far.
MAX_ESTIMATED_RATIO = 8.0

# The search stops when a Newton step would gain less log likelihood than this.
CONVERGED, MAX_STEPS = 0.05, 30
