"""The tables of a "bounds" question."""

from typing import Literal

from pydantic import Field

from sparsemc._cli import schema


class DateTable(schema.LawTable):
    """What is known at one date: a law, or one law an asset, or only a grid of possible prices."""

    grid: schema.Points | None = None
    assets: list[schema.LawTable] | None = None


class ClaimTable(schema.ContractTable):
    """A payoff on the numbered dates of the laws.

    Its own dates are under `watch`, because the question's `dates` are the times of the laws.
    """

    style: schema.Style = "path"
    watch: list[schema.Count] | None = None


class ConstraintTable(ClaimTable):
    """A payoff whose price today is known, exactly or within a spread."""

    price: float | None = None
    bid: float | None = None
    ask: float | None = None


class BoundsQuestion(ClaimTable, schema.LawsQuestion):
    ask: Literal["bounds"]
    laws: list[DateTable] | None = None  # type: ignore[assignment]
    side: Literal["both", "lower", "upper"] = "both"
    constraints: list[ConstraintTable] = Field([])
    allowed: str | None = None
    drift: float = 0.0
    max_states: schema.Count | None = None
    time_limit: float | None = None
    solver: Literal["default", "highs"] = "default"
