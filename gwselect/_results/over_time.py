"""What a picture over time shows: maps at a few times, or lines for a few places."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, required
from gwselect._data.coordinates import Places
from gwselect._data.times import Clock
from gwselect._engine import Layout
from gwselect._plots.panels import Maps, Panel
from gwselect._space.geometry import place_numbers

_ALL_SHOWN, _SHOWN_OF_SEVERAL = 6, 4  # Times in the maps of one term, and of several.
_ALONG_A_LINE, _MOST_LINES, _MOST_MAPS = 80, 20, 60


def shown_times(places: Places, clock: Clock, given: Any, several: bool) -> Floats:
    if given is not None:
        times = clock.read(pd.Series([given] if np.ndim(given) == 0 else given), "times")
        if not 0 < len(times) <= _MOST_MAPS or np.isnan(times).any():
            raise ValueError(
                f"times must be a time, or a list of up to {_MOST_MAPS}; got {given!r}."
            )
        return times
    times = np.sort(required(places.times)[places.complete])
    if len(distinct := np.unique(times)) <= _ALL_SHOWN:
        return distinct
    count = _SHOWN_OF_SEVERAL if several else _ALL_SHOWN
    # The ends are shown unless few rows lie there, or have a past.
    ends = 0.5 if clock.past_only or len(distinct) > _ALONG_A_LINE else 0.0
    shares = (np.arange(count) + ends) / (count - 1 + 2 * ends)
    return np.unique(times[np.round(shares * (len(times) - 1)).astype(int)])


def line_times(places: Places) -> Floats:
    times = np.unique(required(places.times)[places.complete])
    return times if len(times) <= _ALONG_A_LINE else np.linspace(times[0], times[-1], _ALONG_A_LINE)


def distinct_places(places: Places) -> Places:
    return places.take(np.sort(np.unique(place_numbers(places.coords), return_index=True)[1]))


def at_each_time(places: Places, times: Floats) -> Places:
    """Repeat the places, time after time."""
    count = len(places.index)
    return replace(
        places.take(np.tile(np.arange(count), len(times))), times=np.repeat(times, count)
    )


def labelled_rows(layout: Layout, labels: Any) -> tuple[Places, list[str]]:
    """Return the places of the rows with these index labels, and a name for each."""
    labels = (
        list(labels)
        if pd.api.types.is_list_like(labels) and type(labels) is not tuple
        else [labels]
    )
    if not 0 < len(labels) <= _MOST_LINES:
        raise ValueError(f"places must list 1 to {_MOST_LINES} index labels; got {len(labels)}.")
    places = layout.places.take(layout.rows[[layout.target_of(label) for label in labels]])
    where = [
        f" ({x:.7g}, {y:.7g})" * places.mapped for x, y in places.in_named_units(places.coords)
    ]
    kind = places.index.name or "Row"
    return places, [f"{kind} {label}{at}" for label, at in zip(labels, where, strict=True)]


def maps_of_repeats(places: Places, panels: list[Panel], times: Floats, clock: Clock) -> Maps:
    """Split panels that hold `at_each_time` of the places."""
    parts = np.arange(len(times) * len(places.index)).reshape(len(times), -1)
    titles = list(map(clock.text, times))
    return [
        (places, panel.part(*each)) for panel in panels for each in zip(parts, titles, strict=True)
    ]


def maps_of_rows(
    places: Places, panels: list[Panel], times: Floats, chosen: bool, clock: Clock
) -> Maps:
    """Give each row to the nearest of the times; a time that was `chosen` takes only its own."""
    nearest = np.abs(np.nan_to_num(required(places.times))[:, None] - times).argmin(axis=1)
    maps = []
    for number, time in enumerate(times):
        own = places.complete & (places.times == time if chosen else nearest == number)
        if not own.any():
            raise ValueError(f"times: no row has the time {clock.text(time)}.")
        shown = required(places.times)[own]
        ends = dict.fromkeys(map(clock.text, (shown.min(), shown.max())))
        maps.append((places.take(own), np.flatnonzero(own), " to ".join(ends)))
    return [(some, panel.part(rows, title)) for panel in panels for some, rows, title in maps]
