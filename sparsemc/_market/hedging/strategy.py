"""What either method finds: a hedge from above, in x = S / forward and today's money."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._transport.envelope import line_holdings


class Row(NamedTuple):
    """A holding from one expiry to the next, linear over a range of x, in some state."""

    expiry: int
    by: int  # the expiry whose price sets it
    low: float
    high: float
    first: float
    last: float
    state: str


class Trading(Protocol):
    def holdings(self, path: Sequence[Floats], stop: Ints) -> list[Floats]:
        """What is held after each date of a path, if the holder stops at the date `stop`."""

    def rows(self) -> Iterator[Row]: ...


class Plan(NamedTuple):
    units: list[Floats]  # of each quote of each expiry
    cash: float
    today: float  # the holding until the first expiry
    trading: Trading
    proved: bool


class Model(NamedTuple):
    """A martingale that fits the quotes: its grids, its joint laws, and the payoff's mean."""

    grids: list[Floats]
    masses: list[Floats]
    couplings: list[Sparse]
    earned: tuple[float, float]  # with the doubt about it


def slope_today(x: Floats, needs: Floats) -> float:
    """The slope at 1 of the concave envelope of what increasing prices x need."""
    slope, zero, free = np.zeros((1, 1)), np.zeros(1, np.int64), np.ones((1, len(x)), np.bool_)
    line = (needs[None].copy(), zero, free, zero, np.ones((1, 1)), x[None].copy())
    line_holdings(*line, 0, 1, np.full(1, np.inf), slope, np.zeros((1, 2), np.int64))
    return float(slope[0, 0])
