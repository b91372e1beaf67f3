"""Finds, by cross-validation, how narrow a window each column's robust interval needs.

One GWR is fitted at a bandwidth that all columns share. Column j's partial residual is the held-out
error plus xⱼbⱼ, as in a step of backfitting. Its local regression on xⱼ alone is then
cross-validated at each count of neighbours, which takes only the weighted sums of x² and xy.
"""

from dataclasses import replace
from functools import cache
from operator import methodcaller

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Bandwidth, Detail, Runner, Sample, Smoother, Targets
from gwselect._engine.criteria import loss_floor, score
from gwselect._engine.search import scoring_targets
from gwselect._engine.time_search import forecastable
from gwselect._estimators.operators import residual_shares
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._families import GAUSSIAN


def pilot(
    sample: Sample, grid: Floats, narrowing: float, time_bw: float, runner: Runner
) -> tuple[Sample, Floats, Floats]:
    """Return the linearised sample, its corrected residuals, and each column's count.

    A column's count of neighbours is the point of `grid` that is `narrowing` times the count that
    estimates it best.
    """
    scored = scoring_targets(sample.targets())
    scored = scored.take(forecastable(sample)[scored.rows]) if sample.space.past_only else scored

    def smoother_at(count: float) -> Smoother:
        return Smoother(sample, Bandwidth(count, time_bw=time_bw))

    @cache
    def scored_at(count: float) -> Targets:
        return replace(scored, radius=smoother_at(count).radii(scored, runner))

    def held_out_score(count: float) -> float:
        fit = smoother_at(count).fit(Unpenalised(), scored_at(count), runner, leave_out=True)
        return score("cv", sample.family, scored, fit, True, sample.n)

    optima = np.minimum(np.round(grid / narrowing), sample.n)
    shared = np.unique(np.minimum(np.append(optima[::2], 2 * optima[-1]), sample.n))
    smoother = smoother_at(float(shared[_last_lowest(np.array([*map(held_out_score, shared)]))]))
    linear, corrected, x, y = _partial_residuals(smoother, runner)
    columns = np.column_stack([np.ones(sample.n), x * x, x * y])
    summands = replace(linear, columns=columns, intercept=False, paired=False)
    overall, scores = linear.weights @ columns, []
    own = x[scored.rows], y[scored.rows], linear.weights[scored.rows]
    for count in optima:
        smoother = smoother_at(count).on(summands)
        totals = smoother.stack(methodcaller("totals"), scored_at(count), runner, leave_out=True)
        scores.append(_slope_scores(totals, overall, *own))
    # Perfect fits must tie.
    counts = grid[_last_lowest(np.maximum(scores, loss_floor(GAUSSIAN, linear.targets())))]
    # The intercept is the local mean less each slope times its column's mean, so it inherits the
    # bias of every slope.
    if sample.intercept:
        counts[0] = counts.min()
    return linear, corrected, np.round(counts)


def _last_lowest(scores: Floats) -> Indices:
    return np.asarray(len(scores) - 1 - np.argmin(scores[::-1], axis=0))


def _partial_residuals(smoother: Smoother, runner: Runner) -> tuple[Sample, Floats, Floats, Floats]:
    """Return the linearised sample, its corrected residuals, and an x and a y per column.

    The residuals are corrected for leverage. x is the centred column, and y its partial residual:
    the held-out error with that column's contribution added back.
    """
    sample = smoother.sample
    fit = smoother.fit(Unpenalised(), sample.targets(), runner, Detail.VARIANCES)
    eta = np.where(fit.fitted, fit.eta_unshrunk, sample.offset)
    linear = sample.linearised(eta)
    response = linear.columns[:, -1]
    residuals = response - eta + sample.offset
    corrected = residuals / np.sqrt(residual_shares(fit, linear.weights))

    own = replace(sample.targets(), offset=np.zeros(sample.n), radius=fit.radius)
    held_out = smoother.on(linear).fit(Unpenalised(), own, runner, leave_out=True)
    errors, coef = np.nan_to_num(response - held_out.eta_unshrunk), np.nan_to_num(held_out.unshrunk)
    if sample.space.groups is not None:
        # A residual understates its group's effect, which the fit has followed. A held-out error
        # overstates it by about as much.
        corrected = np.where(held_out.fitted, (residuals + errors) / 2, corrected)
    means = sample.x.mean(axis=0) * sample.intercept
    x = sample.x - means
    parts = x * coef
    if sample.intercept:  # Centre the intercept's part, to keep its digits in any units.
        at_means = coef @ means
        x[:, 0], parts[:, 0] = 1, at_means - np.median(at_means)
    return linear, corrected, x, errors[:, None] + parts


def _slope_scores(totals: Floats, overall: Floats, x: Floats, y: Floats, weights: Floats) -> Floats:
    """Score the regression of each column of y on that of x, from the sums of 1, x² and xy.

    The whole map's slope is used where no neighbour has the column.
    """
    if not totals[:, 0].all():
        return np.full(x.shape[1], np.inf)
    squares, products = np.split(totals[:, 1:], 2, axis=1)
    all_squares, all_products = np.split(overall[1:], 2)
    slopes = np.tile(all_products / np.maximum(all_squares, 1e-300), (len(totals), 1))
    np.divide(products, squares, out=slopes, where=squares > 0)
    return weights @ (y - slopes * x) ** 2 / weights.sum()
