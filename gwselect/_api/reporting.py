"""`summary` and `plot_comparison`."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._arrays import required
from gwselect._keyword_hints import with_keyword_hints
from gwselect._plots import Picture, Style
from gwselect._progress import in_notebook
from gwselect._results.coefficients import Coefficients
from gwselect._results.map_panels import View
from gwselect._results.regression import Regression


def summary(fit: Regression, *, exp: bool = False) -> None:
    """Print a fit's summary, or show it as HTML in a notebook.

    Parameters
    ----------
    fit : GWRFit, MultiscaleFit or SVCPFit
        ``fit.summary()`` returns the summary instead, with text, HTML and LaTeX forms.
    exp : bool
        Whether to add tables of rate or odds ratios.

    Examples
    --------
    >>> from gwselect import datasets, gwr, summary
    >>> summary(gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y")))
    Geographically weighted regression
    ...
    """
    if not isinstance(fit, Regression):
        raise ValueError(f"summary needs a fitted model; got {type(fit).__name__}.")
    if in_notebook():
        sys.modules["IPython"].display.display(fit.summary(exp=exp))
    else:
        print(fit.summary(exp=exp))


@with_keyword_hints
def plot_comparison(
    fits: Mapping[Any, Coefficients],
    term: str,
    *,
    what: str = "params",
    ax: Any = None,
    ncols: int | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    figsize: tuple[float, float] | None = None,
    outline: Any = None,
) -> Picture:
    """Map one term from several fits, on a common colour scale.

    Parameters
    ----------
    fits : dict
        The fits, by the title to give each map. A fit with `time` is shown at its last time; for
        another time, pass ``fit.at(coords, time=...)``.
    term : str
        The name of the coefficient to map.
    what, ax, ncols, limits, cmap, figsize, outline
        As in `GWRFit.plot`.

    Returns
    -------
    Figure or Axes

    Examples
    --------
    >>> from gwselect import datasets, gwr, plot_comparison
    >>> data = datasets.load_columbus()
    >>> fits = {p: gwr("CRIME ~ INC", data, ("X", "Y"), penalty=p) for p in ("none", "lasso")}
    >>> [axes.get_title() for axes in plot_comparison(fits, "INC").axes[:2]]
    ['none', 'lasso']
    """
    from gwselect._plots.maps import draw_maps

    if not (
        isinstance(fits, Mapping)
        and fits
        and all(isinstance(f, Coefficients) for f in fits.values())
    ):
        raise ValueError('fits must be a dict of titles and fits, such as {"GWR": fit, ...}.')
    maps, view = [], View(what, margins=False)
    for title, fit in fits.items():
        panel, *others = fit._panels(term, view)
        if others:
            raise ValueError(
                f"{term!r} has several coefficients; name one, such as {panel.title!r}."
            )
        places, name = fit._layout.places, f"{panel.title}\n{panel.label}".strip()
        if places.clock is not None and np.ptp(times := required(places.times)[places.complete]):
            last = places.clock.stamps(np.array([times.max()]))
            places, panel = fit._maps_over_time(term, view, last, places.clock)[0][0]
            title = f"{title}, {panel.title}"
        maps.append((places, replace(panel, title=str(title))))
    return draw_maps(maps, Style(ax, ncols, limits, cmap, figsize, outline), shared=[name])
