"""What every penalty offers: the step of local selection between the pilot and the refit."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._choices import Tuning
from gwselect._engine import Neighborhoods
from gwselect._engine.estimator import PenaltyPath
from gwselect._estimators.steps import Selection, Unshrunk
from gwselect._solvers.tuning import TUNING_NAMES, TUNINGS


class LocalCriterion(NamedTuple):
    """What picks λ at each target, as the compiled solvers take it."""

    variance: Floats  # NaN where there is no model.
    mass: Floats
    tuning: int

    @classmethod
    def of(cls, around: Neighborhoods, pilot: Unshrunk, tuning: Tuning) -> "LocalCriterion":
        variance = pilot.tuning_variance(around.sample.family.has_dispersion)
        return cls(variance, pilot.products.size, TUNINGS.index(tuning))


class Penalty(ABC):
    l1_ratio: float  # 1 if it has no ridge part.

    @property
    def terms(self) -> Indices | None:
        """Each column's term, if it selects whole terms; with their gradients, if there are any."""
        return None

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def needs_inverse(self) -> bool:
        """Whether the pilot must bring (X'WX)⁻¹."""
        return False

    def given(self, x: Floats) -> Self:
        """As in `Estimator`."""
        return self

    @abstractmethod
    def select(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> Selection:
        """Follow each target's path, and return its best point. `free` columns are unpenalised."""

    @abstractmethod
    def path(
        self, around: Neighborhoods, pilot: Unshrunk, free: list[int], criterion: LocalCriterion
    ) -> PenaltyPath:
        """Return the whole path of a single target."""

    def state(self) -> dict[str, Any]:
        return {"l1_ratio": self.l1_ratio}


def reported_path(
    around: Neighborhoods, pilot: Unshrunk, trace: Floats, tuning: int
) -> PenaltyPath:
    """Put a single target's path into the form that is drawn.

    Each row of `trace` has λ, the score, and the coefficients about the local centre.
    """
    sample, gram, p = around.sample, pilot.products.gram[0], around.sample.p
    lambdas, scores, coefs = trace[:, 0], trace[:, 1], trace[:, 2 : 2 + p].copy()
    coefs[:, 0] += pilot.centre[0, -1] - coefs @ pilot.centre[0, :p]
    coefs[:, pilot.aliasing.aliased[0] | ~pilot.estimable[0]] = np.nan
    total = gram[0, 0] if sample.intercept else pilot.products.mass[0] * sample.weights.mean()
    effects = coefs * np.sqrt(np.diag(gram)[:p] / total)
    name = TUNING_NAMES[TUNINGS[tuning]]
    return PenaltyPath(lambdas, scores - np.fmin.reduce(scores), name, effects)
