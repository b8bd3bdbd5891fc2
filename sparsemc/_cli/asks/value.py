"""A payoff's expectation or price on the chain."""

from dataclasses import replace
from typing import Literal

import numpy as np

from sparsemc._chain.access import lattice_of
from sparsemc._chain.chain import Chain
from sparsemc._chain.expectation.backward import RESOLUTION, ValueFunctions, solve
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.models import FileModel, find_model


class Question(schema.PayoffQuestion):
    ask: Literal["expectation", "price"]
    resolution: schema.Count | None = None


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    model = find_model(place, question.model, models)
    payoff = file_payoff(place, question, model, model.discrete.times)

    def value(chain: Chain, resolution: int) -> ValueFunctions:
        lattice = lattice_of(chain, True)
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


def describe(answer: Answer) -> tuple[str, str]:
    evidence = "exact for the chain" if answer["exact_memory"] else "memory interpolated"
    if answer["grid_change"] is not None:
        evidence += f"; {abs(answer['grid_change']):.1e} from its value on cells twice as wide"
    return f"{answer['value']:.7g}", evidence
