"""How well a map of local models fits, and the distribution of its t values.

With S the hat matrix, the dispersion is Pearson's statistic over n − enp. For one bandwidth
enp = 2 tr S − tr S'S, as in Fotheringham, Brunsdon and Charlton (2002).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from gwselect._arrays import Floats
from gwselect._engine import Runner, Sample, Targets
from gwselect._engine.criteria import corrected_aic, loss_floor
from gwselect._estimators.unpenalised import global_fit
from gwselect._families import Family


@dataclass(frozen=True)
class Dispersion:
    """The dispersion, and its degrees of freedom: infinite if the family fixes it."""

    value: float = 1.0
    dof: Any = np.inf  # With groups, a column with a row per target.

    @classmethod
    def of(cls, family: Family, targets: Targets, eta: Floats, enp: float) -> "Dispersion":
        if not family.has_dispersion:
            return cls()
        dof = len(targets) - enp if len(targets) - enp > 1e-6 else np.nan
        return cls(float(family.pearson(targets.y, targets.weights, eta).sum()) / dof, dof)

    def critical(self, alpha: float) -> Floats:
        return -(ndtri(alpha / 2) if np.isinf(self.dof).all() else stdtrit(self.dof, alpha / 2))

    def pvalues(self, tvalues: Floats) -> Floats:
        below = -np.abs(tvalues)
        return 2 * (ndtr(below) if np.isinf(self.dof).all() else stdtr(self.dof, below))


class StandardErrors(NamedTuple):
    """Standard errors, a row per target, and the distribution of their t values."""

    values: Floats
    dispersion: Dispersion

    def bounds(self, estimates: Floats, alpha: float) -> Floats:
        """Return the Wald intervals' lower and upper bounds."""
        margin = self.dispersion.critical(alpha) * self.values
        return np.stack([estimates - margin, estimates + margin])


class Prediction(NamedTuple):
    """Linear predictors, and their variances per unit of dispersion if rows are independent."""

    eta: Floats
    leverage: Floats


@dataclass(frozen=True)
class Goodness:
    """Over the locations that have a model."""

    trace_s: float
    enp: float
    dispersion: Dispersion
    deviance: float
    aicc: float

    @classmethod
    def of(
        cls, family: Family, rows: Targets, eta: Floats, unshrunk: Floats, trace: float, enp: float
    ) -> "Goodness":
        """`eta` is the reported linear predictor; the dispersion is that of the `unshrunk` one."""
        deviance = float(family.weighted_deviance(rows.y, rows.weights, eta).sum())
        aicc = corrected_aic(family, rows, eta, trace, len(rows))
        return cls(trace, enp, Dispersion.of(family, rows, unshrunk, enp), deviance, aicc)


def charged_aicc(goodness: Goodness, sample: Sample, eta: Floats) -> float:
    """Return the AICc, with the parameters of an estimated anisotropy added to tr S."""
    if not (further := stretch_parameters(sample)):
        return goodness.aicc
    known = ~np.isnan(eta)
    rows, trace = sample.targets().take(known), goodness.trace_s + further
    return corrected_aic(sample.family, rows, eta[known], trace, len(rows))


def stretch_parameters(sample: Sample) -> int:
    return 0 if sample.space.stretch is None else sample.space.stretch.parameters


def intercept_only(sample: Sample) -> Sample:
    rows = replace(sample.targets(), x=np.ones((sample.n, 1)))
    return Sample.of(sample.space, rows, True, sample.family)


def explained(sample: Sample, eta: Floats, runner: Runner) -> float:
    """Return R², or the share of deviance explained, over the rows where `eta` is known.

    As in R, a model without an intercept is compared with the offset alone.
    """
    null = global_fit(intercept_only(sample), runner)[1] if sample.intercept else sample.offset
    known = np.isfinite(eta)
    y, weights = sample.y[known], sample.weights[known]
    left, total = (
        sample.family.weighted_deviance(y, weights, each[known]).sum() for each in (eta, null)
    )
    floor = loss_floor(sample.family, sample.targets()) * weights.sum()
    return float(1 - left / total) if total > floor else 1.0


def root_mean_square(family: Family, targets: Targets, eta: Floats) -> float:
    """Return the weighted root mean squared error, over the rows where `eta` is known."""
    known = np.isfinite(eta)
    squares, weights = (targets.y - family.mean(eta))[known] ** 2, targets.weights[known]
    return float(np.sqrt(np.average(squares, weights=weights))) if known.any() else np.nan
