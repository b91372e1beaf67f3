"""Pictures. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:  # matplotlib is imported only once something is drawn.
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
    if (
        np.shape(figsize) != (2,)
        or np.asarray(figsize).dtype.kind not in "iuf"
        or min(figsize) <= 0
    ):
        raise ValueError(f"figsize must be (width, height) in inches; got {figsize!r}.")
    from matplotlib import pyplot

    return pyplot.figure(figsize=tuple(figsize), layout="constrained")
