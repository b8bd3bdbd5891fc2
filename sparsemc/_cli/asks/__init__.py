"""The kinds of question that a model file may ask, each in a module of its own.

To add a kind, write its table as a subclass of `schema.Question` with a literal `ask`, and the two
functions of a `QuestionKind`. Then list them in `AnyQuestion` and `ASKS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from sparsemc._cli.answers import Answer, Task, Wording
from sparsemc._cli.asks import (
    arch_price,
    bounds,
    bracket,
    compare,
    diffusion_price,
    error_bounds,
    order,
    quantize,
    value,
)
from sparsemc._cli.asks.bounds_tables import BoundsQuestion
from sparsemc._cli.models import Models


class QuestionKind(NamedTuple):
    """How one kind of question is answered.

    Attributes
    ----------
    plan : callable
        Checks a question, given its place, its table and the file's models. It returns the work,
        and does none of it.
    describe : callable
        Puts the answer into words.
    """

    plan: Callable[[str, Any, Models], Task]
    describe: Callable[[Answer], Wording]


AnyQuestion: TypeAlias = (
    value.ValueQuestion
    | diffusion_price.DiffusionPriceQuestion
    | arch_price.ArchPriceQuestion
    | bracket.BracketQuestion
    | order.OrderQuestion
    | compare.CompareQuestion
    | BoundsQuestion
    | quantize.QuantizeQuestion
    | error_bounds.ErrorBoundsQuestion
)

ASKS = {
    "expectation": QuestionKind(value.plan, value.describe),
    "price": QuestionKind(value.plan, value.describe),
    "diffusion-price": QuestionKind(diffusion_price.plan, diffusion_price.describe),
    "arch-price": QuestionKind(arch_price.plan, arch_price.describe),
    "bracket": QuestionKind(bracket.plan, bracket.describe),
    "order": QuestionKind(order.plan, order.describe),
    "compare": QuestionKind(compare.plan, compare.describe),
    "bounds": QuestionKind(bounds.plan, bounds.describe),
    "quantize": QuestionKind(quantize.plan, quantize.describe),
    "error-bounds": QuestionKind(error_bounds.plan, error_bounds.describe),
}
