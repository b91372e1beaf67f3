"""Panels of maps."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gwselect._arrays import Floats
from gwselect._data.coordinates import Places
from gwselect._errors import check_count
from gwselect._plots.panels import Panel
from gwselect._plots.shapes import Shapes

_COLOURS = {"signed": "RdBu_r", "amount": "viridis", "share": "viridis"}
_CLASSES = {
    "selection": {1: ("selected", "#1b7837")},
    "significance": {
        1: ("significantly positive", "#b2182b"),
        -1: ("significantly negative", "#2166ac"),
        0: ("not significant", "#f7f7f7"),
    },
}
_DROPPED = "#a6a6a6"
_HATCH = "xxxxxx"
_MAP_INCHES = 2.7


def draw_maps(
    maps: list[tuple[Places, Panel]],
    ax: Any,
    ncols: int | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    shared: list[str] | None = None,
    frame: Places | None = None,
) -> Any:
    """Draw each panel; `shared` names the colour scales of equal runs of them.

    With a `frame`, every map has the extent of those places.
    """
    if not maps:
        raise ValueError("There is nothing to draw for these terms.")
    check_limits(limits)
    shapes = {id(places): places for places, _ in maps}
    marks = {key: Shapes.of(places) for key, places in shapes.items()}
    if frame is not None and len(marks) > 1:
        corners = Shapes.of(frame.take(frame.complete)).corners
        marks = {key: each._replace(corners=corners) for key, each in marks.items()}
    figure, axes = canvas(ax, len(maps), ncols, marks[id(maps[0][0])].proportion, bool(shared))
    legend: dict[str, Any] = {}
    run = len(maps) // len(shared) if shared else 1
    for number, first in enumerate(range(0, len(maps), run)):
        own, own_axes = maps[first : first + run], axes[first : first + run]
        pooled = replace(own[0][1], values=np.concatenate([panel.values for _, panel in own]))
        colours, beyond = _scale(pooled, limits, cmap)
        for axis, (places, panel) in zip(own_axes, own, strict=True):
            legend |= _draw(axis, marks[id(places)], panel, colours)
        if shared and colours is None and frame is not None:
            side: dict[str, Any] = {
                "rotation": 90,
                "ha": "right",
                "va": "center",
                "parse_math": False,
            }
            own_axes[0].text(0, 0.5, shared[number], transform=own_axes[0].transAxes, **side)
        elif shared and colours is not None:
            beside = {"ax": own_axes, "shrink": 0.7, "aspect": 25}
            _colour_bar(figure, colours, beyond, shared[number], beside)
        elif colours is not None and not np.isnan(pooled.values).all():
            inside = {"cax": own_axes[0].inset_axes((1.04, 0.12, 0.05, 0.76))}
            _colour_bar(figure, colours, beyond, pooled.label, inside)
    if legend:
        style: dict[str, Any] = {"frameon": False, "fontsize": 9, "ncols": 2 * len(maps)}
        if ax is not None:
            style |= {"ncols": 2, "bbox_to_anchor": (0.5, 0)}
            axes[-1].legend(legend.values(), legend, loc="upper center", **style)
        else:
            figure.legend(legend.values(), legend, loc="outside lower center", **style)
    return figure if ax is None else ax


def check_limits(limits: Any) -> None:
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits must be (low, high); got {limits!r}.")


def canvas(
    ax: Any, count: int, ncols: int | None, proportion: float, shared: bool
) -> tuple[Any, list[Axes]]:
    if not (ax is None or isinstance(ax, Figure | SubFigure)):
        axes = list(np.ravel(ax))
        if len(axes) < count or not isinstance(axes[0], Axes):
            raise ValueError(f"ax must hold {count} Axes, one per map; or choose fewer terms.")
        return axes[0].get_figure(), axes[:count]
    if ncols is None:
        ncols = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    check_count("ncols", ncols, 1)
    nrows, proportion = -(-count // ncols), float(np.clip(proportion, 0.25, 2))
    width = _MAP_INCHES * (1.5 if count == 1 else 1) / max(proportion, 1) ** 0.5
    bars = 0.85 * (1 if shared else ncols)
    size = ncols * (width + 0.1) + bars, nrows * (width * proportion + 0.4) + 0.4
    figure = pyplot.figure(figsize=size, layout="constrained") if ax is None else ax
    return figure, [figure.add_subplot(nrows, ncols, place + 1) for place in range(count)]


def _scale(panel: Panel, limits: Any, cmap: Any) -> tuple[ScalarMappable | None, str]:
    """Return the colour scale, and which of its ends some values run past."""
    if panel.scale in _CLASSES:
        return None, "neither"
    values = panel.values[np.isfinite(panel.values)]
    low, high = limits or _limits(values, panel.scale)
    ends = int((values < low).any()) + 2 * int((values > high).any())
    colours = ScalarMappable(Normalize(low, high), cmap or _COLOURS[panel.scale])
    return colours, ("neither", "min", "max", "both")[ends]


def _limits(values: Floats, scale: str) -> tuple[float, float]:
    if scale == "share":
        return 0, 1
    if not values.any():
        return (-1 if scale == "signed" else 0), 1
    if scale == "signed":
        values = np.abs(values[values != 0])
    low = np.quantile(values, 0.03, method="higher")
    high = np.quantile(values, 0.97, method="lower")
    spread = high if scale == "signed" else high - low
    # Only values far from the rest are cut off.
    low = values.min() if low - values.min() <= 0.3 * spread else low
    high = values.max() if values.max() - high <= 0.3 * spread else high
    if scale == "signed":
        return -high, high
    pad = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
    return low - pad, high + pad


def _draw(
    axis: Axes, shapes: Shapes, panel: Panel, colours: ScalarMappable | None
) -> dict[str, Any]:
    """Draw one map, and return the legend entries that it needs."""
    known = ~np.isnan(panel.values)
    missing, legend = ~(known | panel.dropped), {}

    def entry(**style: Any) -> Any:
        return Patch(edgecolor="0.35", linewidth=0.4, **style)

    if panel.dropped.any():
        shapes.draw(axis, panel.dropped, shrink=0.45, facecolors=_DROPPED)
        legend["not selected"] = entry(facecolor=_DROPPED)
    if colours is not None:
        shapes.draw(axis, known, facecolors=colours.to_rgba(panel.values[known]))
    for value, (label, colour) in _CLASSES.get(panel.scale, {}).items():
        shapes.draw(axis, panel.values == value, facecolors=colour)
        legend[label] = entry(facecolor=colour)
    if missing.any() and shapes.are_points:
        shapes.draw(
            axis, missing, 0.6, facecolors="black", marker="x", linewidths=0.8, edgecolors=None
        )
        legend["not estimable"] = Line2D([], [], color="black", marker="x", linestyle="")
    elif missing.any():
        shapes.draw(axis, missing, facecolors="white", hatch=_HATCH)
        legend["not estimable"] = entry(facecolor="white", hatch=_HATCH)
    axis.set(xlim=shapes.corners[:, 0], ylim=shapes.corners[:, 1], aspect=shapes.aspect)
    axis.set_axis_off()
    title = "\n".join(panel.title[start : start + 32] for start in range(0, len(panel.title), 32))
    axis.set_title(title, fontsize=11, parse_math=False)
    return legend


def _colour_bar(
    figure: Any, colours: ScalarMappable, beyond: str, label: str, where: dict[str, Any]
) -> None:
    bar = figure.colorbar(colours, extend=beyond, ticks=MaxNLocator(5), format="{x:.4g}", **where)
    bar.set_label(label, fontsize=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_linewidth(0.4)
