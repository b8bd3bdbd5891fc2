"""The paper's hypotheses on noises: their order, and three kinds of symmetry.

None stands for the standard Gaussian vector.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from sparsemc._base.arrays import Floats, show
from sparsemc._laws.measure import Measure, distinct_atoms
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.finite import FiniteNoise, QuantizedGaussian
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._order.models.findings import Finding
from sparsemc._order.moments import moment_witness, normal_density
from sparsemc._order.verdict import convex_order

_ROUNDING = 1e-11
_MOST_WITNESS_POINTS = 400


def noise_order(a: Noise | None, b: Noise | None, q: int) -> Finding:
    """Whether a is below b in convex order, in dimension q."""
    if a == b:
        return Finding(True, "they are the same")
    if b is None and isinstance(a, TruncatedGaussian):
        return Finding(True, "a truncation is below its law (Lemma 3.1)")
    if b is None and isinstance(a, QuantizedGaussian):
        sampled = bool(getattr(a.measure(q), "sampled", False))
        return Finding(True, "a stationary quantizer is below its law", sampled)
    if a is None:
        return Finding(False, "the Gaussian noise is unbounded, and the other is not")
    if isinstance(a, FiniteNoise) and isinstance(b, FiniteNoise):
        result = convex_order(a.measure(q), b.measure(q))
        if result.holds:
            return Finding(True, "they have a martingale coupling")
        return Finding(
            False, f"{result.witness!r} is worth {result.margin:.6g} more under the first"
        )
    if isinstance(a, TruncatedGaussian) and isinstance(b, TruncatedGaussian):
        if a.radius > b.radius:
            return Finding(False, f"the first reaches {a.radius:g}, and the second {b.radius:g}")
        if q == 1 or (a.region, b.region) != ("box", "ball"):
            return Finding(True, "the first is a truncation of the second")
        if a.radius * math.sqrt(q) > b.radius:
            return Finding(False, "the corners of the box are outside the ball")
    covariances = [np.eye(q) if z is None else z._covariance(q) for z in (a, b)]
    if found := moment_witness(*((np.zeros(q), covariance) for covariance in covariances)):
        return Finding(False, f"{found[0]!r} has the means {found[1]:.6g} and {found[2]:.6g}")
    if isinstance(a, FiniteNoise):
        assert not isinstance(b, FiniteNoise)
        return _finite_and_gaussian(a.measure(q), b, True)
    if isinstance(b, FiniteNoise):
        return _finite_and_gaussian(b.measure(q), a, False)
    return Finding(None, "no test here compares a box with this ball")


def _finite_and_gaussian(law: Measure, gaussian: Noise | None, finite_first: bool) -> Finding:
    """Coordinate by coordinate, which is the whole test if both have independent coordinates."""
    q, radius = law.dimension, getattr(gaussian, "radius", 40.0)
    if q > 1 and getattr(gaussian, "region", "box") == "ball":
        if finite_first and np.linalg.norm(law.points, axis=1).max() > radius:
            return Finding(False, "the first has an atom outside the ball")
        return Finding(None, "no test here compares a finite noise with a ball, for q above 1")
    for axis in range(q):
        for sign in (1, -1):
            x, p = distinct_atoms(Measure(sign * law.points[:, axis], law.weights))
            strike, excess = _worst_call(x[:, 0], p, radius, finite_first)
            if excess > _ROUNDING:
                name = "-" * (sign < 0) + (f"Z[{axis + 1}]" if q > 1 else "Z")
                call = f"max({name} - {strike:.6g}, 0)"
                return Finding(False, f"{call} is worth {excess:.6g} more under the first")
    if _is_product(law):
        return Finding(True, "their coordinates are independent, and in order")
    if finite_first and gaussian is None and 2**q <= _MOST_WITNESS_POINTS:
        between = QuantizedGaussian(_MOST_WITNESS_POINTS, product=True).measure(q)
        if convex_order(law, between).holds:
            return Finding(True, "the first is below a quantizer of the second")
    return Finding(None, "their coordinates are in order, which is not enough")


def _worst_call(x: Floats, p: Floats, radius: float, finite_first: bool) -> tuple[float, float]:
    """The strike, from 0 up, at which the first law's call exceeds the second's most, and how much.

    The finite law's call is linear between its atoms, and the other's is convex. So the finite one
    falls short most at an atom, and exceeds most where the slopes agree.
    """
    above, beyond = np.cumsum(p[::-1])[::-1], ndtr(-radius)
    strikes = -ndtri(np.minimum(above + beyond, 0.5)) if finite_first else x
    strikes = np.append(strikes, 0).clip(min=0) + 0.0
    first = np.searchsorted(x, strikes)
    finite = (
        np.append(np.cumsum((p * x)[::-1])[::-1], 0)[first] - strikes * np.append(above, 0)[first]
    )
    inside = np.minimum(strikes, radius)
    gaussian = normal_density(inside) - normal_density(radius) - inside * (ndtr(-inside) - beyond)
    excess = finite - gaussian if finite_first else gaussian - finite
    return float(strikes[excess.argmax()]), float(excess.max())


def _is_product(law: Measure) -> bool:
    points, weights = distinct_atoms(law)
    product = np.ones(len(weights))
    for column in points.T:
        labels = np.unique(column, return_inverse=True)[1]
        product *= np.bincount(labels, weights)[labels]
    return bool(np.allclose(product, weights, rtol=_ROUNDING, atol=0))


def symmetries(noise: Noise | None, q: int) -> tuple[Finding, Finding, Finding]:
    """Whether it is radial, has symmetric conditional laws, and has conditional means of 0.

    Each implies the next. Conditions are on all the other coordinates.
    """
    radial = Finding(True, "its law is invariant under rotations")
    symmetric = Finding(True, "changing the sign of a coordinate keeps its law")
    centred = Finding(True, "each coordinate has mean 0 given the others")
    if not isinstance(noise, FiniteNoise):
        if q > 1 and getattr(noise, "region", "ball") == "box":
            radial = Finding(False, "a box is not invariant under rotations")
        return radial, symmetric, centred
    points, weights = distinct_atoms(noise.measure(q))
    for axis in reversed(range(q)):
        others = np.delete(points, axis, axis=1)
        keys = [np.unique(column, return_inverse=True)[1] for column in others.T]
        groups = np.unique([np.zeros(len(points), int), *keys], axis=1, return_inverse=True)[
            1
        ].ravel()
        z, size = points[:, axis], np.abs(points[:, axis]).max()
        name = f"Z[{axis + 1}]" if q > 1 else "Z"
        means = (np.bincount(groups, weights * z) / np.bincount(groups, weights))[groups]
        if abs(means[worst := int(np.abs(means).argmax())]) > _ROUNDING * size:
            given = f"given the rest of the atom {show(points[worst])}"
            centred = Finding(False, f"{name} has mean {means[worst]:.6g} {given}")
        up, down = np.lexsort([z, groups]), np.lexsort([-z, groups])
        odd = np.abs(z[up] + z[down]) > _ROUNDING * size
        odd |= np.abs(weights[up] - weights[down]) > _ROUNDING * weights[up]
        if odd.any():
            atom = show(points[up[odd.argmax()]])
            symmetric = Finding(False, f"changing the sign of {name} alters the law, near {atom}")
    if q == 1:
        radial = symmetric
    elif points.any():
        radial = Finding(False, "a finite noise is not invariant under rotations, for q above 1")
    return radial, symmetric, centred
