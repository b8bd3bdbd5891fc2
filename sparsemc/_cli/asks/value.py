"""A payoff's value on the chain: discounted for "price", and not for "expectation".

Both are of the prices S. The same payoff is valued on a chain with cells twice as wide, and the
change is the evidence of how much the grid matters.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sparsemc._chain.access import lattice_of
from sparsemc._chain.chain import Chain
from sparsemc._chain.expectation.backward import RESOLUTION, ValueFunctions, solve
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, Wording
from sparsemc._cli.contracts import build_payoff
from sparsemc._cli.models import FileModel, Models, find_model
from sparsemc._contracts.payoff import Payoff


class ValueQuestion(schema.PayoffQuestion):
    ask: Literal["expectation", "price"]
    resolution: schema.Count | None = None


@dataclass
class ValueTask:
    """The work of a "price" or an "expectation". Its parts are kept for the picture of exercise."""

    question: ValueQuestion
    model: FileModel
    payoff: Payoff

    def __call__(self) -> Answer:
        resolution = self.question.resolution or RESOLUTION
        fine = self._solve(self.model.chain, resolution)
        grid_change = None
        if self.model.coarse_chain is not None:
            # An interpolated memory has a grid too, whose cells are also made twice as wide.
            coarse_resolution = resolution if fine.exact else resolution // 2 + 1
            coarse = self._solve(self.model.coarse_chain, coarse_resolution)
            grid_change = fine.value - coarse.value
        return {
            "payoff": str(self.question.payoff),
            "value": fine.value,
            "exact_memory": fine.exact,
            "grid_change": grid_change,
        }

    def _solve(self, chain: Chain, resolution: int) -> ValueFunctions:
        lattice = lattice_of(chain, priced=True)
        if self.question.ask == "expectation":
            lattice = replace(lattice, discounts=np.ones(len(lattice.times)))
        return solve(lattice, self.payoff, resolution)


def plan(place: str, question: ValueQuestion, models: Models) -> Task:
    model = find_model(place, question.model, models)
    payoff = build_payoff(place, question, model, model.times)
    return ValueTask(question, model, payoff)


def describe(answer: Answer) -> Wording:
    evidence = "exact for the chain" if answer["exact_memory"] else "memory interpolated"
    if answer["grid_change"] is not None:
        evidence += f"; {abs(answer['grid_change']):.1e} from its value on cells twice as wide"
    return Wording(f"{answer['value']:.7g}", evidence)
