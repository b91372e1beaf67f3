"""Lines of a coefficient over time, one for each of a few places."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from gwselect._plots import Style, on_figure
from gwselect._plots.canvas import canvas
from gwselect._plots.colours import check_limits
from gwselect._plots.curves import line_style
from gwselect._plots.panels import Panel

_MAX_MARKED, _MAX_TICKED = 30, 7  # The most times at which each gets its own dot, or its own tick.


def draw_time_series(
    panels: list[Panel], times: pd.Index, names: list[str], what: str, drawing: Style
) -> Any:
    """Each panel holds every place at the first time, then at the second, and so on."""
    check_limits(limits := drawing.limits, False)
    ax = on_figure(drawing.ax, drawing.figsize)
    figure, axes = canvas(ax, len(panels), drawing.ncols, 0.8, False)
    label = str(times.name)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif isinstance(times, pd.TimedeltaIndex):
        times, label = times / pd.Timedelta(days=1), f"{label} (days)"
    dropped: list[Any] = []
    for axis, panel in zip(axes, panels, strict=True):
        zero = panel.dropped & what.startswith(("params", "selected"))
        values, marker = np.where(zero, 0, panel.values), "." if len(times) <= _MAX_MARKED else ""
        lines = [
            axis.plot(times, line, marker=marker, **line_style(count))[0]
            for count, line in enumerate(values.reshape(len(times), -1).T)
        ]
        if zero.any() and marker:
            hollow: dict[str, Any] = {"color": "0.5", "markerfacecolor": "white", "markersize": 5}
            when = times[zero.reshape(len(times), -1).any(axis=1)]
            dropped = axis.plot(when, np.zeros(len(when)), "o", **hollow)
        if panel.scale == "signed" and axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        if isinstance(times, pd.DatetimeIndex):
            locator = dates.AutoDateLocator(times.tz, minticks=3, maxticks=7)
            axis.xaxis.set_major_locator(locator)
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
        elif len(times) <= _MAX_TICKED:
            axis.set_xticks(times, [f"{time:g}" for time in times], fontsize=8)
        else:
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.set(ylabel=panel.label, ylim=limits)
        axis.set_xlabel(label, parse_math=False)
        axis.set_title(panel.title, fontsize=11, parse_math=False)
        axis.spines[["top", "right"]].set_visible(False)
    lines, names = lines + dropped, names + ["not selected"] * len(dropped)
    style: dict[str, Any] = {"frameon": False, "fontsize": 8}
    if drawing.ax is None:
        legend = figure.legend(lines, names, loc="outside lower center", ncols=2, **style)
    else:
        legend = axes[-1].legend(lines, names, **style)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure if ax is None else ax
