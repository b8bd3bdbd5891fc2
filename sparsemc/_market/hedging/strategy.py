"""What the hedgers return: a hedge from above, and a model that comes close to its cost."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.hedging.options import option_cost
from sparsemc._market.slices import Slice
from sparsemc._models.forward import ForwardMap
from sparsemc._transport.envelope import line_holdings


class HoldingRule(NamedTuple):
    """A holding from one expiry to the next, which is linear over a range of moneyness.

    A holding h gains ``h * (y - x)`` when the moneyness moves from x to y.
    """

    traded_at: int  # the expiry at which it starts
    set_by: int  # the expiry whose moneyness the range refers to
    low: float
    high: float
    at_low: float
    at_high: float
    state: str  # the contract's memory in which the rule applies, in words


class DynamicStrategy(Protocol):
    """The trading in forwards, from the first expiry on."""

    def holdings(self, path: Sequence[Floats], exercise: Ints) -> list[Floats]:
        """What is held after each expiry of a path, if the holder stops at expiry `exercise`."""

    def rules(self) -> Iterator[HoldingRule]:
        """The whole strategy, as a table."""


class SemiStaticHedge(NamedTuple):
    """Options that are held to expiry, cash, and trading in forwards."""

    units: list[Floats]  # for each expiry, the number held of each quoted option
    cash: float
    first_holding: float  # from today until the first expiry
    strategy: DynamicStrategy
    proved: bool  # false if the payoff could only be sampled


class FittedMartingale(NamedTuple):
    """A martingale on grids of moneyness that fits the quotes."""

    grids: list[Floats]
    masses: list[Floats]
    coupling: Sparse | None  # the joint law, if there are two expiries
    value: float  # the payoff's expectation
    residual_bound: float  # the worth, under the hedge, of what it misses its constraints by


class FixedHoldings(NamedTuple):
    """Forwards that do not depend on the path."""

    amounts: Floats  # held from each expiry but the last
    span: tuple[float, float]

    def holdings(self, path: Sequence[Floats], exercise: Ints) -> list[Floats]:
        return [np.asarray(amount) for amount in np.append(self.amounts, 0.0)[: len(path)]]

    def rules(self) -> Iterator[HoldingRule]:
        for k, amount in enumerate(self.amounts):
            yield HoldingRule(k, k, *self.span, amount, amount, "")


class SkippingStrategy(NamedTuple):
    """A strategy on the expiries `used`, which keeps its holdings through all the others."""

    strategy: DynamicStrategy
    used: list[int]
    first_holding: float
    span: tuple[float, float]  # the range of moneyness

    def holdings(self, path: Sequence[Floats], exercise: Ints) -> list[Floats]:
        seen = [path[k] for k in self.used if k < len(path)]
        place = np.where(np.isin(exercise, self.used), np.searchsorted(self.used, exercise), -1)
        held = [np.asarray(self.first_holding), *self.strategy.holdings(seen, place)]
        return [held[bisect_right(self.used, k)] for k in range(len(path))]

    def rules(self) -> Iterator[HoldingRule]:
        for k in range(self.used[0]):
            yield HoldingRule(k, k, *self.span, self.first_holding, self.first_holding, "")
        for rule in self.strategy.rules():
            for k in range(self.used[rule.traded_at], self.used[rule.traded_at + 1]):
                yield rule._replace(traded_at=k, set_by=self.used[rule.set_by])


def hedge_cost(hedge: SemiStaticHedge, slices: Sequence[Slice]) -> float:
    return hedge.cash + sum(map(option_cost, slices, hedge.units))


def quoted_forward_map(slices: Sequence[Slice]) -> ForwardMap:
    """The map from moneyness to price at these expiries, with their discount factors."""
    forwards = np.array([quotes.forward for quotes in slices])
    discounts = np.array([quotes.discount for quotes in slices])
    return ForwardMap(forwards, discounts)


def first_holding(x: Floats, capital: Floats) -> float:
    """The holding from today that needs the least cash to have `capital` at each increasing x.

    It is the slope of the concave envelope of `capital` at today's moneyness, which is 1.
    """
    worth = capital[None].copy()
    first_row = np.zeros(1, np.int64)
    allowed = np.ones((1, len(x)), np.bool_)
    today = np.ones((1, 1))
    grid = x[None].copy()
    no_cap = np.full(1, np.inf)
    slope = np.zeros((1, 1))
    support = np.zeros((1, 2), np.int64)
    line_holdings(worth, first_row, allowed, first_row, today, grid, 0, 1, no_cap, slope, support)
    return float(slope[0, 0])
