"""Where a picture is drawn: on the user's axes, or on a figure made to fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gwselect._errors import check_count
from gwselect._plots.figure import new_figure

_MAP_INCHES, _SIDE_INCHES, _LINE_INCHES = 2.7, 5.0, 0.24
_MAX_COLUMNS = 100


def owns_figure(ax: Any) -> bool:
    """Whether the picture has a figure to itself."""
    return ax is None or isinstance(ax, Figure | SubFigure)


def given_axes(ax: Any, count: int, each: str) -> list[Axes]:
    axes = list(np.ravel(ax))
    if len(axes) < count or not isinstance(axes[0], Axes):
        raise ValueError(f"ax must hold {count} Axes, one per {each}; or choose fewer terms.")
    return axes[:count]


def canvas(
    ax: Any, count: int, ncols: int | None, proportion: float, shared: bool, side: int = 0
) -> tuple[Any, list[Axes]]:
    """Return a figure and `count` axes: the user's own, or a new grid of them.

    `proportion` is a panel's height over its width. If `shared`, room is left for one colour bar
    to a row of panels, and else for one beside each. With `side`, there is one more Axes, at the
    right and as high as the figure, with room for so many lines of text.
    """
    if not owns_figure(ax):
        axes = given_axes(ax, count, "map")
        return axes[0].get_figure(), axes
    if ncols is None:
        ncols = max(count, 1) if count <= 3 else int(np.ceil(np.sqrt(count)))
    ncols = check_count("ncols", ncols, 1, max(_MAX_COLUMNS, count))
    nrows, proportion = -(-count // ncols), float(np.clip(proportion, 0.25, 2))
    width = _MAP_INCHES * (1.5 if count == 1 else 1) / max(proportion, 1) ** 0.5
    width *= max(0.7 / proportion, 1) ** 0.5  # A flat map would leave its colour bar no height.
    bars = 0.85 * (1 if shared else ncols)
    size = ncols * (width + 0.1) + bars, nrows * (width * proportion + 0.5) + 0.5
    if not side:
        figure = new_figure(size) if ax is None else ax
        return figure, [figure.add_subplot(nrows, ncols, place + 1) for place in range(count)]
    widths = [size[0]] * bool(count) + [_SIDE_INCHES]
    height = max(size[1], _LINE_INCHES * side + 1.2)
    figure = new_figure((sum(widths), height)) if ax is None else ax
    *left, right = np.array(figure.subfigures(1, len(widths), width_ratios=widths), ndmin=1)
    axes = [left[0].add_subplot(nrows, ncols, place + 1) for place in range(count)]
    return figure, [*axes, right.add_subplot()]
