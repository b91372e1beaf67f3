"""Runs the Bayesian model on a design, and keeps its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array
from gwselect._bayes.convergence import ess, rhat
from gwselect._bayes.priors import resolve_priors
from gwselect._bayes.sampler import Draws, sample
from gwselect._bayes.surfaces import Marginals, krige, surfaces
from gwselect._engine.runner import Workers
from gwselect._errors import ConvergenceWarning, check_count, random_stream, warn
from gwselect._fitting.design import Design
from gwselect._memory import check_memory
from gwselect._progress import Progress
from gwselect._space.geometry import distance_matrix

RHAT_LIMIT, LEAST_ESS = 1.05, 100
_PLACES = 8192  # Kriged at a time.


def _problem(design: Design) -> tuple[Array, Array, Array]:
    data, space = design.sample, design.sample.space
    distances = distance_matrix(space.points.T, space.points.T, space.longlat)
    return np.array(data.x), np.array(data.columns[:, -1]), distances


@dataclass(frozen=True, eq=False)
class Sampled:
    call: str
    design: Design
    draws: Draws
    surfaces: Array  # (chains, draws, observations, terms)
    warmup: int
    workers: Workers

    def krige(
        self, points: Array, quantiles: Sequence[float] = (), spread: bool = True
    ) -> Marginals:
        """Summarise the coefficients at any points."""
        problem, space = _problem(self.design), self.design.sample.space
        parts = [
            krige(
                *problem,
                self.draws,
                distance_matrix(points[first : first + _PLACES], space.points.T, space.longlat),
                quantiles,
                at_data=self.surfaces,
                spread=spread,
                n_jobs=self.workers.threads,
            )
            for first in range(0, len(points), _PLACES)
        ]
        fields = zip(*((part.mean, part.sd, part.quantiles) for part in parts), strict=True)
        return Marginals(*(np.concatenate(field, axis=-2) for field in fields))

    @cached_property
    def hyperparameters(self) -> pd.DataFrame:
        draws, terms = self.draws, self.design.layout.estimable_terms
        spreads = np.sqrt((draws.T_root**2).sum(axis=3))
        values = np.dstack([draws.mean, spreads, draws.phi, draws.tau2])
        names = [*(f"{what} {term}" for what in ("mean", "sd") for term in terms), "phi", "tau2"]
        lower, upper = np.quantile(values, (0.025, 0.975), axis=(0, 1))
        moments = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1))}
        return pd.DataFrame(
            moments | {"lower": lower, "upper": upper, "rhat": rhat(values), "ess": ess(values)},
            names,
        )

    @cached_property
    def worst_surface(self) -> tuple[float, float]:
        """The largest R-hat and the smallest effective sample size of any local coefficient."""
        return float(np.max(rhat(self.surfaces))), float(np.min(ess(self.surfaces)))

    @property
    def complaint(self) -> str | None:
        """What to tell the user if the chains have not mixed."""
        table = self.hyperparameters
        highest = np.max([table["rhat"].max(skipna=False), self.worst_surface[0]])
        fewest = np.min([table["ess"].min(skipna=False), self.worst_surface[1]])
        if highest <= RHAT_LIMIT and fewest >= LEAST_ESS:
            return None
        return (
            f"The chains have not mixed: R-hat reaches {highest:.2f} (at most {RHAT_LIMIT} is "
            f"wanted) and the effective sample size falls to {fewest:.0f} (at least {LEAST_ESS}). "
            "Raise warmup and draws."
        )


def sample_map(
    call: str,
    design: Design,
    priors: Mapping[str, Any] | None,
    draws: int,
    warmup: int,
    chains: int,
    seed: Any,
    workers: Workers,
) -> Sampled:
    for name, value, least in ("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1):
        check_count(name, value, least)
    problem, stream = _problem(design), random_stream(seed)
    check_memory(
        2.0 * chains * draws * problem[0].size, "Keeping the surfaces", "Ask for fewer draws."
    )
    progress, steps = Progress(workers.progress, "Sampling"), count(1)

    def tick() -> None:
        progress.show(next(steps), chains * (warmup + 2 * draws))

    try:
        x, y, distances = problem
        shared: dict[str, Any] = {"seed": stream, "n_jobs": workers.threads, "tick": tick}
        kept = sample(
            x,
            y,
            distances,
            resolve_priors(priors, *problem),
            draws=draws,
            warmup=warmup,
            chains=chains,
            **shared,
        )
        sampled = Sampled(
            call, design, kept, surfaces(*problem, kept, **shared), int(warmup), workers
        )
    finally:
        progress.close()
    if sampled.complaint:
        warn(sampled.complaint, ConvergenceWarning)
    return sampled
