"""Model-free bounds: the range of a price over all martingales with given marginals.

The laws are of the martingale X, and are the dates 1, 2, ... of the payoffs. The payoffs are of the
prices S and are discounted, so the hedges are in terms of X and of money today.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, Wording
from sparsemc._cli.asks.bounds_dates import NumberedDates, numbered_dates
from sparsemc._cli.asks.bounds_tables import BoundsQuestion, ClaimTable, ConstraintTable
from sparsemc._cli.contracts import build_payoff
from sparsemc._cli.formula import Formula
from sparsemc._cli.messages import located
from sparsemc._cli.models import Models
from sparsemc._contracts.automaton import Automaton, paid_on_paths
from sparsemc._contracts.payoff import Payoff
from sparsemc._transport.constraints import Constraint
from sparsemc._transport.problem import TransportRequest, solve_sides
from sparsemc._transport.result import Bound, accuracy_warning

# The attributes of a `Hedge` that the answer lists, under the same names.
_HEDGE_ARRAYS = ("points", "static", "holdings", "states", "memories", "positions")


@dataclass
class BoundsTask:
    """The work of a "bounds" question. It keeps its bounds, so that they can be drawn."""

    question: BoundsQuestion
    dates: NumberedDates
    payoff: Payoff
    constraints: list[Constraint]
    allowed: list[Function] | None

    @cached_property
    def bounds(self) -> list[Bound]:
        question = self.question
        request = TransportRequest(
            marginals=self.dates.marginals(question.size),
            sides=["lower", "upper"] if question.side == "both" else [question.side],
            constraints=self.constraints,
            allowed=self.allowed,
            drift=question.drift,
            times=self.dates.times,
            max_states=question.max_states,
            time_limit=question.time_limit,
            solver=question.solver,
        )
        return solve_sides(request, self.payoff, self.dates.forward)

    def discounted_payoff(self, *path: Floats) -> Floats:
        """What is paid on paths of X of one asset, in money today, if the holder never stops."""
        forward = self.dates.forward
        prices = [forward.prices(k, states) for k, states in enumerate(path)]
        automaton = Automaton(self.payoff, self.dates.times, ())
        return paid_on_paths(automaton, prices, forward.discounts)[automaton.steps[-1]]

    def __call__(self) -> Answer:
        answer: Answer = {
            "payoff": str(self.question.payoff),
            "laws": [law.label for law in self.dates.laws],
            "warning": accuracy_warning(self.bounds),
            "lower": None,
            "upper": None,
        }
        for bound in self.bounds:
            answer[bound.side] = _bound_data(bound)
        return answer


def plan(place: str, question: BoundsQuestion, models: Models) -> Task:
    dates = numbered_dates(place, question, models)
    payoff = _claim_payoff(place, question, dates)
    constraints = [
        _constraint(f"{place}.constraints[{number}]", table, dates)
        for number, table in enumerate(question.constraints, start=1)
    ]
    with located(f"{place}.allowed"):
        allowed = None if question.allowed is None else _allowed_moves(question.allowed, dates)
    return BoundsTask(question, dates, payoff, constraints, allowed)


def _claim_payoff(place: str, table: ClaimTable, dates: NumberedDates) -> Payoff:
    """Restate the claim as a question about a payoff, with `watch` as its dates, and build that."""
    given_keys = table.model_fields_set & set(schema.ContractTable.model_fields)
    keys = {key: getattr(table, key) for key in given_keys}
    keys["style"] = table.style
    if table.style != "european" or table.has_payments:
        until_expiry = dates.times[dates.times <= (table.expiry or math.inf)]
        watched = table.watch or (until_expiry if table.style == "european" else dates.times)
        keys["dates"] = [float(date) for date in watched]
    elif table.watch:
        raise InputError(f"{place}.watch: the style 'european' takes expiry")
    return build_payoff(place, schema.PayoffQuestion.model_validate(keys), dates, dates.times)


def _constraint(place: str, table: ConstraintTable, dates: NumberedDates) -> Constraint:
    payoff = _claim_payoff(place, table, dates)
    with located(place):
        return Constraint(payoff, table.price, bid=table.bid, ask=table.ask)


def _allowed_moves(text: str, dates: NumberedDates) -> list[Function]:
    """For each step, the test of a move of X. The formula calls its two ends 1 and 2."""
    formula = Formula(text, dict.fromkeys(["S1", "S2", "X1", "X2"], dates.assets))
    forward = dates.forward

    def test_of_step(k: int) -> Function:
        def is_allowed(before: Floats, after: Floats) -> Any:
            x1 = as_columns(before)
            x2 = as_columns(after)
            s1 = forward.prices(k, x1)
            s2 = forward.prices(k + 1, x2)
            return formula({"X1": x1, "X2": x2, "S1": s1, "S2": s2})

        return is_allowed

    return [test_of_step(k) for k in range(len(dates.laws) - 1)]


def _bound_data(bound: Bound) -> Answer:
    hedge: Answer = {"cost": bound.hedge.cost}
    for name in _HEDGE_ARRAYS:
        hedge[name] = _as_lists(getattr(bound.hedge, name))
    return {
        "value": bound.value,
        "gap": bound.gap,
        "hedge": hedge,
        "exact_memory": bound.exact_memory,
        "sampled": bound.sampled,
    }


def _as_lists(arrays: Any) -> Any:
    """An array, or nested tuples of arrays, as nested lists."""
    if isinstance(arrays, tuple):
        return [_as_lists(part) for part in arrays]
    return arrays.tolist()


def describe(answer: Answer) -> Wording:
    lower = answer["lower"]
    upper = answer["upper"]
    if lower and upper:
        interval = f"from {lower['value']:.7g} to {upper['value']:.7g}"
    elif lower:
        interval = f"at least {lower['value']:.7g}"
    else:
        interval = f"at most {upper['value']:.7g}"

    if answer["warning"]:
        interval = f"loose: {interval}"

    bounds = [bound for bound in (lower, upper) if bound]
    hedges = "both hedges" if len(bounds) == 2 else "the hedge"
    gap = max(bound["gap"] for bound in bounds)
    evidence = f"{hedges} checked on every path, gap {gap:.1e}"
    if not bounds[0]["exact_memory"]:
        evidence += "; memory merged"
    if bounds[0]["sampled"]:
        evidence += ", sampled"
    return Wording(interval, evidence)
