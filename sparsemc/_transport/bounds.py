"""Model-free bounds from marginals: the public functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, overload

from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.executors import ExecutorLike, ordered_map
from sparsemc._chain.chain import Chain
from sparsemc._transport.constraints import Constraint, PayoffLike
from sparsemc._transport.dates import Marginal
from sparsemc._transport.problem import AllowedMoves, TransportRequest, solve_sides
from sparsemc._transport.result import Bound, Bounds

T = TypeVar("T")


@overload
def mot_bound(
    marginals: Sequence[Marginal] | Chain,
    payoff: PayoffLike,
    side: str = ...,
    *,
    constraints: Sequence[Constraint] = ...,
    allowed: AllowedMoves = ...,
    drift: float = ...,
    times: ArrayLike | None = ...,
    max_states: int | None = ...,
    time_limit: float | None = ...,
    executor: ExecutorLike | None = ...,
) -> Bound: ...


@overload
def mot_bound(
    marginals: Sequence[Marginal] | Chain,
    payoff: Sequence[PayoffLike],
    side: str = ...,
    *,
    constraints: Sequence[Constraint] = ...,
    allowed: AllowedMoves = ...,
    drift: float = ...,
    times: ArrayLike | None = ...,
    max_states: int | None = ...,
    time_limit: float | None = ...,
    executor: ExecutorLike | None = ...,
) -> list[Bound]: ...


def mot_bound(
    marginals: Sequence[Marginal] | Chain,
    payoff: PayoffLike | Sequence[PayoffLike],
    side: str = "upper",
    *,
    constraints: Sequence[Constraint] = (),
    allowed: AllowedMoves = None,
    drift: float = 0.0,
    times: ArrayLike | None = None,
    max_states: int | None = None,
    time_limit: float | None = None,
    executor: ExecutorLike | None = None,
) -> Bound | list[Bound]:
    """The largest or least expectation of a payoff over all martingales with these marginals.

    Parameters
    ----------
    marginals : sequence, or Chain
        One a date: a Measure, a tuple of Measures on the line (one an asset), or a `FreeDate`. A
        Chain gives its own marginals and times.
    payoff : Payoff or callable, or a list of them
        A plain function takes one price a date. With a right to stop there is only an upper bound.
    side : {"upper", "lower"}
    constraints : sequence of Constraint
        Other prices that a model must fit.
    allowed : callable or sequence of them, optional
        ``allowed(x, y)`` is False for a move that is forbidden: at every step, or one a step.
    drift : float
        Relaxes the martingale condition to ``E |E[X_(k+1) | past] - X_k| <= drift`` at each step,
        summed over the assets. For sampled marginals, which are seldom in order.
    times : sequence of float, optional
        The dates, as the payoffs name them. 0, 1, ... by default.
    max_states : int, optional
        About how many states (price, memory) a date may keep before close values of a running
        sum or extreme are merged. By default they are exact up to 20,000 states in all.
    time_limit : float, optional
        After this many seconds, the best bound so far is returned, with its gap.
    executor : concurrent.futures.Executor, optional
        Each payoff of a list is one task for it.

    Returns
    -------
    Bound, or a list of them

    Raises
    ------
    NotInConvexOrder
        If no martingale has these marginals.
    NoModelFits
        If none meets the other terms. It holds the arbitrage.

    Examples
    --------
    >>> mu, nu = sm.Measure([-1, 1]), sm.Measure([-3, -1, 1, 3])
    >>> bound = sm.mot_bound([mu, nu], lambda x, y: abs(y - x))
    >>> round(bound.value, 9), bound.gap < 1e-9
    (2.0, True)
    """
    checks.choice(side, "side", ("upper", "lower"))
    request = TransportRequest(
        marginals, [side], constraints, allowed, drift, times, max_states, time_limit
    )
    return _for_each_payoff(partial(_one_side, request), payoff, executor)


@overload
def mot_bounds(
    marginals: Sequence[Marginal] | Chain,
    payoff: PayoffLike,
    *,
    constraints: Sequence[Constraint] = ...,
    allowed: AllowedMoves = ...,
    drift: float = ...,
    times: ArrayLike | None = ...,
    max_states: int | None = ...,
    time_limit: float | None = ...,
    executor: ExecutorLike | None = ...,
) -> Bounds: ...


@overload
def mot_bounds(
    marginals: Sequence[Marginal] | Chain,
    payoff: Sequence[PayoffLike],
    *,
    constraints: Sequence[Constraint] = ...,
    allowed: AllowedMoves = ...,
    drift: float = ...,
    times: ArrayLike | None = ...,
    max_states: int | None = ...,
    time_limit: float | None = ...,
    executor: ExecutorLike | None = ...,
) -> list[Bounds]: ...


def mot_bounds(
    marginals: Sequence[Marginal] | Chain,
    payoff: PayoffLike | Sequence[PayoffLike],
    *,
    constraints: Sequence[Constraint] = (),
    allowed: AllowedMoves = None,
    drift: float = 0.0,
    times: ArrayLike | None = None,
    max_states: int | None = None,
    time_limit: float | None = None,
    executor: ExecutorLike | None = None,
) -> Bounds | list[Bounds]:
    """Both sides of `mot_bound`, as `Bounds`, or a list of them. They share the time limit."""
    request = TransportRequest(
        marginals, ["lower", "upper"], constraints, allowed, drift, times, max_states, time_limit
    )
    return _for_each_payoff(partial(_both_sides, request), payoff, executor)


def _for_each_payoff(
    solve: Callable[[object], T], payoff: object, executor: ExecutorLike | None
) -> T | list[T]:
    """One result for one payoff, and a list for a list."""
    if isinstance(payoff, list | tuple):
        return ordered_map(solve, payoff, executor, "bounds")
    if executor is None:
        return solve(payoff)
    return ordered_map(solve, [payoff], executor, "bounds")[0]


def _one_side(request: TransportRequest, payoff: object) -> Bound:
    (bound,) = solve_sides(request, payoff)
    return bound


def _both_sides(request: TransportRequest, payoff: object) -> Bounds:
    lower, upper = solve_sides(request, payoff)
    return Bounds(lower, upper)
