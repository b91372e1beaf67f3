"""Observations as the engine wants them: in tree order, without aliased columns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import InvalidIndexError

from gwselect._arrays import Array, Floats, Indices, Mask, required
from gwselect._data.coordinates import Places
from gwselect._data.observations import Observations
from gwselect._data.outside import Extent, warn_if_beyond, warn_if_outside
from gwselect._data.saved import pack_observations
from gwselect._engine.linear import solve
from gwselect._engine.records import Sample, Targets
from gwselect._engine.smoother import global_smoother
from gwselect._errors import AliasedTermWarning, MissingDataWarning
from gwselect._families import Family, family_record, first_format, restored_family
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding, counted, listed, report
from gwselect._memory import check_memory
from gwselect._space.geometry import Space, embed, tree_order
from gwselect._space.stretch import MAX_RATIO, Anisotropy, Stretch

_VERSION_WITH_STRETCH = 4  # Earlier releases would put the saved coefficients on the wrong map.


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the engine's rows and columns stand among the user's."""

    places: Places
    column_names: list[str]
    rows: Indices  # The place of each target; places with missing values have no target.
    estimable: Mask  # Which columns are not aliased over the whole map.

    def by_place(self, values: Array, fill: float = np.nan) -> Array:
        """Put a row per target into the user's order, with `fill` at places that have none."""
        out = np.full((len(self.places.index), *values.shape[1:]), fill, values.dtype)
        out[self.rows] = values
        return out

    def by_column(self, values: Array, fill: float = np.nan) -> Array:
        """Widen the last axis to the user's columns, with `fill` for the aliased ones."""
        if self.estimable.all():
            return values
        out = np.full((*values.shape[:-1], len(self.column_names)), fill, values.dtype)
        out[..., self.estimable] = values
        return out

    def target_of(self, label: Hashable) -> int:
        """Return the target of the first row with this index label."""
        try:
            row = np.arange(len(self.rows))[self.places.index.get_loc(label)].ravel()[0]
        except (KeyError, TypeError, InvalidIndexError):
            raise ValueError(f"No row used by the fit has the index label {label!r}.") from None
        return int(np.argmax(self.rows == row))

    def labels(self, targets: Indices | list[int]) -> list[str]:
        """Return the index labels of these targets' rows, as Python would print them."""
        return list(map(repr, self.places.index[self.rows[targets]].tolist()))

    @property
    def estimable_names(self) -> list[str]:
        return [name for name, kept in zip(self.column_names, self.estimable, strict=True) if kept]


@dataclass(frozen=True, eq=False)
class Design:
    """The user's observations, the same rows as the engine holds them, and the map between."""

    observations: Observations
    layout: Layout
    sample: Sample

    @classmethod
    def arranged(
        cls,
        observations: Observations,
        family: Family,
        estimable: Mask,
        stretch: Stretch | None = None,
    ) -> "Design":
        """Sort the rows into tree order, and keep the `estimable` columns."""
        places = observations.places
        points = _points(places, stretch)
        x, y, weights = observations.x, observations.y, observations.weights
        rows = tree_order(points, [y, *x.T, weights], places.times)
        z = observations.z if observations.z.size else None
        own = Targets(points, x[:, estimable], y, weights, observations.offset, z=z).take(rows)
        given: dict[str, Any] = {}
        if places.clock is not None:
            given |= {"times": required(places.times)[rows], "past_only": places.clock.past_only}
        if observations.groups is not None:
            given["groups"] = _renumbered(observations.groups.codes[rows], own.y)
        if places.distances is not None:
            given["distances"] = replace(places.distances[rows], numbers=np.argsort(rows))
        space = Space.of(own.points, places.longlat, stretch=stretch, **given)
        sample = Sample.of(space, own, observations.intercept, family)
        sample = sample.with_terms(observations.term_columns, estimable)
        return cls(observations, Layout(places, observations.column_names, rows, estimable), sample)

    @classmethod
    def of(cls, observations: Observations, family: Family) -> "Design":
        """Arrange the observations, and warn of columns that no location could estimate."""
        n, p = observations.x.shape
        if n < p + 2:
            raise ValueError(
                f"There are too few rows: {n} for {p} coefficients. At least {p + 2} rows are "
                "needed. Use more rows, or fewer terms in the formula."
            )
        design = cls.arranged(observations, family, np.ones(p, bool))
        estimable = estimable_columns(design.sample)
        if estimable.all():
            return design
        if not estimable.any():
            raise ValueError(
                "Every column of the model matrix is zero in all rows, so there is nothing to "
                "estimate. Check the formula and the predictors."
            )
        text = (
            "{count} columns of the model matrix are aliased (constant, or a linear combination of "
            "earlier columns), so their coefficients are NaN: {columns}."
        )
        (found,) = listed("aliased", ~estimable, observations.column_names, text)
        report(
            [replace(found, category=AliasedTermWarning, count=int(np.sum(~estimable)), total=p)]
        )
        return cls.arranged(observations, family, estimable)

    def stretched(self, anisotropy: Anisotropy, estimated: bool) -> "Design":
        """Return the same observations, arranged on a stretched map."""
        stretch = Stretch.of(anisotropy, estimated, self.map_points, self.layout.places.longlat)
        return self.arranged(self.observations, self.sample.family, self.layout.estimable, stretch)

    @property
    def map_points(self) -> Floats:
        """The observations' points on the true map, without any stretch, in the user's order."""
        return _points(self.layout.places)

    @cached_property
    def _extent(self) -> Extent:
        points = self.map_points
        return Extent(self.layout.places, points.min(axis=0), points.max(axis=0), embed)

    def with_findings(self, findings: list[Finding]) -> "Design":
        """Keep further findings about the data for the summary."""
        findings = [*self.observations.findings, *findings]
        return replace(self, observations=replace(self.observations, findings=tuple(findings)))

    def state(self) -> State:
        document, arrays = pack_observations(self.observations)
        document["family"] = family_record(self.sample.family)
        document["version"] = max(document["version"], first_format(self.sample.family))
        if (stretch := self.sample.space.stretch) is not None:
            document["anisotropy"] = {
                **stretch.anisotropy._asdict(),
                "estimated": stretch.estimated,
            }
            document["version"] = max(document["version"], _VERSION_WITH_STRETCH)
        return document, arrays | {"estimable": self.layout.estimable}

    @classmethod
    def restored(cls, archive: Archive, observations: Observations) -> "Design":
        estimable = archive.array("estimable", (len(observations.column_names),), bool)
        if not estimable.any():
            raise ValueError("no term is estimable")
        family = restored_family(archive.document["family"])
        stretch = _restored_stretch(archive.document, observations.places)
        return cls.arranged(observations, family, estimable, stretch)

    def saved_rows(self, archive: Archive, name: str, *shape: int, dtype: Any = float) -> Array:
        """Read an array that was saved by `Layout.by_place`, and put it back in tree order."""
        return archive.array(name, (self.sample.n, *shape), dtype)[self.layout.rows]

    def at(self, coords: Any, time: Any = None, distances: Any = None) -> tuple[Layout, Targets]:
        """Return places where there is no data as targets."""
        places = self.observations.new_places(None, coords, time, distances)
        complete = places.complete
        timed = places.clock is not None
        if not complete.any():
            needed = "both coordinates" + " and a time" * timed
            raise ValueError(f"coords holds no places that have {needed}.")
        text = "{count} places lack coordinates" + " or a time" * timed
        report(counted("missing", ~complete, f"{text}, and get NaN.", "", MissingDataWarning))
        return self.elsewhere(places, complete)

    def elsewhere(
        self,
        places: Places,
        complete: Mask,
        x: Floats | None = None,
        offset: Floats | None = None,
        z: Floats | None = None,
    ) -> tuple[Layout, Targets]:
        """Return new places as targets; `x`, `offset` and `z` have a row per `complete` place."""
        numbers = 8 * len(complete) * (self.sample.p + 4)
        check_memory(numbers, f"{len(complete):,} local models", "Ask for fewer places at a time.")
        space, known = self.sample.space, places.take(complete)
        given = known.distances
        if given is None:
            warn_if_outside(known.coords, self._extent)
        else:
            given = replace(given, numbers=space.distances.numbers)
        if known.clock is not None:
            warn_if_beyond(required(known.times), required(space.times), known.clock)
        points = _points(known, space.stretch)
        n, order = len(points), tree_order(points, times=known.times)
        if x is not None and not self.layout.estimable.all():
            report(self.unknown_effects(x))
        x = np.zeros((n, self.sample.p)) if x is None else x[:, self.layout.estimable]
        offset = np.zeros(n) if offset is None else offset
        targets = Targets(points, x, np.full(n, np.nan), np.ones(n), offset)
        z = None if self.sample.z is None else z
        targets = replace(targets, times=known.times, distances=given, z=z).take(order)
        return replace(self.layout, places=places, rows=np.flatnonzero(complete)[order]), targets

    def unknown_effects(self, x: Floats) -> list[Finding]:
        """Find the new rows that break the linear relation by which a column was aliased.

        Their predictions would need that column's coefficient, which was not estimable.
        """
        fitted, kept = self.observations.x, self.layout.estimable
        sizes = np.where(fitted.any(axis=0), np.abs(fitted).max(axis=0), 1)
        fitted, x = fitted / sizes, x / sizes
        coefs = np.linalg.lstsq(fitted[:, kept], fitted[:, ~kept])[0]
        tolerance = 1e-6 + 10 * np.abs(fitted[:, ~kept] - fitted[:, kept] @ coefs).max(axis=0)
        departs = np.abs(x[:, ~kept] - x[:, kept] @ coefs) > tolerance
        text = (
            "In {count} new rows a column of the model matrix is no longer constant, or the same "
            "combination of other columns, as it was in the fit: {columns}."
        )
        advice = (
            "Its effect is unknown, because its coefficient could not be estimated, so the "
            "predictions for those rows leave it out."
        )
        names = np.array(self.layout.column_names)[~kept].tolist()
        return counted("unknown_effect", departs, text, advice, AliasedTermWarning, names=names)


def estimable_columns(sample: Sample) -> Mask:
    """Mark the columns that are not constant, or a combination of earlier ones, over the map."""
    around = global_smoother(sample).around(sample.targets().take(slice(1)))
    return solve(around.products(), around.targets.wanted, around.targets.x).used[0]


def _points(places: Places, stretch: Stretch | None = None) -> Floats:
    points = embed(places.coords, places.longlat)
    return points if stretch is None else stretch.apply(points)


def _restored_stretch(document: dict[str, Any], places: Places) -> Stretch | None:
    if "anisotropy" not in document:
        return None
    angle, ratio, estimated = (
        document["anisotropy"][key] for key in ("angle", "ratio", "estimated")
    )
    possible = 0 <= angle < 180 and 1 <= ratio <= MAX_RATIO and isinstance(estimated, bool)
    if not possible or places.distances is not None:
        raise ValueError("the anisotropy is impossible")
    return Stretch.of(Anisotropy.of(angle, ratio), estimated, _points(places), places.longlat)


def _renumbered(codes: Indices, y: Floats) -> Indices:
    """Number the groups in order of their mean response.

    Random signs and resampling go by a group's number, and so do not depend on the user's labels.
    """
    codes = pd.factorize(codes)[0]
    return np.argsort(np.argsort(np.bincount(codes, y) / np.bincount(codes), kind="stable"))[codes]
