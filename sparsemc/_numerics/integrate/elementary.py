"""Elementary functions of eight numbers at once, without branches or library calls."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import lanewise
from sparsemc._base.lanes import (
    ROUNDER,
    Lanes,
    Mask,
    exact_fma,
    fma,
    least,
    most,
    scale,
    splat,
    where,
)

_TERMS = 12  # of each polynomial below, which is then accurate to about rounding error
_TAN_EIGHTH_PI = math.tan(math.pi / 8)
_TINY = 1e-300  # the least denominator, so that the angle of (0, 0) is 0


def _economised(taylor: list[float], low: float, high: float) -> Floats:
    """Chebyshev economisation of a power series on an interval, with the highest power first."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high])
    return np.array(series.cutdeg(_TERMS - 1).convert(kind=Polynomial).coef[::-1])


# 2^x for |x| <= 1/2, and arctan(x) / x as a function of x^2 for |x| <= tan(pi / 8).
_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(18)], -0.5, 0.5)
_ARCTAN = _economised([(-1) ** k / (2 * k + 1) for k in range(24)], 0, _TAN_EIGHTH_PI**2)


@lanewise
def _polynomial(terms: Floats, x: Lanes) -> Lanes:
    """Horner's rule on the odd and the even powers apart, so that the two sums overlap in time."""
    square = x * x
    odd = splat(terms[0])
    even = splat(terms[1])
    for k in range(1, _TERMS // 2):
        odd = fma(odd, square, terms[2 * k])
        even = fma(even, square, terms[2 * k + 1])
    return fma(odd, x, even)


@lanewise
def exp2(power: Lanes) -> Lanes:
    """``2^power``, for powers above -1000."""
    shifted = power + ROUNDER
    fraction = power - (shifted - ROUNDER)
    return scale(_polynomial(_EXP2, fraction), shifted)


@lanewise
def gaussian(r2: Lanes) -> Lanes:
    """``exp(-r2 / 2)``."""
    return exp2(r2 * (-0.5 / math.log(2)))


@lanewise
def upper_atan2(y: Lanes, x: Lanes) -> Lanes:
    """The angle in [0, pi] of the point (x, y), where y is not negative."""
    small = least(abs(x), y)
    big = most(most(abs(x), y), _TINY)
    # An angle above pi / 8 is measured from the diagonal, where the polynomial is accurate.
    from_diagonal = small > big * _TAN_EIGHTH_PI
    tangent = where(from_diagonal, small - big, small) / where(from_diagonal, small + big, big)
    base = where(from_diagonal, math.pi / 4, 0.0)
    angle = fma(_polynomial(_ARCTAN, tangent * tangent), tangent, base)
    angle = where(y > abs(x), math.pi / 2 - angle, angle)
    return where(x < 0.0, math.pi - angle, angle)


@lanewise
def minor(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """``a d - b c`` by Kahan's algorithm, which avoids cancellation.

    Cells that share an edge then agree on where it is.
    """
    product = b * c
    return exact_fma(a, d, -product) + exact_fma(-b, c, product)


@lanewise
def swap(mask: Mask, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """(b, a) in the lanes where `mask` is true, and (a, b) in the others."""
    return where(mask, b, a), where(mask, a, b)
