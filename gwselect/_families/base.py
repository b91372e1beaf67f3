"""What every family offers, and all that follows from its link, variance function and deviance.

A row with prior weight a has the variance φ V(μ) / a, where φ is the dispersion and

    V(μ) = μ^power (1 + μ/θ).

That covers the Gaussian (power 0), Poisson (1), Tweedie (between 1 and 2) and gamma (2) with θ = ∞,
the negative binomial (power 1, θ > 0), and the binomial (power 1, θ = −1). The terms are those of
generalised linear models (McCullagh and Nelder 1989). The beta and t distributions are not of that
form, and give their own score and information.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._families.links import Link

# A curvature is at least this share of the expected one, so that no step is far too long.
LEAST_CURVATURE = 0.2


class GLMForm(NamedTuple):
    """A link and a variance function, as the numbers that the compiled solvers take."""

    link: int
    power: float
    theta: float
    # Standard errors use V(μ) (1 + μ/sandwich_theta), if V is only a working variance.
    sandwich_theta: float = np.inf
    free_dispersion: bool = False  # If so, neither y's units nor the weights' scale mean anything.


@dataclass(frozen=True)
class Family(ABC):
    """A subclass gives its name, links, power, deviance and likelihood; the rest has defaults."""

    quasi: bool = False  # Whether to estimate a dispersion that the distribution itself fixes at 1.
    link_number: int = field(default=0, kw_only=True)  # Among the `links`.

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]  # Those that suit it; the first is the default.
    power: ClassVar[float]
    has_local_solver: ClassVar[bool] = True  # Whether `_solvers/working.py` has its formulas.
    first_format: ClassVar[int] = 1  # Of the saved fits that can hold it, with its default link.
    statsmodels_name: ClassVar[str] = ""
    support: ClassVar[tuple[float, float]] = (0, np.inf)
    free_dispersion: ClassVar[bool] = False  # Whether φ is a parameter of the distribution.
    # The next two say what kind of response the family takes, if it is not continuous.
    has_trials: ClassVar[bool] = False  # A proportion, whose prior weight is its number of trials.
    is_count: ClassVar[bool] = False
    symmetric: ClassVar[bool] = False  # Whether y − μ is symmetric, whatever μ is.

    @property
    def link(self) -> Link:
        return self.links[self.link_number]

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's unit deviance."""

    def weighted_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return each observation's part of the deviance, under these prior weights."""
        return weights * self.deviance(y, eta)

    @abstractmethod
    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        """Return the log likelihood with all its constants, at the best dispersion."""

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        """Simulate a response for each linear predictor."""
        raise ValueError(f"The {self.name} family cannot be simulated.")

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Draw one row's response for each linear predictor, at its prior weight or trials."""
        raise NotImplementedError

    def dispersion_of_zeros(self, y: Floats, weights: Floats, eta: Floats) -> float:
        """Return the maximum-likelihood dispersion, if it sets the probability of 0; else NaN."""
        return np.nan

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        """Mark the responses that are impossible, and say what is required of them."""
        return y < self.support[0], "must not be negative"

    def check_mean(self, y: Floats, weights: Floats) -> None:
        """Raise if the link cannot reach the mean of a response whose rows are all valid."""
        return

    # The variance function

    @property
    def form(self) -> GLMForm:
        return GLMForm(self.link.code, float(self.power), np.inf, np.inf, self.free_dispersion)

    @property
    def has_dispersion(self) -> bool:
        """Whether φ is estimated from the residuals."""
        return self.free_dispersion or self.quasi

    @property
    def constant_variance(self) -> bool:
        """Whether the deviance is the residual sum of squares."""
        return self.power == 0

    @property
    def is_linear(self) -> bool:
        """Whether a fit is one weighted least-squares solve, with no need to iterate."""
        return self.constant_variance and self.link.is_identity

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

    def working_residual(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return the score over the information, which is (y − μ) dη/dμ in a GLM."""
        return (y - self.mean(eta)) / self.link.derivative(eta)

    def pearson(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return each observation's part of Pearson's statistic."""
        return weights * (self.working_residual(y, weights, eta) ** 2 * self.information(eta))

    def pearson_residuals(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return the signed Pearson residuals, with the prior weights."""
        return self.working_residual(y, weights, eta) * np.sqrt(weights * self.information(eta))

    def curvature(self, y: Floats, weights: Floats, eta: Floats) -> Floats | None:
        """Return the observed information over the expected; None if steps do well without it.

        It serves only to reach a maximum in fewer steps, and so is kept well above 0.
        """
        if not self.free_dispersion or self.is_linear:
            return None
        ratio = (2 - self.power) + (self.power - 1) * y / self.mean(eta)  # Under a log link.
        return np.maximum(ratio, LEAST_CURVATURE)

    def clip(self, eta: Floats, limit: float, y: Floats) -> Floats:
        """Keep η from where a row's information is under about exp(−`limit`) of the usual."""
        if not (self.free_dispersion and self.link.exponential):
            return self.link.clip(eta, limit)
        # The response has units, and so has its information μ^(2 − power).
        usual = np.log(np.abs(y).mean())
        return usual + self.link.clip(eta - usual, limit / np.clip(2 - self.power, 0.1, 1))

    def link_unit(self, weights: Floats) -> float:
        """Return a natural length on the link scale, by which steps are measured."""
        return 1.0

    # Resistance to outliers

    def robustness(self, y: Floats, weights: Floats, eta: Floats) -> Floats | None:
        """Return the weight that its residual gives each row, if the family discounts outliers."""
        return None

    @property
    def reweighted(self) -> "Family":
        """The family that is fitted under fixed robustness weights."""
        return self

    # The factor by which a fit under fixed robustness weights understates its variances.
    inflation: ClassVar[float] = 1.0
    dispersion_factor: ClassVar[float] = 1.0  # The dispersion, over the weighted mean square.

    # A shape parameter, such as the negative binomial's theta

    @property
    def shape(self) -> dict[str, float]:
        """The shape parameter by the name of its keyword; empty if the family has none."""
        return {}

    @property
    def estimates_shape(self) -> bool:
        return False

    @property
    def nuisance(self) -> dict[str, float]:
        """Further parameters that are always estimated, by the names of their fields."""
        return {}

    @property
    def estimates_parameters(self) -> bool:
        """Whether a fit must alternate with `with_estimated_shape`."""
        return self.estimates_shape or bool(self.nuisance)

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        return self

    def restarted(self) -> Self:
        """Return the family with what was estimated back at its default, for a new fit."""
        fresh = type(self)(self.quasi, link_number=self.link_number)
        for value in () if self.estimates_shape else self.shape.values():
            fresh = fresh.with_shape(value, estimated=False)
        return fresh

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        """Return the family at the maximum-likelihood shape, given the linear predictor."""
        return self

    def shape_change(self, other: "Family") -> float:
        """Return the absolute log ratio of two shapes, by which an iteration is stopped."""
        return sum(abs(np.log(value / other.shape[name])) for name, value in self.shape.items())

    def shape_sensitivity(self, eta: Floats) -> tuple[Floats, Floats] | None:
        """Return how an estimated shape is tied to the means; None if they are orthogonal.

        That is each row's cross-information over its information on η, and its information on the
        shape.
        """
        return None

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

    @property
    def shape_note(self) -> str:
        """What the summary says if the estimated shape points to another family."""
        return ""

    overdispersion_advice: ClassVar[str] = "Pass quasi=True."
    deviance_note: ClassVar[str] = ""  # For the summary, if the deviance is not the usual one.
    # What the summary says of the locations whose fits had to be stabilised.
    stabilised_note: ClassVar[str] = (
        "have no finite estimates, because the responses of their neighbours are all at one "
        "extreme (such as all 0) or are separated by a predictor. Their fits were stabilised by "
        "shrinking the responses towards the overall mean, so their coefficients show the "
        "direction of an effect but not its size"
    )
