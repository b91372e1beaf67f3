"""A map's colour scale."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from gwselect._arrays import Floats
from gwselect._plots.panels import Panel

_DIVERGING, _SEQUENTIAL = "RdBu_r", "viridis"
_OF_ONE_SIGN = {1: "YlOrRd", -1: "GnBu"}  # They keep the hues of the diverging scale.
_PALEST = 0.15  # Nearer white, a colour could be taken for no effect.
# If no more than this share of values has the opposite sign, they get one flat colour, and the
# whole scale goes to the rest.
_MAX_OPPOSITE = 0.01


class Colours(NamedTuple):
    mapping: ScalarMappable
    extend: str  # Which of its ends some values run past.
    sign: int = 0  # That of the whole scale, if it was chosen for values of one sign.
    constant: float | None = None  # The value, if there is only one.

    @classmethod
    def of(cls, panel: Panel, limits: Any, cmap: Any) -> "Colours":
        values, signed = panel.values[np.isfinite(panel.values)], panel.scale == "signed"
        sign = _sign(values) if signed and limits is None else 0
        values = values[values * sign >= 0]
        scale = "amount" if sign else panel.scale
        low, high = _limits(values, scale) if limits is None else limits
        if signed and limits is not None and (low >= 0 or high <= 0):
            cmap = cmap or _of_one_sign(1 if low >= 0 else -1)
        cmap = cmap or (_of_one_sign(sign) if sign else _DIVERGING if signed else _SEQUENTIAL)
        ends = int((values < low).any()) + 2 * int((values > high).any())
        extend, norm = ("neither", "min", "max", "both")[ends], Normalize(low, high)
        alike = limits is None and len(values) > 1 and np.ptp(values) <= 1e-9 * abs(values[0])
        if alike:  # One flat colour, since a gradient would suggest that the values vary.
            cmap = ListedColormap([ScalarMappable(norm, cmap).to_rgba(values[:1])[0]])
        return cls(ScalarMappable(norm, cmap), extend, sign, values[0] if alike else None)

    def draw_bar(self, figure: Any, label: str, **where: Any) -> None:
        norm = self.mapping.norm
        largest = max(abs(norm.vmin), abs(norm.vmax))  # type: ignore[arg-type]
        digits = max(4, 3 + int(np.log10(largest / (norm.vmax - norm.vmin))))  # type: ignore[operator]
        ticks = MaxNLocator(5) if self.constant is None else [self.constant]
        bar = figure.colorbar(self.mapping, extend=self.extend, ticks=ticks, **where)
        bar.formatter = StrMethodFormatter(f"{{x:.{digits}g}}")
        bar.set_label(label, fontsize=9, parse_math=False)
        bar.ax.tick_params(labelsize=8)
        bar.outline.set_linewidth(0.4)


def check_limits(limits: Any) -> None:
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits must be (low, high); got {limits!r}.")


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
