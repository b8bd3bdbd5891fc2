"""Arbitrage among quotes, and the least widening of their spreads that removes it."""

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

_SAME = 1e-13  # of the forward: nodes and prices that are this close differ by rounding
_DEFECT = 1e-11  # the most by which the laws may miss their mass, mean or order
_GAP = 1e-7  # of the forward: the most by which the widening may be left unproved as the least
_FARTHEST = 1e4
_BYTES_A_NODE = 4_000  # of each expiry, in HiGHS
_SHOWN = 8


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
    >>> found = q.arbitrage()
    >>> found
    Arbitrage(1 quote widened by 0.5 in all)
    >>> sorted((leg.strike, round(leg.quantity, 9)) for leg in found.portfolio.legs)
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
        if self:
            worst = self.widenings[0]
            log.warning(
                "the quotes hold arbitrage, so %s; the most is %.6g, on the %s of %s (line %d)",
                *(self._summary(), worst.amount, worst.side, worst.label, worst.line),
            )

    def _summary(self) -> str:
        count = len(self.widenings)
        return f"{count} quote{'s' * (count > 1)} widened by {self.total:.6g} in all"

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


def strike_grid(slices: Sequence[Slice], top: float | None) -> tuple[Floats, list[Ints]]:
    """0, 1, `top` and every strike over its forward; and the node of each quote."""
    ratios = [one.strike / one.forward for one in slices]
    highest = max(float(part.max()) for part in ratios)
    if highest > _FARTHEST:
        raise InputError(
            f"a strike is {highest:.3g} times its forward; check their units with sparsemc quotes"
        )
    top = max(3.0, 1.5 * highest) if top is None else checks.number(top, "top")
    if not max(1.0, highest) + 1e-9 < top <= 100 * _FARTHEST:
        raise InputError(
            f"top is a multiple of the forward, and must be above {max(1.0, highest):.6g}, to pass "
            f"the forward and every strike, and at most {100 * _FARTHEST:g}; it is {top:g}"
        )
    points = np.unique(np.concatenate([[0.0, 1.0, top], *ratios]))
    grid = points[np.append(True, np.diff(points) > _SAME / 10)]
    return grid, [np.searchsorted(grid, part, side="right") - 1 for part in ratios]


def find_arbitrage(slices: Sequence[Slice], top: float | None, strict: bool) -> Arbitrage:
    from sparsemc._market.fit import fit_laws  # SciPy and HiGHS, which reading does not need

    grid, nodes = strike_grid(slices, top)
    size = _BYTES_A_NODE * len(grid) * len(slices)
    require_memory(size, "the search for arbitrage", "choose fewer expiries")
    masses, quantities = fit_laws(slices, grid, nodes)
    masses, calls, puts = _recheck(grid, masses)
    widened, widenings = [], []
    for t, one in enumerate(slices):
        unit = one.discount * one.forward
        price = unit * np.where(one.is_call, calls[t, nodes[t]], puts[t, nodes[t]])
        slack = _SAME * np.maximum(unit, one.strike)
        bid = np.where(price < one.bid - slack, price, one.bid)
        ask = np.where(price > one.ask + slack, price, one.ask)
        widened.append(replace(one, bid=bid, ask=ask))
        widenings += _changes(one, "bid", one.bid, bid) + _changes(one, "ask", one.ask, ask)
    total = float(sum(change.amount for change in widenings))
    portfolio = Portfolio(slices, quantities, grid) if widenings else None
    if portfolio and abs(total - portfolio.profit) > _GAP * max(total, slices[0].forward):
        raise NumericalError(
            f"the quotes were widened by {total:.9g}, and only {portfolio.profit:.9g} is proved to "
            "be needed; choose fewer expiries"
        )
    widenings.sort(key=lambda change: -change.amount)
    found = Arbitrage(
        total, tuple(widenings), portfolio, tuple(widened), frozen(grid), frozen(masses)
    )
    if strict and portfolio and portfolio.profit > 0:
        raise ArbitrageError(_show(found, portfolio), found)
    return found


def _recheck(grid: Floats, masses: Floats) -> tuple[Floats, Floats, Floats]:
    """The masses with their rounding divided out, and their calls and puts at the nodes."""
    total = masses.sum(axis=1, keepdims=True)
    masses, gaps = masses / total, np.diff(grid)
    calls, puts = np.zeros(masses.shape), np.zeros(masses.shape)
    puts[:, 1:] = (masses[:, :-1].cumsum(axis=1) * gaps).cumsum(axis=1)
    calls[:, -2::-1] = (masses[:, :0:-1].cumsum(axis=1) * gaps[::-1]).cumsum(axis=1)
    defect = max(
        np.abs(total - 1).max(),
        np.abs(calls[:, 0] - 1).max(),
        (calls[:-1] - calls[1:]).max(initial=0),
    )
    if not defect <= _DEFECT:
        raise NumericalError(
            f"the laws fitted to the quotes failed their recheck, with a defect of {defect:.2g}; "
            "choose fewer expiries"
        )
    return masses, calls, puts


def _changes(one: Slice, side: str, old: Floats, new: Floats) -> list[Widening]:
    return [
        Widening(
            one.expiry,
            float(one.strike[i]),
            bool(one.is_call[i]),
            side,
            float(old[i]),
            float(new[i]),
            one.label[i],
            int(one.line[i]),
        )
        for i in np.flatnonzero(old != new)
    ]


def _show(found: Arbitrage, portfolio: Portfolio) -> str:
    trades = [
        f"{'buy' if leg.quantity > 0 else 'sell'} {abs(leg.quantity):.4g} of {leg.label} at "
        f"{leg.price:.8g} (line {leg.line})"
        for leg in portfolio.legs[:_SHOWN]
    ]
    if (more := len(portfolio.legs) - _SHOWN) > 0:
        trades.append(f"and {more} smaller trades")
    expiries = ", ".join(show_expiry(one.expiry) for one in found.slices)
    return (
        f"the quotes of {expiries} hold arbitrage: {'; '.join(trades)}. That costs "
        f"{portfolio.cost:.8g}, and with trades in the forward it pays at least "
        f"{portfolio.floor:.8g} in today's money, at any prices up to {found.top:.3g} times the "
        f"forward: a certain profit of {portfolio.profit:.6g}. Remove the stale quotes, or leave "
        "strict mode to widen the spreads by that much"
    )
