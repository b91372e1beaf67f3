"""What a map or an effect's panel shows, apart from how it is drawn."""

from dataclasses import dataclass

import pandas as pd

from gwselect._arrays import Floats, Mask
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
    "std_resid": ("signed", "Standardised residual"),
    "fittedvalues": ("amount", "Fitted value"),
    "cooks_distance": ("amount", "Cook's distance"),
    "r2": ("amount", "Local R²"),
    "weight": ("amount", "Robustness weight"),
    "influence": ("amount", "Influence"),
    "bandwidth": ("amount", "Kernel radius"),
    "weight_sum": ("amount", "Sum of kernel weights"),
    "lambda": ("amount", "Penalty λ"),
    "df": ("amount", "Terms in the model"),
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


Maps = list[tuple[Places, Panel]]


@dataclass(frozen=True, eq=False)
class EffectPanel:
    name: str  # The predictor's.
    values: pd.Series
    estimate: Floats  # These three are (places, values).
    lower: Floats
    upper: Floats
    observed: pd.Series | None  # The fitted rows' values, for the rug; None for a factor.

    @property
    def by_place(self) -> tuple[Floats, Floats, Floats]:
        return self.estimate, self.lower, self.upper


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
