"""The transport problem whose instruments are quotes."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._market.hedging.butterfly_basis import ROOM, Ladder
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.flow import Flow, audit
from sparsemc._transport.interval_automaton import PaymentRange
from sparsemc._transport.network import CASH, ArcLayer, Network
from sparsemc._transport.solvers.solve import NoModel, maximise

_ACCURACY = 1e-6  # of the payoff's size: far finer than quotes, and than the grid


class Solved(NamedTuple):
    network: Network
    positions: Floats
    flow: Flow
    earned: tuple[float, float]  # by the flow; and the worth of what it misses the quotes by
    cost: float


def quoted_step(
    ladder: Ladder,
    k: int,
    x: Floats | None,
    y: Floats,
    rewards: PaymentRange,
    after: Ints | None = None,
) -> ArcLayer:
    """Into expiry k, from states at the prices x that each have their own memory."""
    states = np.arange(1 if x is None else len(x))
    least, reward = (np.require(table, float, ["C", "W"]) for table in rewards)
    return ArcLayer(
        x=(np.ones(1) if x is None else x).reshape(-1, 1).copy(),
        node=states,
        memory=states,
        y=y.reshape(-1, 1).copy(),
        target=np.arange(len(y)),
        after=after,
        reward=reward,
        least=least,
        allowed=None,
        statics=ladder.tents(k, y),
        exotics={} if k else {CASH: np.ones((1, len(y)))},
        weights=ladder.weights(y),
        spare=np.full(len(y), -1),
    )


def solve(ladder: Ladder, steps: list[ArcLayer], start: Solved | None) -> Solved:
    """`start` is a solution on nearly the same grids and with the same strikes, or None."""
    market = ladder.market
    idle = np.zeros((1, len(market.rhs)))
    network = Network(steps, market, ladder.unit, ladder.unit, idle, pinned=False)
    guess = None if start is None else (start.positions, _carried(start, steps))
    try:
        hedge, flow, _ = maximise(network, None, Deadline(), _ACCURACY, guess)
    except NoModel:
        raise InputError(
            "no martingale within this range of prices fits the quotes; lower bottom"
        ) from None
    assert flow is not None  # there is no deadline
    found = audit(network, flow)
    doubt = found.residual_bound(hedge) + ROOM * np.abs(hedge.positions @ market.spreads).sum()
    return Solved(network, hedge.positions, flow, (found.least, float(doubt)), hedge.cost)


def _carried(start: Solved, steps: list[ArcLayer]) -> list[Ints]:
    """The arcs of two expiries that lie around those of an earlier flow."""
    old, new = start.network.steps[1], steps[1]
    states, moves = np.divmod(start.flow.arcs[1][start.flow.masses[1] > 1e-7], len(old.y))
    near = np.arange(-1, 2)
    rows = (np.searchsorted(new.x[:, 0], old.x[states, 0])[:, None] + near).clip(0, len(new.x) - 1)
    columns = (np.searchsorted(new.y[:, 0], old.y[moves, 0])[:, None] + near).clip(
        0, len(new.y) - 1
    )
    return [np.empty(0, np.int64), (rows[:, :, None] * len(new.y) + columns[:, None]).ravel()]
