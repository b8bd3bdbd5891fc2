"""The one map from the martingale X to the price S, and from a payment to its worth today.

At the time with index k, ``S = growth[k] * X``, and a payment is worth ``discounts[k]`` times its
amount. With cash dividends, ``S = growth[k] * X - shifts[k]``, floored at 0, where the shift is the
past dividends, grown to that time. Every engine goes through `prices` and `states`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats, Ints


@dataclass(frozen=True)
class ForwardMap:
    """The map at some times.

    Attributes
    ----------
    growth : ndarray, shape (times, *shape of a state)
        ``dS / dX`` for each asset.
    discounts : ndarray, shape (times,)
    shifts : ndarray like `growth`, or None
        None if there are no cash dividends.
    """

    growth: Floats
    discounts: Floats
    shifts: Floats | None = None

    @classmethod
    def identity(cls, times: int, shape: tuple[int, ...] = ()) -> "ForwardMap":
        """No interest and no dividends: S is X, and nothing is discounted."""
        return cls(np.ones((times, *shape)), np.ones(times))

    def prices(self, k: int, states: Floats) -> Floats:
        """S at time k. For a vector model, the assets lie along the last axis."""
        return self.after_dividends(k, states * self.growth[k])

    def after_dividends(self, k: int, cum_prices: Floats) -> Floats:
        """S at time k, from ``growth * X``."""
        if self.shifts is None:
            return np.asarray(cum_prices)
        return np.asarray(np.maximum(cum_prices - self.shifts[k], 0.0))

    def curve(self, state: Floats) -> Floats:
        """S at all the times, as ``(times, d)``, for one state ``(d,)``: its forward curve."""
        cum_prices = state * self.growth.reshape(len(self.growth), -1)
        if self.shifts is None:
            return np.asarray(cum_prices)
        return np.asarray(np.maximum(cum_prices - self.shifts.reshape(len(self.growth), -1), 0.0))

    def states(self, k: int, prices: Floats) -> Floats:
        """X at time k: the inverse of `prices`, where that is not floored."""
        cum_prices = prices if self.shifts is None else prices + self.shifts[k]
        return np.asarray(cum_prices / self.growth[k])

    def asset(self, a: int) -> "ForwardMap":
        """The map of one asset alone, as a scalar."""
        times = len(self.growth)
        shifts = None if self.shifts is None else self.shifts.reshape(times, -1)[:, a]
        return ForwardMap(self.growth.reshape(times, -1)[:, a], self.discounts, shifts)

    def at(self, indices: Sequence[int] | Ints | slice) -> "ForwardMap":
        """The map at some of its times."""
        chosen = indices if isinstance(indices, slice) else np.asarray(indices)
        shifts = None if self.shifts is None else self.shifts[chosen]
        return ForwardMap(self.growth[chosen], self.discounts[chosen], shifts)
