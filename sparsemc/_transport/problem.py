"""A checked transport problem, and its two sides."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, frozen
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._base.progress import progress
from sparsemc._chain.chain import Chain
from sparsemc._models.forward import ForwardMap
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.assemble import Restrictions, assemble
from sparsemc._transport.constraints import Constraint, NoModelFits, as_path_payoff, require_sides
from sparsemc._transport.dates import checked_dates, first_couplings, require_ordered
from sparsemc._transport.flow import audit
from sparsemc._transport.hedge import public_hedge
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.model import public_model
from sparsemc._transport.network import Network
from sparsemc._transport.result import Bound
from sparsemc._transport.solvers.irreducible import IrreducibleComponents
from sparsemc._transport.solvers.solve import NoModel, Solution, conclude, maximise
from sparsemc._transport.superhedge import recheck


class TransportRequest(NamedTuple):
    """The arguments of `mot_bound` but the payoff, as yet unchecked."""

    marginals: Any
    sides: list[str]
    constraints: Any
    allowed: Any
    drift: float
    times: Any
    max_states: int | None
    time_limit: float | None


def solve_sides(
    given: TransportRequest, payoff: Any, carry: ForwardMap | None = None
) -> list[Bound]:
    """The sides share the time limit."""
    limit, found = given.time_limit, []
    deadline = Deadline(math.inf if limit is None else checks.positive(limit, "time_limit"))
    transport = _Transport(given, payoff, carry)
    for left, side in zip(range(len(given.sides), 0, -1), given.sides, strict=True):
        with progress(f"the {side} bound"):
            found.append(transport.bound(side, Deadline(deadline.left / left)))
    return found


class _Transport:
    """A checked problem, on the distinct atoms of its marginals."""

    def __init__(
        self, given: TransportRequest, payoff: Any, carry: ForwardMap | None = None
    ) -> None:
        marginals, sides, constraints, allowed, drift, times, max_states, _ = given
        if isinstance(marginals, Chain):
            times = marginals.times if times is None else times
            marginals = [marginals.marginal(k) for k in range(marginals.steps + 1)]
        self._dates = dates = checked_dates(checks.sequence(marginals, "marginals"))
        self._times = _times(times, len(dates))
        constraints = checks.sequence(constraints, "constraints")
        if not all(isinstance(constraint, Constraint) for constraint in constraints):
            raise InputError("constraints must be a list of sm.Constraint")
        payoffs = [as_path_payoff(payoff), *(constraint.payoff for constraint in constraints)]
        tracks = [
            IntervalAutomaton(p, self._times, dates[0].shape, not c, carry)
            for c, p in enumerate(payoffs)
        ]
        require_sides(tracks[0].automaton, sides)
        if (drift := checks.number(drift, "drift")) < 0:
            raise InputError(f"drift cannot be negative, and is {drift:g}")
        most = None if max_states is None else checks.integer(max_states, "max_states")
        quotes = np.array([(c.bid, c.ask) for c in constraints]).reshape(-1, 2)
        terms = Restrictions(_allowed(allowed, len(dates) - 1), quotes, drift, most)
        if not drift:
            require_ordered(dates)
        self._problem, self._sampled = assemble(dates, tracks, terms), tracks[0].sampled
        self._couplings, network = first_couplings(dates), self._problem.network
        plain = len(dates) == 2 and network.pinned and not (drift or constraints)
        self._parts = IrreducibleComponents(network) if plain and self._couplings else None

    def bound(self, side: str, deadline: Deadline) -> Bound:
        problem, sign = self._problem, 1 if side == "upper" else -1
        network = problem.network if sign > 0 else problem.network.negated()
        try:
            found = self._solve(network, deadline)
        except NoModel as error:
            recheck(network.unpaid(), error.arbitrage)
            arbitrage = public_hedge(self._dates, self._times, problem, error.arbitrage, 1)
            used = np.abs(arbitrage.positions * problem.sizes)
            names = ", ".join(map(str, np.flatnonzero(used > 1e-6 * used.max(initial=0))[:20]))
            raise NoModelFits(
                f"no martingale on these grids meets these terms: the error's .arbitrage costs "
                f"{arbitrage.cost:.6g} and never ends below 0"
                f"{f'; it trades the constraints {names}' if names else ''}. Widen the spreads or "
                "the grids, or allow more moves or more drift",
                arbitrage,
            ) from None
        hedge = public_hedge(self._dates, self._times, problem, found.hedge, sign)
        model = found.flow and public_model(
            self._dates, self._times, network, found.flow, problem.finished
        )
        couplings, chain, stopped = model or ((), None, ())
        return Bound(
            side=side,
            value=hedge.cost,
            gap=found.gap,
            coupling=couplings[0] if len(couplings) == 1 else None,
            hedge=hedge,
            model=chain,
            couplings=couplings,
            stopped=stopped,
            parts=self._parts.intervals if self._parts else (),
            exact_memory=not problem.merged,
            sampled=self._sampled,
        )

    def _solve(self, network: Network, deadline: Deadline) -> Solution:
        found = []
        if self._parts and self._parts.splits:
            # Laws that touch only to rounding may not split cleanly: the whole is then solved too.
            with contextlib.suppress(NumericalError):
                hedge, flow = self._parts.solve(network, deadline)
                if audit(network, flow).defect < 1e-13:
                    found.append(conclude(network, hedge, flow))
                    if found[0].gap <= 1e-9 * network.levels[1] + 16 * hedge.rounding:
                        return found[0]
        found.append(maximise(network, self._couplings, deadline))
        return min(found, key=lambda solution: solution.gap)


def _times(times: Any, count: int) -> Floats:
    clock = checks.finite_array(range(count) if times is None else times, "times")
    if clock.shape != (count,) or (np.diff(clock) <= 0).any():
        raise InputError(f"times must be {count} increasing numbers, one a marginal")
    return frozen(clock)


def _allowed(allowed: Any, steps: int) -> list[Function | None]:
    rules = [allowed] * steps if allowed is None or callable(allowed) else allowed
    rules = checks.sequence(rules, "allowed")
    if len(rules) != steps:
        raise InputError(f"allowed must be a function, or a list of {steps}, one a step")
    for rule in rules:
        if rule is not None:
            checks.arguments(checks.function(rule, "allowed"), 2, "the prices before and after")
    return list(rules)
