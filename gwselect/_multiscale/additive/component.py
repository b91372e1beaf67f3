"""What a component of the pooled model must offer, and the simplest one: the fixed effects.

A component's coefficients are an array of (basis functions, columns), and each of its
hyperparameters has a value for each of those columns. The solver works on many responses at once,
which add a last axis. It sees the coefficients whitened, as v; the basis takes them as u = L v.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers.multiresolution import invert

Values = Mapping[str, Floats]  # All the model's hyperparameters, by name.
_LEAST_SD = 1e-50  # The preconditioner divides by it.


class Hyperparameter(NamedTuple):
    """Its normal prior and its limits, on the scale on which Newton steps are taken."""

    mean: Floats  # For each column. The search starts here.
    sd: Floats | float
    bounds: tuple[float, float]
    longest_step: float
    sd_above: Floats | float | None = None  # If it differs from that below the mean.
    # Whether it multiplies all of a column's variances alike, and so can make them vanish.
    is_scale: bool = False


class Basis(ABC):
    """The matrix Z at some rows, as an operator. `x` is their standardised, selected design."""

    @abstractmethod
    def add_product(self, x: Floats, u: Floats, out: Floats) -> None:
        """Add Z u to `out`, which is (rows, responses)."""

    @abstractmethod
    def add_transposed(self, x: Floats, weights: Floats, y: Floats, u: Floats) -> None:
        """Add Z' W y to `u`."""

    # The next two are needed only by a component that is `in_coefficients`.

    def expanded(self, u: Floats) -> Floats:
        """Do the part of `add_coefficients` that is the same for all rows."""
        return u

    def add_coefficients(self, expanded: Floats, rows: slice, out: Floats) -> None:
        """Add the component's part of these rows' coefficients, (rows, columns, responses)."""
        raise NotImplementedError


class Component(ABC):
    """One summand of the model, at given hyperparameters."""

    name: ClassVar[str]  # In a saved fit.
    format_version: ClassVar[int]  # The first that had it, so that older releases refuse the file.
    # Whether it is x times a coefficient surface. If not, it adds to the linear predictor alone.
    in_coefficients: ClassVar[bool] = False
    edf: Floats  # Rough effective degrees of freedom, for each column; `factorise` sets them.
    work_size = 0  # The numbers per response that its basis needs, beyond its coefficients.

    def __init__(self, domain: Domain, values: Values) -> None:
        self.domain, self.values = domain, values

    @classmethod
    def hyperparameters(cls, domain: Domain) -> dict[str, Hyperparameter]:
        """Return those that it brings to a model on this domain. A saved fit holds their values."""
        return {}

    @classmethod
    def is_needed(cls, values: Values) -> bool:
        return True

    @abstractmethod
    def variances(self) -> Floats:
        """Return the prior variances of its independent increments, per unit of dispersion."""

    def derivatives(self) -> dict[str, Floats]:
        """Return the derivatives of the log variances, by each hyperparameter that they follow."""
        return {}

    def design_effects(self, working: WorkingModel) -> Floats | float:
        """Return the factor by which `groups` multiply the sampling variance of its columns."""
        return 1.0

    @abstractmethod
    def basis(self, targets: Targets | None) -> Basis:
        """Return the basis at new rows, or else at the observations."""

    @cached_property
    def sd(self) -> Floats:
        return np.maximum(np.sqrt(self.variances()), _LEAST_SD)

    def unwhiten(self, v: Floats, u: Floats) -> None:
        """Write u = L v. By default the coefficients are independent, and L is diagonal."""
        np.multiply(v, self.sd[:, :, None], out=u)

    def unwhiten_transposed(self, u: Floats) -> None:
        """Replace u by L' u."""
        u *= self.sd[:, :, None]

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

    def back_substitute(self, fixed: Floats, v: Floats, work: Floats) -> None:  # noqa: B027
        """Correct v, now that the fixed effects are known."""


class FixedEffects(Component, Basis):
    """One unpenalised coefficient for each column of x. Its single basis function is 1.

    It is always the first summand, so it starts each sum: it overwrites its output, which need not
    be zeroed beforehand. On wide bandwidths that saves a tenth of a solve.
    """

    name, format_version, in_coefficients = "fixed", 2, True

    def variances(self) -> Floats:
        return np.ones((1, self.domain.sample.p))  # So that u = v; the system adds no penalty.

    def basis(self, targets: Targets | None) -> Basis:
        return self

    def add_product(self, x: Floats, u: Floats, out: Floats) -> None:
        np.matmul(x, u[0], out=out)

    def add_transposed(self, x: Floats, weights: Floats, y: Floats, u: Floats) -> None:
        np.matmul(self._weighted, y, out=u[0])

    def add_coefficients(self, expanded: Floats, rows: slice, out: Floats) -> None:
        out[...] = expanded

    def factorise(self, working: WorkingModel, basis: Basis, information: Floats) -> Floats:
        # A trace of a ridge keeps aliased columns solvable, and a 1 stands in for a dropped column.
        diagonal = np.diag(information)
        self._inverse = information + np.diag(np.where(diagonal == 0, 1, 1e-12 * diagonal))
        invert(self._inverse)
        self._inverse = np.tril(self._inverse) + np.tril(self._inverse, -1).T
        self._weighted, self.edf = working.x.T * working.weights, np.ones(len(diagonal))
        return information

    def precondition(self, residual: Floats, v: Floats, work: Floats, to_fixed: Floats) -> None:
        np.matmul(self._inverse, residual[0] + to_fixed, out=v[0])
