"""A hedge as its user sees it, and its worth along paths."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints, as_columns, frozen
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._transport.assemble import AssembledProblem
from sparsemc._transport.dates import Date, grid_nodes
from sparsemc._transport.network import CASH, ArcLayer
from sparsemc._transport.superhedge import Superhedge

# An array, or a tuple of arrays at a date with one marginal for each asset. The caller knows which,
# and a union would make every use of it need a cast.
PerAsset: TypeAlias = Any

# From the nodes of paths at each date, their states at each date but the last.
Tracker: TypeAlias = Callable[[list[Ints]], list[Ints]]

_NO_STATE = -1  # where a path is after a forbidden move
_NEVER = -1  # the date at which a holder stops who goes on to the end


class _Leg(NamedTuple):
    """What is needed to follow a path into one date."""

    date: Date
    static: Floats  # (N,): what the date's options pay at each node
    may_stop: bool  # if so, each node has two moves: go on, and then stop
    memory: Ints  # as in `ArcLayer`
    after: Ints | None  # as in `ArcLayer`
    constraints: Floats  # the table of what the positions in the constraints pay

    def move(self, node: Ints, stops: np.ndarray) -> Ints:
        return np.asarray(2 * node + stops) if self.may_stop else node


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

    points: tuple[PerAsset, ...]
    static: tuple[PerAsset, ...]
    holdings: tuple[Floats, ...]
    cost: float
    states: tuple[Floats, ...]
    memories: tuple[Floats, ...]
    positions: Floats
    _legs: tuple[_Leg, ...]
    _times: Floats
    _tracker: Tracker | None = field(
        default=None, kw_only=True
    )  # it replaces the tables of the legs

    def __call__(self, *path: ArrayLike, exercise: ArrayLike | None = None) -> Floats:
        """The worth at the last date. The prices broadcast, and must be points of the grids.

        With a right to stop, `exercise` is the date at which the holder does so on each path, the
        last by default; the hedge covers all that is paid up to then.
        """
        if len(path) != len(self._legs):
            raise InputError(
                f"the hedge takes {len(self._legs)} prices, one a date, not {len(path)}"
            )
        nodes = [grid_nodes(leg.date, path[k], k) for k, leg in enumerate(self._legs)]
        stop_dates = self._stop_dates(exercise)
        try:
            np.broadcast_shapes(stop_dates.shape, *(node.shape for node in nodes))
        except ValueError:
            raise InputError("the prices of the dates must have shapes that broadcast") from None

        tracked = [] if self._tracker is None else self._tracker(nodes)
        state = np.zeros((), np.int64)
        payments = []
        for k, (leg, node) in enumerate(zip(self._legs, nodes, strict=True)):
            move = leg.move(node, stop_dates == k)
            row = leg.memory[state]
            rows, columns = leg.constraints.shape  # either may be 1
            paid = leg.constraints[row % rows, move % columns]
            if k:
                change = leg.date.grid[node] - as_columns(self.states[k - 1])[state]
                paid = paid + (as_columns(self.holdings[k - 1])[state] * change).sum(axis=-1)
            # After a forbidden move there is no state, and only the options pay.
            lost = state == _NO_STATE
            payments.append(leg.static[node] + np.where(lost, 0, paid))
            if k < len(tracked):
                state = tracked[k]
            elif leg.after is not None:
                state = np.where(lost, _NO_STATE, leg.after[row, move])
        # The sum runs backwards, as the induction did, so that its rounding is covered.
        return sum(reversed(payments))  # type: ignore[return-value]

    def _stop_dates(self, exercise: ArrayLike | None) -> Ints:
        """The index of the date at which the holder stops on each path."""
        if exercise is None:
            return np.array(_NEVER)
        times = checks.finite_array(exercise, "exercise")
        distinct, owners = np.unique(times, return_inverse=True)
        indices = np.array([date_index(time, self._times) for time in distinct])
        early_dates = [k for k, leg in enumerate(self._legs) if leg.may_stop]
        for k in indices:
            holds_to_the_end = bool(early_dates) and k > early_dates[-1]
            if k not in early_dates and not holds_to_the_end:
                raise InputError(f"the payoff gives no right to stop at {self._times[k]:g}")
        return np.asarray(indices[owners]).reshape(times.shape)

    def __repr__(self) -> str:
        sizes = " x ".join(str(len(leg.static)) for leg in self._legs)
        return f"Hedge(cost={self.cost:.10g}, {sizes} prices)"


def given_points(hedge: Hedge) -> list[Floats]:
    """Each date's prices as the user gave them, which is how couplings are indexed."""
    return [leg.date.given for leg in hedge._legs]


def hedge_times(hedge: Hedge) -> Floats:
    return hedge._times


def public_hedge(
    dates: list[Date], times: Floats, problem: AssembledProblem, superhedge: Superhedge, sign: int
) -> Hedge:
    """`sign` is -1 for a lower bound, whose superhedge is that of the negated payoff."""
    steps = problem.network.steps
    positions = _signed(sign, superhedge.positions)
    points = []
    static = []
    legs = []
    for k, date in enumerate(dates):
        options = _option_payments(date, problem.instruments.atoms[k], positions)
        options[0] = options[0] + (positions[CASH] if k == 0 else 0.0)
        points.append(_per_asset([factor.points for factor in date.factors]))
        static.append(_per_asset(options))
        legs.append(_leg(date, steps[k], options, positions))

    return Hedge(
        points=tuple(points),
        static=tuple(static),
        holdings=tuple(_public_array(_signed(sign, held)) for held in superhedge.holdings[1:]),
        cost=sign * superhedge.cost + 0.0,
        states=tuple(_public_array(step.x) for step in steps[1:]),
        memories=tuple(map(frozen, problem.graph.memories)),
        positions=frozen(positions[problem.instruments.constraints] / problem.constraint_sizes),
        _legs=tuple(legs),
        _times=times,
    )


def tracked_hedge(
    dates: list[Date],
    times: Floats,
    *,
    static: list[Floats],
    holdings: list[Floats],
    cost: float,
    states: list[Floats],
    memories: list[Floats],
    tracker: Tracker,
) -> Hedge:
    """A hedge on one asset with no constraints, whose `tracker` finds its states on a path."""
    legs = []
    for date, paid, count in zip(dates, static, [1, *map(len, states)], strict=True):
        one_row = np.broadcast_to(np.int64(0), count)
        legs.append(_Leg(date, paid, False, one_row, None, np.zeros((1, 1))))
    return Hedge(
        points=tuple(_public_array(date.grid) for date in dates),
        static=tuple(map(frozen, static)),
        holdings=tuple(map(frozen, holdings)),
        cost=cost,
        states=tuple(states),
        memories=tuple(memories),
        positions=frozen(np.zeros(0)),
        _legs=tuple(legs),
        _times=times,
        _tracker=tracker,
    )


def _option_payments(date: Date, atoms: list[Ints | None], positions: Floats) -> list[Floats]:
    """What the options on each factor of a date pay at its points."""
    return [
        np.zeros(len(factor.points)) if instruments is None else positions[instruments]
        for factor, instruments in zip(date.factors, atoms, strict=True)
    ]


def _leg(date: Date, step: ArcLayer, options: list[Floats], positions: Floats) -> _Leg:
    at_nodes = [paid[places] for paid, places in zip(options, date.places, strict=True)]
    static = np.sum(at_nodes, axis=0)
    constraints = np.zeros((1, 1))
    for instrument, table in step.exotics.items():
        if instrument != CASH:
            constraints = constraints + positions[instrument] * table
    may_stop = len(step.y) > len(static)
    return _Leg(date, static, may_stop, step.memory, step.after, constraints)


def _signed(sign: int, amounts: Floats) -> Floats:
    return sign * amounts + 0.0  # the sum turns -0.0 into 0.0


def _per_asset(parts: list[Floats]) -> PerAsset:
    arrays = tuple(_public_array(as_columns(part)) for part in parts)
    return arrays[0] if len(arrays) == 1 else arrays


def _public_array(columns: Floats) -> Floats:
    """A read-only copy, which is flat if there is one column."""
    return frozen(np.array(columns[:, 0] if columns.shape[1] == 1 else columns))
