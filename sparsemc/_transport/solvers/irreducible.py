"""The irreducible parts of a problem with two known marginals on a line (Beiglboeck and Juillet).

Where the two laws price an option alike, no martingale crosses its strike. So the intervals
between such strikes are solved apart. Their hedges are joined by adding options at those strikes,
which cost nothing and pay on every move that crosses one.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._laws.measure import Measure
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.assemble import Restrictions, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.flow import Flow
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.solve import maximise
from sparsemc._transport.superhedge import Superhedge, cover, levelled

_TOUCH = 1e-13  # of an option's price


class _Piece(NamedTuple):
    """A solved part: its flow, and a hedge whose static position is `psi`."""

    rows: Ints
    columns: Ints
    masses: Floats
    psi: Floats
    values: Floats
    holdings: Floats


class IrreducibleComponents:
    """The atoms x and y that have mass, the y where the laws touch, and each x's two nearest."""

    def __init__(self, network: Network) -> None:
        step = network.steps[1]
        self._i, self._j = np.flatnonzero(network.masses[1]), np.flatnonzero(step.spare < 0)
        self.x, self.p = step.x[self._i, 0], network.steps[0].weights[self._i]
        self.y, self.q = step.y[self._j, 0], step.weights[self._j]
        x, p, y, q = self.x, self.p, self.y, self.q
        mirrored = _touching(-x[::-1], p[::-1], -y[::-1], q[::-1])[::-1]
        touch = np.where(y < p @ x, _touching(x, p, y, q), mirrored)
        touch[[0, -1]] = True
        at = np.flatnonzero(touch)
        room = 8 * EPS * np.abs(x) + _TOUCH * network.unit[0]
        self._left = at[(np.searchsorted(y[at], x + room) - 1).clip(min=0)]
        self._right = np.maximum(
            at[np.searchsorted(y[at], x - room).clip(max=len(at) - 1)], self._left
        )
        opened = self._left < self._right
        self.intervals = tuple(
            (float(y[a]), float(y[b]))
            for a, b in zip(
                np.unique(self._left[opened]), np.unique(self._right[opened]), strict=True
            )
        )
        self.splits = len(self.intervals) != 1 or not opened.all()

    def solve(self, network: Network, deadline: Deadline) -> tuple[Superhedge, Flow]:
        """A hedge and a flow of the whole network, which are still to be rechecked."""
        step, x, y = network.steps[1], self.x, self.y
        table = step.reward[step.memory[self._i] % len(step.reward)][:, self._j]
        psi, kinks = np.zeros(len(y)), np.zeros((2, len(y)))
        keys, masses, hedges = [], [], []
        fresh = np.flatnonzero(np.diff(self._left + self._right, prepend=-1, append=2 * len(y)))
        for start, stop in pairwise(fresh):
            own, a, b = slice(start, stop), self._left[start], self._right[start]
            piece = self._piece(own, a, b, table[own, a : b + 1], deadline)
            keys.append(self._i[own][piece.rows] * len(step.y) + self._j[a + piece.columns])
            masses.append(piece.masses)
            # Take off the chord of psi, so that neighbours agree at the atom that they share.
            slope = (piece.psi[-1] - piece.psi[0]) / (y[b] - y[a] or 1)
            psi[a : b + 1] = piece.psi - piece.psi[0] - slope * (y[a : b + 1] - y[a])
            values = piece.values + piece.psi[0] + slope * (x[own] - y[a])
            hedges.append((own, a, b, values[:, None], piece.holdings[:, None] + slope))
        for own, a, b, values, holdings in hedges:
            short = (table[own] - psi - values - holdings * (y - x[own, None])).max(axis=0)
            kinks[0, a] = np.max(short[:a] / (y[a] - y[:a]), initial=kinks[0, a])
            kinks[1, b] = np.max(short[b + 1 :] / (y[b + 1 :] - y[b]), initial=kinks[1, b])
        slopes = kinks.sum(axis=0).cumsum()
        middle = self.q.argmax()
        rises, bent = (slopes - slopes[middle])[:-1] * np.diff(y), np.zeros(len(y))
        bent[middle + 1 :], bent[:middle] = (
            rises[middle:].cumsum(),
            -rises[:middle][::-1].cumsum()[::-1],
        )
        positions = np.zeros(len(network.market.rhs))
        positions[step.statics.indices[self._j]] = psi + bent
        steepest = slopes[-1] + max(np.abs(hedge[-1]).max() for hedge in hedges)
        cap = 2 * steepest * network.unit[0] + network.levels[1]
        flow = Flow(
            [self._i, np.concatenate(keys)], [self.p, np.concatenate(masses)], network.market.low
        )
        return levelled(network, cover(network, positions, cap), cap), flow

    def _piece(self, own: slice, a: int, b: int, table: Floats, deadline: Deadline) -> _Piece:
        x, p, y, q = self.x[own], self.p[own], self.y[a : b + 1], self.q[a : b + 1].copy()
        rows, zeros = np.arange(len(x)), np.zeros(len(x))
        if a == b:
            return _Piece(rows, 0 * rows, p, np.zeros(1), table[:, 0], zeros)
        for end, other in ((0, y[-1]), (-1, y[0])):  # the part's share of the atoms at its ends
            q[end] = max((p @ (x - other) - q[1:-1] @ (y[1:-1] - other)) / (y[end] - other), 0)
        if len(x) == 1:
            return _Piece(np.zeros(len(y), np.int64), np.arange(len(y)), q, table[0], zeros, zeros)
        dates = checked_dates([Measure(x, p / p.sum()), Measure(y, q / q.sum())])
        track = IntervalAutomaton(_Table(x, y, table), np.arange(2.0), (), False)
        problem = assemble(dates, [track], Restrictions([None], np.empty((0, 2)), 0, None))
        hedge, flow, _ = maximise(problem.network, first_couplings(dates), deadline)
        assert flow is not None  # the first couplings are a model
        psi, masses = hedge.positions[problem.atoms[1][0]], flow.masses[1] * p.sum()
        return _Piece(
            *np.divmod(flow.arcs[1], len(y)), masses, psi, hedge.values[1], hedge.holdings[1][:, 0]
        )


def _touching(x: Floats, p: Floats, y: Floats, q: Floats) -> np.ndarray:
    """Whether the two laws' puts agree at each y, to the digits that they have."""
    order = np.append(y, x).argsort(kind="stable")
    strikes, places = np.append(y, x)[order], np.flatnonzero(order < len(y))
    below, ahead = (np.append(q, sign * p)[order].cumsum() for sign in (0, -1))
    price, excess = (
        np.append(0, (s[:-1] * np.diff(strikes)).cumsum())[places] for s in (below, ahead)
    )
    return np.asarray(excess <= _TOUCH * price + 4 * EPS * np.abs(y) * below[places])


class _Table(Payoff):
    initial = (0.0,)

    def __init__(self, x: Floats, y: Floats, table: Floats) -> None:
        self._x, self._y, self._table = x, y, table

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        return memory if i else (s,)

    def value(self, n: int, memory: Memory, s: Floats) -> Any:
        return self._table[np.searchsorted(self._x, memory[0]), np.searchsorted(self._y, s)]
