"""Model-free bounds from marginals."""

from typing import Any, Literal

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, at
from sparsemc._cli.formula import Formula
from sparsemc._cli.marginals import FileLaw, two_laws
from sparsemc._cli.models import FileModel
from sparsemc._order.quantized import quantize_in_order
from sparsemc._transport.bounds import mot_bounds
from sparsemc._transport.result import Bound


class Question(schema.LawsQuestion):
    ask: Literal["bounds"]
    payoff: schema.Text


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    laws, named = two_laws(place, question, models)
    if named and question.size is None:
        raise InputError(f"{place}.size: this key is required, to quantize the named laws")
    with at(f"{place}.payoff"):
        formula = Formula(str(question.payoff), dict.fromkeys(["S1", "S2", "X1", "X2"], 1))
    return lambda: {"payoff": str(question.payoff)} | _bounds(laws, question.size, formula)


def _bounds(laws: list[FileLaw], size: int | None, formula: Formula) -> Answer:
    def payoff(*path: Floats) -> Any:
        values = {}
        for date, (x, law) in enumerate(zip(path, laws, strict=True), start=1):
            values[f"X{date}"] = x = as_columns(x)
            values[f"S{date}"] = x * law.growth
        return laws[-1].discount * formula(values)

    given = [law.get() for law in laws]
    found = mot_bounds(quantize_in_order(given, size) if size else given, payoff)
    sides = {"lower": _side(found.lower), "upper": _side(found.upper)}
    return {"laws": [law.label for law in laws]} | sides


def _side(bound: Bound) -> Answer:
    hedge: Answer = {"cost": bound.hedge.cost}
    for part in ("points", "static", "holdings"):
        hedge[part] = [array.tolist() for array in getattr(bound.hedge, part)]
    return {"value": bound.value, "gap": bound.gap, "hedge": hedge}


def describe(answer: Answer) -> tuple[str, str]:
    lower, upper = answer["lower"], answer["upper"]
    gap = max(lower["gap"], upper["gap"])
    evidence = f"both hedges checked on every path, gap {gap:.1e}"
    return f"from {lower['value']:.7g} to {upper['value']:.7g}", evidence
