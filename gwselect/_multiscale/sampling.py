"""Joint draws from the pooled model's posterior, by perturbing and solving.

At each draw of the hyperparameters, the model is fitted to the working response plus fresh noise,
around a draw from the prior (Papandreou and Yuille 2010). Nothing is selected in these fits. Every
random number follows from a key, so threads and blocks of rows change nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Runner, Targets
from gwselect._families.links import LARGEST_VARIANCE
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import Basis
from gwselect._multiscale.additive.fields import SpatialField
from gwselect._multiscale.additive.model import Pooled, Structures
from gwselect._multiscale.draws import Key
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.noise import Noise
from gwselect._multiscale.past_only import RollingOrigin, origins_of
from gwselect._multiscale.smoothing import Evaluator, Solution, System

_BATCHES = 32, 8  # Draws in one solve: on few rows, and on many, where threads share the solves.
_NOISE, _PRIOR = range(2)  # Parts of a key.


class Batch(NamedTuple):
    """Some solutions at one draw of the hyperparameters, ready to be evaluated anywhere."""

    structures: Structures
    solution: Solution
    key: Key

    @classmethod
    def of(cls, state: FitState, structures: Structures, solution: Solution, key: Key) -> "Batch":
        compact = partial(structures.compact, domain=state.smoothing.domain)
        if not state.past_only:
            return cls(structures, compact(solution), key)
        origins = [compact(each) for each in solution.values]
        return cls(structures, origins[0]._replace(values=origins), key)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.solution.y.shape[1]

    @property
    def numbers(self) -> int:
        parts = self.solution.values
        return sum(u.size for each in parts for u in getattr(each, "values", [each]))

    def stationary(self, sd: float) -> "Batch":
        """Limit the detail that is unseen far from the data, by the spread of the drawn surfaces.

        A prior that suits the fine levels can give the coarse ones far more variance than the
        whole map shows. That is harmless among the data, which overrule it, but not beyond.
        """
        by_name, values = self.structures.by_name, self.solution.values
        if (own := by_name.get(SpatialField.name)) is None:
            return self
        latest = getattr(values[-1], "values", values)  # With `past_only`, of the last origin.
        spread = latest[[*by_name].index(SpatialField.name)].var(axis=0).mean(axis=1)
        limit = control.MOST_UNSEEN * spread / (control.INTERPOLATED_VARIANCE * sd**2 + 1e-300)
        finer = np.minimum(np.cumsum(own["variances"][::-1], axis=0), limit)
        limited = {**own, "variances": np.diff(finer, axis=0, prepend=0)[::-1]}
        return self._replace(structures=Structures(by_name | {SpatialField.name: limited}))

    def evaluator(
        self, state: FitState, at: Targets, earlier: list[Basis], runner: Runner
    ) -> Evaluator:
        if not state.past_only:
            return self.structures.bases(state.smoothing.domain, at, earlier)
        rolling = RollingOrigin(state.smoothing, origins_of(state.sample))
        return rolling.evaluator(state.working, at, runner, True, self.structures)


@dataclass(frozen=True, eq=False)
class Sampler:
    state: FitState  # With every column selected.
    hyperparameters: Sequence[Pooled]
    sd: float  # Of the working response, at weight 1.
    noise: Noise

    def _plan(self, count: int, seed: int) -> list[list[tuple[Key, int]]]:
        """Return each batch's key and size, by draw of the hyperparameters.

        The seed says which of those get the draws that do not share out evenly.
        """
        turns, size = len(self.hyperparameters), _BATCHES[self.state.sample.n >= control.MANY_ROWS]
        shares = np.roll(count // turns + (np.arange(turns) < count % turns), seed % turns).tolist()
        return [
            [((8, seed, turn, first), min(size, share - first)) for first in range(0, share, size)]
            for turn, share in enumerate(shares)
        ]

    def batches(self, count: int, seed: int, matched: bool, runner: Runner) -> Iterator[Batch]:
        """Yield so many draws. If they are `matched`, a global model's covariance is exact."""
        plan = self._plan(count, seed)
        corrections = self._matching(plan) if matched and self.noise.is_modelled else {}
        for smoothing, own in zip(self.hyperparameters, plan, strict=True):
            if not own:
                continue
            state, structures = self.state.using(smoothing), smoothing.structures()
            tasks = [
                partial(_drawn, self.noise, self.sd, key, size, corrections.get(key))
                for key, size in own
            ]
            solutions = runner.share(state.system(runner), tasks, counted=False)
            for (key, _), solution in zip(own, solutions, strict=True):
                batch = Batch.of(state, structures, solution, key)
                yield batch if len(plan) == 1 else batch.stationary(self.sd)

    def _matching(self, plan: list[list[tuple[Key, int]]]) -> dict[Key, Floats]:
        """Return what to add to the noise's global coefficients, for exact second moments."""
        working, batches = self.state.working, [each for own in plan for each in own]
        sizes, vectors = np.linalg.eigh(working.inverse)
        root = (vectors * np.sqrt(sizes.clip(0)))[:, sizes > 1e-13 * sizes.max()]
        noises = (self.noise.drawn(working, size, (*key, _NOISE)) for key, size in batches)
        z = np.linalg.pinv(root) @ np.hstack([working.global_fit(each)[0] for each in noises])
        if 2 * len(z) > z.shape[1]:
            return {}
        left, _, right = np.linalg.svd(z, full_matrices=False)
        moves = root @ (np.sqrt(z.shape[1]) * left @ right - z)
        parts = np.hsplit(moves, np.cumsum([size for _, size in batches])[:-1])
        return {key: part for (key, _), part in zip(batches, parts, strict=True)}

    @property
    def _global_variances(self) -> Floats:
        """Those that a global model would give the rows' linear predictors."""
        working = self.state.working
        return self.sd**2 * np.einsum("ij,ij->i", working.x @ working.inverse, working.x)

    def mean_shift(self, variances: Floats, runner: Runner) -> Batch:
        """Return the posterior mean of a GLM's linear predictor less its mode, to first order.

        With s a row's expected score and v its variance, that is the fit to −(v/2) s''/s'. Without
        it, a Poisson model's means would add up to more than the counts. A global model's part of v
        is left out, so that such a model keeps the usual estimates.
        """
        state, step = self.state, 1e-2
        family, weights = state.sample.family, state.sample.weights
        eta = family.clip(state.eta, control.FARTHEST_SKEWED, state.sample.y)
        below, at, above = (
            family.working_residual(family.mean(eta), weights, near) * family.information(near)
            for near in (eta - step, eta, eta + step)
        )
        skew = 2 * (above - 2 * at + below) / (step * (above - below))
        y = -np.nan_to_num(
            skew * np.clip(variances - self._global_variances, 0, LARGEST_VARIANCE) / 2
        )
        solution = state.system(runner).solve(y[:, None], control.CLOSE)
        return Batch.of(state, cast(Pooled, state.smoothing).structures(), solution, ())


def _drawn(
    noise: Noise, sd: float, key: Key, count: int, correction: Floats | None, system: System
) -> Solution:
    working = system.working
    drawn = noise.drawn(working, count, (*key, _NOISE))
    if correction is not None:
        drawn += working.matrix @ correction
    return system.posterior_draws(working.y[:, None] + sd * drawn, sd, (*key, _PRIOR))
