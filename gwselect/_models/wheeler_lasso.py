"""Wheeler's (2009) geographically weighted lasso, tuned on leave-one-out errors.

Each location minimises Σ w (y − b₀ − x'b)² + λ Σ s_j |b_j|, where s scales the predictors. Either
one λ serves the whole map, or each location stops at its own fraction of the least-squares L1 norm.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._description import number
from gwselect._engine import Design, Detail, Estimates, Neighborhoods, Runner, Sample, Targets
from gwselect._engine.criteria import Criterion, mean_loss, rounding_error
from gwselect._engine.estimator import PenaltyPath
from gwselect._engine.widening import tolerable
from gwselect._estimators.borrowing import with_borrowed_effects
from gwselect._estimators.elastic_net import (
    column_penalties,
    follow_path,
    lasso_paths,
    selection_of,
)
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.penalty import LocalCriterion
from gwselect._estimators.steps import Selection, Unshrunk, fit_pilot
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding
from gwselect._models.goodness import Prediction
from gwselect._models.gwr import GWR
from gwselect._models.local_fits import Trial
from gwselect._solvers.lars import interpolate
from gwselect._solvers.tuning import Tuned, Tuner

_CANNOT_PREDICT = (
    'gw_lasso(shrinkage="local") has no model at new places, and no valid prediction error: it '
    "picks each location's shrinkage from the response observed there. To predict, use "
    'shrinkage="global", or gwr.'
)


def _fractions(knots: Floats, penalties: Floats) -> Floats:
    """Return each knot's L1 norm as a share of least squares'."""
    norms = np.einsum("tkj,tj->tk", np.abs(knots), np.where(np.isfinite(penalties), penalties, 0))
    return norms / np.where(norms[:, -1:] > 0, norms[:, -1:], 1)


def _between(positions: Floats, values: Floats, at: Floats) -> Floats:
    """Interpolate (targets, knots, columns) values at (targets, points) rising positions."""
    out = np.empty((*at.shape, values.shape[2]))
    interpolate(positions, np.ascontiguousarray(values), np.ascontiguousarray(at), out)
    return out


@dataclass(frozen=True, kw_only=True)
class _PlainLasso(Penalised):
    """A lasso on scaled predictors, which no local criterion tunes."""

    refit: bool = False
    deviations: tuple[float, ...] | None = None  # Of the predictors; None scales locally.
    strength: float = 0.0

    saved = ("free", "refit", "deviations", "strength")

    def pilot(self, around: Neighborhoods) -> Unshrunk:
        return fit_pilot(around, self.degree, Detail.ESTIMATES)

    def split_terms(self, sample: Sample) -> list[str]:
        return []  # Wheeler's models have no other penalty.

    def penalties(self, around: Neighborhoods, pilot: Unshrunk) -> Floats:
        if self.deviations is not None:
            scales = np.tile(self.deviations, (len(pilot.coef), 1))
        else:
            scales = np.sqrt(np.abs(np.einsum("tjj->tj", pilot.products.gram)[:, :-1]))
        return column_penalties(around, pilot, list(self.free), scales)

    @abstractmethod
    def shrink(self, around: Neighborhoods, pilot: Unshrunk, penalties: Floats) -> Tuned:
        """Return the point at which each path stops."""

    def select(self, around: Neighborhoods, pilot: Unshrunk) -> Selection:
        penalties = self.penalties(around, pilot)
        return selection_of(self.shrink(around, pilot, penalties), penalties)

    def path(self, around: Neighborhoods) -> PenaltyPath:
        pilot = self.pilot(around)
        criterion = LocalCriterion.of(around, pilot, self.tuning)
        tuner = Tuner(self.penalties(around, pilot), 1.0, *criterion)
        return follow_path(around, pilot, tuner)._replace(criterion=None)

    def _at_knots(self, around: Neighborhoods) -> tuple[Floats, Floats, Floats]:
        """Return each target's prediction, λ and fraction at every knot; NaN without a model."""
        pilot = self.pilot(around)
        targets = with_borrowed_effects(around, pilot).targets
        penalties = self.penalties(around, pilot)
        knots, lambdas = lasso_paths(pilot, penalties)
        eta = np.einsum("tkj,tj->tk", knots, targets.x - pilot.centre[:, :-1])
        eta += np.where(pilot.too_few, np.nan, pilot.centre[:, -1] + targets.offset)[:, None]
        return eta, lambdas, _fractions(knots, penalties)


class LassoAtStrength(_PlainLasso):
    """Stops every path at the λ `strength`."""

    def shrink(self, around: Neighborhoods, pilot: Unshrunk, penalties: Floats) -> Tuned:
        knots, lambdas = lasso_paths(pilot, penalties)
        chosen = np.full(len(knots), self.strength)
        return Tuned(_between(-lambdas, knots, -chosen[:, None])[:, 0].copy(), chosen)

    def losses(self, around: Neighborhoods, grid: Floats) -> tuple[Floats, Mask]:
        """Return the block's squared error at each λ and the weight behind it; and the failures."""
        (eta, lambdas, _), targets = self._at_knots(around), around.targets
        usable = ~np.isnan(eta[:, 0])
        at = np.broadcast_to(-grid, (len(targets), len(grid)))
        errors = _between(-lambdas, (eta - targets.y[:, None])[:, :, None], at)[usable, :, 0]
        weights = targets.weights[usable]
        return np.append(weights @ errors**2, weights.sum()), ~usable

    def describe(self) -> list[str]:
        return [f"Wheeler's lasso, lambda {number(self.strength)} for the whole map"]


class LassoAtFraction(_PlainLasso):
    """Stops each path at a fraction of its full norm, which is the target's payload."""

    def shrink(self, around: Neighborhoods, pilot: Unshrunk, penalties: Floats) -> Tuned:
        knots, lambdas = lasso_paths(pilot, penalties)
        both = np.concatenate([knots, lambdas[:, :, None]], axis=2)
        fractions = required(around.targets.payload)[:, None]
        found = _between(_fractions(knots, penalties), both, fractions)[:, 0]
        return Tuned(found[:, :-1].copy(), found[:, -1].copy())

    def best_knots(self, around: Neighborhoods) -> Floats:
        """Return the prediction and the fraction at the knot nearest each target's own response."""
        eta, _, fractions = self._at_knots(around)
        best = np.arange(len(eta)), np.abs(np.nan_to_num(eta) - around.targets.y[:, None]).argmin(1)
        return np.column_stack([eta[best], np.where(np.isnan(eta[:, 0]), 1, fractions[best])])

    def describe(self) -> list[str]:
        return ["Wheeler's lasso, with a shrinkage for each location"]


@dataclass(frozen=True, eq=False, kw_only=True)
class GlobalLasso(GWR):
    """Cross-validates one λ for the whole map, at each bandwidth."""

    estimator: LassoAtStrength

    kind = "wheeler_lasso"
    searches_finely = True
    _estimator_from = LassoAtStrength.restored

    def trial(self, targets: Targets, runner: Runner) -> Trial:
        sample = self.design.sample
        # Every local model is empty from about twice the total weight times the SD of y.
        largest = 4 * sample.weights.sum() * sample.columns[:, -1].std()
        steps = int(16 * (4 + np.log10(sample.n)))
        grid = np.append(largest * 10 ** (-np.arange(steps) / 16), 0)
        job = partial(self.estimator.losses, grid=grid)
        sums, failed = zip(*self.smoother.map(job, targets, runner, leave_out=True), strict=True)
        *losses, weight = np.sum(sums, axis=0)
        best = int(np.argmin(losses))
        error = max(losses[best] / (weight or 1), rounding_error(targets) ** 2)
        tuned = replace(self, estimator=replace(self.estimator, strength=float(grid[best])))
        feasible = tolerable(self.bandwidth, targets, np.concatenate(failed))
        return Trial(tuned, error if feasible else np.inf)

    def settled(self, runner: Runner) -> Self:
        return self.trial(self.targets, runner).model


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalLasso(GWR):
    """Stops each path where it best predicts the target's own response, and so cannot predict."""

    estimator: LassoAtFraction
    criterion: str = "optimistic_cv"
    fractions: Floats | None = None  # Once the bandwidth is chosen.

    kind, marker = "wheeler_lasso", "fraction"
    searches_finely = True
    judged_by = Criterion("the optimistic error", "Optimistic mean squared error")
    cv_rmse = np.nan
    _estimator_from = LassoAtFraction.restored

    def trial(self, targets: Targets, runner: Runner) -> Trial:
        eta = self.smoother.stack(self.estimator.best_knots, targets, runner, leave_out=True)[:, 0]
        known = ~np.isnan(eta)
        if not tolerable(self.bandwidth, targets, ~known):
            return Trial(self, np.inf)
        return Trial(self, mean_loss(self.design.sample.family, targets.take(known), eta[known]))

    def settled(self, runner: Runner) -> Self:
        best = self.smoother.stack(self.estimator.best_knots, self.targets, runner, leave_out=True)
        return replace(self, fractions=best[:, 1].copy())

    @property
    def targets(self) -> Targets:
        return replace(super().targets, payload=self.fractions)

    @property
    def optimistic_rmse(self) -> float:
        return super().cv_rmse

    def _estimated_at(self, targets: Targets, detail: Detail) -> tuple[Targets, Estimates]:
        raise ValueError(_CANNOT_PREDICT)

    def held_out_with_leverage(self) -> Prediction:
        raise ValueError(_CANNOT_PREDICT)

    def _error_rows(self, local: float, global_: float) -> dict[str, list[float]]:
        return super()._error_rows(np.nan, global_) | {"Optimistic RMSE": [local, np.nan]}

    def _caveats(self) -> list[Finding]:
        text = "Each location's shrinkage was picked by the response that it then predicts, so the "
        text += "optimistic RMSE is not a prediction error, and this fit cannot predict."
        return [Finding("optimism", text)]

    def state(self) -> State:
        document, arrays = super().state()
        arrays["fraction"] = self.design.layout.by_place(required(self.fractions), 0)
        return document, arrays

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        fractions = design.saved_rows(archive, "fraction")
        return super().fields_from(archive, design) | {"fractions": fractions}
