"""The local volatility between two expiries, as a function of x alone.

Its logarithm is a cubic spline on equally spaced knots in ``z = asinh(log(x) / scale)``. So the
knots are dense within a standard deviation or so of the forward, and sparse far away. Beyond the
spline the lognormal volatility is constant.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from sparsemc._base.arrays import Floats

DEGREE = 3
_LEAST_X = 1e-300  # keeps the logarithm finite


@dataclass(frozen=True, eq=False)
class Smile:
    """The spline runs from z = `start` to z = `end`, and has these B-spline coefficients."""

    scale: float
    start: float
    end: float
    coefficients: Floats

    @classmethod
    def flat(cls, scale: float, lowest: float, highest: float, spacing: float) -> "Smile":
        """A volatility of 1, on knots that cover x from `lowest` to `highest`."""
        start = math.floor(math.asinh(math.log(lowest) / scale) / spacing)
        end = math.ceil(math.asinh(math.log(highest) / scale) / spacing)
        return cls(scale, start * spacing, end * spacing, np.zeros(end - start + DEGREE))

    @property
    def spacing(self) -> float:
        return (self.end - self.start) / (len(self.coefficients) - DEGREE)

    @property
    def centres(self) -> Floats:
        """The z at which each B-spline peaks."""
        return self.start + self.spacing * (np.arange(len(self.coefficients)) - 1.0)

    def coordinate(self, x: Floats) -> Floats:
        """Return z."""
        return np.asarray(np.arcsinh(np.log(np.maximum(x, _LEAST_X)) / self.scale))

    def volatility(self, x: Floats) -> Floats:
        return np.asarray(np.exp(self._spline(self.coordinate(x).clip(self.start, self.end))))

    def basis(self, x: Floats) -> Floats:
        """Return the matrix that takes the coefficients to the log of the volatility at x."""
        z = self.coordinate(x).clip(self.start, self.end)
        matrix = BSpline.design_matrix(z, self._spline.t, DEGREE, extrapolate=True)
        return np.asarray(matrix.toarray())

    @cached_property
    def _spline(self) -> BSpline:
        knots = self.start + self.spacing * np.arange(-DEGREE, len(self.coefficients) + 1)
        return BSpline(knots, self.coefficients, DEGREE)
