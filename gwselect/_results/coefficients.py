"""What every result has: labelled coefficients at places, as tables and as maps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Floats, Mask, required
from gwselect._data.column_names import pick_columns
from gwselect._data.coordinates import Places
from gwselect._data.times import Clock
from gwselect._engine import Layout
from gwselect._errors import check_choice, require
from gwselect._inference.significance import Correction
from gwselect._keyword_hints import explain_missing, with_keyword_hints
from gwselect._models.base import Model
from gwselect._plots import Picture, Style
from gwselect._plots.panels import Maps, Panel, panels_of
from gwselect._results import over_time

Terms = str | Sequence[str] | None

_UNCENTRED = 0.5  # A predictor's mean, in its standard deviations.


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(ABC):
    """Local coefficients at a set of places. Each table is a fresh copy of the model's arrays."""

    _layout: Layout
    _model: Model

    _attribute_hints: ClassVar[
        dict[str, str]
    ] = {}  # What other results have, and why this one does not.

    if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.
        __getattr__ = explain_missing

    def __setstate__(self, state: dict[str, Any]) -> None:
        # joblib can map arrays read-only, and the solvers would be compiled again for those.
        mapped = not state["_model"].design.sample.columns.flags.writeable
        vars(self).update(deepcopy(state) if mapped else state)

    def _table(self, values: Array, fill: Any = np.nan) -> pd.DataFrame:
        layout = self._layout
        values = layout.by_place(layout.by_column(values, fill), fill)
        return pd.DataFrame(values, layout.places.index.copy(), layout.column_names, copy=False)

    def _frame(self, values: Array, columns: Any) -> pd.DataFrame:
        """Label an array that has a row per target."""
        index = self._layout.places.index.copy()
        return pd.DataFrame(self._layout.by_place(values), index, columns, copy=False)

    def _by_name(self, values: Array, name: str) -> pd.Series:
        """Label an array that has a value per estimable column."""
        layout = self._layout
        return pd.Series(layout.by_column(values.copy()), layout.column_names, name=name)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._layout.by_place(values), self._layout.places.index.copy(), name=name)

    def _intervals(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        layout = self._layout
        bounds = np.stack([layout.by_column(lower), layout.by_column(upper)], axis=2)
        columns = pd.MultiIndex.from_product([layout.column_names, ["lower", "upper"]])
        return self._frame(bounds.reshape(len(bounds), len(columns)), columns)

    def _terms(self, terms: Terms) -> list[str]:
        known, observations = self._layout.column_names, self._model.design.observations
        if terms is None:
            return known
        named = [terms] if isinstance(terms, str) else terms
        masks = (pick_columns("terms", [name], observations) for name in named)
        picked = [known[j] for mask in masks for j in np.flatnonzero(mask)]
        if not picked:
            raise ValueError("terms is empty, so there is nothing to draw.")
        return list(dict.fromkeys(picked))

    def _draw(self, panels: list[Panel], style: Style) -> Picture:
        from gwselect._plots.maps import draw_maps

        places = self._layout.places
        if places.clock is None or not panels:
            return draw_maps([(places, panel) for panel in panels], style)
        times = over_time.shown_times(places, places.clock, None, len(panels) > 1)
        maps = over_time.maps_of_rows(places, panels, times, False, places.clock)
        return self._draw_series(maps, panels, style)

    def _draw_series(self, maps: Maps, panels: list[Panel], style: Style) -> Picture:
        """Draw each panel's maps over time, on a scale of its own."""
        from gwselect._plots.maps import draw_maps

        if len(maps) == len(panels):
            for i, (whole, (some, panel)) in enumerate(zip(panels, maps, strict=True)):
                title = ", ".join(filter(None, [whole.title, panel.title]))
                maps[i] = some, replace(panel, title=title)
            return draw_maps(maps, style)
        if style.ncols is None and len(panels) > 1:
            style = style._replace(ncols=len(maps) // len(panels))
        names = [f"{panel.title}\n{panel.label}".strip() for panel in panels]
        return draw_maps(maps, style, shared=names, frame=self._layout.places)

    @property
    @abstractmethod
    def params(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def selected(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def bse(self) -> pd.DataFrame: ...

    @property
    def params_standardized(self) -> pd.DataFrame:
        """The coefficients per standard deviation of their terms, over all the fit's rows.

        The response keeps its units. The intercept is the linear predictor at their means.
        """
        observations = self._model.design.observations
        table = self.params * observations.x.std(axis=0, ddof=1)
        if observations.intercept:
            table.iloc[:, 0] = self._intercept_at(self.params, observations.x.mean(axis=0))
        return table

    def _intercept_at(self, params: pd.DataFrame, x: Floats) -> Floats:
        """Return each place's linear predictor at one row of the design."""
        counted = self._layout.estimable & (x != 0)
        return params.to_numpy()[:, counted] @ x[counted]

    def _numbers(self) -> pd.DataFrame:
        """Return the columns of `to_frame` that a raster can hold."""
        table = pd.DataFrame(self._columns(), self._layout.places.index)
        return table.select_dtypes(["number", bool])

    def _columns(self) -> dict[str, Any]:
        return {
            f"{prefix}{name}": column.array
            for prefix, table in self._exported().items()
            for name, column in table.items()
        }

    def _exported(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `to_frame` by the prefix of their columns."""
        return {"coef_": self.params, "se_": self.bse}

    def _maps(self) -> tuple[str, ...]:
        """Return what `plot` can show."""
        return ("params", "params_standardized", "selected", "bse")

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
        places, columns = self._layout.places, self._columns()
        names = [f"{name}_coord" if name in columns else str(name) for name in places.axis_names]
        axes = places.in_named_units(places.coords).T.copy()
        where = dict(zip(names, axes, strict=True)) if places.mapped else {}
        if (clock := places.clock) is not None:
            name = clock.name or "time"
            stamps = clock.stamps(required(places.times)).array
            where[name + "_time" * (name in columns | where)] = stamps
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

    @with_keyword_hints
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
        figsize: tuple[float, float] | None = None,
        outline: Any = None,
        correction: Correction | None = None,
        alpha: float | None = None,
    ) -> Picture:
        """Draw maps: of polygons if the data has them, cells on a grid, and otherwise points.

        A fit with `time` gets small maps of each term on one scale, or lines for some `places`.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all of them.
        what : str
            A table with a column per term: "params", "params_standardized", "params_shrunk",
            "params_unshrunk", "selected", "bse", "tvalues" or "significant". Or one map: "resid",
            "std_resid", "fittedvalues", "cooks_distance", or a column of `local`. If a predictor
            is far from 0, the intercept's own map is taken at the predictors' means.
        ax : Axes, array of Axes, or Figure, optional
            Where to draw; one Axes per map.
        ncols : int, optional
            Maps in a row.
        limits : (low, high), optional
            The ends of the colour scale. By default it is symmetric about 0 if the values have
            both signs, and spans their range if not; a few outliers may lie beyond it.
        cmap : str or Colormap, optional
            Any of matplotlib's.
        times : a time or a list of them, optional
            When to map; by default at up to six times. What only an observed row has, such as
            a residual, is mapped for the rows of each period instead.
        places : list of index labels, optional
            Draw a line over time for the place of each of these rows, rather than maps.
        figsize : (width, height), optional
            Of the new figure, in inches.
        outline : GeoDataFrame, GeoSeries, shapely geometry or path, optional
            Borders or lines to draw over each map, in any CRS if the fit's is known.
        correction, alpha : optional
            For ``what="significant"``: the `method` and `alpha` of `significant`.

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
        clock, style = self._layout.places.clock, Style(ax, ncols, limits, cmap, figsize, outline)
        if correction is not None:
            check_choice("correction", correction, Correction)
        tests = {k: v for k, v in {"method": correction, "alpha": alpha}.items() if v is not None}
        if tests and what != "significant":
            raise ValueError('correction and alpha apply only to what="significant".')
        if clock is None:
            if times is not None or places is not None:
                raise ValueError("times and places apply only to a fit with time=.")
            return self._draw(self._panels(terms, what, **tests), style)
        if places is not None:
            if times is not None:
                raise ValueError("Give times for maps, or places for lines, but not both.")
            return self._lines(terms, what, places, clock, style)
        return self._draw_series(*self._maps_over_time(terms, what, times, clock, **tests), style)

    def _at_times(self, what: str, places: Places) -> "Coefficients | None":
        """Return the local models at other times, if this is a fit and they have `what`."""
        return None

    def _maps_over_time(
        self, terms: Terms, what: str, given: Any, clock: Clock, **tests: Any
    ) -> tuple[Maps, list[Panel]]:
        """Return the maps of each term in turn, and the panels that they were cut from."""
        check_choice("what", what, self._maps())
        own = self._layout.places
        times = over_time.shown_times(own, clock, given, len(self._terms(terms)) > 1)
        distinct = over_time.distinct_places(own)
        steady = given is None and self._model.constant_in_time
        repeated = over_time.at_each_time(distinct, times[-1:] if steady else times)
        if (local := self._at_times(what, repeated)) is None:
            panels = self._panels(terms, what, **tests)
            maps = over_time.maps_of_rows(own, panels, times, given is not None, clock)
        elif steady:
            panels = local._panels(terms, what)
            maps = [(distinct, replace(panel, title="")) for panel in panels]
        else:
            panels = local._panels(terms, what)
            maps = over_time.maps_of_repeats(distinct, panels, times, clock)
        return maps, panels

    def _lines(self, terms: Terms, what: str, labels: Any, clock: Clock, style: Style) -> Picture:
        from gwselect._plots.time_series import draw_time_series

        check_choice("what", what, self._maps())
        places, names = over_time.labelled_rows(self._layout, labels)
        times = over_time.line_times(self._layout.places)
        local = self._at_times(what, over_time.at_each_time(places, times))
        if local is None:
            raise ValueError(
                f"places draws a fit's local models through time, and these lack what={what!r}; "
                "or call plot on the fit itself."
            )
        stamps = clock.stamps(times).rename(clock.name or "time")
        return draw_time_series(local._panels(terms, what), stamps, names, what, style)

    def _panels(self, terms: Terms, what: str, **tests: Any) -> list[Panel]:
        check_choice("what", what, self._maps())
        values = self._signs(**tests) if what == "significant" else self._mapped(what)
        if isinstance(values, pd.Series):
            if terms is not None:
                raise ValueError(f"what={what!r} is one map for all terms, so leave terms out.")
            return panels_of(what, values.to_frame())
        terms = self._terms(terms)
        missing = self.params[terms].isna()
        dropped = ~(self.selected[terms] | missing)
        panels = panels_of(what, values[terms].astype(float).mask(missing), dropped)
        if what.startswith("params") and self._model.design.observations.intercept:
            intercept = self._layout.column_names[0]
            panels = [
                self._at_means(p, values, what) if p.title == intercept else p for p in panels
            ]
        return panels

    def _signs(self, **tests: Any) -> pd.DataFrame:
        """Return ±1 where a coefficient is significant, if `_maps` offers that."""
        raise NotImplementedError

    def _at_means(self, intercept: Panel, table: pd.DataFrame, what: str) -> Panel:
        """If a predictor is far from 0, a map of the raw intercept only mirrors its slope."""
        x, label = self._model.design.observations.x, "at the means"
        if what == "params_standardized":
            return replace(intercept, scale="amount", label=label)
        means = _means_at_reference(x, self._layout.estimable)
        if not (np.abs(means) > _UNCENTRED * x.std(axis=0))[1:].any():
            return intercept
        values = self._intercept_at(table, means)
        return replace(intercept, values=values, scale="amount", label=label)


def _means_at_reference(x: Floats, estimable: Mask) -> Floats:
    """Return the columns' means, but with every dummy at 0, also within its interactions."""
    present = x != 0
    dummies = estimable & (~present | (x == 1)).all(axis=0) & ~present.all(axis=0)
    means, on = np.zeros(x.shape[1]), present[:, dummies]
    for column in np.flatnonzero(estimable & ~dummies):
        # A column is nested in a dummy if it is 0 throughout one of the dummy's two sides.
        sides = on[present[:, column]]
        nested = sides.all(axis=0) | ~sides.any(axis=0)
        if (rows := ~on[:, nested].any(axis=1)).any():
            means[column] = x[rows, column].mean()
    return means
