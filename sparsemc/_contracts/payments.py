"""Adding cash flows and an early end to a contract that has neither."""

import copy
from collections.abc import Callable, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory, Payoff, for_shape, overrides, traits_of
from sparsemc._contracts.traits import Traits

# A function of the index of a date, from 0, and of the prices then.
DatedFunction: TypeAlias = Callable[[int, Floats], ArrayLike]


def with_payments(
    contract: Payoff,
    dates: Sequence[float] | None,
    cash_flow: DatedFunction | None,
    ends: DatedFunction | None,
) -> Payoff:
    """The contract on these dates, which replace its own, with a `cash_flow`, an `ends` or both."""
    kind = _ExercisableWithPayments if overrides(contract, "exercise") else _WithPayments
    return kind(contract, dates, cash_flow, ends)


class _WithPayments(Payoff):
    def __init__(
        self,
        contract: Payoff,
        dates: Sequence[float] | None,
        cash_flow: DatedFunction | None,
        ends: DatedFunction | None,
    ) -> None:
        self.contract = contract
        self.dates = dates
        self.initial = contract.initial
        self.smooth = contract.smooth
        # Engines choose their method, or refuse, by which rules a payoff overrides. So only those
        # that this one really has are set.
        if cash_flow is not None:
            self.cash_flow = lambda i, n, memory, s: cash_flow(i, s)  # type: ignore[method-assign]
        if ends is not None:
            self.ends = lambda i, n, memory, s: ends(i, s)  # type: ignore[method-assign]
        self.update = contract.update  # type: ignore[method-assign]

    def value(self, n: int, memory: Memory, s: Floats) -> ArrayLike:
        return self.contract.value(n, memory, s)

    def _for_shape(self, shape: tuple[int, ...]) -> Payoff:
        bound = copy.copy(self)
        bound.contract = for_shape(self.contract, shape)
        bound.update = bound.contract.update  # type: ignore[method-assign]
        return bound

    def _traits(self) -> Traits:
        """What is known of the contract's payments no longer holds, but its memory is the same."""
        return traits_of(self.contract).inherited()


class _ExercisableWithPayments(_WithPayments):
    def exercise(self, i: int, n: int, memory: Memory, s: Floats) -> ArrayLike | None:
        return self.contract.exercise(i, n, memory, s)
