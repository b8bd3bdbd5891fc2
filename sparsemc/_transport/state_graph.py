"""Listing the states (price, memory) that paths can reach, and the arcs between them.

The graph is built forwards, one date at a time. A state's memory joins those of all the contracts:
the payoff, and then each constraint. A contract is *finished* on a path once the holder has stopped
or its own rule has ended it. It then pays nothing more and forgets its memory, but the price goes
on, since it must still have the later marginals.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats, Function, Ints, Sparse, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._transport.interval_automaton import IntervalAutomaton, IntervalOutcome, PaymentRange
from sparsemc._transport.network import BLOCK_ENTRIES, ArcLayer, row_blocks
from sparsemc._transport.states import merge_close_values, rank_rows

# Unless the user gives `max_states`, memories are exact up to this many states over all dates.
# If there are more, they are merged down to the second number. Both are empirical trade-offs of
# time against tightness: run benchmarks/transport.py after changing them.
EXACT_STATES = 20_000
MERGED_STATES = 5_000
MAX_ARCS = 2_000_000_000  # into one date

# Empirical sizes, for refusing a problem before it exhausts the memory.
_BYTES_PER_STATE = 12_000  # its rows and columns in the restricted program
_BYTES_PER_TABLE_ENTRY = 72  # with the temporaries of a payoff
_BLOCKWISE_WEIGHT = 1 / 3  # of that, for a table of two dates that is worked on in blocks
_BYTES_PER_TESTED_MOVE = 48.0  # for each asset, with the temporaries of `allowed`
_LARGEST_COUNT = 10**300  # a count of paths must still convert to a float


class NodeLayer(NamedTuple):
    """A date's grid ``(N, d)``, with the fields of `ArcLayer` that have one row for each node."""

    grid: Floats
    statics: Sparse
    weights: Floats
    spare: Ints


class StateGraph(NamedTuple):
    """The arcs into each date, and what is known of the states at each date but the last."""

    steps: list[ArcLayer]  # their `exotics` are keyed by the number of the constraint
    memories: list[Floats]  # the payoff's memory in each state
    finished: list[Bools]  # whether the payoff is finished there
    merged: bool  # whether distinct memories share a state


def build_state_graph(
    layers: list[NodeLayer],
    automata: list[IntervalAutomaton],
    allowed: list[Function | None],
    shape: tuple[int, ...],
    max_states: int | None,
) -> StateGraph:
    """The graph of a payoff, which is the first automaton, and of its constraints.

    `allowed` has a rule for each step, and `shape` is that of one price. Each date keeps about
    `max_states` states, if the payoff's memory can be merged.
    """
    _require_room_for_paths(layers, automata)
    if max_states is None:
        with contextlib.suppress(_TooManyStates):
            return _GraphBuilder(layers, automata, allowed, shape, None).build()
        max_states = MERGED_STATES // (len(layers) - 1)
    return _GraphBuilder(layers, automata, allowed, shape, max_states).build()


class _TooManyStates(Exception):
    """The memories cannot all be kept exactly."""


class _ContractMemory(NamedTuple):
    """One contract's part of some memories, or of some states or arcs: one entry for each."""

    finished: Bools
    columns: list[Floats]  # 0 where it is finished

    def take(self, rows: Ints) -> "_ContractMemory":
        return _ContractMemory(self.finished[rows], [column[rows] for column in self.columns])

    @property
    def flags(self) -> list[Floats]:
        """`finished` as a key for sorting, unless it tells nothing apart."""
        return [self.finished.astype(float)] if self.finished.any() else []

    def advanced_by(self, automaton: IntervalAutomaton, k: int, grid: Floats) -> IntervalOutcome:
        """Apply date k. Finished rows borrow a live memory, since the rules may fail on zeros."""
        if self.finished.all():
            return IntervalOutcome([], None, None)
        columns = self.columns
        if self.finished.any():
            live = self.finished.argmin()
            columns = [np.where(self.finished, column[live], column) for column in columns]
        if _settles_in_blocks(automaton, k, len(self.finished) * len(grid)) and columns:
            paid = np.empty((len(self.finished), len(grid)))
            for rows in row_blocks(*paid.shape):
                block = automaton.advance(k, [column[rows] for column in columns], grid).paid
                assert block is not None  # the last date pays the contract's value
                paid[rows] = block[0]
            return IntervalOutcome([], (paid, paid), None)
        return automaton.advance(k, columns, grid)


def _settles_in_blocks(automaton: IntervalAutomaton, k: int, entries: float) -> bool:
    """Whether date k is the last of an exact memory, and its table is large enough to split."""
    is_last = k == automaton.automaton.steps[-1]
    return is_last and automaton.loose is None and entries > BLOCK_ENTRIES


def _table_weight(automata: list[IntervalAutomaton], k: int, entries: float, columns: int) -> float:
    """The memory for one entry of the tables of date k, in units of `_BYTES_PER_TABLE_ENTRY`."""
    if k == 1 and len(automata) == 1 and _settles_in_blocks(automata[0], k, entries):
        return _BLOCKWISE_WEIGHT
    return 1 + columns / 2


def _sort_keys(contracts: list[_ContractMemory]) -> list[Floats]:
    return [key for contract in contracts for key in (*contract.flags, *contract.columns)]


class _States(NamedTuple):
    """The S states of one date, and their R distinct memories."""

    x: Floats  # (S, d)
    node: Ints  # (S,)
    memory: Ints  # (S,): each state's row among the memories
    contracts: list[_ContractMemory]  # R rows each
    mass: Floats  # (R,): rough, as if the dates were independent


class _Moves(NamedTuple):
    """The M moves into a date. With a right to stop each node has two: go on, and then stop."""

    target: Ints  # (M,): the node
    stops: Bools  # (M,)

    @staticmethod
    def onto(nodes: int, may_stop: bool) -> "_Moves":
        choices = [False, True] if may_stop else [False]
        return _Moves(np.arange(nodes).repeat(len(choices)), np.tile(choices, nodes))

    def spread(self, table: Floats) -> Floats:
        """A table with a column for each node, or with one in all, given a column for each move."""
        if table.shape[1] == len(self.target):
            return table
        return table[:, self.target % table.shape[1]]


class _GraphBuilder:
    """One forward pass. With no `max_states` it gives up as soon as it would have to merge."""

    def __init__(
        self,
        layers: list[NodeLayer],
        automata: list[IntervalAutomaton],
        allowed: list[Function | None],
        shape: tuple[int, ...],
        max_states: int | None,
    ) -> None:
        self._layers = layers
        self._automata = automata
        self._allowed = allowed
        self._shape = shape
        self._max_states = max_states

        self._steps: list[ArcLayer] = []
        self._memories: list[Floats] = []
        self._finished: list[Bools] = []
        self._merged = False
        self._table_entries = 0.0

    def build(self) -> StateGraph:
        states = self._root()
        for k, layer in enumerate(self._layers):
            self._require_room(k, states)
            outcomes = [
                contract.advanced_by(automaton, k, layer.grid)
                for contract, automaton in zip(states.contracts, self._automata, strict=True)
            ]
            moves = _Moves.onto(len(layer.grid), may_stop=outcomes[0].stopping is not None)
            step = self._unpaid_arcs(k, states, moves)
            possible = _possible_moves(step, len(states.mass))
            step = self._with_payments(step, states, outcomes, moves, possible)
            if k < len(self._layers) - 1:
                after, states = self._next_states(k, step, states, outcomes, moves, possible)
                step = replace(step, after=after)
            self._steps.append(step)
        return StateGraph(self._steps, self._memories, self._finished, self._merged)

    def _root(self) -> _States:
        """The one state before the first date."""
        assets = self._layers[0].grid.shape[1]
        unfinished = np.zeros(1, np.bool_)
        contracts = [_ContractMemory(unfinished, automaton.initial) for automaton in self._automata]
        zero = np.zeros(1, np.int64)
        return _States(np.zeros((1, assets)), zero, zero, contracts, np.ones(1))

    def _require_room(self, k: int, states: _States) -> None:
        nodes = len(self._layers[k].grid)
        columns = sum(len(contract.columns) for contract in states.contracts)
        entries = float(len(states.mass)) * nodes
        self._table_entries += entries * _table_weight(self._automata, k, entries, columns)
        state_count = sum(len(step.x) for step in self._steps) + len(states.x)
        _require_room(self._table_entries, state_count, len(states.x) * nodes, k)

    def _unpaid_arcs(self, k: int, states: _States, moves: _Moves) -> ArcLayer:
        """The arcs into date k, as yet without their payments and the states that they reach."""
        layer = self._layers[k]
        target = moves.target
        choices = len(target) // len(layer.grid)
        allowed = None
        if k and (rule := self._allowed[k - 1]) is not None:
            before = self._layers[k - 1].grid
            allowed = _allowed_table(rule, before, layer.grid, self._shape)[:, target]
        return ArcLayer(
            x=states.x,
            node=states.node,
            memory=states.memory,
            y=layer.grid[target],
            target=target,
            after=None,
            reward=np.empty(0),
            least=np.empty(0),
            allowed=allowed,
            statics=layer.statics[target],
            exotics={},
            weights=layer.weights[target] / choices,
            spare=layer.spare[target],
        )

    def _with_payments(
        self,
        step: ArcLayer,
        states: _States,
        outcomes: list[IntervalOutcome],
        moves: _Moves,
        possible: Bools,
    ) -> ArcLayer:
        steps = [*self._steps, step]
        least, reward = _payment_tables(outcomes[0], states.contracts[0].finished, moves)
        for table in least, reward:
            _require_finite(table, possible, steps, "the payoff")

        exotics = {}
        constraints = zip(outcomes[1:], states.contracts[1:], strict=True)
        for c, (outcome, contract) in enumerate(constraints):
            if outcome.paid is not None:
                exotics[c], _ = _payment_tables(outcome, contract.finished, moves)
                _require_finite(exotics[c], possible, steps, f"constraints[{c}]")
        return replace(step, reward=reward, least=least, exotics=exotics)

    def _next_states(
        self,
        k: int,
        step: ArcLayer,
        states: _States,
        outcomes: list[IntervalOutcome],
        moves: _Moves,
        possible: Bools,
    ) -> tuple[Ints, _States]:
        """The table of the state that each memory reaches by each move, and those states."""
        rows, taken = np.nonzero(possible)
        if not len(rows):
            raise InputError(f"allowed leaves no path that reaches date {k}")
        node = moves.target[taken]
        mass = states.mass[rows] * step.weights[taken]
        arrivals = self._memories_on_arcs(k, states, outcomes, rows, node, moves.stops[taken])

        reached, first_arc = self._number_states(node, arrivals, mass)
        after = np.full(possible.shape, -1, np.int32)
        after[rows, taken] = reached

        node = node[first_arc]
        contracts = [arrival.take(first_arc) for arrival in arrivals]
        state_mass = np.bincount(reached, mass).astype(float)
        self._memories.append(np.column_stack([np.empty((len(node), 0)), *contracts[0].columns]))
        self._finished.append(contracts[0].finished)

        memory, first_state = rank_rows([*_sort_keys(contracts)], len(node))
        return after, _States(
            x=self._layers[k].grid[node],
            node=node,
            memory=memory,
            contracts=[contract.take(first_state) for contract in contracts],
            mass=np.bincount(memory, state_mass) / state_mass.sum(),
        )

    def _memories_on_arcs(
        self,
        k: int,
        states: _States,
        outcomes: list[IntervalOutcome],
        rows: Ints,
        node: Ints,
        stops: Bools,
    ) -> list[_ContractMemory]:
        """Each contract's memory after date k, on the arcs from these rows to these nodes."""
        shape = len(states.mass), len(self._layers[k].grid)
        arrivals = []
        for c, outcome in enumerate(outcomes):
            finished = states.contracts[c].finished[rows]
            if outcome.ends is not None:
                finished |= np.broadcast_to(outcome.ends, shape)[rows, node]
            if c == 0:
                finished |= stops
            elif k >= self._automata[c].automaton.steps[-1]:
                finished[:] = False  # a constraint that has expired must not keep states apart

            columns = [np.broadcast_to(table, shape)[rows, node] for table in outcome.memory]
            for column in columns:
                column[finished] = 0
            arrivals.append(_ContractMemory(finished, columns))
        return arrivals

    def _number_states(
        self, node: Ints, arrivals: list[_ContractMemory], mass: Floats
    ) -> tuple[Ints, Ints]:
        """The state that each arc reaches, and one arc into each state.

        The payoff's ranges are widened in place, to those of their states.
        """
        payoff, *constraints = arrivals
        loose = self._automata[0].loose
        if loose is None or not payoff.columns:
            return rank_rows([node, *_sort_keys(arrivals)], len(node))

        low = payoff.columns[loose]
        high = payoff.columns[-1]
        exact = [*payoff.flags, *payoff.columns[:loose], *payoff.columns[loose + 1 : -1]]
        groups, _ = rank_rows([node, *exact, *_sort_keys(constraints)], len(node))
        room = self._max_states or max(EXACT_STATES - sum(map(len, self._memories)), 1)
        reached, lossy = merge_close_values(groups, (low + high) / 2, mass, room)
        if lossy and self._max_states is None:
            raise _TooManyStates
        self._merged |= lossy

        _, first_arc = rank_rows([reached], len(reached))
        for entry, extreme in (loose, np.minimum), (-1, np.maximum):
            of_state = payoff.columns[entry][first_arc]
            extreme.at(of_state, reached, payoff.columns[entry])
            payoff.columns[entry] = of_state[reached]
        return reached, first_arc


def _possible_moves(step: ArcLayer, memories: int) -> Bools:
    """``(R, M)``: whether any state with each memory may take each move."""
    possible = np.full((memories, len(step.y)), step.allowed is None)
    if step.allowed is not None:
        np.logical_or.at(possible, step.memory, step.allowed[step.node])
    return possible


def _payment_tables(outcome: IntervalOutcome, finished: Bools, moves: _Moves) -> PaymentRange:
    """The least and the most that a contract pays from each memory by each move."""
    nothing = np.zeros((1, 1))
    paid = outcome.paid or (nothing, nothing)
    stopping = outcome.stopping

    def table(end: int) -> Floats:
        amounts = moves.spread(paid[end])
        if stopping is not None:
            amounts = np.where(moves.stops, moves.spread(stopping[end]), amounts)
        if stopping is not None or finished.any():
            amounts = np.where(finished[:, None], 0, amounts)
        return np.require(amounts, float, ["C", "W"])

    least = table(0)
    exact = paid[0] is paid[1] and (stopping is None or stopping[0] is stopping[1])
    return least, least if exact else table(1)


def _allowed_table(rule: Function, x: Floats, y: Floats, shape: tuple[int, ...]) -> Bools:
    """Whether the user's rule allows the move from each x to each y."""
    size = len(x), len(y)
    needed = _BYTES_PER_TESTED_MOVE * math.prod(size) * x.shape[1]
    require_memory(needed, "the table of moves", "use fewer points")
    pairs = [prices.reshape(*size, *shape) for prices in np.broadcast_arrays(x[:, None], y[None])]
    answers = checks.evaluate(rule, pairs, size, "allowed")
    if ((answers != 0) & (answers != 1)).any():
        raise InputError("allowed must return True or False for each move")
    return answers > 0


def _require_finite(table: Floats, possible: Bools, steps: list[ArcLayer], name: str) -> None:
    """Refuse a payment that is not finite on some path. Set to 0 those that no path meets."""
    not_finite = ~np.isfinite(table)
    if not not_finite.any():
        return
    if (met := not_finite & possible).any():
        row, move = np.argwhere(met)[0]
        _refuse_on_path(f"{name} is {table[row % len(table), move]}", steps, row, move)
    table[not_finite] = 0


def _refuse_on_path(fault: str, steps: list[ArcLayer], row: int, move: int) -> NoReturn:
    """Raise, naming a whole path that ends with this move from this memory."""
    prices = []
    for k in reversed(range(len(steps))):
        step = steps[k]
        prices.append(show(step.y[move]))
        if k:
            may_move = True if step.allowed is None else step.allowed[step.node, move]
            state = np.flatnonzero((step.memory == row) & may_move)[0]
            row, move = np.argwhere(steps[k - 1].after == state)[0]
    raise InputError(f"{fault} at {', '.join(prices[::-1])}; it must be finite on every path")


def _require_room_for_paths(layers: list[NodeLayer], automata: list[IntervalAutomaton]) -> None:
    """A contract that remembers whole paths has a known size, so it is refused before any work."""
    assets = layers[0].grid.shape[1]
    for contract in automata:
        if contract.automaton.traits.remembers_paths:
            dates = contract.automaton.steps
            sizes = [len(layers[k].grid) for k in dates]
            paths = min(math.prod(sizes), _LARGEST_COUNT)
            columns = assets * (len(sizes) - 1)
            weight = _table_weight(automata, dates[-1], paths, columns)
            _require_room(paths * weight, paths // sizes[-1], paths, dates[-1])


def _require_room(table_entries: float, states: int, arcs: int, date: int) -> None:
    what = f"a program of {states:.3g} states, with {arcs:.3g} moves into date {date},"
    remedy = "use fewer points or dates, or a payoff that remembers less"
    needed = _BYTES_PER_TABLE_ENTRY * table_entries + _BYTES_PER_STATE * float(states)
    require_memory(needed, what, remedy)
    if arcs > MAX_ARCS:
        raise InputError(f"{what} is past the limit of {MAX_ARCS:.0e} moves; {remedy}")
