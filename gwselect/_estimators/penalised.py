"""Local variable selection by the adaptive elastic net (Brooks 2013). At each target:

    1. Pilot: γ is the unpenalised fit.
    2. Path: for each λ, minimise Σ w (y − b₀ − x'b)² + λ Σⱼ [α |bⱼ/γⱼ| + (1 − α)(bⱼ/γⱼ)²].
    3. Tuning: take the λ with the lowest local AIC, BIC or AICc.
    4. Refit: fit the selected columns without a penalty.

α is `l1_ratio`, and α = 1 gives the adaptive lasso of Zou (2006). In a GLM the weighted deviance
takes the place of the sum of squares.
"""

from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._choices import Tuning
from gwselect._engine import Detail, Estimates, Estimator, Neighborhoods
from gwselect._engine.estimator import PenaltyPath
from gwselect._estimators.borrowing import with_borrowed_effects
from gwselect._estimators.glm import tune_glm
from gwselect._estimators.one_step import solve_block
from gwselect._estimators.path import follow_path
from gwselect._estimators.scarce_levels import protected_columns
from gwselect._estimators.steps import Selection, Unshrunk, fit_pilot, refit, report
from gwselect._solvers.elastic_net import tuned_elastic_net
from gwselect._solvers.lars import tuned_lasso
from gwselect._solvers.tuning import TUNING_NAMES, TUNINGS, Tuned, Tuner

_LARGEST_PENALTY = 1e150  # Its square must not overflow.


@dataclass(frozen=True, kw_only=True)
class Penalised(Estimator):
    """`l1_ratio` 1 is the lasso. A subclass may weigh the columns, or stop the path, otherwise."""

    l1_ratio: float = 1.0
    tuning: Tuning = "aic"
    free: tuple[int, ...] = ()  # The columns that are never penalised.

    saved = ("l1_ratio", "tuning", "free", "refit", "degree")

    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates:
        return solve_block(self._fit, around, self.degree, detail)

    def _fit(self, around: Neighborhoods, detail: Detail) -> tuple[Estimates, Mask]:
        pilot = self.pilot(around)
        around, penalties = with_borrowed_effects(around, pilot), self.penalties(around, pilot)
        shrunk, strength = self.shrink(around, pilot, penalties)
        choice = Selection((shrunk != 0) | (penalties == 0), shrunk, strength)
        final = refit(around, pilot, choice, detail)
        # Shrunk estimates lie between the refit and the local mean, so only the refit is checked
        # for divergence.
        return report(around, pilot, choice, final, detail), final.diverged

    def pilot(self, around: Neighborhoods) -> Unshrunk:
        invert = self.l1_ratio < 1  # The elastic net's walk needs the pilot's t values.
        return fit_pilot(around, self.degree, Detail.ESTIMATES, tunes=True, invert=invert)

    def penalties(self, around: Neighborhoods, pilot: Unshrunk) -> Floats:
        """Return each column's penalty: 0 if it is unpenalised, and infinity if it is left out."""
        penalties = self.column_weights(pilot, pilot.estimable.shape[1])
        penalties[:, self.free] = 0
        penalties[protected_columns(around.sample, pilot)] = 0
        penalties[~pilot.estimable | (penalties > _LARGEST_PENALTY)] = np.inf
        return penalties

    def column_weights(self, pilot: Unshrunk, p: int) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / np.abs(pilot.coef[:, :p])

    def shrink(self, around: Neighborhoods, pilot: Unshrunk, penalties: Floats) -> Tuned:
        """Follow each path, and return its best point by the local criterion."""
        tuner = self._tuner(around, pilot, penalties)
        if pilot.glms is not None:
            return tune_glm(around, pilot.glms, tuner)
        out = Tuned(np.zeros(penalties.shape), np.zeros(len(penalties)))
        if self.l1_ratio == 1:
            tuned_lasso(pilot.products.gram, pilot.coef, tuner, out)
        else:
            full = np.array(pilot.coef[:, : around.sample.p])
            tuned_elastic_net(pilot.products.gram, full, pilot.squares.inverse, tuner, out)
        return out

    def _tuner(self, around: Neighborhoods, pilot: Unshrunk, penalties: Floats) -> Tuner:
        variance = pilot.tuning_variance(around.sample.family.has_dispersion)
        criterion = variance, pilot.products.size, TUNINGS.index(self.tuning)
        return Tuner(penalties, float(self.l1_ratio), *criterion)

    def path(self, around: Neighborhoods) -> PenaltyPath:
        pilot = self.pilot(around)
        tuner = self._tuner(around, pilot, self.penalties(around, pilot))
        return follow_path(around, pilot, tuner)

    def describe(self) -> list[str]:
        name = "lasso" if self.l1_ratio == 1 else f"elastic net (l1_ratio {self.l1_ratio:.3g})"
        refitted = "locally linear unshrunk refit" if self.degree else "unshrunk refit"
        reported = refitted if self.refit else "shrunk estimates"
        return [f"adaptive {name}, tuned by local {TUNING_NAMES[self.tuning]}", reported]
