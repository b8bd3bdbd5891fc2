"""How well a calibrated model fits its quotes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.tables import Columns, Tabular
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.slices import Slice

# A price that misses its spread by less than this share of the forward is inside it. The rounding
# error of a chain of a thousand steps is about a tenth of that.
INSIDE_TOLERANCE = 1e-9


class Market(NamedTuple):
    """The spot, and an entry for each expiry."""

    spot: float
    expiries: tuple[Expiry, ...]
    times: Floats
    forwards: Floats
    discounts: Floats


@dataclass(frozen=True, eq=False)
class QuoteTable:
    """The quotes of all the expiries, with an entry for each in every array."""

    expiry_index: Ints
    strike: Floats
    is_call: Bools
    quoted_bid: Floats
    quoted_ask: Floats
    bid: Floats
    ask: Floats
    line: Ints
    label: NDArray[np.str_]

    @classmethod
    def of(cls, quoted: Sequence[Slice], widened: Sequence[Slice]) -> "QuoteTable":
        def joined(slices: Sequence[Slice], name: str) -> NDArray[Any]:
            return np.concatenate([getattr(quotes, name) for quotes in slices])

        same_names = ("strike", "is_call", "bid", "ask", "line", "label")
        return cls(
            expiry_index=np.repeat(np.arange(len(quoted)), [len(quotes) for quotes in quoted]),
            quoted_bid=joined(quoted, "bid"),
            quoted_ask=joined(quoted, "ask"),
            **{name: joined(widened, name) for name in same_names},
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(QuoteTable)}

    def prices(self, market: Market, t: int, grid: Floats, time_values: Floats) -> Floats:
        """Price the quotes of expiry t in today's money, from the time values on a grid of x."""
        chosen = self.expiry_index == t
        moneyness = self.strike[chosen] / market.forwards[t]
        intrinsic = np.maximum(np.where(self.is_call[chosen], 1 - moneyness, moneyness - 1), 0)
        values = np.interp(moneyness, grid, time_values) + intrinsic
        return np.asarray(market.discounts[t] * market.forwards[t] * values)


class Fit(Tabular):
    """Each quote beside its price in a `CalibratedModel`. `to_frame` gives the whole table.

    Attributes
    ----------
    inside, diffusion_inside : float
        The share of the quotes that the chain, and the diffusion, price inside their spreads.
    widened : int
        How many quotes were widened to remove arbitrage.
    expiry : list
    strike, is_call, label, line, quoted_bid, quoted_ask : ndarray
        The quotes as they were read.
    bid, ask : ndarray
        The spreads that were fitted, which are wider where there was arbitrage.
    price, diffusion_price : ndarray
        In today's money. The diffusion's are from its forward equation, on a grid.
    miss, diffusion_miss : ndarray
        How far each price is above its ask, or, if negative, below its bid. It is 0 inside the
        spread, and within 1e-9 of the forward of it.
    """

    def __init__(
        self, market: Market, quotes: QuoteTable, price: Floats, diffusion_price: Floats
    ) -> None:
        for array in (*quotes.arrays().values(), price, diffusion_price):
            array.setflags(write=False)
        self.expiry = [market.expiries[t] for t in quotes.expiry_index]
        self.strike = quotes.strike
        self.is_call = quotes.is_call
        self.label = quotes.label
        self.line = quotes.line
        self.quoted_bid = quotes.quoted_bid
        self.quoted_ask = quotes.quoted_ask
        self.bid = quotes.bid
        self.ask = quotes.ask
        self.price = price
        self.diffusion_price = diffusion_price
        self.miss = misses(market, quotes, price)
        self.diffusion_miss = misses(market, quotes, diffusion_price)
        self.inside = float(np.mean(self.miss == 0))
        self.diffusion_inside = float(np.mean(self.diffusion_miss == 0))
        self.widened = int(np.sum((self.bid != self.quoted_bid) | (self.ask != self.quoted_ask)))

    def _columns(self) -> Columns:
        names = ["label", "line", "strike", "is_call", "quoted_bid", "quoted_ask", "bid", "ask"]
        names += ["price", "miss", "diffusion_price", "diffusion_miss"]
        columns: Columns = {"expiry": [show_expiry(expiry) for expiry in self.expiry]}
        return columns | {name: getattr(self, name) for name in names}

    def __len__(self) -> int:
        return len(self.strike)

    def __repr__(self) -> str:
        return (
            f"Fit({len(self):,} quotes, {self.widened:,} widened; inside their spreads: "
            f"{np.sum(self.miss == 0):,} in the chain, {np.sum(self.diffusion_miss == 0):,} in the "
            "diffusion)"
        )


def misses(market: Market, quotes: QuoteTable, prices: Floats) -> Floats:
    """Return by how much each price is above its ask, or below its bid."""
    miss = prices - prices.clip(quotes.bid, quotes.ask)
    tolerance = INSIDE_TOLERANCE * market.forwards[quotes.expiry_index]
    return np.where(np.abs(miss) <= tolerance, 0, miss)
