"""Pictures of a multiscale fit's bandwidths."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from gwselect._description import number
from gwselect._plots.curves import line_style, log_ticks, new_axes, side_legend

_COLOURS = {"varying": "#2166ac", "zero in some regions": "#e08214", "constant": "0.55"}
_ANNOTATION: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": 9}


def draw_scales(scales: pd.DataFrame, diameter: float, unit: str, ax: Any) -> Any:
    axis = new_axes(ax, (7, 1.1 + 0.3 * len(scales)))
    varies = ~scales["verdict"].isin(["constant", "absent", "aliased"])
    radii = scales["radius"].where(varies, diameter).clip(upper=diameter)
    time_bws = scales.get("bw_time", radii * np.inf)
    left = min(radii.min() / 2, diameter / 10)
    rows = zip(scales["verdict"], radii, scales["selected"], strict=True)
    for row, (verdict, radius, share) in enumerate(rows):
        label, colour = verdict, _COLOURS.get(verdict)
        if colour is not None:
            axis.plot([left, radius], [row, row], color=colour, linewidth=2)
        if varies.iloc[row]:
            axis.plot(radius, row, "o", color=colour)
            label = "varying" if share == 1 else f"varying, zero at {1 - share:.0%} of places"
            label = f"{number(radius, 3)}: {label if verdict != 'varying' else verdict}"
        if np.isfinite(time_bws.iloc[row]):
            in_space = "the same over the map" if radius >= diameter else label
            label = f"{in_space}; in time {number(time_bws.iloc[row], 3)}"
        end = (left if colour is None else radius, row)
        axis.annotate(label, end, (7, 0), color=colour or "0.55", **_ANNOTATION)
    axis.axvline(diameter, color="0.8", linewidth=0.8, zorder=0)
    axis.set(xscale="log", xlim=(left, diameter), ylim=(len(scales) - 0.5, -0.5))
    axis.set_xlabel(f"Median radius ({unit}); the right edge is the size of the map")
    axis.set_yticks(range(len(scales)), scales.index, parse_math=False)
    log_ticks(axis.xaxis, diameter / left)
    return axis.get_figure() if ax is None else ax


def draw_steps(steps: pd.DataFrame, unit: str, ax: Any) -> Any:
    axis = new_axes(ax, (7, 4))
    lines = [
        axis.plot(np.arange(1, len(steps) + 1), steps[name], marker=".", **line_style(count))[0]
        for count, name in enumerate(steps)
    ]
    axis.set(yscale="log", xlabel="Step of the search", ylabel=f"Bandwidth ({unit})")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    log_ticks(axis.yaxis, steps.max(axis=None) / steps.min(axis=None))
    side_legend(axis, lines, list(steps.columns), 1)
    return axis.get_figure() if ax is None else ax
