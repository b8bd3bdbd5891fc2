"""A proof that one scalar martingale chain is below another, for every convex path functional.

For the row at x, with quantile function Q, let ``H(x, u)`` be the integral of ``x - Q`` over
``[0, u]``. It is concave in u, and one row is below another of the same mean if its H is. Suppose
that the starts are in order, and that at each step ``H_A(a, u)`` is at most the lower convex
envelope of ``b -> H_B(b, u)``, taken at a. Then A's row at a is below every mixture of B's quantile
functions whose states average to a. By backward induction, A's value function is below the convex
envelope of B's, whatever the convex functional.

Where the condition fails, the same argument covers A stopped on reaching those states.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._base.jit import kernel
from sparsemc._chain.chain import Chain
from sparsemc._order.measures.line import TOLERANCE, SortedPair, spread

_DRIFT = 1e-11  # of the scale of a row: what the rows of build_chain promise
_LEVELS = 64
_MOST_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Envelope:
    """How the proof went.

    `margin` is the least of ``envelope - H_A`` that was computed, and `failed_mass` the probability
    that A meets a state where that is negative. The proof holds if stopping there is only rounding.
    """

    holds: bool
    margin: float
    failed_mass: float


def obstacle(a: Chain, b: Chain) -> str | None:
    """Why the proof does not apply, if it does not."""
    if a.grids[0][0].size > 1:
        return "the chains are not scalar"
    if SortedPair(a.marginal(0), b.marginal(0)).witness() is not None:
        return "the starts are not in order"
    for k in range(a.steps):
        scale = spread(a.marginal(k + 1), b.marginal(k + 1))
        for name, chain in (("first", a), ("second", b)):
            matrix, x = chain.transitions[k], chain.grids[k].ravel()
            rows, moves = _moves(matrix, x, chain.grids[k + 1].ravel())
            drift, size = (np.bincount(rows, matrix.data * m, len(x)) for m in (moves, abs(moves)))
            drifts = np.abs(drift) > _DRIFT * (scale + size) + 16 * EPS * np.abs(x)
            if (drifts & (chain._masses[k] > 0)).any():
                return f"the {name} chain is not a martingale from time {chain.times[k]:g}"
    return None


def envelope_proof(a: Chain, b: Chain) -> Envelope:
    """For chains without an `obstacle`."""
    alive, margin, failed_mass, stopped, lost = a._masses[0], np.inf, 0.0, 0 * a._masses[0], 0.0
    scale = 0.0
    for k, matrix in enumerate(a.transitions):
        scale = spread(a.marginal(k + 1), b.marginal(k + 1))
        failed = np.zeros(len(alive), np.bool_)
        for sign in (1, -1):  # each half of the quantiles from its own tail, to keep their digits
            ours, theirs = _Rows(a, k, sign), _Rows(b, k, sign)
            fails, least = _compare(ours, theirs, scale)
            failed[ours.states[fails]], margin = True, min(margin, least)
        failed_mass += float(alive[failed].sum())
        alive, stopped = np.where(failed, 0, alive), stopped + np.where(failed, alive, 0)
        rows, moves = _moves(matrix, a.grids[k].ravel(), a.grids[k + 1].ravel())
        lost += float(stopped[rows] @ (matrix.data * np.abs(moves)))
        alive, stopped = alive @ matrix, stopped @ matrix
    return Envelope(lost <= TOLERANCE * scale, margin if a.steps else 0.0, failed_mass)


def _moves(matrix: Sparse, sources: Floats, targets: Floats) -> tuple[Ints, Floats]:
    rows = np.repeat(np.arange(len(sources)), np.diff(matrix.indptr))
    return rows, targets[matrix.indices] - sources[rows]


class _Rows:
    """The breakpoints (u, H) of the rows at the states that ``sign * X`` reaches, in order."""

    def __init__(self, chain: Chain, k: int, sign: int) -> None:
        x, y = sign * chain.grids[k].ravel(), sign * chain.grids[k + 1].ravel()
        reached, columns = np.flatnonzero(chain._masses[k] > 0), y.argsort()
        self.states = reached[x[reached].argsort()]
        matrix = chain.transitions[k][self.states][:, columns]
        matrix.sort_indices()
        self.x, self.offsets = x[self.states], matrix.indptr
        self.rows, moves = _moves(matrix, self.x, y[columns])
        self.u, self.h = (_row_cumsum(self.offsets, matrix.data * m) for m in (1.0, -moves))

    def table(self, levels: Floats) -> tuple[Floats, Floats]:
        """The distinct states, and the least H at each, ``(levels, states)``."""
        table = np.empty((len(self.x), len(levels)))
        starts = self.offsets[:-1]
        u, h = np.insert(self.u, starts, 0), np.insert(self.h, starts, 0)
        ends = (self.offsets + np.arange(len(self.offsets))).tolist()
        for i in range(len(table)):
            table[i] = np.interp(levels, u[ends[i] : ends[i + 1]], h[ends[i] : ends[i + 1]])
        states, first = np.unique(self.x, return_index=True)
        if len(states) < len(table):
            table = np.minimum.reduceat(table, first)
        return states, table.T.copy()


def _compare(ours: _Rows, theirs: _Rows, scale: float) -> tuple[Bools, float]:
    """The states of A where the condition fails for some u up to a half, and the least margin.

    It is enough to test the breakpoints of A's rows. The envelope is concave in u, so its chords
    between a few levels prove most of them; the others supply the levels of the next round.
    """
    sizes = np.maximum.reduceat(np.abs(ours.h), ours.offsets[:-1])
    slack = TOLERANCE * (scale + sizes) + 16 * EPS * np.abs(ours.x)
    # A state beyond B's cannot be an average of them, and counts with that distance.
    x = ours.x.clip(theirs.x[0], theirs.x[-1])
    beyond = np.abs(ours.x - x)
    failed, least = beyond > slack, -float(beyond.max()) if (beyond > slack).any() else np.inf
    pending = np.flatnonzero((ours.u <= 0.5 + 1e-9) & (ours.h > 0) & ~failed[ours.rows])
    most, count = max(_LEVELS, _MOST_ENTRIES // len(theirs.x)), _LEVELS
    suspects = np.empty(0)
    while len(pending):
        u, rows = ours.u[pending], ours.rows[pending]
        ranks = np.linspace(0, len(u) - 1, min(count, len(u))).round().astype(int)
        levels = np.union1d(np.sort(u)[ranks], np.append(suspects, 0))
        states, table = theirs.table(levels)
        envelopes = _checked_envelopes(states, table)
        above = np.searchsorted(levels, u).clip(min=1)
        right = np.searchsorted(states, x)[rows]
        left = np.maximum(right - 1, 0)
        widths = np.where(right > 0, states[right] - states[left], 1)
        back, forth = (states[right] - x[rows]) / widths, (x[rows] - states[left]) / widths
        low, high = (
            back * envelopes[level, left] + np.where(right > 0, forth, 1) * envelopes[level, right]
            for level in (above - 1, above)
        )
        share = (levels[above] - u) / (levels[above] - levels[above - 1])
        margins = share * low + (1 - share) * high - ours.h[pending]
        short, exact = margins < -slack[rows], share == 0
        failed[rows[short & exact]] = True
        least = min(least, float(margins[exact | ~short].min()))
        unsure = np.flatnonzero(short & ~failed[rows])
        # Each row's worst breakpoint is tried next, so that a row that fails does so soon.
        unsure = unsure[margins[unsure].argsort()]
        suspects = u[unsure[np.unique(rows[unsure], return_index=True)[1][:most]]]
        pending, count = pending[unsure], min(2 * count, most)
    return failed, least


def _checked_envelopes(states: Floats, table: Floats) -> Floats:
    """Convex minorants of the table's rows. Nothing else about the kernel's answer is relied on."""
    found = _envelopes(states, table)
    widths, rounding = states[2:] - states[:-2], 16 * EPS
    back, forth = (states[2:] - states[1:-1]) / widths, (states[1:-1] - states[:-2]) / widths
    chords = back * found[:, :-2] + forth * found[:, 2:]
    sizes = np.abs(found[:, :-2]) + np.abs(found[:, 2:]) + 1e-300
    if not ((found <= table).all() and (found[:, 1:-1] <= chords + rounding * sizes).all()):
        raise NumericalError("a convex envelope failed its recheck")
    return found


@kernel
def _row_cumsum(offsets: Ints, values: Floats) -> Floats:
    for i in range(len(offsets) - 1):
        for k in range(offsets[i] + 1, offsets[i + 1]):
            values[k] += values[k - 1]
    return values


@kernel
def _envelopes(x: Floats, table: Floats) -> Floats:
    """The lower convex envelope of each row, at increasing x, by Andrew's monotone chain."""
    found, hull = table.copy(), np.empty(len(x), np.int64)
    for row in found:
        top = 0
        for j in range(len(x)):
            while top > 1:
                i, k = hull[top - 2], hull[top - 1]
                width = x[j] - x[i]
                if row[k] < (x[j] - x[k]) / width * row[i] + (x[k] - x[i]) / width * row[j]:
                    break
                top -= 1
            hull[top] = j
            top += 1
        for n in range(top - 1):
            i, j = hull[n], hull[n + 1]
            width = x[j] - x[i]
            for k in range(i + 1, j):
                chord = (x[j] - x[k]) / width * row[i] + (x[k] - x[i]) / width * row[j]
                row[k] = min(row[k], chord)
    return found
