"""Witnesses against convex order that need only moments or supports, so that normal laws fit too.

If a is below b, their means agree and ``cov(b) - cov(a)`` is positive semi-definite. For two normal
laws these conditions are also sufficient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._laws.convert import Normal
from sparsemc._laws.measure import Measure
from sparsemc._order.witnesses import LineWitness, MaxAffine, coordinate_names, format_affine

# A difference of moments below this, in units of each axis's scale, is rounding. Empirical.
_TOLERANCE = 1e-10
# The share of the mean that is added to that scale. Means then need to agree only to 1e-14 of their
# size, which is some tens of roundings.
_MEAN_SHARE = 1e-4


class Moments(NamedTuple):
    mean: Floats
    covariance: Floats


class Separation(NamedTuple):
    """A convex function, with its expectations under the first law and under the second."""

    witness: Function
    under_a: float
    under_b: float


@dataclass(frozen=True, eq=False, repr=False)
class Square:
    """The convex function ``(direction . (x - centre))^2``."""

    direction: Floats
    centre: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        offsets = np.asarray(x, dtype=float) - self.centre
        return np.asarray((offsets @ self.direction) ** 2)

    def __repr__(self) -> str:
        names = coordinate_names(len(self.centre))
        constant = float(-self.direction @ self.centre)
        return f"({format_affine(self.direction, names, constant, '.6g')}) ** 2"


def moments(law: Measure | Normal) -> Moments:
    if isinstance(law, Normal):
        return Moments(law.mean, (law.axes.T * law.deviations**2) @ law.axes)
    points = as_columns(law.points)
    mean = law.weights @ points
    offsets = points - mean
    return Moments(mean, (offsets.T * law.weights) @ offsets)


def moment_witness(a: Moments, b: Moments) -> Separation | None:
    """A linear or quadratic convex function that is worth more under a, if there is one."""
    variances = np.maximum(a.covariance.diagonal(), b.covariance.diagonal())
    scales = np.sqrt(variances) + _MEAN_SHARE * np.abs(a.mean)
    scales = np.where(scales > 0, scales, 1)

    shifts = np.abs(a.mean - b.mean) / scales
    axis = int(shifts.argmax())
    if shifts[axis] > _TOLERANCE:
        shift = float(a.mean[axis] - b.mean[axis])
        sign = 1 if shift > 0 else -1
        line = LineWitness(float(b.mean[axis]), sign, kinked=False, axis=axis)
        return Separation(line, abs(shift), 0.0)

    excess = (a.covariance - b.covariance) / scales / scales[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(excess)
    if eigenvalues[-1] <= _TOLERANCE:
        return None
    direction = eigenvectors[:, -1] / scales
    direction /= direction[np.abs(direction).argmax()]
    under_a = float(direction @ a.covariance @ direction)
    under_b = float(direction @ b.covariance @ direction)
    return Separation(Square(direction, a.mean), under_a, under_b)


def support_witness(a: Normal, b: Measure) -> Separation:
    """A call that is struck beyond all of b. It shows that no finite law is above a normal one."""
    direction = a.axes[0]
    deviation = float(a.deviations[0])
    strike = float(((b.points - a.mean) @ direction).max())
    call = MaxAffine(np.array([direction, 0 * direction]), np.array([-strike, 0.0]), a.mean)
    z = strike / deviation
    bachelier_price = deviation * float(normal_density(z) - z * ndtr(-z))
    return Separation(call, bachelier_price, 0.0)


def normal_density(z: ArrayLike) -> Floats:
    return np.asarray(np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi))
