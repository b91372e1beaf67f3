"""What every fitted model offers to the results, the inference and `load`."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._description import Description
from gwselect._engine import Design, Targets, Workers
from gwselect._files.archive import Archive, State, write_archive
from gwselect._models.global_model import GlobalModel
from gwselect._models.goodness import Prediction, StandardErrors
from gwselect._models.posterior import Posterior
from gwselect._models.specification import Specification

_NO_INTERVALS = "This model has no intervals for its predictions."
_NO_PARTS = "This model has no {}; gwr and multiscale_gwr have them."


class Contrasts(NamedTuple):
    """Differences in the linear predictor: a row per place, or one for the average."""

    estimate: Floats
    se: Floats
    dof: float | Floats  # Infinite for normal quantiles. A column, if it differs between places.


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """A model of one design. Arrays are in tree order, and leave out globally aliased columns.

    Each kind also has a `fit`, with arguments of its own, which its public function calls.
    """

    design: Design
    workers: Workers
    specification: Specification = field(default_factory=Specification)

    kind: ClassVar[str]  # Its name in a saved fit.
    version: ClassVar[int] = 1  # The first format that had it; older releases can open those.
    marker: ClassVar[str] = "y"  # A saved array that tells it from others of the same kind.

    @property
    @abstractmethod
    def coef(self) -> Floats:
        """The coefficients at each observation."""

    @property
    @abstractmethod
    def eta(self) -> Floats:
        """The linear predictor at each observation; NaN where there is no local model."""

    @property
    def constant_in_time(self) -> bool:
        """Whether the coefficients are the same at all times."""
        return True

    @abstractmethod
    def predict(self, targets: Targets) -> Floats:
        """Return the linear predictor of new rows."""

    # The parts of the linear predictor

    def predict_with_coefficients(self, targets: Targets) -> tuple[Floats, Floats]:
        """Return what `predict` does, with its warnings alone, and the rows' coefficients."""
        raise ValueError(_NO_PARTS.format("terms at new rows"))

    @property
    def further_term_names(self) -> list[str]:
        """The keys of `further_terms`."""
        return []

    @property
    def curved_terms(self) -> list[str]:
        """The predictors that have a penalised curve, which has not shrunk away."""
        return []

    @property
    def whole_map_effects(self) -> tuple[Floats, StandardErrors] | None:
        """One estimate for each constant column, or its average for any; NaN for one without.

        None if the model has no constant coefficients.
        """
        return None

    def further_terms(self, targets: Targets | None) -> dict[str, Floats]:
        """Return the parts of the linear predictor that are not x times a coefficient, by term.

        None stands for the observations. A part that has the name of one of the formula's terms,
        as the curve of x has, is added to that term.
        """
        return {}

    def contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        """Return the linear predictor of each of `rows`, less its mean over `reference`.

        Only their x and z matter, and offsets and random effects are left out. The coefficients are
        those of each of the `places` in turn, or else their average over the observations.
        """
        raise ValueError(_NO_PARTS.format("effects"))

    # A model that overrides these three has intervals for its predictions.

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        raise ValueError(_NO_INTERVALS)

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        """Also return the standard errors, from noise and smoothing bias, as one column."""
        raise ValueError(_NO_INTERVALS)

    def held_out_with_leverage(self) -> Prediction:
        """Predict each observation without its own response."""
        raise ValueError(_NO_INTERVALS)

    def predict_with_bounds(self, targets: Targets, alpha: float) -> list[Floats] | None:
        """Return the linear predictor and its confidence bounds, if the model has its own."""
        return None

    @property
    def posterior(self) -> Posterior | None:
        return None

    def required_posterior(self) -> Posterior:
        if self.posterior is None:
            raise ValueError(
                "This model has no joint posterior, which sample(), aggregate(), probability() "
                'and predict(type="mean") need. Fit multiscale_gwr with pooling=True (the '
                "default), or svcp."
            )
        return self.posterior

    def in_known_groups(self, targets: Targets) -> Mask:
        """Mark the targets that have a random effect's estimate, which held-out rows lacked.

        Their intervals are calibrated on `held_out_within_groups` instead.
        """
        return np.zeros(len(targets), bool)

    def held_out_within_groups(self) -> Prediction:
        """Predict each observation without its own response, but with the rest of its groups."""
        raise NotImplementedError

    def row_options(self, rows: Mask) -> dict[str, Any]:
        """Return the call's keywords that have a value per row, for these of the observations."""
        return {}

    @abstractmethod
    def describe(self) -> Description:
        """Return the parts of the summary."""

    @abstractmethod
    def state(self) -> State:
        """Return what a saved fit holds beyond the design, with rows in the user's order."""

    @classmethod
    @abstractmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        """Read `state` back, checked, as the model's own fields."""

    @classmethod
    def wrote(cls, archive: Archive) -> bool:
        return archive.document["kind"] == cls.kind and archive.has(cls.marker)

    @classmethod
    def restored(cls, archive: Archive, design: Design) -> Self:
        specification = Specification.restored(archive.document)
        own = cls.fields_from(archive, design)
        return cls(specification=specification, design=design, workers=Workers(), **own)

    def save(self, path: str | os.PathLike[str]) -> None:
        (document, arrays), (own_document, own_arrays) = self.design.state(), self.state()
        version = max(self.version, document["version"], own_document.get("version", 1))
        document |= {**self.specification.state(), **own_document}
        document |= {"version": version, "kind": self.kind}
        write_archive(path, (document, arrays | own_arrays), self.design.observations.source)

    @property
    def whole_terms(self) -> dict[str, list[str]]:
        """The terms whose several columns are selected as one, with those columns' names."""
        return {}

    @cached_property
    def global_model(self) -> GlobalModel:
        with self.workers.runner() as runner:
            return GlobalModel.of(self.design.sample, runner)

    def data_facts(self) -> list[tuple[str, str]]:
        used, given = self.design.sample.n, len(self.design.observations.used)
        why = " for missing values or zero weight" if given > used else ""
        rows = f"{used:,} used, {given - used:,} dropped{why}"
        facts = [("Call", self.specification.call), ("Rows", rows)]
        if levels := self.design.observations.response_levels:
            facts.append(("Event", f"{levels[1]!r}, against {levels[0]!r}"))
        if (groups := self.design.observations.groups) is not None:
            sizes = np.bincount(groups.codes)
            each = f"{sizes.min():,} to " * bool(np.ptp(sizes)) + f"{sizes.max():,}"
            roles = (
                "each group is left out whole in cross-validation, is a cluster for the standard "
                "errors, and counts as one independent observation"
            )
            facts.append(("Groups", f"{len(sizes):,} of {each} rows; {roles}"))
        if (clock := self.design.layout.places.clock) is not None:
            times = self.design.sample.space.instants
            period = f"{len(times):,} times from {clock.text(times[0])} to {clock.text(times[-1])}"
            facts.append(("Time", period + "; later rows have no weight" * clock.past_only))
        return facts
