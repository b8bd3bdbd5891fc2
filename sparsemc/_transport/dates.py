"""What is known at each date of a transport problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, kron

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints, Sparse, as_columns, frozen
from sparsemc._base.errors import InputError, NotInConvexOrder
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.line import SortedPair
from sparsemc._order.verdict import require_order


class FreeDate:
    """A date at which no marginal is known, and the price is one of `points`.

    Parameters
    ----------
    points : array_like, shape (N,) or (N, d)

    Examples
    --------
    >>> marginals = [sm.Measure([0.5]), sm.FreeDate(np.linspace(0, 1, 5)), sm.Measure([0, 1])]
    >>> touch = sm.payoffs.Lookback(lambda last, top: top >= 0.75)
    >>> round(sm.mot_bound(marginals, touch).value, 6)
    0.666667
    """

    def __init__(self, points: ArrayLike) -> None:
        self.points = frozen(checks.points(points, "points"))

    def __repr__(self) -> str:
        return f"FreeDate({len(self.points)} points)"


@dataclass(frozen=True, eq=False)
class Factor:
    """Distinct points ``(n, d)`` in increasing order, with their masses if these are known."""

    points: Floats
    masses: Floats | None
    shares: Sparse  # (given points, n): how a point's mass is shared out among its repeats


@dataclass(frozen=True, eq=False)
class Date:
    """The grid is the product of the factors: one for a joint law, or one an asset."""

    factors: tuple[Factor, ...]
    shape: tuple[int, ...]  # of one price, as payoffs see it

    @property
    def places(self) -> Ints:
        """``(factors, N)``: each node's place in each factor."""
        sizes = [len(factor.points) for factor in self.factors]
        return np.indices(sizes).reshape(len(sizes), -1)

    @property
    def grid(self) -> Floats:
        return np.hstack([f.points[at] for f, at in zip(self.factors, self.places, strict=True)])

    @property
    def shares(self) -> Sparse:
        return reduce(lambda a, b: kron(a, b, format="csr"), (f.shares for f in self.factors))

    @property
    def given(self) -> Floats:
        """The points as the user gave them, repeats included."""
        parts = [factor.points[factor.shares.indices] for factor in self.factors]
        places = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        points = np.hstack([part[at] for part, at in zip(parts, places, strict=True)])
        return points.reshape(-1, *self.shape)

    @property
    def law(self) -> Measure | None:
        """The joint law, if it is known."""
        first = self.factors[0]
        if len(self.factors) > 1 or first.masses is None:
            return None
        return Measure(first.points.reshape(-1, *self.shape), first.masses)


def checked_dates(marginals: Sequence[Any]) -> list[Date]:
    dates = [_date(given, f"marginals[{k}]") for k, given in enumerate(marginals)]
    if not dates:
        raise InputError("marginals is empty; give one a date")
    for k, date in enumerate(dates):
        if date.shape != dates[0].shape:
            raise InputError(
                f"a price has shape {dates[0].shape} in marginals[0] and {date.shape} in "
                f"marginals[{k}]; every date must have the same assets"
            )
    return dates


def _date(given: Any, name: str) -> Date:
    if isinstance(given, Measure | FreeDate):
        return Date((distinct_points(given),), given.points.shape[1:])
    parts = list(given) if isinstance(given, tuple | list) else []
    if not parts or not all(
        isinstance(part, Measure | FreeDate) and part.points[0].size == 1 for part in parts
    ):
        raise InputError(
            f"{name} must be a Measure, a tuple of Measures on the line (one an asset) or a "
            f"FreeDate, not {given!r:.80}; quantize_in_order makes Measures of other laws"
        )
    count = math.prod(len(part.points) for part in parts)
    require_memory(200.0 * count * len(parts), f"the {count:,} prices of {name}", "use fewer")
    return Date(tuple(map(distinct_points, parts)), (len(parts),))


def distinct_points(given: Measure | FreeDate) -> Factor:
    points, owners = np.unique(as_columns(given.points) + 0.0, axis=0, return_inverse=True)
    owners, known = owners.ravel(), isinstance(given, Measure)
    weights = given.weights if isinstance(given, Measure) else np.ones(len(owners))
    masses = np.bincount(owners, weights).astype(float)
    shares = weights / np.where(masses > 0, masses, 1)[owners]
    matrix = csr_array((shares, owners, np.arange(len(owners) + 1)))
    return Factor(frozen(points), masses if known else None, matrix)


def require_ordered(dates: list[Date]) -> None:
    """Raise unless each asset's known laws, and the known joint laws, increase in convex order."""
    problem, shape = "no martingale has these marginals", dates[0].shape
    for asset in range(math.prod(shape)):
        known = [(k, law) for k, date in enumerate(dates) if (law := _asset(date, asset))]
        for (k, a), (later, b) in pairwise(known):
            try:
                require_order(a, b, (k, later), problem + f" for asset {asset}" * len(shape))
            except NotInConvexOrder as error:
                if shape:
                    error.witness = _OfAsset(error.witness, asset)
                raise
    if math.prod(shape) > 1:
        known = [(k, law) for k, date in enumerate(dates) if (law := date.law)]
        for (k, a), (later, b) in pairwise(known):
            require_order(a, b, (k, later), problem)


def first_couplings(dates: list[Date]) -> list[Sparse] | None:
    """For one asset with all its laws known: the first law as a row, then a coupling a step.

    They are martingale couplings if the laws are in order.
    """
    laws = [law for date in dates if (law := date.law) and law.dimension == 1]
    if len(laws) < len(dates):
        return None
    return [
        csr_array(laws[0].weights[None]),
        *(SortedPair(*pair).coupling() for pair in pairwise(laws)),
    ]


def _asset(date: Date, asset: int) -> Measure | None:
    factor, column = (date.factors[asset], 0) if len(date.factors) > 1 else (date.factors[0], asset)
    return None if factor.masses is None else Measure(factor.points[:, column], factor.masses)


@dataclass(frozen=True)
class _OfAsset:
    """A function of one asset, as a function of all."""

    f: Any
    asset: int

    def __call__(self, x: ArrayLike) -> Any:
        return self.f(np.asarray(x, dtype=float)[..., self.asset])
