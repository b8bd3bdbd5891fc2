"""From the keys of a question, such as `payoff` and `style`, to a `Payoff`."""

import re
from typing import Any, Protocol

import numpy as np

from sparsemc._base.arrays import Floats, Function
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.formula import PLAIN_NUMBER, Formula, with_asset_axis
from sparsemc._cli.messages import located
from sparsemc._cli.payments import dated_formula
from sparsemc._contracts.autocall import Autocall
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.builtin import (
    American,
    Asian,
    Barrier,
    Bermudan,
    European,
    Lookback,
    Path,
    on_a_model,
)
from sparsemc._contracts.payments import DatedFunction, with_payments
from sparsemc._contracts.payoff import Payoff, checked_dates
from sparsemc._contracts.vanilla import call, put
from sparsemc._models.forward import ForwardMap

_WATCHING_KEYS = {"dates", "on", "expiry", "monitoring"}
_AUTOCALL_TERMS = ("strike", "coupon", "coupon_barrier", "call_barrier", "protection")
_KEYS_OF_STYLE = {
    "european": {"expiry"},
    "bermudan": {"dates"},
    "american": {"expiry"},
    "barrier": _WATCHING_KEYS | {"lower", "upper", "knock", "rebate"},
    "asian": _WATCHING_KEYS | {"fixings"},
    "lookback": _WATCHING_KEYS | {"of", "fixings"},
    "autocall": {"dates", "on", "notional", "memory", *_AUTOCALL_TERMS},
    "path": {"dates"},
}
_STYLE_KEYS = set().union(*_KEYS_OF_STYLE.values())

# The variable that holds the running mean or extreme, in the styles that have one.
_STATISTIC_OF_STYLE = {"asian": "A", "lookback": "M"}

_STRIKE_PATTERN = r"(\d+\.?\d*)"


class Underlying(Protocol):
    """What a payoff needs to know of a model, or of a list of laws."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state: ``()`` if it is a number."""

    @property
    def assets(self) -> int: ...

    @property
    def dates_are_times(self) -> bool:
        """False if the dates only number some laws."""

    def forward_map(self, times: Floats) -> ForwardMap: ...


def build_payoff(
    place: str, question: schema.PayoffQuestion, underlying: Underlying, times: Floats
) -> Payoff:
    """The question's payoff of the prices S. Its dates must be among `times`."""
    if question.is_continuous:
        raise InputError(
            f"{place}: this {question.style} contract runs in continuous time, and here there are "
            'only fixed dates; ask for "diffusion-price"'
        )
    payoff = build_contract(place, question, underlying, times)
    with located(place):
        # This checks the dates and the number of assets now, before any work starts.
        Automaton(on_a_model(payoff), times, underlying.shape)
    return payoff


def build_contract(
    place: str, question: schema.PayoffQuestion, underlying: Underlying, times: Floats
) -> Payoff:
    """The same, or one in continuous time, without the check of its dates."""
    _check_keys(place, question)
    with located(f"{place}.on"):
        on = None if question.on is None else _watched_function(question.on, underlying)
    if question.style == "autocall":
        return _autocall(place, question, on)
    with located(f"{place}.payoff"):
        f = _as_vanilla(question, underlying) or _payoff_function(question, underlying, times)
    with located(place):
        payoff = _contract(question, f, on)
    if question.has_payments:
        payoff = _add_payments(place, question, underlying, payoff)
    return payoff


def _autocall(place: str, question: schema.PayoffQuestion, on: Function | None) -> Payoff:
    if question.payoff != "autocall":
        raise InputError(f"{place}.payoff: the terms of an autocall say what it pays; leave it out")
    terms = {key: getattr(question, key) for key in _AUTOCALL_TERMS}
    for key, value in {"dates": question.dates, **terms}.items():
        if value is None:
            raise InputError(f"{place}.{key}: this key is required for an autocall")
    with located(place):
        return Autocall(
            question.dates, **terms, notional=question.notional, memory=question.memory, on=on
        )


def payment_schedule(place: str, question: schema.PayoffQuestion) -> tuple[float, ...]:
    """All the dates of a payoff with `cash_flow` or `ends`: its `dates`, and any later `expiry`."""
    if question.dates is None:
        raise InputError(
            f"{place}.dates: this key is required with cash_flow or ends; include 0 if they "
            "apply today"
        )
    with located(place):
        dates = checked_dates(question.dates)
    if question.expiry is None or question.expiry == dates[-1]:
        return dates
    if question.expiry < dates[-1]:
        raise InputError(f"{place}.expiry: it cannot be before the last date, {dates[-1]:g}")
    return (*dates, question.expiry)


def _add_payments(
    place: str, question: schema.PayoffQuestion, underlying: Underlying, contract: Payoff
) -> Payoff:
    schedule = payment_schedule(place, question)

    def rule(key: str, text: str | float | None) -> DatedFunction | None:
        if text is None:
            return None
        with located(f"{place}.{key}"):
            return dated_formula(
                str(text),
                len(question.dates or ()),
                underlying.shape,
                times=schedule if underlying.dates_are_times else None,
                forward=underlying.forward_map(np.array(schedule)),
            )

    cash_flow = rule("cash_flow", question.cash_flow)
    ends = rule("ends", question.ends)
    return with_payments(contract, schedule, cash_flow, ends)


def _check_keys(place: str, question: schema.PayoffQuestion) -> None:
    """Refuse a key that belongs to another style, since it would have no effect."""
    allowed = _KEYS_OF_STYLE[question.style]
    if question.has_payments:
        if question.is_continuous or question.style == "autocall" or question.rebate:
            raise InputError(
                f"{place}: cash_flow and ends do not go with continuous time, an autocall or a "
                "rebate; use a style with dates, and write all its payments in cash_flow"
            )
        allowed = allowed | {"dates"}
    stray = (question.model_fields_set & _STYLE_KEYS) - allowed
    if stray:
        listed = ", ".join(sorted(allowed))
        raise InputError(f"{place}.{min(stray)}: the style {question.style!r} takes only {listed}")


def _contract(question: schema.PayoffQuestion, f: Function, on: Function | None) -> Payoff:
    dates = question.dates
    watching: dict[str, Any] = {
        "dates": dates,
        "on": on,
        "expiry": question.expiry,
        "monitoring": question.monitoring,
    }
    match question.style:
        case "european":
            return European(f, question.expiry)
        case "bermudan":
            return Bermudan(f, dates)
        case "american":
            assert question.expiry is not None
            return American(f, question.expiry)
        case "barrier":
            return Barrier(
                f,
                lower=question.lower,
                upper=question.upper,
                knock=question.knock,
                rebate=question.rebate,
                **watching,
            )
        case "asian":
            return Asian(f, fixings=question.fixings, **watching)
        case "lookback":
            return Lookback(f, of=question.of, fixings=question.fixings, **watching)
        case _:
            return Path(f, dates)


def _as_vanilla(question: schema.PayoffQuestion, underlying: Underlying) -> Function | None:
    """The call or put that the formula plainly is, or None.

    The engines know that these are convex, so a bracket need not sample them.
    """
    variable = _STATISTIC_OF_STYLE.get(question.style, "S")
    if question.style == "path" or (variable == "S" and underlying.shape):
        return None
    text = "".join(str(question.payoff).split())
    if match := re.fullmatch(rf"max\({variable}-{_STRIKE_PATTERN},0\)", text, re.ASCII):
        return call(float(match[1]))
    if match := re.fullmatch(rf"max\({_STRIKE_PATTERN}-{variable},0\)", text, re.ASCII):
        return put(float(match[1]))
    return None


def _payoff_function(
    question: schema.PayoffQuestion, underlying: Underlying, times: Floats
) -> Function:
    """The formula as the contract's `f`: of a price for each date seen, then any statistic."""
    dates = _dates_seen(question, times)
    forward = underlying.forward_map(dates)
    suffixes = [""]
    if question.style == "path":
        suffixes = [str(number) for number in range(1, len(dates) + 1)]

    variables = {f"S{suffix}": underlying.assets for suffix in suffixes}
    # A Bermudan formula serves several dates without knowing which, so it cannot get X from S.
    x_is_s = (forward.growth == 1).all() and forward.shifts is None
    if question.style not in ("bermudan", "american") or x_is_s:
        variables |= {f"X{suffix}": underlying.assets for suffix in suffixes}
    statistic = _STATISTIC_OF_STYLE.get(question.style)
    if statistic:
        variables[statistic] = PLAIN_NUMBER
    formula = Formula(str(question.payoff), variables)

    def f(*arguments: Floats) -> Any:
        values = {statistic: arguments[-1]} if statistic else {}
        for k, suffix in enumerate(suffixes):
            prices = with_asset_axis(arguments[k], underlying.shape)
            values[f"S{suffix}"] = prices
            if f"X{suffix}" in formula.used:
                values[f"X{suffix}"] = forward.states(k, prices)
        return formula(values)

    return f


def _dates_seen(question: schema.PayoffQuestion, times: Floats) -> Floats:
    """The dates whose prices the formula sees: all for a path, and otherwise the last."""
    if question.expiry is not None:
        return np.array([question.expiry])
    dates = np.array(question.dates or times)
    return dates if question.style == "path" else dates[-1:]


def _watched_function(text: str, underlying: Underlying) -> Function:
    """The contract's `on`, which maps the prices to the one number that it watches."""
    formula = Formula(text, {"S": underlying.assets})
    return lambda prices: formula({"S": with_asset_axis(prices, underlying.shape)})
