"""The laws that a question is about: given ones, or marginals of a chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sparsemc._base.arrays import as_columns
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import at
from sparsemc._cli.laws import given_law
from sparsemc._cli.models import FileModel, find_model
from sparsemc._laws.convert import as_law, state_shape
from sparsemc._laws.measure import Measure


class FileLaw(NamedTuple):
    """A law of X, with the factors that make prices of it."""

    label: str
    get: Callable[[], Any]
    shape: tuple[int, ...]  # of a point; () for one asset
    growth: Any = 1.0
    discount: float = 1.0


def file_laws(
    place: str, question: schema.LawsQuestion, models: dict[str, FileModel], joint: bool = False
) -> list[FileLaw]:
    """The question's laws. Unless `joint`, a marginal of several assets must name one."""
    if (question.dates is None) == (question.laws is None):
        raise InputError(f"{place}: give either dates or laws")
    tables = question.laws or [schema.LawTable(date=date) for date in question.dates or []]
    key = f"{place}.{'laws' if question.dates is None else 'dates'}"
    return [
        file_law(f"{key}[{n}]", t, question, models, joint) for n, t in enumerate(tables, start=1)
    ]


def two_laws(
    place: str, question: schema.LawsQuestion, models: dict[str, FileModel], joint: bool = False
) -> tuple[list[FileLaw], bool]:
    """The question's two laws, and whether either is named from scipy.stats."""
    laws = file_laws(place, question, models, joint)
    if len(laws) != 2:
        key = "laws" if question.dates is None else "dates"
        raise InputError(f"{place}.{key}: there must be two, not {len(laws)}")
    return laws, any(table.law for table in question.laws or [])


def file_law(
    place: str,
    table: schema.LawTable,
    question: schema.LawsQuestion,
    models: dict[str, FileModel],
    may_be_joint: bool,
) -> FileLaw:
    if table.date is None:
        with at(place):
            law = given_law(table)
        shape = state_shape(as_law(law))
        shape = () if shape == (1,) else shape
        return FileLaw(table.law or f"{len(law)} given points", lambda: law, shape)
    if not table.model_fields_set <= {"date", "model", "asset"}:
        raise InputError(f"{place}: a date goes with model and asset, and nothing else")
    name, asset = table.model or question.model, table.asset or question.asset
    model = find_model(place, name, models)
    joint = asset is None and model.assets > 1
    with at(place):
        if (asset or 1) > model.assets or (joint and not may_be_joint):
            raise InputError(f"set asset, from 1 to {model.assets}: one is taken at a time")
        k, column = date_index(table.date, model.discrete.times), (asset or 1) - 1

    def marginal() -> Measure:
        whole = model.chain.marginal(k)
        return whole if joint else Measure(as_columns(whole.points)[:, column], whole.weights)

    time = model.discrete.times[k : k + 1]
    forward = model.rates.forward_map(time)
    label = f"X{f'[{asset}]' if asset else ''} at {time[0]:g}{f' in {name}' if name else ''}"
    growth = forward.growth[0] if joint else forward.growth.flat[column]
    return FileLaw(label, marginal, (model.assets,) * joint, growth, forward.discounts[0])
