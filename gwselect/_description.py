"""The parts of a model's summary, and the formatting of its numbers."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._findings import Finding


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]  # Each starts with its name.
    printed: bool = True  # If not, it can only be asked for by its title.


class Description(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[Finding]


class Cell(str):
    """The rounded text of a number, which also keeps the exact number as `value`."""

    value: float

    @classmethod
    def of(cls, value: float, text: str) -> "Cell":
        cell = cls(text)
        cell.value = float(value)
        return cell


def fixed(value: float, form: str) -> Cell:
    return Cell.of(value, format(value, form))


def number(value: float, digits: int = 4) -> Cell:
    """Format a number to a few significant digits, in at most nine characters as a rule."""
    if np.isnan(value):
        return Cell.of(value, "NA")
    if value == 0 or np.isinf(value):
        return fixed(value + 0.0, "g")
    power = int(np.floor(np.log10(abs(value))))
    if not -4 < power < 8:
        return fixed(value, ".2e")
    return fixed(value, f".{min(max(digits - 1 - power, 0), digits + 1)}f")


def p_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.{3 if pvalue < 0.1 else 2}f}"


def share(value: float) -> Cell:
    """Format a percentage, never rounding a few down to none or most up to all."""
    text = f"{value:.0%}"
    text = "<1%" if text == "0%" and value > 0 else ">99%" if text == "100%" and value < 1 else text
    return Cell.of(value, text)


QUARTILES = ("Min.", "1st Qu.", "Median", "3rd Qu.", "Max.")


def quartiles(values: Floats) -> list[str]:
    values = values[~np.isnan(values)]
    found = np.quantile(values, np.linspace(0, 1, 5)) if len(values) else np.full(5, np.nan)
    return [number(value) for value in found]
