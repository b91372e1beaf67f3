"""`past_only` for one bandwidth: what the local models share comes from the rows so far too.

The kernel gives later rows no weight. But a local model also uses quantities of the whole map: the
family's shape, the robustness weights, the constant coefficients, the mean towards which a
stabilised fit shrinks, and the effect of a level that no neighbour has. Each is therefore found
again at every origin (see `_engine/origins.py`).
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Design, Detail, Estimates, Runner, Sample, Status, Targets
from gwselect._engine.origins import (
    RowsSoFar,
    by_number,
    estimable_so_far,
    first_origin,
    gathered,
    rolling_origins,
    served,
)
from gwselect._engine.records import Robust
from gwselect._engine.search import SearchOptions
from gwselect._engine.smoother import stacked
from gwselect._estimators.unpenalised import global_fit_with_shape
from gwselect._families import Family, family_record
from gwselect._files.archive import Archive, State, with_parts
from gwselect._models import reweighting, saved
from gwselect._models.local_fits import LocalFits


class Undetermined(ValueError):
    """The rows do not determine the constant coefficients. Their last time is then no origin."""


class Origin(NamedTuple):
    """What was estimated for the whole map from the rows up to a time."""

    time: float
    family: Family
    identified: Mask  # As in `RowsSoFar`.
    constants: Floats  # The coefficients that are one number for the whole map, if there are any.
    response: Floats  # Each row's covariance with them, per unit of dispersion.
    robust: Robust | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalOrigins(LocalFits):
    # Empty without `past_only`, or in a fit that 0.2.0 saved. The last stands for the model itself.
    origins: Sequence[Origin] = ()

    def _with_constants(self, **fields: Any) -> Self:
        """Return the model with other constant columns or coefficients, if it has any."""
        return self

    def _constant_part(self) -> tuple[Floats, Floats]:
        """Return `constants` and `response`."""
        return np.empty(0), np.empty((self.design.sample.n, 0))

    @property
    def _has_global_estimates(self) -> bool:
        family = self.design.sample.family
        return family.estimates_parameters or not (family.has_local_solver and self.varying.all())

    # Finding the origins

    def _rolled(self, options: SearchOptions, runner: Runner) -> Self:
        sample = self.design.sample
        if not sample.space.past_only:
            return self
        if not self._has_global_estimates:
            return replace(self, origins=[*map(self._own_origin, rolling_origins(sample, -np.inf))])
        runner.progress.label = "Fitting earlier times"
        model = replace(self, radius=self.smoother.radii(self.targets, runner))
        *earlier, last = rolling_origins(sample, first_origin(sample))
        origins = []
        for time in earlier:
            with suppress(Undetermined):
                origins.append(model._origin(time, options, runner))
        origins.append(self._own_origin(last))
        for number, later in enumerate(origins[1:] if sample.robust else ()):
            origins[number] = model._weighed_until(origins[number], later.time, runner)
        return replace(self, origins=origins)

    def _own_origin(self, time: float) -> Origin:
        """Return an origin that has this model's own estimates, which are from all rows."""
        sample = self.design.sample
        identified = np.ones(sample.p, bool)
        return Origin(time, sample.family, identified, *self._constant_part(), sample.robust)

    def _origin(self, time: float, options: SearchOptions, runner: Runner) -> Origin:
        """Fit the rows up to a time, each with the radius that it has in the whole fit."""
        sample, constant = self.design.sample, ~self.varying
        kept = self.varying | estimable_so_far(self.design, time, constant)
        design, rows, _, identified = RowsSoFar.of(self.design, time, kept, past_only=True)
        bandwidth = self.bandwidth
        if bandwidth.kind == "neighbors":
            bandwidth = replace(bandwidth, value=min(bandwidth.value, len(rows)))
        early = replace(
            self,
            design=design,
            estimator=self.estimator.given(sample.x[rows]),
            bandwidth=bandwidth,
            search=None,
            time_search=None,
            oracle=None if self.oracle is None else self.oracle[rows][:, kept],
            radius=required(self.radius)[rows],
        )._with_constants(constant=constant[kept], early=True)
        if not sample.family.has_local_solver:
            early = early._on(global_fit_with_shape(design.sample, runner)[2])
        if sample.family.estimates_parameters:
            early = early._with_shape(replace(options, bandwidth=bandwidth), runner)
        early = early.settled(runner)

        # A later row has no part in the constants, and a column that is aliased so far has 0.
        constants, response = (np.zeros(each.shape) for each in self._constant_part())
        constants[kept[constant]], response[np.ix_(rows, kept[constant])] = early._constant_part()
        found, robust = early.design.sample, None
        if found.robust is not None:
            robust = Robust(np.ones(sample.n), sample.y.copy())
            robust.weights[rows], robust.response[rows] = found.robust
        return Origin(time, found.family, identified, constants, response, robust)

    def _weighed_until(self, origin: Origin, end: float, runner: Runner) -> Origin:
        """Weigh the rows between two origins by their errors from the first one's local models."""
        times = required(self.design.sample.space.times)
        if not (fresh := (origin.time < times) & (times < end)).any():
            return origin
        targets = replace(self.targets.take(fresh), times=np.full(fresh.sum(), origin.time))
        model, eta = self._as_of(origin), np.full(len(times), np.nan)
        eta[fresh] = model.estimate(targets, runner).eta_unshrunk
        new = required(reweighting.with_weights_at(model.design.sample, eta).robust)
        return origin._replace(robust=Robust(*np.where(fresh, new, required(origin.robust))))

    # Using them

    def _as_of(self, origin: Origin) -> Self:
        """Return the model that serves the targets from one origin until the next."""
        sample, model = self.design.sample, replace(self, origins=())
        if (space := replace(sample.space, origin=origin.time)).known.all():
            return model
        own = Sample.of(space, sample.targets(), sample.intercept, origin.family)
        model = replace(model, estimator=self.estimator.given(sample.x[space.known]))
        model = model._on(replace(own, terms=sample.terms, robust=origin.robust))
        return model._with_constants(constants=origin.constants, response=origin.response)

    def _numbers(self, targets: Targets, forecasts: bool = False) -> Indices:
        return served(np.array([each.time for each in self.origins]), targets, forecasts)

    def serving(self, targets: Targets) -> Iterator[tuple[Indices, Self]]:
        """Yield the positions of some targets, with the model that serves them."""
        if not self.origins:
            yield np.arange(len(targets)), self
            return
        for number, positions in by_number(self._numbers(targets).clip(0)):
            yield positions, self._as_of(self.origins[number])

    def estimate(
        self,
        targets: Targets,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        if not self.origins:
            return super().estimate(targets, runner, detail, leave_out)
        if not self._is_local_but_for_levels:
            return self._by_origin(targets, runner, detail, leave_out)
        # One pass over all times is several times quicker, since a site's times share their sums.
        found = super().estimate(targets, runner, detail, leave_out)
        if (borrowed := required(found.borrowed)).any():
            found.put(borrowed, self._by_origin(targets.take(borrowed), runner, detail, leave_out))
        return found

    @property
    def _is_local_but_for_levels(self) -> bool:
        """Whether a local model takes nothing from the whole map but the effects that it lacks."""
        sample, ratio = self.design.sample, self.estimator.l1_ratio
        # The lasso spares a level of little weight, by a limit that depends on the mean prior
        # weight of all rows. The elastic net's default ratio depends on all rows too.
        plain = ratio is None or (ratio == 1 and not np.ptp(sample.weights))
        return plain and sample.family.is_linear and not self._has_global_estimates

    def _by_origin(
        self, targets: Targets, runner: Runner, detail: Detail, leave_out: bool
    ) -> Estimates:
        numbers = self._numbers(targets, leave_out)
        served_by = list(by_number(numbers.clip(0)))
        parts = (
            self._as_of(self.origins[number]).estimate(targets.take(own), runner, detail, leave_out)
            for number, own in served_by
        )
        order = np.concatenate([own for _, own in served_by])
        found = Estimates(**stacked(map(Estimates.arrays, parts), len(targets)))
        found = found.take(np.argsort(order))
        unknown = ~np.array([each.identified for each in self.origins])[numbers.clip(0)]
        for name, values in found.arrays().items():
            if name in ("shrunk", "unshrunk", "variance"):
                values[unknown] = np.nan
        found.status[unknown.any(axis=1) & (found.status == Status.OK)] = Status.ALIASED
        found.status[numbers < 0] = Status.TOO_FEW_NEIGHBORS
        return found.failures_as_nan()

    @property
    def robustness(self) -> Floats | None:
        if not self.origins or self.design.sample.robust is None:
            return super().robustness
        parts = by_number(self._numbers(self.targets))
        weights = ((own, required(self.origins[i].robust).weights[own]) for i, own in parts)
        return gathered(weights, self.design.sample.n)

    # Saving

    def _origins_state(self) -> State:
        if not self.origins:
            return {}, {}
        times = {"origins": np.array([each.time for each in self.origins])}
        if not self._has_global_estimates:
            return {}, times
        parts = [_origin_state(each, self.design) for each in self.origins]
        return with_parts(({}, times), parts)

    def _with_saved_origins(self, archive: Archive) -> Self:
        if not archive.has("origins"):
            return self
        times = saved.origin_times(archive, self.design)
        if not self._has_global_estimates:
            return replace(self, origins=[*map(self._own_origin, times)])
        shared = self.design, int(np.sum(~self.varying))
        origins = [_saved_origin(archive.part(i), time, *shared) for i, time in enumerate(times)]
        return replace(self, origins=origins)


def _origin_state(origin: Origin, design: Design) -> State:
    arrays = {"identified": origin.identified, "constants": origin.constants}
    arrays["response"] = design.layout.by_place(origin.response, 0)
    if origin.robust is not None:
        arrays["robust"] = design.layout.by_place(np.column_stack(origin.robust), 0)
    return {"family": family_record(origin.family)}, arrays


def _saved_origin(part: Archive, time: float, design: Design, constants: int) -> Origin:
    sample = design.sample
    return Origin(
        time,
        saved.origin_family(part, design),
        part.array("identified", (sample.p,), bool),
        part.finite("constants", (constants,)),
        design.saved_rows(part, "response", constants),
        None if sample.robust is None else saved.robustness(part, "robust", design),
    )
