"""The dual certificate: a hedge that covers the payoff on every path.

Take any static positions in the instruments. On an arc from a state at the price x to the price y,
the hedge then *owes*

    w = reward - (what the positions pay) + (the capital that the next state needs).

With a holding h of the assets, the state needs the capital ``max(w - h (y - x))`` over its moves.
The least such capital is the concave envelope of w at x. Backward induction gives the capital of
every state, and at the root the cash that completes the hedge. So its cost is a valid bound,
however the positions were found.

Every sum is rounded towards more capital, so that this also holds in floating point.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._base.errors import NumericalError
from sparsemc._base.threads import map_blocks, thread_count
from sparsemc._transport import envelope
from sparsemc._transport.network import CASH, ArcLayer, Network

# The allowance for the rounding of a short sum, as a share of the size of its terms. The recheck
# forgives half as much.
ROUNDING = 8 * EPS
_HALF_ROUNDING = 4 * EPS

# Empirical sizes of blocks, in arcs. They change no result.
_NUMPY_BLOCK = 250_000  # bounds the temporaries
_LEAST_THREADED = 100_000  # below this, threads cost more than they save
_KERNEL_BLOCK = 20_000_000  # Ctrl-C is seen only between blocks


@dataclass(frozen=True, eq=False)
class Superhedge:
    """A hedge. Each list has an array for each step's S states; the first step has only the root.

    Attributes
    ----------
    positions : ndarray
        In each instrument, cash included.
    values : list of ndarray
        The capital that each state needs. It is minus infinity if the state has no move.
    holdings : list of ndarray, shape (S, d)
    support : list of ndarray, shape (S, d + 1)
        The moves that make that capital necessary, padded with -1.
    cost : float
    rounding : float
        A bound on the rounding error of the cost.
    """

    positions: Floats
    values: list[Floats]
    holdings: list[Floats]
    support: list[Ints]
    cost: float
    rounding: float

    @property
    def safe_cost(self) -> float:
        return self.cost + self.rounding


def build_superhedge(network: Network, positions: Floats, cap: float) -> Superhedge:
    """Complete static positions to a hedge, with trading and cash.

    No holding exceeds `cap` over the asset's unit. That matters only in a state from which no
    martingale can go on, where an unlimited holding would be an arbitrage.
    """
    positions = positions.copy()
    positions[CASH] = 0
    count = len(network.steps)
    values = [np.zeros(1)] * count
    holdings = [np.zeros((1, len(network.unit)))] * count
    support: list[Ints] = [np.empty((1, 0), np.int64)] * count

    for k in reversed(range(count)):
        step = network.steps[k]
        caps = cap / network.unit
        if step.budget is not None:
            # A model may drift against the holdings, and the position in the budget pays for that.
            positions[step.budget] = max(positions[step.budget], 0)
            caps = np.full(len(caps), positions[step.budget] / network.unit.mean())

        later_values = values[k + 1] if k + 1 < count else None
        spare_moves = np.flatnonzero(step.spare >= 0)
        if k:
            blocks = []
            for _, part in step.blocks():
                owed, owed_on_spare = _split_owed(part, positions, later_values)
                blocks.append((*_envelopes(part, owed, caps), owed_on_spare))
            joined = map(np.concatenate, zip(*blocks, strict=True))
            values[k], holdings[k], support[k], owed_on_spare = joined
        else:
            owed, owed_on_spare = _split_owed(step, positions, later_values)
            support[0] = owed.argmax(axis=1)[:, None]
            cash = np.nan_to_num(owed.max(), neginf=0)
            positions[CASH] = cash + ROUNDING * abs(cash)
            owed_on_spare -= cash
        if len(spare_moves):
            _cover_spare_moves(step, spare_moves, owed_on_spare, values[k], holdings[k], positions)

    market = network.market
    size = np.abs(positions * market.rhs).sum()
    size += (np.abs(positions) @ abs(market.spreads)) @ np.maximum(market.high, -market.low)
    return Superhedge(positions, values, holdings, support, market.cost(positions), ROUNDING * size)


def without_idle_positions(network: Network, hedge: Superhedge, cap: float) -> Superhedge:
    """The same hedge, less the large offsetting positions that a degenerate dual may hold.

    The idle portfolios are projected out by least squares, weighted by the instruments' prices.
    """
    weights = np.sqrt(np.abs(network.market.rhs))
    if network.pinned:
        weights[network.steps[0].spare] = 0  # these positions follow from the others
    amounts = np.linalg.lstsq((network.idle * weights).T, hedge.positions * weights)[0]
    positions = hedge.positions - amounts @ network.idle
    # Trading must now replace the forwards that were taken out.
    smaller = build_superhedge(network, positions, cap + 2 * np.abs(amounts).sum())
    return smaller if smaller.safe_cost <= hedge.cost + 2 * hedge.rounding else hedge


def owed_table(step: ArcLayer, positions: Floats, later_values: Floats | None) -> Floats:
    """The table of w, rounded up. `later_values` are the capitals of the next date's states."""
    static = step.statics @ positions
    static -= ROUNDING * (abs(step.statics) @ np.abs(positions))
    owed = step.reward - static
    if later_values is not None:
        later = np.append(later_values, -np.inf)[step.after]
        owed = owed + later * np.where(later > 0, 1 + _HALF_ROUNDING, 1 - _HALF_ROUNDING)
    for instrument, table in step.exotics.items():
        paid = positions[instrument] * table
        owed = owed - paid + ROUNDING * np.abs(paid)
    return np.asarray(owed)


def _split_owed(
    step: ArcLayer, positions: Floats, later_values: Floats | None
) -> tuple[Floats, Floats]:
    """The table of w without the moves that the program leaves out, and the columns of those."""
    owed = owed_table(step, positions, later_values)
    spare_moves = np.flatnonzero(step.spare >= 0)
    owed_on_spare = owed[:, spare_moves]
    owed[:, spare_moves] = -np.inf
    return owed, owed_on_spare


class KernelInputs(NamedTuple):
    """The first arguments of every kernel in `envelope`."""

    owed: Floats
    rows: Ints
    allowed: Bools
    nodes: Ints
    x: Floats
    y: Floats


def kernel_inputs(step: ArcLayer, owed: Floats) -> KernelInputs:
    first_row = np.zeros(len(step.x), np.int64)
    return KernelInputs(
        owed=np.ascontiguousarray(owed),
        rows=step.memory if len(owed) > 1 else first_row,
        allowed=np.ones((1, len(step.y)), np.bool_) if step.allowed is None else step.allowed,
        nodes=first_row if step.allowed is None else step.node,
        x=step.x,
        y=step.y.T.copy(),
    )


def block_count(step: ArcLayer) -> int:
    """Into how many blocks a kernel's pass over the states is split."""
    if step.arc_count < _LEAST_THREADED:
        return 1
    return thread_count() * (1 + step.arc_count // _KERNEL_BLOCK)


def _envelopes(step: ArcLayer, owed: Floats, caps: Floats) -> tuple[Floats, Floats, Ints]:
    """Each state's capital, holdings and support."""
    count, assets = step.x.shape
    inputs = kernel_inputs(step, owed)
    values = np.empty(count)
    holdings = np.zeros((count, assets))
    support = np.full((count, assets + 1), -1)
    find_holdings = envelope.line_holdings if assets == 1 else envelope.space_holdings

    def work(start: int, stop: int) -> None:
        find_holdings(*inputs, start, stop, caps, holdings, support)
        envelope.capitals(*inputs, start, stop, holdings, values)

    list(map_blocks(work, count, block_count(step)))
    return values, holdings, support


def _trading_gains(step: ArcLayer, holdings: Floats, moves: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Blocks of states, with what their holdings gain on these moves: infinity if forbidden."""
    count, assets = step.x.shape
    blocks = min(count, 1 + count * len(moves) // _NUMPY_BLOCK)
    for states in np.array_split(np.arange(count), blocks):
        gains = np.zeros((len(states), len(moves)))
        for a in range(assets):
            gains += holdings[states, a, None] * (step.y[moves, a] - step.x[states, a, None])
        if step.allowed is not None:
            gains[~step.allowed[np.ix_(step.node[states], moves)]] = np.inf
        yield states, gains


def _cover_spare_moves(
    step: ArcLayer, moves: Ints, owed: Floats, values: Floats, holdings: Floats, positions: Floats
) -> None:
    """Change `positions` so that they cover, from every state, the moves left out of the program.

    `owed` has a column for each of those moves. A state that has no other move gets its value here.
    """
    shortfall = np.full(len(moves), -np.inf)
    for states, gains in _trading_gains(step, holdings, moves):
        own = step.rows(owed, states)
        needed = own - gains + ROUNDING * np.nan_to_num(np.abs(own) + np.abs(gains), posinf=0)
        stuck = np.isinf(values[states])
        values[states[stuck]] = needed[stuck].max(axis=1)
        capital = np.nan_to_num(values[states], neginf=0)[:, None]
        missing = needed - capital + ROUNDING * np.abs(capital)
        shortfall = np.maximum(shortfall, missing.max(axis=0))

    purchases = np.full(len(positions), -np.inf)
    np.maximum.at(purchases, step.spare[moves], shortfall)
    bought = np.flatnonzero(np.isfinite(purchases))
    if step.statics[moves].nnz > len(moves):
        purchases = purchases.clip(min=0)  # these instruments also cover other moves
    positions[bought] += purchases[bought] + _HALF_ROUNDING * np.abs(positions[bought])


def recheck(network: Network, hedge: Superhedge) -> None:
    """Raise unless on every arc the capital and the gains pay what is owed.

    This uses NumPy alone, and none of the kernels that built the hedge.
    """
    for k, step in enumerate(network.steps):
        static = step.statics @ hedge.positions
        tables = [step.reward]
        for instrument, table in step.exotics.items():
            tables.append(-hedge.positions[instrument] * table)

        for states, gains in _trading_gains(step, hedge.holdings[k], np.arange(len(step.y))):
            debts = [step.rows(table, states) for table in tables]
            if step.after is not None:
                reached = step.rows(step.after, states)
                debts.append(np.append(hedge.values[k + 1], -np.inf)[reached])
            needed = sum(debts) - static - gains
            capital = hedge.values[k][states, None]
            if (needed <= capital).all():
                continue
            size = sum(map(np.abs, debts)) + np.abs(static) + np.abs(gains)
            if not (needed <= capital + _HALF_ROUNDING * np.nan_to_num(size, posinf=0)).all():
                raise NumericalError("the hedge failed its recheck: it ends below the payoff")
