"""What every result has: labelled coefficients at places, as tables and as maps."""

from dataclasses import dataclass, replace
from typing import Any

from gwselect._data.coordinates import Places
from gwselect._data.times import Clock
from gwselect._errors import check_choice
from gwselect._inference.significance import Correction
from gwselect._keyword_hints import with_keyword_hints
from gwselect._plots import Picture, Style
from gwselect._plots.panels import Beside, EffectPanel, Maps, Panel
from gwselect._results import over_time
from gwselect._results.map_panels import ESTIMATES, MapPanels, View
from gwselect._results.tables import Terms

_NOTHING = Beside()


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(MapPanels):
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
        exp: bool = False,
        mark: bool = False,
        values: Any = None,
    ) -> Picture:
        """Draw maps: of polygons if the data has them, cells on a grid, and otherwise points.

        For a fit with `time`, each coefficient gets a series of small maps on one colour scale; or,
        with `places`, lines over time.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to map. By default all of them, except that the constant coefficients then
            share one panel of estimates and intervals, and non-linear effects are drawn as curves.
        what : str
            What to map. These give a map for each coefficient: "params", "params_standardized",
            "params_shrunk", "params_unshrunk", "selected", "bse", "tvalues" and "significant".
            These give one map: "resid", "cv_resid", "std_resid", "fittedvalues", "cooks_distance",
            and the columns of `local`. If a predictor's values are far from 0, the intercept is
            mapped at the predictors' means. Standardised slopes share one colour scale.
        ax : Axes, array of Axes, or Figure, optional
            Where to draw; one Axes per map, and then every term is mapped.
        ncols : int, optional
            Maps in a row.
        limits : (low, high), optional
            The ends of the colour scale. By default it is symmetric about 0 if the values have both
            signs, and spans their range if not; a few outliers may lie beyond it. It also covers
            the average coefficient ± the half-width of a typical local 95% interval, which are
            marked beside the colour bar.
        cmap : str or Colormap, optional
            Any of matplotlib's.
        times : a time or a list of them, optional
            The times to map; by default up to six. A quantity that exists only at observed rows,
            such as a residual, is mapped for the rows of each period instead.
        places : list of index labels, optional
            Draw a line over time for the place of each of these rows, rather than maps.
        figsize : (width, height), optional
            Of the new figure, in inches.
        outline : GeoDataFrame, GeoSeries, shapely geometry or path, optional
            Borders or lines to draw over each map, in any CRS if the fit's is known.
        correction, alpha : optional
            For ``what="significant"``: the `method` and `alpha` of `significant`.
        exp : bool
            Whether to show rate or odds ratios, in which `limits` are then given too.
        mark : bool
            Whether to stipple the places where a coefficient differs from its average over the
            map, at a false discovery rate of 5%.
        values : Series, DataFrame, array, or names of the data's columns, optional
            Numbers of your own to map instead, one for each row.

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
        from gwselect._plots.canvas import owns_figure
        from gwselect._plots.maps import draw_maps

        clock, style = self._layout.places.clock, Style(ax, ncols, limits, cmap, figsize, outline)
        view = self._view(what, exp, mark, correction, alpha)
        if clock is None and (times is not None or places is not None):
            raise ValueError("times and places apply only to a fit with time=.")
        if values is not None:
            if terms is not None or places is not None or view != View():
                raise ValueError(
                    "values is mapped as it is, and cannot be combined with terms, what, places, "
                    "exp or mark. Leave those out."
                )
            return self._draw(self._of_values(values), style, times)
        if clock is not None and places is not None:
            if times is not None:
                raise ValueError("Give times for maps, or places for lines, but not both.")
            return self._lines(terms, view, places, clock, style)
        beside = _NOTHING
        if terms is None and what in ESTIMATES and owns_figure(ax):
            terms, beside = self._split(view)
            if not terms:
                return draw_maps([], style, beside=beside)
        if clock is None:
            maps = [(self._layout.places, panel) for panel in self._panels(terms, view)]
            return draw_maps(maps, style, beside=beside)
        return self._draw_series(*self._maps_over_time(terms, view, times, clock), style, beside)

    def _view(self, what: str, exp: bool, mark: bool, correction: Any, alpha: Any) -> View:
        check_choice("what", what, self._maps())
        check_choice("mark", mark, (True, False))
        if correction is not None:
            check_choice("correction", correction, Correction)
        tests = {k: v for k, v in {"method": correction, "alpha": alpha}.items() if v is not None}
        if tests and what != "significant":
            raise ValueError('correction and alpha apply only to what="significant".')
        ratio = self._ratio_name(exp)
        if (ratio and not what.startswith("params")) or (mark and what not in ESTIMATES):
            raise ValueError(f"exp and mark apply to the coefficients, and not to what={what!r}.")
        return View(what, ratio, mark, tests or None)

    def _split(self, view: View) -> tuple[list[str], Beside]:
        """Return the columns that are worth a map, and the panels that show the others."""
        if self._model.whole_map_effects is None:
            return self._layout.column_names, _NOTHING
        flat, (curves, covered) = self._flat_columns(), self._curves()
        if view.ratio:
            curves = [replace(each, ratio=True, label=view.ratio.capitalize()) for each in curves]
        constants = self._constants([name for name in flat if name not in covered], view)
        mapped = [name for name in self._layout.estimable_names if name not in flat]
        return mapped, Beside(tuple(curves), constants)

    def _curves(self) -> tuple[list[EffectPanel], list[str]]:
        """Return the curves, if this is a fit, and the columns that they stand for."""
        return [], []

    def _draw(self, panels: list[Panel], style: Style, given: Any = None) -> Picture:
        from gwselect._plots.maps import draw_maps

        places = self._layout.places
        if places.clock is None or not panels:
            return draw_maps([(places, panel) for panel in panels], style)
        times = over_time.shown_times(places, places.clock, given, len(panels) > 1)
        maps = over_time.maps_of_rows(places, panels, times, given is not None, places.clock)
        return self._draw_series(maps, panels, style)

    def _draw_series(
        self, maps: Maps, panels: list[Panel], style: Style, beside: Beside = _NOTHING
    ) -> Picture:
        """Draw each panel's maps over time, on a scale of its own."""
        from gwselect._plots.maps import draw_maps

        if len(maps) == len(panels):
            for i, (whole, (some, panel)) in enumerate(zip(panels, maps, strict=True)):
                title = ", ".join(filter(None, [whole.title, panel.title]))
                maps[i] = some, replace(panel, title=title)
            return draw_maps(maps, style, beside=beside)
        if style.ncols is None and (len(panels) > 1 or any(beside)):
            style = style._replace(ncols=len(maps) // len(panels))
        names = [f"{panel.title}\n{panel.label}".strip() for panel in panels]
        return draw_maps(maps, style, shared=names, frame=self._layout.places, beside=beside)

    def _at_times(self, what: str, places: Places) -> "Coefficients | None":
        """Return the local models at other times, if this is a fit and they have `what`."""
        return None

    def _maps_over_time(
        self, terms: Terms, view: View, given: Any, clock: Clock
    ) -> tuple[Maps, list[Panel]]:
        """Return the maps of each term in turn, and the panels that they were cut from."""
        check_choice("what", view.what, self._maps())
        own = self._layout.places
        times = over_time.shown_times(own, clock, given, len(self._terms(terms)) > 1)
        distinct = over_time.distinct_places(own)
        steady = given is None and self._model.constant_in_time
        repeated = over_time.at_each_time(distinct, times[-1:] if steady else times)
        if (local := self._at_times(view.what, repeated)) is None:
            panels = self._panels(terms, view)
            maps = over_time.maps_of_rows(own, panels, times, given is not None, clock)
        elif steady:
            panels = local._panels(terms, view)
            maps = [(distinct, replace(panel, title="")) for panel in panels]
        else:
            panels = local._panels(terms, view)
            maps = over_time.maps_of_repeats(distinct, panels, times, clock)
        return maps, panels

    def _lines(self, terms: Terms, view: View, labels: Any, clock: Clock, style: Style) -> Picture:
        from gwselect._plots.time_series import draw_time_series

        if view.ratio or view.mark:
            raise ValueError("exp and mark apply to maps, and not to the lines of places.")
        what, view = view.what, view._replace(margins=False)
        places, names = over_time.labelled_rows(self._layout, labels)
        times = over_time.line_times(self._layout.places)
        local = self._at_times(what, over_time.at_each_time(places, times))
        if local is None:
            raise ValueError(
                f"places draws a fit's local models through time, which is not possible here for "
                f"what={what!r}. Leave places out, or choose another what. If this is the result "
                "of at(), call plot on the fit itself."
            )
        stamps = clock.stamps(times).rename(clock.name or "time")
        return draw_time_series(local._panels(terms, view), stamps, names, what, style)
