"""What every result has: labelled coefficients at places, as tables and as maps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Floats
from gwselect._data.coordinates import Places
from gwselect._data.terms import pick_terms
from gwselect._data.times import Clock
from gwselect._engine import Layout
from gwselect._errors import check_choice, require
from gwselect._models.base import Model
from gwselect._plots import Picture
from gwselect._plots.panels import Panel, panels_of
from gwselect._results import over_time
from gwselect._results.over_time import Maps

Terms = str | Sequence[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """Turns the engine's arrays into fresh tables, so that a result cannot be changed."""

    _layout: Layout
    _model: Model

    def _table(self, values: Array, fill: Any = np.nan) -> pd.DataFrame:
        layout = self._layout
        values = layout.by_place(layout.by_term(values, fill), fill)
        return pd.DataFrame(values, layout.places.index.copy(), layout.terms, copy=False)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._layout.by_place(values), self._layout.places.index.copy(), name=name)

    def _intervals(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        layout = self._layout
        bounds = np.stack([layout.by_term(lower), layout.by_term(upper)], axis=2)
        columns = pd.MultiIndex.from_product([layout.terms, ["lower", "upper"]])
        values = layout.by_place(bounds.reshape(len(bounds), len(columns)))
        return pd.DataFrame(values, layout.places.index.copy(), columns, copy=False)

    def _terms(self, terms: Terms) -> list[str]:
        known, observations = self._layout.terms, self._model.design.observations
        if terms is None:
            return known
        named = [terms] if isinstance(terms, str) else terms
        masks = (pick_terms("terms", [name], observations) for name in named)
        picked = [known[j] for mask in masks for j in np.flatnonzero(mask)]
        if not picked:
            raise ValueError("terms is empty, so there is nothing to draw.")
        return list(dict.fromkeys(picked))

    def _draw(self, panels: list[Panel], ax: Any, **options: Any) -> Picture:
        from gwselect._plots.maps import draw_maps

        places = self._layout.places
        if places.clock is None or not panels:
            return draw_maps([(places, panel) for panel in panels], ax, **options)
        times = over_time.shown_times(places, places.clock, None, len(panels) > 1)
        maps = over_time.maps_of_rows(places, panels, times, False, places.clock)
        return self._draw_series(maps, panels, ax, **options)

    def _draw_series(
        self, maps: Maps, panels: list[Panel], ax: Any, ncols: int | None, **options: Any
    ) -> Picture:
        """Draw each panel's maps over time, on a scale of its own."""
        from gwselect._plots.maps import draw_maps

        if len(maps) == len(panels):
            titles = (
                ", ".join(filter(None, [a.title, b.title]))
                for a, (_, b) in zip(panels, maps, strict=True)
            )
            maps = [
                (some, replace(panel, title=title))
                for (some, panel), title in zip(maps, titles, strict=True)
            ]
            return draw_maps(maps, ax, ncols, **options)
        if ncols is None and len(panels) > 1:
            ncols = len(maps) // len(panels)
        names = [f"{panel.title} {panel.label}".strip() for panel in panels]
        return draw_maps(maps, ax, ncols, **options, shared=names, frame=self._layout.places)


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(Labelled, ABC):
    """Local coefficients at a set of places."""

    @property
    @abstractmethod
    def params(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def selected(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def bse(self) -> pd.DataFrame: ...

    def _exported(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `to_frame` by the prefix of their columns."""
        return {"coef_": self.params, "se_": self.bse}

    def _maps(self) -> tuple[str, ...]:
        """Return what `plot` can show."""
        return ("params", "selected", "bse")

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        return getattr(self, what)

    def to_frame(self) -> pd.DataFrame:
        """Return all local results, a row per place.

        Returns
        -------
        DataFrame
            The coordinates and any time; ``coef_<term>``, ``se_<term>`` and so on; then the rest.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"))
        >>> list(fit.to_frame())[:5]
        ['X', 'Y', 'coef_Intercept', 'coef_INC', 'se_Intercept']
        """
        places = self._layout.places
        columns = {
            f"{prefix}{name}": column.array
            for prefix, table in self._exported().items()
            for name, column in table.items()
        }
        names = [f"{name}_coord" if name in columns else str(name) for name in places.axis_names]
        axes = places.in_named_units(places.coords).T.copy()
        where = dict(zip(names, axes, strict=True)) if places.mapped else {}
        if (clock := places.clock) is not None:
            name = clock.name or "time"
            where[name + "_time" * (name in columns | where)] = clock.stamps(places.times).array
        return pd.DataFrame(where | columns, places.index)

    def to_geodataframe(self) -> pd.DataFrame:
        """Return `to_frame` with the data's geometry and CRS, or else with points.

        Returns
        -------
        GeoDataFrame

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("PctPov ~ PctBlack", datasets.load_georgia(geometry=True))
        >>> fit.to_geodataframe().crs.is_projected
        True
        """
        geopandas, places = require("geopandas", "geo"), self._layout.places
        places.check_mapped("A GeoDataFrame")
        if places.geometry is not None:
            return geopandas.GeoDataFrame(self.to_frame(), geometry=places.geometry.copy())
        points = geopandas.points_from_xy(*places.coords.T, crs=places.known_crs)
        points[np.isnan(places.coords).any(axis=1)] = None
        return geopandas.GeoDataFrame(self.to_frame(), geometry=points)

    def plot(
        self,
        terms: Terms = None,
        *,
        what: str = "params",
        ax: Any = None,
        ncols: int | None = None,
        limits: tuple[float, float] | None = None,
        cmap: Any = None,
        times: Any = None,
        places: Any = None,
    ) -> Picture:
        """Draw maps: of polygons if the data has them, cells on a grid, and otherwise points.

        A fit with `time` gets small maps of each term on one scale, or lines for some `places`.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all of them.
        what : str
            A table with a column per term: "params", "params_shrunk", "params_unshrunk",
            "selected", "bse", "tvalues" or "significant". Or one map: "resid", "std_resid",
            "fittedvalues", "cooks_distance", or a column of `local`.
        ax : Axes, array of Axes, or Figure, optional
            Where to draw; one Axes per map.
        ncols : int, optional
            Maps in a row.
        limits : (low, high), optional
            The ends of the colour scale. By default a few wild values are let run off it.
        cmap : str or Colormap, optional
        times : a time or a list of them, optional
            When to map; by default at up to six times. What only an observed row has, such as
            a residual, is mapped for the rows of each period instead.
        places : list of index labels, optional
            Draw a line over time for the place of each of these rows, rather than maps.

        Returns
        -------
        Figure or Axes
            `ax` if it was given, otherwise a new figure.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.plot("INC").axes[0].get_title()
        'INC'
        """
        clock, options = self._layout.places.clock, {"limits": limits, "cmap": cmap}
        if clock is None:
            if times is not None or places is not None:
                raise ValueError("times and places apply only to a fit with time=.")
            return self._draw(self._panels(terms, what), ax, ncols=ncols, **options)
        if places is not None:
            if times is not None:
                raise ValueError("Give times for maps, or places for lines, but not both.")
            return self._lines(terms, what, places, clock, ax, ncols, limits)
        maps, panels = self._maps_over_time(terms, what, times, clock)
        return self._draw_series(maps, panels, ax, ncols, **options)

    def _anywhen(self, what: str, places: Places) -> "Coefficients | None":
        """Return the local models at other times, if this is a fit and they have `what`."""
        return None

    def _maps_over_time(
        self, terms: Terms, what: str, given: Any, clock: Clock
    ) -> tuple[Maps, list[Panel]]:
        """Return the maps of each term in turn, and the panels that they were cut from."""
        check_choice("what", what, self._maps())
        own = self._layout.places
        times = over_time.shown_times(own, clock, given, len(self._terms(terms)) > 1)
        distinct, steady = over_time.distinct_places(own), given is None and self._model.steady
        repeated = over_time.at_each_time(distinct, times[-1:] if steady else times)
        if (local := self._anywhen(what, repeated)) is None:
            panels = self._panels(terms, what)
            maps = over_time.maps_of_rows(own, panels, times, given is not None, clock)
        elif steady:
            panels = local._panels(terms, what)
            maps = [(distinct, replace(panel, title="")) for panel in panels]
        else:
            panels = local._panels(terms, what)
            maps = over_time.maps_of_repeats(distinct, panels, times, clock)
        return maps, panels

    def _lines(self, terms: Terms, what: str, labels: Any, clock: Clock, *drawing: Any) -> Picture:
        from gwselect._plots.courses import draw_courses

        check_choice("what", what, self._maps())
        places, names = over_time.labelled_rows(self._layout, labels)
        times = over_time.line_times(self._layout.places)
        local = self._anywhen(what, over_time.at_each_time(places, times))
        if local is None:
            raise ValueError(
                f"places draws a fit's local models through time, and these lack what={what!r}; "
                "or call plot on the fit itself."
            )
        stamps = clock.stamps(times).rename(clock.name or "time")
        return draw_courses(local._panels(terms, what), stamps, names, what, *drawing)

    def _panels(self, terms: Terms, what: str) -> list[Panel]:
        check_choice("what", what, self._maps())
        values = self._mapped(what)
        if isinstance(values, pd.Series):
            if terms is not None:
                raise ValueError(f"what={what!r} is one map for all terms, so leave terms out.")
            return panels_of(what, values.to_frame())
        terms = self._terms(terms)
        missing = self.params[terms].isna()
        return panels_of(
            what, values[terms].astype(float).mask(missing), ~(self.selected[terms] | missing)
        )
