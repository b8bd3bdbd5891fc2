"""Lists of masses: their sums by label, and their quantile coupling."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel


def sums(labels: Ints, masses: Floats, count: int) -> Floats:
    return np.asarray(np.bincount(labels, masses, count), dtype=float)


def quantile_pieces(p: Floats, q: Floats) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and masses of its entries, in increasing order."""
    room = len(p) + len(q)
    rows, columns, masses = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    end = _pieces(p.copy(), q.copy(), rows, columns, masses)
    return rows[:end], columns[:end], masses[:end]


@kernel
def _pieces(p: Floats, q: Floats, rows: Ints, columns: Ints, masses: Floats) -> int:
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
