"""The radial functions that the integrators need, as series.

Z is a standard normal vector of q dimensions, truncated to 0 outside the ball of radius a. Seen in
k of its dimensions it has, beside its atom, the radial density ``E_m(r) / (2 pi)^(k/2)``, where
m = q - k is the number of hidden dimensions and

    E_m(r) = exp(-r^2 / 2) P(chi2(m) <= a^2 - r^2).

Integrating ``r dr`` from r to a takes E_m to E_(m+2), so one family of functions serves every use
of the divergence theorem.

Let ``s^2 = a^2 - r^2``. These functions are analytic in s^2 if m is even, and in s if m is odd.
The *series variable* is s^2 or s, mapped to [-1, 1], and the series are exact to rounding error.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, roots_legendre

from sparsemc._base.arrays import Floats
from sparsemc._numerics.integrate.series import EXPONENTIAL, Series, fit_series

_NEGLIGIBLE_MASS = 1e-18  # a hundredth of the rounding error of a row's sum
_SAMPLES = 256  # Chebyshev points; over twice as many as a series has terms
_PANEL_ORDER = 20  # of the Gauss-Legendre rule between two neighbouring samples


class Ball(NamedTuple):
    """The ball about the origin that holds the noise."""

    radius: float
    odd: bool  # whether m is odd, so that the series are in s and not in s^2


class RadialProfile(NamedTuple):
    """A radial density on a ball, and the integrals of it that the divergence theorem needs."""

    ball: Ball
    density: Series
    potential: Series  # the integral of ``density(r) r dr``, from r to the radius
    second_potential: Series  # the same integral of the potential
    newtonian: Series  # the mean of the potential over [0, r]; for k = 3, the Newtonian potential


def effective_radius(radius: float, q: int) -> float:
    """The lesser of `radius` and that beyond which the mass is far below rounding error."""
    return min(radius, math.sqrt(chdtri(q, _NEGLIGIBLE_MASS)))


@lru_cache(maxsize=64)
def radial_profile(radius: float, k: int, q: int) -> RadialProfile:
    """The profile of a noise of q dimensions, truncated at `radius` and seen in k of them."""
    radius = effective_radius(radius, q)
    hidden = q - k
    ball = Ball(radius, odd=bool(hidden % 2))
    scale = (2 * math.pi) ** (-k / 2)
    r, s = _chebyshev_points(ball)
    if hidden:
        series = [fit_series(_family(hidden + extra, scale, r, s)) for extra in (0, 2, 4)]
    else:
        series = _closed_forms(radius, scale)
    density, potential, second_potential = series
    newtonian = fit_series(_mean_potential(radius, hidden, scale, r, s))
    return RadialProfile(ball, density, potential, second_potential, newtonian)


def _family(m: int, scale: float, r: Floats, s: Floats) -> Floats:
    """``scale * E_m(r)``."""
    return np.asarray(scale * np.exp(-r * r / 2) * chdtr(m, s * s))


def _chebyshev_points(ball: Ball) -> tuple[Floats, Floats]:
    """r and s where the series variable is ``cos(2 angle)``, both found without cancellation."""
    angle = (np.arange(_SAMPLES) + 0.5) * (np.pi / (2 * _SAMPLES))
    cos = np.cos(angle)
    sin = np.sin(angle)
    if ball.odd:
        return ball.radius * sin * np.sqrt(1 + cos**2), ball.radius * cos**2
    return ball.radius * sin, ball.radius * cos


def _closed_forms(radius: float, scale: float) -> list[Series]:
    """E_0, E_2 and E_4 times `scale`. Each is a Gaussian plus a linear function of s^2."""
    at_sphere = scale * math.exp(-radius * radius / 2)
    quarter = radius * radius / 4
    rate = quarter / math.log(2)
    lines = [(0.0, 0.0), (-at_sphere, 0.0), (-at_sphere * (1 + quarter), -at_sphere * quarter)]
    return [Series(np.array([scale, rate, level, slope]), EXPONENTIAL) for level, slope in lines]


def _mean_potential(radius: float, hidden: int, scale: float, r: Floats, s: Floats) -> Floats:
    """The mean of the potential over [0, r], for increasing r.

    It is integrated in psi, where ``r = radius * sin(psi)``, which is analytic up to the sphere.
    """
    nodes, weights = roots_legendre(_PANEL_ORDER)
    ends = np.concatenate([[0.0], np.arctan2(r, s)])
    half_widths = np.diff(ends)[:, None] / 2
    psi = ends[:-1, None] + half_widths * (1 + nodes)
    potential = _family(hidden + 2, scale, radius * np.sin(psi), radius * np.cos(psi))
    panels = (potential * radius * np.cos(psi) * half_widths) @ weights
    integrals: Floats = np.array([math.fsum(panels[: i + 1]) for i in range(len(r))])
    return integrals / r
