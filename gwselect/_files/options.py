"""What the user says about a file, where the file does not say it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal

from gwselect._errors import check_choice, suggestion

Decimal = Literal[None, ".", ","]
Thousands = Literal[None, ",", ".", " ", "'", ""]


@dataclass(frozen=True)
class Options:
    """The arguments of `read`; None is for it to work out."""

    sep: str | None
    decimal: Decimal
    thousands: Thousands
    encoding: str | None
    header: int | None
    sheet: str | int | None
    layer: str | None
    na_values: Any

    def __post_init__(self) -> None:
        sep, header = self.sep, self.header
        check_choice("decimal", self.decimal, Decimal)
        check_choice("thousands", self.thousands, Thousands)
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if sep is not None and not (isinstance(sep, str) and re.fullmatch(r"[\t !#-~]", sep)):
            raise ValueError(f"sep must be one ASCII character, or ' ' for spaces; got {sep!r}.")
        counts = isinstance(header, Integral) and not isinstance(header, bool) and header >= 0
        if header is not None and not counts:
            raise ValueError(f"header must be the number of rows above the names; got {header!r}.")

    @property
    def stated_decimal(self) -> str | None:
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")

    def decimal_among(self, marks: set[str]) -> str | None:
        """Return the decimal mark that was stated, or else the only one that the file proves."""
        return self.stated_decimal or (min(marks) if len(marks) == 1 else None)

    @cached_property
    def _given(self) -> list[str] | dict[str, list[str]]:
        """`na_values` as text. It is worked out once, since it may be an iterator."""
        if isinstance(self.na_values, Mapping):
            return {name: _as_texts(markers) for name, markers in self.na_values.items()}
        return {} if self.na_values is None else _as_texts(self.na_values)

    @property
    def all_markers(self) -> set[str]:
        lists = self._given.values() if isinstance(self._given, dict) else [self._given]
        return set().union(*lists) - {""}

    def markers(self, columns: Iterable[str]) -> dict[str, list[str]]:
        """Return the markers of a missing value that were given for each column."""
        columns = list(columns)
        if isinstance(self._given, list):
            return dict.fromkeys(columns, self._given)
        for name in self._given.keys() - columns:
            raise ValueError(f"na_values: there is no column {name!r}. {suggestion(name, columns)}")
        return self._given


def _as_texts(markers: Any) -> list[str]:
    several = isinstance(markers, Iterable) and not isinstance(markers, str)
    markers = list(markers) if several else [markers]
    if not all(isinstance(marker, str | Real) for marker in markers):
        raise ValueError(f"na_values must hold text or numbers; got {markers!r:.60}.")
    return [str(marker).strip() for marker in markers]


def choose(option: str, wanted: object, names: list[str]) -> str:
    """Return the sheet or layer asked for, or the only one there is."""
    if not names:
        raise ValueError(f"There is no {option} with data.")
    if wanted is None and len(names) > 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"There are several {option}s: {listed}. Choose one with {option}=.")
    if wanted is not None and wanted not in names:
        raise ValueError(f"There is no {option} {wanted!r}. {suggestion(wanted, names)}")
    return names[0] if wanted is None else str(wanted)
