"""Convex order of two laws."""

from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task
from sparsemc._cli.marginals import FileLaw, two_laws
from sparsemc._cli.models import FileModel
from sparsemc._order.result import LineWitness
from sparsemc._order.verdict import convex_order


class Question(schema.LawsQuestion):
    ask: Literal["order"]


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    laws, named = two_laws(place, question, models)
    if named or question.size:
        raise InputError(f"{place}: order is decided for points and marginals, as they are")
    return lambda: _order(laws)


def _order(laws: list[FileLaw]) -> Answer:
    result = convex_order(laws[0].get(), laws[1].get())
    coupling = witness = None
    if result.coupling is not None:
        coupling = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    if isinstance(result.witness, LineWitness):
        witness = {"formula": result.witness.formula("X"), "margin": result.margin}
    labels = [law.label for law in laws]
    return {"laws": labels, "holds": result.holds, "coupling": coupling, "witness": witness}


def describe(answer: Answer) -> tuple[str, str]:
    first, second = answer["laws"]
    if coupling := answer["coupling"]:
        evidence = f"martingale coupling, {coupling['nonzeros']:,} non-zeros"
        return f"yes: {first} is below {second}", f"{evidence}, defect {coupling['defect']:.1e}"
    witness = answer["witness"]
    evidence = f"{witness['formula']} is worth {witness['margin']:.6g} more under the first"
    return f"no: {first} is not below {second}", evidence
