"""A multiscale fit in the making: its bandwidths, its selection, and a GLM's working problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Sample
from gwselect._multiscale.precision import Probing
from gwselect._multiscale.problem import Problem, Scaling
from gwselect._multiscale.smoothing import Smoothing, Solution

_LONGEST_STEP = 3.0  # On the link scale; a full step from a poor start overshoots.
_FARTHEST = 30.0  # The logit, or the log of a mean, at which a row has ceased to count.


@dataclass(frozen=True, eq=False)
class Stage:
    sample: Sample  # A row that is held out has weight 0.
    scaling: Scaling
    smoothing: Smoothing
    selected: Mask  # (rows, terms)
    around: Floats  # The linear predictor at which a GLM is linearised.
    unit: float  # The mean working weight of the global model.
    pull: float = 0.0  # The share by which a stabilised fit moves each response to the mean.

    @cached_property
    def problem(self) -> Problem:
        sample, family = self.sample, self.sample.family
        y, weights = sample.columns[:, -1], sample.weights
        if not family.gaussian:
            eta = np.clip(self.around, -_FARTHEST, _FARTHEST if family.name == "binomial" else 300)
            response = sample.y + self.pull * (sample.baseline - sample.y)
            y = self.around - sample.offset + family.working_residual(response, eta)
            weights = weights * family.information(eta)
        x = self.scaling.standard(sample.x)
        x *= self.selected
        dispersion = np.nan if family.has_dispersion else 1 / self.unit
        order = self.smoothing.terrain.halving.order
        return Problem(x, np.ascontiguousarray(y), weights / self.unit, dispersion, order)

    def using(self, smoothing: Smoothing) -> Self:
        changed = replace(self, smoothing=smoothing)
        vars(changed)["problem"] = self.problem  # It does not depend on the bandwidths.
        return changed

    def unselected(self) -> Self:
        return replace(self, selected=np.ones_like(self.selected))

    def solve(self, runner: Runner, accuracy: float, exact: bool = True) -> Solution:
        return self.smoothing.system(self.problem, runner, exact).fit(accuracy)

    def eta(self, solution: Solution) -> Floats:
        return solution.fitted[:, 0] + self.sample.offset

    def advanced(self, step: Floats) -> Self:
        """Take a step of IRLS."""
        return replace(self, around=self.around + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))

    def selected_at(self, points: Floats) -> Mask:
        """A new place has the selection of the nearest observation."""
        if (self.selected == self.selected[0]).all():
            return np.tile(self.selected[0], (len(points), 1))
        return self.selected[self.sample.space.nearest_row(points)]

    def probing(self, runner: Runner, points: Floats | None = None) -> Probing:
        """Prepare to measure the precision at the points, or else at the observations."""
        system = self.smoothing.system(self.problem, runner, exact=False)
        if points is None:
            return Probing(system, system.own, self.scaling, self.smoothing.varying, self.selected)
        reader = self.smoothing.reader(self.problem, points, runner, exact=False)
        return Probing(
            system, reader, self.scaling, self.smoothing.varying, self.selected_at(points)
        )
