"""What every estimator offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.linear import solve
from gwselect._engine.neighborhoods.base import Neighborhoods
from gwselect._engine.records import Detail, Estimates, Sample
from gwselect._errors import check_choice


class PenaltyPath(NamedTuple):
    """One target's coefficients at every strength of the penalty."""

    lambdas: Floats  # Falling.
    criterion: Floats | None  # Less its minimum; None if no criterion chooses along the path.
    criterion_name: str
    effects: Floats  # The coefficients times their predictors' local standard deviations.


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """Turns neighbourhoods into estimates. It holds settings only, and travels with each block."""

    refit: bool = True  # Whether the unshrunk estimates are the ones reported.
    degree: int = 0

    saved: ClassVar[tuple[str, ...]]  # The fields that a saved fit holds, under these names.
    shrinks: ClassVar[bool] = True
    # Whether `variance` is the refit's, not the shrunk fit's.
    se_of_refit: ClassVar[bool] = True

    @property
    def l1_ratio(self) -> float | None:
        """None if it selects nothing."""
        return None

    @property
    def selects_terms(self) -> bool:
        """Whether it keeps or drops a term of several columns as one."""
        return False

    def split_terms(self, sample: Sample) -> list[str]:
        """Return the terms that it selects column by column, though another penalty need not."""
        return []

    def given(self, x: Floats) -> Self:
        """Return the estimator with any default that follows from a design, for this one."""
        return self

    @abstractmethod
    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates: ...

    @abstractmethod
    def describe(self) -> list[str]:
        """Return the penalty's name for a summary, then any further phrases."""

    def path(self, around: Neighborhoods) -> PenaltyPath:
        """Follow the penalty at a single target."""
        raise ValueError(
            "This fit has no path of coefficients to show. Only a fit with a lasso, group lasso or "
            "elastic net penalty has a path."
        )

    def covariance(self, around: Neighborhoods) -> Floats:
        """Return (X'WX)⁻¹ X' diag(k²a) X (X'WX)⁻¹, for all the centred columns.

        That is the coefficients' covariance per unit of dispersion; k is the kernel weight, a the
        prior weight, and W = diag(ka).
        """
        products, x = around.products(), around.targets.x
        inverse = solve(products, np.ones(x.shape, bool), x, invert=True).inverse
        return inverse @ around.products(2).about(products.centre)[:, :-1, :-1] @ inverse

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        check_choice("degree", state.get("degree", 0), (0, 1))
        stored: dict[str, Any] = {
            name: tuple(state[name]) if isinstance(state[name], list) else state[name]
            for name in cls.saved
        }
        return cls(**stored)
