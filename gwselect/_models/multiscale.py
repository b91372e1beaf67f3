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
from gwselect._models.goodness import Errors, Goodness, Noise, Prediction
from gwselect._models.kernel import KernelModel
from gwselect._models.troubles import warn_of_wild_means
from gwselect._multiscale import saved
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.folds import folds_of, held_out
from gwselect._multiscale.irls import refitted
from gwselect._multiscale.precision import Precision, Probing
from gwselect._multiscale.smoothing import FINAL, Solution, Terrain, read_all
from gwselect._multiscale.stage import Stage
from gwselect._space.kernels import KERNELS

_LEAST_SPARE = 0.1  # Of a row's fit, that the other rows are taken to decide.
_BIAS_FACTOR = 2  # The smoothness behind the squared bias is uncertain. Tuned as that of `GWR`.
_RADII = 512  # Places at which a term's median radius is measured.
_DIAGNOSED_PER_TERM, _MOST_DIAGNOSED = 15, 2000  # Neighbours among which collinearity is diagnosed.


class Surfaces(NamedTuple):
    """The coefficients at some targets, in the data's units."""

    targets: Targets | None  # None for the observations' own.
    coef: Floats  # NaN where the neighbours say nothing of a term.
    selected: Mask
    status: Indices


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiscale(KernelModel):
    settings: Settings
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
            fitted = self.settings.fit(self.design.sample, terrain, runner)
            if self.design.sample.space.past_only:
                forward = refitted(replace(fitted.stage, past_only=True), runner)
                fitted = forward._replace(converged=fitted.converged and forward.converged)
            model = self._with(*fitted, runner)
        words.warn_of_fit(model.stage, model.own.status)
        words.warn_of_places(self.design.layout, model.own.coef, model.own.status)
        return model

    def _with(self, stage: Stage, solution: Solution, converged: bool, runner: Runner) -> Self:
        system = stage.system(runner)
        own = self._surfaces(stage, None, read_all(system.own, solution), runner)
        if stage.pull or not converged:
            trouble = Status.STABILIZED if converged else Status.NOT_CONVERGED
            np.maximum(own.status, trouble, out=own.status, casting="unsafe")
        design = replace(self.design, sample=stage.sample)  # With the estimated theta.
        eta = np.where(_too_early(stage, stage.sample.targets()), np.nan, stage.eta(solution))
        found = {"stage": stage, "own": own, "fitted": eta, "solved": solution}
        return replace(self, design=design, measured=None, **found)  # type: ignore[arg-type]

    def _surfaces(
        self, stage: Stage, targets: Targets | None, coef: Floats, runner: Runner
    ) -> Surfaces:
        """Label coefficients that are in standard units, and shaped (targets, terms, 1)."""
        where = stage.sample.targets() if targets is None else targets
        selected = stage.selected.copy() if targets is None else stage.selected_at(targets)
        coef = np.where(stage.varying[:, None], coef, coef[0])  # To the last digit.
        coef = stage.scaling.in_data_units(coef * selected[:, :, None])[:, :, 0] + 0.0
        lost = stage.unidentified(where, runner)
        status = np.where(lost.any(axis=1), np.int8(Status.ALIASED), np.int8(Status.OK))
        alone = _out_of_reach(stage, where, 2 if targets is None else 1)
        lost[alone], status[alone] = True, Status.TOO_FEW_NEIGHBORS
        coef[lost], selected[lost] = np.nan, False
        return Surfaces(targets, coef, selected, status)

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

    def _read(self, targets: Targets, runner: Runner) -> Floats:
        return read_all(self.stage.reader(targets, runner), self._solution)

    def elsewhere(self, targets: Targets) -> Surfaces:
        with self.workers.runner() as runner:
            found = self._surfaces(self.stage, targets, self._read(targets, runner), runner)
        words.warn_of_places(self.design.layout, found.coef, found.status)
        return found

    def predict(self, targets: Targets) -> Floats:
        stage = self.stage
        with self.workers.runner("Predicting") as runner:
            coef = self._read(targets, runner)[:, :, 0] * stage.selected_at(targets)
        eta = np.einsum("ij,ij->i", coef, stage.scaling.standard(targets.x)) + targets.offset
        far = _out_of_reach(stage, targets, 1)
        words.warn_of_reach(self.design.layout, far)
        eta[far] = np.nan
        warn_of_wild_means(stage.sample, targets, eta)
        return eta

    def _probing_fit(self, targets: Targets | None, runner: Runner) -> Probing:
        x = (self.design.sample if targets is None else targets).x
        return replace(self.stage.probing(runner, targets), x=self.stage.scaling.standard(x))

    def _leverage_of(self, modelled: Precision) -> Floats:
        return (modelled.noise + modelled.bias)[:, 0] / self.stage.unit

    def _leverage(self, targets: Targets | None) -> Floats:
        with self.workers.runner("Standard errors") as runner:
            return self._leverage_of(self._probing_fit(targets, runner).measure(runner))

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        return Prediction(self.predict(targets), self._leverage(targets))

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, Errors]:
        with self.workers.runner("Standard errors") as runner:
            probing = self._probing_fit(targets, runner)
            modelled = probing.measure(runner)
            found = self.stage.allowing_for_groups(modelled, probing, runner)
        squares = found.noise + _BIAS_FACTOR * found.bias
        errors = Errors(np.sqrt(self.noise.dispersion / self.stage.unit * squares), self.noise)
        return Prediction(self.predict(targets), self._leverage_of(modelled)), errors

    def held_out_with_leverage(self) -> Prediction:
        """Without its own row a leverage grows as it does in least squares."""
        leverage, weights = self._leverage(None), self.stage.problem.weights * self.stage.unit
        return Prediction(
            self.held_out, leverage / np.maximum(1 - weights * leverage, _LEAST_SPARE)
        )

    def precision_at(self, targets: Targets | None) -> Precision:
        with self.workers.runner("Standard errors") as runner:
            return self.stage.precision(self.stage.probing(runner, targets), runner)

    @cached_property
    def precision(self) -> Precision:
        return self.measured or self.precision_at(None)

    def errors(self, surfaces: Surfaces) -> Errors:
        targets, noise = surfaces.targets, self.goodness.noise
        precision = self.precision if targets is None else self.precision_at(targets)
        variance = noise.dispersion / self.stage.unit * (precision.noise + precision.bias)
        return Errors(np.sqrt(np.where(surfaces.selected, variance, np.nan)), self.noise)

    @property
    def noise(self) -> Noise:
        """With groups, the degrees of freedom are theirs."""
        groups, noise = self.design.sample.space.groups, self.goodness.noise
        return noise if groups is None else replace(noise, dof=groups.max())

    # The scales

    @property
    def varying(self) -> Mask:
        return self.stage.varying

    @property
    def steady(self) -> bool:
        return not (self.stage.smoothing.in_time.any() or self.stage.past_only)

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
                value: np.median(Smoother(terrain.sample, terrain.at(value)).radii(targets, runner))
                for value in set(self.bandwidths)
            }
        own = [medians[value] for value in self.bandwidths]
        radii = np.where(self.stage.smoothing.in_space, own, np.inf)
        return np.minimum(radii, sample.space.diameter)

    @property
    def verdicts(self) -> list[str]:
        shares, varying = self.stage.selected.mean(axis=0), self.stage.smoothing.varying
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
        family, known = sample.family, ~np.isnan(self.eta)
        targets, eta = sample.targets().take(known), self.eta[known]
        deviance = float(targets.weights @ family.deviance(targets.y, eta))
        aicc = corrected_aic(family, targets, eta, trace, len(eta))
        return Goodness(trace, trace, Noise.of(family, targets, eta, trace), deviance, aicc)

    @cached_property
    def held_out(self) -> Floats:
        with self.workers.runner("Cross-validating") as runner:
            return held_out(self.settings, self.stage, runner)

    def global_held_out(self, runner: Runner) -> Floats:
        if self.stage.past_only:
            return super().global_held_out(runner)
        fold_of = folds_of(self.stage.smoothing.terrain)
        return self.overall.held_out_by(fold_of, np.isfinite(self.held_out), runner)

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Two slopes can be confused only at a scale on which both vary: the second narrowest."""
        sample, terrain = self.design.sample, self.stage.smoothing.terrain
        slopes = self.bandwidths[int(sample.intercept and sample.p > 1) :]
        window = replace(terrain.at(np.sort(slopes)[:2].max()), kernel="bisquare")
        count = window.workload(sample)[0]
        count = min(max(min(count, _MOST_DIAGNOSED), _DIAGNOSED_PER_TERM * sample.p), sample.n)
        linear = sample.linearised(np.where(np.isnan(self.eta), self.stage.around, self.eta))
        smoother = Smoother(replace(linear, space=terrain.sample.space), Bandwidth(round(count)))
        return smoother, sample.targets(), Unpenalised()

    def describe(self, findings: Sequence[str]) -> Description:
        scales = words.scales_table(
            self.design.layout, self.stage, self.radii, self.precision.traces, self.verdicts
        )
        errors = self.errors(self.own)
        return words.description(
            self, self.settings, self.stage, self.own.status, scales, errors, findings
        )

    # Saving

    def state(self) -> State:
        document, arrays = saved.pack(self.settings, self.stage, self.design.layout)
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
        (settings, stage), p = saved.unpack(archive, design), design.sample.p
        coef, noise, bias = (
            design.saved_rows(archive, f"local_{name}", p) for name in ("coef", "noise", "bias")
        )
        status = design.saved_rows(archive, "local_status", dtype=np.int8)
        if not np.isin(status, list(Status)).all():
            raise ValueError("a status is impossible")
        return {
            "settings": settings,
            "stage": stage,
            "own": Surfaces(None, coef, stage.selected & ~np.isnan(coef), status),
            "fitted": design.saved_rows(archive, "local_eta"),
            "measured": Precision(archive.finite("traces", (p,)), noise, bias, UNSET),
        }


def _too_early(stage: Stage, targets: Targets) -> Mask:
    if not stage.past_only:
        return np.zeros(len(targets), bool)
    return stage.forward.cut_of(targets.times) < 0


def _out_of_reach(stage: Stage, targets: Targets, nearest: int) -> Mask:
    """Mark what has no past, or its first, or second, nearest row beyond a distance bandwidth."""
    like, smoothing, points = stage.smoothing.terrain.like, stage.smoothing, targets.points
    if like.kind != "distance":
        return _too_early(stage, targets)
    reach = smoothing.needed_within * KERNELS[like.kernel].reach
    parts = (points[start : start + 4096] for start in range(0, len(points), 4096))
    space = stage.sample.space
    distances = np.concatenate([kth_distance(space, part, nearest, False) for part in parts])
    return (distances >= reach) | _too_early(stage, targets)
