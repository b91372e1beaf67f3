"""Plots. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from gwselect._memory import check_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Picture: TypeAlias = "Figure | Axes"


class Style(NamedTuple):
    """The arguments of `plot` that say how to draw, rather than what."""

    ax: Any = None
    ncols: int | None = None
    limits: Any = None
    cmap: Any = None
    figsize: Any = None
    outline: Any = None


def on_figure(ax: Any, figsize: Any) -> Any:
    """Return what to draw on: a new figure, if the user has given its size."""
    if figsize is None:
        return ax
    if ax is not None:
        raise ValueError("figsize is for a new figure, so give it or ax, but not both.")
    is_pair = np.shape(figsize) == (2,) and np.asarray(figsize).dtype.kind in "iuf"
    if not (is_pair and all(0 < inches < np.inf for inches in figsize)):
        raise ValueError(f"figsize must be (width, height) in inches; got {figsize!r}.")
    from matplotlib import pyplot

    from gwselect._plots.figure import new_figure

    width, height = (float(inches) * pyplot.rcParams["figure.dpi"] for inches in figsize)
    what = f"A figure of {width:,.0f} × {height:,.0f} pixels"
    check_memory(width * height, what, "Give figsize in inches, such as (8, 6).")
    return new_figure(tuple(figsize))
