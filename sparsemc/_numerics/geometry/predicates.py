"""The orientation and in-sphere tests in two and three dimensions, with a third answer: a tie.

Each test is the sign of a determinant of differences between points, as in Shewchuk's "Adaptive
precision floating-point arithmetic and fast robust geometric predicates" (1997). But here a
coordinate is only known to within its rounding error, its *blur*, and a determinant that the blur
could change in sign counts as zero. So a lattice has the same ties whether or not it has been
turned and rounded.

The permanent of a matrix is its determinant with every sign a plus. If each entry of A moves by
at most that of B, the determinant moves by at most ``permanent(|A| + B) - permanent(|A|)``.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import EPS, Floats
from sparsemc._base.jit import lanewise, subroutine

# In units of EPS times the size of a point. A matrix product rounds by up to 2 of these, and the
# determinants by about as much. The hull of a mesh may be dented by this much.
_BLUR = 8

# What is wanted of a matrix A with blur B: the determinant of A, the permanent of |A|, or the
# permanent of |A| + B.
_SIGNED, _ABSOLUTE, _BLURRED = range(3)

Vertices: TypeAlias = tuple[int, int, int, int]  # in the plane, the last is ignored
_Vector: TypeAlias = tuple[float, float, float]


class BlurredPoints(NamedTuple):
    """Points and their rounding errors, both padded with zeros to three columns."""

    coordinates: Floats
    blur: Floats
    dimension: int


def blurred_points(points: Floats) -> BlurredPoints:
    """Scale points ``(N, d)`` by a power of two, so that no determinant overflows."""
    count, d = points.shape
    coordinates = np.zeros((count, 3))
    _, exponent = np.frexp(np.abs(points).max())
    coordinates[:, :d] = np.ldexp(points, -exponent)
    # A rotation leaves an error in each coordinate that is relative to the largest of them.
    # They are compared in units that are typical of their axes.
    sizes = np.ascontiguousarray(np.abs(coordinates[:, :d]).T)
    units = np.array([_typical_size(axis) for axis in sizes])[:, None]
    blur = np.zeros((count, 3))
    with np.errstate(over="ignore"):  # an infinite blur makes every test of that point a tie
        blur[:, :d] = (_BLUR * EPS * units * (sizes / units).max(axis=0)).T
    return BlurredPoints(coordinates, blur, d)


def _typical_size(sizes: Floats) -> float:
    """The median of the sizes that are not 0, or 1 if there are none."""
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


@lanewise
def _difference(points: BlurredPoints, head: int, tail: int, form: int) -> _Vector:
    """One row of A, of |A| or of |A| + B."""
    coordinates, blur, _ = points
    x = coordinates[head, 0] - coordinates[tail, 0]
    y = coordinates[head, 1] - coordinates[tail, 1]
    z = coordinates[head, 2] - coordinates[tail, 2]
    if form == _SIGNED:
        return x, y, z
    if form == _ABSOLUTE:
        return abs(x), abs(y), abs(z)
    return (
        abs(x) + blur[head, 0] + blur[tail, 0],
        abs(y) + blur[head, 1] + blur[tail, 1],
        abs(z) + blur[head, 2] + blur[tail, 2],
    )


@lanewise
def _cofactor_expansion(a: _Vector, b: _Vector, c: _Vector, sign: float) -> float:
    """The determinant if `sign` is -1, and the permanent if it is 1."""
    first = a[0] * (b[1] * c[2] + sign * b[2] * c[1])
    second = a[1] * (b[0] * c[2] + sign * b[2] * c[0])
    third = a[2] * (b[0] * c[1] + sign * b[1] * c[0])
    return first + sign * second + third


@lanewise
def _norm2(a: _Vector) -> float:
    return a[0] * a[0] + a[1] * a[1] + a[2] * a[2]


@lanewise
def _volume(points: BlurredPoints, cell: Vertices, form: int) -> float:
    """The determinant of the cell's edges from its first vertex."""
    sign = -1.0 if form == _SIGNED else 1.0
    a = _difference(points, cell[1], cell[0], form)
    b = _difference(points, cell[2], cell[0], form)
    if points.dimension == 2:
        return a[0] * b[1] + sign * a[1] * b[0]
    return _cofactor_expansion(a, b, _difference(points, cell[3], cell[0], form), sign)


@lanewise
def _power(points: BlurredPoints, cell: Vertices, vertex: int, form: int) -> float:
    """The determinant of the cell's vertices, seen from `vertex` and lifted to a paraboloid."""
    sign = -1.0 if form == _SIGNED else 1.0
    a = _difference(points, cell[0], vertex, form)
    b = _difference(points, cell[1], vertex, form)
    c = _difference(points, cell[2], vertex, form)
    if points.dimension == 2:
        lifts = (_norm2(a), _norm2(b), _norm2(c))
        return _cofactor_expansion(lifts, (a[0], b[0], c[0]), (a[1], b[1], c[1]), sign)
    d = _difference(points, cell[3], vertex, form)
    even = _norm2(a) * _cofactor_expansion(b, c, d, sign) + _norm2(c) * _cofactor_expansion(
        a, b, d, sign
    )
    odd = _norm2(b) * _cofactor_expansion(a, c, d, sign) + _norm2(d) * _cofactor_expansion(
        a, b, c, sign
    )
    return even + sign * odd


@subroutine
def orientation(points: BlurredPoints, cell: Vertices) -> int:
    """The sign of the cell's volume, or 0 for a tie."""
    sign = 1
    # Seen from a far vertex the others merge, so each vertex is tried as the origin.
    for _ in range(points.dimension + 1):
        volume = sign * _volume(points, cell, _SIGNED)
        error = _volume(points, cell, _BLURRED) - _volume(points, cell, _ABSOLUTE)
        if abs(volume) > error:
            return 1 if volume > 0 else -1
        if points.dimension == 2:
            cell = (cell[1], cell[2], cell[0], cell[3])
        else:
            cell = (cell[1], cell[2], cell[3], cell[0])
            sign = -sign  # a cycle of four is an odd permutation
    return 0


@subroutine
def in_sphere(points: BlurredPoints, cell: Vertices, vertex: int) -> bool:
    """Whether `vertex` is inside the sphere of a positively oriented cell, and not tied."""
    power = _power(points, cell, vertex, _SIGNED)
    if power <= 0:
        return False
    error = _power(points, cell, vertex, _BLURRED) - _power(points, cell, vertex, _ABSOLUTE)
    return power > error
