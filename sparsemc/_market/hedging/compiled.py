"""A contract rewritten, from its expression, as an automaton with little memory.

Each term of the expression's outermost sum is paid as a cash flow, at the first date at which it is
known. The memory after a date holds the operations that are known by then and that a later one
needs. So an Asian option that is written as a formula remembers a running sum, a barrier a flag,
and a cliquet the last price. The automaton also works on ranges, so its hedge can be proved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.expression import NO_DATE, Operation, Recorder, Symbol
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.step import Rules
from sparsemc._contracts.tracing import Range
from sparsemc._contracts.traits import Statistic
from sparsemc._market.hedging.symbolic import paid_on_symbols


class CompiledPayoff(Payoff):
    """Pays `total`, in today's money, whose prices are those of the expiries `dates`.

    `discounts` has an entry for every expiry.
    """

    def __init__(self, total: Symbol, dates: list[int], discounts: Floats) -> None:
        self.total = total
        self.dates = dates
        self._expiries = dates
        self._discounts = discounts[dates]
        operations = all_operations(total)
        self._prices = {term.date: term for term in operations if term.name == "price"}
        remembered = [_needed_after(k, operations) for k in dates]

        # The first entry may be merged, so it is a running result wherever prices are kept too.
        if any(not _is_price(term) for terms in remembered for term in terms):
            self.smooth = 0
            if max(map(len, remembered)) > 1:
                nothing = total.like(0).as_operation()
                for terms in remembered:
                    if terms and _is_price(terms[0]):
                        terms.insert(0, nothing)
        self._remembered = [[], *remembered]
        self.entries = max(map(len, remembered))  # the most that the memory holds

    def paid_range(self, i: int, memory: Sequence[Any], s: Range) -> Range:
        """A range that holds the cash flow of date i, for ranges of the memory and the price."""
        due = {term: weight for term, weight in self.total.terms.items() if self._is_due(term, i)}
        constant = self.total.constant if i == 0 else 0.0
        numbers = tuple(number / self._discounts[i] for number in (constant, *due.values()))
        paid = Operation("affine", tuple(due), numbers, self._expiries[i])
        return paid.enclose(self._known(i, memory, s))

    def memory_ranges(self, i: int, memory: Sequence[Any], s: Range) -> list[Range]:
        """The same for each entry of the updated memory."""
        known = self._known(i, memory, s)
        return [term.enclose(known) for term in self._remembered[i + 1]]

    def cash_flow(self, i: int, n: int, memory: Memory, s: Floats) -> Any:
        return self.paid_range(i, [(entry, entry) for entry in memory], (s, s))[0]

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        ranges = self.memory_ranges(i, [(entry, entry) for entry in memory], (s, s))
        return tuple(low for low, _ in ranges)

    def value(self, n: int, memory: Memory, s: Floats) -> float:
        return 0.0

    def _known(self, i: int, memory: Sequence[Any], s: Range) -> dict[Operation, Range]:
        known = dict(zip(self._remembered[i], memory, strict=True))
        if self._expiries[i] in self._prices:
            known[self._prices[self._expiries[i]]] = s
        return known

    def _is_due(self, term: Operation, i: int) -> bool:
        return term.date == self._expiries[i] or (term.date == NO_DATE and i == 0)


def record(automaton: Automaton, discounts: Floats, ranges: Sequence[Range]) -> Symbol | None:
    """All that a contract pays in today's money, or None if it is a black box or can stop.

    Every operation must be finite over the `ranges` of the prices at the expiries.
    """
    if automaton.stops or automaton.ends_early:
        return None
    recorder = Recorder()
    prices = [recorder.price(k) for k in automaton.steps]
    try:
        with np.errstate(all="ignore"):
            total = prices[0].like(_paid(automaton, prices, discounts[automaton.steps]))
            operations = all_operations(total)
            known = {term: ranges[term.date] for term in operations if term.name == "price"}
            finite = all(np.isfinite(term.enclose(known)).all() for term in operations)
    except Exception:  # whatever a user's function makes of a symbol, it is then a black box
        return None
    return total if finite else None


def all_operations(total: Symbol) -> list[Operation]:
    """Those on which the total depends, each once."""
    seen = dict.fromkeys(total.terms)
    pending = list(seen)
    while pending:
        for operand in pending.pop().operands:
            if operand not in seen:
                seen[operand] = None
                pending.append(operand)
    return list(seen)


def _needed_after(k: int, operations: list[Operation]) -> list[Operation]:
    """The operands that are known at expiry k, of operations that are not. Prices come last."""
    later = [term for term in operations if term.date > k]
    needed = {each: None for term in later for each in term.operands if NO_DATE < each.date <= k}
    return sorted(needed, key=_is_price)


def _is_price(term: Operation) -> bool:
    """Whether it is one price, or a function of that alone."""
    if term.name == "price":
        return True
    varying = [operand for operand in term.operands if operand.date != NO_DATE]
    return len(varying) == 1 and _is_price(varying[0])


def _paid(automaton: Automaton, prices: list[Symbol], discounts: Floats) -> Any:
    if automaton.traits.statistic is not Statistic.UNKNOWN:
        return discounts[-1] * paid_on_symbols(automaton, prices)
    rules = _SymbolicRules(automaton)
    memory: Memory = automaton.initial
    total: Any = 0.0
    for i, (price, discount) in enumerate(zip(prices, discounts, strict=True)):
        outcome = rules.step(i, memory, price)  # type: ignore[arg-type]
        total = total + outcome.worth(np.zeros(()), discount)
        memory = outcome.memory
    return total


class _SymbolicRules(Rules):
    """A contract's own methods, without the checks that need numbers."""

    def __init__(self, automaton: Automaton) -> None:
        self.n = automaton.n
        self._payoff: Any = automaton.payoff

    def cash_flow(self, i: int, memory: Memory, s: Floats) -> Any:
        return self._payoff.cash_flow(i, self.n, memory, s)

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        return tuple(self._payoff.update(i, self.n, memory, s))

    def exercise(self, i: int, memory: Memory, s: Floats) -> None:
        return None

    def value(self, memory: Memory, s: Floats) -> Any:
        return self._payoff.value(self.n, memory, s)
