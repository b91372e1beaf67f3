"""The Bayesian model's draws, as a `Posterior`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call
from typing import Any

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._bayes.paths import continued
from gwselect._bayes.sampler import Draws
from gwselect._engine import Targets
from gwselect._models.base import Model
from gwselect._models.goodness import Dispersion
from gwselect._models.posterior import Drawn, Ensemble, Moments, Posterior

_USUAL, _BATCH, _PLACES = 1000, 16, 8192  # Draws at most; and draws and places at a time.


@dataclass(frozen=True, eq=False)
class SampledPosterior(Posterior):
    model: Model
    draws: Draws
    surfaces: Floats  # (chains, draws, observations, columns)
    kriged: Callable[[Floats], Floats]  # The posterior means of the coefficients at any points.
    dispersion: Dispersion

    def ensemble(self, seed: int, count: int | None = None) -> Ensemble:
        """More draws than the chains hold repeat some of them."""
        total = self.draws.phi.size
        order = np.random.default_rng(seed).permutation(total)
        return partial(self._drawn, seed, np.resize(order, count or min(total, _USUAL)))

    def moments(self, targets: Targets | None, column: int | None) -> Moments:
        mean, deviations = self.ensemble(0)(targets, column)
        squares: Any = sum(np.sum(each**2, axis=1) for each in deviations)
        return Moments(mean, squares / min(self.draws.phi.size, _USUAL))

    def probability_below(
        self, targets: Targets | None, column: int | None, limits: Floats
    ) -> Floats:
        mean, deviations = self.ensemble(0)(targets, column)
        below: Any = sum(
            np.sum(each < (limits[:, None] - mean)[:, :, None], axis=2) for each in deviations
        )
        return below / min(self.draws.phi.size, _USUAL)

    @cached_property
    def _places(self) -> tuple[Indices, Floats]:
        """A row for each distinct place, and the distances between them."""
        space = self.model.design.sample.space
        rows = np.unique(space.points, axis=0, return_index=True)[1]
        return rows, space.distances_from(space.points[rows])[:, rows]

    def _drawn(
        self, seed: int, chosen: Indices, targets: Targets | None, column: int | None
    ) -> Drawn:
        model, rows = self.model, self.model.design.sample.targets() if targets is None else targets
        x = rows.x if column is None else np.eye(rows.x.shape[1])[[column]]
        means = model.coef if targets is None else self.kriged(targets.points)

        def deviation(turn: int) -> Floats:
            index = divmod(int(chosen[turn]), self.draws.phi.shape[1])
            coef = (
                self.surfaces[index] if targets is None else self._at(targets, index, [seed, turn])
            )
            return np.sum(x * (coef - means), axis=1)

        def deviations() -> Iterator[Floats]:
            with model.workers.runner("Drawing from the posterior") as runner:
                for first in range(0, len(chosen), _BATCH):
                    turns = range(first, min(first + _BATCH, len(chosen)))
                    yield np.column_stack(list(runner.map(call, deviation, turns, total=0)))
                    runner.progress.show(turns.stop, len(chosen))

        return Drawn(np.sum(x * means, axis=1) + rows.offset * (column is None), deviations())

    def _at(self, targets: Targets, index: tuple[int, int], key: list[int]) -> Floats:
        space, (rows, distances), parts = self.model.design.sample.space, self._places, []
        known = space.points[rows], distances, self.surfaces[index][rows]
        for points in np.split(targets.points, range(_PLACES, len(targets), _PLACES)):
            new = points, space.distances_from(points)[:, rows]
            parts.append(continued(self.draws, index, known, new, np.random.default_rng(key)))
        return np.concatenate(parts)
