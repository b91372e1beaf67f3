"""Effects over each predictor's range: lines with bands, or points with intervals for a factor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gwselect._plots.canvas import canvas, given_axes, owns_figure
from gwselect._plots.colours import as_ratios, ratio_ticks
from gwselect._plots.curves import INK, line_style
from gwselect._plots.panels import EffectPanel

_MAX_RUG = 1000  # Marks; more would only blacken the axis.
_MAX_LABELLED = 30  # Levels.
_LEVEL_CHARACTERS = 32  # What fits side by side under a panel.
_DODGE = 0.6  # The width over which a level's points are spread, if there are several places.


def draw_effects(panels: list[EffectPanel], places: Sequence[str], ax: Any) -> Any:
    """Return the figure. Without `places` each panel has one line, of the average."""
    if not owns_figure(ax):
        given_axes(ax, len(panels), "predictor")
    figure, axes = canvas(ax, len(panels), None, 0.8, False)
    for axis, panel in zip(axes, panels, strict=True):
        lines = draw_effect(axis, panel, len(places))
    if places:
        style: dict[str, Any] = {"frameon": False, "fontsize": 8}
        if ax is None:
            ncols = min(len(panels), 3) + 1
            legend = figure.legend(lines, places, loc="outside lower center", ncols=ncols, **style)
        else:
            legend = axes[-1].legend(lines, places, **style)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def draw_effect(axis: Axes, panel: EffectPanel, places: int = 0) -> list[Any]:
    """Draw one panel, and return its lines."""
    styles = [line_style(count) for count in range(places)] or [line_style(0) | {"color": INK}]
    if panel.ratio:
        estimate, lower, upper = as_ratios(panel.by_place)
        panel = replace(panel, estimate=estimate, lower=lower, upper=upper)
        axis.set_yscale("log")
    lines = (_draw_levels if panel.observed is None else _draw_curves)(axis, panel, styles)
    axis.axhline(float(panel.ratio), color="0.8", linewidth=0.8, zorder=0)
    if panel.ratio:
        ratio_ticks(axis.yaxis, *axis.get_ylim(), 5)
    axis.set_xlabel(panel.name, parse_math=False)
    axis.set_ylabel(panel.label)
    axis.spines[["top", "right"]].set_visible(False)
    return lines


def _draw_curves(axis: Axes, panel: EffectPanel, styles: list[dict[str, Any]]) -> list[Any]:
    values, lines = panel.values.to_numpy(float), []
    opacity = 0.2 / np.sqrt(len(styles))
    for estimate, lower, upper, style in zip(*panel.by_place, styles, strict=True):
        axis.fill_between(values, lower, upper, color=style["color"], alpha=opacity, linewidth=0)
        lines += axis.plot(values, estimate, marker="." * (len(values) <= 20), **style)
    rug = np.unique(np.asarray(panel.observed, float))
    rug = rug[~np.isnan(rug)]
    rug = rug[np.linspace(0, len(rug) - 1, min(len(rug), _MAX_RUG)).round().astype(int)]
    faint = float(np.clip(10 / np.sqrt(len(rug) + 1), 0.25, 1))
    marks: dict[str, Any] = {"color": "0.2", "alpha": faint, "markeredgewidth": 0.6}
    axis.plot(
        rug, np.zeros(len(rug)), marker=2, ls="", transform=axis.get_xaxis_transform(), **marks
    )
    axis.margins(y=0.08)  # Room for the rug.
    axis.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=not (rug % 1).any()))
    return lines


def _draw_levels(axis: Axes, panel: EffectPanel, styles: list[dict[str, Any]]) -> list[Any]:
    positions, lines = np.arange(len(panel.values)), []
    shifts = _DODGE * ((np.arange(len(styles)) + 0.5) / len(styles) - 0.5)
    for estimate, lower, upper, style, shift in zip(*panel.by_place, styles, shifts, strict=True):
        axis.vlines(positions + shift, lower, upper, color=style["color"], linewidth=1.2)
        lines += axis.plot(positions + shift, estimate, "o", color=style["color"], markersize=4)
    shown = positions[:: -(-len(positions) // _MAX_LABELLED)]
    names = [str(level) for level in panel.values.iloc[shown]]
    crowded = len(names) * (max(map(len, names)) + 1) > _LEVEL_CHARACTERS
    upright: dict[str, Any] = {"rotation": 90, "fontsize": 8} if crowded else {}
    axis.set_xticks(shown, names, parse_math=False, **upright)
    axis.set_xlim(-0.5, len(positions) - 0.5)
    return lines
