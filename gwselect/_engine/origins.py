"""The rolling origin of `past_only` (Tashman 2000): the times at which a model is estimated again.

Whatever is estimated for the whole map at an origin comes from the rows up to it. A target is
served by the last origin that is no later than its own time. Whether a time is an origin depends
on the rows up to it alone, so that further rows change no earlier estimate.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine.design import Design, estimable_columns
from gwselect._engine.records import Sample, Targets
from gwselect._space.geometry import place_numbers

# The first origin has so many rows for each column, and so many places and groups.
_ROWS_PER_COLUMN, _FEWEST_UNITS = 5, 5
# A time is an origin if its own rows are at least this share of all so far. The k-th time of a
# balanced panel has the share 1/k, so each of the first 48 is one.
_OWN_SHARE = 1 / 48.5
_GROWTH = 1 / 12  # So is a time by which the rows have grown by this share since the last origin.
_NEGLIGIBLE = 1e-7  # A coefficient of one standardised column on another that is rounding.


def first_origin(sample: Sample) -> float:
    """Return the first time by which there are enough rows for a model of the whole map."""
    times, groups = required(sample.space.times), sample.space.groups
    order = np.argsort(times, kind="stable")
    needed = [min(_ROWS_PER_COLUMN * sample.p, sample.n) - 1]
    counted: list[tuple[Any, int]] = [
        (place_numbers(sample.space.points), _FEWEST_UNITS),
        (sample.y, 2),  # A GLM cannot be fitted until two responses differ.
    ]
    if groups is not None:
        counted.append((groups, _FEWEST_UNITS))
    for labels, fewest in counted:
        needed.append(np.sort(np.unique(labels[order], return_index=True)[1])[:fewest][-1])
    return float(times[order[max(needed)]])


def rolling_origins(sample: Sample, first: float) -> Floats:
    """Return the origins from `first` on. The last has all rows, and may lie just after them."""
    times, counts = np.unique(required(sample.space.times), return_counts=True)
    origins, before = [], 0
    for time, own, total in zip(times, counts.tolist(), np.cumsum(counts).tolist(), strict=True):
        if time >= first and (own >= _OWN_SHARE * total or total >= (1 + _GROWTH) * before):
            origins.append(time)
            before = total
    return np.array(origins if before == sample.n else [*origins, np.nextafter(times[-1], np.inf)])


def served(origins: Floats, targets: Targets, forecasts: bool = False) -> Indices:
    """Return each target's origin, or −1 before the first; for `forecasts`, an earlier one."""
    return np.searchsorted(origins, required(targets.times), "left" if forecasts else "right") - 1


def by_number(numbers: Indices) -> Iterator[tuple[int, Indices]]:
    """Yield each origin's number, with the positions of its targets."""
    for number in np.unique(numbers[numbers >= 0]).tolist():
        yield number, np.flatnonzero(numbers == number)


def gathered(parts: Iterable[tuple[Indices, Any]], *shape: int) -> Floats:
    """Put each origin's values at its targets' positions; other targets get NaN."""
    whole = np.full(shape, np.nan)
    for positions, values in parts:
        whole[positions] = values
    return whole


class RowsSoFar(NamedTuple):
    """The rows up to an origin as a design of their own, and where they stand in the whole."""

    design: Design
    rows: Indices
    kept: Mask  # Which of the whole sample's columns it has.
    # Which of those keep their meaning. A column that has absorbed another does not, as when a
    # factor's reference level is yet to come.
    identified: Mask

    @classmethod
    def of(cls, whole: Design, origin: float, kept: Mask, past_only: bool) -> "RowsSoFar":
        sample, layout = whole.sample, whole.layout
        known = required(layout.places.times) <= origin
        observations, estimable = whole.observations.take(known), layout.by_column(kept, False)
        places = observations.places
        if np.ptp(required(places.times)):
            places = replace(places, clock=replace(required(places.clock), past_only=past_only))
        else:  # Nothing can vary over one time.
            places = replace(places, clock=None, times=None)
        observations, family = replace(observations, places=places), sample.family.restarted()
        design = Design.arranged(observations, family, estimable, sample.space.stretch)
        rows = np.argsort(layout.rows)[known][design.layout.rows]
        identified = kept.copy()
        if not kept.all():
            # An aliased column is a combination of kept ones, whose coefficients take its effect.
            x = sample.x[rows]
            x = x / np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
            absorbed = np.abs(np.linalg.lstsq(x[:, kept], x[:, ~kept])[0]) > _NEGLIGIBLE
            identified[kept] = ~absorbed.any(axis=1)
        return cls(design, rows, kept, identified)


def estimable_so_far(whole: Design, origin: float, last: Mask | None = None) -> Mask:
    """Mark the columns that are not aliased in the rows up to an origin.

    Of columns that depend on each other, the later is aliased. Those marked `last` count as later.
    """
    sample = whole.sample
    later = np.zeros(sample.p, bool) if last is None else last.copy()
    later[0] &= not sample.intercept
    order, known = np.argsort(later, kind="stable"), required(sample.space.times) <= origin
    early = sample.linear(sample.x[:, order], sample.y, sample.weights * known)
    return estimable_columns(early)[np.argsort(order)]
