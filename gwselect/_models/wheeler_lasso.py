"""Wheeler's geographically weighted lasso, tuned on leave-one-out errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.criteria import mean_loss, rounding_error
from gwselect._engine.local import Smoother
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Sites
from gwselect._engine.runner import Runner
from gwselect._models.calibrated import Calibrated
from gwselect._models.selection import Pilot, Selection
from gwselect._solvers.lars import interpolate, lasso_knots


def lasso_paths(pilot: Pilot, penalties: Array) -> tuple[Array, Array]:
    """Return each location's knots and their λ, padded with the last."""
    total, p = penalties.shape
    room = p + 2
    while True:
        knots, lambdas = np.empty((total, room, p)), np.empty((total, room))
        counts = np.empty(total, np.int64)
        lasso_knots(pilot.products.gram, penalties, knots, lambdas, counts)
        if counts.max() <= room:
            return knots, lambdas
        room = int(counts.max())


def _fractions(knots: Array, penalties: Array) -> Array:
    """Return each knot's L1 norm as a share of least squares'."""
    norms = np.einsum("tkj,tj->tk", np.abs(knots), np.where(np.isfinite(penalties), penalties, 0))
    return norms / np.where(norms[:, -1:] > 0, norms[:, -1:], 1)


def _between(positions: Array, values: Array, at: Array) -> Array:
    """Interpolate (locations, knots, columns) values at (locations, points) rising positions."""
    out = np.empty((*at.shape, values.shape[2]))
    interpolate(positions, np.ascontiguousarray(values), np.ascontiguousarray(at), out)
    return out


@dataclass(frozen=True)
class WheelerLasso(Selection):
    """A plain lasso on scaled predictors.

    With `deviations` every location uses that scaling and the λ `strength`. Without, each
    scales by its own norms and stops at its site's `fraction`.
    """

    deviations: tuple[float, ...] | None = None
    strength: float = 0.0

    @property
    def needs_variance(self) -> bool:
        return False

    def term_weights(self, pilot: Pilot, p: int) -> Array:
        if self.deviations is not None:
            return np.tile(self.deviations, (len(pilot.coef), 1))
        return np.sqrt(np.abs(np.einsum("tjj->tj", pilot.products.gram)[:, :p]))

    def shrink(
        self, around: Neighborhoods, sites: Sites, pilot: Pilot, penalties: Array
    ) -> tuple[Array, Array]:
        knots, lambdas = lasso_paths(pilot, penalties)
        if sites.fraction is None:
            chosen = np.full(len(sites), self.strength)
            return _between(-lambdas, knots, -chosen[:, None])[:, 0].copy(), chosen
        both = np.concatenate([knots, lambdas[:, :, None]], axis=2)
        found = _between(_fractions(knots, penalties), both, sites.fraction[:, None])[:, 0]
        return found[:, :-1].copy(), found[:, -1].copy()

    def _held_out(self, around: Neighborhoods, sites: Sites) -> tuple[Array, Array, Array]:
        """Return each site's prediction, λ and fraction at every knot; NaN without a model."""
        pilot = self.pilot(around, sites, Detail.ESTIMATES)
        penalties, centre = self.penalties(pilot), pilot.products.centre
        knots, lambdas = lasso_paths(pilot, penalties)
        eta = np.einsum("tkj,tj->tk", knots, sites.x - centre[:, :-1])
        eta += np.where(pilot.too_few, np.nan, centre[:, -1] + sites.offset)[:, None]
        return eta, lambdas, _fractions(knots, penalties)

    def best_knots(self, around: Neighborhoods, sites: Sites) -> Array:
        """Return the prediction and the fraction at the knot nearest each site's own response."""
        eta, _, fractions = self._held_out(around, sites)
        best = np.abs(np.nan_to_num(eta) - sites.y[:, None]).argmin(axis=1)
        rows = np.arange(len(sites))
        return np.column_stack(
            [eta[rows, best], np.where(np.isnan(eta[:, 0]), 1, fractions[rows, best])]
        )

    def losses(self, around: Neighborhoods, sites: Sites, grid: Array) -> Array:
        """Return the block's squared error at each λ, then how many sites have no model."""
        eta, lambdas, _ = self._held_out(around, sites)
        usable = ~np.isnan(eta[:, 0])
        at = np.broadcast_to(-grid, (len(sites), len(grid)))
        errors = _between(-lambdas, (eta - sites.y[:, None])[:, :, None], at)[usable, :, 0]
        return np.append(sites.weights[usable] @ errors**2, np.sum(~usable))


@dataclass(frozen=True)
class LassoMethod:
    model: WheelerLasso

    @property
    def criterion(self) -> str:
        return "cv" if self.model.deviations else "optimistic_cv"

    def _tuned(
        self, smoother: Smoother, sites: Sites, runner: Runner
    ) -> tuple[float, WheelerLasso, Sites]:
        if self.model.deviations is None:
            eta, fraction = smoother.stack(self.model.best_knots, sites, runner, leave_out=True).T
            error = mean_loss(smoother.sample.family, sites, eta)
            return error, self.model, replace(sites, fraction=fraction.copy())
        sample = smoother.sample
        # No local λ need exceed twice the total weight times the spread of y, or by little.
        largest = 4 * sample.weights.sum() * sample.columns[:, -1].std()
        steps = int(16 * (4 + np.log10(sample.n)))
        grid = np.append(largest * 10 ** (-np.arange(steps) / 16), 0)
        blocks = smoother.map(partial(self.model.losses, grid=grid), sites, runner, leave_out=True)
        losses = sum(blocks, np.zeros(len(grid) + 1))
        best = int(np.argmin(losses[:-1]))
        error = max(losses[best] / sites.weights.sum(), rounding_error(sites) ** 2)
        return (
            np.inf if losses[-1] else error,
            replace(self.model, strength=float(grid[best])),
            sites,
        )

    def score(self, smoother: Smoother, sites: Sites, runner: Runner) -> float:
        return self._tuned(smoother, sites, runner)[0]

    def calibrate(
        self, smoother: Smoother, sites: Sites, runner: Runner
    ) -> tuple[Calibrated, Sites]:
        _, model, sites = self._tuned(smoother, sites, runner)
        return Calibrated(smoother, model), sites
