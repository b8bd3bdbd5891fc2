"""Where to put nodes along one axis.

A split over cells of width h adds about ``h^2 / 6`` of variance. For a law of density p, the mean
of ``w h^2`` is least when the nodes have the density ``(w p)^(1/3)``, whatever the weight w. We
take ``w = 1 / theta``. That lies halfway between the absolute variance, which a heavy upper tail
would dominate, and the variance relative to each row's own, which the least prices would.

A share of the nodes is spread evenly in the model's own coordinate instead, so that no row that
can be reached is left with one huge cell.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._chain.grids.lamperti import ConditionalLamperti
from sparsemc._numerics.integrate.line import line_rows

# The density is read off exact rows on a pilot grid of about twice this many nodes.
PILOT_NODES = 48
PILOT_RADIUS = 8.0
# The first pilot grid covers this many standard deviations each side, and the second is placed by
# the first, with this share of even nodes.
PILOT_DEVIATIONS = 6
PILOT_EVEN_SHARE = 1 / 3


class Axis:
    """The law of ``positions + scales * Z`` under `weights`, seen on ``[low, high]``."""

    def __init__(
        self, positions: Floats, weights: Floats, scales: Floats, low: float, high: float
    ) -> None:
        self._low = low
        self._high = high
        self._own = ConditionalLamperti(positions, weights, scales, low, high)
        # The share of the nodes that follow the law, below each of some values of y.
        self._knots = np.array([0, self._own.length])
        self._shares = np.array([0.0, 1.0])

        self._fit(positions, weights, scales, self._first_pilot(positions, weights))
        self._fit(positions, weights, scales, self.nodes(2 * PILOT_NODES, PILOT_EVEN_SHARE))

    def nodes(self, count: int, even_share: float) -> Floats:
        """At most `count` increasing nodes from end to end, with this share of them even in y."""
        shares = even_share * self._knots / self._own.length + (1 - even_share) * self._shares
        levels = np.interp(np.linspace(0, 1, count), shares, self._knots)
        nodes = self._own.inverse(levels).clip(self._low, self._high)
        nodes[[0, -1]] = self._low, self._high
        return np.unique(nodes)

    def _first_pilot(self, positions: Floats, weights: Floats) -> Floats:
        levels = self._own.forward(positions.clip(self._low, self._high))
        mean = (weights * levels).sum()
        deviation = np.sqrt((weights * (levels - mean) ** 2).sum() + 1)
        bulk = mean + deviation * np.linspace(-PILOT_DEVIATIONS, PILOT_DEVIATIONS, PILOT_NODES + 1)
        bulk = self._own.inverse(bulk).clip(self._low, self._high)
        return np.union1d(self.nodes(PILOT_NODES // 2, 1.0), bulk)

    def _fit(self, positions: Floats, weights: Floats, scales: Floats, pilot: Floats) -> None:
        """Estimate the density on the pilot grid, and let the nodes follow it."""
        unit = 2.0 ** np.frexp(self._high - self._low)[1]
        rows = line_rows(positions / unit, scales / unit, pilot / unit, PILOT_RADIUS)
        widths = np.diff(pilot)
        density = (weights @ rows) / (np.append(widths, 0) + np.append(0, widths))
        local = self._own.scale(pilot)
        per_level = np.cbrt(density / local) * local  # nodes for a unit of y
        # The lesser end counts double, lest a wide cell inherit its neighbour's mass.
        lesser = np.minimum(per_level[1:], per_level[:-1])
        per_level = np.sqrt(lesser * (per_level[1:] + per_level[:-1]) / 2)
        knots = self._own.forward(pilot)
        counts = np.append(0, np.cumsum(np.diff(knots) * per_level))
        if counts[-1] > 0:
            self._knots = knots
            self._shares = counts / counts[-1]
