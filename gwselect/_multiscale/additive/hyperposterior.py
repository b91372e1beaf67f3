"""An approximate posterior of the hyperparameters, and so of the verdicts.

Along the scale τ of one term's variances, the restricted likelihood is taken to be that of ν
independent contrasts, each with the variance 1 + g, where g is in proportion to τ:

    log L = −(ν/2) [log(1 + g) + R / (1 + g)].

Unlike a quadratic in log τ, this is right both near τ = 0 and far from it. The score's two parts
and the average information, at one value of τ, settle ν, R and that value's g. The shrinkage factor
t = 1 / (1 + g) has the prior Beta(¼, 1), a hyper-g prior (Liang and others 2008) with a long upper
tail. Its posterior is then a truncated gamma, and the Bayes factor for τ > 0 an incomplete gamma
function.

A term that was called constant thus varies in every draw, by as much as the data would have missed.
Only among very many terms is τ = 0 given a prior probability, since most must then be constant.

The other hyperparameters, such as the smoothness, have a normal approximation. All are taken to be
independent, and are drawn as a Latin hypercube.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammainc, gammaincinv, gammaln, logit, ndtri

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import Hyperparameter
from gwselect._multiscale.additive.model import BANDWIDTHS, Pooled
from gwselect._multiscale.additive.reml import derivative_matrix, score_parts
from gwselect._multiscale.draws import random_uniform
from gwselect._multiscale.smoothing import Bounds
from gwselect._multiscale.working_model import WorkingModel

_SHARES = 0.02, 1 - 1e-6  # The bounds of g / (1 + g), which comes from rough solves.


class ScaleLikelihood(NamedTuple):
    contrasts: float  # ν
    ratio: float  # R
    signal: float  # g, at the scale at which the likelihood was measured.

    @classmethod
    def of(cls, observed: float, expected: float, information: float) -> "ScaleLikelihood":
        """The arguments are those of `ScoreParts`, for log τ."""
        observed, expected = max(observed, 1e-12), max(expected, 1e-12)
        share = float(np.clip(2 * information / observed, *_SHARES))
        return cls(expected / share, observed / expected / (1 - share), share / (1 - share))

    @property
    def _gamma(self) -> tuple[float, float]:
        """The shape and the rate of the shrinkage factor's posterior."""
        return self.contrasts / 2 + control.SHRINKAGE_SHAPE, self.contrasts * self.ratio / 2

    def presence(self, prior: float) -> float:
        """Return the posterior probability that τ > 0."""
        shape, rate = self._gamma
        if (mass := gammainc(shape, rate)) < 1e-250:
            return 0.0
        log_bayes_factor = rate + gammaln(shape) + np.log(mass) - shape * np.log(rate)
        return float(expit(log_bayes_factor + np.log(control.SHRINKAGE_SHAPE) + logit(prior)))

    def log_factors(self, levels: Floats, prior: float) -> Floats:
        """Return these quantiles of log τ, less its present value; −∞ in the point mass."""
        (shape, rate), found = self._gamma, np.full(len(levels), -np.inf)
        if (present := levels < (presence := self.presence(prior))).any():
            t = gammaincinv(shape, levels[present] / presence * gammainc(shape, rate)) / rate
            found[present] = np.log(np.maximum(1 / t - 1, 1e-12) / self.signal)
        return found


def hyperposterior(
    fit: Pooled, free: Mask, bounds: Bounds, working: WorkingModel, runner: Runner
) -> list[Pooled]:
    """Return equally likely draws.

    If no bandwidth was `free`, the hyperparameters are taken as known, as in mgcv and lme4.
    """
    count = control.HYPERPARAMETER_DRAWS
    if not free.any():
        return [fit]
    priors, settled = fit.priors(bounds), set()
    presence = min(control.MOST_ENTERING / free.any(axis=0).sum(), 1)
    drawn = {name: np.tile(values, (count, 1)) for name, values in fit.values.items()}
    for model in _encompassing(fit, free, bounds):
        estimated, system = model.estimable(free), model.system(working, runner)
        derivatives = derivative_matrix(system, estimated)
        if (parts := score_parts(system, derivatives, runner)) is None:
            return [fit]
        entries = [(name, own) for name in estimated for own in estimated[name]]
        for row, (name, own) in enumerate(entries):
            if (entry := (name, own[0])) in settled:
                continue
            settled.add(entry)
            levels = (np.argsort(random_uniform((count,), 7, len(settled))) + 0.5) / count
            prior, now, information = priors[name], model.values[name][own[0]], parts.information
            observed, expected = parts.observed[row], parts.expected[row]
            if entry == ("smoothness", 0) and fit.domain.sample.intercept:
                prior = prior._replace(bounds=(control.ROUGHEST_INTERCEPT, prior.bounds[1]))
            if not prior.is_scale:
                local = (observed - expected) / 2, max(information[row, row], 0)
                drawn[name][:, own] = _normal(prior, own[0], now, *local, levels)[:, None]
                continue
            rate = derivatives.data[derivatives.indptr[row]]  # Of log τ, by this hyperparameter.
            likelihood = ScaleLikelihood.of(
                observed / rate, expected / rate, information[row, row] / rate**2
            )
            if now == fit.values[name][own[0]] and observed / expected > 0:
                # The search's own prior held the estimate back from the likelihood's maximum.
                held_back = min(
                    observed / expected, (observed / expected) ** control.SEARCH_PRIOR_KEPT
                )
                likelihood = likelihood._replace(ratio=likelihood.ratio / held_back)
            theta = now + likelihood.log_factors(levels, presence) / rate
            # A field that the fit has is kept at its faintest, since the field in time may need it.
            gone = np.isinf(theta) & np.isinf(fit.values[name][own[0]])
            drawn[name][:, own] = np.where(gone, theta, theta.clip(*prior.bounds))[:, None]
    return [_at(fit, {k: v[i] for k, v in drawn.items()}, free) for i in range(count)]


def _encompassing(fit: Pooled, free: Mask, bounds: Bounds) -> Iterator[Pooled]:
    """Yield models in which the constant terms vary too: all at once, unless they are very many."""
    marked, added = free & fit.varies, 0
    waiting = [t.columns for t in fit.domain.terms if (free & ~fit.varies)[:, t.columns].any()]
    for number, columns in enumerate(waiting, 1):
        marked[:, columns], added = free[:, columns], added + len(columns)
        if added >= control.MOST_ENTERING and number < len(waiting):
            yield fit.freed(marked, bounds)
            marked, added = free & fit.varies, 0
    yield fit.freed(marked, bounds)


def _normal(
    prior: Hyperparameter,
    element: int,
    now: float,
    score: float,
    information: float,
    levels: Floats,
) -> Floats:
    """Return these quantiles of the normal approximation, one Newton step from `now`."""
    precision = 1 / float(prior.sd) ** 2
    step = (score - precision * (now - prior.mean[element])) / (information + precision)
    centre = now + np.clip(step, -prior.longest_step, prior.longest_step)
    return np.clip(centre + ndtri(levels) / np.sqrt(information + precision), *prior.bounds)


def _at(fit: Pooled, values: dict[str, Floats], free: Mask) -> Pooled:
    found = replace(fit, faint=control.FAINT_IN_POSTERIOR).moved_to(values, free)
    for name, axis in BANDWIDTHS.items():
        found = found.held_constant(axis, np.isinf(values[name]))
    return found
