"""What happens at a date. Every engine applies a contract through `Rules.step`.

Write c for the date's cash flow, e for what exercise pays, and v for the worth of going on, which
at the last date is the contract's `value`. The contract's worth on arrival at the date is then

    c                where it ends,
    c + max(e, v)    elsewhere.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._contracts.payoff import Memory


class Outcome(NamedTuple):
    """What one date does. Payments are in that date's money, and None stands for none at all.

    Attributes
    ----------
    memory : tuple of ndarray
        The updated memory. It means nothing where the contract ends.
    cash_flow : ndarray or None
    ends : ndarray of bool, or None
    exercise : ndarray or None
    final : ndarray or None
        The contract's `value`, at the last date only.
    """

    memory: Memory
    cash_flow: Floats | None
    ends: Bools | None
    exercise: Floats | None
    final: Floats | None

    def holding(self, later: Floats | None, discount: float = 1.0) -> Floats:
        """The worth of not exercising, in today's money, without this date's cash flow.

        `later` is the worth of the later dates in today's money, or None at the last date.
        """
        if self.final is not None:
            return discount * self.final
        assert later is not None
        return later

    def worth(self, later: Floats | None, discount: float = 1.0) -> Floats:
        """The worth on arrival, in today's money, if the holder acts for the best."""
        worth = self.holding(later, discount)
        if self.exercise is not None:
            worth = np.maximum(worth, discount * self.exercise)
        return self.settled(worth, discount)

    def settled(self, rest: Floats, discount: float = 1.0) -> Floats:
        """The cash flow in today's money, plus `rest` wherever the contract does not end."""
        if self.ends is not None:
            rest = np.where(self.ends, 0.0, rest)
        if self.cash_flow is not None:
            rest = rest + discount * self.cash_flow
        return rest


class Rules(ABC):
    """A contract's rules on `n` dates, in the form that one engine needs.

    `Automaton` is the plain form. Others value a strip of strikes at once, or work on ranges of
    memories. They all leave the order of events to `step`.
    """

    n: int

    def step(self, i: int, memory: Memory, s: Floats) -> Outcome:
        """Apply date i to the memories on arrival, at the prices s."""
        cash_flow = self.cash_flow(i, memory, s)
        ends = self.ends(i, memory, s)
        memory = self.update(i, memory, s)
        exercise = self.exercise(i, memory, s)
        final = self.value(memory, s) if i == self.n - 1 else None
        return Outcome(memory, cash_flow, ends, exercise, final)

    def next_memory(self, i: int, memory: Memory, s: Floats) -> Memory:
        """The `surviving` memories after date i, for a forward pass that needs no payments."""
        return surviving(self.update(i, memory, s), self.ends(i, memory, s))

    def cash_flow(self, i: int, memory: Memory, s: Floats) -> Floats | None:
        return None

    def ends(self, i: int, memory: Memory, s: Floats) -> Bools | None:
        return None

    @abstractmethod
    def update(self, i: int, memory: Memory, s: Floats) -> Memory: ...

    @abstractmethod
    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None: ...

    @abstractmethod
    def value(self, memory: Memory, s: Floats) -> Floats: ...


def surviving(memory: Memory, ends: Bools | None) -> Memory:
    """Updated memories, with those of ended paths replaced by that of a path that goes on.

    An engine that lists the memories then spends nothing on those that no path will use.
    """
    if ends is None or ends.all() or not ends.any():
        return memory
    ended, *entries = np.broadcast_arrays(ends, *memory)
    survivor = np.unravel_index(ended.argmin(), ended.shape)
    return tuple(np.where(ended, entry[survivor], entry) for entry in entries)
