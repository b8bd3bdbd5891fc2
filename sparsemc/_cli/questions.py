"""Answering the questions of a model file. All are checked before any is worked on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsemc import __version__
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.formula import Formula, suggestion
from sparsemc._cli.modelfile import at
from sparsemc._cli.models import FileModel
from sparsemc._laws.measure import Measure
from sparsemc._order.result import LineWitness
from sparsemc._order.verdict import convex_order
from sparsemc._transport.bounds import mot_bounds
from sparsemc._transport.result import Bound

Answer: TypeAlias = dict[str, Any]
_Task: TypeAlias = Callable[[], Answer]
MAIN = "main"  # the name of [model]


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
        "times": chain.times.tolist(),
        "sizes": [len(grid) for grid in chain.grids],
        "nonzeros": [matrix.nnz for matrix in chain.transitions],
        "noises": [repr(noise) for noise in chain.noises],
        "martingale_defect": chain.martingale_defect,
    }


def _plan(place: str, question: schema.Question, models: dict[str, FileModel]) -> _Task:
    if isinstance(question, schema.ValueQuestion):
        return _plan_value(place, question, _model(place, question.model, models))
    laws = _laws(place, question, models)
    if isinstance(question, schema.OrderQuestion):
        return lambda: _order(laws)
    with at(f"{place}.payoff"):
        formula = Formula(str(question.payoff), dict.fromkeys(["S1", "S2", "X1", "X2"], 1))
    return lambda: {"payoff": str(question.payoff)} | _bounds(laws, formula)


def _model(place: str, name: str | None, models: dict[str, FileModel]) -> FileModel:
    if not models:
        raise InputError(f"{place}: this question needs a [model] table")
    name = name or (next(iter(models)) if len(models) == 1 else MAIN)
    if name not in models:
        raise InputError(
            f"{place}.model: no model is named {name!r}; {suggestion(name, [*models])}"
        )
    return models[name]


def _plan_value(place: str, question: schema.ValueQuestion, model: FileModel) -> _Task:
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


class _Law(NamedTuple):
    """A law of X on the line, with the factors that make prices of it."""

    label: str
    measure: Callable[[], Measure]
    growth: float = 1.0
    discount: float = 1.0


def _laws(place: str, question: schema.LawsQuestion, models: dict[str, FileModel]) -> list[_Law]:
    if (question.dates is None) == (question.laws is None):
        raise InputError(f"{place}: give either dates or laws")
    tables = question.laws or [schema.LawTable(date=date) for date in question.dates or []]
    key = f"{place}.{'laws' if question.dates is None else 'dates'}"
    if len(tables) != 2:
        raise InputError(f"{key}: there must be two, not {len(tables)}")
    return [_law(f"{key}[{n}]", table, question, models) for n, table in enumerate(tables, start=1)]


def _law(
    place: str, table: schema.LawTable, question: schema.LawsQuestion, models: dict[str, FileModel]
) -> _Law:
    if table.points is not None and table.model_fields_set <= {"points", "weights"}:
        with at(place):
            measure = Measure(table.points, table.weights)
        return _Law(f"{len(measure)} given points", lambda: measure)
    if table.date is None or table.model_fields_set & {"points", "weights"}:
        raise InputError(f"{place}: give a date (and a model or asset), or points (and weights)")
    name, asset = table.model or question.model, table.asset or question.asset
    model = _model(place, name, models)
    with at(place):
        if (asset or 1) > model.assets or (asset is None and model.assets > 1):
            raise InputError(f"set asset, from 1 to {model.assets}: one is taken at a time")
        k, column = date_index(table.date, model.arch.times), (asset or 1) - 1

    def marginal() -> Measure:
        joint = model.chain.marginal(k)
        return Measure(as_columns(joint.points)[:, column], joint.weights)

    time, rates = model.arch.times[k : k + 1], model.arch._rates
    label = f"X{f'[{asset}]' if asset else ''} at {time[0]:g}{f' in {name}' if name else ''}"
    return _Law(label, marginal, rates.growth(time).flat[column], rates.discount(time)[0])


def _order(laws: list[_Law]) -> Answer:
    result = convex_order(laws[0].measure(), laws[1].measure())
    coupling = witness = None
    if result.coupling is not None:
        coupling = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    if isinstance(result.witness, LineWitness):
        witness = {"formula": result.witness.formula("X"), "margin": result.margin}
    labels = [law.label for law in laws]
    return {"laws": labels, "holds": result.holds, "coupling": coupling, "witness": witness}


def _bounds(laws: list[_Law], formula: Formula) -> Answer:
    def payoff(*path: Floats) -> Any:
        values = {}
        for date, (x, law) in enumerate(zip(path, laws, strict=True), start=1):
            values[f"X{date}"] = x = np.reshape(x, (*x.shape[:2], 1))
            values[f"S{date}"] = x * law.growth
        return laws[-1].discount * formula(values)

    found = mot_bounds([law.measure() for law in laws], payoff)
    sides = {"lower": _side(found.lower), "upper": _side(found.upper)}
    return {"laws": [law.label for law in laws]} | sides


def _side(bound: Bound) -> Answer:
    hedge: Answer = {"cost": bound.hedge.cost}
    for part in ("points", "static", "holdings"):
        hedge[part] = [array.tolist() for array in getattr(bound.hedge, part)]
    return {"value": bound.value, "gap": bound.gap, "hedge": hedge}
