"""Constant coefficients, as estimates with intervals on one axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gwselect._arrays import Floats
from gwselect._description import number
from gwselect._plots.colours import as_ratios, ratio_ticks
from gwselect._plots.curves import INK
from gwselect._plots.panels import IntervalsPanel

_FEWEST_LINES = 6  # So that a few rows stay together.


def draw_intervals(axis: Axes, panel: IntervalsPanel) -> None:
    """The points are per standard deviation, so that they compare."""
    shown = as_ratios if panel.ratio else np.asarray
    rows, absent = np.arange(len(panel.names)), np.isnan(panel.numbers[1])
    estimate, lower, upper = shown(panel.numbers * panel.scales)
    axis.hlines(rows, lower, upper, color=INK, linewidth=1.5)
    axis.plot(estimate[~absent], rows[~absent], "o", color=INK, markersize=5)
    axis.plot(estimate[absent], rows[absent], "o", color="0.6", markerfacecolor="w", markersize=5)
    axis.axvline(float(panel.ratio), color="0.7", linewidth=0.8, zorder=0)
    if not np.isfinite(lower).any():
        axis.set_xticks([])
    elif panel.ratio:
        axis.set_xscale("log")
        ratio_ticks(axis.xaxis, *axis.get_xlim(), 4)
    else:
        axis.xaxis.set_major_locator(MaxNLocator(4))
    axis.set_yticks(rows, panel.names, parse_math=False, fontsize=9)
    spare = max(_FEWEST_LINES - len(rows), 0) / 2 + 1
    axis.set_ylim(len(rows) - 1 + spare, -spare)
    where: dict[str, Any] = {"xycoords": axis.get_yaxis_transform(), "annotation_clip": False}
    where |= {"va": "center", "fontsize": 8, "color": "0.25"}
    heading = "per SD" if panel.standardised else "per unit"
    axis.annotate(f"{heading} (95% interval)", (1.03, -0.7), style="italic", **where)
    factors = np.nan_to_num(panel.scales, nan=1) if panel.standardised else 1
    for row, numbers in enumerate(shown(panel.numbers * factors).T):
        dropped = absent[row] and panel.scales[row] > 0
        axis.annotate("not selected" if dropped else _figures(numbers), (1.03, row), **where)
    axis.set_title("The same everywhere", fontsize=11)
    axis.set_xlabel(
        f"{panel.label} per SD"
        + ",\nor of 1 vs 0 for a 0/1 predictor" * bool((panel.scales == 1).any())
    )
    axis.xaxis.label.set_fontsize(9)
    axis.tick_params(axis="x", labelsize=8)
    axis.tick_params(axis="y", length=0)
    axis.spines[["top", "right", "left"]].set_visible(False)


def _figures(numbers: Floats) -> str:
    """Give an estimate and its bounds enough digits to differ, as a ratio near 1 needs."""
    estimate, lower, upper = numbers
    if not upper > lower:
        return number(estimate, 3)
    digits = int(np.clip(2 + np.ceil(np.log10(np.abs(numbers).max() / (upper - lower))), 3, 8))
    return "{} ({}, {})".format(*(number(each, digits) for each in numbers))
