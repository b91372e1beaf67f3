"""What the models with bandwidths offer beyond `Model`: inference, and held-out predictions."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self
from warnings import catch_warnings

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Estimates, Estimator, Runner, Smoother, Targets
from gwselect._engine.criteria import loss_floor
from gwselect._errors import GWSelectWarning
from gwselect._findings import Finding
from gwselect._models.base import Model
from gwselect._models.goodness import Goodness, StandardErrors, root_mean_square


class Surfaces(NamedTuple):
    """The coefficients at some targets, in the data's units."""

    targets: Targets | None  # None stands for the observations.
    coef: Floats  # NaN where a column is locally aliased.
    tested: Floats  # The estimates that the standard errors belong to, such as an unshrunk refit.
    selected: Mask
    status: Indices
    estimates: Estimates | None = None  # If each target has a local model of its own.


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelModel(Model):
    @property
    @abstractmethod
    def own(self) -> Surfaces:
        """The coefficients at the observations."""

    @abstractmethod
    def at(self, targets: Targets) -> Surfaces: ...

    def predict_with_coefficients(self, targets: Targets) -> tuple[Floats, Floats]:
        eta = self.predict(targets)
        with catch_warnings(action="ignore", category=GWSelectWarning):
            return eta, self.at(targets).coef

    @abstractmethod
    def standard_errors(self, surfaces: Surfaces) -> StandardErrors: ...

    @cached_property
    def own_errors(self) -> StandardErrors:
        return self.standard_errors(self.own)

    @cached_property
    def median_errors(self) -> Floats:
        """Over the observations at which each column has a standard error."""
        return np.ma.filled(np.ma.median(np.ma.masked_invalid(self.own_errors.values), 0), np.nan)

    @abstractmethod
    def robust_bounds(self, surfaces: Surfaces, alpha: float, runner: Runner) -> Floats:
        """Return the lower and upper bounds, (2, targets, `resampled` columns)."""

    @abstractmethod
    def bootstrap(self, surfaces: Surfaces, keys: Indices, alpha: float, runner: Runner) -> Floats:
        """Return (targets, 5, `resampled` columns): two pairs of bounds, and the frequencies."""

    @property
    def resampled(self) -> Mask:
        """The columns that those two methods cover. The others keep their Wald intervals."""
        return np.ones(self.design.sample.p, bool)

    @property
    @abstractmethod
    def goodness(self) -> Goodness: ...

    @property
    @abstractmethod
    def held_out(self) -> Floats:
        """The linear predictor at each observation, from a model that never saw its place."""

    @abstractmethod
    def predicted_without(self, rows: Mask) -> Floats:
        """Return these observations' linear predictors from the rest, at the same bandwidths."""

    @property
    def held_out_at_bandwidths(self) -> Floats:
        """Like `held_out`, but quickly: never with a new search for each fold."""
        return self.held_out

    @property
    @abstractmethod
    def influence(self) -> Floats:
        """The diagonal of the hat matrix."""

    @property
    def unshrunk_eta(self) -> Floats:
        """The linear predictor that the dispersion is estimated from."""
        return self.eta

    @property
    def working_model(self) -> tuple[Floats, Floats]:
        """The working response and weights; a row without a model has the global model's."""
        known = np.isfinite(self.eta)
        eta = self.eta if known.all() else np.where(known, self.eta, self.global_model.eta)
        return self.design.sample.working_model(eta)

    @property
    def fits_exactly(self) -> bool:
        """Whether the residuals are only rounding."""
        sample = self.design.sample
        floor = loss_floor(sample.family, sample.targets()) * sample.weights.sum()
        return bool(np.nansum(sample.deviance_residuals(self.eta) ** 2) <= floor)

    @abstractmethod
    def smoothed(self, responses: Floats, rows: Indices) -> Floats:
        """Fit other working responses at the same bandwidths, and without a new selection.

        Returns (rows, columns + 1, responses): the coefficients, and then the fitted value.
        """

    @abstractmethod
    def local_means(self) -> tuple[Smoother, Targets]:
        """Return the neighbourhoods of the local R²."""

    @abstractmethod
    def status_findings(self) -> list[Finding]:
        """Find where the fit itself went wrong."""

    @property
    @abstractmethod
    def varying(self) -> Mask:
        """Which coefficients can differ from place to place."""

    @property
    def tested_by_place(self) -> Mask:
        """Which coefficients have a test at each place, and not one for the whole map."""
        return self.varying

    @abstractmethod
    def unpenalised(self) -> Self:
        """Return the fit of all columns, at the same bandwidths and without a penalty."""

    @abstractmethod
    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Return the least-squares problems in which collinearity is diagnosed."""

    def global_held_out(self, runner: Runner) -> Floats:
        """Return what the global model makes of the rows that `held_out` leaves out."""
        return self.global_model.held_out(runner)

    @property
    def robustness(self) -> Floats | None:
        """The weight that each row's residual gave it, if the family discounts outliers."""
        sample = self.design.sample
        if sample.robust is not None:
            return sample.robust.weights
        return sample.family.robustness(sample.y, sample.weights, self.eta)

    @property
    def cv_rmse(self) -> float:
        sample = self.design.sample
        return root_mean_square(sample.family, sample.targets(), self.held_out)
