"""The questions of a model file that are about laws: order, transport bounds, quantizers."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, plain
from sparsemc._cli.formula import Formula
from sparsemc._cli.laws import given_law
from sparsemc._cli.modelfile import at
from sparsemc._cli.models import FileModel, find_model
from sparsemc._laws.measure import Measure
from sparsemc._order.quantized import quantize_in_order
from sparsemc._order.result import LineWitness
from sparsemc._order.verdict import convex_order
from sparsemc._quantize.dual import dual_quantize
from sparsemc._quantize.voronoi import baker_quantize, voronoi_quantize
from sparsemc._transport.bounds import mot_bounds
from sparsemc._transport.result import Bound


class _Law(NamedTuple):
    """A law of X, with the factors that make prices of it."""

    label: str
    get: Callable[[], Any]
    growth: float = 1.0
    discount: float = 1.0


def plan_about_laws(
    place: str, question: schema.LawsQuestion, models: dict[str, FileModel]
) -> Task:
    if (question.dates is None) == (question.laws is None):
        raise InputError(f"{place}: give either dates or laws")
    tables = question.laws or [schema.LawTable(date=date) for date in question.dates or []]
    key = f"{place}.{'laws' if question.dates is None else 'dates'}"
    laws = [_law(f"{key}[{n}]", table, question, models) for n, table in enumerate(tables, start=1)]
    if isinstance(question, schema.QuantizeQuestion):
        if not laws or (question.size is None) == (question.grid is None):
            raise InputError(f"{place}: give at least one law, and either size or grid")
        if question.grid is not None and question.method != "dual":
            raise InputError(f"{place}.grid: only the dual method takes a grid")
        return lambda: _quantize(laws, question)
    if len(tables) != 2:
        raise InputError(f"{key}: there must be two, not {len(tables)}")
    named = any(table.law for table in tables)
    if isinstance(question, schema.BoundsQuestion):
        if named and question.size is None:
            raise InputError(f"{place}.size: this key is required, to quantize the named laws")
        with at(f"{place}.payoff"):
            formula = Formula(str(question.payoff), dict.fromkeys(["S1", "S2", "X1", "X2"], 1))
        return lambda: {"payoff": str(question.payoff)} | _bounds(laws, question.size, formula)
    if named or question.size:
        raise InputError(f"{place}: order is decided for points and marginals, as they are")
    return lambda: _order(laws)


def _law(
    place: str, table: schema.LawTable, question: schema.LawsQuestion, models: dict[str, FileModel]
) -> _Law:
    if table.date is None:
        with at(place):
            law = given_law(table)
        return _Law(table.law or f"{len(law)} given points", lambda: law)
    if not table.model_fields_set <= {"date", "model", "asset"}:
        raise InputError(f"{place}: a date goes with model and asset, and nothing else")
    name, asset = table.model or question.model, table.asset or question.asset
    model = find_model(place, name, models)
    joint = asset is None and model.assets > 1
    with at(place):
        if (asset or 1) > model.assets or (
            joint and not isinstance(question, schema.QuantizeQuestion)
        ):
            raise InputError(f"set asset, from 1 to {model.assets}: one is taken at a time")
        k, column = date_index(table.date, model.discrete.times), (asset or 1) - 1

    def marginal() -> Measure:
        whole = model.chain.marginal(k)
        return whole if joint else Measure(as_columns(whole.points)[:, column], whole.weights)

    time, rates = model.discrete.times[k : k + 1], model.discrete._rates
    label = f"X{f'[{asset}]' if asset else ''} at {time[0]:g}{f' in {name}' if name else ''}"
    return _Law(label, marginal, rates.growth(time).flat[column], rates.discount(time)[0])


def _quantize(laws: list[_Law], question: schema.QuantizeQuestion) -> Answer:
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
    return {"laws": [law.label for law in laws], "quantizers": results}


def _order(laws: list[_Law]) -> Answer:
    result = convex_order(laws[0].get(), laws[1].get())
    coupling = witness = None
    if result.coupling is not None:
        coupling = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    if isinstance(result.witness, LineWitness):
        witness = {"formula": result.witness.formula("X"), "margin": result.margin}
    labels = [law.label for law in laws]
    return {"laws": labels, "holds": result.holds, "coupling": coupling, "witness": witness}


def _bounds(laws: list[_Law], size: int | None, formula: Formula) -> Answer:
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
