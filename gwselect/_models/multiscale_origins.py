"""The ordinary multiscale fits that `past_only` is made of: one to the rows up to each origin."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar
from warnings import catch_warnings

import numpy as np

from gwselect._arrays import Array, Floats, Indices, Mask
from gwselect._engine import Design, Runner, Targets, Workers
from gwselect._engine.origins import RowsSoFar, by_number, served
from gwselect._errors import GWSelectWarning
from gwselect._families import family_record
from gwselect._files.archive import Archive, State
from gwselect._models import saved
from gwselect._models.multiscale import Multiscale
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import Bandwidths

Result = TypeVar("Result")
# Builds the domain of some rows, from the user's bandwidths and the columns to be kept.
DomainOf = Callable[[Design, Bandwidths, Mask], Domain]


@dataclass(frozen=True, eq=False)
class FitSoFar:
    origin: float
    data: RowsSoFar
    model: Multiscale

    @classmethod
    def like(
        cls, whole: Multiscale, origin: float, kept: Mask, domain_of: DomainOf, runner: Runner
    ) -> "FitSoFar":
        """Fit the rows up to an origin, at the bandwidths of the `whole` fit."""
        settings = whole.settings
        data = RowsSoFar.of(whole.design, origin, kept, past_only=False)
        given = Bandwidths(*np.array(settings.given)[:, kept])
        domain = domain_of(data.design, given, settings.kept[kept])
        bounds = settings.method.default_bounds(domain)
        given = Bandwidths(*np.array(_bandwidths(whole, domain, bounds[0]))[:, kept])
        own = Settings(settings.method, given, bounds, settings.tuning, settings.kept[kept])
        shared = {"design": data.design, "workers": whole.workers}
        return cls(origin, data, Multiscale.solved(own, domain, runner, **shared))

    def narrow(self, targets: Targets) -> Targets:
        """Return the targets as this fit sees them: in its columns, and at its last time."""
        space = self.model.design.sample.space
        times = None if space.times is None else np.full(len(targets), space.instants[-1])
        return replace(targets, x=targets.x[:, self.data.kept], times=times, rows=None, groups=None)

    def widened(self, values: Array) -> Floats:
        """Give the last axis all the columns, with NaN for those that are unknown so far."""
        wide = np.full((*values.shape[:-1], len(self.data.kept)), np.nan)
        wide[..., self.data.kept] = values
        return np.where(self.data.identified, wide, np.nan)

    def state(self) -> State:
        document, arrays = self.model.state()
        family = family_record(self.model.design.sample.family)
        return document | {"family": family}, arrays | {"kept": self.data.kept}

    @classmethod
    def restored(cls, archive: Archive, whole: Design, origin: float) -> "FitSoFar":
        if not (kept := archive.array("kept", (whole.sample.p,), bool)).any():
            raise ValueError("no term is estimable")
        data = RowsSoFar.of(whole, origin, kept, past_only=False)
        sample = replace(data.design.sample, family=saved.origin_family(archive, whole))
        design = replace(data.design, sample=sample)
        fields = Multiscale.fields_from(archive, design)
        return cls(origin, data, Multiscale(design=design, workers=Workers(), **fields))


def _bandwidths(whole: Multiscale, domain: Domain, narrowest: float) -> Bandwidths:
    """Return the whole fit's bandwidths, for the fewer rows of a `domain`.

    A count of neighbours is of rows at all times, as in `gwr`. It shrinks with the rows, so that it
    stands for the same part of the map.
    """
    smoothing, given = whole.fit_state.smoothing, whole.settings.given
    bw = np.where(np.isnan(given.bw), whole.bandwidths, given.bw)
    time_bw = np.where(np.isnan(given.time_bw), smoothing.time_bw, given.time_bw)
    if domain.template.kind == "neighbors":
        fewer = np.round(bw * domain.sample.n / smoothing.domain.sample.n)
        bw = np.maximum(fewer, np.minimum(bw, narrowest))
    else:
        bw = np.where(bw < smoothing.domain.widest, bw, np.maximum(bw, domain.widest))
    return Bandwidths(bw, time_bw if domain.period else np.full(len(bw), np.inf))


def each_origin(
    fits: Sequence[FitSoFar],
    targets: Targets,
    work: Callable[[FitSoFar, Targets], Result],
    forecasts: bool = False,
) -> Iterator[tuple[Indices, Result]]:
    """Yield the positions of each origin's targets, with what its fit makes of them.

    Their warnings are left out, for the caller to give once for all the targets.
    """
    numbers = served(np.array([each.origin for each in fits]), targets, forecasts)
    for number, positions in by_number(numbers):
        with catch_warnings(action="ignore", category=GWSelectWarning):
            result = work(fits[number], fits[number].narrow(targets.take(positions)))
        yield positions, result
