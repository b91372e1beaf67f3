"""A map's colour scale."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

from gwselect._arrays import Floats
from gwselect._plots.panels import Panel

_DIVERGING, _SEQUENTIAL = "RdBu_r", "viridis"
_OF_ONE_SIGN = {1: "YlOrRd", -1: "GnBu"}  # They keep the hues of the diverging scale.
_PALEST = 0.15  # Nearer white, a colour could be taken for no effect.
# If no more than this share of values has the opposite sign, they get one flat colour, and the
# whole scale goes to the rest.
_MAX_OPPOSITE = 0.01
_WILD = 5  # The range of all the values, over that of the scale.
_LARGEST_LOG = 300.0  # Of a ratio; a separated fit's could overflow.
_BESIDE = -0.5  # Where the average is drawn, in widths of the bar from its left.
_AVERAGE_KEY = "○ average\n| 95% at\n  one place"


class Colours(NamedTuple):
    mapping: ScalarMappable
    extend: str  # Which of its ends some values run past.
    sign: int = 0  # That of the whole scale, if it was chosen for values of one sign.
    constant: float | None = None  # The value, if there is only one.
    ratio: bool = False  # Whether the scale is of the values' exponentials.

    @classmethod
    def of(cls, panel: Panel, limits: Any, cmap: Any) -> "Colours":
        values, signed = panel.values[np.isfinite(panel.values)], panel.scale == "signed"
        limits = np.log(limits) if panel.ratio and limits is not None else limits
        sign = _sign(values) if signed and limits is None else 0
        values = values[values * sign >= 0]
        scale = "amount" if sign else panel.scale
        low, high = _limits(values, scale) if limits is None else limits
        alike = limits is None and len(values) > 1 and np.ptp(values) <= 1e-9 * abs(values[0])
        # Wild values inflate the average and the standard errors too.
        tame = len(values) and np.ptp(values) <= _WILD * (high - low)
        if limits is None and tame and not alike and np.isfinite(panel.average + panel.margin):
            low, high = _with_margin(low, high, panel, sign)
        if signed and limits is not None and (low >= 0 or high <= 0):
            cmap = cmap or _of_one_sign(1 if low >= 0 else -1)
        cmap = cmap or (_of_one_sign(sign) if sign else _DIVERGING if signed else _SEQUENTIAL)
        ends = int((values < low).any()) + 2 * int((values > high).any())
        extend, shown = ("neither", "min", "max", "both")[ends], _shown(panel.ratio)
        norm = (LogNorm if panel.ratio else Normalize)(*shown([low, high]))
        if alike:  # One flat colour, since a gradient would suggest that the values vary.
            cmap = ListedColormap([ScalarMappable(norm, cmap).to_rgba(shown(values[:1]))[0]])
        constant = float(shown(values[0])) if alike else None
        return cls(ScalarMappable(norm, cmap), extend, sign, constant, panel.ratio)

    def of_values(self, values: Floats) -> Floats:
        return self.mapping.to_rgba(_shown(self.ratio)(values))

    def draw_bar(self, figure: Any, label: str, panel: Panel, **where: Any) -> None:
        low, high = float(self.mapping.norm.vmin), float(self.mapping.norm.vmax)  # type: ignore[arg-type]
        digits = max(4, 3 + int(np.log10(max(abs(low), abs(high)) / (high - low))))
        ticks = MaxNLocator(5) if self.constant is None else FixedLocator([self.constant])
        bar = figure.colorbar(self.mapping, extend=self.extend, ticks=ticks, **where)
        if self.ratio and self.constant is None:
            ratio_ticks(bar.ax.yaxis, low, high, 5)
        bar.minorlocator = NullLocator()
        bar.formatter = StrMethodFormatter(f"{{x:.{digits}g}}")
        bar.set_label(label, fontsize=9, parse_math=False)
        bar.ax.tick_params(labelsize=8)
        bar.outline.set_linewidth(0.4)
        middle, *ends = _shown(self.ratio)(
            panel.average + np.array([0, -panel.margin, panel.margin])
        )
        if self.constant is not None or not low <= middle <= high:
            return
        over = {
            "transform": bar.ax.get_yaxis_transform(),
            "clip_on": False,
            "scalex": False,
            "scaley": False,
        }
        bar.ax.plot([_BESIDE] * 2, np.clip(ends, low, high), color="black", linewidth=1.2, **over)
        bar.ax.plot(_BESIDE, middle, "o", color="black", markerfacecolor="white", ms=4.5, **over)
        bar.ax.set_xlabel(_AVERAGE_KEY, fontsize=6.5, color="0.3", loc="left", linespacing=1)


def as_ratios(logs: Any) -> Floats:
    return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _shown(ratio: bool) -> Any:
    return as_ratios if ratio else np.asarray


def ratio_ticks(axis: Any, low: float, high: float, count: int) -> None:
    """Put round ratios, evenly spread, on a logarithmic axis."""
    if high < 6 * low:
        ticks = np.array(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        ticks = np.outer(decades, (1, 2, 5) if high < 100 * low else 1).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis.set_major_locator(FixedLocator(ticks[:: len(ticks) // (count + 3) + 1].tolist()))
    axis.set_major_formatter("{x:.6g}")
    axis.set_minor_locator(NullLocator())


def _with_margin(low: float, high: float, panel: Panel, sign: int) -> tuple[float, float]:
    """Widen a scale to the usual interval, so that variation within the noise looks faint."""
    low, high = min(low, panel.average - panel.margin), max(high, panel.average + panel.margin)
    if sign:
        return (max(low, 0), high) if sign > 0 else (low, min(high, 0))
    return (min(low, -high), max(high, -low)) if panel.scale == "signed" else (low, high)


def check_limits(limits: Any, ratio: bool) -> None:
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits must be (low, high); got {limits!r}.")
    if limits is not None and ratio and not limits[0] > 0:
        raise ValueError(f"With exp=True the limits are ratios, and so above 0; got {limits!r}.")


def _sign(values: Floats) -> int:
    above, below = int(np.sum(values > 0)), int(np.sum(values < 0))
    return 0 if min(above, below) > _MAX_OPPOSITE * len(values) else int(np.sign(above - below))


def _of_one_sign(sign: int) -> ListedColormap:
    return ListedColormap(colormaps[_OF_ONE_SIGN[sign]](np.linspace(_PALEST, 1, 256))[::sign])


def _limits(values: Floats, scale: str) -> tuple[float, float]:
    """Return the ends of a scale: the range, or the 3% and 97% quantiles if there are outliers."""
    if scale == "share":
        return 0, 1
    if not values.any():
        return (-1 if scale == "signed" else 0), 1
    if scale == "signed":
        values = np.abs(values[values != 0])
    low = np.quantile(values, 0.03, method="higher")
    high = np.quantile(values, 0.97, method="lower")
    width = high if scale == "signed" else high - low or np.inf
    # Only values far from the rest are cut off.
    low = values.min() if low - values.min() <= 0.3 * width else low
    high = values.max() if values.max() - high <= 0.3 * width else high
    if scale == "signed":
        return -high, high
    pad = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
    return low - pad, high + pad
