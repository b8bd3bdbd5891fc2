"""A hedge that can be traded: quoted options, cash and forwards."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, show
from sparsemc._base.errors import InputError
from sparsemc._base.tables import Columns, Tabular
from sparsemc._files.write import write_csv
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.hedging.butterfly_basis import option_cost, option_payoffs
from sparsemc._market.hedging.strategy import Plan
from sparsemc._market.slices import Slice

_HEADER = (
    "instrument", "action", "quantity", "price", "quoted_price", "expiry", "strike", "label",
    "line", "traded_at", "price_at", "from_price", "to_price", "quantity_at_to_price", "state",
)  # fmt: skip


class Trade(NamedTuple):
    """`quantity` options of the hedge. `price` is the widened quote, and `quoted` the real one."""

    expiry: Expiry
    strike: float
    is_call: bool
    quantity: float
    price: float
    quoted: float
    label: str
    line: int


class QuoteHedge(Tabular):
    """Options held to expiry, cash, and a forward to each expiry from the one before.

    Call it on prices, one an expiry, for its worth at the last expiry. Money that is paid earlier
    earns the rate that the discounts imply. The upper hedge ends at or above the payoff, and is
    bought by whoever sells that. The lower one ends at or below, and is *sold* by whoever buys the
    payoff: so the options that it holds are priced at the bid.

    Attributes
    ----------
    cost : float
        Today, at the widened quotes. It is the bound.
    quoted_cost : float
        At the real quotes.
    options : tuple
        Each has ``expiry``, ``strike``, ``is_call``, ``quantity``, ``price``, ``quoted``,
        ``label`` and ``line``.
    cash : float
        Put aside today.
    ranges : tuple of (float, float)
        The prices at each expiry for which it holds.
    proved : bool
        Whether that was proved, or only sampled.
    """

    def __init__(
        self,
        plan: Plan,
        sign: int,
        widened: Sequence[Slice],
        real: Sequence[Slice],
        ends: tuple[float, float],
    ) -> None:
        self._plan, self._sign, self._slices = plan, sign, widened
        self.cost, self.quoted_cost = (
            sign * (plan.cash + sum(map(option_cost, slices, plan.units))) + 0.0
            for slices in (widened, real)
        )
        self.cash, self.proved = sign * plan.cash + 0.0, plan.proved
        self.ranges = tuple((ends[0] * one.forward, ends[1] * one.forward) for one in widened)
        self.options = tuple(
            Trade(
                one.expiry,
                float(one.strike[i]),
                bool(one.is_call[i]),
                float(sign * units[i]),
                float((one.ask if units[i] > 0 else one.bid)[i]),
                float((quoted.ask if units[i] > 0 else quoted.bid)[i]),
                one.label[i],
                int(one.line[i]),
            )
            for one, quoted, units in zip(widened, real, plan.units, strict=True)
            for i in np.flatnonzero(units)
        )

    def __call__(self, *prices: ArrayLike, exercise: ArrayLike = -1) -> Floats:
        """The worth at the last expiry. `exercise` numbers the expiry at which the holder stops."""
        if len(prices) != len(self._slices):
            raise InputError(f"give {len(self._slices)} prices, one an expiry, not {len(prices)}")
        path, plan = self._path(prices), self._plan
        held: list[Any] = [plan.today, *plan.trading.holdings(path, np.asarray(exercise))]
        total: Any = plan.cash
        for one, units, amount, before, x in zip(
            self._slices, plan.units, held, [np.ones(()), *path], path, strict=False
        ):
            total = total + one.discount * option_payoffs(one, units, x * one.forward)
            total = total + amount * (x - before)
        return np.asarray(self._sign * total / self._slices[-1].discount)

    def forwards(self, *prices: ArrayLike, exercise: ArrayLike = -1) -> Floats:
        """The units bought forward to the next expiry, once these prices are known.

        With no prices, that is today. The forward price is the last price times the ratio of
        today's forwards.
        """
        if len(prices) >= len(self._slices):
            raise InputError(
                f"give at most {len(self._slices) - 1} prices: the last ends the hedge"
            )
        path = self._path(prices)
        held: Any = [self._plan.today, *self._plan.trading.holdings(path, np.asarray(exercise))][-1]
        shape = np.broadcast_shapes(*(x.shape for x in path))
        return np.asarray(np.broadcast_to(held, shape) * self._per_holding(len(prices)))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the trades. Those of the lower hedge are the ones that sell it."""
        write_csv(path, _HEADER, self._trades())

    def _columns(self) -> Columns:
        return dict(zip(_HEADER, zip(*self._trades(), strict=True), strict=True))

    def _trades(self) -> Iterator[list[Any]]:
        def row(**cells: Any) -> list[Any]:
            return [cells.get(name) for name in _HEADER]

        for option in self.options:
            bought = self._sign * option.quantity
            yield row(
                instrument="call" if option.is_call else "put",
                action="buy at ask" if bought > 0 else "sell at bid",
                quantity=bought,
                price=option.price,
                quoted_price=option.quoted,
                expiry=show_expiry(option.expiry),
                strike=option.strike,
                label=option.label,
                line=option.line,
                traded_at="today",
            )
        cash = self._plan.cash
        action = "lend" if cash > 0 else "borrow"
        yield row(instrument="cash", action=action, quantity=cash, price=1, traded_at="today")
        for cells in self._schedule():
            for name in ("quantity", "quantity_at_to_price"):
                cells[name] *= self._sign
            yield row(instrument="forward", **cells)

    def _schedule(self) -> Iterator[dict[str, Any]]:
        """The forwards of the hedge: linear in the price, between the ends of each row."""
        first, today = self._slices[0], self._plan.today * self._per_holding(0)
        yield {"traded_at": "today", "expiry": show_expiry(first.expiry)} | dict.fromkeys(
            ("quantity", "quantity_at_to_price"), today
        )
        for k, by, low, high, left, right, state in self._plan.trading.rows():
            scale, forward = self._per_holding(k + 1), self._slices[by].forward
            yield {
                "traded_at": show_expiry(self._slices[k].expiry),
                "expiry": show_expiry(self._slices[k + 1].expiry),
                "price_at": show_expiry(self._slices[by].expiry),
                "from_price": float(low * forward),
                "to_price": float(high * forward),
                "quantity": float(left * scale),
                "quantity_at_to_price": float(right * scale),
                "state": state,
            }

    def _per_holding(self, k: int) -> float:
        return self._sign / (self._slices[k].discount * self._slices[k].forward)

    def _path(self, prices: Sequence[ArrayLike]) -> list[Floats]:
        path = []
        for k, (given, one, (low, high)) in enumerate(
            zip(prices, self._slices, self.ranges, strict=False)
        ):
            price = checks.finite_array(given, f"S{k + 1}")
            if (outside := (price < low * (1 - 1e-9)) | (price > high * (1 + 1e-9))).any():
                raise InputError(
                    f"the hedge holds for S{k + 1} from {low:.9g} to {high:.9g}, and not at "
                    f"{show(price[outside][0])}; set top or bottom for a wider range"
                )
            path.append(price / one.forward)
        return path

    def __repr__(self) -> str:
        return (
            f"QuoteHedge(cost={self.cost:.8g}, {len(self.options)} options, "
            f"{'proved' if self.proved else 'sampled'} up to {self.ranges[-1][1]:.6g})"
        )


def forward_schedule(hedge: QuoteHedge) -> list[dict[str, Any]]:
    """The hedge's forward trades, one record for each range of prices."""
    return list(hedge._schedule())


def hedge_slices(hedge: QuoteHedge) -> Sequence[Slice]:
    """The quotes of each of the hedge's expiries, after any arbitrage was removed."""
    return hedge._slices
