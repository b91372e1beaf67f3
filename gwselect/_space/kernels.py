"""Kernel weights."""

import numpy as np

from gwselect._arrays import Array
from gwselect._compile import compiled, inlined, vectorised
from gwselect._elementary import exp
from gwselect._space.geometry import EARTH_RADIUS

KERNELS = ("bisquare", "gaussian", "exponential", "tricube", "epanechnikov", "boxcar")
BISQUARE, GAUSSIAN, EXPONENTIAL, TRICUBE, EPANECHNIKOV, BOXCAR = range(6)

# In bandwidths. The unbounded kernels are cut where their weight falls below 1e-16.
REACH = (1.0, 8.6, 37.0, 1.0, 1.0, 1.0)

# Just inside the rim, so that rounding cannot decide whether a tied neighbour is in or out.
_RIM = 1 - 1e-7


@inlined
def polynomial_degree(kernel: int, halves: int) -> int:
    """Return e if the weight to the power `halves`/2 is (1 - u²)**e, else -1."""
    if kernel == BISQUARE:
        return halves
    if kernel == EPANECHNIKOV and halves % 2 == 0:
        return halves // 2
    return 0 if kernel == BOXCAR else -1


@compiled
def _chords_to_arcs(squares: Array) -> None:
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
    values: Array, radius: float, kernel: int, longlat: bool, halves: int, leave_out: bool
) -> int:
    """Turn squared chords into kernel weights to the power `halves`/2, in place.

    With `leave_out`, observations at distance zero get no weight. Returns how many
    weights are not zero.
    """
    n = len(values)
    if longlat:
        _chords_to_arcs(values)
    scale = 1 / (radius * radius)
    rim = _RIM * REACH[kernel] ** 2
    floor = 0.0 if leave_out else -1.0
    count = 0
    if kernel in (GAUSSIAN, EXPONENTIAL):
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < rim) & (u2 > floor)
            weight = exp(-0.5 * u2 if kernel == GAUSSIAN else -np.sqrt(u2))
            values[i] = weight if inside else 0.0
            count += inside
    elif kernel == TRICUBE:
        for i in range(n):
            u2 = values[i] * scale
            inside = (u2 < rim) & (u2 > floor)
            rest = 1 - u2 * np.sqrt(u2)
            values[i] = rest * rest * rest if inside else 0.0
            count += inside
    else:
        first = 0.0 if kernel == BOXCAR else 1.0
        second = 1.0 if kernel == BISQUARE else 0.0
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
