"""Bids and asks as limits on a lattice, whose nodes need not be strikes.

A model on the nodes has calls that are linear between them, and it must meet every quote. A hedge
on the nodes is linear between them too, and it must be bought with real options. The two programs
differ only in their asks, by the second order in the spacing.
"""

from collections.abc import Sequence

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._market.hedging.butterfly_basis import SPREAD_SLACK, ExpiryQuotes
from sparsemc._market.hedging.lattice import unpaid_lattice
from sparsemc._market.hedging.lattice_program import CallLimits, interpolation, solve_lattice
from sparsemc._market.hedging.walk_model import WalkModel
from sparsemc._numerics.broken_line import lower_hull

# The most by which a model may miss a quote, as a share of the forward. docs/hedges.md states it.
MAX_MISPRICING = 1e-8
# These are empirical. Nodes that are closer than this make the program ill-conditioned.
MIN_NODE_GAP = 1e-9
FIT_TOLERANCE = 1e-8
NOTABLE_SHARE = 0.05  # of the largest position in an arbitrage
LEAST_PROFIT = 1e-2  # of an arbitrage, in the program's own units; far above its tolerance

_BOTTOM_TOO_HIGH = "no martingale within this range of prices fits the quotes; lower bottom"


def model_limits(expiry: ExpiryQuotes) -> CallLimits:
    strikes = expiry.knots[1:-1]
    intrinsic = (1 - strikes).clip(min=0)
    low = np.minimum(expiry.bids, expiry.asks) - intrinsic - SPREAD_SLACK
    high = np.maximum(expiry.bids, expiry.asks) - intrinsic + SPREAD_SLACK
    return CallLimits(strikes, low, high)


def hedge_limits(expiry: ExpiryQuotes, nodes: Floats) -> CallLimits:
    """The bids at the strikes, and then the cheapest cover of a call at each inner node."""
    quoted = model_limits(expiry)
    inner = nodes[1:-1]
    high = np.interp(inner, *ask_curve(expiry)) - (1 - inner).clip(min=0) + SPREAD_SLACK
    # The other side of each limit is put where it cannot bind.
    room = high.max()
    return CallLimits(
        np.append(quoted.strikes, inner),
        np.append(quoted.low, np.full(len(inner), -room)),
        np.append(quoted.high + 2 * room, high),
    )


def ask_curve(expiry: ExpiryQuotes) -> tuple[Floats, Floats]:
    """The corners of the convex curve that gives the cost of covering a call at any strike."""
    hull = _cheapest_strikes(expiry)
    return expiry.knots[hull], _asks_at_knots(expiry)[hull]


def calls_that_cover(expiry: ExpiryQuotes, x: Floats, bought: Floats) -> Floats:
    """The calls at each strike that most cheaply cover those `bought` at each moneyness x."""
    hull = _cheapest_strikes(expiry)
    calls = np.zeros(len(expiry.knots))
    calls[hull] = bought @ interpolation(expiry.knots[hull], x)
    return calls[1:-1]


def _asks_at_knots(expiry: ExpiryQuotes) -> Floats:
    return np.concatenate([1 - expiry.knots[:1], expiry.asks, [0.0]])


def _cheapest_strikes(expiry: ExpiryQuotes) -> np.ndarray:
    """The knots whose asks no pair of other calls undercuts."""
    return lower_hull(expiry.knots, _asks_at_knots(expiry))


def with_nodes(required: Floats, optional: Floats, least_gap: Floats | float) -> Floats:
    """The increasing `required` nodes, and those of `optional` that are not too close to another.

    The least gap may be given for each optional node, if they are in increasing order.
    """
    optional = np.sort(optional)
    distances = np.abs(optional[:, None] - required).min(axis=1)
    is_apart = (distances > least_gap) & (np.diff(optional, prepend=-np.inf) > least_gap)
    inside = (optional > required[0]) & (optional < required[-1])
    return np.union1d(required, optional[is_apart & inside])


def require_room(expiries: Sequence[ExpiryQuotes], nodes: Floats, move: float) -> None:
    """Raise `InputError` if options make an arbitrage once prices stay above the first node."""
    limits = [hedge_limits(expiry, nodes) for expiry in expiries]
    lattice = unpaid_lattice(nodes, len(expiries))
    if solve_lattice(lattice, limits, move, 1.0, FIT_TOLERANCE).value < -LEAST_PROFIT:
        raise InputError(_BOTTOM_TOO_HIGH)


def fitted_model(expiries: Sequence[ExpiryQuotes], nodes: Floats, move: float) -> WalkModel:
    """A martingale that fits all the quotes, on these nodes and on the strikes that it needs.

    If none fits on the nodes, the dual solution is an arbitrage. It is a false one as long as it
    buys calls between the nodes, whose strikes then become nodes.
    """
    limits = [model_limits(expiry) for expiry in expiries]
    strikes = np.concatenate([limit.strikes for limit in limits])
    while True:
        lattice = unpaid_lattice(nodes, len(expiries))
        solution = solve_lattice(lattice, limits, move, 1.0, FIT_TOLERANCE)
        model = WalkModel(lattice, solution)
        miss = worst_mispricing(model, expiries)
        if miss <= MAX_MISPRICING:
            return model

        bought = np.concatenate(solution.calls)
        is_between = np.abs(strikes[:, None] - nodes).min(axis=1) > MIN_NODE_GAP
        if not is_between.any():
            break
        wanted = is_between & (bought >= NOTABLE_SHARE * bought[is_between].max())
        nodes = with_nodes(nodes, strikes[wanted if wanted.any() else is_between], MIN_NODE_GAP)
    if nodes[0] > 0:
        raise InputError(_BOTTOM_TOO_HIGH)
    raise NumericalError(
        f"no model passed its recheck: the best misses a quote by {miss:.2g} of the forward; "
        "use fewer expiries"
    )


def worst_mispricing(model: WalkModel, expiries: Sequence[ExpiryQuotes]) -> float:
    return float(np.abs(np.concatenate(model.mispricing(expiries))).max(initial=0))
