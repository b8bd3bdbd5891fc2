"""Transport bounds and their hedges."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Ints, Sparse, show
from sparsemc._base.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Hedge:
    """European options at each date, and a position in the asset between the dates.

    Its worth at the last date is ``static[0][i] + static[1][j] + holdings[0][i] * (y_j - x_i)``.

    Attributes
    ----------
    points : tuple of ndarray
        The distinct prices at each date, in increasing order.
    static : tuple of ndarray
        What the options of each date pay at those prices.
    holdings : tuple of ndarray
        The units of the asset that are held over each step, in each state at its start.
    cost : float
        The price today: the options, valued under the marginals.
    """

    points: tuple[Floats, ...]
    static: tuple[Floats, ...]
    holdings: tuple[Floats, ...]
    cost: float
    _column: bool = False  # whether prices have shape (..., 1)

    def __call__(self, *path: ArrayLike) -> Floats:
        """The worth at the last date. The prices broadcast, and must be the marginals' points."""
        if len(path) != len(self.points):
            raise InputError(
                f"the hedge takes {len(self.points)} prices, one a date, not {len(path)}"
            )
        i, j = (self._index(k, prices) for k, prices in enumerate(path))
        move = self.points[1][j] - self.points[0][i]
        return self.static[0][i] + (self.static[1][j] + self.holdings[0][i] * move)

    def _index(self, date: int, value: ArrayLike) -> Ints:
        prices, points = checks.finite_array(value, f"x{date}"), self.points[date]
        prices = prices[..., 0] if self._column and prices.shape[-1:] == (1,) else prices
        above = np.searchsorted(points, prices).clip(max=len(points) - 1)
        below = (above - 1).clip(min=0)
        index = np.where(prices - points[below] < points[above] - prices, below, above)
        off = np.abs(points[index] - prices) > 64 * EPS * (
            np.abs(prices) + np.median(np.abs(points))
        )
        if off.any():
            raise InputError(
                f"the hedge is defined on the marginals' points, and {show(prices[off][0])} "
                f"is not one at date {date}; the nearest is {show(points[index[off][0]])}"
            )
        return index

    def __repr__(self) -> str:
        return (
            f"Hedge(cost={self.cost:.10g}, {' x '.join(str(len(p)) for p in self.points)} prices)"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """One end of the range of a payoff's expectation. ``float(bound)`` is its value.

    Attributes
    ----------
    side : {"lower", "upper"}
    value : float
        The cost of the hedge, so a valid bound whatever the solver's tolerance.
    gap : float
        The optimum is within this of `value`: the distance to the coupling's expectation, plus
        the worth, under the hedge, of the coupling's rounding errors.
    coupling : scipy.sparse.csr_array
        The extreme joint law, indexed like the marginals' points.
    hedge : Hedge
        It ends at or above the payoff on every path for "upper", and at or below for "lower".
    """

    side: str
    value: float
    gap: float
    coupling: Sparse
    hedge: Hedge

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Bound({self.side} {self.value:.10g}, gap {self.gap:.1e})"


@dataclass(frozen=True, eq=False)
class Bounds:
    """Both ends of the range."""

    lower: Bound
    upper: Bound
