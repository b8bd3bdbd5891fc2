"""Whether one noise is below another in convex order, in dimension q.

None stands for the standard Gaussian vector. A truncated Gaussian is 0 outside its region.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from sparsemc._base.arrays import Floats
from sparsemc._laws.measure import Measure, distinct_atoms
from sparsemc._laws.noise.base import Noise, noise_covariance
from sparsemc._laws.noise.finite import FiniteNoise, QuantizedGaussian
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._order.models.findings import Finding, refuted_by_moments, refuted_by_witness
from sparsemc._order.models.symmetries import coordinate_name
from sparsemc._order.moments import Moments, moment_witness, normal_density
from sparsemc._order.verdict import convex_order

_TOLERANCE = (
    1e-11  # empirical: a smaller difference of prices, or of ratios of weights, is rounding
)
_GAUSSIAN_RADIUS = 40.0  # beyond it, the normal density is 0 in double precision
_QUANTIZER_SIZE = 400  # empirical: a fine stand-in for the Gaussian that is still quick to compare


def noise_order(a: Noise | None, b: Noise | None, q: int) -> Finding:
    """Whether a is below b. The finding is "unknown" for the few pairs that no test here covers."""
    if a == b:
        return Finding(True, "they are the same")
    if a is None:
        return Finding(False, "the Gaussian noise is unbounded, and the other is not")
    finding = _by_kind(a, b, q)
    if finding is not None:
        return finding
    separation = moment_witness(_noise_moments(a, q), _noise_moments(b, q))
    if separation is not None:
        return refuted_by_moments(separation)
    if isinstance(a, FiniteNoise):
        return _finite_and_gaussian(a.measure(q), b, finite_first=True)
    if isinstance(b, FiniteNoise):
        return _finite_and_gaussian(b.measure(q), a, finite_first=False)
    return Finding(None, "no test here compares a box with this ball")


def _by_kind(a: Noise, b: Noise | None, q: int) -> Finding | None:
    """The finding for two noises of one kind, or for an approximation and the Gaussian itself."""
    if b is None and isinstance(a, TruncatedGaussian):
        return Finding(True, "a truncation is below its law (Lemma 3.1)")
    if b is None and isinstance(a, QuantizedGaussian):
        sampled = bool(getattr(a.measure(q), "sampled", False))
        return Finding(True, "a stationary quantizer is below its law", sampled)
    if isinstance(a, FiniteNoise) and isinstance(b, FiniteNoise):
        result = convex_order(a.measure(q), b.measure(q))
        if result.holds:
            return Finding(True, "they have a martingale coupling")
        return refuted_by_witness(result)
    if isinstance(a, TruncatedGaussian) and isinstance(b, TruncatedGaussian):
        return _two_truncations(a, b, q)
    return None


def _two_truncations(a: TruncatedGaussian, b: TruncatedGaussian, q: int) -> Finding | None:
    if a.radius > b.radius:
        return Finding(False, f"the first reaches {a.radius:g}, and the second {b.radius:g}")
    if q == 1 or (a.region, b.region) != ("box", "ball"):
        return Finding(True, "the first is a truncation of the second")
    if a.radius * math.sqrt(q) > b.radius:
        return Finding(False, "the corners of the box are outside the ball")
    return None


def _noise_moments(noise: Noise | None, q: int) -> Moments:
    covariance = np.eye(q) if noise is None else noise_covariance(noise, q)
    return Moments(np.zeros(q), covariance)


def _finite_and_gaussian(law: Measure, gaussian: Noise | None, finite_first: bool) -> Finding:
    """Compare them coordinate by coordinate. That is enough if the coordinates are independent."""
    q = law.dimension
    radius = _GAUSSIAN_RADIUS
    if isinstance(gaussian, TruncatedGaussian):
        radius = gaussian.radius
        if q > 1 and gaussian.region == "ball":
            return _finite_and_ball(law, radius, finite_first)
    failure = _coordinate_failure(law, radius, finite_first)
    if failure is not None:
        return failure
    if _has_independent_coordinates(law):
        return Finding(True, "their coordinates are independent, and in order")
    if finite_first and gaussian is None and 2**q <= _QUANTIZER_SIZE:
        quantizer = QuantizedGaussian(_QUANTIZER_SIZE, product=True).measure(q)
        if convex_order(law, quantizer).holds:
            return Finding(True, "the first is below a quantizer of the second")
    return Finding(None, "their coordinates are in order, which is not enough")


def _finite_and_ball(law: Measure, radius: float, finite_first: bool) -> Finding:
    if finite_first and np.linalg.norm(law.points, axis=1).max() > radius:
        return Finding(False, "the first has an atom outside the ball")
    return Finding(None, "no test here compares a finite noise with a ball, for q above 1")


def _coordinate_failure(law: Measure, radius: float, finite_first: bool) -> Finding | None:
    """The failure, if a call on a coordinate or on its negative is dearer under the first law."""
    for axis in range(law.dimension):
        for sign, prefix in ((1, ""), (-1, "-")):
            x, p = distinct_atoms(Measure(sign * law.points[:, axis], law.weights))
            strike, excess = _worst_call(x[:, 0], p, radius, finite_first)
            if excess > _TOLERANCE:
                call = f"max({prefix}{coordinate_name(axis, law.dimension)} - {strike:.6g}, 0)"
                return Finding(False, f"{call} is worth {excess:.6g} more under the first")
    return None


def _worst_call(x: Floats, p: Floats, radius: float, finite_first: bool) -> tuple[float, float]:
    """The strike, from 0 up, at which the first law's call exceeds the second's most, and how much.

    The finite law's call is linear between its atoms, and the other's is convex. So the finite one
    falls short most at an atom, and exceeds most where the slopes agree.
    """
    mass_above = np.cumsum(p[::-1])[::-1]
    moment_above = np.cumsum((p * x)[::-1])[::-1]
    truncated_tail = ndtr(-radius)
    strikes = -ndtri(np.minimum(mass_above + truncated_tail, 0.5)) if finite_first else x
    strikes = np.append(strikes, 0).clip(min=0) + 0.0  # adding 0.0 turns -0.0 into 0.0

    next_atom = np.searchsorted(x, strikes)
    finite = np.append(moment_above, 0)[next_atom] - strikes * np.append(mass_above, 0)[next_atom]
    capped = np.minimum(strikes, radius)
    in_the_money = ndtr(-capped) - truncated_tail
    gaussian = normal_density(capped) - normal_density(radius) - capped * in_the_money
    excess = finite - gaussian if finite_first else gaussian - finite
    return float(strikes[excess.argmax()]), float(excess.max())


def _has_independent_coordinates(law: Measure) -> bool:
    points, weights = distinct_atoms(law)
    product_of_marginals = np.ones(len(weights))
    for column in points.T:
        _, labels = np.unique(column, return_inverse=True)
        product_of_marginals *= np.bincount(labels, weights)[labels]
    return bool(np.allclose(product_of_marginals, weights, rtol=_TOLERANCE, atol=0))
