"""The exponentials of coefficients: rate, odds and hazard ratios."""

import re

import numpy as np

from gwselect._arrays import Floats
from gwselect._description import QUARTILES, Table, number, quartiles
from gwselect._engine import Design
from gwselect._models.base import Model

_LOGGED = re.compile(r"\s*(np\.|numpy\.)?(log|logit|qlogis)\(([^(),]|\([^()]*\))*\)\s*~")
_BY_LINK = {"logit": "odds ratio", "cloglog": "hazard ratio"}


def ratio_name(design: Design) -> str:
    """Raise if the exponential of a coefficient has no meaning."""
    family = design.sample.family
    if family.link.exponential:
        return "rate ratio" if family.is_count else "ratio"
    if family.link.name in _BY_LINK:
        return _BY_LINK[family.link.name]
    if family.link.is_identity and (found := _LOGGED.match(design.observations.recipe.formula)):
        return "ratio" if found[2] == "log" else "odds ratio"
    advice = " If the response is a logarithm, write it as log(y) in the formula."
    raise ValueError(
        f"exp=True gives ratios, which need a log, logit or cloglog link; this fit has the "
        f"{family.link.name} link.{advice * family.link.is_identity}"
    )


def _ratios(interval: Floats) -> list[str]:
    """Format an estimate and its bounds with enough digits to tell them apart, as near 1."""
    for digits in range(4, 10):
        cells: list[str] = [number(value, digits) for value in interval]
        if len(set(cells)) == len(set(interval)):
            break
    return cells


@np.errstate(over="ignore")
def ratio_tables(model: Model) -> list[Table]:
    """Return the summary's tables of the local ratios, and of those for the whole map."""
    name, names = ratio_name(model.design), model.design.layout.estimable_names
    columns = range(int(model.design.sample.intercept), len(names))
    found = model.whole_map_effects
    varies = (np.ptp(model.coef, axis=0) != 0) | (found is None)
    local, global_ = np.exp(model.coef), np.exp(model.global_model.coef)
    rows = [(names[j], *quartiles(local[:, j]), number(global_[j])) for j in columns if varies[j]]
    tables = [Table(f"Local {name}s", (*QUARTILES, "Global"), rows)] * bool(rows)
    if found is not None:
        estimates, errors = found
        numbers = np.exp([estimates, *errors.bounds(estimates, 0.05)]).T
        rows = [(names[j], *_ratios(numbers[j])) for j in columns if not np.isnan(estimates[j])]
        title = f"{name.capitalize()}s for the whole map"
        tables += [Table(title, ("Estimate", "2.5%", "97.5%"), rows)] * bool(rows)
    return tables
