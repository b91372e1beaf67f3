"""The noise that posterior draws add to the response.

It is the model's own, unless there are groups or the residuals plainly differ in size. For the
latter, the absolute residuals are regressed on the fit and the predictors (Glejser 1969), and then
on cells of the map. Each regression is kept only if n R² is large for a χ², as in Koenker's test.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtrc

from gwselect._arrays import Floats, required
from gwselect._engine import Runner, Targets
from gwselect._engine.nearest import nearest_rows
from gwselect._estimators.clustered import membership
from gwselect._multiscale import control
from gwselect._multiscale.draws import Key, random_normal
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.variances import Hutchinson
from gwselect._multiscale.working_model import WorkingModel


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """Each row's noise, relative to what its weight and the family say."""

    state: FitState
    slopes: Floats | None = None  # On the `_regressors`.
    limits: tuple[float, float] = (1.0, 1.0)  # Of that regression's values among the rows.
    by_place: Floats | None = None  # A further factor, for each of the fit's rows.
    scale: float = 1.0  # Makes the mean square 1.

    @classmethod
    def of(cls, state: FitState, eta: Floats) -> Self:
        sample, found, known = state.sample, cls(state), np.isfinite(eta)
        squares = sample.pearson(np.where(known, eta, state.eta))[known]
        if not (sample.family.has_dispersion and sample.space.groups is None and squares.any()):
            return found
        sizes = np.sqrt(squares) / np.sqrt(squares).mean()
        regressors = found._regressors(sample.x, eta)[known]
        slopes, _, rank, _ = np.linalg.lstsq(regressors, sizes, 1e-9)
        if _explains(fitted := regressors @ slopes, sizes, int(rank)):
            limits = max(fitted.min(), control.LEAST_NOISE), fitted.max()
            found, sizes = (
                replace(found, slopes=slopes, limits=limits),
                sizes / fitted.clip(*limits),
            )

        partition, rows = state.smoothing.domain.partition, known.sum()
        depth = int(np.log2(max(rows / max(control.ROWS_PER_NOISE_CELL, np.sqrt(rows)), 1)))
        cells = partition.cell_of(min(depth, partition.depth))
        counts = np.bincount(cells[known], minlength=cells.max() + 1)
        means = np.bincount(cells[known], sizes, len(counts)) / counts.clip(1)
        if _explains(means[cells[known]], sizes, int(np.count_nonzero(counts))):
            found = replace(
                found, by_place=np.maximum(means / sizes.mean(), control.LEAST_NOISE)[cells]
            )
        return replace(found, scale=1 / np.sqrt(np.mean(found.sd(None, eta)[known] ** 2)))

    @property
    def is_constant(self) -> bool:
        return self.slopes is None and self.by_place is None

    def _regressors(self, x: Floats, eta: Floats) -> Floats:
        state = self.state
        single = [t.columns[0] for t in state.smoothing.domain.terms if len(t.columns) == 1]
        x, fitted = state.scaling.standard(x)[:, single], state.eta
        eta = np.nan_to_num(eta - fitted.mean()) / (fitted.std() or 1)
        return np.column_stack([np.ones(len(x)), eta, x, np.abs(x)])

    def sd(self, targets: Targets | None, eta: Floats) -> Floats:
        """Return the factor on the standard deviation; None stands for the observations."""
        sample, found = self.state.sample, np.full(len(eta), self.scale)
        if self.slopes is not None:
            x = sample.x if targets is None else targets.x
            found *= (self._regressors(x, eta) @ self.slopes).clip(*self.limits)
        if self.by_place is not None:
            found *= self.by_place[... if targets is None else nearest_rows(sample.space, targets)]
        return found


def _explains(fitted: Floats, sizes: Floats, parameters: int) -> bool:
    statistic = len(sizes) * fitted.var() / (sizes.var() + 1e-300)
    return parameters > 1 and bool(chdtrc(parameters - 1, statistic) < control.UNEQUAL_NOISE_PVALUE)


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise of dispersion 1. Each scale is relative to what the row's weight says."""

    independent: Floats | float = 1.0
    clustered: Floats | None = None  # Signed residuals, which a group's one number multiplies.

    @classmethod
    def in_groups(cls, state: FitState, edf: float, runner: Runner) -> Self:
        """It is a wild cluster bootstrap, but for two cases in which residuals are not enough.

        A group's random effect rests on one cluster, and separated outcomes leave no residuals.
        They get the model's noise, and what the largest design effect calls for beyond that.
        """
        scales = required(Hutchinson.of(state, runner).clustered(edf).noise_scales)
        working = state.working
        if not (working.domain.random or state.shrinkage):
            return cls(0.0, scales)
        x = working.x * np.sqrt(working.weights)[:, None]
        sums = membership(required(working.domain.groups), scales).T @ x
        effect = np.max(np.sum(sums**2, axis=0) / (np.sum(x**2, axis=0) + 1e-300))
        return cls(1.0, scales * np.sqrt(1 - 1 / max(effect, 1)))

    @property
    def is_modelled(self) -> bool:
        return self.clustered is None and bool(np.all(self.independent == 1))

    def drawn(self, working: WorkingModel, count: int, key: Key) -> Floats:
        shape = len(working.y), count
        noise = working.noise(random_normal(shape, *key, 0)) * np.reshape(self.independent, (-1, 1))
        if self.clustered is not None:
            noise += working.noise(random_normal(shape, *key, 1), True) * self.clustered[:, None]
        return noise
