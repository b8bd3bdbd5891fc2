"""Convex order on a line, in O(N log N): equal means, and ordered option prices at the atoms."""

import numpy as np
from scipy.sparse import coo_array

from sparsemc._base.arrays import EPS, Floats, Ints, Sparse
from sparsemc._base.jit import kernel
from sparsemc._laws.measure import Measure
from sparsemc._order.result import LineWitness

TOLERANCE = 1e-12  # of the spread: a violation this small is taken for rounding


def spread(a: Measure, b: Measure) -> float:
    """The scale of the pair: mean absolute deviations about a's mean, and the points' rounding."""
    centre = float((a.weights * a.points.ravel()).sum())
    deviation = max(float((m.weights * np.abs(m.points.ravel() - centre)).sum()) for m in (a, b))
    return max(deviation + 8 * EPS * abs(centre) / TOLERANCE, 1e-290)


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
        rows, columns, masses = _couple(self.x, self.p, self.y, self.q)
        places = (self._rows[rows], self._columns[columns])
        matrix = coo_array((masses, places), shape=(len(self.x), len(self.y))).tocsr()
        matrix.eliminate_zeros()
        return matrix


@kernel
def _worst_put(x: Floats, p: Floats, y: Floats, q: Floats, stop: float) -> tuple[float, float]:
    """The largest excess of a's put over b's, for strikes up to the first atom past `stop`."""
    i = j = 0
    strike, slope, excess, worst, where = min(x[0], y[0]), 0.0, 0.0, 0.0, stop
    while strike <= stop and (i < len(x) or j < len(y)):
        if j == len(y) or (i < len(x) and x[i] <= y[j]):
            following, mass, i = x[i], p[i], i + 1
        else:
            following, mass, j = y[j], -q[j], j + 1
        excess += slope * (following - strike)
        strike, slope = following, slope + mass
        if excess > worst:
            worst, where = excess, strike
    return worst, where


@kernel
def _quantile_pieces(p: Floats, q: Floats, rows: Ints, columns: Ints, masses: Floats) -> int:
    """Write the quantile coupling in increasing order, using up p and q. Returns its length.

    It is swept from both ends, so that what rounding leaves over is in the middle, and light tails
    that lie far out keep their digits.
    """
    top, i, j, taken = len(masses), len(p) - 1, len(q) - 1, 0.0
    while taken < 0.5 and i >= 0 and j >= 0:
        top -= 1
        rows[top], columns[top], masses[top] = i, j, min(p[i], q[j])
        p[i], q[j], taken = p[i] - masses[top], q[j] - masses[top], taken + masses[top]
        i, j = i - (p[i] == 0), j - (q[j] == 0)
    end = low = left = 0
    while low <= i and left <= j:
        rows[end], columns[end], masses[end] = low, left, min(p[low], q[left])
        p[low], q[left] = p[low] - masses[end], q[left] - masses[end]
        low, left, end = low + (p[low] == 0), left + (q[left] == 0), end + 1
    for k in range(top, len(masses)):
        rows[end], columns[end], masses[end] = rows[k], columns[k], masses[k]
        end += 1
    return end


@kernel
def _couple(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Ints, Ints, Floats]:
    """The inverse transform martingale coupling of Jourdain and Margheriti.

    Start from the quantile coupling. Each of its pieces that moves up swaps part of its mass with
    the earliest pieces that move down, until the drifts of both vanish.
    """
    room = len(x) + len(y)
    rows, columns = np.empty(3 * room, np.int32), np.empty(3 * room, np.int32)
    masses, debts, queue = np.empty(3 * room), np.empty(room), np.empty(room, np.int64)
    end = pieces = _quantile_pieces(p.copy(), q.copy(), rows, columns, masses)
    head = tail = 0
    for piece in range(pieces):
        i, j = rows[piece], columns[piece]
        drift = masses[piece] * (y[j] - x[i])
        if drift < 0:
            queue[tail], debts[tail] = piece, -drift
            tail += 1
        while drift > 0 and head < tail:
            other, paid = queue[head], min(drift, debts[head])
            swapped = min(paid / (y[j] - y[columns[other]]), masses[piece], masses[other])
            masses[piece] -= swapped
            masses[other] -= swapped
            rows[end], columns[end], masses[end] = i, columns[other], swapped
            rows[end + 1], columns[end + 1], masses[end + 1] = rows[other], j, swapped
            end += 2
            drift -= paid
            debts[head] -= paid
            head += debts[head] == 0
    return rows[:end], columns[:end], masses[:end]
