"""Answering the questions of a model file. All are checked before any is worked on."""

from dataclasses import asdict, replace

import numpy as np

from sparsemc import __version__
from sparsemc._base.errors import InputError
from sparsemc._bracket.bracket import bracket
from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, plain
from sparsemc._cli.comparisons import plan_about_laws
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.modelfile import at
from sparsemc._cli.models import MAIN, FileModel, find_model
from sparsemc._expectation.backward import RESOLUTION, ValueFunctions, solve
from sparsemc._models.discrete import ARCH


def answer_file(file: schema.ModelFile) -> Answer:
    """The whole report, as JSON data."""
    if file.model and MAIN in file.models:
        raise InputError(f"models.{MAIN}: that name belongs to [model]; choose another")
    if not (file.model or file.models or file.question):
        raise InputError("there is nothing to do; add a [model] table and a [[question]]")
    models = {MAIN: FileModel("model", file.model, file.chain)} if file.model else {}
    for name, table in file.models.items():
        models[name] = FileModel(f"models.{name}", table, file.chain)
    places = [f"question[{number}]" for number in range(1, len(file.question) + 1)]
    tasks = [_plan(place, q, models) for place, q in zip(places, file.question, strict=True)]
    chains = {name: _describe(model.chain) for name, model in models.items()}
    answers = []
    for place, question, task in zip(places, file.question, tasks, strict=True):
        with at(place):
            answers.append({"name": question.name or place, "ask": question.ask} | task())
    return {"sparsemc": __version__, "title": file.title, "chains": chains, "answers": answers}


def _describe(chain: Chain) -> Answer:
    return {
        "dimension": chain.grids[0][0].size,
        "scheme": chain.scheme,
        "unmatched": None if chain.unmatched is None else chain.unmatched.tolist(),
        "times": chain.times.tolist(),
        "sizes": [len(grid) for grid in chain.grids],
        "nonzeros": [matrix.nnz for matrix in chain.transitions],
        "noises": [repr(noise) for noise in chain.noises],
        "martingale_defect": chain.martingale_defect,
    }


def _plan(place: str, question: schema.Question, models: dict[str, FileModel]) -> Task:
    if isinstance(question, schema.LawsQuestion):
        return plan_about_laws(place, question, models)
    model = find_model(place, question.model, models)
    if isinstance(question, schema.ErrorQuestion):
        return lambda: _error_bounds(model.chain)
    if isinstance(question, schema.BracketQuestion):
        return _plan_bracket(place, question, model)
    return _plan_value(place, question, model)


def _error_bounds(chain: Chain) -> Answer:
    bounds = chain.error_bounds()
    answer: Answer = {"constants": bounds.constants, "lipschitz": plain(bounds.lipschitz)}
    for name in ("best", "theorem", "diagonal", "proposition", "proposition_diagonal", "kernel"):
        bound, parts = getattr(bounds, name), ("start", "noise", "grid", "rms", "doob")
        answer[name] = bound and {part: plain(getattr(bound, part)) for part in parts}
    return answer


def _plan_value(place: str, question: schema.ValueQuestion, model: FileModel) -> Task:
    payoff = file_payoff(place, question, model)

    def value(chain: Chain, resolution: int) -> ValueFunctions:
        lattice = chain._lattice(True)
        if question.ask == "expectation":
            lattice = replace(lattice, discounts=np.ones(len(lattice.times)))
        return solve(lattice, payoff, resolution)

    def task() -> Answer:
        resolution = question.resolution or RESOLUTION
        fine, coarse = value(model.chain, resolution), model.coarse_chain
        halved = resolution if fine.exact else resolution // 2 + 1
        rough = None if coarse is None else value(coarse, halved)
        return {
            "payoff": str(question.payoff),
            "value": fine.value,
            "exact_memory": fine.exact,
            "grid_change": None if rough is None else fine.value - rough.value,
        }

    return task


def _plan_bracket(place: str, question: schema.BracketQuestion, model: FileModel) -> Task:
    payoff, arch = file_payoff(place, question, model), model.discrete
    if not isinstance(arch, ARCH):
        raise InputError(f"{place}: a bracket is for Gaussian noise, so not for a kernel")
    return lambda: {"payoff": str(question.payoff)} | asdict(bracket(arch, payoff, question.width))
