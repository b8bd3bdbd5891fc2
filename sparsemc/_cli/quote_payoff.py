"""From the options of ``sparsemc bounds`` to a payoff."""

from typing import Any

from sparsemc._base.arrays import Floats, Function
from sparsemc._cli.formula import Formula, with_asset_axis
from sparsemc._cli.messages import located


def quote_payoff(text: str, expiries: int) -> Function:
    """The formula, in S1, S2, ..., as a function of one price for each of so many expiries."""
    names = [f"S{number}" for number in range(1, expiries + 1)]
    with located("--payoff"):
        formula = Formula(text, dict.fromkeys(names, 1))

    def f(*path: Floats) -> Any:
        prices = [with_asset_axis(price, ()) for price in path]
        return formula(dict(zip(names, prices, strict=True)))

    return f
