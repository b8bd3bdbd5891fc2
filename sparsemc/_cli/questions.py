"""Answering the questions of a model file. All are checked before any is worked on."""

from sparsemc import __version__
from sparsemc._base.arrays import as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, plain
from sparsemc._cli.comparisons import plan_about_laws
from sparsemc._cli.formula import Formula
from sparsemc._cli.modelfile import at
from sparsemc._cli.models import MAIN, FileModel, find_model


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
    return _plan_value(place, question, model)


def _error_bounds(chain: Chain) -> Answer:
    bounds = chain.error_bounds()
    answer: Answer = {"constants": bounds.constants, "lipschitz": plain(bounds.lipschitz)}
    for name in ("best", "theorem", "diagonal", "proposition", "proposition_diagonal", "kernel"):
        bound, parts = getattr(bounds, name), ("start", "noise", "grid", "rms", "doob")
        answer[name] = bound and {part: plain(getattr(bound, part)) for part in parts}
    return answer


def _plan_value(place: str, question: schema.ValueQuestion, model: FileModel) -> Task:
    with at(f"{place}.payoff"):
        formula = Formula(str(question.payoff), dict.fromkeys(["S", "X"], model.assets))

    def value(chain: Chain) -> float:
        growth, discount = chain._growth[-1], chain._discounts[-1]
        mean = chain.expect(lambda x: formula({"X": as_columns(x), "S": as_columns(x) * growth}))
        return float(mean * discount if question.ask == "price" else mean)

    def task() -> Answer:
        fine, coarse = value(model.chain), model.coarse_chain
        change = None if coarse is None else fine - value(coarse)
        return {"payoff": str(question.payoff), "value": fine, "grid_change": change}

    return task
