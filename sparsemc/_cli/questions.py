"""Answering the questions of a model file. All are checked before any is worked on."""

from pathlib import Path
from typing import NamedTuple

from sparsemc import __version__
from sparsemc._base.errors import InputError
from sparsemc._chain.sharing import stored_nonzeros
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, json_numbers
from sparsemc._cli.asks import ASKS, AnyQuestion
from sparsemc._cli.messages import located
from sparsemc._cli.modelfile import ModelFile
from sparsemc._cli.models import MAIN, FileModel, Models, find_model


class PlannedQuestion(NamedTuple):
    """A checked question, with its place in the file and the work that answers it."""

    place: str
    question: AnyQuestion
    task: Task


def build_models(file: ModelFile, folder: Path) -> Models:
    """Check the models of a file in `folder`. No chain is built yet."""
    if file.model and MAIN in file.models:
        raise InputError(f"models.{MAIN}: that name belongs to [model]; choose another")
    if not (file.model or file.models or file.question):
        raise InputError("there is nothing to do; add a [model] table and a [[question]]")
    models = {}
    if file.model:
        models[MAIN] = _file_model("model", file.model, file.chain, folder)
    for name, table in file.models.items():
        models[name] = _file_model(f"models.{name}", table, file.chain, folder)
    return models


def _file_model(
    place: str, table: schema.AnyModelTable, shared: schema.ChainTable, folder: Path
) -> FileModel:
    if isinstance(table, schema.CalibratedTable):
        # Only these files need the readers of quotes, which take time to import.
        from sparsemc._cli.calibrated import CalibratedFileModel

        return CalibratedFileModel(place, table, folder)
    return FileModel.of_table(place, table, shared)


def plan_questions(file: ModelFile, models: Models) -> list[PlannedQuestion]:
    """Check the file's questions. None is worked on yet."""
    planned = []
    for number, question in enumerate(file.question, start=1):
        place = f"question[{number}]"
        task = ASKS[question.ask].plan(place, question, models)
        planned.append(PlannedQuestion(place, question, task))
    return planned


def answer_questions(file: ModelFile, models: Models, planned: list[PlannedQuestion]) -> Answer:
    """Build the chains and run the tasks. The result is the whole report, as JSON data."""
    priced_as_diffusions = [
        find_model(place, question.model, models)
        for place, question, _ in planned
        if question.ask == "diffusion-price"
    ]
    # Any other model must have a chain, and asking for it reports a missing `steps`.
    chains = {
        name: _chain_summary(model)
        for name, model in models.items()
        if model.has_steps or model not in priced_as_diffusions
    }
    answers = []
    for place, question, task in planned:
        with located(place):
            answers.append({"name": question.name or place, "ask": question.ask, **task()})
    return {"sparsemc": __version__, "title": file.title, "chains": chains, "answers": answers}


def _chain_summary(model: FileModel) -> Answer:
    chain = model.chain
    excess = chain.excess_variance
    return {
        "dimension": chain.grids[0][0].size,
        "scheme": chain.scheme,
        "unmatched": None if chain.unmatched is None else chain.unmatched.tolist(),
        "shrunk": None if chain.shrunk is None else chain.shrunk.tolist(),
        "excess_variance": None if excess is None else json_numbers(excess),
        "times": chain.times.tolist(),
        "sizes": [len(grid) for grid in chain.grids],
        "nonzeros": [matrix.nnz for matrix in chain.transitions],
        "stored_nonzeros": stored_nonzeros(chain.transitions),
        "noises": [repr(noise) for noise in chain.noises],
        "martingale_defect": chain.martingale_defect,
        "warning": model.warning,
    }
