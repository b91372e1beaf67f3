"""What a component of the pooled model must offer.

A component's coefficients are an array of (basis functions, columns). The solver works on many
responses at once, which add a last axis. It sees the coefficients whitened, as v; the basis takes
them as u = L v.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from gwselect._arrays import Array, Floats, Indices
from gwselect._engine import Targets
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.draws import Key
from gwselect._multiscale.split_matrix import SplitMatrix
from gwselect._multiscale.working_model import WorkingModel

Values = Mapping[str, Floats]  # All the model's hyperparameters, by name.
Structure = Mapping[str, Array]  # All that a basis needs at new rows, such as its knots.
_LEAST_SD = 1e-50  # The preconditioner divides by it.


class Hyperparameter(NamedTuple):
    """Its normal prior and its limits, on the scale on which Newton steps are taken."""

    mean: Floats  # For each of its elements, such as the columns of x. The search starts here.
    sd: Floats | float
    bounds: tuple[float, float]
    longest_step: float
    sd_above: Floats | float | None = None  # If it differs from that below the mean.
    # Whether an element multiplies all of its variances alike, and so can make them vanish.
    is_scale: bool = False
    tied: Sequence[Indices] | None = None  # The sets of elements that are equal; by default none.
    # Far below this a log variance has no gradient to speak of, so a search starts no lower.
    least_start: float = -np.inf

    @property
    def entries(self) -> Sequence[Indices]:
        """The elements behind each of its entries in θ."""
        return list(np.arange(len(self.mean))[:, None]) if self.tied is None else self.tied


class Basis(ABC):
    """The matrix Z at some rows, as an operator."""

    # If Z u is x times coefficients, the columns of x that they belong to. If not, it adds to the
    # linear predictor alone.
    columns: Indices | None
    shape: tuple[int, int]  # Of the coefficients that are `needed`. Only new rows' bases have it.

    def needed(self, u: Floats) -> Floats:
        """Return the part of u that it uses, and that gives the same results in its place."""
        return u

    def add_product(self, u: Floats, out: Floats) -> None:
        """Add Z u to `out`, which is (rows, responses)."""
        for values in self.terms(u).values():
            out += values

    def add_transposed(self, weights: Floats, y: Floats, u: Floats) -> None:
        """Add Z' W y to `u`. Only the basis of an `Iterated` component needs this."""
        raise NotImplementedError

    def terms(self, u: Floats) -> dict[str, Floats]:
        """Return Z u by the formula's terms. Only a basis without `columns` needs this."""
        raise NotImplementedError

    # The next two are needed only by a basis with `columns`.

    def expanded(self, u: Floats) -> Floats:
        """Do the part of `add_coefficients` that is the same for all rows."""
        return u

    def add_coefficients(self, expanded: Floats, rows: slice, out: Floats) -> None:
        """Add the component's part of these rows' coefficients, (rows, columns, responses)."""
        raise NotImplementedError

    @property
    def unseen_variances(self) -> Floats | float:
        """The prior variance of what it leaves out at each row; with `columns`, for each."""
        return 0.0

    def unseen_draws(self, count: int, key: Key) -> Floats | None:
        """Return joint draws of that, along a further axis; None if it leaves nothing out."""
        return None

    def reused(self, name: str, structure: Structure) -> "Basis | None":
        """Return that component's basis at the same rows, if this one has done the work for it."""
        return None


class Component(ABC):
    """One summand of the model, at given hyperparameters."""

    name: ClassVar[str]  # In a saved fit.
    format_version: ClassVar[int]  # The first that had it, so that older releases refuse the file.
    penalised: ClassVar[bool] = True  # If not, its variances only say which coefficients it has.

    def __init__(self, domain: Domain, values: Values) -> None:
        self.domain, self.values = domain, values

    @classmethod
    def hyperparameters(cls, domain: Domain) -> dict[str, Hyperparameter]:
        """Return those that it brings to a model on this domain. A saved fit holds their values."""
        return {}

    @classmethod
    @abstractmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool: ...

    @abstractmethod
    def variances(self) -> Floats:
        """Return the prior variances of its independent increments, per unit of dispersion."""

    def derivatives(self) -> dict[str, Floats]:
        """Return the derivatives of the log variances, by each hyperparameter that they follow."""
        return {}

    @property
    def elements(self) -> Indices:
        """The element of those hyperparameters that each coefficient follows, broadcastable."""
        return np.arange(self.sd.shape[1])

    def design_effects(self, working: WorkingModel) -> Floats | float:
        """Return the factor by which `groups` multiply its coefficients' sampling variance."""
        return 1.0

    @property
    def price(self) -> float:
        """The factor on the trace term of its REML score, when the model has fields."""
        return 1.0

    def structure(self) -> Structure:
        """Return what `basis_at` needs beyond the domain. A saved fit holds it."""
        return {}

    @classmethod
    @abstractmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        """Return the basis at new rows, whose standardised design is x."""

    def basis(self, working: WorkingModel) -> Basis:
        """Return the basis at the observations."""
        return self.basis_at(self.domain, self.structure(), self.domain.sample.targets(), working.x)

    @cached_property
    def sd(self) -> Floats:
        return np.maximum(np.sqrt(self.variances()), _LEAST_SD)

    def unwhiten(self, v: Floats, u: Floats) -> None:
        """Write u = L v. By default the coefficients are independent, and L is diagonal."""
        np.multiply(v, self.sd[:, :, None], out=u)


class VarianceComponents(Component):
    """Several terms, each a block of independent coefficients with one log variance."""

    log_variance: ClassVar[str]  # The hyperparameter's name.
    # Its prior mean and standard deviation, its bounds, and the least value to start a search from.
    prior: ClassVar[tuple[float, float, tuple[float, float], float]]

    @classmethod
    @abstractmethod
    def sizes(cls, domain: Domain) -> list[int]:
        """Return each term's number of coefficients."""

    @classmethod
    def hyperparameters(cls, domain: Domain) -> dict[str, Hyperparameter]:
        (mean, sd, bounds, least), count = cls.prior, len(cls.sizes(domain))
        own = Hyperparameter(
            np.full(count, mean), sd, bounds, 2.5, is_scale=True, least_start=least
        )
        return {cls.log_variance: own} if count else {}

    @classmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool:
        return bool(cls.sizes(domain))

    @cached_property
    def elements(self) -> Indices:
        sizes = self.sizes(self.domain)
        return np.repeat(np.arange(len(sizes)), sizes)[:, None]

    def derivatives(self) -> dict[str, Floats]:
        return {self.log_variance: np.ones(self.sd.shape)}


class Iterated(Component):
    """A component that is solved for by conjugate gradients, and so preconditions itself."""

    edf: Floats  # Rough effective degrees of freedom, for each column; `factorise` sets them.
    work_size = 0  # The numbers per response that its basis needs, beyond its coefficients.

    def unwhiten_transposed(self, u: Floats) -> None:
        """Replace u by L' u."""
        u *= self.sd[:, :, None]

    def explained(self, working: WorkingModel) -> Iterator[tuple[SplitMatrix, Floats]]:
        """Yield the information on the absorbed terms that is used up by the intercept's field.

        A predictor that is smooth over the map looks like that field, and so is less well
        determined beside it. Each pair (S, g) lowers X'WX by S' diag(g) S, where a row of S is the
        weighted sum of the columns over one cell, or one basis function.
        """
        yield from ()

    def allowed_for(self, working: WorkingModel) -> Floats | float:
        """Return the share of each random effect that its preconditioner already allows for."""
        return 0.0

    # The preconditioner is a block elimination, in which each component is coupled to the fixed
    # effects at most. The components are eliminated last to first, and so the fixed effects last.

    @abstractmethod
    def factorise(self, working: WorkingModel, basis: Basis, information: Floats) -> Floats:
        """Prepare an approximate inverse of L'Z'WZL + I.

        Return the `information` on the fixed effects that is left once this component is
        eliminated. A component that ignores the coupling returns it as it is.
        """

    @abstractmethod
    def precondition(self, residual: Floats, v: Floats, work: Floats, to_fixed: Floats) -> None:
        """Write that inverse times the residual to v; `work` is scratch space of the same shape.

        A coupled component adds its share of the fixed effects' right-hand side to `to_fixed`.
        """

    def back_substitute(self, fixed: Floats, v: Floats, work: Floats) -> None:
        """Correct v, now that the fixed effects are known."""


def carried(domain: Domain, varies: Floats) -> Indices:
    """Return the columns that a field has at its knots: those whose hyperparameter is finite.

    A domain that is not canonical keeps them all, since its random draws go by their position.
    """
    return domain.ordered(np.isfinite(varies) | (not domain.canonical))
