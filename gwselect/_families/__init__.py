"""Response distributions and their links. Other code asks what a family does, never which it is."""

# ruff: noqa: F401
from gwselect._families.base import Family
from gwselect._families.gaussian import GAUSSIAN
from gwselect._families.registry import (
    FAMILY_KEYWORDS,
    family_of,
    family_record,
    first_format,
    restored_family,
    suitable_families,
)
