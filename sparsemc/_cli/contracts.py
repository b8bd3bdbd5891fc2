"""From a question of a model file to a payoff."""

import re
from typing import Any, Protocol

import numpy as np

from sparsemc._base.arrays import Floats, Function
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import at
from sparsemc._cli.formula import Formula
from sparsemc._contracts import builtin as contracts
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Payoff
from sparsemc._contracts.vanilla import call, put
from sparsemc._models.forward import ForwardMap

_KEYS = {
    "european": {"expiry"},
    "bermudan": {"dates"},
    "barrier": {"dates", "lower", "upper", "knock", "on"},
    "asian": {"dates", "on", "fixings"},
    "lookback": {"dates", "of", "on", "fixings"},
    "path": {"dates"},
}
_SUMMARIES = {"asian": "A", "lookback": "M"}
_NUMBER = r"(\d+\.?\d*)"


class Growing(Protocol):
    def forward_map(self, times: Floats) -> ForwardMap: ...


class Underlying(Protocol):
    """What a payoff needs to know of a model, or of a list of laws."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def assets(self) -> int: ...
    @property
    def rates(self) -> Growing: ...


def file_payoff(
    place: str, question: schema.PayoffQuestion, model: Underlying, times: Floats
) -> Payoff:
    """A payoff of S, checked against `times`."""
    style, dates = question.style, question.dates
    stray = question.model_fields_set & set().union(*_KEYS.values()) - _KEYS[style]
    if stray:
        takes = ", ".join(sorted(_KEYS[style]))
        raise InputError(f"{place}.{min(stray)}: the style {style!r} takes only {takes}")
    with at(f"{place}.payoff"):
        f = _vanilla(question, model) or _function(question, model, times)
    with at(f"{place}.on"):
        on = None if question.on is None else _watched(question.on, model)
    with at(place):
        payoff: Payoff
        if style == "european":
            payoff = contracts.European(f, question.expiry)
        elif style == "barrier":
            levels: dict[str, Any] = {"lower": question.lower, "upper": question.upper}
            payoff = contracts.Barrier(f, dates=dates, knock=question.knock, on=on, **levels)
        elif style == "asian":
            payoff = contracts.Asian(f, dates, on=on, fixings=question.fixings)
        elif style == "lookback":
            payoff = contracts.Lookback(f, dates, of=question.of, on=on, fixings=question.fixings)
        else:
            payoff = (contracts.Path if style == "path" else contracts.Bermudan)(f, dates)
        Automaton(contracts.on_a_model(payoff), times, model.shape)
    return payoff


def _vanilla(question: schema.PayoffQuestion, model: Underlying) -> Function | None:
    """A formula that is plainly a call or a put, so that a bracket need not sample it."""
    name, text = _SUMMARIES.get(question.style, "S"), "".join(str(question.payoff).split())
    if question.style == "path" or (name == "S" and model.shape):
        return None
    for make, pattern in ((call, f"{name}-{_NUMBER}"), (put, f"{_NUMBER}-{name}")):
        if match := re.fullmatch(rf"max\({pattern},0\)", text, re.ASCII):
            return make(float(match[1]))
    return None


def _function(question: schema.PayoffQuestion, model: Underlying, times: Floats) -> Function:
    rates, style = model.rates, question.style
    dates = np.array(question.dates or times)
    if style != "path":
        dates = dates[-1:] if question.expiry is None else np.array([question.expiry])
    growth = rates.forward_map(dates).growth
    suffixes = [str(n + 1) for n in range(len(dates))] if style == "path" else [""]
    # A Bermudan formula serves several dates, so it cannot tell X from S.
    letters = "S" if style == "bermudan" and (growth != 1).any() else "SX"
    names = {letter + suffix: model.assets for letter in letters for suffix in suffixes}
    summary = _SUMMARIES.get(style)
    formula = Formula(str(question.payoff), names | ({summary: 0} if summary else {}))

    def f(*arguments: Floats) -> Any:
        values = {summary: arguments[-1]} if summary else {}
        for suffix, s, factor in zip(suffixes, arguments, growth, strict=False):
            values[f"S{suffix}"] = s if model.shape else s[..., None]
            if f"X{suffix}" in formula.used:
                values[f"X{suffix}"] = values[f"S{suffix}"] / factor
        return formula(values)

    return f


def _watched(text: str, model: Underlying) -> Function:
    formula = Formula(text, {"S": model.assets})
    return lambda s: formula({"S": s if model.shape else s[..., None]})
