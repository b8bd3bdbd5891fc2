"""The restricted master program of column generation: a network's program on some of its arcs.

It is written as ``min cost @ x`` with ``matrix @ x = rhs`` and ``0 <= x <= upper``. Each state has
1 + d rows, for its mass and its drift in each asset, and each needed instrument has one. The
columns come in this order:

1. The entries of v, less their lower ends, for prices that have a spread.
2. The *elastic* columns, which break one drift or price each, at a penalty. A restricted program
   may be infeasible without them, and through rounding so may the whole one. Where drift is
   allowed, they draw on its budget and pay no penalty.
3. The arcs, step by step.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, hstack

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._numerics.lp import Program
from sparsemc._numerics.lp.arrow import operations
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.interior import BlockProgram
from sparsemc._transport.network import Arcs, Network
from sparsemc._transport.solvers.ordering import order_rows

# The first penalty for a unit of a broken row, where rewards are of order one. Empirical.
FIRST_PENALTY = 1e3

# Our interior-point method factors densely what is left after the blocks. Past these empirical
# limits HiGHS's sparse one is used. Run benchmarks/transport.py after changing them.
_MAX_DENSE_ROWS = 20_000
_MAX_DENSE_OPERATIONS = 5000.0**3
_FREE_DENSE_ROWS = 500
_DENSE_ROWS_PER_BLOCK = 20

# The whole program, as HiGHS solves or writes it.
_MAX_WHOLE_ARCS = 20_000_000  # keeps its entries within HiGHS's 32-bit indices
_BYTES_PER_WHOLE_ARC = 1000.0  # empirical

_NO_ROW = -1  # of a state or an instrument that the program leaves out

_Entries: TypeAlias = tuple[Ints, Ints, Floats]  # rows, columns and values


class ArcColumns(NamedTuple):
    cost: Floats
    matrix: Sparse


class _ElasticColumns(NamedTuple):
    matrix: Sparse
    masses: Floats  # the rough mass of the row that each breaks
    penalised: Floats  # 1 where that pays the penalty, and 0 where it draws on a budget


class MasterProgram:
    """The rows of a network's program, and the columns for any set of arcs.

    Attributes
    ----------
    rows : int
    fixed_columns : int
        The number of columns before the arcs.
    penalised : ndarray
        The columns that pay the penalty.
    elastic_masses : ndarray
        The rough mass of the row that each elastic column breaks.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        market = network.market
        self._rows_per_state = 1 + len(network.unit)
        self._order = order_rows(network)
        state_rows = self._order.state_rows
        self.rows = state_rows + int(market.needed.sum())
        self._instrument_rows = np.where(
            market.needed, state_rows + market.needed.cumsum() - 1, _NO_ROW
        )

        self._rhs = np.zeros(self.rows)
        self._rhs[state_rows:] = (market.rhs + market.spreads @ market.low)[market.needed]
        if network.pinned:
            first = network.steps[0]
            self._rhs -= self._step_columns(0, np.arange(len(first.y))).matrix @ first.weights

        self._ranged = np.flatnonzero(market.high > market.low)
        spreads = market.spreads.tocsc()[:, self._ranged].tocoo()
        spread_entries = self._instrument_rows[spreads.row], spreads.col, -spreads.data
        spread_matrix = self._matrix([spread_entries], len(self._ranged))

        self._elastic = self._elastic_columns()
        self._fixed_matrix = hstack([spread_matrix, self._elastic.matrix], format="csc")
        self.fixed_columns = self._fixed_matrix.shape[1]
        self.penalised = len(self._ranged) + np.flatnonzero(self._elastic.penalised)
        self.elastic_masses = self._elastic.masses

    @property
    def dense_rows(self) -> int:
        """The rows that are left once the blocks are eliminated."""
        return self.rows - self._order.blocks * self._rows_per_state

    @property
    def suits_dense_factors(self) -> bool:
        """If not, HiGHS's sparse interior-point method takes the place of ours."""
        worthwhile = _FREE_DENSE_ROWS + _DENSE_ROWS_PER_BLOCK * self._order.blocks
        few_rows = self.dense_rows <= min(_MAX_DENSE_ROWS, worthwhile)
        affordable = operations(self._order.cuts) < _MAX_DENSE_OPERATIONS
        return few_rows and (affordable or self.has_sparse_factor)

    @property
    def has_sparse_factor(self) -> bool:
        """For two dates on a line the arcs in use lie along a few curves, so little fills in."""
        return len(self.network.steps) == 2 and len(self.network.unit) == 1

    def usable(self, arcs: Arcs) -> Arcs:
        """Those of the arcs that belong in the program, each once and in order."""
        usable = []
        for k, (step, keys) in enumerate(zip(self.network.steps, arcs, strict=True)):
            keys = np.sort(keys)
            keys = keys[np.diff(keys, prepend=-1) > 0]
            states, moves = step.split(keys)
            belongs = step.is_open(states, moves) & (self.network.masses[k][states] > 0)
            if step.after is not None:
                # A forbidden move reaches the state -1, which is the appended entry.
                next_rows = np.append(self._order.first_rows[k + 1], _NO_ROW)
                belongs &= next_rows[step.at(step.after, states, moves)] != _NO_ROW
            usable.append(keys[belongs])
        return usable

    def every_arc(self) -> Arcs:
        """The arcs of the whole program, which is refused if it is too large."""
        count = sum(step.arc_count for step in self.network.steps)
        what = f"the whole program, of {count:,} moves,"
        remedy = "use fewer points or dates, or the default solver, which needs only some moves"
        if count > _MAX_WHOLE_ARCS:
            raise InputError(f"{what} is past the limit of {_MAX_WHOLE_ARCS:,}; {remedy}")
        require_memory(_BYTES_PER_WHOLE_ARC * count, what, remedy)
        return self.usable([np.arange(step.arc_count) for step in self.network.steps])

    def columns(self, arcs: Arcs) -> ArcColumns:
        parts = [self._step_columns(k, keys) for k, keys in enumerate(arcs)]
        cost = np.concatenate([part.cost for part in parts])
        return ArcColumns(cost, hstack([part.matrix for part in parts], format="csc"))

    def program(self, arcs: Arcs, penalty: float) -> BlockProgram:
        arc_cost, arc_matrix = self.columns(arcs)
        market = self.network.market
        ranged = len(self._ranged)
        cost = np.concatenate([np.zeros(ranged), penalty * self._elastic.penalised, arc_cost])
        upper = np.full(len(cost), np.inf)
        upper[:ranged] = (market.high - market.low)[self._ranged]
        matrix = hstack([self._fixed_matrix, arc_matrix], format="csc")
        order = self._order
        return BlockProgram(
            cost, matrix, self._rhs, upper, order.blocks, self._rows_per_state, order.cuts
        )

    def positions(self, duals: Floats) -> Floats:
        """The static positions that the duals stand for. An instrument with no row gets none."""
        return np.append(-self.network.levels.scale * duals, 0.0)[self._instrument_rows]

    def trading(self, duals: Floats, k: int, states: Ints) -> tuple[Floats, Floats]:
        """The capitals and the first asset's holdings that the duals give states of a last step."""
        centres, scale = self.network.levels
        rows = self._order.first_rows[k][states]
        return centres[k] - scale * duals[rows], -scale * duals[rows + 1] / self.network.unit[0]

    def prices(self, solution: Floats) -> Floats:
        """Where a solution puts v, the prices within their spreads."""
        market = self.network.market
        prices = market.low.copy()
        prices[self._ranged] += solution[: len(self._ranged)]
        return prices.clip(market.low, market.high)

    def _step_columns(self, k: int, keys: Ints) -> ArcColumns:
        step = self.network.steps[k]
        states, moves = step.split(keys)
        columns = np.arange(len(keys))
        ones = np.ones(len(keys))

        statics = step.statics[moves]
        static_columns = np.repeat(columns, np.diff(statics.indptr))
        entries = [(self._instrument_rows[statics.indices], static_columns, statics.data)]
        for instrument, table in step.exotics.items():
            rows = np.full(len(keys), self._instrument_rows[instrument])
            entries.append((rows, columns, step.at(table, states, moves)))

        if k:
            mass_rows = self._order.first_rows[k][states]
            entries.append((mass_rows, columns, ones))
            drifts = (step.y[moves] - step.x[states]) / self.network.unit
            for offset, drift in enumerate(drifts.T, start=1):
                entries.append((mass_rows + offset, columns, drift))
        if step.after is not None:
            reached = step.at(step.after, states, moves)
            entries.append((self._order.first_rows[k + 1][reached], columns, -ones))

        centres, scale = self.network.levels
        reward = step.at(step.reward, states, moves) - centres[k]
        return ArcColumns(-reward / scale, self._matrix(entries, len(keys)))

    def _elastic_columns(self) -> _ElasticColumns:
        """A column that raises each instrument's row or drift row, and then one that lowers it."""
        network = self.network
        instrument_rows = np.arange(self._order.state_rows, self.rows)
        paying_mass = sum(step.weights @ abs(step.statics) for step in network.steps)
        rows = [instrument_rows]
        masses = [np.where(paying_mass > 0, paying_mass, 1.0)[network.market.needed]]
        budget_rows = [np.full(len(instrument_rows), _NO_ROW)]
        budget_uses = [np.zeros(len(instrument_rows))]

        for k, step in enumerate(network.steps[1:], start=1):
            in_program = self._order.first_rows[k] != _NO_ROW
            mass_rows = self._order.first_rows[k][in_program]
            budget_row = _NO_ROW if step.budget is None else self._instrument_rows[step.budget]
            for offset, unit in enumerate(network.unit, start=1):
                rows.append(mass_rows + offset)
                masses.append(network.masses[k][in_program])
                budget_rows.append(np.full(len(mass_rows), budget_row))
                budget_uses.append(np.full(len(mass_rows), unit / network.unit.mean()))

        broken_rows = _twice(rows)
        charged_rows = _twice(budget_rows)
        columns = np.arange(len(broken_rows))
        signs = np.repeat([1.0, -1.0], len(columns) // 2)
        entries = [(broken_rows, columns, signs), (charged_rows, columns, _twice(budget_uses))]
        penalised = (charged_rows == _NO_ROW).astype(float)
        return _ElasticColumns(self._matrix(entries, len(columns)), _twice(masses), penalised)

    def _matrix(self, entries: list[_Entries], column_count: int) -> Sparse:
        """Zeros are dropped, and so are entries that have no row."""
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        kept = (rows != _NO_ROW) & (values != 0)
        places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
        return coo_array((values[kept], places), shape=(self.rows, column_count)).tocsc()


def for_highs(program: BlockProgram, deadline: Deadline) -> Program:
    return Program(program.cost, program.matrix, program.rhs, program.upper, deadline)


def _twice(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([*parts, *parts])
