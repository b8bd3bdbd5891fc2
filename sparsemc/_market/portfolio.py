"""A portfolio of quoted options, and the least that it can pay. No solver is involved.

With ``x = S / forward``, let ``g[t](x)`` be today's worth of what the options of expiry t pay.
Backwards from the last expiry, let ``V[t]`` be the convex envelope of ``g[t] + V[t + 1]``. Selling
forward, before each expiry, the slope of its V at the latest x leaves at least ``V[0](1)`` on every
path. All these functions are linear between nodes, so this holds at every price in the range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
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
        self._slices, self._quantities = slices, quantities
        legs = [
            Leg(
                one.expiry,
                float(one.strike[i]),
                bool(one.is_call[i]),
                float(held[i]),
                float(one.ask[i] if held[i] > 0 else one.bid[i]),
                one.label[i],
                int(one.line[i]),
            )
            for one, held in zip(slices, quantities, strict=True)
            for i in np.flatnonzero(held)
        ]
        self.legs = tuple(sorted(legs, key=lambda leg: -abs(leg.quantity * leg.price)))
        self.cost = float(sum(leg.quantity * leg.price for leg in legs))
        self._envelopes: list[tuple[Floats, Floats]] = []
        later = np.zeros(len(grid))
        for t in reversed(range(len(slices))):
            self._envelopes.insert(0, _envelope(grid, self._paid(t, grid) + later))
            later = np.interp(grid, *self._envelopes[0])
        self.floor = float(np.interp(1.0, *self._envelopes[0]))

    @property
    def profit(self) -> float:
        """What is certain, in today's money."""
        return self.floor - self.cost

    def __call__(self, *prices: ArrayLike) -> Floats:
        """What is paid on these paths, one price an expiry, in today's money."""
        if len(prices) != len(self._slices):
            raise InputError(f"give {len(self._slices)} prices, one an expiry, not {len(prices)}")
        total, before = np.zeros(()), np.ones(())
        for t, price in enumerate(prices):
            x = checks.finite_array(price, f"price {t + 1}") / self._slices[t].forward
            corners, values = self._envelopes[t]
            piece = np.searchsorted(corners[1:-1], before)
            slope = (np.diff(values) / np.diff(corners))[piece]
            total, before = total + self._paid(t, x) - slope * (x - before), x
        return total

    def _paid(self, t: int, x: Floats) -> Floats:
        one, held, total = self._slices[t], self._quantities[t], np.zeros(np.shape(x))
        for i in np.flatnonzero(held):
            gain = one.forward * x - one.strike[i]
            total += held[i] * np.maximum(gain if one.is_call[i] else -gain, 0)
        return one.discount * total

    def __repr__(self) -> str:
        return f"Portfolio({len(self.legs)} options, certain profit {self.profit:.6g})"


def _envelope(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The corners of the greatest convex function below these points."""
    hull: list[tuple[float, float]] = []
    for c, w in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            (a, u), (b, v) = hull[-2:]
            if (v - u) * (c - b) < (w - v) * (b - a):
                break
            hull.pop()
        hull.append((c, w))
    corners, values = np.array(hull).T
    return corners, values
