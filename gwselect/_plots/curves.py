"""Plots of the bandwidth search and of a penalty path, and helpers for all line plots."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from gwselect._engine import Bandwidth
from gwselect._engine.estimator import PenaltyPath
from gwselect._engine.search import Search
from gwselect._engine.time_search import TimeSearch
from gwselect._plots.figure import new_figure

INK, ACCENT = "#2166ac", "#b2182b"


def new_axes(ax: Any, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    if ax is None:
        ax = new_figure(size)
    axis = ax if isinstance(ax, Axes) else ax.add_subplot()
    axis.spines[["top", "right"]].set_visible(False)
    return axis


def log_ticks(axis: Any, ratio: float) -> None:
    """Label a logarithmic axis with plain numbers; `ratio` is that of its ends."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,)))
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter(NullFormatter())


def line_style(count: int) -> dict[str, Any]:
    colour, dashes = colormaps["tab10"](count % 10), ("-", "--", "-.")[count // 10 % 3]
    return {"linewidth": 1.4, "color": colour, "linestyle": dashes}


def side_legend(axis: Axes, lines: list[Any], labels: list[str], left: float) -> None:
    """Name the lines beside the axes, from `left` in their widths."""
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (left, 0.5)}
    ncols = 1 + len(lines) // 24
    legend = axis.legend(lines, labels, frameon=False, fontsize=8, ncols=ncols, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_search(search: Search, unit: str, score: str, ax: Any) -> Any:
    axis, feasible = new_axes(ax), np.isfinite(search.scores)
    candidates, scores = search.candidates[feasible], search.scores[feasible]
    axis.plot(candidates, scores, ".-", color=INK, linewidth=1)
    best = np.format_float_positional(search.best, 5, fractional=False, trim="-")
    axis.axvline(search.best, color=ACCENT, linestyle="--", linewidth=1, label=f"chosen: {best}")
    axis.set(xscale="log", xlabel=f"Bandwidth ({unit})", ylabel=score)
    log_ticks(axis.xaxis, candidates[-1] / candidates[0])
    axis.ticklabel_format(axis="y", useOffset=False)
    # The smallest bandwidths can score so badly that they would flatten the rest.
    rise = max(scores[-1], np.quantile(scores, 0.75)) - scores.min()
    if 0 < 3 * rise < np.ptp(scores):
        _squeeze_top(axis, scores.min(), scores.max(), rise / 2)
    axis.legend(frameon=False)
    return axis.get_figure() if ax is None else ax


def _squeeze_top(axis: Axes, low: float, high: float, linear: float) -> None:
    """Make the y axis logarithmic from about `linear` above its lowest value."""

    def forward(y: Any) -> Any:
        return np.arcsinh((y - low) / linear)

    def back(height: Any) -> Any:
        return low + linear * np.sinh(height)

    axis.set_yscale("function", functions=(forward, back))
    axis.set_ylim(back(-0.04 * forward(high)), back(1.05 * forward(high)))
    heights = np.linspace(0, forward(high), 7)
    units = 10 ** np.floor(np.log10(linear * np.cosh(heights) * heights[1] / 2))
    ticks = np.unique(np.round(back(heights) / units) * units)
    ticks = ticks[(axis.get_ylim()[0] <= ticks) & (ticks <= axis.get_ylim()[1])]
    axis.set_yticks(ticks, [f"{tick:,.8g}" for tick in ticks])
    axis.set_ylabel(f"{axis.get_ylabel()} (compressed at the top)")


def draw_pairs(
    search: TimeSearch, chosen: Bandwidth, units: tuple[str, str], score: str, ax: Any
) -> Any:
    axis, feasible = new_axes(ax, (6.2, 4.2)), np.isfinite(search.scores)
    finite = search.time_bws[search.time_bws < np.inf]
    top, scores = 3 * finite.max(), search.scores[feasible]  # Infinity is drawn at `top`.
    pairs = search.values[feasible], np.minimum(search.time_bws[feasible], top)
    dots = axis.scatter(*pairs, c=scores, cmap="viridis_r", vmax=np.quantile(scores, 0.75), s=45)
    ring: dict[str, Any] = {"markersize": 14, "fillstyle": "none", "color": ACCENT}
    axis.plot(chosen.value, min(chosen.time_bw, top), "o", label="chosen", **ring)
    axis.set(xscale="log", yscale="log", xlabel=f"Bandwidth ({units[0]})")
    axis.set_ylabel(f"Bandwidth in time ({units[1]})", parse_math=False)
    log_ticks(axis.xaxis, pairs[0].max() / pairs[0].min())
    log_ticks(axis.yaxis, top / finite.min())
    ticks = [tick for tick in axis.get_yticks() if pairs[1].min() / 1.2 <= tick <= top / 2]
    axis.set_yticks([*ticks, top], [*(f"{tick:,.10g}" for tick in ticks), "all"])
    axis.figure.colorbar(dots, ax=axis, label=score, extend="max")
    axis.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return axis.get_figure() if ax is None else ax


def draw_path(path: PenaltyPath, names: list[str], chosen: float, title: str, ax: Any) -> Any:
    axis = new_axes(ax, (7.5, 4.2))
    slopes = [j for j, name in enumerate(names) if name != "Intercept"]
    lambdas, effects = path.lambdas, path.effects
    smallest = lambdas[lambdas > 0].min() if (lambdas > 0).any() else 1.0
    # The path is straight between knots, and so bends on a logarithmic axis.
    fine = np.union1d(lambdas, np.geomspace(smallest / 10, max(lambdas[0], smallest), 300))
    lines = []
    for count, j in enumerate(slopes):
        heights = np.interp(fine, lambdas[::-1], effects[::-1, j])
        lines += axis.plot(fine, heights, **line_style(count))
    labels = [names[j] for j in slopes]
    axis.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    lines.append(axis.axvline(chosen, color="black", linestyle=":", linewidth=1.2))
    labels.append("chosen λ")
    axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)), linscale=0.5)
    axis.set(xlabel="Penalty λ", ylabel="Coefficient × local standard deviation")
    axis.set_xlim(-0.1 * 10 ** np.floor(np.log10(smallest)), 1.3 * max(lambdas[0], smallest))
    axis.set_title(title, parse_math=False)
    if path.criterion is not None:
        twin, name = axis.twinx(), path.criterion_name
        rings: dict[str, Any] = {"color": "0.45", "markersize": 4, "fillstyle": "none"}
        lines += twin.plot(lambdas, path.criterion, "o", **rings)
        labels.append(f"{name} (right axis)")
        twin.set_yscale("symlog", linthresh=10)
        twin.set(ylabel=f"{name} above its minimum", ylim=(-0.5, None))
        twin.spines["top"].set_visible(False)
    side_legend(axis, lines, labels, 1.14)
    return axis.get_figure() if ax is None else ax
