"""Compares printed output without depending on the last digit of a machine's arithmetic."""

import re
from decimal import Decimal

import pytest

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
# A search stops after rough iterative solves, so another processor's rounding can move its
# results by more than a unit in the last place of a float.
RELATIVE_TOLERANCE = 2e-3


def assert_same_printout(found, expected):
    """The words must be equal, and each number within a unit of its last digit, or 0.2%."""
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", expected).split()
    for one, other in zip(NUMBER.findall(found), NUMBER.findall(expected), strict=True):
        places = Decimal(other).as_tuple().exponent
        unit = 0 if other.lstrip("-").isdigit() else 1.001 * 10.0**places
        assert float(one) == pytest.approx(float(other), RELATIVE_TOLERANCE, unit)
