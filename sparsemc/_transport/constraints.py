"""Prices that a model must fit besides its marginals, and the error when none can."""

import math
from typing import Any, TypeAlias

from sparsemc._base import checks
from sparsemc._base.arrays import Function
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.builtin import Path
from sparsemc._contracts.payoff import Payoff, overrides
from sparsemc._transport.hedge import Hedge

# A plain function takes one price for each date.
PayoffLike: TypeAlias = Payoff | Function


class Constraint:
    """The expectation of a payoff is `price`, or lies from `bid` to `ask`.

    A hedge may buy the payoff at its ask, and sell it at its bid.

    Parameters
    ----------
    payoff : Payoff or callable
        It may pay at several dates and end early, but has no right to stop. A plain function
        takes one price a date.
    price : float, optional
    bid, ask : float, optional
        Either may be left out.

    Examples
    --------
    >>> P, marginals = sm.payoffs, [sm.Measure([100]), sm.FreeDate(np.arange(0, 301, 10))]
    >>> quote = sm.Constraint(P.European(P.call(100)), bid=7.5, ask=8)
    >>> bound = sm.mot_bound(marginals, P.European(P.put(80)), constraints=[quote])
    >>> round(bound.value, 6), bound.hedge.positions.round(6)
    (6.4, array([0.8]))
    """

    def __init__(
        self,
        payoff: PayoffLike,
        price: float | None = None,
        *,
        bid: float | None = None,
        ask: float | None = None,
    ) -> None:
        self.payoff = as_path_payoff(payoff)
        if overrides(self.payoff, "exercise"):
            raise InputError("a constraint cannot have a right to stop: its price is not linear")
        has_price = price is not None
        has_quote = bid is not None or ask is not None
        if has_price == has_quote:
            raise InputError("a Constraint takes either a price, or a bid, an ask or both")
        if price is not None:
            bid = ask = checks.number(price, "price")
        self.bid = -math.inf if bid is None else checks.number(bid, "bid")
        self.ask = math.inf if ask is None else checks.number(ask, "ask")
        if self.bid > self.ask:
            raise InputError(f"the bid, {self.bid:g}, is above the ask, {self.ask:g}")

    def __repr__(self) -> str:
        return f"Constraint({self.payoff!r}, bid={self.bid:g}, ask={self.ask:g})"


def as_path_payoff(payoff: object) -> Payoff:
    """A payoff for a transport problem, where a plain function takes the whole path."""
    return payoff if isinstance(payoff, Payoff) else Path(checks.function(payoff, "payoff"))


def require_sides(automaton: Automaton, sides: list[str]) -> None:
    """Refuse a lower bound for a payoff with a right to stop."""
    if automaton.stops and "lower" in sides:
        raise InputError(
            "with a right to stop only the upper bound is a linear program, since the least price "
            'is a minimum of maxima; ask for side="upper" alone'
        )


class NoModelFits(InputError):
    """No martingale on these grids has these marginals and meets these constraints.

    Attributes
    ----------
    arbitrage : Hedge
        Its cost is negative, and it ends at or above 0 on every allowed path.
    """

    def __init__(self, message: str, arbitrage: Hedge) -> None:
        super().__init__(message)
        self.arbitrage = arbitrage

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.arbitrage)
