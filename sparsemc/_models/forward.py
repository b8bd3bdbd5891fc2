"""The one map from the martingale X to the price S, and from a payment to its worth today.

At the time with index k, ``S = growth[k] * X``, and a payment is worth ``discounts[k]`` times its
amount. Every engine goes through `prices` and `states`, so that a map with more terms, such as the
shift of a cash dividend, needs writing only here.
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
    """

    growth: Floats
    discounts: Floats

    @classmethod
    def identity(cls, times: int, shape: tuple[int, ...] = ()) -> "ForwardMap":
        """No interest and no dividends: S is X, and nothing is discounted."""
        return cls(np.ones((times, *shape)), np.ones(times))

    def prices(self, k: int, states: Floats) -> Floats:
        """S at time k. For a vector model, the assets lie along the last axis."""
        return np.asarray(states * self.growth[k])

    def curve(self, state: Floats) -> Floats:
        """S at all the times, as ``(times, d)``, for one state ``(d,)``: its forward curve."""
        return np.asarray(state * self.growth.reshape(len(self.growth), -1))

    def states(self, k: int, prices: Floats) -> Floats:
        """X at time k: the inverse of `prices`."""
        return np.asarray(prices / self.growth[k])

    def asset(self, a: int) -> "ForwardMap":
        """The map of one asset alone, as a scalar."""
        return ForwardMap(self.growth.reshape(len(self.growth), -1)[:, a], self.discounts)

    def at(self, indices: Sequence[int] | Ints | slice) -> "ForwardMap":
        """The map at some of its times."""
        chosen = indices if isinstance(indices, slice) else np.asarray(indices)
        return ForwardMap(self.growth[chosen], self.discounts[chosen])
