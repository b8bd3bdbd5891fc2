"""A contract's step when each price is known only to lie in a cell.

Each entry of the memory is then known only to lie in a range. Those ranges and a cell of prices
make a *box*. A hedge that covers the most that is paid on each box covers every path.

There are two ways to find that most. `EnclosingStep` proves it by interval arithmetic, for a
contract whose function was traced. `SampledStep` estimates it for any other contract.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.step import Outcome, Rules
from sparsemc._contracts.tracing import Range, Traced
from sparsemc._contracts.traits import Statistic
from sparsemc._market.hedging.claim import Claim

# A box with d sides of positive length has 3**d samples, so d is limited.
MAX_SIDES = 6


class BoxOutcome(NamedTuple):
    """What one date does. The tables broadcast to a row a memory and a column a cell.

    The payments are the most that ``sign * claim`` pays on each box, in today's money. None stands
    for no payment, and for no way to stop.
    """

    memory: list[Range]  # empty after the contract's last date
    going_on: Floats | None  # at the last date, all that is paid then
    stopping: Floats | None


class BoxStep(Protocol):
    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        """Apply the contract's date i to these memories, which are columns, in every cell."""


def box_step(claim: Claim, sign: int, edges: Floats) -> BoxStep:
    """The step of ``sign * claim`` on the cells between these edges of moneyness."""
    if claim.traced_function is None:
        return SampledStep(claim, sign, edges)
    return EnclosingStep(claim, claim.traced_function, sign, edges)


class EnclosingStep:
    """Bounds that are proved."""

    def __init__(self, claim: Claim, function: Traced, sign: int, edges: Floats) -> None:
        self._rules = _IntervalRules(claim.automaton, function)
        self._claim = claim
        self._sign = sign
        self._cells = _stacked(edges[None, :-1], edges[None, 1:])

    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        k = self._claim.automaton.steps[i]
        prices = self._claim.forward_map.prices(k, self._cells)
        discount = self._claim.forward_map.discounts[k]
        outcome = self._rules.step(i, tuple(_stacked(*entry) for entry in memory), prices)
        if outcome.final is not None:
            return BoxOutcome([], self._most(outcome.worth(None, discount)), None)
        stopping = None if outcome.exercise is None else self._most(discount * outcome.exercise)
        return BoxOutcome([(low, high) for low, high in outcome.memory], None, stopping)

    def _most(self, paid: Floats) -> Floats:
        least, most = paid
        return np.asarray(most if self._sign > 0 else -least)


class _IntervalRules(Rules):
    """A traced contract on ranges. The first axis of every array holds the low and the high end."""

    def __init__(self, automaton: Automaton, function: Traced) -> None:
        self.n = automaton.n
        self._automaton = automaton
        self._traits = automaton.traits
        self._function = function

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        if self._traits.monotone_update:
            corners = [(*(entry[end] for entry in memory), s[end]) for end in (0, 1)]
        else:  # the only other traced contract is a `WeightedSum`, whose update is linear
            corners = list(itertools.product(*memory, s))
        updated = [self._automaton.update(i, corner[:-1], corner[-1]) for corner in corners]
        return tuple(_stacked(*extremes) for extremes in _ranges_of(updated))

    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None:
        # A contract with a right to stop is traced only if that pays its value.
        return self.value(memory, s) if self._automaton.stops else None

    def value(self, memory: Memory, s: Floats) -> Floats:
        statistic = self._traits.statistic
        if statistic is Statistic.SUM:
            return self._enclosed(s, memory[0] / (self.n + len(self._traits.fixings)))
        if self._traits.is_extreme:
            return self._enclosed(s, memory[0])
        if statistic is Statistic.TOUCHED:
            least, most = self._enclosed(s)
            pays = (memory[0] > 0) == self._traits.pays_if_touched  # at each end of the flag
            return _stacked(
                np.where(pays, least, 0).min(axis=0), np.where(pays, most, 0).max(axis=0)
            )
        return self._enclosed(*memory, s)

    def _enclosed(self, *arguments: Floats) -> Floats:
        least, most = self._function.enclose([(low, high) for low, high in arguments])
        return _stacked(np.atleast_2d(least), np.atleast_2d(most))


class SampledStep:
    """Estimates from the contract's own step, at the corners and middles of each box."""

    def __init__(self, claim: Claim, sign: int, edges: Floats) -> None:
        self._claim = claim
        self._automaton = claim.automaton
        self._sign = sign
        self._lows = edges[None, :-1]
        self._highs = edges[None, 1:]

    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        k = self._automaton.steps[i]
        cells = (
            self._claim.forward_map.prices(k, self._lows),
            self._claim.forward_map.prices(k, self._highs),
        )
        samples = _samples([*memory, cells])
        discount = self._claim.forward_map.discounts[k]
        outcomes = (self._automaton.step(i, sample[:-1], sample[-1]) for sample in samples)
        if i == self._automaton.n - 1:
            paid = [outcome.worth(None, discount) for outcome in outcomes]
            return BoxOutcome([], self._most(paid), None)
        return self._before_the_last_date(list(outcomes), discount)

    def _before_the_last_date(self, outcomes: list[Outcome], discount: float) -> BoxOutcome:
        updated = _ranges_of([outcome.memory for outcome in outcomes])
        exercised = [discount * each.exercise for each in outcomes if each.exercise is not None]
        stopping = self._most(exercised) if exercised else None
        return BoxOutcome(updated, None, stopping)

    def _most(self, paid: Sequence[Floats] | Floats) -> Floats:
        """An estimate from above of the signed payment on each box, from that at each sample.

        The most at any sample is raised by the largest downward second difference along a side.
        That is twice the bulge over a chord, and so enough for a concave function.
        """
        values = np.array(np.broadcast_arrays(*paid), float)
        values *= self._sign
        most = values.max(axis=0)
        sides = round(math.log(len(values), 3))
        cube = values.reshape((3,) * sides + most.shape)
        margin = np.zeros(most.shape)
        for side in range(sides):
            second_differences = np.diff(cube, 2, axis=side).reshape(-1, *most.shape)
            margin = np.maximum(margin, -second_differences.min(axis=0))
        # A maximum that is met on a whole box is a plateau, as of a digital: nothing lies above it.
        has_plateau = (values.min(axis=0) == most.max()).any()
        return np.asarray(np.minimum(most + margin, most.max() if has_plateau else np.inf))


def _samples(box: list[Range]) -> list[tuple[Floats, ...]]:
    """The corners of a box and the middles between them, with its last side varying fastest."""
    sides = []
    for low, high in box:
        sides.append((low,) if np.all(low == high) else (low, (low + high) / 2, high))
    if sum(len(side) > 1 for side in sides) > MAX_SIDES:
        raise InputError(
            f"a payoff that can only be sampled may remember at most {MAX_SIDES - 1} numbers; "
            "write it with sums, maxima and minima alone, or use fewer expiries"
        )
    return list(itertools.product(*sides))


def _ranges_of(memories: Sequence[Memory]) -> list[Range]:
    """The range of each entry over some memories."""
    entries = zip(*memories, strict=True)
    return [(reduce(np.minimum, values), reduce(np.maximum, values)) for values in entries]


def _stacked(low: Floats, high: Floats) -> Floats:
    return np.stack(np.broadcast_arrays(low, high))
