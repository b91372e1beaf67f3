"""Kernel weights K(u), where u = distance / radius.

    bisquare      (1 − u²)²      boxcar       1
    epanechnikov  1 − u²         gaussian     exp(−u²/2)
    tricube       (1 − u³)³      exponential  exp(−u)

The last two are cut where they fall below 10⁻¹⁶, and the others are 0 from u = 1 on.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._choices import KernelName
from gwselect._compile import compiled, vectorised
from gwselect._elementary import exp
from gwselect._space.geometry import EARTH_RADIUS

_POLYNOMIAL, _GAUSSIAN, _EXPONENTIAL, _TRICUBE = range(4)


class Kernel(NamedTuple):
    """All that the package knows of a kernel, with u = distance / radius."""

    formula: int  # Which branch of `weigh` computes it.
    reach: float = 1.0  # The u at which it ends, or is cut because it has fallen below 1e-16.
    degree: int = -1  # e, if it is the polynomial (1 - u²)**e; `weigh` takes e up to 2.
    # The last two fields serve the approximate sums of a bandwidth search. The first is the u
    # beyond which the weight is negligible there. The second is the widest cell, in radii, over
    # which the kernel is close to a polynomial of degree 7; 0 means that it is never interpolated.
    search_reach: float = np.inf
    cell_width: float = 0.0

    def moment_degree(self, power: float) -> int:
        """Return the degree of the weight to this power, if moments can sum it; otherwise -1."""
        degree = self.degree * power
        return int(degree) if degree >= 0 and degree % 1 == 0 else -1

    @property
    def truncated(self) -> "Kernel":
        """The kernel cut at its `search_reach`."""
        return self._replace(reach=min(self.reach, self.search_reach))

    @property
    def gaussian(self) -> bool:
        return self.formula == _GAUSSIAN


KERNELS: dict[KernelName, Kernel] = {
    "bisquare": Kernel(_POLYNOMIAL, degree=2),
    "gaussian": Kernel(_GAUSSIAN, reach=8.6, search_reach=5.0, cell_width=3.0),
    "exponential": Kernel(_EXPONENTIAL, reach=37.0, search_reach=14.0, cell_width=2.0),
    "tricube": Kernel(_TRICUBE, cell_width=0.8),
    "epanechnikov": Kernel(_POLYNOMIAL, degree=1),
    "boxcar": Kernel(_POLYNOMIAL, degree=0),
}

# The support ends just short of u = 1, so that rounding cannot decide whether a neighbour at
# exactly the radius is in or out.
_EDGE = 1 - 1e-7


@compiled
def _chords_to_arcs(squares: Floats) -> None:
    """Turn squared chords into squared great-circle distances, in place."""
    far = 0
    for i in range(len(squares)):
        far += squares[i] > 0.04 * EARTH_RADIUS**2
    if far:
        for i in range(len(squares)):
            half_angle = np.arcsin(min(np.sqrt(squares[i]) / (2 * EARTH_RADIUS), 1.0))
            squares[i] = (2 * EARTH_RADIUS * half_angle) ** 2
        return
    for i in range(len(squares)):  # The series of arcsin², exact to rounding within 1,274 km.
        s = squares[i] * (0.25 / EARTH_RADIUS**2)
        tail = 128 / 1575 + s * (128 / 2079 + s * (1024 / 21021 + s * (256 / 6435)))
        squares[i] *= 1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * tail)))


@vectorised
def weigh(
    values: Floats, radius: float, kernel: Kernel, longlat: bool, exponent2: int, leave_out: bool
) -> int:
    """Turn squared chords into kernel weights, in place; return how many are not zero.

    The weights are raised to a power of ½, 1, 1½ or 2, and `exponent2` is twice that power. With
    `leave_out`, observations at distance zero get no weight.
    """
    n = len(values)
    if longlat:
        _chords_to_arcs(values)
    scale = 1 / (radius * radius)
    edge = _EDGE * kernel.reach**2
    floor = 0.0 if leave_out else -1.0
    count = 0
    if kernel.formula in (_GAUSSIAN, _EXPONENTIAL):
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < edge) & (u2 > floor)
            weight = exp(-0.5 * u2 if kernel.formula == _GAUSSIAN else -np.sqrt(u2))
            values[i] = weight if inside else 0.0
            count += inside
    elif kernel.formula == _TRICUBE:
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < edge) & (u2 > floor)
            rest = 1 - u2 * np.sqrt(u2)
            values[i] = rest * rest * rest if inside else 0.0
            count += inside
    else:
        first, second = 1.0 * (kernel.degree >= 1), 1.0 * (kernel.degree >= 2)
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < edge) & (u2 > floor)
            values[i] = (1 - first * u2) * (1 - second * u2) if inside else 0.0
            count += inside
    if exponent2 == 4:
        for i in range(n):
            values[i] *= values[i]
    elif exponent2 != 2:
        for i in range(n):
            values[i] = np.sqrt(values[i]) * (values[i] if exponent2 == 3 else 1.0)
    return count
