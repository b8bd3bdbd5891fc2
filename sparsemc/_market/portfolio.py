"""A portfolio of quoted options, and the least that it can pay. No solver is involved.

Let x = S / forward, and let ``g[t](x)`` be what the options of expiry t pay, in today's money.
Backwards from the last expiry, define

    V[t] = the convex envelope of g[t] + V[t + 1],

which is the greatest convex function below that sum. Before expiry t, sell forward the slope of
V[t] at the latest x. A convex function lies above its tangents, so the options and forwards then
pay at least ``V[0](1)`` on every path: this is a semi-static subhedge. All these functions are
linear between the nodes of the grid, so the bound holds at every price in its range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._market.expiries import Expiry
from sparsemc._market.slices import Slice


class Leg(NamedTuple):
    """Options bought at the ask if `quantity` is positive, and otherwise sold at the bid."""

    expiry: Expiry
    strike: float
    is_call: bool
    quantity: float
    price: float
    label: str
    line: int


class _ConvexEnvelope(NamedTuple):
    """A convex function that is linear between its corners."""

    corners: Floats
    values: Floats

    def at(self, x: Floats | float) -> Floats:
        return np.asarray(np.interp(x, self.corners, self.values))

    def slope(self, x: Floats) -> Floats:
        """Return the slope at x, which at a corner is the one to its left."""
        slopes = np.diff(self.values) / np.diff(self.corners)
        return slopes[np.searchsorted(self.corners[1:-1], x)]


class Portfolio:
    """Options held to expiry, with trades in the forward that cost nothing.

    Attributes
    ----------
    legs : tuple of Leg
        The largest trade first.
    cost : float
        Of the options, at their asks and bids.
    floor : float
        The least that options and forwards pay together, in today's money, at any prices in range.
    """

    def __init__(self, slices: Sequence[Slice], quantities: Sequence[Floats], grid: Floats) -> None:
        self._slices = slices
        self._quantities = quantities
        legs = []
        for quotes, held in zip(slices, quantities, strict=True):
            legs += _legs(quotes, held)
        self.legs = tuple(sorted(legs, key=lambda leg: -abs(leg.quantity * leg.price)))
        self.cost = float(sum(leg.quantity * leg.price for leg in legs))
        self._envelopes = self._build_envelopes(grid)
        self.floor = float(self._envelopes[0].at(1.0))

    @property
    def profit(self) -> float:
        """The profit that is certain, in today's money."""
        return self.floor - self.cost

    def __call__(self, *prices: ArrayLike) -> Floats:
        """Return what is paid, in today's money, on paths that have one price for each expiry."""
        if len(prices) != len(self._slices):
            raise InputError(f"give {len(self._slices)} prices, one an expiry, not {len(prices)}")
        total = np.zeros(())
        previous_x = np.ones(())
        for t, price in enumerate(prices):
            x = checks.finite_array(price, f"price {t + 1}") / self._slices[t].forward
            sold_forward = self._envelopes[t].slope(previous_x)
            total = total + self._option_payoff(t, x) - sold_forward * (x - previous_x)
            previous_x = x
        return total

    def _build_envelopes(self, grid: Floats) -> list[_ConvexEnvelope]:
        """Return V[t] for each expiry t."""
        envelopes = []
        continuation = np.zeros(len(grid))
        for t in reversed(range(len(self._slices))):
            envelope = _convex_envelope(grid, self._option_payoff(t, grid) + continuation)
            envelopes.append(envelope)
            continuation = envelope.at(grid)
        return envelopes[::-1]

    def _option_payoff(self, t: int, x: Floats) -> Floats:
        """Return g[t](x)."""
        quotes = self._slices[t]
        held = self._quantities[t]
        total = np.zeros(np.shape(x))
        for i in np.flatnonzero(held):
            above_strike = quotes.forward * x - quotes.strike[i]
            exercise_value = above_strike if quotes.is_call[i] else -above_strike
            total += held[i] * np.maximum(exercise_value, 0)
        return quotes.discount * total

    def __repr__(self) -> str:
        return f"Portfolio({len(self.legs)} options, certain profit {self.profit:.6g})"


def _legs(quotes: Slice, held: Floats) -> list[Leg]:
    return [
        Leg(
            expiry=quotes.expiry,
            strike=float(quotes.strike[i]),
            is_call=bool(quotes.is_call[i]),
            quantity=float(held[i]),
            price=float(quotes.ask[i] if held[i] > 0 else quotes.bid[i]),
            label=quotes.label[i],
            line=int(quotes.line[i]),
        )
        for i in np.flatnonzero(held)
    ]


def _convex_envelope(x: Floats, y: Floats) -> _ConvexEnvelope:
    corners = envelope_corners(x, y)
    return _ConvexEnvelope(x[corners], y[corners])


def envelope_corners(x: Floats, y: Floats) -> Ints:
    """Return the points at which the greatest convex function below them bends. x increases.

    This is Andrew's monotone chain. `_numerics.broken_line` has it as a kernel, which is not used
    here because nothing else in the search for arbitrage needs Numba, which is slow to import.
    """
    hull: list[tuple[float, float, int]] = []
    for index, (new_x, new_y) in enumerate(zip(x.tolist(), y.tolist(), strict=True)):
        while len(hull) > 1:
            before_x, before_y, _ = hull[-2]
            last_x, last_y, _ = hull[-1]
            # The slopes on either side of the last corner, each multiplied by both widths.
            incoming = (last_y - before_y) * (new_x - last_x)
            outgoing = (new_y - last_y) * (last_x - before_x)
            if incoming < outgoing:
                break
            hull.pop()
        hull.append((new_x, new_y, index))
    return np.array([index for _, _, index in hull])
