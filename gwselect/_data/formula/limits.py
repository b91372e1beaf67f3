"""How large a design may be."""

from typing import Any

from gwselect._memory import check_memory

MAX_TERMS = 500
MAX_LEVELS = 300
MAX_SEQUENCE = 1000
MAX_CHARACTERS = 300


def check_terms(count: Any, what: str = "The formula") -> None:
    """Raise if there would be too many terms, before any time is spent on listing them."""
    if count > MAX_TERMS:
        raise ValueError(f"{what} expands to more than the limit of {MAX_TERMS} terms.")


def check_text(characters: int) -> None:
    if characters > MAX_CHARACTERS:
        raise ValueError(f"it builds text longer than the limit of {MAX_CHARACTERS} characters")


def check_design(columns: int, rows: int) -> None:
    if columns > MAX_TERMS:
        raise ValueError(f"The formula gives {columns:,} coefficients; the limit is {MAX_TERMS}.")
    what = f"A fit of {columns:,} coefficients at {rows:,} locations"
    check_memory(18 * columns * rows, what, "Use fewer terms or rows.")


def check_levels(levels: int, rows: int, label: str) -> None:
    if levels > MAX_LEVELS or (levels > 20 and levels > 0.9 * rows):
        raise ValueError(
            f"{label} is a factor with {levels:,} levels in {rows:,} rows (the "
            f"limit is {MAX_LEVELS}). If it is an ID or a name, leave it out."
        )
