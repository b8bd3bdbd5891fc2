"""Model-free bounds from marginals. The laws are the dates 1, 2, ... of the payoffs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, at
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.formula import Formula
from sparsemc._cli.marginals import FileLaw, file_law, file_laws
from sparsemc._cli.models import FileModel
from sparsemc._contracts.automaton import Automaton, paid_on_paths
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._models.forward import ForwardMap
from sparsemc._order.repair.quantized import quantize_in_order
from sparsemc._transport.constraints import Constraint
from sparsemc._transport.dates import FreeDate
from sparsemc._transport.problem import TransportRequest, solve_sides
from sparsemc._transport.result import Bound


class DateTable(schema.LawTable):
    """A law; or a grid, for a date with none; or a law an asset."""

    grid: schema.Points | None = None
    assets: list[schema.LawTable] | None = None


class _Claim(schema.Contract):
    style: schema.Style = "path"
    watch: list[schema.Count] | None = None


class ConstraintTable(_Claim):
    price: float | None = None
    bid: float | None = None
    ask: float | None = None


class Question(_Claim, schema.LawsQuestion):
    ask: Literal["bounds"]
    laws: list[DateTable] | None = None  # type: ignore[assignment]
    side: Literal["both", "lower", "upper"] = "both"
    constraints: list[ConstraintTable] = Field([])
    allowed: str | None = None
    drift: float = 0.0
    max_states: schema.Count | None = None
    time_limit: float | None = None


class _Dates(NamedTuple):
    """The laws, as a payoff needs to know them."""

    laws: list[FileLaw]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.laws[0].shape

    @property
    def assets(self) -> int:
        return int(np.prod(self.shape))

    @property
    def rates(self) -> "_Dates":
        return self

    @property
    def times(self) -> Floats:
        return np.arange(1.0, len(self.laws) + 1)

    def forward_map(self, times: Floats) -> ForwardMap:
        growth = np.array([np.broadcast_to(law.growth, self.shape) for law in self.laws])
        discounts = np.array([law.discount for law in self.laws])
        return ForwardMap(growth, discounts).at((times - 1).astype(int).clip(0, len(growth) - 1))


@dataclass
class Transport:
    """A question's task. It keeps its bounds, so that they can be drawn."""

    question: Question
    dates: _Dates
    payoff: Payoff
    terms: TransportRequest  # all but the marginals, which may need a chain built

    @cached_property
    def _carry(self) -> ForwardMap:
        return self.dates.forward_map(self.dates.times)

    @cached_property
    def bounds(self) -> list[Bound]:
        given = self.terms._replace(marginals=_marginals(self.dates.laws, self.question.size))
        return solve_sides(given, self.payoff, self._carry)

    def paid(self, *path: Floats) -> Floats:
        """What the hedges of one asset cover, on paths of X: the discounted last payment."""
        prices = [x * growth for x, growth in zip(path, self._carry.growth, strict=True)]
        payments = paid_on_paths(Automaton(self.payoff, self.dates.times, ()), prices)
        return np.asarray(self._carry.discounts[max(payments)] * payments[max(payments)])

    def __call__(self) -> Answer:
        labels = [law.label for law in self.dates.laws]
        answer = {"payoff": str(self.question.payoff), "laws": labels, "lower": None, "upper": None}
        return answer | {bound.side: _side(bound) for bound in self.bounds}


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    dates = _Dates(_laws(place, question, models))
    payoff, constraints = _payoff(place, question, dates), []
    for n, table in enumerate(question.constraints, start=1):
        paid = _payoff(f"{place}.constraints[{n}]", table, dates)
        with at(f"{place}.constraints[{n}]"):
            constraints.append(Constraint(paid, table.price, bid=table.bid, ask=table.ask))
    with at(f"{place}.allowed"):
        allowed = None if question.allowed is None else _allowed(question.allowed, dates)
    sides: list[str] = ["lower", "upper"] if question.side == "both" else [question.side]
    terms = (constraints, allowed, question.drift, dates.times, question.max_states)
    return Transport(
        question, dates, payoff, TransportRequest(None, sides, *terms, question.time_limit)
    )


def _laws(place: str, question: Question, models: dict[str, FileModel]) -> list[FileLaw]:
    if question.laws is None or question.dates is not None:
        laws = file_laws(place, question, models, joint=True)
    else:
        tables = enumerate(question.laws, start=1)
        laws = [_law(f"{place}.laws[{n}]", table, question, models) for n, table in tables]
    if not laws or len({law.shape for law in laws}) > 1:
        raise InputError(f"{place}: give at least one law, and the same assets in each")
    tables_given = [part for one in question.laws or [] for part in one.assets or [one]]
    if any(table.law for table in tables_given) and question.size is None:
        raise InputError(f"{place}.size: this key is required, to quantize the named laws")
    return laws


def _law(place: str, table: DateTable, question: Question, models: dict[str, FileModel]) -> FileLaw:
    if table.assets is not None:
        if table.model_fields_set != {"assets"} or len(table.assets) < 2:
            raise InputError(f"{place}: assets is a list of two or more laws, and stands alone")
        parts = [
            file_law(f"{place}.assets[{n}]", part, question, models, False)
            for n, part in enumerate(table.assets, start=1)
        ]
        label, growth = " and ".join(p.label for p in parts), np.array([p.growth for p in parts])
        return FileLaw(
            label, lambda: tuple(p.get() for p in parts), (len(parts),), growth, parts[0].discount
        )
    if table.grid is None:
        return file_law(place, table, question, models, True)
    if not table.model_fields_set <= {"grid", "date", "model", "asset"}:
        raise InputError(f"{place}: a grid may have a date, a model and an asset, and nothing else")
    with at(place):
        free = FreeDate(table.grid)
    label, shape = (
        f"a grid of {len(free.points)} points",
        free.points.shape[1:] * (free.points[0].size > 1),
    )
    if table.date is None:
        return FileLaw(label, lambda: free, shape)
    dated = schema.LawTable(date=table.date, model=table.model, asset=table.asset)
    return FileLaw(label, lambda: free, shape, *file_law(place, dated, question, models, True)[3:])


def _payoff(place: str, table: _Claim, dates: _Dates) -> Payoff:
    keys = {
        key: getattr(table, key) for key in table.model_fields_set & {*schema.Contract.model_fields}
    }
    if table.style == "european" and table.watch:
        raise InputError(f"{place}.watch: the style 'european' takes expiry")
    if table.style != "european":
        keys["dates"] = [float(date) for date in table.watch or dates.times]
    question = schema.PayoffQuestion.model_validate(keys | {"style": table.style})
    return file_payoff(place, question, dates, dates.times)


def _allowed(text: str, dates: _Dates) -> list[Function]:
    formula = Formula(text, dict.fromkeys(["S1", "S2", "X1", "X2"], dates.assets))

    def rule(before: Floats, after: Floats) -> Function:
        return lambda x, y: formula(
            {"X1": as_columns(x), "X2": as_columns(y)}
            | {"S1": as_columns(x) * before, "S2": as_columns(y) * after}
        )

    growth = dates.forward_map(dates.times).growth
    return [rule(growth[k], growth[k + 1]) for k in range(len(growth) - 1)]


def _marginals(laws: list[FileLaw], size: int | None) -> list[Any]:
    given = [law.get() for law in laws]
    if size:
        known = [k for k, law in enumerate(given) if not isinstance(law, FreeDate | tuple)]
        split = [k for k, law in enumerate(given) if isinstance(law, tuple)]
        found: list[Any] = quantize_in_order([given[k] for k in known], size) if known else []
        assets = zip(*(given[k] for k in split), strict=True)
        found += zip(*(quantize_in_order(own, size) for own in assets), strict=True)
        for k, law in zip(known + split, found, strict=True):
            given[k] = law
    return [law if laws[0].shape else _on_a_line(law) for law in given]


def _on_a_line(law: Measure | FreeDate) -> Measure | FreeDate:
    """A file may write one asset as a number or as a list."""
    points = law.points.ravel()
    return FreeDate(points) if isinstance(law, FreeDate) else Measure(points, law.weights)


def _side(bound: Bound) -> Answer:
    hedge: Answer = {"cost": bound.hedge.cost}
    for part in ("points", "static", "holdings", "states", "memories", "positions"):
        hedge[part] = _listed(getattr(bound.hedge, part))
    memory = {"exact_memory": bound.exact_memory, "sampled": bound.sampled}
    return {"value": bound.value, "gap": bound.gap, "hedge": hedge} | memory


def _listed(part: Any) -> Any:
    return [_listed(one) for one in part] if isinstance(part, tuple) else part.tolist()


def describe(answer: Answer) -> tuple[str, str]:
    lower, upper = answer["lower"], answer["upper"]
    sides = [side for side in (lower, upper) if side]
    hedges = "both hedges" if lower and upper else "the hedge"
    evidence = f"{hedges} checked on every path, gap {max(side['gap'] for side in sides):.1e}"
    evidence += (
        "; memory merged" * (not sides[0]["exact_memory"]) + ", sampled" * sides[0]["sampled"]
    )
    if lower and upper:
        return f"from {lower['value']:.7g} to {upper['value']:.7g}", evidence
    return f"at {'least' if lower else 'most'} {sides[0]['value']:.7g}", evidence
