"""A hedge as its user sees it, and its worth along paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Ints, as_columns, frozen, show
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._transport.assemble import Assembled
from sparsemc._transport.dates import Date
from sparsemc._transport.network import CASH
from sparsemc._transport.superhedge import Superhedge


class _Leg(NamedTuple):
    """What following a path into one date needs of its `ArcLayer`."""

    date: Date
    static: Floats  # (N,)
    choices: int  # moves a node
    memory: Ints
    after: Ints | None
    exotic: Floats  # the table of what the positions in constraints pay


@dataclass(frozen=True, eq=False, repr=False)
class Hedge:
    """Options at each date, positions in the constraints, and a holding in the assets at each step.

    Call it on paths for its worth at the last date. With two dates that is
    ``static[0][i] + static[1][j] + holdings[0][i] * (y_j - x_i)``.

    Attributes
    ----------
    points : tuple
        The distinct prices at each date, in increasing order. Where a date has one marginal an
        asset, its entry here and in `static` is a tuple with an array for each asset.
    static : tuple
        What the options of each date pay at those prices. The first date's includes the cash.
    holdings : tuple of ndarray
        The units of the assets that are held over each step, in each state at its start.
    cost : float
        The price today: the options under the marginals, and the constraints at bid or ask. If
        drift is allowed, also that allowance times each step's largest holding.
    states, memories : tuple of ndarray
        Each state's price, and the payoff's memory there: one row a state, as in `holdings`.
    positions : ndarray
        The units that are bought of each constraint's payoff.
    """

    points: tuple[Any, ...]
    static: tuple[Any, ...]
    holdings: tuple[Floats, ...]
    cost: float
    states: tuple[Floats, ...]
    memories: tuple[Floats, ...]
    positions: Floats
    _legs: tuple[_Leg, ...]
    _times: Floats

    def __call__(self, *path: ArrayLike, exercise: ArrayLike | None = None) -> Floats:
        """The worth at the last date. The prices broadcast, and must be points of the grids.

        With a right to stop, `exercise` is the date at which the holder does so on each path, the
        last by default; the hedge covers all that is paid up to then.
        """
        if len(path) != len(self._legs):
            raise InputError(
                f"the hedge takes {len(self._legs)} prices, one a date, not {len(path)}"
            )
        nodes = [
            grid_nodes(leg.date, x, k)
            for k, (leg, x) in enumerate(zip(self._legs, path, strict=True))
        ]
        stops = self._stops(exercise)
        try:
            np.broadcast_shapes(stops.shape, *(node.shape for node in nodes))
        except ValueError:
            raise InputError("the prices of the dates must have shapes that broadcast") from None
        state, parts = np.zeros((), np.int64), []
        for k, (leg, node) in enumerate(zip(self._legs, nodes, strict=True)):
            move, row = node * leg.choices + (stops == k) * (leg.choices - 1), leg.memory[state]
            paid = leg.exotic[row % len(leg.exotic), move % leg.exotic.shape[1]]
            if k:
                change = leg.date.grid[node] - as_columns(self.states[k - 1])[state]
                paid = paid + (as_columns(self.holdings[k - 1])[state] * change).sum(axis=-1)
            parts.append(leg.static[node] + np.where(state < 0, 0, paid))
            if leg.after is not None:  # after a forbidden move there is no state, and no trading
                state = np.where(state < 0, -1, leg.after[row, move])
        return sum(reversed(parts))  # type: ignore[return-value]

    def _stops(self, exercise: ArrayLike | None) -> Ints:
        if exercise is None:
            return np.array(-1)
        dates = checks.finite_array(exercise, "exercise")
        distinct, owners = np.unique(dates, return_inverse=True)
        places = np.array([date_index(date, self._times) for date in distinct])
        early = [k for k, leg in enumerate(self._legs) if leg.choices > 1]
        for k in places:
            if k not in early and (not early or k < early[-1]):
                raise InputError(f"the payoff gives no right to stop at {self._times[k]:g}")
        return np.asarray(places[owners]).reshape(dates.shape)

    def __repr__(self) -> str:
        sizes = " x ".join(str(len(leg.static)) for leg in self._legs)
        return f"Hedge(cost={self.cost:.10g}, {sizes} prices)"


def given_points(hedge: Hedge) -> list[Floats]:
    """Each date's prices as the user gave them, which is how couplings are indexed."""
    return [leg.date.given for leg in hedge._legs]


def public_hedge(
    dates: list[Date], times: Floats, problem: Assembled, found: Superhedge, sign: int
) -> Hedge:
    steps, positions = problem.network.steps, sign * found.positions + 0.0
    points: list[Any] = []
    static: list[Any] = []
    legs = []
    for k, (date, step, atoms) in enumerate(zip(dates, steps, problem.atoms, strict=True)):
        pays = [
            np.zeros(len(factor.points)) if rows is None else positions[rows]
            for factor, rows in zip(date.factors, atoms, strict=True)
        ]
        pays[0] = pays[0] + positions[CASH] * (k == 0)
        for shown, parts in ((points, [f.points for f in date.factors]), (static, pays)):
            parts = [_flat(as_columns(part)) for part in parts]
            shown.append(parts[0] if len(parts) == 1 else tuple(parts))
        total = np.sum([part[at] for part, at in zip(pays, date.places, strict=True)], axis=0)
        tables = (positions[row] * table for row, table in step.exotics.items() if row != CASH)
        exotic = sum(tables, np.zeros((1, 1)))
        legs.append(_Leg(date, total, len(step.y) // len(total), step.memory, step.after, exotic))
    return Hedge(
        tuple(points),
        tuple(static),
        tuple(_flat(sign * holding + 0.0) for holding in found.holdings[1:]),
        sign * found.cost + 0.0,
        tuple(_flat(step.x) for step in steps[1:]),
        tuple(map(frozen, problem.memories)),
        frozen(positions[problem.exotics] / problem.sizes),
        tuple(legs),
        times,
    )


def _flat(columns: Floats) -> Floats:
    return frozen(np.array(columns[:, 0] if columns.shape[1] == 1 else columns))


def grid_nodes(date: Date, value: ArrayLike, k: int) -> Ints:
    """The places of prices in a date's grid."""
    prices, d = checks.finite_array(value, f"x{k}"), date.shape[0] if date.shape else 1
    if not date.shape or (d == 1 and prices.shape[-1:] != (1,)):
        prices = prices[..., None]
    if prices.shape[-1:] != (d,):
        raise InputError(
            f"x{k} must have {d} assets on its last axis, and has shape {prices.shape}"
        )
    nodes = np.zeros(prices.shape[:-1], np.int64)
    for factor, own in zip(date.factors, np.split(prices, len(date.factors), -1), strict=True):
        points = factor.points
        if points.shape[1] == 1:
            index = np.searchsorted((points[1:, 0] + points[:-1, 0]) / 2, own[..., 0])
        else:
            scale = np.ptp(points, axis=0) + (np.ptp(points, axis=0) == 0)
            index = np.asarray(KDTree(points / scale).query(own / scale)[1])
        room = 64 * EPS * (np.abs(own) + np.median(np.abs(points), axis=0))
        if (off := (np.abs(points[index] - own) > room).any(axis=-1)).any():
            raise InputError(
                f"the hedge is defined on the marginals' points, and {show(own[off][0])} "
                f"is not one at date {k}; the nearest is {show(points[index][off][0])}"
            )
        nodes = nodes * len(points) + index
    return nodes
