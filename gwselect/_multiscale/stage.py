"""A multiscale fit in the making: its bandwidths, its selection, and a GLM's working problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gwselect._arrays import UNSET, Floats, Mask
from gwselect._engine import Runner, Sample, Targets
from gwselect._engine.nearest import nearest_rows
from gwselect._estimators.clustered import absorption, group_signs, small_sample_factor
from gwselect._multiscale.forward import Forward, cuts_of
from gwselect._multiscale.precision import Precision, Probing
from gwselect._multiscale.problem import Problem, Scaling
from gwselect._multiscale.smoothing import CLOSE, ROUGH, Reader, Smoothing, Solution, System

_LONGEST_STEP = 3.0  # On the link scale; a full step from a poor start overshoots.
_FARTHEST = 30.0  # The logit, or the log of a mean, at which a row has ceased to count.
_FOLDS = 5  # Of groups, whose held-out errors show how far their rows go together.


@dataclass(frozen=True, eq=False)
class Stage:
    sample: Sample  # A row that is held out has weight 0.
    scaling: Scaling
    smoothing: Smoothing
    selected: Mask  # (rows, terms)
    around: Floats  # The linear predictor at which a GLM is linearised.
    unit: float  # The mean working weight of the global model.
    pull: float = 0.0  # The share by which a stabilised fit moves each response to the mean.
    errors: Floats = UNSET  # With groups: of each row, from a fit without its group.
    past_only: bool = False

    @cached_property
    def problem(self) -> Problem:
        sample, family, terrain = self.sample, self.sample.family, self.smoothing.terrain
        y, weights = sample.columns[:, -1], sample.weights
        if not family.gaussian:
            eta = np.clip(self.around, -_FARTHEST, _FARTHEST if family.name == "binomial" else 300)
            response = sample.y + self.pull * (sample.baseline - sample.y)
            y = self.around - sample.offset + family.working_residual(response, eta)
            weights = weights * family.information(eta)
        x = self.scaling.standard(sample.x)
        x *= self.selected
        dispersion = np.nan if family.has_dispersion else 1 / self.unit
        rows = terrain.halving.order, terrain.groups, self.errors, sample.space.times
        return Problem(x, np.ascontiguousarray(y), weights / self.unit, dispersion, *rows)

    def using(self, smoothing: Smoothing) -> Self:
        changed = replace(self, smoothing=smoothing)
        vars(changed)["problem"] = self.problem  # It does not depend on the bandwidths.
        return changed

    def unselected(self) -> Self:
        return replace(self, selected=np.ones_like(self.selected))

    @property
    def two_sided(self) -> Self:
        """The stage on which bandwidths and the selection are chosen."""
        return replace(self, past_only=False) if self.past_only else self

    @property
    def forward(self) -> Forward:
        return Forward(self.smoothing, self.problem, cuts_of(self.sample))

    def system(self, runner: Runner, exact: bool = True) -> System:
        if self.past_only:
            return self.forward.system(runner, exact)
        return self.smoothing.system(self.problem, runner, exact)

    def reader(self, targets: Targets, runner: Runner, exact: bool = True) -> Reader:
        if self.past_only:
            return self.forward.reader(targets, runner, exact)
        return self.smoothing.reader(self.problem, targets, runner, exact)

    def unidentified(self, targets: Targets, runner: Runner) -> Mask:
        if self.past_only:
            return self.forward.unidentified(targets, runner)
        return self.smoothing.unidentified(self.problem, targets, runner)

    @property
    def varying(self) -> Mask:
        """Which terms differ between rows; with `past_only` even a constant is updated."""
        return self.smoothing.varying | self.past_only

    def solve(self, runner: Runner, accuracy: float, exact: bool = True) -> Solution:
        return self.system(runner, exact).fit(accuracy)

    def eta(self, solution: Solution) -> Floats:
        return solution.fitted[:, 0] + self.sample.offset

    def advanced(self, step: Floats) -> Self:
        """Take a step of IRLS."""
        return replace(self, around=self.around + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))

    def selected_at(self, targets: Targets) -> Mask:
        """A new place has the selection of the nearest observation."""
        if (self.selected == self.selected[0]).all():
            return np.tile(self.selected[0], (len(targets), 1))
        return self.selected[nearest_rows(self.sample.space, targets)]

    def probing(self, runner: Runner, targets: Targets | None = None) -> Probing:
        """Prepare to measure the precision at the targets, or else at the observations."""
        system = self.system(runner, exact=False)
        if targets is None:
            return Probing(system, system.own, self.scaling, self.varying, self.selected)
        reader = self.reader(targets, runner, exact=False)
        return Probing(system, reader, self.scaling, self.varying, self.selected_at(targets))

    # Groups

    def with_group_errors(self, runner: Runner) -> Self:
        """Hold out folds of groups. A fit's own residuals could have absorbed their effects."""
        problem, errors = self.problem, np.zeros(self.sample.n)
        for fold in range(min(_FOLDS, problem.groups.max() + 1)):
            out = problem.groups % _FOLDS == fold
            rest = replace(problem, weights=problem.weights * ~out, errors=UNSET)
            if rest.n:
                fitted = self.smoothing.system(rest, runner, exact=False).fit(ROUGH).fitted
                errors[out] = (problem.y - fitted[:, 0])[out]
        return replace(self, errors=errors)

    def clustered(self, probing: Probing, parameters: float) -> Probing:
        """Give the probes each row's own residual, with one sign for a whole group."""
        problem, system = self.problem, probing.system
        fitted, signs = system.fit(CLOSE / 100).fitted[:, 0], group_signs(problem.groups)
        signs = np.ascontiguousarray(signs[:, : system.width])
        left = problem.split(signs)[1], signs - system.solve(signs, ROUGH / 100).fitted
        factor = absorption(problem.weights, *left)
        factor *= small_sample_factor(problem.groups[problem.weights > 0], problem.present.sum())
        factor /= problem.variance(fitted, parameters)
        sizes = (problem.y - fitted) * np.sqrt(factor * problem.weights)
        return replace(probing, sizes=sizes, grouped=True)

    def precision(self, probing: Probing, runner: Runner, probes: int | None = None) -> Precision:
        """Measure the precision; with groups the noise is clustered."""
        return self.allowing_for_groups(probing.measure(runner, probes), probing, runner, probes)

    def allowing_for_groups(
        self, modelled: Precision, probing: Probing, runner: Runner, probes: int | None = None
    ) -> Precision:
        if self.problem.groups is None:
            return modelled
        found = self.clustered(probing, modelled.traces.sum()).measure(runner, probes, bias=False)
        # Separated outcomes leave next to no residuals.
        noise = np.maximum(found.noise, modelled.noise * bool(self.pull))
        return modelled._replace(noise=noise, covariance=found.covariance)
