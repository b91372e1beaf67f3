"""A model with everything global settled, ready to be asked about any location."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.criteria import score
from gwselect._engine.local import LocalModel, Smoother
from gwselect._engine.records import Detail, Estimates, Sites
from gwselect._engine.runner import Runner


@dataclass(frozen=True, eq=False)
class Calibrated:
    smoother: Smoother
    model: LocalModel

    @property
    def local_smoother(self) -> Smoother:
        """The smoother of the terms that vary."""
        return self.smoother

    @property
    def varying(self) -> Array:
        """Which terms vary."""
        return np.ones(self.smoother.sample.p, bool)

    def narrow(self, sites: Sites) -> Sites:
        """Return the sites as `local_smoother` sees them."""
        return sites

    def estimate(
        self,
        sites: Sites,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        return self.smoother.fit(self.model, sites, runner, detail, leave_out)

    def score(self, criterion: str, sites: Sites, runner: Runner) -> float:
        sample = self.smoother.sample
        detail = Detail.INFLUENCE if criterion in ("aicc", "gcv") else Detail.ESTIMATES
        estimates = self.estimate(sites, runner, detail, criterion.startswith("cv"))
        return score(criterion, sample.family, sites, estimates, self.model.refit, sample.n)


class Method(Protocol):
    """A way of fitting, as the bandwidth search sees it."""

    @property
    def criterion(self) -> str: ...

    def score(self, smoother: Smoother, sites: Sites, runner: Runner) -> float: ...

    def calibrate(
        self, smoother: Smoother, sites: Sites, runner: Runner
    ) -> tuple[Calibrated, Sites]:
        """Settle what is global, and return the sites with whatever was chosen for each."""


@dataclass(frozen=True)
class LocalOnly:
    """The method of a model with nothing global but its bandwidth."""

    model: LocalModel
    criterion: str

    def score(self, smoother: Smoother, sites: Sites, runner: Runner) -> float:
        return Calibrated(smoother, self.model).score(self.criterion, sites, runner)

    def calibrate(
        self, smoother: Smoother, sites: Sites, runner: Runner
    ) -> tuple[Calibrated, Sites]:
        return Calibrated(smoother, self.model), sites
