"""Local variable selection (Brooks 2013). At each target:

    1. Pilot: γ is the unpenalised fit.
    2. Path: for each λ, minimise Σ w (y − b₀ − x'b)² + λ P(b), where P is weighted by the pilot.
    3. Tuning: take the λ with the lowest local AIC, BIC or AICc.
    4. Refit: fit the selected columns without a penalty.

P is the `Penalty`. In a GLM the weighted deviance takes the place of the sum of squares.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from gwselect._arrays import Floats, Mask
from gwselect._choices import Tuning
from gwselect._engine import Detail, Estimates, Estimator, Neighborhoods, Sample
from gwselect._engine.estimator import PenaltyPath
from gwselect._estimators.borrowing import with_borrowed_effects
from gwselect._estimators.elastic_net import ElasticNet
from gwselect._estimators.one_step import solve_block
from gwselect._estimators.penalty import LocalCriterion, Penalty
from gwselect._estimators.shared_selection import can_share, with_shared_selection
from gwselect._estimators.steps import Selection, Unshrunk, fit_pilot, refit, report
from gwselect._solvers.tuning import TUNING_NAMES


@dataclass(frozen=True, kw_only=True)
class Penalised(Estimator):
    """A subclass may choose the point on each path otherwise than by the local criterion."""

    penalty: Penalty = field(default_factory=ElasticNet)
    tuning: Tuning = "aic"
    free: tuple[int, ...] = ()  # The columns that are never penalised.

    saved = ("tuning", "free", "refit", "degree")

    @property
    def l1_ratio(self) -> float:
        return self.penalty.l1_ratio

    @property
    def selects_terms(self) -> bool:
        return self.penalty.terms is not None

    def split_terms(self, sample: Sample) -> list[str]:
        terms = {} if self.selects_terms else sample.terms
        return [name for name, columns in terms.items() if len({*columns} - {*self.free}) > 1]

    def given(self, x: Floats) -> Self:
        return replace(self, penalty=self.penalty.given(x))

    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates:
        return solve_block(self._fit, around, self.degree, detail)

    def _fit(self, around: Neighborhoods, detail: Detail) -> tuple[Estimates, Mask]:
        if self.refit and not (self.degree or detail) and can_share(around):
            return with_shared_selection(self._steps, around)
        estimates, final = self._steps(around, detail)
        # Shrunk estimates lie between the refit and the local mean, so only the refit is checked
        # for divergence.
        return estimates, final.diverged

    def _steps(self, around: Neighborhoods, detail: Detail) -> tuple[Estimates, Unshrunk]:
        pilot = self.pilot(around)
        around = with_borrowed_effects(around, pilot)
        choice = self.select(around, pilot)
        final = refit(around, pilot, choice, detail)
        return report(around, pilot, choice, final, detail), final

    def pilot(self, around: Neighborhoods) -> Unshrunk:
        invert, terms = self.penalty.needs_inverse, self.penalty.terms
        return fit_pilot(
            around, self.degree, Detail.ESTIMATES, tunes=True, invert=invert, terms=terms
        )

    def select(self, around: Neighborhoods, pilot: Unshrunk) -> Selection:
        criterion = LocalCriterion.of(around, pilot, self.tuning)
        return self.penalty.select(around, pilot, list(self.free), criterion)

    def path(self, around: Neighborhoods) -> PenaltyPath:
        pilot = self.pilot(around)
        criterion = LocalCriterion.of(around, pilot, self.tuning)
        return self.penalty.path(around, pilot, list(self.free), criterion)

    def describe(self) -> list[str]:
        refitted = "locally linear " * bool(self.degree) + "refit without shrinkage"
        reported = refitted if self.refit else "shrunk estimates"
        tuned = f"tuned by local {TUNING_NAMES[self.tuning]}"
        gradients = " of terms with their gradients" * bool(self.degree and self.selects_terms)
        return [f"adaptive {self.penalty.name}{gradients}, {tuned}", reported]

    def state(self) -> dict[str, Any]:
        return self.penalty.state() | super().state()
