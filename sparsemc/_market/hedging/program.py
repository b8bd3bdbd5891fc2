"""The martingale transport program whose constraints are bids and asks.

It maximises the payoff's expectation over the martingales on a grid that price every call within
its spread. The dual solution holds the options of the cheapest hedge on that grid.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._market.hedging.butterfly_basis import SPREAD_SLACK, ButterflyBasis
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.flow import Flow, audit
from sparsemc._transport.network import CASH, ArcLayer, Network
from sparsemc._transport.solvers.solve import NoModel, maximise

# The solver's tolerance, as a share of the payoff's size. It is far finer than quotes or grids.
ACCURACY = 1e-6
# An arc with less mass is not carried over to a warm start. Empirical.
WARM_START_MASS = 1e-7


class QuoteSolution(NamedTuple):
    """The primal and dual solutions of the program."""

    network: Network
    flow: Flow
    value: float  # the payoff's expectation under the flow
    residual_bound: float  # the worth, under the hedge, of what the flow misses the quotes by
    positions: Floats  # in the instruments of the `ButterflyBasis`
    cost: float  # of the hedge on the grid


def quoted_layer(
    basis: ButterflyBasis,
    k: int,
    x: Floats,
    y: Floats,
    least: Floats,
    most: Floats,
    after: Ints | None = None,
) -> ArcLayer:
    """The arcs into expiry k, from states at the moneyness x to the grid y.

    Each state has its own row in the tables: the `least` and the `most` that an arc pays, and the
    state `after` it.
    """
    states = np.arange(len(x))
    return ArcLayer(
        x=x.reshape(-1, 1).copy(),
        node=states,
        memory=states,
        y=y.reshape(-1, 1).copy(),
        target=np.arange(len(y)),
        after=after,
        reward=np.require(most, float, ["C", "W"]),
        least=np.require(least, float, ["C", "W"]),
        allowed=None,
        statics=basis.butterflies(k, y),
        exotics=cash_payments(k, len(y)),
        weights=basis.rough_law(y),
        spare=np.full(len(y), -1),
    )


def cash_payments(k: int, moves: int) -> dict[int, Floats]:
    """The instrument `CASH` pays 1 on every move into the first expiry, and nothing later."""
    return {CASH: np.ones((1, moves))} if k == 0 else {}


def solve_program(
    basis: ButterflyBasis, layers: list[ArcLayer], start: QuoteSolution | None = None
) -> QuoteSolution:
    """Solve it. `start` is a solution for two expiries, on similar grids and the same strikes."""
    prices = basis.prices
    unit = np.array([basis.typical_move])
    no_idle_portfolio = np.zeros((1, len(prices.rhs)))
    network = Network(layers, prices, unit, unit, no_idle_portfolio, pinned=False)
    guess = None if start is None else (start.positions, _arcs_near(start, layers))
    try:
        hedge, flow, _ = maximise(network, None, Deadline(), ACCURACY, guess)
    except NoModel:
        raise InputError(
            "no martingale within this range of prices fits the quotes; lower bottom"
        ) from None
    assert flow is not None  # there is no deadline

    checked = audit(network, flow)
    calls_held = np.abs(hedge.positions @ prices.spreads).sum()
    residual_bound = float(checked.residual_bound(hedge) + SPREAD_SLACK * calls_held)
    return QuoteSolution(network, flow, checked.least, residual_bound, hedge.positions, hedge.cost)


def _arcs_near(start: QuoteSolution, layers: list[ArcLayer]) -> list[Ints]:
    """For each of two layers, the arcs to try first: those around the arcs of an earlier flow."""
    old = start.network.steps[1]
    new = layers[1]
    used = start.flow.arcs[1][start.flow.masses[1] > WARM_START_MASS]
    old_states, old_moves = np.divmod(used, len(old.y))
    states = _neighbours(new.x[:, 0], old.x[old_states, 0])
    moves = _neighbours(new.y[:, 0], old.y[old_moves, 0])
    arcs = states[:, :, None] * len(new.y) + moves[:, None]
    return [np.empty(0, np.int64), arcs.ravel()]


def _neighbours(grid: Floats, points: Floats) -> Ints:
    """For each point, the three nodes of an increasing grid around it."""
    nodes = np.searchsorted(grid, points)[:, None] + np.arange(-1, 2)
    return np.asarray(nodes.clip(0, len(grid) - 1))
