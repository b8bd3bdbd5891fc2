"""Model-free bounds from marginals."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sparsemc._base import checks
from sparsemc._base.arrays import Function
from sparsemc._base.executors import ordered_map
from sparsemc._chain.chain import Chain
from sparsemc._transport.constraints import Constraint
from sparsemc._transport.problem import TransportRequest, solve_sides
from sparsemc._transport.result import Bound, Bounds


def mot_bound(
    marginals: Sequence[Any] | Chain,
    payoff: Any,
    side: str = "upper",
    *,
    constraints: Sequence[Constraint] = (),
    allowed: Function | Sequence[Function | None] | None = None,
    drift: float = 0.0,
    times: Sequence[float] | None = None,
    max_states: int | None = None,
    time_limit: float | None = None,
    executor: Any = None,
) -> Any:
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
    given = TransportRequest(
        marginals, [side], constraints, allowed, drift, times, max_states, time_limit
    )
    return _sweep(given, payoff, executor)


def mot_bounds(
    marginals: Sequence[Any] | Chain,
    payoff: Any,
    *,
    constraints: Sequence[Constraint] = (),
    allowed: Function | Sequence[Function | None] | None = None,
    drift: float = 0.0,
    times: Sequence[float] | None = None,
    max_states: int | None = None,
    time_limit: float | None = None,
    executor: Any = None,
) -> Any:
    """Both sides of `mot_bound`, as `Bounds`, or a list of them. They share the time limit."""
    sides = ["lower", "upper"]
    given = TransportRequest(
        marginals, sides, constraints, allowed, drift, times, max_states, time_limit
    )
    return _sweep(given, payoff, executor)


def _sweep(given: TransportRequest, payoff: Any, executor: Any) -> Any:
    if isinstance(payoff, list | tuple):
        return ordered_map(partial(_answer, given), payoff, executor, "bounds")
    if executor is None:
        return _answer(given, payoff)
    return ordered_map(partial(_answer, given), [payoff], executor, "bounds")[0]


def _answer(given: TransportRequest, payoff: Any) -> Bound | Bounds:
    found = solve_sides(given, payoff)
    return Bounds(*found) if len(found) > 1 else found[0]
