"""What "diffusion-price" and "arch-price" share: the tolerance, and the form of the answer."""

from typing import Any

from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Wording, json_numbers
from sparsemc._pricing.result import Price


class PriceQuestion(schema.PayoffQuestion):
    tol: float = 1e-4  # the default of `price`


def price_data(question: PriceQuestion, price: Price) -> Answer:
    return {
        "payoff": str(question.payoff),
        "value": json_numbers(price.value),
        "error": json_numbers(price.error),
        "delta": json_numbers(price.delta),
        "gamma": json_numbers(price.gamma),
        "levels": list(price.levels),
    }


def describe_price(answer: Answer, model: str) -> Wording:
    """`model` says which model the price is for."""
    greeks = f"delta {_format_greek(answer['delta'])}, gamma {_format_greek(answer['gamma'])}"
    return Wording(f"{answer['value']:.9g}; {greeks}", f"for {model}; error {answer['error']:.1e}")


def _format_greek(greek: Any) -> str:
    """A number, or for several assets a vector or a matrix."""
    if isinstance(greek, list):
        return f"({', '.join(map(_format_greek, greek))})"
    return "unknown" if greek is None else f"{greek:.4g}"
