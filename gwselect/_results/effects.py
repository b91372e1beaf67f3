"""A predictor's effect over its range: as a table, and as a picture."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.coordinates import Places
from gwselect._data.rasters import is_raster
from gwselect._engine import Layout, Targets
from gwselect._errors import AliasedTermWarning, GWSelectWarning, check_alpha, warn
from gwselect._findings import counted, report
from gwselect._keyword_hints import with_keyword_hints
from gwselect._memory import check_memory
from gwselect._models.goodness import Dispersion, StandardErrors
from gwselect._plots import Picture, on_figure
from gwselect._plots.panels import EffectPanel
from gwselect._results.coefficients import Coefficients
from gwselect._results.effect_rows import EffectRows
from gwselect._results.tables import Terms

_COLUMNS = ("estimate", "se", "lower", "upper")
_MOST_LINES = 20
_IMPLAUSIBLE = 3  # An effect, over the whole range of the fitted linear predictor.
_EXTRAPOLATED = (
    "The local models are extrapolating to values of the predictor that do not occur among their "
    "neighbours. For one curve over the whole map, pass the term as constant=, or use s() in "
    "multiscale_gwr."
)


class _Chosen(NamedTuple):
    """The places of `at`."""

    layout: Layout
    targets: Targets


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Coefficients):
    """What a fit says of each predictor, over all the terms that use it."""

    def effect(
        self,
        term: str,
        at: Any = None,
        *,
        alpha: float = 0.05,
        time: Any = None,
        distances: Any = None,
    ) -> pd.DataFrame:
        """Return a predictor's effect over its range, or a factor's at each level, with a band.

        The effect is on the link scale, and is centred to average 0 over the fitted rows.

        Parameters
        ----------
        term : str
            A column of the data, or a term that uses just one, such as ``"log(x)"``. The effect is
            the sum of every term that uses the column. In an interaction the other predictors are
            held at their mean, or their most common level.
        at : places, optional
            Where to evaluate the effect: places as for the method `at`, or one pair of coordinates.
            By default each coefficient is averaged over the places of the fitted rows, and the band
            is the confidence band of that average.
        alpha : float
            One minus the confidence level of the band, which is pointwise.
        time, distances : optional
            Of the places in `at`, for a fit that has them.

        Returns
        -------
        DataFrame
            The predictor's values under its name, then ``estimate``, ``se``, ``lower`` and
            ``upper``. With `at`, a block of rows for each place, whose label is in ``place``.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ log(INC) + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> list(fit.effect("INC"))
        ['INC', 'estimate', 'se', 'lower', 'upper']
        >>> fit.effect("INC", at=[(35, 35), (40, 30)]).shape
        (200, 6)
        """
        check_alpha(alpha)
        source = EffectRows(self._model.design)
        name, chosen = source.predictor("term", term), self._chosen(at, time, distances)
        values, numbers = self._effect(source, name, chosen, alpha)
        columns: dict[Any, Any] = {}
        if chosen is not None:
            columns["place"] = chosen.layout.places.index.to_flat_index().repeat(len(values))
        heading = f"{name}_value" if name in (*columns, *_COLUMNS) else name
        columns[heading] = values.array.take(np.tile(np.arange(len(values)), numbers.shape[1]))
        return pd.DataFrame(columns | dict(zip(_COLUMNS, map(np.ravel, numbers), strict=True)))

    @with_keyword_hints
    def plot_effect(
        self,
        terms: Terms = None,
        at: Any = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
        alpha: float = 0.05,
        time: Any = None,
        distances: Any = None,
    ) -> Picture:
        """Plot each predictor's `effect`: a line with its band, or a point for each level.

        Parameters
        ----------
        terms : str or list of str, optional
            Predictors, as for `effect`. By default, all of them.
        at : places, optional
            Draw a line for each, up to 20, rather than the average over the map.
        ax : Axes, array of Axes, or Figure, optional
            Where to draw; one Axes per predictor.
        figsize : (width, height), optional
            Of the new figure, in inches.
        alpha, time, distances : optional
            As for `effect`.

        Returns
        -------
        Figure or Axes
            `ax` if it was given, otherwise a new figure.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ log(INC) + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> [axis.get_xlabel() for axis in fit.plot_effect().axes]
        ['INC', 'HOVAL']
        """
        from gwselect._plots.effects import draw_effects

        check_alpha(alpha)
        design = self._model.design
        source, names = EffectRows(design), design.observations.effect_predictors
        if terms is not None:
            named = terms if pd.api.types.is_list_like(terms) else [terms]
            names = list(dict.fromkeys(source.predictor("terms", each) for each in named))
        if not names:
            lacking = "The formula has no predictors" if terms is None else "terms is empty"
            raise ValueError(f"{lacking}, so there is nothing to draw.")
        chosen = self._chosen(at, time, distances)
        labels = [] if chosen is None else _legend_labels(chosen.layout.places)
        with _each_warning_once():
            panels = [self._effect_panel(source, name, chosen, alpha) for name in names]
        picture = draw_effects(panels, labels, on_figure(ax, figsize))
        return picture if ax is None else ax

    def _effect_panel(
        self, source: EffectRows, name: Any, chosen: _Chosen | None, alpha: float
    ) -> EffectPanel:
        design = self._model.design
        values, (estimate, _, lower, upper) = self._effect(source, name, chosen, alpha)
        observed = None if source.is_factor(name) else design.observations.variables[name]
        link = design.sample.family.link
        label = "Effect" if link.is_identity else f"Effect ({link.name} scale)"
        return EffectPanel(str(name), values, estimate, lower, upper, observed, label)

    def _curves(self) -> tuple[list[EffectPanel], list[str]]:
        """A predictor has a curve if it is in ``s()``, or in a basis such as ``ns()``."""
        design, source = self._model.design, EffectRows(self._model.design)
        terms, names = design.sample.terms, design.layout.estimable_names
        bases = [term for term, own in terms.items() if len(own) > 1 and ":" not in term]
        panels: dict[Any, EffectPanel] = {}
        covered = []
        for term in [*self._model.curved_terms, *bases]:
            # A term of several predictors has no one curve, and keeps its coefficients.
            with suppress(ValueError), _each_warning_once():
                if not source.is_factor(name := source.predictor("term", term)):
                    panels[name] = panels.get(name) or self._effect_panel(source, name, None, 0.05)
                    covered += [names[j] for j in terms.get(term, ())]
        return list(panels.values()), covered

    def _chosen(self, at: Any, time: Any, distances: Any) -> _Chosen | None:
        design = self._model.design
        if is_raster(at):
            raise ValueError("at takes a table or pairs of coordinates, and not a raster.")
        if at is None and (distances is None or design.layout.places.mapped):
            for name, value in {"time": time, "distances": distances}.items():
                if value is not None:
                    raise ValueError(f"{name} describes the places in at, so at is needed too.")
            return None
        return _Chosen(*design.at(at, time, distances))

    def _effect(
        self, source: EffectRows, name: Any, chosen: _Chosen | None, alpha: float
    ) -> tuple[pd.Series, Floats]:
        """Return the predictor's values, and `_COLUMNS` shaped (4, places, values)."""
        sweep, places = source.sweep(name), None if chosen is None else chosen.targets
        if places is not None:
            size = len(places) * (16 * len(sweep.values) + 4 * self._model.design.sample.p**2)
            check_memory(size, f"An effect at {len(places):,} places", "Ask for fewer at a time.")
        found = self._model.contrasts(sweep.rows, sweep.reference, places)
        bounds = StandardErrors(found.se, Dispersion(dof=found.dof)).bounds(found.estimate, alpha)
        numbers = np.where(sweep.unknown, np.nan, np.stack([found.estimate, found.se, *bounds]))
        text = f"At {{count}} values the effect of {name} is NaN, because it depends on an aliased "
        text += "coefficient, which cannot be estimated."
        report(counted("aliased", sweep.unknown, text, "", AliasedTermWarning, term=str(name)))
        limit = _IMPLAUSIBLE * (np.nanmax(self._model.eta) - np.nanmin(self._model.eta))
        text = f"At {{count}} values the effect of {name} is far beyond any fitted value."
        implausible = (np.abs(numbers[0]) > limit).any(axis=0) & (limit > 0)
        report(counted("implausible_effect", implausible, text, _EXTRAPOLATED, term=str(name)))
        if chosen is not None:
            numbers = chosen.layout.by_place(numbers.swapaxes(0, 1)).swapaxes(0, 1)
        return sweep.values, numbers


def _legend_labels(places: Places) -> list[str]:
    """Name each place by its label, unless that is only its position, and its coordinates."""
    if len(places.index) > _MOST_LINES:
        raise ValueError(
            f"at has {len(places.index):,} places, and a plot has room for {_MOST_LINES}. "
            "For a table of them all, use effect()."
        )
    numbered = places.mapped and places.index.equals(pd.RangeIndex(len(places.index)))
    parts = [] if numbered else [list(map(str, places.index))]
    if places.mapped:
        pairs = places.in_named_units(places.coords)[:, :: -1 if places.latitude_first else 1]
        parts.append([f"({first:.7g}, {second:.7g})" for first, second in pairs])
    if places.clock is not None and places.times is not None:
        parts.append([places.clock.text(t) if t == t else "" for t in places.times])
    return [" ".join(each) for each in zip(*parts, strict=True)]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """What is wrong at a place is the same for every predictor."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GWSelectWarning)
        yield
    for each in {str(each.message): each for each in caught}.values():
        if isinstance(warning := each.message, GWSelectWarning):
            warn(str(warning), type(warning), warning._finding)
        else:
            warnings.warn_explicit(warning, each.category, each.filename, each.lineno)
