"""What the models with bandwidths offer beyond `Model`: errors, and predictions held out."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from gwselect._arrays import Floats, Mask
from gwselect._engine import Estimator, Runner, Smoother, Targets
from gwselect._models.base import Model
from gwselect._models.goodness import Goodness, root_mean_square


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelModel(Model):
    @property
    @abstractmethod
    def goodness(self) -> Goodness: ...

    @property
    @abstractmethod
    def held_out(self) -> Floats:
        """The linear predictor at each observation, from a model that never saw its place."""

    @property
    @abstractmethod
    def varying(self) -> Mask:
        """Which terms can differ from place to place."""

    @abstractmethod
    def unpenalised(self) -> Self:
        """Return the fit of all terms, at the same bandwidths and without a penalty."""

    @abstractmethod
    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Return the least-squares problems in which collinearity is diagnosed."""

    def global_held_out(self, runner: Runner) -> Floats:
        """Return what the global model makes of the rows that `held_out` leaves out."""
        return self.overall.held_out(runner)

    @property
    def cv_rmse(self) -> float:
        sample = self.design.sample
        return root_mean_square(sample.family, sample.targets(), self.held_out)
