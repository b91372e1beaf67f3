"""Kernel weights."""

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
    # For a search: the u past which it hardly counts; and the widest cell, in radii, over which
    # it is close to a polynomial of degree 7. With 0 it is summed row by row.
    rough_reach: float = np.inf
    grain: float = 0.0

    def moment_degree(self, power: float) -> int:
        """Return the degree of the weight to this power, if moments can sum it; otherwise -1."""
        degree = self.degree * power
        return int(degree) if degree >= 0 and degree % 1 == 0 else -1

    @property
    def shortened(self) -> "Kernel":
        return self._replace(reach=min(self.reach, self.rough_reach))

    @property
    def gaussian(self) -> bool:
        return self.formula == _GAUSSIAN


KERNELS: dict[KernelName, Kernel] = {
    "bisquare": Kernel(_POLYNOMIAL, degree=2),
    "gaussian": Kernel(_GAUSSIAN, reach=8.6, rough_reach=5.0, grain=3.0),
    "exponential": Kernel(_EXPONENTIAL, reach=37.0, rough_reach=14.0, grain=2.0),
    "tricube": Kernel(_TRICUBE, grain=0.8),
    "epanechnikov": Kernel(_POLYNOMIAL, degree=1),
    "boxcar": Kernel(_POLYNOMIAL, degree=0),
}

# Just inside the rim, so that rounding cannot decide whether a tied neighbour is in or out.
_RIM = 1 - 1e-7


@compiled
def _chords_to_arcs(squares: Floats) -> None:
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
    values: Floats, radius: float, kernel: Kernel, longlat: bool, halves: int, leave_out: bool
) -> int:
    """Turn squared chords into kernel weights to the power `halves`/2, in place.

    With `leave_out`, observations at distance zero get no weight. Returns how many
    weights are not zero.
    """
    n = len(values)
    if longlat:
        _chords_to_arcs(values)
    scale = 1 / (radius * radius)
    rim = _RIM * kernel.reach**2
    floor = 0.0 if leave_out else -1.0
    count = 0
    if kernel.formula in (_GAUSSIAN, _EXPONENTIAL):
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < rim) & (u2 > floor)
            weight = exp(-0.5 * u2 if kernel.formula == _GAUSSIAN else -np.sqrt(u2))
            values[i] = weight if inside else 0.0
            count += inside
    elif kernel.formula == _TRICUBE:
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < rim) & (u2 > floor)
            rest = 1 - u2 * np.sqrt(u2)
            values[i] = rest * rest * rest if inside else 0.0
            count += inside
    else:
        first, second = 1.0 * (kernel.degree >= 1), 1.0 * (kernel.degree >= 2)
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < rim) & (u2 > floor)
            values[i] = (1 - first * u2) * (1 - second * u2) if inside else 0.0
            count += inside
    if halves == 4:
        for i in range(n):
            values[i] *= values[i]
    elif halves != 2:
        for i in range(n):
            values[i] = np.sqrt(values[i]) * (values[i] if halves == 3 else 1.0)
    return count
