"""Convex order of two laws."""

from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task
from sparsemc._cli.marginals import FileLaw, two_laws
from sparsemc._cli.models import FileModel
from sparsemc._cli.verdicts import in_words, verdict
from sparsemc._laws.measure import Measure
from sparsemc._order.verdict import convex_order


class Question(schema.LawsQuestion):
    ask: Literal["order"]


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    laws, named = two_laws(place, question, models, joint=True)
    if named or question.size:
        raise InputError(f"{place}: order is decided for points and marginals, as they are")
    return lambda: _order(laws)


def _order(laws: list[FileLaw]) -> Answer:
    a, b = (law.get() for law in laws)
    if a.dimension == b.dimension == 1:  # a file may write one asset as a number or as a list
        a, b = (Measure(m.points.ravel(), m.weights) for m in (a, b))
    return {"laws": [law.label for law in laws]} | verdict(convex_order(a, b))


def describe(answer: Answer) -> tuple[str, str]:
    return in_words(answer, *answer["laws"])
