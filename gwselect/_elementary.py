"""exp and log in plain arithmetic, since a call to the C library stops a loop from vectorising.

Both use the usual range reduction. For exp, x = k log 2 + r with |r| ≤ (log 2)/2, and eˣ = 2ᵏ eʳ by
a Taylor series; log 2 is split into two parts so that r is accurate (Cody and Waite 1980). For log,
x = 2ᵏ m, and log m = 2 artanh((m − 1)/(m + 1)) by its series.
"""

import numpy as np

from gwselect._compile import compiled

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10


@compiled
def exp(x: float) -> float:
    """Return e**x to a few units in the last place; x is clipped to ±700."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    series = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r / 479001600)))
    series = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * series)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * series)))
    return series * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)


@compiled
def log(x: float) -> float:
    """Return the natural logarithm of a positive, normal x."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa between 1/√2 and √2.
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * series))))
    return np.float64(np.int32(twos)) * 0.6931471805599453 + 2 * s * series
