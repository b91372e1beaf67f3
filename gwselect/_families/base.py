"""What every family offers, and all that follows from its link, variance function and deviance.

A row with prior weight a has the variance φ V(μ) / a, where φ is the dispersion and

    V(μ) = μ^power (1 + μ/θ).

That covers the Gaussian (power 0), Poisson (1) and gamma (2) with θ = ∞, the negative binomial
(power 1, θ > 0), and the binomial (power 1, θ = −1). The terms are those of generalised linear
models (McCullagh and Nelder 1989).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._families.links import LOG, LOGIT, Link


class GLMForm(NamedTuple):
    """A link and a variance function, as the numbers that the compiled solvers take."""

    link: int
    power: float
    theta: float
    # Standard errors use V(μ) (1 + μ/sandwich_theta), if V is only a working variance.
    sandwich_theta: float = np.inf


@dataclass(frozen=True)
class Family(ABC):
    """A subclass gives its name, link, power, deviance and likelihood; the rest has defaults."""

    quasi: bool = False  # Whether to estimate a dispersion that the distribution itself fixes at 1.

    name: ClassVar[str]
    link: ClassVar[Link]
    power: ClassVar[float]
    statsmodels_name: ClassVar[str] = ""
    support: ClassVar[tuple[float, float]] = (0, np.inf)
    free_dispersion: ClassVar[bool] = False  # Whether φ is a parameter of the distribution.
    # The next two say what kind of response the family takes, if it is not continuous.
    has_trials: ClassVar[bool] = False  # A proportion, whose prior weight is its number of trials.
    is_count: ClassVar[bool] = False
    symmetric: ClassVar[bool] = False  # Whether y − μ is symmetric, whatever μ is.

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's unit deviance."""

    @abstractmethod
    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        """Return the log likelihood with all its constants, at the best dispersion."""

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        """Simulate a response for each linear predictor."""
        raise ValueError(f"The {self.name} family cannot be simulated.")

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        """Mark the responses that are impossible, and say what is required of them."""
        return y < self.support[0], "must not be negative"

    # The variance function

    @property
    def form(self) -> GLMForm:
        return GLMForm(self.link.code, float(self.power), np.inf)

    @property
    def has_dispersion(self) -> bool:
        """Whether φ is estimated from the residuals."""
        return self.free_dispersion or self.quasi

    @property
    def constant_variance(self) -> bool:
        """Whether V is constant. The deviance is then the residual sum of squares."""
        return self.power == 0

    @property
    def is_linear(self) -> bool:
        """Whether a fit is one weighted least-squares solve, with no need to iterate."""
        return self.constant_variance and self.link.is_identity

    def check_solvable(self) -> None:
        """Raise unless `_solvers/working.py` has the formulas for this link and variance."""
        link, power, theta, _ = self.form
        solvable = 1 <= power <= 2 if theta == np.inf else power == 1 and theta > 0
        if not (self.is_linear or self.form[:3] == (LOGIT, 1, -1) or (link == LOG and solvable)):
            raise ValueError(f"There is no solver for {self.name} with a {self.link.name} link.")

    # Iteratively reweighted least squares

    def mean(self, eta: Floats) -> Floats:
        return self.link.inverse(eta)

    def information(self, eta: Floats) -> Floats:
        """Return the working weight of one observation, (dμ/dη)² / V(μ)."""
        slope = self.link.derivative(eta)
        return slope * (slope / self.mean(eta) ** self.power)

    def working_weight_bound(self, mean: float) -> float:
        """Return min(μ^(2 − power), θ), which bounds (dμ/dη)² / V(μ) under a log link."""
        theta = self.form.theta
        return min(mean ** (2 - self.power), theta if theta > 0 else np.inf)

    def working_residual(self, y: Floats, eta: Floats) -> Floats:
        return (y - self.mean(eta)) / self.link.derivative(eta)

    def pearson(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's squared Pearson residual."""
        return self.working_residual(y, eta) ** 2 * self.information(eta)

    def pearson_residuals(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return the signed Pearson residuals, with the prior weights."""
        return self.working_residual(y, eta) * np.sqrt(weights * self.information(eta))

    # A shape parameter, such as the negative binomial's theta

    @property
    def shape(self) -> dict[str, float]:
        """The shape parameter by the name of its keyword; empty if the family has none."""
        return {}

    @property
    def estimates_shape(self) -> bool:
        return False

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        return self

    def restarted(self) -> Self:
        """Return the family with an estimated shape back at its default, for a new fit."""
        return type(self)(self.quasi) if self.estimates_shape else self

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        """Return the family at the maximum-likelihood shape, given the linear predictor."""
        return self

    def shape_change(self, other: "Family") -> float:
        """Return the absolute log ratio of two shapes, by which an iteration is stopped."""
        return sum(abs(np.log(value / other.shape[name])) for name, value in self.shape.items())

    def saturated_offset(self, y: Floats) -> Floats:
        """Return −2 × each saturated log likelihood, up to terms that are free of the shape.

        Added to the deviance, it makes fits at different shapes comparable. With a dispersion it
        is log V(y) instead, as in the extended quasi-likelihood.
        """
        return np.zeros(len(y))

    def comparable_loss(self, y: Floats, eta: Floats) -> Floats:
        return self.deviance(y, eta) + self.saturated_offset(y)

    # What only some families need

    @property
    def fallback(self) -> "Family":
        """The family under which a local fit is repeated, if its means far exceed its responses."""
        return self

    overdispersion_advice: ClassVar[str] = "Pass quasi=True."
    deviance_note: ClassVar[str] = ""  # For the summary, if the deviance is not the usual one.
    # What the summary says of the locations whose fits had to be stabilised.
    stabilised_note: ClassVar[str] = (
        "have separated or one-sided outcomes, so their fits were stabilised and their "
        "coefficients show a direction only"
    )
