"""Student's t errors, which discount outliers (Lange, Little and Taylor 1989).

A row with prior weight a has the scale σ/√a. With r its residual, its score for μ is a w r/σ², and

    w = (ν + 1) / (ν + a r²/σ²)

is its robustness weight. The estimates are therefore weighted least squares under these weights.
Holding the weights fixed understates their variance, by the factor κ = 1 / mean(d(wr)/dr), which is
near (ν + 3)/(ν + 1). Inference treats μ + κ w r as a Gaussian response; these are the pseudo-values
of Huber's M-estimation, and the working response of Fisher scoring. The dispersion is their
variance, about κσ², and the deviance is scaled to match.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, digamma

from gwselect._arrays import Floats, Mask
from gwselect._families.base import Family
from gwselect._families.gaussian import Gaussian
from gwselect._families.links import Identity

# From the Cauchy distribution to one that no data can tell from the normal.
_DF_RANGE = 1.0, 1000.0
_MOST_INFLATION = 4.0  # Twice the Cauchy distribution's.
# A step whose weights are over half the robustness weights is sure to raise the likelihood.
_LEAST_CURVATURE = 0.55
_MANY_TIES, _TINY = 0.1, 0.25  # A share of the rows; and their median residual over the others'.


@dataclass(frozen=True)
class StudentT(Family):
    df: float = 4.0
    estimates_shape: bool = True
    scale: float = np.inf  # Until it is estimated, every row has the same weight.
    inflation: float = 1.0  # type: ignore[misc]

    name, links, power, support = "t", (Identity(),), 0, (-np.inf, np.inf)
    free_dispersion, symmetric, constant_variance = True, True, False
    has_local_solver, first_format = False, 4

    def robustness(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return (self.df + 1) / (self.df + weights * ((y - eta) / self.scale) ** 2)

    @property
    def reweighted(self) -> Family:
        """Its residuals are κ r, with the weighted mean square κ²σ²."""
        return Gaussian(dispersion_factor=1 / self.inflation)

    def working_residual(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self.inflation * self.robustness(y, weights, eta) * (y - eta)

    def _slopes(self, robustness: Floats) -> Floats:
        """Return d(wr)/dr, which is negative for an outlier."""
        return robustness * (2 * self.df * robustness / (self.df + 1) - 1)

    def curvature(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        own = self.robustness(y, weights, eta)
        return self.inflation * np.maximum(self._slopes(own), _LEAST_CURVATURE * own)

    def link_unit(self, weights: Floats) -> float:
        return self.scale / float(np.sqrt(weights[weights > 0].mean()))

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return self.weighted_deviance(y, np.ones(1), eta)

    def weighted_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        logs = np.log1p(weights * ((y - eta) / self.scale) ** 2 / self.df)
        return self.inflation * self.scale**2 * (self.df + 1) * logs

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """The scale follows the dispersion, which is κσ² where the residual variance is typical."""
        return eta + np.sqrt(dispersion / (self.inflation * weight)) * rng.standard_t(
            self.df, len(eta)
        )

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        best = self.with_shape(self.df, estimated=False).with_estimated_shape(y, weights, eta)
        squares = weights * ((y - eta) / best.scale) ** 2
        constant = np.log(weights).sum() / 2 - len(y) * np.log(best.scale)
        return float(constant + len(y) * _mean_log_density(squares, self.df))

    @property
    def shape(self) -> dict[str, float]:
        return {"df": self.df}

    @property
    def nuisance(self) -> dict[str, float]:
        return {"scale": self.scale, "inflation": self.inflation}

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        return replace(self, df=value, estimates_shape=estimated)

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        """Estimate σ, and ν unless it was given.

        Rows that are fitted exactly are left out, and so are those of a region where the response
        is constant. They would drive σ to 0, and make an outlier of every other row.
        """
        rounding = 1e-9 * np.median(np.abs(y - np.median(y))) + 1e-14 * np.abs(y) + 1e-100
        sizes = np.sqrt(weights) * np.abs(y - eta)
        inexact = (sizes > np.sqrt(weights) * rounding) & ~_reproduced_ties(y, sizes, weights > 0)
        if not inexact.any():
            least = float(np.median(rounding * np.sqrt(weights), axis=0) or rounding.max())
            return replace(self, scale=least, inflation=1.0)
        residuals = sizes[inexact]
        unit = float(np.median(residuals))
        scale, df = self._maximum_likelihood((residuals / unit) ** 2, self.scale / unit)
        found = replace(self, scale=scale * unit, df=df)
        slope = found._slopes(found.robustness(y, weights, eta)[inexact]).mean()
        return replace(found, inflation=1 / max(float(slope), 1 / _MOST_INFLATION))

    def _maximum_likelihood(self, squares: Floats, start: float) -> tuple[float, float]:
        """Return σ and ν. The search is in log σ and 1/ν, in which the normal is no far limit."""
        from scipy.optimize import minimize  # Slow to import, and few fits need it.

        def loss(point: Floats) -> tuple[float, Floats]:
            standard, df = squares * np.exp(-2 * point[0]), 1 / point[1]
            density = _mean_log_density(standard, df)
            by_scale = 1 - (df + 1) * np.mean(standard / (df + standard))
            logs = (_mean_log_density(np.zeros(1), df) - density) * 2 / (df + 1)
            by_df = (digamma((df + 1) / 2) - digamma(df / 2) - logs - by_scale / df) / 2
            return point[0] - density, np.array([by_scale, by_df * df**2])

        ends = _DF_RANGE if self.estimates_shape else (self.df, self.df)
        bounds = (-30, 30 + np.log(squares.max())), (1 / ends[1], 1 / ends[0])
        first = np.clip(np.log(start), -1, 1), 1 / self.df
        options = {"ftol": 0, "gtol": 1e-9, "maxls": 5}
        best = minimize(loss, first, jac=True, bounds=bounds, options=options).x
        return float(np.exp(best[0])), float(1 / best[1]) if self.estimates_shape else self.df

    def shape_change(self, other: Family) -> float:
        tails = abs(1 / self.df - 1 / other.shape["df"])
        return tails + abs(float(np.log(self.scale / other.nuisance["scale"])))

    @property
    def shape_note(self) -> str:
        if self.estimates_shape and self.df <= 2:
            return (
                "With df of 2 or less the errors have no finite variance, and the fit gives many "
                "rows little weight. Check that your conclusions also hold with df=4, and in a "
                "Gaussian fit without the worst rows."
            )
        if not self.estimates_shape or self.df < 0.999 * _DF_RANGE[1]:
            return ""
        return (
            "The residuals have tails no heavier than those of a normal distribution, so "
            'family="gaussian" would do.'
        )


def _reproduced_ties(y: Floats, sizes: Floats, counted: Mask) -> Mask:
    """Mark the rows with the commonest response, if they are many and their residuals tiny."""
    values, counts = np.unique(y[counted], return_counts=True)
    tied = counted & (y == values[counts.argmax()])
    many = max(_MANY_TIES * counted.sum(), 2) < counts.max() < counted.sum()
    return tied & (many and np.median(sizes[tied]) < _TINY * np.median(sizes[counted & ~tied]))


def _mean_log_density(squares: Floats, df: float) -> float:
    """Of the standard t distribution, at the roots of `squares`."""
    constant = -betaln(df / 2, 0.5) - np.log(df) / 2
    return float(constant - (df + 1) / 2 * np.log1p(squares / df).mean())
