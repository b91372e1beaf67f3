"""The penalised curves, each a function of one predictor that holds for the whole map.

A curve's coefficients are independent, with the variance exp(`log_curve`) / n per unit of
dispersion; `splines.py` has the basis. This is the mixed-model form of a smoothing spline, with
which Murakami and Griffith (2020) tell curvature from spatial variation.

Of many curves some will follow the noise, and take from the fields what is rightly theirs. So
beside a field, the trace term in the REML score of each of m > 1 curves is multiplied by
2 (log m + log log m), without the second term if that is negative. A lone basis function then needs
a t² above that, as in the corrected risk inflation criterion (Zhang and Shen 2010). mgcv's `gamma`
acts alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import (
    Basis,
    Structure,
    VarianceComponents,
)
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.smoothing import SPACE
from gwselect._multiscale.splines import Spline
from gwselect._multiscale.working_model import WorkingModel

GONE = -40.0  # The `log_curve` of a curve that the selection has taken out; no search gets there.


@dataclass(frozen=True, eq=False)
class CurveBasis(Basis):
    splines: Sequence[Spline]
    rows: Targets | Floats  # Or the matrix itself, if it is at hand.

    columns = None
    shape = property(lambda self: (sum(s.size for s in self.splines), 1))

    @cached_property
    def _matrix(self) -> Floats:
        rows = self.rows
        return np.hstack([s.at(rows) for s in self.splines]) if isinstance(rows, Targets) else rows

    def reused(self, name: str, structure: Structure) -> Basis | None:
        return self if name == Curves.name else None

    def add_product(self, u: Floats, out: Floats) -> None:
        out += self._matrix @ u[:, 0]

    def terms(self, u: Floats) -> dict[str, Floats]:
        ends = np.cumsum([each.size for each in self.splines])
        parts = (slice(end - each.size, end) for each, end in zip(self.splines, ends, strict=True))
        products = (self._matrix[:, part] @ u[part, 0] for part in parts)
        return dict(zip((each.name for each in self.splines), products, strict=True))


class Curves(VarianceComponents):
    name, format_version = "curves", 4
    log_variance, prior = "log_curve", control.LOG_CURVE

    @classmethod
    def sizes(cls, domain: Domain) -> list[int]:
        return [each.size for each in domain.splines]

    def variances(self) -> Floats:
        logs = self.values["log_curve"][self.elements]
        return np.exp(logs) * (logs > GONE) / self.domain.sample.n

    def design_effects(self, working: WorkingModel) -> Floats:
        """A curve is taken to have that of its linear part."""
        effects = working.design_effects[SPACE]
        by_curve = [1.0 if each.cyclic else effects[each.column] for each in self.domain.splines]
        return np.array(by_curve)[self.elements]

    @property
    def price(self) -> float:
        log = np.log(len(self.domain.splines))
        return max(1.0, 2 * (log + np.log(max(log, 1))))

    @classmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        return CurveBasis(domain.splines, targets)

    def basis(self, working: WorkingModel) -> Basis:
        return CurveBasis(self.domain.splines, self.domain.curve_matrix)
