"""The chain's error bounds."""

from typing import Literal

from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, figure, plain
from sparsemc._cli.models import FileModel, find_model


class Question(schema.Question):
    ask: Literal["error-bounds"]


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    model = find_model(place, question.model, models)
    return lambda: _error_bounds(model.chain)


def _error_bounds(chain: Chain) -> Answer:
    bounds = chain.error_bounds()
    answer: Answer = {"constants": bounds.constants, "lipschitz": plain(bounds.lipschitz)}
    for name in ("best", "theorem", "diagonal", "proposition", "proposition_diagonal", "kernel"):
        bound, parts = getattr(bounds, name), ("start", "noise", "grid", "rms", "doob")
        answer[name] = bound and {part: plain(getattr(bound, part)) for part in parts}
    return answer


def describe(answer: Answer) -> tuple[str, str]:
    best = answer["best"]
    if best["rms"][-1] is None:
        return "no finite bound", "the model has no finite Lipschitz constant"
    terms = ", ".join(f"{part} {figure(best[part][-1])}" for part in ("start", "noise", "grid"))
    evidence = f"squared terms: {terms}; {answer['constants']} constants"
    return f"root mean square error at most {best['rms'][-1]:.4g}", evidence
