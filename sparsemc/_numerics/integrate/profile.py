"""The radial functions that the integrators need, as Chebyshev series.

Seen in k of its q dimensions, ``Z 1{|Z| <= a}`` has, beside its atom, the radial density
``E_m(r) / (2 pi)^(k/2)``, where m = q - k and ``E_m(r) = exp(-r^2 / 2) P(chi2(m) <= a^2 - r^2)``.
Integrating ``r dr`` from r to a takes E_m to E_(m+2), so one family serves every reduction.

With ``s^2 = a^2 - r^2``, these functions are analytic in s^2 if m is even, and in s if it is odd.
The series are in that variable, mapped to [-1, 1], and are accurate to rounding error.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.fft import dct
from scipy.special import chdtr, chdtri, roots_legendre

from sparsemc._base.arrays import Floats

# Terms and their form. CHEBYSHEV and POWERS have an even number of coefficients, the highest
# first; EXPONENTIAL is ``t[0] * 2^(t[1] (x - 1)) + t[2] + t[3] x``. The later are quicker.
Series: TypeAlias = tuple[Floats, int]
CHEBYSHEV, POWERS, EXPONENTIAL = range(3)

_NEGLIGIBLE_MASS = 1e-18
_SAMPLES = 256


class Profile(NamedTuple):
    radius: float
    odd: bool
    density: Series
    potential: Series  # the integral of density r dr, from r to the radius
    second: Series  # the same again
    newton: Series  # the mean of potential over [0, r]: for k = 3, the Newtonian potential


def effective_radius(radius: float, q: int) -> float:
    """The radius, or that beyond which all the mass is far below rounding error."""
    return min(radius, math.sqrt(chdtri(q, _NEGLIGIBLE_MASS)))


@lru_cache(maxsize=64)
def radial_profile(radius: float, k: int, q: int) -> Profile:
    a, m = effective_radius(radius, q), q - k
    scale = (2 * math.pi) ** (-k / 2)
    # The Chebyshev points, as x = cos(2 angle), so that neither r nor s suffers cancellation.
    angle = (np.arange(_SAMPLES) + 0.5) * (np.pi / (2 * _SAMPLES))
    cos, sin = np.cos(angle), np.sin(angle)
    s, r = (a * cos**2, a * sin * np.sqrt(1 + cos**2)) if m % 2 else (a * cos, a * sin)

    def family(degrees: int) -> Callable[[Floats, Floats], Floats]:
        return lambda r, s: scale * np.exp(-r * r / 2) * chdtr(degrees, s * s)

    # Along r = a sin(psi) the potential is analytic up to the sphere.
    nodes, weights = roots_legendre(20)
    ends = np.concatenate([[0.0], np.arctan2(r, s)])
    halves = np.diff(ends)[:, None] / 2
    psi = ends[:-1, None] + halves * (1 + nodes)
    pieces = (family(m + 2)(a * np.sin(psi), a * np.cos(psi)) * a * np.cos(psi) * halves) @ weights
    newton = np.array([math.fsum(pieces[: i + 1]) for i in range(_SAMPLES)]) / r
    if m:
        series = [_series(family(m + extra)(r, s)) for extra in (0, 2, 4)]
    else:
        floor, quarter = scale * math.exp(-a * a / 2), a * a / 4
        lines = [(0.0, 0.0), (-floor, 0.0), (-floor * (1 + quarter), -floor * quarter)]
        series = [(np.array([scale, quarter / math.log(2), *line]), EXPONENTIAL) for line in lines]
    return Profile(a, bool(m % 2), series[0], series[1], series[2], _series(newton))


def _series(values: Floats) -> Series:
    coefficients = dct(values) / len(values)
    coefficients[0] /= 2
    noise = max(1e-16 * np.abs(values).max(), 3 * np.abs(coefficients[_SAMPLES // 2 :]).max())
    degree = max(int(np.flatnonzero(np.abs(coefficients) > noise).max(initial=0)), 1)
    coefficients = coefficients[: (degree | 1) + 1]
    powers = np.zeros_like(coefficients)
    converted = np.polynomial.chebyshev.cheb2poly(coefficients)
    powers[: len(converted)] = converted
    if np.abs(powers).sum() < 2 * np.abs(values).max():  # no cancellation among the powers
        return powers[::-1].copy(), POWERS
    return coefficients[::-1].copy(), CHEBYSHEV
