"""Warns of new places that lie far from a fit's data, or beyond its times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats
from gwselect._data.coordinates import Places, could_be_degrees
from gwselect._data.times import Clock
from gwselect._errors import SparseNeighborhoodWarning
from gwselect._findings import counted, report

# Distances from the box around the data, in its diagonals.
_NEAR = 0.05
_FAR = 0.5
# For places that continue the map without a break. A held-out half of the map reaches 1, and more
# if it has fewer rows.
_FAR_IF_ADJOINING = 3

_UNITS = {
    "they are in kilometres and the fit in metres": 1000,
    "they are in metres and the fit in kilometres": 1e-3,
    "they are in feet and the fit in metres": 0.3048,
    "they are in metres and the fit in feet": 1 / 0.3048,
}


@dataclass(frozen=True)
class Extent:
    """The box around a fit's points."""

    fitted: Places
    low: Floats
    high: Floats
    embed: Callable[[Floats, bool], Floats]

    @property
    def diagonal(self) -> float:
        return float(np.linalg.norm(self.high - self.low))

    def distances(self, coords: Floats) -> Floats:
        """Return each place's distance from the box, in units of the box's diagonal."""
        with np.errstate(over="ignore", invalid="ignore"):
            points = self.embed(coords, self.fitted.longlat)
            beyond = points - np.clip(points, self.low, self.high)
            return np.linalg.norm(beyond, axis=1) / self.diagonal

    def is_straddled(self, coords: Floats) -> bool:
        """Whether planar places stick out on opposite sides, as no held-out region does."""
        margin = _NEAR * self.diagonal
        below, above = coords.min(0) < self.low[:2] - margin, coords.max(0) > self.high[:2] + margin
        return not self.fitted.longlat and bool((below & above).any())

    def covers(self, coords: Floats) -> bool:
        """Whether nine in ten of the places lie in the box or near it."""
        return bool(np.mean(self.distances(coords) <= _NEAR) >= 0.9)


def warn_if_outside(coords: Floats, extent: Extent) -> None:
    if not len(coords):
        return
    distances = extent.distances(coords)
    suspect = distances.max() > _FAR or extent.is_straddled(coords)
    if suspect and extent.distances(coords[:, ::-1]).max() <= _NEAR:
        outside, where = distances > _NEAR, "lie outside the data"
    elif distances.max() > _FAR and not _adjoin(distances):
        outside, where = distances > _FAR, "lie far outside the data"
    elif _collapsed_to_origin(coords, extent):
        outside, where = np.ones(len(coords), bool), "all lie close to (0, 0), outside the data"
    else:
        return
    causes = " or ".join(_causes(coords[outside], extent))
    advice = f"Perhaps {causes}." if causes else "Check their units, CRS and order of axes."
    first = coords[outside][0, :: -1 if extent.fitted.latitude_first else 1]
    example = f"({first[0]:.7g}, {first[1]:.7g})"
    text = f"{{count}} new places {where}, such as {example}, so the results there are unreliable."
    report(counted("outside", outside, text, advice, SparseNeighborhoodWarning))


def warn_if_beyond(times: Floats, fitted: Floats, clock: Clock) -> None:
    advice = (
        "Their coefficients are estimated from the nearest times in the data; no trend in the "
        "coefficients is extrapolated, and the intervals do not allow for one."
    )
    ends = ("after the last", fitted.max(), 1), ("before the first", fitted.min(), -1)
    for where, end, sign in ends:
        beyond = sign * (times - end) > 0
        text = f"{{count}} new times lie {where} in the data ({clock.text(end)})."
        own = (
            "With past_only, there are no earlier rows from which to estimate their coefficients."
            if clock.past_only and sign < 0
            else advice
        )
        report(counted("time_range", beyond, text, own, SparseNeighborhoodWarning, term=where))


def _adjoin(distances: Floats) -> bool:
    """Whether the places lead away from the data without a break, as a held-out region does."""
    widest_gap = np.diff(np.sort(distances), prepend=0).max()
    return bool(distances.max() < _FAR_IF_ADJOINING and widest_gap < _FAR)


def _collapsed_to_origin(coords: Floats, extent: Extent) -> bool:
    """Whether the places all lie by the origin, as kilometres do on a map in metres.

    If the data's box is near the origin, such places are not far enough outside it to be noticed.
    """
    largest = np.abs(coords).max()
    if extent.fitted.longlat or not 0 < largest < 1.5e-3 * np.abs([extent.low, extent.high]).max():
        return False
    # A place or two by the origin is no surprise, unless the map is as large as one in metres.
    if len(coords) < 5 and extent.diagonal < 5e4:
        return False
    data_there = np.mean(np.abs(extent.fitted.coords).max(axis=1) <= 3 * largest)
    return bool(data_there < 0.01 and not (extent.fitted.coords == coords[0]).all(axis=1).any())


def _causes(coords: Floats, extent: Extent) -> list[str]:
    """Return the mistakes of order, sign or unit that would explain why the places lie outside."""
    fitted = extent.fitted
    if extent.covers(coords[:, ::-1]) and not extent.covers(coords):
        axes = fitted.headings or fitted.axis_names
        first, second = axes[::-1] if fitted.latitude_first else axes
        return [f"their axes are swapped: the fit takes unnamed pairs as ({first}, {second})"]
    if fitted.longlat:
        mirrored = any(extent.covers(coords * signs) for signs in ((-1, 1), (1, -1)))
        return ["a longitude or latitude has the wrong sign"] if mirrored else []
    causes = []
    was_degrees, is_degrees = could_be_degrees(fitted.coords), could_be_degrees(coords)
    if is_degrees and not was_degrees and extent.diagonal > 1000:
        causes.append("they are in degrees and the fit in projected coordinates")
    with np.errstate(over="ignore"):
        causes += [cause for cause, factor in _UNITS.items() if extent.covers(coords * factor)][:1]
    if was_degrees and not causes and np.abs(coords).min() > 1e4:
        causes.append("they are projected and the fit in degrees")
    return causes
