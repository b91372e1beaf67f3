"""Expands a polynomial kernel's weight in monomials of the neighbour's coordinates.

Measure a neighbour (x, y) and a target (s, t) from a common origin, the *anchor*, and let q and h
be their squared distances from it. Their own squared distance is h - 2sx - 2ty + q, which is linear
in x, y and q. On a sphere of radius R, with axes that touch it at the anchor, the same holds of the
squared chord, with q(1 - h/2R²) for q. A polynomial in it is therefore

    K = Σ coefficient(target; a, b, c) · xᵃ yᵇ qᶜ.

So the sums of each monomial over a set of rows, their moments, serve every target whose kernel
covers those rows. This is the separation of source and target on which fast multipole methods rest
(Greengard and Rokhlin 1987); on a plane it is exact.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from gwselect._arrays import Floats
from gwselect._compile import vectorised_no_refcount
from gwselect._space.geometry import EARTH_RADIUS

# An anchor is stored as 11 numbers: a point, two axes at right angles, and then these two.
_UNIT, _CURVATURE = 9, 10  # The unit of length; and 1/2R² in that unit, which is 0 on a plane.
ANCHOR = 11
_X, _Y, _SQUARE = range(3)
_MAX_DEGREE = 8  # A degree with 165 monomials.
_NODES = chebyshev.chebpts1(_MAX_DEGREE + 4)
# The error allowed in a weight on the sphere, in a fit and in a search.
_TOLERANCE, _SEARCH_TOLERANCE = 1e-12, 1e-3


def profiles(degree: int, radius: Floats, longlat: bool, approximate: bool) -> Floats:
    """Return each target's weight (1 - u²)**degree as a polynomial in (chord / radius)².

    There is a column per coefficient, and none if no short polynomial will do. On the sphere, u
    is an arc, and the polynomial a Chebyshev series that is cut where the rest is negligible.
    """
    if degree < 0 or (degree and longlat and radius.max() > EARTH_RADIUS):
        return np.empty((len(radius), 0))
    if not longlat or not degree:
        return np.tile(_flat_profile(degree), (len(radius), 1))
    half_angle = radius[:, None] / (2 * EARTH_RADIUS)
    u = np.arcsin(half_angle * np.sqrt((_NODES + 1) / 2)) / half_angle
    series = (1 - u * u) ** degree @ _to_series()
    tolerance = _SEARCH_TOLERANCE if approximate else _TOLERANCE
    count = np.flatnonzero(np.abs(series).max(axis=0) > tolerance)[-1] + 1
    count = count if count <= _MAX_DEGREE + 1 else 0
    return series[:, :count] @ _to_powers()[:count, :count]


@cache
def _flat_profile(degree: int) -> Floats:
    return np.asarray((Polynomial([1.0, -1.0]) ** degree).coef, float)


@cache
def _to_series() -> Floats:
    """Return the matrix that takes values at `_NODES` to Chebyshev coefficients."""
    return np.asarray(np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T, float)


@cache
def _to_powers() -> Floats:
    """Row j has the coefficients of the j-th Chebyshev polynomial of the interval from 0 to 1."""
    rows = np.zeros((_MAX_DEGREE + 1, _MAX_DEGREE + 1))
    for j, row in enumerate(rows):
        row[: j + 1] = Chebyshev.basis(j, [0, 1]).convert(kind=Polynomial).coef
    return rows


@vectorised_no_refcount
def set_anchor(box: Floats, unit: float, longlat: bool, anchor: Floats) -> None:
    """Put an anchor at the middle of a box, or on the sphere above that."""
    x, y, z = (box[0] + box[3]) / 2, (box[1] + box[4]) / 2, (box[2] + box[5]) / 2
    ax, ay, bx, by, bz, curvature = 1.0, 0.0, 0.0, 1.0, 0.0, 0.0
    if longlat:
        ring, length = np.sqrt(x * x + y * y), np.sqrt(x * x + y * y + z * z)
        if ring > 0:
            ax, ay = -y / ring, x / ring
        bx, by, bz = -z * ay / length, z * ax / length, ring / length
        x, y, z = x * EARTH_RADIUS / length, y * EARTH_RADIUS / length, z * EARTH_RADIUS / length
        curvature = (unit / EARTH_RADIUS) ** 2 / 2
    for j, value in enumerate((x, y, z, ax, ay, 0.0, bx, by, bz, unit, curvature)):
        anchor[j] = value


@vectorised_no_refcount
def _from_anchor(anchor: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return a point's two coordinates in the anchor's axes, and its squared distance from it."""
    scale = 1 / anchor[_UNIT]
    x, y, z = (x - anchor[0]) * scale, (y - anchor[1]) * scale, (z - anchor[2]) * scale
    along, across = x * anchor[3] + y * anchor[4], x * anchor[6] + y * anchor[7] + z * anchor[8]
    return along, across, x * x + y * y + z * z


@vectorised_no_refcount
def monomials(near: Floats, anchor: Floats, degree: int, out: Floats) -> None:
    """Write a row of `out` per monomial, c changing fastest; the points `near` are overwritten."""
    n = out.shape[1]
    for i in range(n):
        measured = _from_anchor(anchor, near[i, 0], near[i, 1], near[i, 2])
        near[i, _X], near[i, _Y], near[i, _SQUARE] = measured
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


@vectorised_no_refcount
def expansion(target: Floats, radius: float, profile: Floats, anchor: Floats, out: Floats) -> None:
    """Write each monomial's coefficient in a target's weight; `profile` is overwritten."""
    s, t, h = _from_anchor(anchor, target[0], target[1], target[2])
    k, degree, factorial = (anchor[_UNIT] / radius) ** 2, len(profile) - 1, 1.0
    # The profile's derivatives at the anchor, by Horner's rule.
    for order in range(degree + 1):
        for j in range(degree - 1, order - 1, -1):
            profile[j] += k * h * profile[j + 1]
        profile[order] *= factorial
        factorial *= order + 1
    # By Taylor's theorem: a derivative, times each slope's power over that power's factorial.
    entry, by_a = 0, 1.0
    for a in range(degree + 1):
        by_b = by_a
        for b in range(degree + 1 - a):
            by_c = by_b
            for c in range(degree + 1 - a - b):
                out[entry] = by_c * profile[a + b + c]
                entry += 1
                by_c *= k * (1 - h * anchor[_CURVATURE]) / (c + 1)
            by_b *= -2 * k * t / (b + 1)
        by_a *= -2 * k * s / (a + 1)
