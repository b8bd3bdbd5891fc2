"""The formulas `cash_flow` and `ends`, which apply at each date of a payoff."""

from collections.abc import Sequence
from typing import Any

from sparsemc._base.arrays import Floats
from sparsemc._cli.formula import PLAIN_NUMBER, Formula, with_asset_axis
from sparsemc._contracts.payments import DatedFunction
from sparsemc._models.forward import ForwardMap


def dated_formula(
    text: str,
    count: int,
    shape: tuple[int, ...] = (),
    *,
    times: Sequence[float] | None = None,
    forward: ForwardMap | None = None,
) -> DatedFunction:
    """A formula that applies at the first `count` dates of a payoff, and is 0 at any later one.

    It sees the prices `S`, of this shape, and the number `n` of the date, from 1. It also sees the
    time `t` if the `times` are given, and the martingale `X` if the `forward` map at them is.
    """
    assets = shape[0] if shape else 1
    variables = {"S": assets}
    if forward is not None:
        variables["X"] = assets
    variables["n"] = PLAIN_NUMBER
    if times is not None:
        variables["t"] = PLAIN_NUMBER
    formula = Formula(text, variables)

    def at_date(i: int, s: Floats) -> Any:
        if i >= count:
            return 0.0
        prices = with_asset_axis(s, shape)
        values: dict[str, Any] = {"S": prices, "n": i + 1}
        if times is not None:
            values["t"] = times[i]
        if forward is not None and "X" in formula.used:
            values["X"] = forward.states(i, prices)
        return formula(values)

    return at_date
