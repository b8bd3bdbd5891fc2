"""Quantizers of laws."""

from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, figure, plain
from sparsemc._cli.marginals import FileLaw, file_laws
from sparsemc._cli.models import FileModel
from sparsemc._laws.quantize.dual import dual_quantize
from sparsemc._laws.quantize.voronoi import baker_quantize, voronoi_quantize
from sparsemc._order.repair.quantized import quantize_in_order


class Question(schema.LawsQuestion):
    ask: Literal["quantize"]
    method: Literal["voronoi", "product", "dual", "baker", "in-order"] = "voronoi"
    grid: schema.Points | None = None


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    laws = file_laws(place, question, models, joint=True)
    if not laws or (question.size is None) == (question.grid is None):
        raise InputError(f"{place}: give at least one law, and either size or grid")
    if question.grid is not None and question.method != "dual":
        raise InputError(f"{place}.grid: only the dual method takes a grid")
    return lambda: _quantize(laws, question)


def _quantize(laws: list[FileLaw], question: Question) -> Answer:
    given, size, method = [law.get() for law in laws], question.size or 0, question.method
    if method == "in-order":
        found = quantize_in_order(given, size)
    elif method == "dual":
        found = [dual_quantize(law, question.size, grid=question.grid) for law in given]
    elif method == "baker":
        found = [baker_quantize(law, size) for law in given]
    else:
        found = [voronoi_quantize(law, size, product=method == "product") for law in given]
    parts = ("points", "weights", "distortion", "outside")
    results = [{p: plain(getattr(q, p)) for p in parts} | {"sampled": q.sampled} for q in found]
    for result, law in zip(results, found, strict=True):
        result["moved"] = getattr(law, "distance", 0.0)
    return {"laws": [law.label for law in laws], "quantizers": results}


def describe(answer: Answer) -> tuple[str, str]:
    found = answer["quantizers"]
    sizes = ", ".join(f"{len(law['weights']):,}" for law in found)
    notes = ["distortion " + ", ".join(figure(law["distortion"]) for law in found)]
    notes += ["from a sample"] * any(law["sampled"] for law in found)
    if outside := max(law["outside"] for law in found):
        notes.append(f"mass {outside:.1e} moved in from outside the hull")
    if moved := max(law["moved"] for law in found):
        notes.append(f"moved into order by at most {moved:.3g}")
    return f"{sizes} points (--json lists them)", "; ".join(notes)
