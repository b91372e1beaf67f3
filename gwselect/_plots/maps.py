"""Panels of maps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from gwselect._arrays import required
from gwselect._data.coordinates import Places
from gwselect._plots import Style, on_figure
from gwselect._plots.canvas import canvas, owns_figure
from gwselect._plots.colours import Colours, check_limits
from gwselect._plots.effects import draw_effect
from gwselect._plots.intervals import draw_intervals
from gwselect._plots.outline import draw_outline, read_outline
from gwselect._plots.panels import Beside, Maps, Panel
from gwselect._plots.shapes import Shapes
from gwselect._space.geometry import place_numbers

_CLASSES = {
    "selection": {1: ("selected", "#1b7837")},
    "significance": {
        0: ("not significant", "#fee391"),
        1: ("significantly positive", "#b2182b"),
        -1: ("significantly negative", "#2166ac"),
    },
}
_OTHER_SIGN = {1: ("below", "#2166ac"), -1: ("above", "#b2182b")}  # By the scale's sign.
_MODAL_CLASS_TITLE = "commonest class of a place's rows; some differ"
_ROW_LABEL: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "center", "parse_math": False}
_DROPPED = "#a6a6a6"
_MISSING, _MISSING_EDGE, _HATCH = "#f3eef9", "#c3b1dc", "////"
_MARKED, _STIPPLE = "differs from the average", "...."
_NOTHING = Beside()


def draw_maps(
    maps: Sequence[tuple[Places, Panel]],
    style: Style,
    shared: list[str] | None = None,
    frame: Places | None = None,
    beside: Beside = _NOTHING,
) -> Any:
    """Draw a map for each panel.

    With `shared`, the panels are split into that many consecutive groups of equal size. Each group
    has one colour scale, labelled by its entry of `shared`.

    With a `frame`, every map has the extent of those places.
    """
    if not (maps or any(beside)):
        raise ValueError("There is nothing to draw for these terms.")
    check_limits(style.limits, any(panel.ratio for _, panel in maps))
    maps, outline = _one_per_place(maps), read_outline(style.outline)
    shapes = {id(places): places for places, _ in maps}
    marks = {key: Shapes.of(places) for key, places in shapes.items()}
    if frame is not None and len(marks) > 1:
        corners = Shapes.of(frame.take(frame.complete)).corners
        marks = {key: each._replace(corners=corners) for key, each in marks.items()}
    borders = {key: marks[key].borders(outline, places) for key, places in shapes.items()}
    marks = {key: each.widened(borders[key]) for key, each in marks.items()}
    ax, proportion = on_figure(style.ax, style.figsize), 0.8
    if maps:  # A curve needs some height, however flat the maps are.
        proportion = max(marks[id(maps[0][0])].proportion, 0.6 * bool(beside.curves))
    lines = 0 if beside.constants is None else len(beside.constants.names)
    count = len(maps) + len(beside.curves)
    figure, axes = canvas(ax, count, style.ncols, proportion, bool(shared), lines)
    for axis, curve in zip(axes[len(maps) :], beside.curves, strict=False):
        draw_effect(axis, curve)
        axis.set_title(f"Curve of {curve.name}", fontsize=11, parse_math=False)
        axis.set_box_aspect(min(proportion, 1))
    if beside.constants is not None:
        draw_intervals(axes[-1], beside.constants)
    legend: dict[str, Any] = {}
    common = _pooled([panel for _, panel in maps if panel.common])
    run = len(maps) // len(shared) if shared else 1
    for number, first in enumerate(range(0, len(maps), run)):
        own, own_axes = maps[first : first + run], axes[first : first + run]
        pooled = required(_pooled([panel for _, panel in own]))
        scaled = replace(common, average=np.nan) if common and pooled.common else pooled
        colours = None if pooled.scale in _CLASSES else Colours.of(scaled, style.limits, style.cmap)
        for axis, (places, panel) in zip(own_axes, own, strict=True):
            legend |= _draw(axis, marks[id(places)], panel, colours)
            draw_outline(axis, borders[id(places)])
        averaged = "\nmean of a place's rows" * any(panel.averaged for _, panel in own)
        if shared and colours is None and frame is not None:
            own_axes[0].text(0, 0.5, shared[number], transform=own_axes[0].transAxes, **_ROW_LABEL)
        elif shared and colours is not None:
            where = {"ax": own_axes, "shrink": 0.7, "aspect": 25}
            colours.draw_bar(figure, shared[number] + averaged, pooled, **where)
        elif colours is not None and not np.isnan(pooled.values).all():
            inside = own_axes[0].inset_axes((1.07, 0.12, 0.05, 0.76))
            label = (pooled.label + averaged).strip()
            colours.draw_bar(figure, label, pooled, cax=inside)
    if _MARKED not in legend and any(panel.marked is not None for _, panel in maps):
        legend["no slope differs clearly from its average"] = Patch(visible=False)
    if legend:
        merged = any(panel.averaged and panel.scale in _CLASSES for _, panel in maps)
        _draw_legend(figure, axes, legend, owns_figure(ax), _MODAL_CLASS_TITLE if merged else None)
    return figure if ax is None else ax


def _pooled(panels: list[Panel]) -> Panel | None:
    if not panels:
        return None
    return replace(panels[0], values=np.concatenate([panel.values for panel in panels]))


def _draw_legend(
    figure: Any, axes: list[Axes], entries: dict[str, Any], whole: bool, title: str | None
) -> None:
    style: dict[str, Any] = {"frameon": False, "fontsize": 9, "title": title, "title_fontsize": 9}
    if whole and figure.get_layout_engine() is not None:
        ncols = max(int(figure.bbox.width / figure.dpi / 1.8), 1)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=ncols, **style)
    else:
        style |= {"ncols": 2, "bbox_to_anchor": (0.5, 0)}
        axes[-1].legend(entries.values(), entries, loc="upper center", **style)


def _one_per_place(maps: Sequence[tuple[Places, Panel]]) -> Maps:
    """Merge the rows at each place, which would hide each other, into their mean or modal class."""
    distinct: dict[int, tuple[Places, Any]] = {}
    merged = []
    for places, panel in maps:
        if id(places) not in distinct:
            numbers = place_numbers(np.nan_to_num(places.coords, nan=1e300))
            firsts = np.unique(numbers, return_index=True)[1]
            repeats = places.mapped and len(firsts) < len(numbers)
            distinct[id(places)] = (places.take(firsts), numbers) if repeats else (places, None)
        some, numbers = distinct[id(places)]
        merged.append((some, panel if numbers is None else _merged(panel, numbers)))
    return merged


def _merged(panel: Panel, numbers: Any) -> Panel:
    by_place = pd.Series(panel.values).groupby(numbers)
    dropped = np.bincount(numbers, panel.dropped) > by_place.count().to_numpy()
    values = by_place.mean().to_numpy()
    if panel.scale in _CLASSES:
        classes = np.array(list(_CLASSES[panel.scale]))
        counts = [np.bincount(numbers, panel.values == each) for each in classes]
        values = np.where(np.isnan(values), np.nan, classes[np.argmax(counts, axis=0)])
    differ = (by_place.max() - by_place.min() > 1e-6 * np.abs(values)).any()
    differ |= (panel.dropped != dropped[numbers]).any()
    values = np.where(dropped, np.nan, values)
    marked = panel.marked
    if marked is not None:
        marked = 2 * np.bincount(numbers, marked) > np.bincount(numbers)
    return replace(panel, values=values, dropped=dropped, averaged=bool(differ), marked=marked)


def _draw(axis: Axes, shapes: Shapes, panel: Panel, colours: Colours | None) -> dict[str, Any]:
    """Draw one map, and return the legend entries that it needs."""
    known = ~np.isnan(panel.values)
    missing, legend = ~(known | panel.dropped), {}

    def fill(rows: Any, label: str, colour: str, shrink: float = 1.0) -> None:
        shapes.draw(axis, rows, shrink, facecolors=colour)
        legend[label] = Patch(facecolor=colour, edgecolor="0.35", linewidth=0.4)

    # What has no value goes underneath, where it cannot hide what has one.
    if missing.any():
        hatch = None if shapes.are_points else _HATCH
        shapes.draw(axis, missing, 0.45, facecolors=_MISSING, edgecolors=_MISSING_EDGE, hatch=hatch)
        legend["not estimable"] = Patch(facecolor=_MISSING, edgecolor=_MISSING_EDGE, hatch=hatch)
    if panel.dropped.any():
        fill(panel.dropped, "not selected", _DROPPED, 0.45)
    if colours is not None:
        opposite = panel.values * colours.sign < 0
        on_scale = known & ~opposite
        shapes.draw(axis, on_scale, facecolors=colours.of_values(panel.values[on_scale]))
        if opposite.any():
            side, colour = _OTHER_SIGN[colours.sign]
            fill(opposite, f"{side} {'1' if panel.ratio else 'zero'}", colour)
    if panel.marked is not None:
        if shapes.are_points:
            shapes.draw(axis, panel.marked, 0.1, facecolors="black", edgecolors="w", linewidths=0.3)
        else:
            stipple: dict[str, Any] = {"facecolors": "none", "edgecolors": "0.1", "hatch": _STIPPLE}
            shapes.draw(axis, panel.marked, linewidths=0, **stipple)
        if panel.marked.any():
            legend[_MARKED] = Patch(facecolor="w", edgecolor="0.1", hatch=_STIPPLE, linewidth=0.4)
    for value, (label, colour) in _CLASSES.get(panel.scale, {}).items():
        fill(panel.values == value, label, colour)
    axis.set(xlim=shapes.corners[:, 0], ylim=shapes.corners[:, 1], aspect=shapes.aspect)
    axis.set_axis_off()
    title = "\n".join(panel.title[start : start + 32] for start in range(0, len(panel.title), 32))
    axis.set_title(title, fontsize=11, parse_math=False)
    return legend
