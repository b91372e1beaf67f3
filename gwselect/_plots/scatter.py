"""Local coefficients against each other."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gwselect._plots.canvas import given_axes, owns_figure
from gwselect._plots.curves import ACCENT, INK, new_axes
from gwselect._plots.figure import new_figure

_MAX_COEFFICIENTS, _PANEL_INCHES = 12, 1.7


def most_correlated(params: pd.DataFrame, ax: Any) -> list[str]:
    """Return as many coefficients as there is room for, preferring the most correlated."""
    strength = (params.corr().abs().fillna(0) + 1).to_numpy() * (1 - np.eye(params.shape[1]))
    order = np.argsort(-strength.max(axis=1), kind="stable")
    if isinstance(ax, Axes):
        order = np.array(np.unravel_index(strength.argmax(), strength.shape))
    return list(params.columns[np.sort(order[:_MAX_COEFFICIENTS])])


def draw_scatter(params: pd.DataFrame, global_params: pd.Series, ax: Any) -> Any:
    """Draw every pair of coefficients, as the lower triangle of a matrix."""
    pairs, side = list(combinations(range(params.shape[1]), 2)), params.shape[1] - 1
    if len(pairs) == 1:
        axis = new_axes(ax if owns_figure(ax) else given_axes(ax, 1, "pair")[0], (5, 4.4))
        correlation = _draw_pair(axis, params, global_params, 4000)
        axis.set_title(f"Local coefficients, correlation {correlation}", fontsize=11)
        axis.legend()
        return axis.get_figure() if ax is None else ax
    if owns_figure(ax):
        size = (_PANEL_INCHES * side + 1,) * 2
        figure = new_figure(size) if ax is None else ax
        grid = figure.add_gridspec(side, side)
        axes = [figure.add_subplot(grid[row - 1, column]) for column, row in pairs]
    else:
        axes = given_axes(ax, len(pairs), "pair")
    for axis, (column, row) in zip(axes, pairs, strict=True):
        own = params.columns[[column, row]]
        correlation = _draw_pair(new_axes(axis), params[own], global_params[own], 2000)
        axis.set_title(f"r = {correlation}", fontsize=9, pad=2)
        axis.tick_params(labelsize=7)
        for each in axis.xaxis, axis.yaxis:
            each.set_major_locator(MaxNLocator(3))
            each.label.set_fontsize(8)
        if owns_figure(ax):
            axis.label_outer()
    if owns_figure(ax):
        figure.legend(*axes[0].get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure if ax is None else ax


def _draw_pair(axis: Axes, params: pd.DataFrame, global_params: pd.Series, area: float) -> str:
    """Return the correlation, as text."""
    first, second = params.columns
    size, many = float(np.clip(area / len(params), 1, area / 160)), len(params) > 2000
    style: dict[str, Any] = {"color": INK, "alpha": 0.7, "linewidths": 0, "rasterized": many}
    axis.scatter(params[first], params[second], s=size, label="local", **style)
    axis.plot(*global_params, "+", color=ACCENT, markersize=12, markeredgewidth=2, label="global")
    # The panels of a row share its labels, so each shows all of a coefficient's values.
    axis.update_datalim([params.min(), params.max()])
    axis.autoscale_view()
    axis.set_autoscale_on(False)  # The lines at 0 must not squeeze a cloud that is far from them.
    axis.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axis.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    axis.set_xlabel(first, parse_math=False)
    axis.set_ylabel(second, parse_math=False)
    correlation = params.corr().iloc[0, 1]
    return "undefined" if np.isnan(correlation) else f"{correlation:.2f}"
