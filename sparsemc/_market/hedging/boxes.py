"""A contract's step when each price is known only to lie in a cell.

Each entry of the memory is then known only to lie in a range. Those ranges and a cell of prices
make a *box*. A hedge that covers the most that is paid on each box covers every path.

`EnclosingStep` proves that most by interval arithmetic, for a contract that was compiled or whose
function was traced. `SampledStep` estimates it for any other contract.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.step import Outcome, Rules
from sparsemc._contracts.tracing import Range, Traced
from sparsemc._contracts.traits import Statistic
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.compiled import CompiledPayoff

# A box with d sides of positive length has 3**d samples, so d is limited.
MAX_SIDES = 6
# The boundary of the region where a contract ends is located to 2**-30 of a box, or about 1e-9.
BOUNDARY_HALVINGS = 30

# The reward for going on where the contract always ends, or for stopping where it never can.
IMPOSSIBLE = -np.inf


class BoxOutcome(NamedTuple):
    """What one date does. The tables broadcast to a row a memory and a column a cell.

    The payments are the most that ``sign * claim`` pays on each box, in today's money. None stands
    for no payment, and for no way to stop. A contract stops if it ends, or if it is exercised.
    """

    memory: list[Range]  # empty after the contract's last date
    going_on: Floats | None  # at the last date, all that is paid then
    stopping: Floats | None
    ending: Floats | None = None  # as `stopping`, but without exercise


class BoxStep(Protocol):
    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        """Apply the contract's date i to these memories, which are columns, in every cell."""


def box_step(claim: Claim, sign: int, edges: Floats) -> BoxStep:
    """The step of ``sign * claim`` on the cells between these edges of moneyness."""
    highs = edges[1:]
    if not claim.is_traced:
        # A cell leaves its right edge to the next one, so that a jump there is in neither.
        highs = np.append(np.nextafter(edges[1:-1], -np.inf), edges[-1])
    return _step_on(claim, sign, edges[:-1], highs)


def point_step(claim: Claim, sign: int, x: Floats) -> BoxStep:
    """The same where each cell is one moneyness, so that only the memory has a range."""
    return _step_on(claim, sign, x, x)


def _step_on(claim: Claim, sign: int, lows: Floats, highs: Floats) -> BoxStep:
    if claim.compiled is not None:
        return EnclosingStep(claim, _CompiledRules(claim.compiled, claim.count), sign, lows, highs)
    if claim.traced_function is not None:
        rules = _IntervalRules(claim.automaton, claim.traced_function)
        return EnclosingStep(claim, rules, sign, lows, highs)
    return SampledStep(claim, sign, lows, highs)


class EnclosingStep:
    """Bounds that are proved. The first axis of the `rules`' arrays has the two ends."""

    def __init__(self, claim: Claim, rules: Rules, sign: int, lows: Floats, highs: Floats) -> None:
        self._rules = rules
        self._claim = claim
        self._sign = sign
        self._cells = _stacked(lows[None], highs[None])

    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        k = self._claim.automaton.steps[i]
        prices = self._claim.forward_map.prices(k, self._cells)
        discount = self._claim.forward_map.discounts[k]
        outcome = self._rules.step(i, tuple(_stacked(*entry) for entry in memory), prices)
        if outcome.final is not None:
            return BoxOutcome([], self._most(outcome.worth(None, discount)), None)
        stopping = None if outcome.exercise is None else self._most(discount * outcome.exercise)
        going_on = None if outcome.cash_flow is None else self._most(discount * outcome.cash_flow)
        return BoxOutcome([(low, high) for low, high in outcome.memory], going_on, stopping)

    def _most(self, paid: Floats) -> Floats:
        least, most = paid
        return np.asarray(most if self._sign > 0 else -least)


class _CompiledRules(Rules):
    """A compiled contract on ranges."""

    def __init__(self, payoff: CompiledPayoff, n: int) -> None:
        self.n = n
        self._payoff = payoff

    def cash_flow(self, i: int, memory: Memory, s: Floats) -> Floats:
        return _stacked(*self._payoff.paid_range(i, memory, (s[0], s[1])))

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        updated = self._payoff.memory_ranges(i, memory, (s[0], s[1]))
        return tuple(_stacked(*entry) for entry in updated)

    def exercise(self, i: int, memory: Memory, s: Floats) -> None:
        return None

    def value(self, memory: Memory, s: Floats) -> Floats:
        return np.zeros(())


class _IntervalRules(Rules):
    """A traced contract on ranges."""

    def __init__(self, automaton: Automaton, function: Traced) -> None:
        self.n = automaton.n
        self._automaton = automaton
        self._traits = automaton.traits
        self._function = function

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        corners = [(*(entry[end] for entry in memory), s[end]) for end in (0, 1)]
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
        return _stacked(least, most)


class SampledStep:
    """Estimates from the contract's own step, at the corners and middles of each box."""

    def __init__(self, claim: Claim, sign: int, lows: Floats, highs: Floats) -> None:
        self._claim = claim
        self._automaton = claim.automaton
        self._sign = sign
        self._lows = lows[None]
        self._highs = highs[None]

    def __call__(self, i: int, memory: list[Range]) -> BoxOutcome:
        k = self._automaton.steps[i]
        cells = (self._claim.prices(k, self._lows), self._claim.prices(k, self._highs))
        samples = _samples([*memory, cells])
        discount = self._claim.forward_map.discounts[k]
        if i == self._automaton.n - 1:
            paid = [self._step(i, sample).worth(None, discount) for sample in samples]
            return BoxOutcome([], self._most(paid), None)

        outcomes = [self._step(i, sample) for sample in samples]
        updated = _ranges_of([outcome.memory for outcome in outcomes])
        going_on = self._most([_cash_flow(outcome, discount) for outcome in outcomes])
        stopping = None
        if any(_ends(outcome).any() for outcome in outcomes):
            going_on, stopping = self._split_by_end(i, samples, outcomes, going_on)
        ending = stopping
        if outcomes[0].exercise is not None:  # this covers the paths that end, too
            stopping = self._most([_paid_on_exercise(outcome, discount) for outcome in outcomes])
        return BoxOutcome(updated, going_on, stopping, ending)

    def _step(self, i: int, point: Sequence[Floats] | Floats) -> Outcome:
        """Date i at a point of each box: the entries of the memory, and then the price."""
        return self._automaton.step(i, tuple(point[:-1]), point[-1])

    def _split_by_end(
        self, i: int, samples: list[tuple[Floats, ...]], outcomes: list[Outcome], cash_flow: Floats
    ) -> tuple[Floats, Floats]:
        """The most cash flow on the part of each box that goes on, and on the part that ends.

        `cash_flow` is the most on the whole box. To charge both parts with that would pay a
        redemption on paths that go on to be redeemed again.
        """
        shape = np.broadcast_shapes(*(np.shape(side) for side in samples[0]))
        ends = np.array([np.broadcast_to(_ends(outcome), shape) for outcome in outcomes])
        is_split = ends.any(axis=0) & ~ends.all(axis=0)
        going_on = np.where(ends.all(axis=0), IMPOSSIBLE, cash_flow)
        ending = np.where(ends.any(axis=0), cash_flow, IMPOSSIBLE)
        if is_split.any():
            # The axes are the side of the box, the sample, and the box.
            points = np.array(
                [
                    [np.broadcast_to(values, shape)[is_split] for values in side]
                    for side in zip(*samples, strict=True)
                ]
            )
            going_on[is_split] = self._most_on_part(i, points, ending=False)
            ending[is_split] = self._most_on_part(i, points, ending=True)
        return going_on, ending

    def _most_on_part(self, i: int, points: Floats, ending: bool) -> Floats:
        """The most cash flow on the part of each box that ends, or on the part that goes on.

        Each sample outside that part is moved to its boundary, by bisection towards one inside.
        """

        def in_part(points: Floats) -> Bools:
            return np.broadcast_to(_ends(self._step(i, points)) == ending, points.shape[1:])

        is_inside = in_part(points)
        anchors = np.take_along_axis(points, is_inside.argmax(axis=0)[None, None], axis=1)
        inside = np.where(is_inside, points, anchors)
        outside = points
        for _ in range(BOUNDARY_HALVINGS):
            middle = (inside + outside) / 2
            is_inside = in_part(middle)
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        discount = self._claim.forward_map.discounts[self._automaton.steps[i]]
        paid = _cash_flow(self._step(i, inside), discount)
        return self._most(np.broadcast_to(paid, points.shape[1:]))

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


def _cash_flow(outcome: Outcome, discount: float) -> Floats:
    return outcome.settled(np.zeros(()), discount)


def _paid_on_exercise(outcome: Outcome, discount: float) -> Floats:
    assert outcome.exercise is not None
    return outcome.settled(discount * outcome.exercise, discount)


def _ends(outcome: Outcome) -> Bools:
    return np.zeros((), np.bool_) if outcome.ends is None else outcome.ends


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
    return np.stack(np.broadcast_arrays(np.atleast_2d(low), high))
