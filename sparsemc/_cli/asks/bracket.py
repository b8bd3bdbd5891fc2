"""Proved bounds on a price."""

from dataclasses import asdict
from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.models import FileModel, find_model
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.bracket.bracket import bracket


class Question(schema.PayoffQuestion):
    ask: Literal["bracket"]
    width: float = 1e-3


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    model = find_model(place, question.model, models)
    payoff, arch = file_payoff(place, question, model, model.discrete.times), model.discrete
    if not isinstance(arch, ARCH):
        raise InputError(f"{place}: a bracket is for Gaussian noise, so not for a kernel")
    return lambda: {"payoff": str(question.payoff)} | asdict(bracket(arch, payoff, question.width))


def describe(answer: Answer) -> tuple[str, str]:
    status = "hypotheses sampled" if answer["sampled"] else "proved"
    ends = f"from {answer['lower']:.9g} to {answer['upper']:.9g}"
    return ends, f"{status}, for Gaussian noise; width {answer['upper'] - answer['lower']:.1e}"
