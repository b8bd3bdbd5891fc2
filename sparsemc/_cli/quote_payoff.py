"""From the options of ``sparsemc bounds`` to a payoff."""

from typing import Any

from sparsemc._base.arrays import Floats, Function
from sparsemc._cli.formula import Formula, with_asset_axis
from sparsemc._cli.messages import located
from sparsemc._cli.payments import dated_formula
from sparsemc._contracts.builtin import European, Path
from sparsemc._contracts.payments import with_payments
from sparsemc._contracts.payoff import Payoff


def quote_payoff(
    expiries: int, payoff: str, cash_flow: str | None, ends: str | None
) -> Payoff | Function:
    """The contract that the formulas describe, on so many expiries.

    `payoff` is in S1, S2, ..., one price an expiry. The other two apply at each expiry.
    """
    names = [f"S{number}" for number in range(1, expiries + 1)]
    with located("--payoff"):
        formula = Formula(payoff, dict.fromkeys(names, 1))

    def of_path(*path: Floats) -> Any:
        prices = [with_asset_axis(price, ()) for price in path]
        return formula(dict(zip(names, prices, strict=True)))

    def of_last_price(price: Floats) -> Any:
        return formula({names[-1]: with_asset_axis(price, ())})

    if cash_flow is None and ends is None:
        return of_path
    with located("--cash-flow"):
        paid = None if cash_flow is None else dated_formula(cash_flow, expiries)
    with located("--ends"):
        ended = None if ends is None else dated_formula(ends, expiries)
    # A contract that remembers no earlier price is far cheaper to hedge.
    contract = European(of_last_price) if formula.used <= {names[-1]} else Path(of_path)
    return with_payments(contract, None, paid, ended)
