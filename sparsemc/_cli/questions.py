"""Answering the questions of a model file. All are checked before any is worked on."""

from typing import Any, NamedTuple

from sparsemc import __version__
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._chain.sharing import stored_nonzeros
from sparsemc._cli.answers import Answer, Task, at, plain
from sparsemc._cli.asks import ASKS
from sparsemc._cli.modelfile import ModelFile
from sparsemc._cli.models import MAIN, FileModel, find_model


def file_models(file: ModelFile) -> dict[str, FileModel]:
    if file.model and MAIN in file.models:
        raise InputError(f"models.{MAIN}: that name belongs to [model]; choose another")
    if not (file.model or file.models or file.question):
        raise InputError("there is nothing to do; add a [model] table and a [[question]]")
    models = {MAIN: FileModel("model", file.model, file.chain)} if file.model else {}
    for name, table in file.models.items():
        models[name] = FileModel(f"models.{name}", table, file.chain)
    return models


class Planned(NamedTuple):
    place: str
    question: Any
    task: Task


def plan_file(file: ModelFile, models: dict[str, FileModel]) -> list[Planned]:
    placed = ((f"question[{number}]", q) for number, q in enumerate(file.question, start=1))
    return [Planned(place, q, ASKS[q.ask].plan(place, q, models)) for place, q in placed]


def answer_file(file: ModelFile, models: dict[str, FileModel], plans: list[Planned]) -> Answer:
    """The whole report, as JSON data."""
    priced = [find_model(p, q.model, models) for p, q, _ in plans if q.ask == "diffusion-price"]
    chains = {
        name: _describe(model.chain) | {"warning": model.warning}
        for name, model in models.items()
        if model.has_steps or model not in priced
    }
    answers = []
    for place, question, task in plans:
        with at(place):
            answers.append({"name": question.name or place, "ask": question.ask} | task())
    return {"sparsemc": __version__, "title": file.title, "chains": chains, "answers": answers}


def _describe(chain: Chain) -> Answer:
    return {
        "dimension": chain.grids[0][0].size,
        "scheme": chain.scheme,
        "unmatched": None if chain.unmatched is None else chain.unmatched.tolist(),
        "shrunk": None if chain.shrunk is None else chain.shrunk.tolist(),
        "excess_variance": None if chain.excess_variance is None else plain(chain.excess_variance),
        "times": chain.times.tolist(),
        "sizes": [len(grid) for grid in chain.grids],
        "nonzeros": [matrix.nnz for matrix in chain.transitions],
        "stored_nonzeros": stored_nonzeros(chain.transitions),
        "noises": [repr(noise) for noise in chain.noises],
        "martingale_defect": chain.martingale_defect,
    }
