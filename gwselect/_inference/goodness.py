"""How well a map of local models fits, and how well one global model would."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from gwselect._arrays import Array
from gwselect._engine.criteria import corrected_aic, rounding_error
from gwselect._engine.local import Smoother, whole_map
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Estimates, Sample, Sites
from gwselect._engine.runner import Runner
from gwselect._families import Family
from gwselect._models.selection import Selection, overall_fit


@dataclass(frozen=True)
class Noise:
    """The dispersion, and its degrees of freedom: infinite if the family fixes it."""

    dispersion: float = 1.0
    dof: float = np.inf

    def critical(self, alpha: float) -> float:
        return -float(ndtri(alpha / 2) if np.isinf(self.dof) else stdtrit(self.dof, alpha / 2))

    def pvalues(self, tvalues: Array) -> Array:
        below = -np.abs(tvalues)
        return 2 * (ndtr(below) if np.isinf(self.dof) else stdtr(self.dof, below))


@dataclass(frozen=True)
class Goodness:
    """Over the locations that have a model."""

    trace_s: float
    enp: float
    noise: Noise
    deviance: float
    aicc: float

    @classmethod
    def of(cls, family: Family, sites: Sites, estimates: Estimates, refit: bool) -> "Goodness":
        if not estimates.fitted.all():
            sites, estimates = sites.take(estimates.fitted), estimates.take(estimates.fitted)
        information = sites.weights * family.information(estimates.eta_unshrunk)
        trace = float(estimates.influence.sum())
        enp = 2 * trace - float(information @ np.asarray(estimates.eta_variance))
        noise = Noise()
        if family.has_dispersion:
            dof = len(sites) - enp if len(sites) - enp > 1e-6 else np.nan
            noise = Noise(
                float(sites.weights @ family.pearson(sites.y, estimates.eta_unshrunk)) / dof, dof
            )
        eta = estimates.eta(refit)
        deviance = float(sites.weights @ family.deviance(sites.y, eta))
        return cls(
            trace, enp, noise, deviance, corrected_aic(family, sites, eta, trace, len(sites))
        )


def held_out_overall(sample: Sample, eta: Array, runner: Runner) -> Array:
    """Predict each place from a global model without it; for a GLM, by one Newton step."""
    linear = sample.linearised(eta)
    own = replace(linear.sites(), offset=sample.offset)
    return whole_map(linear).fit(Selection(), own, runner, leave_out=True).eta_unshrunk


def _intercept_only(sample: Sample) -> Sample:
    ones = np.ones((sample.n, 1))
    return Sample.of(
        sample.space, ones, sample.y, sample.weights, sample.offset, True, sample.family
    )


def explained(sample: Sample, eta: Array, runner: Runner) -> float:
    """Return R², or the share of deviance explained, over the rows where `eta` is known.

    As in R, a model without an intercept is compared with the offset alone.
    """
    null = overall_fit(_intercept_only(sample), runner)[1] if sample.intercept else sample.offset
    known = np.isfinite(eta)
    y, weights = sample.y[known], sample.weights[known]
    left, total = (weights @ sample.family.deviance(y, each[known]) for each in (eta, null))
    floor = rounding_error(sample.sites()) ** 2 * weights.sum()
    return float(1 - left / total) if total > floor else 1.0


def root_mean_square(family: Family, sites: Sites, eta: Array) -> float:
    """Return the weighted root mean squared error, over the rows where `eta` is known."""
    known = np.isfinite(eta)
    errors = (sites.y - family.mean(eta))[known]
    return (
        float(np.sqrt(np.average(errors**2, weights=sites.weights[known])))
        if known.any()
        else np.nan
    )


def local_explained(smoother: Smoother, sites: Sites, eta: Array, runner: Runner) -> Array:
    """Return one minus the kernel-weighted deviance of the map's fit over that of a local mean."""
    sample, known = smoother.sample, np.isfinite(eta)
    deviance = np.where(known, sample.family.deviance(sample.y, np.nan_to_num(eta)), 0)
    weights = sample.weights * known
    misfit = smoother.on(sample.linear(np.ones((sample.n, 1)), deviance, weights))
    misfit = misfit.on(replace(misfit.sample, intercept=False))
    plain = replace(sites, x=np.ones((len(sites), 1)), terms=None)
    left = misfit.stack(_weighted_total, plain, runner)
    null = smoother.on(replace(_intercept_only(sample), weights=weights))
    passes = 0 if sample.family.gaussian else 20
    total = null.stack(_null_deviance, plain, runner, listed_passes=passes)
    # Where the response is constant there is nothing to explain.
    varies = total > rounding_error(sites) ** 2 * sample.weights.mean()
    return np.where(known, np.where(varies, 1 - left / np.where(varies, total, 1), 0), np.nan)


def _weighted_total(around: Neighborhoods, sites: Sites) -> Array:
    return around.sums()[0][:, 1]


def _null_deviance(around: Neighborhoods, sites: Sites) -> Array:
    sample = around.sample
    if sample.family.gaussian:
        return around.products().gram[:, 1, 1]
    null = Selection().solve(around, sites, Detail.ESTIMATES)
    total = np.empty(len(sites))
    for part, rows in around.batches():
        owner = np.repeat(np.arange(len(rows.starts) - 1), np.diff(rows.starts))
        eta = null.unshrunk[part][owner, 0] + sample.offset[rows.neighbours]
        each = (
            sample.family.deviance(sample.y[rows.neighbours], eta) * sample.weights[rows.neighbours]
        )
        total[part] = np.bincount(owner, each * rows.kernel, len(rows.starts) - 1)
    return np.where(null.status == 0, total, 0)
