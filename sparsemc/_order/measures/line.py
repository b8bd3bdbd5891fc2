"""Convex order on a line, in O(N log N): equal means, and ordered option prices at the atoms."""

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Sparse, as_columns
from sparsemc._base.jit import kernel
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.shadows import shadow_coupling
from sparsemc._order.witnesses import LineWitness

TOLERANCE = 1e-12  # of the spread: a violation this small is taken for rounding


def spread(a: Measure, b: Measure, axis: int = 0) -> float:
    """The scale of the pair: mean absolute deviations about a's mean, and the points' rounding."""
    x, y = as_columns(a.points)[:, axis], as_columns(b.points)[:, axis]
    centre = float(np.einsum("i,i", a.weights, x))
    deviation = max(np.einsum("i,i", m.weights, np.abs(z - centre)) for z, m in ((x, a), (y, b)))
    return max(float(deviation) + 8 * EPS * abs(centre) / TOLERANCE, 1e-290)


def spreads(a: Measure, b: Measure) -> Floats:
    """The scale of each axis."""
    return np.array([spread(a, b, axis) for axis in range(a.dimension)])


class SortedPair:
    """Two measures on the line, with their atoms in increasing order."""

    def __init__(self, a: Measure, b: Measure) -> None:
        self._rows, self._columns = a.points.ravel().argsort(), b.points.ravel().argsort()
        self.x, self.p = a.points.ravel()[self._rows], a.weights[self._rows]
        self.y, self.q = b.points.ravel()[self._columns], b.weights[self._columns]
        self._axis, self.spread = 0 if a.points.ndim == 2 else None, spread(a, b)

    def witness(self) -> LineWitness | None:
        """The line, call or put on which a exceeds b the most, if that is beyond rounding."""
        centre = float((self.p * self.x).sum())
        shift = float((self.p * (self.x - centre)).sum() - (self.q * (self.y - centre)).sum())
        if abs(shift) > TOLERANCE * self.spread:
            return LineWitness(centre, 1 if shift > 0 else -1, False, self._axis)
        # Each side from its own tail, where prices are small and keep their digits.
        put, low = _worst_put(self.x, self.p, self.y, self.q, centre)
        mirrored = (-self.x[::-1], self.p[::-1].copy(), -self.y[::-1], self.q[::-1].copy())
        call, high = _worst_put(*mirrored, -centre)
        if max(put, call) <= TOLERANCE * self.spread:
            return None
        level, sign = (low, -1) if put > call else (0.0 - high, 1)
        return LineWitness(level, sign, True, self._axis)

    def coupling(self) -> Sparse:
        """A martingale coupling, if there is no witness."""
        return shadow_coupling(self.x, self.p, self._rows, self.y, self.q, self._columns)


@kernel
def _worst_put(x: Floats, p: Floats, y: Floats, q: Floats, stop: float) -> tuple[float, float]:
    """The largest excess of a's put over b's, for strikes up to `stop`."""
    i = j = 0
    lost = 0.0  # Kahan's term: a million equal masses would all round the same way
    strike, slope, excess, worst, where = min(x[0], y[0]), 0.0, 0.0, 0.0, stop
    while strike < stop and (i < len(x) or j < len(y)):
        if j == len(y) or (i < len(x) and x[i] <= y[j]):
            following, mass, i = x[i], p[i], i + 1
        else:
            following, mass, j = y[j], -q[j], j + 1
        following = min(following, stop)
        excess += slope * (following - strike)
        mass -= lost
        total = slope + mass
        strike, slope, lost = following, total, (total - slope) - mass
        if excess > worst:
            worst, where = excess, strike
    return worst, where
