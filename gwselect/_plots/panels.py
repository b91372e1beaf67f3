"""What a map or an effect's panel shows, apart from how it is drawn."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.coordinates import Places

# Each quantity's scale, and the label of its colour bar or of its only map.
_QUANTITIES = {
    "params": ("signed", ""),
    "params_standardized": ("signed", "per standard deviation"),
    "params_shrunk": ("signed", "shrunk"),
    "params_unshrunk": ("signed", "unshrunk"),
    "tvalues": ("signed", "t value"),
    "bse": ("amount", "standard error"),
    "selected": ("selection", ""),
    "significant": ("significance", ""),
    "selection_frequency": ("share", "selection frequency"),
    "vif": ("amount", "VIF"),
    "vdp": ("share", "variance proportion"),
    "condition_number": ("amount", "Condition number"),
    "resid": ("signed", "Residual"),
    "cv_resid": ("signed", "Held-out residual"),
    "std_resid": ("signed", "Standardised residual"),
    "fittedvalues": ("amount", "Fitted value"),
    "cooks_distance": ("amount", "Cook's distance"),
    "r2": ("amount", "Local R²"),
    "weight": ("amount", "Robustness weight"),
    "influence": ("amount", "Influence"),
    "bandwidth": ("amount", "Kernel radius"),
    "weight_sum": ("amount", "Sum of kernel weights"),
    "lambda": ("amount", "Penalty λ"),
    "df": ("amount", "Coefficients in the model"),
    "sigma2": ("amount", "Local variance"),
}


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    label: str
    scale: str
    values: Floats  # NaN where there is no estimate, or the term is not selected.
    dropped: Mask  # Where the term is not selected.
    averaged: bool = False  # Whether a value stands for several that differ.
    ratio: bool = False  # Whether the values are shown as their exponentials.
    common: bool = False  # Whether it has one colour scale with all others that are so.
    # For the colour bar: the average over the map, and the usual half-width of a 95% interval.
    average: float = np.nan
    margin: float = np.nan
    marked: Mask | None = None  # Where the value differs from the average.

    def part(self, rows: Indices, title: str) -> "Panel":
        marked = None if self.marked is None else self.marked[rows]
        return replace(
            self, title=title, values=self.values[rows], dropped=self.dropped[rows], marked=marked
        )


class MapPanel(NamedTuple):
    places: Places
    panel: Panel


Maps = list[tuple[Places, Panel]]


@dataclass(frozen=True, eq=False)
class ScatterPanel:
    title: str
    labels: tuple[str, str]  # Of the two axes.
    points: tuple[Floats, Floats]
    flagged: bool
    line: tuple[Floats, Floats] | None = None
    named: dict[int, str] = field(default_factory=dict)  # Points to label, by position.
    means: Floats | None = None  # Summaries of bins along x, as (2, bins).
    limit: float = np.inf  # On the size of what the vertical axis shows.
    zero: bool = True  # Whether to draw a line at 0.


@dataclass(frozen=True, eq=False)
class IntervalsPanel:
    """Coefficients that are the same everywhere. One that is absent has NaN bounds."""

    names: list[str]
    numbers: Floats  # The estimate and its two bounds, as (3, names).
    # What puts each on the common axis: a standard deviation, 1 for a dummy, NaN for the intercept.
    scales: Floats
    label: str  # What the numbers are.
    ratio: bool
    standardised: bool  # Whether the figures beside the axis are on its scale too.


@dataclass(frozen=True, eq=False)
class EffectPanel:
    name: str  # The predictor's.
    values: pd.Series
    estimate: Floats  # These three are (places, values).
    lower: Floats
    upper: Floats
    observed: pd.Series | None  # The fitted rows' values, for the rug; None for a factor.
    label: str = ""  # Of the vertical axis.
    ratio: bool = False  # Whether it is shown as its exponential.

    @property
    def by_place(self) -> tuple[Floats, Floats, Floats]:
        return self.estimate, self.lower, self.upper


class Beside(NamedTuple):
    """What a figure has besides its maps."""

    curves: tuple[EffectPanel, ...] = ()
    constants: IntervalsPanel | None = None


def panels_of(what: str, table: pd.DataFrame, dropped: pd.DataFrame | None = None) -> list[Panel]:
    """Return a panel for each column: one per coefficient, or one named for the quantity."""
    scale, label = _QUANTITIES[what]
    alone = label[:1].isupper() and what != "vif"
    dropped = table.isna() & False if dropped is None else dropped
    panels = []
    for name in table:
        title, bar_label = (label, "") if alone else (str(name), label)
        values = table[name].mask(dropped[name].to_numpy()).to_numpy(float)
        panels.append(Panel(title, bar_label, scale, values, dropped[name].to_numpy(bool)))
    return panels
