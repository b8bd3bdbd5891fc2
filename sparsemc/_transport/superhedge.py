"""From any positions in the instruments to a hedge that covers every path, by backward induction.

So its cost is a valid bound however the positions were found. The same pass prices the arcs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.errors import NumericalError
from sparsemc._base.threads import map_blocks, thread_count
from sparsemc._transport import envelope
from sparsemc._transport.network import CASH, ArcLayer, Network

_BLOCK = 250_000  # arcs that NumPy handles at a time
_THREADED = 100_000


@dataclass(frozen=True, eq=False)
class Superhedge:
    """A hedge. The lists have an entry for each step's states; the first step's is the root."""

    positions: Floats
    values: list[Floats]  # the capital that a state needs
    holdings: list[Floats]
    support: list[Ints]  # (S, d + 1): the moves that make that capital necessary, or -1
    cost: float
    rounding: float  # a bound on the rounding error of the cost


def cover(network: Network, positions: Floats, cap: float) -> Superhedge:
    """Holdings are at most `cap` over the unit; it matters only where no martingale can go on."""
    positions, count = positions.copy(), len(network.steps)
    positions[CASH] = 0
    values, holdings = [np.zeros(1)] * count, [np.zeros((1, len(network.unit)))] * count
    support: list[Ints] = [np.empty((1, 0), np.int64)] * count
    for k in reversed(range(count)):
        step, caps = network.steps[k], cap / network.unit
        if step.budget is not None:
            positions[step.budget] = max(positions[step.budget], 0)
            caps = np.full(len(caps), positions[step.budget] / network.unit.mean())
        worth = _worth(step, positions, values[k + 1] if k + 1 < count else None)
        spare = np.flatnonzero(step.spare >= 0)
        left_out, worth[:, spare] = worth[:, spare], -np.inf
        if k:
            values[k], holdings[k], support[k] = _envelopes(step, worth, caps)
        else:
            support[0] = worth.argmax(axis=1)[:, None]
            cash = np.nan_to_num(worth.max(), neginf=0)
            positions[CASH] = cash + 8 * EPS * abs(cash)
            left_out -= cash
        if len(spare):
            _cover_spare(step, spare, left_out, values[k], holdings[k], positions)
    market = network.market
    size = np.abs(positions * market.rhs).sum()
    size += (np.abs(positions) @ abs(market.spreads)) @ np.maximum(market.high, -market.low)
    return Superhedge(positions, values, holdings, support, market.cost(positions), 8 * EPS * size)


def levelled(network: Network, hedge: Superhedge, cap: float) -> Superhedge:
    """The same hedge without the large offsetting positions that a degenerate dual may hold."""
    weights = np.sqrt(np.abs(network.market.rhs))
    if network.pinned:
        weights[network.steps[0].spare] = 0  # these positions follow from the others
    amounts = np.linalg.lstsq((network.idle * weights).T, hedge.positions * weights)[0]
    found = cover(
        network, hedge.positions - amounts @ network.idle, cap + 2 * np.abs(amounts).sum()
    )
    return found if found.cost + found.rounding <= hedge.cost + 2 * hedge.rounding else hedge


def _worth(step: ArcLayer, positions: Floats, later: Floats | None) -> Floats:
    """The table of what each arc must be covered for, rounded up."""
    static = step.statics @ positions
    static -= 8 * EPS * (abs(step.statics) @ np.abs(positions))
    worth = step.reward - static
    if later is not None:
        reached = np.append(later, -np.inf)[step.after]
        worth = worth + reached * np.where(reached > 0, 1 + 4 * EPS, 1 - 4 * EPS)
    for row, table in step.exotics.items():
        paid = positions[row] * table
        worth = worth - paid + 8 * EPS * np.abs(paid)
    return np.asarray(worth)


def _arguments(step: ArcLayer, worth: Floats) -> tuple[Any, ...]:
    zeros, free = np.zeros(len(step.x), np.int64), np.ones((1, len(step.y)), np.bool_)
    moves = (free, zeros) if step.allowed is None else (step.allowed, step.node)
    rows = step.memory if len(worth) > 1 else zeros
    return np.ascontiguousarray(worth), rows, *moves, step.x, step.y.T.copy()


def _blocks(step: ArcLayer) -> int:
    """Enough for every thread, and for Ctrl-C to be seen between them."""
    arcs = len(step.x) * len(step.y)
    return 1 if arcs < _THREADED else thread_count() * (1 + arcs // 20_000_000)


def _envelopes(step: ArcLayer, worth: Floats, caps: Floats) -> tuple[Floats, Floats, Ints]:
    (count, d), arguments = step.x.shape, _arguments(step, worth)
    values, holdings, support = np.empty(count), np.zeros((count, d)), np.full((count, d + 1), -1)
    best = envelope.line_holdings if d == 1 else envelope.space_holdings

    def work(start: int, stop: int) -> None:
        best(*arguments, start, stop, caps, holdings, support)  # type: ignore[call-arg]
        envelope.capitals(*arguments, start, stop, holdings, values)  # type: ignore[call-arg]

    list(map_blocks(work, count, _blocks(step)))
    return values, holdings, support


def _gains(step: ArcLayer, holdings: Floats, moves: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Blocks of states, with what their holdings gain on some moves: infinity if not allowed."""
    count = len(step.x)
    for states in np.array_split(np.arange(count), min(count, 1 + count * len(moves) // _BLOCK)):
        gains = np.zeros((len(states), len(moves)))
        for a in range(step.x.shape[1]):
            gains += holdings[states, a, None] * (step.y[moves, a] - step.x[states, a, None])
        if step.allowed is not None:
            gains[~step.allowed[np.ix_(step.node[states], moves)]] = np.inf
        yield states, gains


def _cover_spare(
    step: ArcLayer, spare: Ints, worth: Floats, values: Floats, holdings: Floats, positions: Floats
) -> None:
    """Buy what covers the moves that the program leaves out, from every state."""
    need = np.full(len(spare), -np.inf)
    for states, gains in _gains(step, holdings, spare):
        owed = worth[step.memory[states]] if len(worth) > 1 else worth
        short = owed - gains + 8 * EPS * np.nan_to_num(np.abs(owed) + np.abs(gains), posinf=0)
        stuck = np.isinf(values[states])  # a state with no other move
        values[states[stuck]] = short[stuck].max(axis=1)
        capital = np.nan_to_num(values[states], neginf=0)[:, None]
        need = np.maximum(need, (short - capital + 8 * EPS * np.abs(capital)).max(axis=0))
    extra = np.full(len(positions), -np.inf)
    np.maximum.at(extra, step.spare[spare], need)
    rows = np.flatnonzero(np.isfinite(extra))
    if step.statics[spare].nnz > len(spare):
        extra = extra.clip(min=0)  # these instruments also cover other moves
    positions[rows] += extra[rows] + 4 * EPS * np.abs(positions[rows])


def tight_arcs(
    network: Network, hedge: Superhedge, each: int, shared: int, thinning: int = 1, seed: int = 0
) -> list[Ints]:
    """For each step, the arcs ``state * M + move`` on which a hedge has least to spare.

    They are its support, `each` more for every state, and `shared` more for every move.
    """
    found = []
    for k, step in enumerate(network.steps):
        count, moves = len(step.x), len(step.y)
        if not k:
            found.append(np.arange(moves))
            continue
        worth = _worth(step, hedge.positions, None if step.after is None else hedge.values[k + 1])
        worth[:, step.spare >= 0] = -np.inf
        values = np.where(network.masses[k] > 0, hedge.values[k], np.inf)
        own, others = _tightest(
            step, worth, hedge.holdings[k], values, each, shared, thinning, seed
        )
        own = np.hstack([own, hedge.support[k]])
        keys = (np.arange(count)[:, None] * moves + own)[(own >= 0) & (values < np.inf)[:, None]]
        found.append(np.append(keys, (others * moves + np.arange(moves))[others >= 0]))
    return found


def _tightest(
    step: ArcLayer,
    worth: Floats,
    holdings: Floats,
    values: Floats,
    each: int,
    shared: int,
    thinning: int,
    seed: int,
) -> tuple[Ints, Ints]:
    arguments, own = _arguments(step, worth), np.full((len(step.x), each), -1)

    def work(start: int, stop: int) -> tuple[Ints, Floats]:
        found = np.full((shared, len(step.y)), -1), np.full((shared, len(step.y)), np.inf)
        envelope.tightest(*arguments, start, stop, holdings, values, thinning, seed, own, *found)  # type: ignore[call-arg]
        return found

    states, slacks = map(np.vstack, zip(*map_blocks(work, len(own), _blocks(step)), strict=True))
    return own, np.take_along_axis(states, slacks.argsort(axis=0, kind="stable")[:shared], axis=0)


def recheck(network: Network, hedge: Superhedge) -> None:
    """In NumPy: on every arc, the capital and the gains pay the reward and the next capital."""
    for k, step in enumerate(network.steps):
        moves, static = np.arange(len(step.y)), step.statics @ hedge.positions
        for states, gains in _gains(step, hedge.holdings[k], moves):
            rows = step.memory[states]
            parts = [step.reward, *(-hedge.positions[r] * t for r, t in step.exotics.items())]
            owed = [table[rows] if len(table) > 1 else table for table in parts]
            if step.after is not None:
                after = step.after[rows] if len(step.after) > 1 else step.after
                owed.append(np.append(hedge.values[k + 1], -np.inf)[after])
            need, capital = sum(owed) - static - gains, hedge.values[k][states, None]
            if not (need <= capital).all():
                size = sum(map(np.abs, owed)) + np.abs(static) + np.abs(gains)
                if not (need <= capital + 4 * EPS * np.nan_to_num(size, posinf=0)).all():
                    raise NumericalError("the hedge failed its recheck: it ends below the payoff")
