"""Accurate operations on lists of masses: their sums by label, and their quantile coupling.

Plain sums of a million equal masses all round the same way, and end 1e-11 off. So every running
total here carries a compensation, as in Kahan's summation.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline, kernel


@kernel
def sum_by_label(labels: Ints, masses: Floats, count: int) -> Floats:
    """As `numpy.bincount` with labels below `count`, but compensated."""
    totals = np.zeros(count)
    compensations = np.zeros(count)
    for k in range(len(labels)):
        _kahan_add(totals, compensations, labels[k], masses[k])
    return totals


def quantile_coupling(p: Floats, q: Floats) -> tuple[Ints, Ints, Floats]:
    """The comonotone coupling of two sorted laws, by the north-west corner rule.

    Returns the rows, the columns and the masses of its entries, in increasing order.
    """
    capacity = len(p) + len(q)
    rows = np.empty(capacity, np.int64)
    columns = np.empty(capacity, np.int64)
    masses = np.empty(capacity)
    count = _match_quantiles(p.copy(), q.copy(), rows, columns, masses)
    return rows[:count], columns[:count], masses[:count]


@kernel
def _match_quantiles(p: Floats, q: Floats, rows: Ints, columns: Ints, masses: Floats) -> int:
    """Write the entries of the quantile coupling, using up p and q. Return their number.

    Each half is matched from its own tail. What rounding leaves over then falls in the middle, and
    light tails that lie far out keep their digits.
    """
    p_compensations = np.zeros(len(p))
    q_compensations = np.zeros(len(q))

    # The upper half is written backwards from the end of the arrays.
    upper_start = len(masses)
    last_row = len(p) - 1
    last_column = len(q) - 1
    matched = 0.0
    while matched < 0.5 and last_row >= 0 and last_column >= 0:
        mass = min(p[last_row], q[last_column])
        upper_start -= 1
        rows[upper_start] = last_row
        columns[upper_start] = last_column
        masses[upper_start] = mass
        matched += mass
        if _withdraw(p, p_compensations, last_row, mass):
            last_row -= 1
        if _withdraw(q, q_compensations, last_column, mass):
            last_column -= 1

    count = 0
    row = 0
    column = 0
    while row <= last_row and column <= last_column:
        mass = min(p[row], q[column])
        rows[count] = row
        columns[count] = column
        masses[count] = mass
        count += 1
        if _withdraw(p, p_compensations, row, mass):
            row += 1
        if _withdraw(q, q_compensations, column, mass):
            column += 1

    # The upper half moves down to follow the lower.
    for k in range(upper_start, len(masses)):
        rows[count] = rows[k]
        columns[count] = columns[k]
        masses[count] = masses[k]
        count += 1
    return count


@inline
def _kahan_add(totals: Floats, compensations: Floats, i: int, term: float) -> None:
    term -= compensations[i]
    total = totals[i] + term
    compensations[i] = (total - totals[i]) - term
    totals[i] = total


@inline
def _withdraw(masses: Floats, compensations: Floats, i: int, amount: float) -> bool:
    """Take an amount from atom i, and return whether the atom is now empty."""
    takes_all = amount == masses[i]
    _kahan_add(masses, compensations, i, -amount)
    if takes_all or masses[i] < 0:
        masses[i] = 0
    return bool(masses[i] == 0)
