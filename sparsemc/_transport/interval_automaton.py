"""Following one payoff's automaton through the dates, for all memories and prices at once."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.builtin import Asian, Lookback
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.vanilla import Vanilla
from sparsemc._models.forward import ForwardMap

_SAMPLES = 8  # cells into which a range of memories is cut, to bound a payoff on it

PaymentRange: TypeAlias = tuple[Floats, Floats]


class IntervalOutcome(NamedTuple):
    """Tables ``(R or 1, N or 1)``. What is paid is given as its least and its most."""

    memory: list[Floats]
    paid: PaymentRange | None
    stopping: PaymentRange | None


class _Unjudged(Automaton):
    """Leaves a payoff that is not finite to the caller, who knows whether any path meets it."""

    def checked_payment(self, paid: Any, i: int, memory: Memory, s: Floats, name: str) -> Floats:
        return self.shaped(paid, memory, s, name)


class IntervalAutomaton:
    """A payoff's memory is a list of columns.

    If an entry of it can be merged (`loose`), that entry is the low end of a range, and one more
    column has the high end. The update must be monotone in it.
    """

    def __init__(
        self,
        payoff: Payoff,
        times: Floats,
        shape: tuple[int, ...],
        may_merge: bool,
        carry: ForwardMap | None = None,
    ) -> None:
        self.automaton: Automaton = _Unjudged(payoff, times, shape)
        self._shape = shape
        loose = 0 if isinstance(payoff, Lookback) else payoff.smooth
        self.loose = loose if may_merge else None
        self.initial = [np.array([entry]) for entry in self.automaton.initial]
        if self.loose is not None:
            if not 0 <= self.loose < len(self.initial):
                raise InputError(f"smooth is {loose}, and initial has {len(self.initial)} entries")
            self.initial.append(self.initial[self.loose])
        self._monotone = type(payoff) in (Asian, Lookback) and isinstance(payoff.f, Vanilla)  # type: ignore[attr-defined]
        self.sampled, self._carry = False, carry

    def advance(self, k: int, memory: list[Floats], grid: Floats) -> IntervalOutcome:
        """What happens at date k to memories ``(R,)`` at the nodes ``(N, d)``."""
        if self._carry is None:
            return self._advance(k, memory, grid)
        found, factor = (
            self._advance(k, memory, self._carry.prices(k, grid)),
            self._carry.discounts[k],
        )
        paid, stopping = (ends and (factor * ends[0], factor * ends[1]) for ends in found[1:])
        return IntervalOutcome(found.memory, paid, stopping)

    def _advance(self, k: int, memory: list[Floats], grid: Floats) -> IntervalOutcome:
        automaton, tables = self.automaton, [column[:, None] for column in memory]
        if k not in automaton.steps:
            return IntervalOutcome(tables, None, None)
        i, s = automaton.steps.index(k), grid.reshape(1, -1, *self._shape)
        if self.loose is None:
            tables = list(automaton.update(i, tuple(tables), s))
        else:
            tables = self._update_range(i, tables, s, self.loose)
        stopping = self._ends(lambda m: automaton.exercise(i, m, s), tables)
        if i < automaton.n - 1:
            return IntervalOutcome(tables, None, stopping)
        paid = self._ends(lambda m: automaton.value(m, s), tables)
        if paid is not None and stopping is not None:
            paid = np.maximum(paid[0], stopping[0]), np.maximum(paid[1], stopping[1])
        return IntervalOutcome([], paid, None)

    def _update_range(self, i: int, tables: list[Floats], s: Floats, loose: int) -> list[Floats]:
        low = high = self.automaton.update(i, tuple(tables[:-1]), s)
        if (tables[loose] != tables[-1]).any():
            high = self.automaton.update(i, _with(tables[:-1], loose, tables[-1]), s)
            if any(
                (a != b).any()
                for a, b in zip(_with(low, loose, 0), _with(high, loose, 0), strict=True)
                if np.ndim(a)
            ):
                raise InputError(
                    "the payoff's smooth entry steers the rest of its memory, so its values cannot "
                    "be merged; set smooth to None"
                )
        ends = np.minimum(low[loose], high[loose]), np.maximum(low[loose], high[loose])
        return [*_with(low, loose, ends[0]), ends[1]]

    def _ends(self, pay: Any, tables: list[Floats]) -> PaymentRange | None:
        """The least and the most that is paid over each range of the memory."""
        if self.loose is None:
            paid = pay(tuple(tables))
            return None if paid is None else (paid, paid)
        low, high = tables[self.loose], tables[-1]
        if (first := pay(tuple(tables[:-1]))) is None:
            return None
        if (low == high).all():
            return first, first
        last = pay(_with(tables[:-1], self.loose, high))
        least, most = np.minimum(first, last), np.maximum(first, last)
        if self._monotone or (high - low <= 1e-12 * (np.abs(high) + np.median(np.abs(high)))).all():
            return least, most
        # A black box is sampled, a little beyond the ends too. Where it turns, its extreme may lie
        # between two samples, and is taken to be within the largest change from one to the next.
        self.sampled, rise, fall, before = True, np.zeros(1), np.zeros(1), None
        for share in np.arange(-1, _SAMPLES + 2) / _SAMPLES:
            at = (low + share * (high - low)).clip(low.min(), high.max())
            paid = pay(_with(tables[:-1], self.loose, at))
            if 0 < share < 1:
                least, most = np.minimum(least, paid), np.maximum(most, paid)
            if before is not None:
                rise, fall = np.fmax(rise, paid - before), np.fmax(fall, before - paid)
            before = paid
        margin = np.where((rise > 0) & (fall > 0), np.maximum(rise, fall), 0)
        return least - margin, most + margin


def _with(memory: Any, entry: int, value: Any) -> Memory:
    return (*memory[:entry], value, *memory[entry + 1 :])
