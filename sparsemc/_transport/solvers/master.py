"""The linear program of a network, restricted to some of its arcs.

Each state has 1 + d rows: its flow, and its drift in each asset. Every drift and price may be
broken at a penalty, since a restricted program may be infeasible, and through rounding so may the
whole one.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, hstack

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._numerics.lp.arrow import operations
from sparsemc._numerics.lp.interior import BlockProgram
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.ordering import ordering

_ROWS, _CUBE = 20_000, 5000.0**3  # what a dense factorisation may take
PENALTY = 1e3  # at first, for a unit of a broken row, where rewards are of order one

Arcs: TypeAlias = list[Ints]  # for each step, ``state * M + move``


def union(first: Arcs, second: Arcs) -> Arcs:
    return [np.append(a, b) for a, b in zip(first, second, strict=True)]


class Columns(NamedTuple):
    cost: Floats
    matrix: Sparse


class Master:
    """The columns are the spreads, then the penalised ones, then the arcs."""

    def __init__(self, network: Network) -> None:
        self.network, market, steps = network, network.market, network.steps
        self.width, self.size = 1 + len(network.unit), network.levels[1]
        self._first, self.blocks, self._local, self._cuts = ordering(network)
        self.rows = self._local + int(market.needed.sum())
        self._places = np.where(market.needed, self._local + market.needed.cumsum() - 1, -1)
        self.rhs = np.zeros(self.rows)
        self.rhs[self._local :] = (market.rhs + market.spreads @ market.low)[market.needed]
        if network.pinned:
            self.rhs -= self._columns(0, np.arange(len(steps[0].y))).matrix @ steps[0].weights
        self._open = np.flatnonzero(market.high > market.low)
        spreads = market.spreads.tocsc()[:, self._open].tocoo()
        boxes = self._matrix([(self._places[spreads.row], spreads.col, -spreads.data)], self._open)
        elastic, self.elastic_masses, self._penalised = self._elastic()
        self._fixed = hstack([boxes, elastic], format="csc")
        self.fixed = self._fixed.shape[1]
        self.penalised = len(self._open) + np.flatnonzero(self._penalised)

    @property
    def dense_rows(self) -> int:
        return self.rows - self.blocks * self.width

    @property
    def suits_dense_factors(self) -> bool:
        """If not, HiGHS's sparse interior-point method takes the place of ours."""
        return (
            self.dense_rows <= min(_ROWS, 500 + 20 * self.blocks) and operations(self._cuts) < _CUBE
        )

    def usable(self, arcs: Arcs) -> Arcs:
        """Those that belong in the program, each once and in order."""
        found = []
        for k, (step, keys) in enumerate(zip(self.network.steps, arcs, strict=True)):
            keys = np.sort(keys)
            keys = keys[np.diff(keys, prepend=-1) > 0]
            states, moves = np.divmod(keys, len(step.y))
            fit = step.open(states, moves) & (self.network.masses[k][states] > 0)
            if step.after is not None:
                fit &= np.append(self._first[k + 1], -1)[step.at(step.after, states, moves)] >= 0
            found.append(keys[fit])
        return found

    def columns(self, arcs: Arcs) -> Columns:
        parts = [self._columns(k, keys) for k, keys in enumerate(arcs)]
        cost = np.concatenate([part.cost for part in parts])
        return Columns(cost, hstack([part.matrix for part in parts], format="csc"))

    def program(self, arcs: Arcs, penalty: float) -> BlockProgram:
        cost, matrix = self.columns(arcs)
        market = self.network.market
        cost = np.concatenate([np.zeros(len(self._open)), penalty * self._penalised, cost])
        upper = np.full(len(cost), np.inf)
        upper[: len(self._open)] = (market.high - market.low)[self._open]
        matrix = hstack([self._fixed, matrix], format="csc")
        return BlockProgram(cost, matrix, self.rhs, upper, self.blocks, self.width, self._cuts)

    def positions(self, duals: Floats) -> Floats:
        return np.append(-self.size * duals, 0.0)[self._places]

    def prices(self, solution: Floats) -> Floats:
        """Where a solution puts v, the prices within their spreads."""
        market = self.network.market
        found = market.low.copy()
        found[self._open] += solution[: len(self._open)]
        return found.clip(market.low, market.high)

    def _columns(self, k: int, keys: Ints) -> Columns:
        step, columns = self.network.steps[k], np.arange(len(keys))
        states, moves = np.divmod(keys, len(step.y))
        statics, ones = step.statics[moves], np.ones(len(keys))
        owners = np.repeat(columns, np.diff(statics.indptr))
        entries = [(self._places[statics.indices], owners, statics.data)]
        for row, table in step.exotics.items():
            rows = np.full(len(keys), self._places[row])
            entries.append((rows, columns, step.at(table, states, moves)))
        if k:
            first = self._first[k][states]
            drifts = (step.y[moves] - step.x[states]) / self.network.unit
            entries += [(first + a, columns, part) for a, part in enumerate([ones, *drifts.T])]
        if step.after is not None:
            reached = self._first[k + 1][step.at(step.after, states, moves)]
            entries.append((reached, columns, -ones))
        reward = step.at(step.reward, states, moves) - self.network.levels[0][k]
        return Columns(-reward / self.size, self._matrix(entries, keys))

    def _elastic(self) -> tuple[Sparse, Floats, Floats]:
        """Columns that break one row each, the rough mass of that row, and 1 if that is fined."""
        network = self.network
        rows = [np.arange(self._local, self.rows)]
        reach = sum(step.weights @ abs(step.statics) for step in network.steps)
        masses = [np.where(reach > 0, reach, 1.0)[network.market.needed]]
        budgets, shares = [np.full(len(rows[0]), -1)], [np.zeros(len(rows[0]))]
        for k, step in enumerate(network.steps[1:], start=1):
            used = self._first[k] >= 0
            for a, unit in enumerate(network.unit, start=1):
                rows.append(self._first[k][used] + a)
                masses.append(network.masses[k][used])
                budget = -1 if step.budget is None else self._places[step.budget]
                budgets.append(np.full(len(rows[-1]), budget))
                shares.append(np.full(len(rows[-1]), unit / network.unit.mean()))
        row, mass, paid, share = (np.concatenate(p * 2) for p in (rows, masses, budgets, shares))
        columns, signs = np.arange(len(row)), np.repeat([1.0, -1.0], len(row) // 2)
        matrix = self._matrix([(row, columns, signs), (paid, columns, share)], columns)
        return matrix, mass, (paid < 0).astype(float)

    def _matrix(self, entries: list[tuple[Ints, Ints, Floats]], columns: Ints) -> Sparse:
        """From (rows, columns, values), in which the row -1 is one that the program leaves out."""
        rows, places, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        kept = (rows >= 0) & (values != 0)
        where = (rows[kept].astype(np.int32), places[kept].astype(np.int32))
        return coo_array((values[kept], where), shape=(self.rows, len(columns))).tocsc()
