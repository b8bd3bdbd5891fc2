"""A diffusion's own scale: a coordinate z for each asset in which its volatility is about 1.

With v(x) the deviation that X would gather by the last date at the level x, ``dz = dx / v(x)``,
smoothed. The other assets are held at their spots.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError

_KNOTS = 600  # on each side
_BLUR = 0.3  # in deviations, near the spot
_FARTHEST = 150.0  # in logarithms


class LampertiTransform:
    """`deviation` is v; where it is 0 or undefined, the asset can go no further.

    Attributes
    ----------
    ends : the least and the greatest z. The spot is at 0.
    walls : for each side, the level at which the asset stops, or None.
    lags : for each side, the mean time from the last level to the wall, over the horizon.
    near : for each side, whether z converges there, rather than being cut off.
    undefined : for each side, whether the wall is only where a positive volatility turns NaN.
    """

    def __init__(self, deviation: Callable[[Floats], Floats], spot: float, unit: float) -> None:
        from scipy.interpolate import CubicSpline  # both are slow to import
        from scipy.ndimage import gaussian_filter1d

        self._spot, self._unit = spot, unit
        self.walls = [_wall(deviation, spot, side * unit) for side in (-1, 1)]
        slope = float(self._level(np.zeros(1))[1][0])
        size = min(unit / slope, 1.0)
        marks = np.linspace(-1, 1, 2 * _KNOTS + 1) * math.asinh(_FARTHEST / size)
        logs = size * np.sinh(marks)
        levels, slopes = self._level(logs)
        found = deviation(levels)
        usable = np.isfinite(found) & (found > 0) & (np.gradient(levels) > 0)
        usable[_KNOTS], found[_KNOTS] = True, unit
        first = _KNOTS + 1 - int(np.append(usable[_KNOTS::-1], False).argmin())
        kept = slice(first, _KNOTS + int(np.append(usable[_KNOTS:], False).argmin()))
        marks, logs, found, middle = marks[kept], logs[kept], found[kept], _KNOTS - first
        if min(middle, len(marks) - 1 - middle) < 2:
            raise InputError("sigma is 0 or undefined right beside the spot; move the spot inside")
        blur = partial(
            gaussian_filter1d, sigma=_BLUR / (marks[1] - marks[0]), mode="nearest", truncate=6
        )
        raw = np.log(slopes[kept] / found)
        pace = blur(2 * raw - blur(raw))  # twice, so that a power law stays one
        speeds = np.exp(pace.clip(-200, 200)) * size * np.cosh(marks)
        steps = (speeds[1:] + speeds[:-1]) / 2 * np.diff(marks)
        z = np.concatenate([-np.cumsum(steps[:middle][::-1])[::-1], [0], np.cumsum(steps[middle:])])
        # Stop where z no longer moves, or is beyond any grid.
        moving = np.append(steps[:middle], np.append(1, steps[middle:])) > 1e-9
        moving &= np.abs(z) < 1e3
        self._z, self._logs = z[moving], CubicSpline(z[moving], logs[moving])
        self._tilts, self._knots = np.log(found[moving] / unit), logs[moving]
        self.ends = float(self._z[0]), float(self._z[-1])
        self.lags = [
            0.0 if wall is None else _lag(self._knots, raw[moving], end)
            for wall, end in zip(self.walls, (0, -1), strict=True)
        ]
        self.near = [bool(pace[moving][end] < pace[middle] - 7) for end in (0, -1)]
        self.undefined = [
            wall is not None and wall != 0 and _undefined(deviation, wall, spot, unit)
            for wall in self.walls
        ]

    def _level(self, logs: Floats) -> tuple[Floats, Floats]:
        """X and its slope, in a coordinate that is logarithmic near a wall and far away."""
        (low, high), spot = self.walls, self._spot
        if low is not None and high is not None:
            odds = logs + math.log((spot - low) / (high - spot))
            return low + (high - low) * expit(odds), (high - low) * expit(odds) * expit(-odds)
        if low is not None:
            return low + (spot - low) * np.exp(logs), (spot - low) * np.exp(logs)
        if high is not None:
            return high - (high - spot) * np.exp(-logs), (high - spot) * np.exp(-logs)
        return spot + 8 * self._unit * np.sinh(logs), 8 * self._unit * np.cosh(logs)

    def __call__(self, z: Floats) -> Floats:
        logs = self._logs(z.clip(*self.ends)).clip(self._knots[0], self._knots[-1])
        levels = self._level(logs)[0]
        for side, wall, end in zip((-1, 1), self.walls, self.ends, strict=True):
            if wall is not None:
                levels[side * (z - end) > -1e-11] = wall
        return levels

    def tilt(self, z: Floats) -> Floats:
        """The logarithm of v over its value at the spot. Half of it is the drift's effect."""
        return np.asarray(np.interp(z, self._z, self._tilts))

    def extent(self, radius: float) -> tuple[float, float]:
        """The range of z that holds all but a Gaussian tail of the mass, and of the mean."""
        far = self._z**2 - np.abs(self._tilts) > radius**2
        low = self._z[far & (self._z < 0)].max(initial=self.ends[0])
        return float(low), float(self._z[far & (self._z > 0)].min(initial=self.ends[1]))


def _lag(logs: Floats, pace: Floats, end: int) -> float:
    """The integral of ``2 exp(2 pace)`` beyond an end, if v goes on as a power of the distance."""
    decay = (np.interp(logs[end] / 2, logs, pace) - pace[end]) / max(abs(logs[end]) / 2, 1e-9)
    return float(math.exp(2 * min(pace[end], 100)) / max(decay, 1e-6))


def _wall(deviation: Callable[[Floats], Floats], spot: float, unit: float) -> float | None:
    """The nearest level, in the direction of `unit`, where the volatility ends."""
    levels = spot + unit * np.sinh(np.linspace(0, 16, 400))
    if spot * unit < 0:
        levels = np.sort(np.append(levels, 0.0))[:: 1 if unit > 0 else -1]
    found = deviation(levels)
    for k in _suspects(found)[:8]:
        near, seen = levels, found
        for _ in range(16):
            wall, ends = float(near[k]), near[[k - 1, k + (seen[k] > 0)]]
            touches = 0 < seen[k] < 1e-12 * found[0]
            if touches or abs(ends[1] - ends[0]) < 1e-14 * max(abs(spot), abs(wall)):
                return 0.0 if abs(wall) < 1e-11 * abs(spot) else wall
            near = np.linspace(ends[0], ends[1], 33)
            if not len(closer := _suspects(seen := deviation(near))):
                break
            k = closer[0]
    return None


def _undefined(
    deviation: Callable[[Floats], Floats], wall: float, spot: float, unit: float
) -> bool:
    inside, outside = deviation(wall + 1e-9 * (spot - wall) * np.array([1, -1]))
    return bool(inside > 0.01 * unit and np.isnan(outside))


def _suspects(found: Floats) -> Ints:
    """Where the volatility has ended, or dips as if it touched 0 between two levels, as that of
    a shifted lognormal does."""
    before, middle, after = found[:-2], found[1:-1], found[2:]
    dips = (middle < np.minimum(before, after)) & (1.5 * middle < np.maximum(before, after))
    return np.flatnonzero(~(found[1:] > 0) | np.append(dips, False)) + 1
