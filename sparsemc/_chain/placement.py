"""Where to put nodes along one axis.

The mass stays in the middle while the hull grows with each step. So most nodes follow the cube
root of the next law's density, which minimises the variance that splitting adds. The rest are
spread evenly in the model's own scale, the integral of ``dx / theta``, so that no row that can be
reached is left with one huge cell.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._integrate.line import line_rows

_PILOT = 48
_PILOT_RADIUS = 8.0
_LEAST_SCALE = 1e-3  # of the typical theta: dx / theta diverges where theta vanishes


class Axis:
    """The law of ``positions + scales * Z`` under `weights`, seen on ``[low, high]``."""

    def __init__(
        self, positions: Floats, weights: Floats, scales: Floats, low: float, high: float
    ) -> None:
        self._low, self._high = low, high
        mean = float((weights * positions).sum())
        typical = float(np.sqrt((weights * scales**2).sum()))
        spread = float(np.sqrt((weights * (positions - mean) ** 2).sum() + typical**2))
        order = positions.argsort()
        knots = np.concatenate([[low], positions[order].clip(low, high), [high]])
        floor = _LEAST_SCALE * (typical or high - low)
        local = np.maximum(np.pad(scales[order], 1, mode="edge"), floor)
        self._graded = (knots, _cumulative(np.diff(knots) / (local[1:] + local[:-1])))
        self._massed = self._graded
        # The density is read off exact rows on a coarse grid, which is then refined once.
        bulk = (mean + spread * np.linspace(-6, 6, _PILOT + 1)).clip(low, high)
        pilot = np.union1d(self.nodes(_PILOT // 2, 1.0), bulk)
        unit = 2.0 ** np.frexp(high - low)[1]
        for _ in range(2):
            rows = line_rows(positions / unit, scales / unit, pilot / unit, _PILOT_RADIUS)
            widths = np.diff(pilot)
            density = (weights @ rows) / (np.append(widths, 0) + np.append(0, widths))
            root = np.cbrt(density)
            # The lesser end counts double, lest a wide cell inherit its neighbour's mass.
            level = np.sqrt(np.minimum(root[1:], root[:-1]) * (root[1:] + root[:-1]) / 2)
            if level.any():
                self._massed = (pilot, _cumulative(widths * level))
            pilot = self.nodes(2 * _PILOT, 1 / 3)

    def nodes(self, count: int, graded: float) -> Floats:
        """At most `count` increasing nodes from end to end, with this share of them graded."""
        knots = np.union1d(self._graded[0], self._massed[0])
        share = graded * np.interp(knots, *self._graded)
        share += (1 - graded) * np.interp(knots, *self._massed)
        nodes = np.interp(np.linspace(0, 1, count), share, knots).clip(self._low, self._high)
        nodes[[0, -1]] = self._low, self._high
        return np.unique(nodes)


def _cumulative(increments: Floats) -> Floats:
    total = np.append(0, np.cumsum(increments))
    return np.asarray(total / total[-1])
