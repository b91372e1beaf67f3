"""A polynomial kernel's weight, as multiples of monomials in the neighbour's coordinates.

Let (x, y) be a neighbour and (s, t) a target, both measured from an anchor, and k = 1/radius².
The weight is [1 - k(s² + t²) + 2ks x + 2kt y - k(x² + y²)]**degree. Multiplied out, it is a sum
over a + b + c ≤ degree of a multiple, which depends on the target alone, times the monomial
x**a y**b (x² + y²)**c. An anchor is a centre's two coordinates, then a unit of length.
"""

from gwselect._arrays import Floats
from gwselect._compile import compiled, vectorised

_FACTORIAL = (1.0, 1.0, 2.0, 6.0, 24.0)
_X, _Y, _SQUARE = range(3)


@vectorised
def monomials(near: Floats, anchor: Floats, degree: int, out: Floats) -> None:
    """Write a row of `out` per monomial, c changing fastest; the points `near` are overwritten."""
    n = out.shape[1]
    for i in range(n):
        x, y = (near[i, 0] - anchor[0]) / anchor[2], (near[i, 1] - anchor[1]) / anchor[2]
        near[i, _X], near[i, _Y], near[i, _SQUARE] = x, y, x * x + y * y
        out[0, i] = 1.0
    # Each row but the first is an earlier row times one factor.
    entry = only_x = only_xy = 0  # The latest rows of the forms x**a and x**a y**b.
    for a in range(degree + 1):
        for b in range(degree + 1 - a):
            for c in range(degree + 1 - a - b):
                if c:
                    earlier, factor = entry - 1, _SQUARE
                elif b:
                    earlier, factor, only_xy = only_xy, _Y, entry
                else:
                    earlier, factor, only_x, only_xy = only_x, _X, entry, entry
                for i in range(n if entry else 0):
                    out[entry, i] = out[earlier, i] * near[i, factor]
                entry += 1


@compiled
def multiples(s: float, t: float, radius: float, anchor: Floats, degree: int, out: Floats) -> None:
    """Write the multiple of each monomial in the weight of the target at (s, t)."""
    s, t = (s - anchor[0]) / anchor[2], (t - anchor[1]) / anchor[2]
    k = (anchor[2] / radius) ** 2
    constant = 1 - k * (s * s + t * t)
    # By the multinomial theorem: degree!, times each part's power over that power's factorial.
    entry = 0
    by_a = _FACTORIAL[degree]
    for a in range(degree + 1):
        by_b = by_a
        for b in range(degree + 1 - a):
            by_c = by_b
            for c in range(degree + 1 - a - b):
                out[entry] = by_c
                for m in range(degree - a - b - c):
                    out[entry] *= constant / (m + 1)
                entry += 1
                by_c *= -k / (c + 1)
            by_b *= 2 * k * t / (b + 1)
        by_a *= 2 * k * s / (a + 1)
