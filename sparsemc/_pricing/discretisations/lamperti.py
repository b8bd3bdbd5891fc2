"""The Lamperti transform: a coordinate z for an asset, in which its volatility is about 1.

With v(x) the deviation that X would gather by the last date at the level x, ``dz = dx / v(x)``,
smoothed. The other assets are held at their spots. The integral is taken in a coordinate y that is
logarithmic near a boundary and far away, so that it can span hundreds of powers of ten.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._pricing.discretisations.boundary_search import (
    Deviation,
    find_boundary,
    turns_undefined,
)

# These are empirical. After editing, run benchmarks/error_coverage.py.
_KNOTS = 600  # on each side of the spot
_FARTHEST = 150.0  # in y, which follows a price down to 1e-65 of the spot
_BLUR = 0.3  # the width of the smoothing, in deviations near the spot
_BLUR_RADIUS = 6  # in those widths
_LINEAR_RANGE = 8  # with no boundary, y is nearly linear within this many deviations
_CONVERGENT_DROP = 7  # z converges at an end where log(dz / dy) has fallen by this
_FARTHEST_Z = 1e3  # no grid reaches this far
# Guards against overflow, rounding and division by 0.
_MOST_LOG_SLOPE = 200
_LEAST_STEP = 1e-9  # in z or in y
_AT_END = 1e-11  # in z
_LEAST_DECAY = 1e-6


class _Knots(NamedTuple):
    """The levels at which v is sampled. They are even in `u`, and y is ``size * sinh(u)``."""

    size: float
    u: Floats
    y: Floats
    deviations: Floats
    log_slopes: Floats  # log(dz / dy), before smoothing
    spot: int  # the index of the spot


class LampertiTransform:
    """The map from z to X. Where `deviation`, v, is 0 or undefined, the asset can go no further.

    `unit` is v at the spot. Each attribute has an item for the lower side, and one for the upper.

    Attributes
    ----------
    ends : the least and the greatest z. The spot is at 0.
    boundaries : the level at which the asset stops, or None.
    lags : the mean time from the last level to the boundary, as a share of the horizon.
    converges : whether z converges there, rather than being cut off.
    undefined : whether the boundary is only where a positive volatility turns into NaN.
    """

    def __init__(self, deviation: Deviation, spot: float, unit: float) -> None:
        from scipy.interpolate import CubicSpline  # it is slow to import

        self._spot = spot
        self._unit = unit
        self.boundaries = [find_boundary(deviation, spot, side * unit) for side in (-1, 1)]
        knots = self._sample(deviation)
        log_slopes = _smoothed(knots)
        z, steps = _integral(knots, log_slopes)

        moving = (np.insert(steps, knots.spot, 1) > _LEAST_STEP) & (np.abs(z) < _FARTHEST_Z)
        self._z = z[moving]
        self._y = knots.y[moving]
        self._y_of_z = CubicSpline(self._z, self._y)
        self._log_ratios = np.log(knots.deviations[moving] / unit)
        self.ends = (float(self._z[0]), float(self._z[-1]))

        convergent = log_slopes[moving] < log_slopes[knots.spot] - _CONVERGENT_DROP
        self.converges = [bool(convergent[0]), bool(convergent[-1])]
        self.lags = [0.0, 0.0]
        self.undefined = [False, False]
        for end, boundary in zip((0, -1), self.boundaries, strict=True):
            if boundary is not None:
                self.lags[end] = _lag(self._y, knots.log_slopes[moving], end)
                self.undefined[end] = boundary != 0 and turns_undefined(
                    deviation, boundary, spot, unit
                )

    def _sample(self, deviation: Deviation) -> _Knots:
        """The run of knots around the spot on which v is positive and finite."""
        slope_at_spot = float(self._level_and_slope(np.zeros(1))[1][0])
        size = min(self._unit / slope_at_spot, 1.0)
        u = np.linspace(-1, 1, 2 * _KNOTS + 1) * math.asinh(_FARTHEST / size)
        y = size * np.sinh(u)
        levels, slopes = self._level_and_slope(y)
        deviations = deviation(levels)
        usable = np.isfinite(deviations) & (deviations > 0) & (np.gradient(levels) > 0)
        usable[_KNOTS] = True
        deviations[_KNOTS] = self._unit

        below = int(np.append(usable[_KNOTS::-1], False).argmin()) - 1
        above = int(np.append(usable[_KNOTS:], False).argmin()) - 1
        if min(below, above) < 2:
            raise InputError("sigma is 0 or undefined right beside the spot; move the spot inside")
        kept = slice(_KNOTS - below, _KNOTS + above + 1)
        log_slopes = np.log(slopes[kept] / deviations[kept])
        return _Knots(size, u[kept], y[kept], deviations[kept], log_slopes, below)

    def _level_and_slope(self, y: Floats) -> tuple[Floats, Floats]:
        """X and ``dX / dy``. The spot is at y = 0."""
        low, high = self.boundaries
        spot = self._spot
        if low is not None and high is not None:
            log_odds = y + math.log((spot - low) / (high - spot))
            distance = (high - low) * expit(log_odds)
            return low + distance, distance * expit(-log_odds)
        if low is not None:
            distance = (spot - low) * np.exp(y)
            return low + distance, distance
        if high is not None:
            distance = (high - spot) * np.exp(-y)
            return high - distance, distance
        scale = _LINEAR_RANGE * self._unit
        return spot + scale * np.sinh(y), scale * np.cosh(y)

    def levels(self, z: Floats) -> Floats:
        """X at these values of z. At an end, it is the boundary itself if there is one."""
        if self._z[1] < z.min(initial=0) and z.max(initial=0) < self._z[-2]:  # clear of the ends
            return self._level_and_slope(self._y_of_z(z))[0]
        y = self._y_of_z(z.clip(*self.ends)).clip(self._y[0], self._y[-1])
        levels = self._level_and_slope(y)[0]
        for side, boundary, end in zip((-1, 1), self.boundaries, self.ends, strict=True):
            if boundary is not None:
                levels[side * (z - end) > -_AT_END] = boundary
        return levels

    def log_volatility(self, z: Floats) -> Floats:
        """``log(v / unit)``. The drift of z lowers its log density by half of this."""
        return np.asarray(np.interp(z, self._z, self._log_ratios))

    def extent(self, radius: float) -> tuple[float, float]:
        """The range of z that holds all but a Gaussian tail of the mass, and of the mean."""
        far = self._z**2 - np.abs(self._log_ratios) > radius**2
        low = self._z[far & (self._z < 0)].max(initial=self.ends[0])
        high = self._z[far & (self._z > 0)].min(initial=self.ends[1])
        return float(low), float(high)


def _smoothed(knots: _Knots) -> Floats:
    """The log slopes under a Gaussian blur, corrected once so that a power law stays one."""
    width = _BLUR / (knots.u[1] - knots.u[0])
    radius = round(_BLUR_RADIUS * width)
    bell = np.exp(-((np.arange(-radius, radius + 1) / width) ** 2) / 2)
    bell /= bell.sum()

    def blur(values: Floats) -> Floats:
        extended = np.concatenate([values[:1].repeat(radius), values, values[-1:].repeat(radius)])
        return np.convolve(extended, bell, "valid")

    return blur(2 * knots.log_slopes - blur(knots.log_slopes))


def _integral(knots: _Knots, log_slopes: Floats) -> tuple[Floats, Floats]:
    """z at the knots, by the trapezoidal rule outward from the spot, and its steps."""
    slopes = np.exp(log_slopes.clip(-_MOST_LOG_SLOPE, _MOST_LOG_SLOPE))
    slopes_in_u = slopes * knots.size * np.cosh(knots.u)
    steps = (slopes_in_u[1:] + slopes_in_u[:-1]) / 2 * np.diff(knots.u)
    below = -np.cumsum(steps[: knots.spot][::-1])[::-1]
    above = np.cumsum(steps[knots.spot :])
    return np.concatenate([below, [0], above]), steps


def _lag(y: Floats, log_slopes: Floats, end: int) -> float:
    """The integral of ``2 (dz / dy)^2`` beyond an end, if v goes on as a power of the distance."""
    drop = np.interp(y[end] / 2, y, log_slopes) - log_slopes[end]
    decay = drop / max(abs(y[end]) / 2, _LEAST_STEP)
    return float(math.exp(min(2 * log_slopes[end], _MOST_LOG_SLOPE)) / max(decay, _LEAST_DECAY))
