"""Witnesses for laws that need not be Measures: from their moments, and from their supports."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._laws.convert import Normal
from sparsemc._laws.measure import Measure
from sparsemc._order.witnesses import LineWitness, MaxAffine, linear

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Square:
    """``(direction . (x - centre))^2``."""

    direction: Floats
    centre: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        return np.asarray(((np.asarray(x, dtype=float) - self.centre) @ self.direction) ** 2)

    def __repr__(self) -> str:
        names = [*(f"x[..., {axis}]" for axis in range(len(self.centre))), ""]
        return f"({linear([*self.direction, -self.direction @ self.centre], names, '.6g')}) ** 2"


def moments(law: Measure | Normal) -> tuple[Floats, Floats]:
    if isinstance(law, Normal):
        return law.mean, (law.axes.T * law.deviations**2) @ law.axes
    mean = law.weights @ as_columns(law.points)
    offsets = as_columns(law.points) - mean
    return mean, (offsets.T * law.weights) @ offsets


def moment_witness(
    a: tuple[Floats, Floats], b: tuple[Floats, Floats]
) -> tuple[Function, float, float] | None:
    """From means and covariances: a linear or quadratic function that separates, and its means.

    Two normal laws are in order if there is none.
    """
    scales = np.sqrt(np.maximum(a[1].diagonal(), b[1].diagonal())) + 1e-4 * np.abs(a[0])
    scales = np.where(scales > 0, scales, 1)
    shifts = np.abs(a[0] - b[0]) / scales
    if shifts[axis := int(shifts.argmax())] > _ROUNDING:
        shift = float(a[0][axis] - b[0][axis])
        return LineWitness(float(b[0][axis]), 1 if shift > 0 else -1, False, axis), abs(shift), 0.0
    values, vectors = np.linalg.eigh((a[1] - b[1]) / scales / scales[:, None])
    if values[-1] <= _ROUNDING:
        return None
    u = vectors[:, -1] / scales
    u /= u[np.abs(u).argmax()]
    return Square(u, a[0]), float(u @ a[1] @ u), float(u @ b[1] @ u)


def hull_witness(a: Normal, b: Measure) -> tuple[Function, float, float]:
    """A call that is struck beyond all of b, and its means. No finite law is above a normal one."""
    u, deviation = a.axes[0], float(a.deviations[0])
    strike = float(((b.points - a.mean) @ u).max())
    witness = MaxAffine(np.array([u, 0 * u]), np.array([-strike, 0.0]), a.mean)
    z = strike / deviation
    return witness, deviation * float(normal_density(z) - z * ndtr(-z)), 0.0


def normal_density(z: ArrayLike) -> Floats:
    return np.asarray(np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi))
