"""The state of a multiscale fit between its steps: bandwidths, selection and linear predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Runner, Sample, Targets
from gwselect._engine.nearest import nearest_rows
from gwselect._multiscale import control
from gwselect._multiscale.past_only import RollingOrigin, origins_of
from gwselect._multiscale.scaling import Scaling
from gwselect._multiscale.smoothing import Evaluator, Smoothing, Solution, System
from gwselect._multiscale.working_model import WorkingModel

_LONGEST_STEP = 3.0  # On the link scale; a full step from a poor start overshoots.
_FARTHEST = 30.0  # The logit, or the log of a mean, at which a row has ceased to count.


@dataclass(frozen=True, eq=False)
class FitState:
    sample: Sample  # A row that is held out has weight 0.
    smoothing: Smoothing
    selected: Mask  # (rows, columns)
    eta: Floats  # The linear predictor at which a GLM is linearised.
    mean_weight: float  # The global model's mean working weight, by which weights are divided.
    shrinkage: float = 0.0  # The share by which a stabilised fit moves each response to the mean.
    held_out: Floats | None = None  # With groups: each row's residual from a fit without its group.
    past_only: bool = False  # Only in a fit that 0.2.0 saved: see `past_only.py`.
    # These two keep a few rows from deciding the search of a GLM that estimates its
    # dispersion. Neither changes the solution at given hyperparameters.
    guarded: bool = False  # Whether huge working residuals are shortened.
    noise: Floats | None = None  # Weighted residuals that set the dispersion: `held_out_noise`.

    @property
    def scaling(self) -> Scaling:
        return self.smoothing.domain.scaling

    @property
    def _stabilised(self) -> Sample:
        if not self.shrinkage:
            return self.sample
        y = np.maximum(self.sample.y, 0)  # A Gaussian response can lie beyond its link's reach.
        return replace(self.sample, y=y + self.shrinkage * (self.sample.baseline - y))

    @property
    def link_unit(self) -> float:
        return self.sample.family.link_unit(self.sample.weights)

    @cached_property
    def working(self) -> WorkingModel:
        sample, family = self._stabilised, self.sample.family
        y, weights = sample.working_model(self.eta, _FARTHEST)
        # A row beyond the limit steps on from where it is, and is not drawn back to the limit.
        y = y + (self.eta - family.clip(self.eta, _FARTHEST, sample.y))
        if self.guarded:
            # One positive response at a mean near 0 can be all of Pearson's statistic. Its weight
            # is raised as its residual is cut, so that its score stays.
            own = self.eta - sample.offset
            excess = np.maximum(np.abs(y - own) / control.LARGEST_RESIDUAL, 1)
            y, weights = np.where(excess > 1, own + (y - own) / excess, y), weights * excess
        x = self.smoothing.domain.x
        x = x if self.selected.all() else x * self.selected
        dispersion = np.nan if family.has_dispersion else 1 / self.mean_weight
        scales = None
        if self.noise is not None and (squares := float(self.noise @ self.noise)):
            variance = squares / np.count_nonzero(weights)
            dispersion, scales = variance, self.noise / np.sqrt(variance)
        shared = self.smoothing.domain, self.held_out, scales
        return WorkingModel(x, y, weights / self.mean_weight, dispersion, *shared)

    @cached_property
    def shape_shift(self) -> Floats | None:
        """The sample's, in the units of the working model's noise."""
        shift = self.sample.shape_shift(self.eta)
        return None if shift is None else shift * np.sqrt(self.mean_weight)

    def for_newton_step(self) -> Self:
        """Weigh the rows by their observed information, if the family asks for that.

        The scores stay, and so does the solution that the steps lead to. Variances and the search
        for hyperparameters use the expected information, which is less noisy.
        """
        sample, working = self._stabilised, self.working
        if (curvature := sample.family.curvature(sample.y, sample.weights, self.eta)) is None:
            return self
        own, changed = self.eta - sample.offset, replace(self)
        y, weights = own + (working.y - own) / curvature, working.weights * curvature
        vars(changed)["working"] = replace(working, y=y, weights=weights)
        return changed

    def using(self, smoothing: Smoothing) -> Self:
        changed = replace(self, smoothing=smoothing)
        vars(changed)["working"] = self.working  # It does not depend on the bandwidths.
        return changed

    def unselected(self) -> Self:
        return replace(self, selected=np.ones_like(self.selected))

    def advanced(self, step: Floats) -> Self:
        """Take a step of IRLS."""
        longest = np.inf if self.sample.family.link.is_identity else _LONGEST_STEP
        return replace(self, eta=self.eta + np.clip(step, -longest, longest))

    @property
    def smoother(self) -> Smoothing | RollingOrigin:
        if self.past_only:
            return RollingOrigin(self.smoothing, origins_of(self.sample))
        return self.smoothing

    @property
    def varying(self) -> Mask:
        """Which coefficients differ between rows; with `past_only` even a constant is updated."""
        return self.smoothing.varying | self.past_only

    @property
    def constant(self) -> Mask:
        """The columns with one coefficient. In the data's units the intercept follows slopes."""
        follows = self.scaling.matrix[:, self.varying].any(axis=1)
        return np.asarray(~follows & self.selected.all(axis=0))

    def system(self, runner: Runner, exact: bool = True) -> System:
        return self.smoother.system(self.working, runner, exact)

    def evaluator(self, targets: Targets, runner: Runner, exact: bool = True) -> Evaluator:
        return self.smoother.evaluator(self.working, targets, runner, exact)

    def predictor(self, solution: Solution) -> Floats:
        """Return the linear predictor that a solution of the working model gives."""
        return solution.fitted[:, 0] + self.sample.offset

    def selected_at(self, targets: Targets | None) -> Mask:
        """A new place has the selection of the nearest observation; None is the observations."""
        if targets is None:
            return self.selected.copy()
        if (self.selected == self.selected[0]).all():
            return np.tile(self.selected[0], (len(targets), 1))
        return self.selected[nearest_rows(self.sample.space, targets)]

    def too_early(self, targets: Targets) -> Mask:
        """Mark the targets that `past_only` leaves with too few earlier rows."""
        if not self.past_only:
            return np.zeros(len(targets), bool)
        return np.asarray(required(targets.times) < origins_of(self.sample)[0])
