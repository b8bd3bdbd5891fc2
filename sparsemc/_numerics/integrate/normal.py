"""The standard normal law on an interval: the integrals of its two hat functions.

On a narrow interval, differences of the distribution function cancel. There the density is
expanded about the midpoint c, as ``phi(c + t) = phi(c) sum He_n(c) (-t)^n / n!``, which costs one
exponential, keeps its relative accuracy in the tails, and vectorises.
"""

import math

import numpy as np

from sparsemc._base.jit import fused, inline

_PEAK = 1 / math.sqrt(2 * math.pi)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_PAIRS = 8
_EVEN = tuple(1 / math.factorial(2 * k + 1) for k in range(_PAIRS))
_ODD = tuple(1 / (math.factorial(2 * k + 1) * (2 * k + 3)) for k in range(_PAIRS))


@inline
def density(z: float) -> float:
    """phi(z), without a branch or a library call, so that loops over it vectorise."""
    x = max(-0.5 * z * z, -700.0)
    n = np.floor(x * _LOG2_E + 0.5)
    y = (x - n * _LN2_HIGH) - n * _LN2_LOW
    value = _EXP[0]
    for k in range(1, len(_EXP)):
        value = value * y + _EXP[k]
    bits = np.float64(n + (2.0**52 + 1023)).view(np.int64) << 52
    return float(_PEAK * value * np.int64(bits).view(np.float64))


@inline
def is_narrow(centre: float, half: float) -> bool:
    return (half <= 0.3) & (half * abs(centre) <= 2.0)


@inline
def narrow_hats(centre: float, half: float) -> tuple[float, float]:
    """The weights of the left and the right end of an interval that `is_narrow`."""
    u, v = centre * half, half * half
    even_term, odd_term = 1.0, u  # He_n(centre) half^n
    even, odd = 1.0, u * _ODD[0]
    for k in range(1, _PAIRS):
        even_term = u * odd_term - ((2 * k - 1) * v) * even_term
        odd_term = u * even_term - (2 * k * v) * odd_term
        even += _EVEN[k] * even_term
        odd += _ODD[k] * odd_term
    scale = half * density(centre)
    return scale * (even + odd), scale * (even - odd)


@fused
def hats(low: float, high: float) -> tuple[float, float]:
    """The weights of the left and the right end of any finite interval."""
    centre, half = 0.5 * (low + high), 0.5 * (high - low)
    if is_narrow(centre, half):
        return narrow_hats(centre, half)
    near, far = (low, high) if centre > 0 else (-high, -low)
    mass = 0.5 * (math.erfc(near * 0.5**0.5) - math.erfc(far * 0.5**0.5))
    outer = (density(near) - density(far) - near * mass) / (far - near)
    return (mass - outer, outer) if centre > 0 else (outer, mass - outer)
