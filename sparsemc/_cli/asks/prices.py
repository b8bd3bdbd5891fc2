"""What "diffusion-price" and "arch-price" share: the tolerance, and the form of the answer."""

from typing import Any

import numpy as np
from pydantic import Field

from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Wording, json_numbers
from sparsemc._pricing.result import Price
from sparsemc._pricing.sensitivities import ALWAYS, ON_REQUEST


class PriceQuestion(schema.PayoffQuestion):
    tol: float = 1e-4  # the default of `price`
    greeks: list[str] = Field(default_factory=list)


def price_data(question: PriceQuestion, price: Price) -> Answer:
    requested = [name for name in ON_REQUEST if name in price.errors]
    answer = {
        "payoff": str(question.payoff),
        "value": json_numbers(price.value),
        "error": json_numbers(price.error),
        "delta": json_numbers(price.delta),
        "gamma": json_numbers(price.gamma),
        **{name: json_numbers(getattr(price, name)) for name in requested},
        "errors": {name: json_numbers(error) for name, error in price.errors.items()},
        "levels": list(price.levels),
    }
    if price.boundary is not None:
        columns = ("times", "lower", "upper")
        exercised = ~np.isnan(price.boundary.lower)
        answer["boundary"] = {
            name: json_numbers(getattr(price.boundary, name)[exercised]) for name in columns
        }
    return answer


def describe_price(answer: Answer, model: str) -> Wording:
    """`model` says which model the price is for."""
    names = [name for name in ALWAYS + ON_REQUEST if name in answer]
    greeks = ", ".join(f"{name} {_format_greek(answer[name], '.4g')}" for name in names)
    errors = ", ".join(f"{name} {_format_greek(answer['errors'][name], '.0e')}" for name in names)
    evidence = f"for {model}; error {answer['error']:.1e} ({errors})"
    return Wording(f"{answer['value']:.9g}; {greeks}", evidence)


def _format_greek(greek: Any, style: str) -> str:
    """A number, or for several assets a vector or a matrix."""
    if isinstance(greek, list):
        return f"({', '.join(_format_greek(part, style) for part in greek)})"
    return "unknown" if greek is None else format(greek, style)
