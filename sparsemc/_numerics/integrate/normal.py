"""The standard normal law on an interval: the integrals of the interval's two hat functions.

On a narrow interval, differences of the distribution function cancel. There the density phi is
expanded about the midpoint c in the Hermite polynomials He_n,

    phi(c + t) = phi(c) * sum of He_n(c) (-t)^n / n!,

which costs one exponential, keeps its relative accuracy in the tails, and vectorises.
"""

import math

import numpy as np

from sparsemc._base.jit import fused, inline

_PEAK = 1 / math.sqrt(2 * math.pi)
SQRT_HALF = 0.5**0.5

# exp(x) is 2^n exp(x - n log 2) for a whole number n. The logarithm is split in two, so that the
# first product is exact (the argument reduction of Cody and Waite).
_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_EXP_TERMS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LEAST_EXPONENT = -700.0  # keeps 2^n a normal number
# Adding this to n leaves the exponent field of 2^n in the lowest bits of the sum.
_MANTISSA_BITS = 52
_EXPONENT_OFFSET = 2.0**_MANTISSA_BITS + 1023

# The Hermite series has this many pairs of an even and an odd term. They suffice where the
# interval's half-width, and its product with the midpoint, are within the two limits.
_PAIRS = 8
_NARROW_HALF_WIDTH = 0.3
_NARROW_PRODUCT = 2.0
_EVEN_FACTORS = tuple(1 / math.factorial(2 * k + 1) for k in range(_PAIRS))
_ODD_FACTORS = tuple(1 / (math.factorial(2 * k + 1) * (2 * k + 3)) for k in range(_PAIRS))


@inline
def density(z: float) -> float:
    """phi(z), without a branch or a library call, so that loops over it vectorise."""
    x = max(-0.5 * z * z, _LEAST_EXPONENT)
    n = np.floor(x * _LOG2_E + 0.5)
    remainder = (x - n * _LN2_HIGH) - n * _LN2_LOW
    value = _EXP_TERMS[0]
    for k in range(1, len(_EXP_TERMS)):
        value = value * remainder + _EXP_TERMS[k]
    power_bits = np.float64(n + _EXPONENT_OFFSET).view(np.int64) << _MANTISSA_BITS
    return float(_PEAK * value * np.int64(power_bits).view(np.float64))


@inline
def is_narrow(centre: float, half_width: float) -> bool:
    """Whether `narrow_interval_weights` is accurate on this interval."""
    return (half_width <= _NARROW_HALF_WIDTH) & (half_width * abs(centre) <= _NARROW_PRODUCT)


@inline
def narrow_interval_weights(centre: float, half_width: float) -> tuple[float, float]:
    """The weights of the left and the right end of an interval that `is_narrow`."""
    product = centre * half_width
    square = half_width * half_width
    # The terms are He_n(centre) half_width^n, by the polynomials' three-term recurrence.
    even_term = 1.0
    odd_term = product
    even_sum = 1.0
    odd_sum = product * _ODD_FACTORS[0]
    for k in range(1, _PAIRS):
        even_term = product * odd_term - ((2 * k - 1) * square) * even_term
        odd_term = product * even_term - (2 * k * square) * odd_term
        even_sum += _EVEN_FACTORS[k] * even_term
        odd_sum += _ODD_FACTORS[k] * odd_term
    scale = half_width * density(centre)
    return scale * (even_sum + odd_sum), scale * (even_sum - odd_sum)


@fused
def interval_weights(low: float, high: float) -> tuple[float, float]:
    """The weights of the left and the right end of any finite interval."""
    centre = 0.5 * (low + high)
    half_width = 0.5 * (high - low)
    if is_narrow(centre, half_width):
        return narrow_interval_weights(centre, half_width)
    # An interval on the left is reflected, since erfc is accurate in the right tail.
    near, far = (low, high) if centre > 0 else (-high, -low)
    mass = 0.5 * (math.erfc(near * SQRT_HALF) - math.erfc(far * SQRT_HALF))
    to_far = (density(near) - density(far) - near * mass) / (far - near)
    if centre > 0:
        return mass - to_far, to_far
    return to_far, mass - to_far
