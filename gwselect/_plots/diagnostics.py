"""The page of diagnostic plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gwselect._plots import Style
from gwselect._plots.canvas import given_axes, owns_figure
from gwselect._plots.curves import ACCENT, INK, new_axes
from gwselect._plots.figure import new_figure
from gwselect._plots.maps import draw_maps
from gwselect._plots.panels import MapPanel, ScatterPanel

_PANEL_INCHES = 3.7, 3.2


def draw_page(panels: Sequence[ScatterPanel | MapPanel], ax: Any, outline: Any) -> Any:
    if owns_figure(ax):
        ncols = 3 if len(panels) != 4 else 2
        nrows = -(-len(panels) // ncols)
        size = ncols * _PANEL_INCHES[0], nrows * _PANEL_INCHES[1]
        figure = new_figure(size) if ax is None else ax
        axes = [figure.add_subplot(nrows, ncols, i + 1) for i in range(len(panels))]
    else:
        axes = given_axes(ax, len(panels), "panel")
    for axis, panel in zip(axes, panels, strict=True):
        if isinstance(panel, MapPanel):
            draw_maps([panel], Style(axis, outline=outline))
        else:
            _draw_scatter(new_axes(axis), panel)
    return axes[0].get_figure()


def _draw_scatter(axis: Axes, panel: ScatterPanel) -> None:
    x, y = panel.points
    faint, size = np.clip(25 / np.sqrt(len(x) + 1), 0.2, 0.8), np.clip(4000 / (len(x) + 1), 2, 16)
    axis.scatter(x, y, s=size, color="0.35", alpha=faint, linewidths=0, rasterized=len(x) > 2000)
    if panel.zero:
        axis.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    if 0 < panel.limit < np.inf:
        axis.set_ylim(*np.clip(axis.get_ylim(), -panel.limit, panel.limit))
    colour = ACCENT if panel.flagged else INK
    if panel.line is not None:
        axis.plot(*panel.line, color=colour, linewidth=1.5)
    if panel.means is not None:
        axis.plot(*panel.means, "o", color="black", markerfacecolor="white", markersize=4)
    for count, position in enumerate(sorted(panel.named, key=x.__getitem__)):
        label, side = panel.named[position], count % 2  # Neighbours' labels go to opposite sides.
        axis.plot(x[position], y[position], "o", color=ACCENT, markersize=4)
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
        axis.annotate(
            label,
            (x[position], y[position]),
            (4 - 8 * side, 0),
            va="center",
            ha=("left", "right")[side],
            **style,
        )
    axis.set_title(
        panel.title, fontsize=11, color=colour if panel.flagged else "k", parse_math=False
    )
    axis.set_xlabel(panel.labels[0], parse_math=False)
    axis.set_ylabel(panel.labels[1], parse_math=False)
    axis.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
