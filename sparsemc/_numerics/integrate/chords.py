"""Integrating a profile along chords of the ball, eight at a time.

A chord has the coordinate t in [-L, L], and on it ``s^2 = a^2 - r^2 = L^2 - t^2``. Profiles that
are analytic in s^2 are integrated in t. Those analytic in s have a square root at the sphere, and
are integrated in tau, where ``t = 2 L tau / (1 + tau^2)`` and ``s = L (1 - tau^2) / (1 + tau^2)``.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import lanewise
from sparsemc._base.lanes import (
    ROUNDER,
    Lanes,
    copysign,
    exact_fma,
    fma,
    largest,
    least,
    most,
    scale,
    splat,
    sqrt,
    where,
)
from sparsemc._numerics.integrate.legendre import Rules, order_for
from sparsemc._numerics.integrate.profile import EXPONENTIAL, POWERS, Series

Ball: TypeAlias = tuple[float, bool]  # the radius, and whether the profile is a series in s
Chord: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]  # middle and half-width of the rule, L, L^2

# A chord shorter than _SHORT takes about 14 nodes, whose error grows as the length to the power 28.
# So a factor exp(-r^2 / 2) in the integrand pays for one of 1 + r^2 / 56 in the length.
_SHORT = 2.0
_EASING = 1 / 56


def _economised(taylor: list[float], low: float, high: float) -> Floats:
    """A power series, cut to the best 12 terms for an interval; the highest power first."""
    short = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high]).cutdeg(11)
    return np.array(short.convert(kind=Polynomial).coef[::-1])


_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(18)], -0.5, 0.5)
_ARCTAN = _economised([(-1) ** k / (2 * k + 1) for k in range(24)], 0, math.tan(math.pi / 8) ** 2)


@lanewise
def _polynomial(terms: Floats, x: Lanes) -> Lanes:
    square, odd, even = x * x, splat(terms[0]), splat(terms[1])
    for k in range(1, 6):
        odd, even = fma(odd, square, terms[2 * k]), fma(even, square, terms[2 * k + 1])
    return fma(odd, x, even)


@lanewise
def inside_part(low: Lanes, high: Lanes, l2: Lanes) -> tuple[Lanes, Lanes]:
    """The part of ``[low, high]`` within the ball; its ends agree if there is none."""
    reach = sqrt(most(l2, 0.0))
    return least(most(low, -reach), high), most(least(high, reach), low)


@lanewise
def gaussian_pace(length: Lanes, distance2: Lanes) -> Lanes:
    """How fast a Gaussian varies on a chord, at this squared distance, compared with its peak.

    Its derivatives fall off like ``exp(-r^2 / 4)``, so short chords far out need fewer nodes.
    """
    return where(length < _SHORT, 1.0 / fma(distance2, _EASING, 1.0), 1.0)


@lanewise
def plan(
    start: Lanes, stop: Lanes, l2: Lanes, ball: Ball, rules: Rules, pace: Lanes
) -> tuple[Chord, int]:
    """The rule for `inside_part`, and how many symmetric pairs of points the longest lane needs."""
    chord, lengths = map_chord(start, stop, l2, ball, pace)
    length = largest(lengths)
    return chord, order_for(length, rules) // 2 + ball[1] if length > 0 else 0


@lanewise
def map_chord(start: Lanes, stop: Lanes, l2: Lanes, ball: Ball, pace: Lanes) -> tuple[Chord, Lanes]:
    """The rule's interval, and the length over which a Gaussian would be as hard to integrate.

    The integrand varies `pace` times as fast as a Gaussian.
    """
    some = stop > start
    start, stop, l2 = where(some, start, 0.0), where(some, stop, 0.0), where(some, l2, 1e-3)
    reach, speed = l2, splat(pace)
    if ball[1]:
        reach = sqrt(l2)
        start = start / (reach + sqrt(most((reach - start) * (reach + start), 0.0)))
        stop = stop / (reach + sqrt(most((reach - stop) * (reach + stop), 0.0)))
        speed = 2.0 * reach + 8.0  # t moves by up to 2 L, and the poles at +-i cost the rest
    return (0.5 * (start + stop), 0.5 * (stop - start), reach, l2), (stop - start) * speed


@lanewise
def point(chord: Chord, node: float, weight: float, ball: Ball) -> tuple[Lanes, Lanes, Lanes]:
    """For one node of the rule: t, its weight in t, and the profile's variable there."""
    middle, half, reach, l2 = chord
    t = fma(half, node, middle)
    if not ball[1]:
        return t, half * weight, fma(fma(-t, t, l2), 2 / ball[0] ** 2, -1.0)
    inverse = 2.0 / fma(t, t, 1.0)
    s = reach * (inverse - 1.0)
    return reach * t * inverse, s * inverse * half * weight, fma(s, 2 / ball[0], -1.0)


@lanewise
def variable(s2: Lanes, ball: Ball) -> Lanes:
    """The profile's variable, in [-1, 1]; that of the sphere for points beyond it."""
    x = most(s2, 0.0) * (1 / ball[0] ** 2)
    return fma(sqrt(x) if ball[1] else x, 2.0, -1.0)


@lanewise
def exp2(power: Lanes) -> Lanes:
    """``2^power``, for powers above -1000."""
    shifted = power + ROUNDER
    return scale(_polynomial(_EXP2, power - (shifted - ROUNDER)), shifted)


@lanewise
def bell(r2: Lanes) -> Lanes:
    """``exp(-r2 / 2)``."""
    return exp2(r2 * (-0.5 / math.log(2)))


@lanewise
def values(series: Series, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """A series at two sets of points, which between them keep the multipliers busy."""
    terms, form = series
    if form == EXPONENTIAL:
        u, v = exp2(fma(x, terms[1], -terms[1])), exp2(fma(y, terms[1], -terms[1]))
        x, y = fma(x, terms[3], terms[2]), fma(y, terms[3], terms[2])
        return fma(u, terms[0], x), fma(v, terms[0], y)
    x0, x1, y0, y1 = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    if form == POWERS:  # Horner's rule, on the even and the odd terms apart
        xx, yy = x * x, y * y
        for k in range(len(terms) // 2):
            x1, y1 = fma(x1, xx, terms[2 * k]), fma(y1, yy, terms[2 * k])
            x0, y0 = fma(x0, xx, terms[2 * k + 1]), fma(y0, yy, terms[2 * k + 1])
        return fma(x1, x, x0), fma(y1, y, y0)
    xx, yy = x + x, y + y
    for k in range(len(terms) // 2):  # Clenshaw's
        x1, y1 = fma(xx, x0, terms[2 * k] - x1), fma(yy, y0, terms[2 * k] - y1)
        x0, y0 = fma(xx, x1, terms[2 * k + 1] - x0), fma(yy, y1, terms[2 * k + 1] - y0)
    return fma(-x, x1, x0), fma(-y, y1, y0)


@lanewise
def minor(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """``a d - b c`` without cancellation (Kahan), so that neighbours agree on a shared edge."""
    product = b * c
    return exact_fma(a, d, -product) + exact_fma(-b, c, product)


@lanewise
def outer_angle(p: Lanes, low: Lanes, start: Lanes, stop: Lanes, high: Lanes) -> Lanes:
    """The signed angle of ``[low, start]`` and ``[stop, high]``, on a line at offset p."""
    x0, y0 = where(start > low, fma(low, start, p * p), 1.0), p * (start - low)
    x1, y1 = where(high > stop, fma(high, stop, p * p), 1.0), p * (high - stop)
    x, y = x0 * x1 - y0 * y1, abs(x0 * y1 + y0 * x1)
    small, big = least(abs(x), y), most(most(abs(x), y), 1e-300)
    reduce = small > big * math.tan(math.pi / 8)
    ratio = where(reduce, small - big, small) / where(reduce, small + big, big)
    angle = fma(_polynomial(_ARCTAN, ratio * ratio), ratio, where(reduce, math.pi / 4, 0.0))
    angle = where(y > abs(x), math.pi / 2 - angle, angle)
    return copysign(where(x < 0.0, math.pi - angle, angle), p)


@lanewise
def swap(mask: Lanes, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    return where(mask, b, a), where(mask, a, b)
