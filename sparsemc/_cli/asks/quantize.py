"""Quantizers: approximations of laws by a few weighted points."""

from collections.abc import Sequence
from typing import Any, Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, Wording, format_number, json_numbers
from sparsemc._cli.marginals import question_laws
from sparsemc._cli.models import Models
from sparsemc._laws.quantize.dual import dual_quantize
from sparsemc._laws.quantize.voronoi import baker_quantize, voronoi_quantize
from sparsemc._order.repair.quantized import quantize_in_order


class QuantizeQuestion(schema.LawsQuestion):
    ask: Literal["quantize"]
    method: Literal["voronoi", "product", "dual", "baker", "in-order"] = "voronoi"
    grid: schema.Points | None = None


def plan(place: str, question: QuantizeQuestion, models: Models) -> Task:
    laws = question_laws(place, question, models)
    if not laws or (question.size is None) == (question.grid is None):
        raise InputError(f"{place}: give at least one law, and either size or grid")
    if question.grid is not None and question.method != "dual":
        raise InputError(f"{place}.grid: only the dual method takes a grid")

    def task() -> Answer:
        quantizers = _quantize([law.load() for law in laws], question)
        return {
            "laws": [law.label for law in laws],
            "quantizers": [_quantizer_data(quantizer) for quantizer in quantizers],
        }

    return task


def _quantize(laws: list[Any], question: QuantizeQuestion) -> Sequence[Any]:
    size = question.size
    if size is None or question.method == "dual":
        return [dual_quantize(law, size, grid=question.grid) for law in laws]
    if question.method == "in-order":
        return quantize_in_order(laws, size)
    if question.method == "baker":
        return [baker_quantize(law, size) for law in laws]
    return [voronoi_quantize(law, size, product=question.method == "product") for law in laws]


def _quantizer_data(quantizer: Any) -> Answer:
    return {
        "points": json_numbers(quantizer.points),
        "weights": json_numbers(quantizer.weights),
        "distortion": json_numbers(quantizer.distortion),
        "outside": json_numbers(quantizer.outside),
        "sampled": quantizer.sampled,
        # Only a quantizer that was moved into convex order has a distance.
        "moved": getattr(quantizer, "distance", 0.0),
    }


def describe(answer: Answer) -> Wording:
    quantizers = answer["quantizers"]
    sizes = ", ".join(f"{len(quantizer['weights']):,}" for quantizer in quantizers)
    distortions = ", ".join(format_number(quantizer["distortion"]) for quantizer in quantizers)
    notes = [f"distortion {distortions}"]
    if any(quantizer["sampled"] for quantizer in quantizers):
        notes.append("from a sample")
    if outside := max(quantizer["outside"] for quantizer in quantizers):
        notes.append(f"mass {outside:.1e} moved in from outside the hull")
    if moved := max(quantizer["moved"] for quantizer in quantizers):
        notes.append(f"moved into order by at most {moved:.3g}")
    return Wording(f"{sizes} points (--json lists them)", "; ".join(notes))
