"""Arbitrage among quotes, and the least widening of their spreads that removes it.

Quotes are free of arbitrage if some martingale S / forward prices each option within its spread.
The linear program of `fit` finds the least total widening that makes them so. Both halves of its
answer are rechecked here, without the solver:

- The widening is enough. The fitted laws have mass 1 and mean 1 and increase in convex order, and
  the spreads are widened to the prices that these laws give.
- No less will do. The best trade is a `Portfolio`, whose certain profit equals the widening.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints, frozen
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.portfolio import Portfolio
from sparsemc._market.slices import Slice

log = logging.getLogger(__name__)

# Tolerances for rounding, as shares of the forward. All are empirical.
_NODE_TOLERANCE = 1e-14  # strikes that are this close share a node
_PRICE_TOLERANCE = 1e-13  # a price that is this close to a spread is within it
_MAX_DEFECT = 1e-11  # the most by which the laws may miss their mass, mean or order
_MAX_DUALITY_GAP = 1e-7  # the most by which the widening may differ from the proved profit
_TOP_MARGIN = 1e-9  # keeps the top a node of its own

# The range of prices, in multiples of the forward. docs/quotes.md states the default.
_MIN_DEFAULT_TOP = 3.0
_DEFAULT_TOP_OVER_STRIKE = 1.5
_MAX_STRIKE = 1e4  # a higher strike is surely in another unit than its forward
_MAX_TOP = 1e6

_BYTES_PER_NODE = 80  # ten arrays of masses and prices have an entry for each node of each expiry
_TRADES_SHOWN = 8  # in the message of an `ArbitrageError`


class Widening(NamedTuple):
    """A bid that was lowered, or an ask that was raised."""

    expiry: Expiry
    strike: float
    is_call: bool
    side: str
    quoted: float
    widened: float
    label: str
    line: int

    @property
    def amount(self) -> float:
        return abs(self.widened - self.quoted)


@dataclass(frozen=True, eq=False)
class Arbitrage:
    """What `Quotes.arbitrage` finds. It is true if there is arbitrage.

    The quotes are free of it if some martingale ``S / forward``, between 0 and `top`, prices each
    within its spread. Forwards and discounts are taken as exact.

    Attributes
    ----------
    total : float
        The least sum of widenings that removes it, in today's money.
    widenings : tuple
        Each has ``expiry``, ``strike``, ``is_call``, ``side`` (bid or ask), ``quoted``,
        ``widened``, ``amount``, ``label`` and ``line``. The largest is first.
    portfolio : Portfolio or None
        The proof that no less will do: ``legs`` of at most one unit of each option, whose certain
        ``profit`` is `total`. ``portfolio(S1, S2, ...)`` is what it pays in today's money, forward
        trades included, which is never below ``cost + profit``.
    slices : tuple of Slice
        The widened quotes.
    grid, masses : ndarray
        The proof that it is enough: nodes of ``S / forward``, and a law on them for each expiry.
        The laws increase in convex order and meet the widened quotes, to rounding error.

    Examples
    --------
    The call at 100 is bid above the mean of its neighbours' asks.

    >>> import pandas as pd
    >>> calls = {"years": 1.0, "forward": 100, "discount": 1, "type": "C", "strike": [90, 100, 110]}
    >>> q = sm.read_quotes(pd.DataFrame(calls | {"bid": [13, 9.5, 3], "ask": [14, 10, 4]}))
    >>> arbitrage = q.arbitrage()
    >>> arbitrage
    Arbitrage(1 quote widened by 0.5 in all)
    >>> sorted((leg.strike, round(leg.quantity, 9)) for leg in arbitrage.portfolio.legs)
    [(90.0, 0.5), (100.0, -1.0), (110.0, 0.5)]
    """

    total: float
    widenings: tuple[Widening, ...]
    portfolio: Portfolio | None
    slices: tuple[Slice, ...]
    grid: Floats
    masses: Floats

    @property
    def top(self) -> float:
        """Prices range from 0 to this many times the forward."""
        return float(self.grid[-1])

    @property
    def marginals(self) -> list[Measure]:
        """The laws of ``S / forward``, without the nodes that have no mass."""
        return [Measure(self.grid[row > 0], row[row > 0]) for row in self.masses]

    def _warn(self) -> None:
        """Log that the quotes were widened, if they were."""
        if not self:
            return
        worst = self.widenings[0]
        log.warning(
            "the quotes hold arbitrage, so %s; the most is %.6g, on the %s of %s (line %d)",
            self._summary(),
            worst.amount,
            worst.side,
            worst.label,
            worst.line,
        )

    def _summary(self) -> str:
        count = len(self.widenings)
        noun = "quotes" if count > 1 else "quote"
        return f"{count} {noun} widened by {self.total:.6g} in all"

    def __bool__(self) -> bool:
        return bool(self.widenings)

    def __repr__(self) -> str:
        return f"Arbitrage({self._summary() if self else 'none'})"


class ArbitrageError(InputError):
    """The quotes hold arbitrage, and strict mode does not widen them.

    Attributes
    ----------
    arbitrage : Arbitrage
        Its ``portfolio`` is the trade.
    """

    def __init__(self, message: str, arbitrage: Arbitrage) -> None:
        super().__init__(message)
        self.arbitrage = arbitrage

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.arbitrage)


class _ModelPrices(NamedTuple):
    """The options on S / forward under the fitted laws. Both have the shape (expiries, nodes)."""

    calls: Floats
    puts: Floats


def strike_grid(slices: Sequence[Slice], top: float | None) -> tuple[Floats, list[Ints]]:
    """Return the nodes of S / forward, and for each slice the node of each quote.

    The nodes are 0, 1, `top` and every strike over its forward.
    """
    strikes = [quotes.strike / quotes.forward for quotes in slices]
    highest_strike = max(float(ratios.max()) for ratios in strikes)
    top = _choose_top(top, highest_strike)
    points = np.unique(np.concatenate([[0.0, 1.0, top], *strikes]))
    is_distinct = np.append(True, np.diff(points) > _NODE_TOLERANCE)
    grid = points[is_distinct]
    nodes = [np.searchsorted(grid, ratios, side="right") - 1 for ratios in strikes]
    return grid, nodes


def _choose_top(top: float | None, highest_strike: float) -> float:
    if highest_strike > _MAX_STRIKE:
        raise InputError(
            f"a strike is {highest_strike:.3g} times its forward; "
            "check their units with sparsemc quotes"
        )
    if top is None:
        return max(_MIN_DEFAULT_TOP, _DEFAULT_TOP_OVER_STRIKE * highest_strike)
    top = checks.number(top, "top")
    least = max(1.0, highest_strike)
    if not least + _TOP_MARGIN < top <= _MAX_TOP:
        raise InputError(
            f"top is a multiple of the forward, and must be above {least:.6g}, to pass "
            f"the forward and every strike, and at most {_MAX_TOP:g}; it is {top:g}"
        )
    return top


def find_arbitrage(slices: Sequence[Slice], top: float | None, strict: bool) -> Arbitrage:
    """Find the least widening that removes arbitrage. If `strict`, any arbitrage is an error."""
    # This imports SciPy and HiGHS, which reading quotes does not need.
    from sparsemc._market.fit import fit_laws

    grid, nodes = strike_grid(slices, top)
    memory = _BYTES_PER_NODE * len(grid) * len(slices)
    require_memory(memory, "the search for arbitrage", "choose fewer expiries")
    fitted = fit_laws(slices, grid, nodes)
    masses, prices = _recheck_laws(grid, fitted.masses)

    widened_slices = []
    widenings = []
    for t, quotes in enumerate(slices):
        widened = _widen(quotes, prices.calls[t, nodes[t]], prices.puts[t, nodes[t]])
        widened_slices.append(widened)
        widenings += _list_widenings(quotes, "bid", quotes.bid, widened.bid)
        widenings += _list_widenings(quotes, "ask", quotes.ask, widened.ask)
    total = float(sum(widening.amount for widening in widenings))

    portfolio = None
    if widenings:
        portfolio = Portfolio(slices, fitted.quantities, grid)
        _recheck_optimality(total, portfolio, slices[0].forward)
    arbitrage = Arbitrage(
        total=total,
        widenings=tuple(sorted(widenings, key=lambda widening: -widening.amount)),
        portfolio=portfolio,
        slices=tuple(widened_slices),
        grid=frozen(grid),
        masses=frozen(masses),
    )
    if strict and portfolio is not None and portfolio.profit > 0:
        raise ArbitrageError(_describe_trade(arbitrage, portfolio), arbitrage)
    return arbitrage


def _recheck_laws(grid: Floats, masses: Floats) -> tuple[Floats, _ModelPrices]:
    """Check mass, mean and order, and return the masses, divided by their sums, with prices."""
    total_mass = masses.sum(axis=1, keepdims=True)
    masses = masses / total_mass
    prices = _model_prices(grid, masses)
    mass_defect = np.abs(total_mass - 1).max()
    mean_defect = np.abs(prices.calls[:, 0] - 1).max()  # the call of strike 0 is the mean
    order_defect = (prices.calls[:-1] - prices.calls[1:]).max(initial=0)
    defect = max(mass_defect, mean_defect, order_defect)
    if not defect <= _MAX_DEFECT:  # written so that NaN fails too
        raise NumericalError(
            f"the laws fitted to the quotes failed their recheck, with a defect of {defect:.2g}; "
            "choose fewer expiries"
        )
    return masses, prices


def _model_prices(grid: Floats, masses: Floats) -> _ModelPrices:
    """Integrate the masses twice: from the left for puts, and from the right for calls."""
    gaps = np.diff(grid)
    puts = np.zeros(masses.shape)
    mass_below = masses[:, :-1].cumsum(axis=1)
    puts[:, 1:] = (mass_below * gaps).cumsum(axis=1)

    calls = np.zeros(masses.shape)
    mass_above_reversed = masses[:, :0:-1].cumsum(axis=1)
    calls[:, -2::-1] = (mass_above_reversed * gaps[::-1]).cumsum(axis=1)
    return _ModelPrices(calls, puts)


def _widen(quotes: Slice, calls: Floats, puts: Floats) -> Slice:
    """Widen each spread to the model's price. `calls` and `puts` are at the quotes' strikes."""
    unit = quotes.discount * quotes.forward
    price = unit * np.where(quotes.is_call, calls, puts)
    tolerance = _PRICE_TOLERANCE * np.maximum(unit, quotes.strike)
    bid = np.where(price < quotes.bid - tolerance, price, quotes.bid)
    ask = np.where(price > quotes.ask + tolerance, price, quotes.ask)
    return replace(quotes, bid=bid, ask=ask)


def _list_widenings(quotes: Slice, side: str, quoted: Floats, widened: Floats) -> list[Widening]:
    return [
        Widening(
            expiry=quotes.expiry,
            strike=float(quotes.strike[i]),
            is_call=bool(quotes.is_call[i]),
            side=side,
            quoted=float(quoted[i]),
            widened=float(widened[i]),
            label=quotes.label[i],
            line=int(quotes.line[i]),
        )
        for i in np.flatnonzero(quoted != widened)
    ]


def _recheck_optimality(total: float, portfolio: Portfolio, forward: float) -> None:
    if abs(total - portfolio.profit) > _MAX_DUALITY_GAP * max(total, forward):
        raise NumericalError(
            f"the quotes were widened by {total:.9g}, and only {portfolio.profit:.9g} is proved to "
            "be needed; choose fewer expiries"
        )


def _describe_trade(arbitrage: Arbitrage, portfolio: Portfolio) -> str:
    trades = []
    for leg in portfolio.legs[:_TRADES_SHOWN]:
        action = "buy" if leg.quantity > 0 else "sell"
        trades.append(
            f"{action} {abs(leg.quantity):.4g} of {leg.label} at {leg.price:.8g} (line {leg.line})"
        )
    not_shown = len(portfolio.legs) - _TRADES_SHOWN
    if not_shown > 0:
        trades.append(f"and {not_shown} smaller trades")
    expiries = ", ".join(show_expiry(quotes.expiry) for quotes in arbitrage.slices)
    return (
        f"the quotes of {expiries} hold arbitrage: {'; '.join(trades)}. That costs "
        f"{portfolio.cost:.8g}, and with trades in the forward it pays at least "
        f"{portfolio.floor:.8g} in today's money, at any prices up to {arbitrage.top:.3g} times "
        f"the forward: a certain profit of {portfolio.profit:.6g}. Remove the stale quotes, or "
        "leave strict mode to widen the spreads by that much"
    )
