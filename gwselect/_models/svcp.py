"""The Bayesian spatially varying coefficient model: its draws, and what follows from them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from threading import Lock
from typing import Any, Self

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._bayes.convergence import diagnostics_memory, ess, rhat
from gwselect._bayes.posterior import work_space
from gwselect._bayes.predictive import coefficient_covariance, covariance_of, fit_variance, left_out
from gwselect._bayes.priors import by_name, resolve_priors
from gwselect._bayes.sampler import Draws, check_rows, sample
from gwselect._bayes.surfaces import Marginals, krige, surfaces
from gwselect._description import QUARTILES, Description, Table, fixed, number, quartiles
from gwselect._engine import Design, Sample, Targets
from gwselect._errors import MOST_DRAWS, ConvergenceWarning, check_count, random_stream
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding, report
from gwselect._memory import check_memory
from gwselect._models.base import Contrasts, Model
from gwselect._models.goodness import (
    Dispersion,
    Prediction,
    StandardErrors,
    explained,
    root_mean_square,
)
from gwselect._models.moments import Moments
from gwselect._models.svcp_posterior import SampledPosterior
from gwselect._progress import Progress

RHAT_LIMIT, LEAST_ESS = 1.05, 100
_PLACES = 8192  # Kriged at a time.
_COVARIANCES = 256  # Places at a time; each holds a matrix for every draw.
_MOST_CHAINS = 1000
_SAVED_DRAWS = ("mean", "T_root", "phi", "tau2", "acceptance")


@dataclass(frozen=True, eq=False, kw_only=True)
class SVCP(Model):
    draws: Draws
    surfaces: Floats  # (chains, draws, observations, columns)
    warmup: int

    kind = "svcp"

    @classmethod
    def fit(
        cls, priors: Any, draws: int, warmup: int, chains: int, seed: Any, **shared: Any
    ) -> Self:
        design, workers = shared["design"], shared["workers"]
        check_rows(design.sample.n)
        draws = check_count("draws", draws, 1, MOST_DRAWS)
        warmup = check_count("warmup", warmup, 0, MOST_DRAWS)
        chains = check_count("chains", chains, 1, _MOST_CHAINS)
        check_memory(
            _numbers_held(design.sample, workers.threads, draws, warmup, chains),
            f"Sampling {chains:,} chains of {warmup + draws:,} iterations",
            "Ask for fewer draws, warmup or chains.",
        )
        (x, y, distances), stream = _problem(design.sample), random_stream(seed)
        progress, steps, lock = Progress(workers.progress, "Sampling"), count(1), Lock()

        def tick() -> None:
            with lock:
                progress.show(next(steps), chains * (warmup + 2 * draws))

        how: dict[str, Any] = {"seed": stream, "n_jobs": workers.threads, "tick": tick}
        with closing(progress):
            known = resolve_priors(by_name(priors, design.layout.estimable_names), x, y, distances)
            kept = sample(x, y, distances, known, draws=draws, warmup=warmup, chains=chains, **how)
            drawn = surfaces(x, y, distances, kept, **how)
        model = cls(draws=kept, surfaces=drawn, warmup=warmup, **shared)
        report(model.convergence)
        return model

    def krige(
        self, points: Floats, quantiles: Sequence[float] = (), with_sd: bool = True
    ) -> Marginals:
        """Summarise the coefficients at any points."""
        at = partial(
            krige, *_problem(self.design.sample), self.draws, quantiles=quantiles, with_sd=with_sd
        )
        blocks = np.split(points, range(_PLACES, len(points), _PLACES))
        distances = map(self.design.sample.space.distances_from, blocks)
        parts = [at(each, at_data=self.surfaces, n_jobs=self.workers.threads) for each in distances]
        return Marginals(*(np.concatenate(field, axis=-2) for field in zip(*parts, strict=True)))

    @cached_property
    def coef(self) -> Floats:
        return self._means_at(self.design.sample.space.points)

    @property
    def eta(self) -> Floats:
        return (self.design.sample.x * self.coef).sum(axis=1) + self.design.sample.offset

    def predict(self, targets: Targets) -> Floats:
        return self.predict_with_coefficients(targets)[0]

    def predict_with_coefficients(self, targets: Targets) -> tuple[Floats, Floats]:
        means = self._means_at(targets.points)
        return (targets.x * means).sum(axis=1) + targets.offset, means

    def contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        moments = self._average_moments if places is None else self._moments_at(places.points)
        return moments.contrasts(rows, reference, self._average_moments.coef[0])

    @cached_property
    def _average_moments(self) -> Moments:
        averages = self.surfaces.mean(axis=2).reshape(-1, 1, self.design.sample.p)
        return Moments(averages.mean(axis=0), covariance_of(averages))

    def _moments_at(self, points: Floats) -> Moments:
        """A place of the data has draws of its own, as in `krige`."""
        problem, parts = _problem(self.design.sample), []
        drawn = self.surfaces.reshape(-1, *self.surfaces.shape[2:])
        with self.workers.runner("Standard errors") as runner:
            for block in np.split(points, range(_COVARIANCES, len(points), _COVARIANCES)):
                cross = self.design.sample.space.distances_from(block)
                parts.append(covariance_of(drawn[:, cross.argmin(axis=1)]))
                if (new := cross.min(axis=1) > 0).any():
                    parts[-1][new] = coefficient_covariance(problem, self.draws, cross[new], runner)
        return Moments(self._means_at(points), np.concatenate(parts))

    @property
    def _dispersion(self) -> Dispersion:
        return Dispersion(float(self.draws.tau2.mean()))

    @cached_property
    def posterior(self) -> SampledPosterior:
        return SampledPosterior(self, self.draws, self.surfaces, self._means_at, self._dispersion)

    def _means_at(self, points: Floats) -> Floats:
        return self.krige(points, with_sd=False).mean

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        problem, distances = _problem(self.design.sample), self.design.sample.space.distances_from
        starts = range(0, len(targets), _PLACES)
        with self.workers.runner("Standard errors") as runner:
            variances = [
                fit_variance(problem, self.draws, block.x, distances(block.points), runner)
                for block in (targets.take(slice(start, start + _PLACES)) for start in starts)
            ]
        return Prediction(self.predict(targets), np.concatenate(variances) / self._dispersion.value)

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        prediction, dispersion = self.predict_with_leverage(targets), self._dispersion
        errors = np.sqrt(prediction.leverage * dispersion.value)[:, None]
        return prediction, StandardErrors(errors, dispersion)

    def held_out_with_leverage(self) -> Prediction:
        with self.workers.runner("Cross-validating") as runner:
            mean, variance = left_out(_problem(self.design.sample), self.draws, runner)
        return Prediction(mean + self.design.sample.offset, variance / self._dispersion.value)

    @cached_property
    def hyperparameters(self) -> pd.DataFrame:
        draws, terms = self.draws, self.design.layout.estimable_names
        spreads = np.sqrt((draws.T_root**2).sum(axis=3))
        values = np.dstack([draws.mean, spreads, draws.phi, draws.tau2])
        names = [*(f"{what} {term}" for what in ("mean", "sd") for term in terms), "phi", "tau2"]
        lower, upper = np.quantile(values, (0.025, 0.975), axis=(0, 1))
        moments = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1))}
        mixing = {"rhat": rhat(values), "ess": ess(values)}
        return pd.DataFrame(moments | {"lower": lower, "upper": upper} | mixing, names)

    @cached_property
    def worst_surface(self) -> tuple[float, float]:
        """The largest R-hat and the smallest effective sample size of any local coefficient."""
        return float(np.max(rhat(self.surfaces))), float(np.min(ess(self.surfaces)))

    @property
    def convergence(self) -> list[Finding]:
        """What to tell the user if the chains have not mixed."""
        table = self.hyperparameters
        highest = np.max([table["rhat"].max(skipna=False), self.worst_surface[0]])
        fewest = np.min([table["ess"].min(skipna=False), self.worst_surface[1]])
        if highest <= RHAT_LIMIT and fewest >= LEAST_ESS:
            return []
        text = (
            f"The chains have not mixed: R-hat reaches {highest:.2f} (at most {RHAT_LIMIT} is "
            f"wanted) and the effective sample size falls to {fewest:.0f} (at least {LEAST_ESS} "
            "is wanted)."
        )
        return [Finding("not_converged", text, "Raise warmup and draws.", ConvergenceWarning)]

    def describe(self) -> Description:
        layout, sample = self.design.layout, self.design.sample
        chains, draws = self.draws.phi.shape
        distance = "great-circle kilometres" if layout.places.longlat else "planar distance"
        rhat, ess = self.worst_surface
        mixing = f"R-hat at most {rhat:.3f}, effective sample size (ESS) at least {ess:,.0f}"
        facts = [
            *self.data_facts(),
            ("Correlation", f"exp(-d / phi), on {distance}"),
            ("Sampling", f"{chains} chains of {draws:,} draws, after {self.warmup:,} of warm-up"),
            ("Surfaces", mixing),
        ]
        means, coef = layout.by_column(self.coef), layout.by_column(self.global_model.coef)
        local = [
            (term, *quartiles(means[:, j]), number(coef[j]))
            for j, term in enumerate(layout.column_names)
        ]
        process = [
            (name, *map(number, values), fixed(rhat, ".3f"), fixed(ess, ".0f"))
            for name, *values, rhat, ess in self.hyperparameters.itertuples()
        ]
        both = self.eta, self.global_model.eta
        with self.workers.runner() as runner:
            shares = [number(explained(sample, each, runner)) for each in both]
        errors = [number(root_mean_square(sample.family, sample.targets(), each)) for each in both]
        fit = [("R-squared", *shares), ("RMSE", *errors)]
        tables = [
            Table("Local coefficients (posterior means)", (*QUARTILES, "Global"), local),
            Table("The process", ("Mean", "SD", "2.5%", "97.5%", "R-hat", "ESS"), process),
            Table("Fit, in sample", ("Local", "Global"), fit),
        ]
        title = "Bayesian spatially varying coefficient model"
        return Description(title, facts, tables, self.convergence)

    def state(self) -> State:
        arrays = {f"draws_{name}": getattr(self.draws, name) for name in _SAVED_DRAWS}
        arrays["draws_surfaces"] = self.surfaces[:, :, np.argsort(self.design.layout.rows)]
        return {"warmup": self.warmup}, arrays

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        n, p = design.sample.n, design.sample.p
        check_rows(n)
        phi = archive.finite("draws_phi", (None, None), above=0)
        draws = Draws(
            archive.finite("draws_mean", (*phi.shape, p)),
            archive.finite("draws_T_root", (*phi.shape, p, p)),
            phi,
            archive.finite("draws_tau2", phi.shape, above=0),
            archive.array("draws_acceptance", (len(phi), 2)),
        )
        drawn = archive.finite("draws_surfaces", (*phi.shape, n, p)).take(design.layout.rows, 2)
        return {"draws": draws, "surfaces": drawn, "warmup": int(archive.document["warmup"])}


def _numbers_held(sample: Sample, threads: int, draws: int, warmup: int, chains: int) -> int:
    n, p = sample.n, sample.p
    # Each iteration is listed as small arrays, which keep alive the batch that they came from.
    visited = max(draws, warmup) * (100 + 12 * (p + 1) ** 2)
    # The surfaces are copied to be summarised; each chain has work space, and so has a thread.
    each_chain = 3 * draws * n * p + visited + work_space(n, p)
    shared = (3 + 6 * min(threads, chains * draws)) * n * n
    return chains * each_chain + shared + diagnostics_memory(chains * draws, n * p)


def _problem(data: Sample) -> tuple[Floats, Floats, Floats]:
    distances = data.space.distances_from(data.space.points)
    return np.array(data.x), np.array(data.columns[:, -1]), distances
