"""Bounds on the distance between a chain and its model: the result of `Chain.error_bounds`."""

from typing import Literal

from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, Wording, format_number, json_numbers
from sparsemc._cli.models import Models, find_model

# The attributes of `ErrorBounds` and of each `ErrorBound`, which are also the keys of the answer.
_BOUNDS = ("best", "theorem", "diagonal", "proposition", "proposition_diagonal", "kernel")
_SQUARED_TERMS = ("start", "noise", "grid")
_FIGURES = (*_SQUARED_TERMS, "rms", "doob")


class ErrorBoundsQuestion(schema.Question):
    ask: Literal["error-bounds"]


def plan(place: str, question: ErrorBoundsQuestion, models: Models) -> Task:
    model = find_model(place, question.model, models)
    return lambda: _error_bounds_data(model.chain)


def _error_bounds_data(chain: Chain) -> Answer:
    bounds = chain.error_bounds()
    answer: Answer = {"constants": bounds.constants, "lipschitz": json_numbers(bounds.lipschitz)}
    for name in _BOUNDS:
        bound = getattr(bounds, name)
        if bound is None:
            answer[name] = None
        else:
            answer[name] = {figure: json_numbers(getattr(bound, figure)) for figure in _FIGURES}
    return answer


def describe(answer: Answer) -> Wording:
    """The best bound, at the last time."""
    best = answer["best"]
    rms = best["rms"][-1]
    if rms is None:
        return Wording("no finite bound", "the model has no finite Lipschitz constant")
    terms = ", ".join(f"{term} {format_number(best[term][-1])}" for term in _SQUARED_TERMS)
    return Wording(
        f"root mean square error at most {rms:.4g}",
        f"squared terms: {terms}; {answer['constants']} constants",
    )
