"""Finds, by cross-validation, how narrow a window each term's robust interval needs."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Bandwidth, Detail, Neighborhoods, Runner, Sample, Smoother, Targets
from gwselect._engine.criteria import mean_loss, score
from gwselect._engine.search import scoring_targets
from gwselect._engine.time_search import forecastable
from gwselect._estimators.operators import residual_shares
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._families import GAUSSIAN

_AT_A_TIME = 4  # Terms that share a pass. It sums all products of their columns, needed or not.


def pilot(
    sample: Sample, ladder: Floats, narrowing: float, span: float, runner: Runner
) -> tuple[Sample, Floats, Floats]:
    """Return the linearised sample, each row's noise, and each term's count of neighbours.

    A term's count is the rung of the ladder that is `narrowing` times the count that estimates
    it best.
    """
    scored = scoring_targets(sample.targets())
    scored = scored.take(forecastable(sample)[scored.rows]) if sample.space.past_only else scored

    def smoother_at(count: float) -> Smoother:
        return Smoother(sample, Bandwidth(count, span=span))

    @cache
    def scored_at(count: float) -> Targets:
        return replace(scored, radius=smoother_at(count).radii(scored, runner))

    def held_out_score(count: float) -> float:
        fit = smoother_at(count).fit(Unpenalised(), scored_at(count), runner, leave_out=True)
        return score("cv", sample.family, scored, fit, True, sample.n)

    optima = np.minimum(np.round(ladder / narrowing), sample.n)
    shared = np.unique(np.minimum(np.append(optima[::2], 2 * optima[-1]), sample.n))
    smoother = smoother_at(shared[_last_lowest(np.array([*map(held_out_score, shared)]))])
    linear, noise, pairs = _partial_residuals(smoother, runner)
    counts = np.empty(sample.p)
    for first in range(0, sample.p, _AT_A_TIME):
        some = pairs[:, first : first + _AT_A_TIME]
        columns = some.reshape(sample.n, -1)
        joint = replace(linear.linear(columns[:, :-1], columns[:, -1]), intercept=False)
        scores = [
            _slope_scores(smoother_at(count).on(joint), scored_at(count), runner)
            for count in optima
        ]
        counts[first : first + _AT_A_TIME] = ladder[_last_lowest(np.array(scores))]
    if sample.intercept:  # It is the local level less each slope's share, and has all their bias.
        counts[0] = counts.min()
    return linear, noise, np.round(counts)


def _last_lowest(scores: Floats) -> Indices:
    return np.asarray(len(scores) - 1 - np.argmin(scores[::-1], axis=0))


def _partial_residuals(smoother: Smoother, runner: Runner) -> tuple[Sample, Floats, Floats]:
    """Return the linearised sample, each row's noise, and (rows, terms, 2) simple regressions.

    Each is a centred term, and the held-out error with that term's part put back.
    """
    sample = smoother.sample
    fit = smoother.fit(Unpenalised(), sample.targets(), runner, Detail.VARIANCES)
    eta = np.where(fit.fitted, fit.eta_unshrunk, sample.offset)
    linear = sample.linearised(eta)
    response = linear.columns[:, -1]
    residuals = response - eta + sample.offset
    noise = residuals / np.sqrt(residual_shares(fit, linear.weights))

    own = replace(sample.targets(), offset=np.zeros(sample.n), radius=fit.radius)
    held_out = smoother.on(linear).fit(Unpenalised(), own, runner, leave_out=True)
    errors, coef = np.nan_to_num(response - held_out.eta_unshrunk), np.nan_to_num(held_out.unshrunk)
    if sample.space.groups is not None:
        # A fit follows a group's own effect, which a held-out error overstates about as much.
        noise = np.where(held_out.fitted, (residuals + errors) / 2, noise)
    means = sample.x.mean(axis=0) * sample.intercept
    x = sample.x - means
    parts = x * coef
    if sample.intercept:  # Taken about its mean, the level keeps its digits in any units.
        level = coef @ means
        x[:, 0], parts[:, 0] = 1, level - np.median(level)
    return linear, noise, np.stack([x, errors[:, None] + parts], axis=2)


def _slope_scores(smoother: Smoother, scored: Targets, runner: Runner) -> list[float]:
    """Cross-validate the regression of each odd column on the one before it, with no intercept."""
    sample = smoother.sample
    x, y = sample.columns[:, ::2], sample.columns[:, 1::2]
    overall = sample.weights @ (x * y) / np.maximum(sample.weights @ (x * x), 1e-300)
    slopes = smoother.stack(partial(_slopes, overall), scored, runner, leave_out=True)
    predictions, own = slopes * x[scored.rows], replace(scored, weights=sample.weights[scored.rows])
    losses = [
        mean_loss(GAUSSIAN, replace(own, y=wanted), predicted)
        for wanted, predicted in zip(y[scored.rows].T, predictions.T, strict=True)
    ]
    return [loss if np.isfinite(loss) else np.inf for loss in losses]


def _slopes(overall: Floats, around: Neighborhoods) -> Floats:
    """Return NaN at a target with no neighbours, and `overall` where they lack the term."""
    products, x = around.products(), 2 * np.arange(len(overall))
    squares, slopes = products.gram[:, x, x], np.tile(overall, (len(products.gram), 1))
    np.divide(products.gram[:, x, x + 1], squares, out=slopes, where=squares > 0)
    slopes[products.counts == 0] = np.nan
    return slopes
