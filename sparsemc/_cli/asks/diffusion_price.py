"""A price under the diffusion itself, with its Greeks."""

from typing import Any, Literal

import numpy as np

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, at, plain
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.models import FileModel, find_model
from sparsemc._contracts.payoff import checked_dates
from sparsemc._pricing.payoff_batch import grouped
from sparsemc._pricing.price import check_model, price
from sparsemc._pricing.result import Price


class Question(schema.PayoffQuestion):
    ask: Literal["diffusion-price"]
    tol: float = 1e-4


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    model = find_model(place, question.model, models)
    if (diffusion := model.diffusion) is None:
        raise InputError(
            f"{place}: the model is in discrete time, not a diffusion; "
            'ask for "arch-price", "price" or "bracket"'
        )
    dated = _dated(place, question, model)
    with at(place):
        times = np.array(checked_dates(dated.dates if dated.expiry is None else [dated.expiry]))
    payoff = file_payoff(place, dated, model, times)
    with at(place):
        checks.positive(question.tol, "tol")
        check_model(diffusion)
        grouped([payoff], model.shape)

    return lambda: price_answer(question, price(diffusion, payoff, question.tol))


def price_answer(question: schema.PayoffQuestion, result: Price) -> Answer:
    numbers = {key: plain(getattr(result, key)) for key in ("value", "error", "delta", "gamma")}
    return {"payoff": str(question.payoff)} | numbers | {"levels": list(result.levels)}


def _dated(place: str, question: Question, model: FileModel) -> Question:
    """Dates that are left out are the model's, as for the other questions."""
    key = "expiry" if question.style == "european" else "dates"
    if getattr(question, key) is not None:
        return question
    default: Any = model.horizon
    if key == "dates":
        usable = model.has_steps and question.style != "asian"
        default = model.discrete.times.tolist() if usable else None
    if default is None:
        raise InputError(f"{place}.{key}: this key is required here")
    return question.model_copy(update={key: default})


def _shown(numbers: Any) -> str:
    if isinstance(numbers, list):
        return f"({', '.join(map(_shown, numbers))})"
    return "unknown" if numbers is None else f"{numbers:.4g}"


def describe(answer: Answer, model: str = "the diffusion") -> tuple[str, str]:
    greeks = f"delta {_shown(answer['delta'])}, gamma {_shown(answer['gamma'])}"
    return f"{answer['value']:.9g}; {greeks}", f"for {model}; error {answer['error']:.1e}"
