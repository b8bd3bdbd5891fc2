"""Convex order of two laws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, Wording
from sparsemc._cli.marginals import FileLaw, laws_key, on_the_line, question_laws
from sparsemc._cli.messages import located
from sparsemc._cli.models import Models
from sparsemc._cli.verdicts import describe_verdict, verdict_data
from sparsemc._laws.measure import Measure
from sparsemc._order.result import MeasureResult
from sparsemc._order.verdict import checked_tolerance, convex_order


class OrderQuestion(schema.LawsQuestion):
    ask: Literal["order"]
    tol: float | None = None


@dataclass
class OrderTask:
    """The work of an "order" question. It keeps its result, so that the result can be drawn."""

    first: FileLaw
    second: FileLaw
    tol: float | None

    @property
    def labels(self) -> list[str]:
        return [self.first.label, self.second.label]

    @cached_property
    def measures(self) -> tuple[Measure, Measure]:
        a = self.first.load()
        b = self.second.load()
        if a.dimension == b.dimension == 1:
            return on_the_line(a), on_the_line(b)
        return a, b

    @cached_property
    def result(self) -> MeasureResult:
        return convex_order(*self.measures, self.tol)

    def __call__(self) -> Answer:
        return {"laws": self.labels, **verdict_data(self.result)}


def plan(place: str, question: OrderQuestion, models: Models) -> Task:
    laws = question_laws(place, question, models)
    if len(laws) != 2:
        raise InputError(f"{place}.{laws_key(question)}: there must be two, not {len(laws)}")
    names_a_scipy_law = any(table.law for table in question.laws or [])
    if names_a_scipy_law or question.size:
        raise InputError(f"{place}: order is decided for points and marginals, as they are")
    with located(f"{place}.tol"):
        tol = checked_tolerance(question.tol)
    return OrderTask(laws[0], laws[1], tol)


def describe(answer: Answer) -> Wording:
    return describe_verdict(answer, *answer["laws"])
