"""The fixed effects: one unpenalised coefficient for each column of x.

That of a column which varies in space is all but collinear with the column's field, so the two are
solved for together. All the others are absorbed; see `absorbed.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Targets
from gwselect._multiscale.additive.component import (
    Basis,
    Component,
    Iterated,
    Structure,
    Values,
    carried,
)
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers.multiresolution import invert


@dataclass(frozen=True, eq=False)
class FixedBasis(Basis):
    """Its single basis function is 1.

    It is always the first summand of an iteration, so it starts each sum: it overwrites its output,
    which need not be zeroed beforehand. On wide bandwidths that saves a tenth of a solve.
    """

    x: Floats
    columns: Indices

    shape = property(lambda self: (1, len(self.columns)))

    def add_product(self, u: Floats, out: Floats) -> None:
        np.matmul(self.x, u[0], out=out)

    def add_transposed(self, weights: Floats, y: Floats, u: Floats) -> None:
        if y.shape[1] < len(self.columns):
            np.matmul(self.x.T, weights[:, None] * y, out=u[0])
        else:
            np.matmul(self.x.T * weights, y, out=u[0])


class FixedEffects(Iterated):
    """Those of the columns that vary in space."""

    name, format_version, penalised = "fixed", 2, False

    @classmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool:
        return True

    @cached_property
    def columns(self) -> Indices:
        return carried(self.domain, self.values["log_range"])

    def variances(self) -> Floats:
        return np.ones((1, len(self.columns)))  # So that u = v.

    def structure(self) -> Structure:
        return {"columns": self.columns}

    @classmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        return FixedBasis(x.take(structure["columns"], axis=1), structure["columns"])

    def basis(self, working: WorkingModel) -> Basis:
        return FixedBasis(working.columns(self.columns), self.columns)

    def factorise(self, working: WorkingModel, basis: Basis, information: Floats) -> Floats:
        # A trace of a ridge keeps aliased columns solvable, and a 1 stands in for a dropped column.
        diagonal = np.diag(information)
        self._inverse = information + np.diag(np.where(diagonal == 0, 1, 1e-12 * diagonal))
        invert(self._inverse)
        self._inverse = np.tril(self._inverse) + np.tril(self._inverse, -1).T
        self.edf = np.ones(len(diagonal))
        return information

    def precondition(self, residual: Floats, v: Floats, work: Floats, to_fixed: Floats) -> None:
        np.matmul(self._inverse, residual[0] + to_fixed, out=v[0])


class ConstantEffects(Component):
    """Those of the other columns. It has room for all, and leaves out those that vary in space."""

    name, format_version, penalised = "constant", 4, False

    @classmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool:
        return domain.canonical

    def variances(self) -> Floats:
        return 1.0 * np.isinf(self.values["log_range"])[None]

    @classmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        return FixedBasis(x, np.arange(x.shape[1]))
