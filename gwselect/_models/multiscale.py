"""Multiscale GWR: a bandwidth for each term, pooled or classic, with or without selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import UNSET, Floats, Indices, Mask
from gwselect._description import Description
from gwselect._engine import Bandwidth, Design, Estimator, Runner, Smoother, Status, Targets
from gwselect._engine.bandwidth import kth_distance
from gwselect._engine.criteria import corrected_aic
from gwselect._engine.search import scoring_targets
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._files.archive import Archive, State
from gwselect._models import multiscale_lines as words
from gwselect._models.goodness import Goodness, Noise
from gwselect._models.kernel import KernelModel
from gwselect._models.troubles import warn_of_wild_means
from gwselect._multiscale import saved
from gwselect._multiscale.fitting import Recipe
from gwselect._multiscale.folds import held_out
from gwselect._multiscale.irls import refitted
from gwselect._multiscale.precision import Precision
from gwselect._multiscale.smoothing import FINAL, Solution, Terrain, read_all
from gwselect._multiscale.stage import Stage
from gwselect._space.kernels import KERNELS

_RADII = 512  # Places at which a term's median radius is measured.
_DIAGNOSED_PER_TERM, _MOST_DIAGNOSED = 15, 2000  # Neighbours among which collinearity is diagnosed.


class Surfaces(NamedTuple):
    """The coefficients at some points, in the data's units."""

    points: Floats | None  # None for the observations' own.
    coef: Floats  # NaN where the neighbours say nothing of a term.
    selected: Mask
    status: Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiscale(KernelModel):
    recipe: Recipe
    # What `fit` finds:
    stage: Stage = UNSET
    own: Surfaces = UNSET
    fitted: Floats = UNSET  # The linear predictor.
    # These two are worked out when first needed, unless they are at hand.
    solved: Solution | None = None
    measured: Precision | None = None

    kind, version = "multiscale", 2

    def fit(self, terrain: Terrain) -> Self:
        with self.workers.runner("Searching") as runner:
            model = self._with(*self.recipe.fit(self.design.sample, terrain, runner), runner)
        words.warn_of_fit(model.stage, model.own.status)
        words.warn_of_places(self.design.layout, model.own.coef, model.own.status)
        return model

    def _with(self, stage: Stage, solution: Solution, converged: bool, runner: Runner) -> Self:
        system = stage.smoothing.system(stage.problem, runner)
        own = self._surfaces(stage, None, read_all(system.own, solution), runner)
        if stage.pull or not converged:
            trouble = Status.STABILIZED if converged else Status.NOT_CONVERGED
            np.maximum(own.status, trouble, out=own.status, casting="unsafe")
        design = replace(self.design, sample=stage.sample)  # With the estimated theta.
        found = {"stage": stage, "own": own, "fitted": stage.eta(solution), "solved": solution}
        return replace(self, design=design, measured=None, **found)  # type: ignore[arg-type]

    def _surfaces(
        self, stage: Stage, points: Floats | None, coef: Floats, runner: Runner
    ) -> Surfaces:
        """Label coefficients that are in standard units, and shaped (points, terms, 1)."""
        where = stage.sample.space.points if points is None else points
        selected = stage.selected.copy() if points is None else stage.selected_at(points)
        coef = np.where(stage.smoothing.varying[:, None], coef, coef[0])  # To the last digit.
        coef = stage.scaling.in_data_units(coef * selected[:, :, None])[:, :, 0] + 0.0
        lost = stage.smoothing.unidentified(stage.problem, where, runner)
        status = np.where(lost.any(axis=1), np.int8(Status.ALIASED), np.int8(Status.OK))
        alone = _out_of_reach(stage, where, 2 if points is None else 1)
        lost[alone], status[alone] = True, Status.TOO_FEW_NEIGHBORS
        coef[lost], selected[lost] = np.nan, False
        return Surfaces(points, coef, selected, status)

    def unpenalised(self) -> Self:
        if self.stage.selected.all():
            return self
        with self.workers.runner() as runner:
            return self._with(*refitted(self.stage.unselected(), runner), runner)

    # The coefficients anywhere

    @cached_property
    def _solution(self) -> Solution:
        with self.workers.runner() as runner:
            return self.solved or self.stage.solve(runner, FINAL)

    def _read(self, points: Floats, runner: Runner) -> Floats:
        reader = self.stage.smoothing.reader(self.stage.problem, points, runner)
        return read_all(reader, self._solution)

    def elsewhere(self, points: Floats) -> Surfaces:
        with self.workers.runner() as runner:
            found = self._surfaces(self.stage, points, self._read(points, runner), runner)
        words.warn_of_places(self.design.layout, found.coef, found.status)
        return found

    def predict(self, targets: Targets) -> Floats:
        stage, points = self.stage, targets.points
        with self.workers.runner("Predicting") as runner:
            coef = self._read(points, runner)[:, :, 0] * stage.selected_at(points)
        eta = np.einsum("ij,ij->i", coef, stage.scaling.standard(targets.x)) + targets.offset
        far = _out_of_reach(stage, points, 1)
        words.warn_of_reach(far)
        eta[far] = np.nan
        warn_of_wild_means(stage.sample, targets, eta)
        return eta

    def precision_at(self, points: Floats | None) -> Precision:
        with self.workers.runner("Standard errors") as runner:
            return self.stage.probing(runner, points).measure(runner)

    @cached_property
    def precision(self) -> Precision:
        return self.measured or self.precision_at(None)

    # The scales

    @property
    def varying(self) -> Mask:
        return self.stage.smoothing.varying

    @property
    def bandwidths(self) -> Floats:
        """A constant term has the whole map's."""
        return np.minimum(self.stage.smoothing.bw, self.stage.smoothing.terrain.whole)

    @cached_property
    def radii(self) -> Floats:
        """Each term's median radius, up to the width of the map, which a constant term has."""
        sample, terrain = self.design.sample, self.stage.smoothing.terrain
        targets = scoring_targets(sample.targets(), _RADII)
        with self.workers.runner() as runner:
            medians = {
                value: np.median(Smoother(sample, terrain.at(value)).radii(targets, runner))
                for value in set(self.bandwidths)
            }
        radii = np.where(self.varying, [medians[value] for value in self.bandwidths], np.inf)
        return np.minimum(radii, sample.space.diameter)

    @property
    def verdicts(self) -> list[str]:
        shares, varying = self.stage.selected.mean(axis=0), self.varying
        kinds = [shares == 0, shares < 1, varying]
        return np.select(kinds, ["absent", "zero in some regions", "varying"], "constant").tolist()

    # How well it fits

    @property
    def coef(self) -> Floats:
        return self.own.coef

    @property
    def eta(self) -> Floats:
        return self.fitted

    @cached_property
    def goodness(self) -> Goodness:
        sample, trace = self.design.sample, float(self.precision.traces.sum())
        family, noise = sample.family, Noise.of(sample.family, sample.targets(), self.eta, trace)
        deviance = float(sample.weights @ family.deviance(sample.y, self.eta))
        aicc = corrected_aic(family, sample.targets(), self.eta, trace, sample.n)
        return Goodness(trace, trace, noise, deviance, aicc)

    @cached_property
    def held_out(self) -> Floats:
        with self.workers.runner("Cross-validating") as runner:
            return held_out(self.recipe, self.stage, runner)

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Two slopes can be confused only at a scale on which both vary: the second narrowest."""
        sample, terrain = self.design.sample, self.stage.smoothing.terrain
        slopes = self.bandwidths[int(sample.intercept and sample.p > 1) :]
        count = replace(terrain.at(np.sort(slopes)[:2].max()), kernel="bisquare").workload(sample)[
            0
        ]
        count = min(max(min(count, _MOST_DIAGNOSED), _DIAGNOSED_PER_TERM * sample.p), sample.n)
        smoother = Smoother(sample.linearised(self.eta), Bandwidth(round(count)))
        return smoother, sample.targets(), Unpenalised()

    def describe(self, findings: Sequence[str]) -> Description:
        scales = words.scales_table(
            self.design.layout, self.stage, self.radii, self.precision.traces, self.verdicts
        )
        return words.description(self, self.recipe, self.stage, self.own.status, scales, findings)

    # Saving

    def state(self) -> State:
        document, arrays = saved.pack(self.recipe, self.stage, self.design.layout)
        by_row = {
            "local_coef": self.own.coef,
            "local_status": self.own.status,
            "local_eta": self.fitted,
            "local_noise": self.precision.noise,
            "local_bias": self.precision.bias,
        }
        arrays |= {name: self.design.layout.by_place(values, 0) for name, values in by_row.items()}
        return document, arrays | {"traces": self.precision.traces}

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        (recipe, stage), p = saved.unpack(archive, design), design.sample.p
        coef, noise, bias = (
            design.saved_rows(archive, f"local_{name}", p) for name in ("coef", "noise", "bias")
        )
        status = design.saved_rows(archive, "local_status", dtype=np.int8)
        if not np.isin(status, list(Status)).all():
            raise ValueError("a status is impossible")
        return {
            "recipe": recipe,
            "stage": stage,
            "own": Surfaces(None, coef, stage.selected & ~np.isnan(coef), status),
            "fitted": design.saved_rows(archive, "local_eta"),
            "measured": Precision(archive.finite("traces", (p,)), noise, bias, UNSET),
        }


def _out_of_reach(stage: Stage, points: Floats, nearest: int) -> Mask:
    """Mark the points whose first, or second, nearest row is beyond a distance bandwidth."""
    like, smoothing = stage.smoothing.terrain.like, stage.smoothing
    if like.kind != "distance":
        return np.zeros(len(points), bool)
    reach = smoothing.needed_within * KERNELS[like.kernel].reach
    parts = (points[start : start + 4096] for start in range(0, len(points), 4096))
    space = stage.sample.space
    return np.concatenate([kth_distance(space, part, nearest, False) for part in parts]) >= reach
