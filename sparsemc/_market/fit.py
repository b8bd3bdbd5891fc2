"""The laws in convex order that come nearest to the quotes, by column generation.

Let X = S / forward lie in [0, top]. By parity, each bid and ask limits a call on X, whose price
``c(k) = E max(X - k, 0)`` is convex in k, with ``c(0) = 1``, ``c(top) = 0`` and ``c(k) >= 1 - k``.
Laws increase in convex order if c rises from each expiry to the next, and by Strassen's theorem
they are then the marginals of a martingale.

The greatest such curve that respects the asks is the *ceiling*: the convex envelope of the asks
of that expiry and of all later ones. So the quotes are free of arbitrage if no ask is below its
intrinsic value and no bid is above its ceiling. A bid that is above shows a calendar butterfly:
sell it, and buy the two asks at the ends of that piece of the ceiling.

The least total widening is the dual of a linear program: earn the most from such trades, with at
most one unit of each quote. Few of the trades matter. So we solve with those found so far, widen
the quotes by the duals, and look for bids that are still above their ceilings, until none is.
Cohen, Reisinger and Wang list all the trades at once, in "Detecting and repairing arbitrage in
traded option prices", Applied Mathematical Finance 27 (2020).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.portfolio import envelope_corners
from sparsemc._market.slices import Slice
from sparsemc._numerics.lp import Program

_NEGLIGIBLE_QUANTITY = 1e-12  # a smaller amount is rounding error, and not a trade
_NEGLIGIBLE_PROFIT = 1e-14  # as a share of the forward; rounding error too
_PROFIT_SCALE = 1e5  # brings HiGHS's tolerance on the duals, 1e-9, down to that profit
_NO_QUOTE = -1  # stands for an end of the range, where c is known and needs no option


class FittedLaws(NamedTuple):
    masses: Floats  # (expiries, nodes)
    quantities: list[Floats]  # the best trade: of each quote, in [-1, 1], bought if positive


class _QuoteLimits(NamedTuple):
    """One inequality ``sign * c(strike) >= sign * price`` for each bid, and then for each ask."""

    quote: Ints  # its index among the quotes of all expiries
    expiry: Ints
    strike: Floats
    sign: Floats  # 1 for a bid and -1 for an ask
    price: Floats
    weight: Floats  # the cost of missing it by 1: today's money, scaled to at most 1


class _Ceiling(NamedTuple):
    """The corners of the greatest call prices of one expiry."""

    strike: Floats
    price: Floats
    limit: Ints  # the ask at each corner, or `_NO_QUOTE`


class _Trade(NamedTuple):
    """Sell one bid, and buy `share` of the left ask and the rest of the right one."""

    bid: int
    left: int
    right: int
    share: float


def fit_laws(slices: Sequence[Slice], grid: Floats, nodes: Sequence[Ints]) -> FittedLaws:
    """Solve the program. `nodes` has, for each slice, the index in `grid` of each quote."""
    limits = _quote_limits(slices, grid, nodes)
    top = float(grid[-1])
    program = _TradingProgram(limits)
    intrinsic = np.maximum(1 - limits.strike, 0)
    is_ask = limits.sign < 0
    program.add_purchases(np.flatnonzero(is_ask & (limits.price < intrinsic)), intrinsic)
    while True:  # it ends, since the trades are finitely many and each round adds one
        widened = limits.price - limits.sign * program.widenings()
        widened[is_ask] = np.maximum(widened, intrinsic)[is_ask]
        ceilings = _ceilings(limits, widened, len(slices), top)
        if not program.add_butterflies(ceilings, widened):
            break
    masses = np.array([_masses(ceiling, grid) for ceiling in ceilings])
    return FittedLaws(masses, _traded_quantities(slices, limits, program.amounts()))


class _TradingProgram:
    """The most that the known trades can earn. It has a row for each limit."""

    def __init__(self, limits: _QuoteLimits) -> None:
        self._limits = limits
        self._known: set[_Trade] = set()
        self._columns: list[Sparse] = []
        self._program: Program | None = None

    def add_purchases(self, asks: Ints, intrinsic: Floats) -> None:
        """Add the purchase of each of these asks, which are below their intrinsic values."""
        profits = (intrinsic - self._limits.price)[asks]
        identity = sparse.eye_array(len(intrinsic), format="csc")
        self._add(profits, identity[:, asks])

    def add_butterflies(self, ceilings: list[_Ceiling], widened: Floats) -> bool:
        """Add a trade for each widened bid above its ceiling. Returns whether any was new."""
        limits = self._limits
        trades = []
        for t, ceiling in enumerate(ceilings):
            bids = np.flatnonzero((limits.expiry == t) & (limits.sign > 0))
            excess = widened[bids] - np.interp(limits.strike[bids], ceiling.strike, ceiling.price)
            trades += _butterflies(bids[excess > _NEGLIGIBLE_PROFIT], limits.strike, ceiling)
        trades = [trade for trade in trades if trade not in self._known]
        if not trades:
            return False
        self._known.update(trades)

        bid, left, right, share = map(np.array, zip(*trades, strict=True))
        left_price = np.where(left == _NO_QUOTE, 1, limits.price[left])
        right_price = np.where(right == _NO_QUOTE, 0, limits.price[right])
        profits = limits.price[bid] - share * left_price - (1 - share) * right_price
        rows = np.concatenate([bid, left, right])
        columns = np.tile(np.arange(len(trades)), len([bid, left, right]))
        amounts = np.concatenate([np.ones(len(trades)), share, 1 - share])
        used = (rows != _NO_QUOTE) & (amounts > 0)
        shape = (len(limits.price), len(trades))
        self._add(profits, sparse.csc_array((amounts[used], (rows[used], columns[used])), shape))
        return True

    def widenings(self) -> Floats:
        """Return the least widening of each limit that leaves no known trade a profit."""
        if self._program is None:
            return np.zeros(len(self._limits.price))
        _, duals = self._program.solve(refine=False)
        return np.maximum(-duals, 0) / _PROFIT_SCALE

    def amounts(self) -> Floats:
        """Return how much the best trade deals at each limit, from 0 to one option."""
        weight = self._limits.weight
        if self._program is None:
            return np.zeros(len(weight))
        solution, _ = self._program.solve()
        dealt = sparse.hstack(self._columns) @ solution[len(weight) :]
        return np.asarray(dealt / weight).clip(0, 1)

    def _add(self, profits: Floats, columns: Sparse) -> None:
        if not len(profits):
            return
        if self._program is None:  # its first columns are the slacks
            weight = self._limits.weight
            self._program = Program(np.zeros(len(weight)), sparse.eye_array(len(weight)), weight)
        self._program.add_columns(-_PROFIT_SCALE * profits, columns)
        self._columns.append(columns)


def _ceilings(limits: _QuoteLimits, prices: Floats, count: int, top: float) -> list[_Ceiling]:
    """Return the ceiling of each of `count` expiries, if the asks are at `prices`."""
    ceiling = _Ceiling(np.array([0, top]), np.array([1.0, 0.0]), np.full(2, _NO_QUOTE))
    ceilings = []
    for t in reversed(range(count)):
        # An ask at strike 0 says nothing, since it has been raised to the mean already.
        asks = np.flatnonzero((limits.expiry == t) & (limits.sign < 0) & (limits.strike > 0))
        strike = np.append(ceiling.strike, limits.strike[asks])
        price = np.append(ceiling.price, prices[asks])
        limit = np.append(ceiling.limit, asks)
        order = np.lexsort((price, strike))
        cheapest = order[np.append(True, np.diff(strike[order]) > 0)]
        corners = cheapest[envelope_corners(strike[cheapest], price[cheapest])]
        ceiling = _Ceiling(strike[corners], price[corners], limit[corners])
        ceilings.append(ceiling)
    return ceilings[::-1]


def _butterflies(bids: Ints, strikes: Floats, ceiling: _Ceiling) -> list[_Trade]:
    """Return, for each bid, its trade against the piece of the ceiling that spans its strike."""
    left = np.searchsorted(ceiling.strike, strikes[bids], side="right") - 1
    right = left + 1
    share = (ceiling.strike[right] - strikes[bids]) / np.diff(ceiling.strike)[left]
    fields = (bids, ceiling.limit[left], ceiling.limit[right], share)
    return [_Trade(*row) for row in zip(*(field.tolist() for field in fields), strict=True)]


def _masses(ceiling: _Ceiling, grid: Floats) -> Floats:
    """Return the law whose call prices are the ceiling: its masses are the changes of slope."""
    slopes = np.diff(ceiling.price) / np.diff(ceiling.strike)
    slopes = np.maximum.accumulate(slopes.clip(-1, 0))  # this removes only rounding error
    masses = np.zeros(len(grid))
    masses[np.searchsorted(grid, ceiling.strike)] = np.diff(slopes, prepend=-1, append=0)
    return masses


def _quote_limits(slices: Sequence[Slice], grid: Floats, nodes: Sequence[Ints]) -> _QuoteLimits:
    """Express every bid and ask as a limit on a call on X."""
    expiry = np.repeat(np.arange(len(slices)), [len(quotes) for quotes in slices])
    node = np.concatenate(nodes)
    is_call = np.concatenate([quotes.is_call for quotes in slices])
    expiry_units = np.array([quotes.discount * quotes.forward for quotes in slices])
    unit = expiry_units[expiry]  # today's money for one unit of X
    parity_shift = np.where(is_call, 0, 1 - grid[node])
    bid = np.concatenate([quotes.bid for quotes in slices]) / unit
    ask = np.concatenate([quotes.ask for quotes in slices]) / unit

    with_bid = np.flatnonzero(bid > 0)
    with_ask = np.flatnonzero(np.isfinite(ask))
    quote = np.append(with_bid, with_ask)
    sign = np.repeat([1.0, -1.0], [len(with_bid), len(with_ask)])
    price = np.append(bid[with_bid], ask[with_ask])
    return _QuoteLimits(
        quote=quote,
        expiry=expiry[quote],
        strike=grid[node[quote]],
        sign=sign,
        price=price + parity_shift[quote],
        weight=unit[quote] / expiry_units.max(),
    )


def _traded_quantities(
    slices: Sequence[Slice], limits: _QuoteLimits, amounts: Floats
) -> list[Floats]:
    """Net the amounts of each option: it is sold at its bid, and bought at its ask."""
    amounts = np.where(amounts > _NEGLIGIBLE_QUANTITY, amounts, 0)
    ends = np.cumsum([len(quotes) for quotes in slices])
    quantities = np.bincount(limits.quote, -limits.sign * amounts, ends[-1])
    return np.split(quantities.astype(float), ends[:-1])
