"""Lists of masses: their sums by label, and their quantile coupling."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline, kernel


@kernel
def sums(labels: Ints, masses: Floats, count: int) -> Floats:
    """As `numpy.bincount` with labels below `count`, but compensated.

    Plain sums of a million equal masses all round the same way, and end 1e-11 off.
    """
    totals, lost = np.zeros(count), np.zeros(count)
    for k in range(len(labels)):
        _add(totals, lost, labels[k], masses[k])
    return totals


@inline
def _add(totals: Floats, lost: Floats, i: int, term: float) -> None:
    """One step of Kahan's summation."""
    term -= lost[i]
    total = totals[i] + term
    lost[i], totals[i] = (total - totals[i]) - term, total


@inline
def _take(masses: Floats, lost: Floats, i: int, amount: float) -> bool:
    """Returns whether that was the last of the atom."""
    whole = amount == masses[i]
    _add(masses, lost, i, -amount)
    if whole or masses[i] < 0:
        masses[i] = 0
    return bool(masses[i] == 0)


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
    p_lost, q_lost = np.zeros(len(p)), np.zeros(len(q))
    top, i, j, taken = len(masses), len(p) - 1, len(q) - 1, 0.0
    while taken < 0.5 and i >= 0 and j >= 0:
        top -= 1
        rows[top], columns[top], masses[top] = i, j, min(p[i], q[j])
        taken += masses[top]
        i -= _take(p, p_lost, i, masses[top])
        j -= _take(q, q_lost, j, masses[top])
    end = low = left = 0
    while low <= i and left <= j:
        rows[end], columns[end], masses[end] = low, left, min(p[low], q[left])
        low += _take(p, p_lost, low, masses[end])
        left += _take(q, q_lost, left, masses[end])
        end += 1
    for k in range(top, len(masses)):
        rows[end], columns[end], masses[end] = rows[k], columns[k], masses[k]
        end += 1
    return end
