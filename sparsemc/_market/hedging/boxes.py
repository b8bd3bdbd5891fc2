"""A payoff's automaton when each price is known only to lie in a cell.

Each entry of the memory is then a range, and the payoff has a least and a most over a box. For the
contracts that come with the package, around a piecewise-linear function, these are proved.
Otherwise they come from the corners and middles of the box, widened by twice the bulges seen there.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts import builtin as contracts
from sparsemc._contracts.tracing import Range
from sparsemc._market.hedging.claim import Claim
from sparsemc._transport.interval_automaton import IntervalAutomaton, IntervalOutcome, PaymentRange

_SIDES = 6  # of a box that is sampled


class BoxTrack(IntervalAutomaton):
    """The memory's columns are all the low ends, then the high ends with the loose one last."""

    def __init__(self, claim: Claim, sign: int, edges: Floats) -> None:
        super().__init__(claim.payoff, np.arange(float(claim.count)), (), True)
        self.automaton, self._claim, self._sign, self._edges = claim.automaton, claim, sign, edges
        self.initial = self._columns(
            [(np.array([m]), np.array([m])) for m in claim.automaton.initial]
        )
        self.sampled = claim.traced_function is None

    def advance(self, k: int, memory: list[Floats], grid: Floats) -> IntervalOutcome:
        automaton, tables = self.automaton, [column[:, None] for column in memory]
        if k not in automaton.steps:
            return IntervalOutcome(tables, None, None)
        i, prices = automaton.steps.index(k), self._claim.forward_map.prices(k, self._edges[None])
        cell = prices[:, :-1], prices[:, 1:]
        ranges = self._updated(i, [*self.ranges(tables), cell])
        stopping = self._paid(lambda *at: automaton.exercise(i, at[:-1], at[-1]), [*ranges, cell])
        if i < automaton.n - 1:
            return IntervalOutcome(self._columns(ranges), None, stopping)
        paid = self._paid(lambda *at: automaton.value(at[:-1], at[-1]), [*ranges, cell])
        if paid is not None and stopping is not None:
            paid = np.maximum(paid[0], stopping[0]), np.maximum(paid[1], stopping[1])
        return IntervalOutcome([], paid, None)

    def ranges(self, columns: Any) -> list[Range]:
        count = len(columns) // 2
        highs = dict(zip(self._order(count), columns[count:], strict=True))
        return [(columns[entry], highs[entry]) for entry in range(count)]

    def _order(self, count: int) -> list[int]:
        return sorted(range(count), key=lambda entry: entry == self.loose)

    def _columns(self, ranges: list[Range]) -> list[Floats]:
        return [low for low, _ in ranges] + [ranges[e][1] for e in self._order(len(ranges))]

    def _updated(self, i: int, box: list[Range]) -> list[Range]:
        if type(self.automaton.payoff).__module__ == contracts.__name__ and not self.sampled:
            corners = ([side[end] for side in box] for end in (0, 1))  # these are monotone
            low, high = (self.automaton.update(i, tuple(at[:-1]), at[-1]) for at in corners)
            return [(np.minimum(a, b), np.maximum(a, b)) for a, b in zip(low, high, strict=True)]
        samples = [self.automaton.update(i, at[:-1], at[-1]) for at in _samples(box)]
        parts = (np.array(np.broadcast_arrays(*entry)) for entry in zip(*samples, strict=True))
        return [(part.min(axis=0), part.max(axis=0)) for part in parts]

    def _paid(self, pay: Callable[..., Any], box: list[Range]) -> PaymentRange | None:
        if pay(*(side[0] for side in box)) is None:
            return None
        least, most = self._sampled(pay, box) if self.sampled else self._enclosed(box)
        factor = self._sign * self._claim.forward_map.discounts[-1]
        ends = np.broadcast_arrays(factor * least, factor * most, box[-1][0])[:2][:: self._sign]
        return ends[0].copy(), ends[1].copy()

    def _enclosed(self, box: list[Range]) -> Range:
        payoff, final = self._claim.payoff, self._claim.traced_function
        assert final is not None
        if isinstance(payoff, contracts.Asian | contracts.Lookback):
            count = (
                self.automaton.n + len(payoff.fixings) if isinstance(payoff, contracts.Asian) else 1
            )
            return final.enclose([box[1], (box[0][0] / count, box[0][1] / count)])
        if not isinstance(payoff, contracts.Barrier):
            return final.enclose(box)
        ends, alive = (
            final.enclose(box[1:]),
            [(flag > 0) == (payoff.knock == "in") for flag in box[0]],
        )
        return (
            np.minimum(*(np.where(live, ends[0], 0) for live in alive)),
            np.maximum(*(np.where(live, ends[1], 0) for live in alive)),
        )

    def _sampled(self, pay: Callable[..., Any], box: list[Range]) -> Range:
        shape = np.broadcast_shapes(*(np.shape(end) for side in box for end in side))
        values = np.array([np.broadcast_to(pay(*at), shape) for at in _samples(box)])
        least, most = values.min(axis=0), values.max(axis=0)
        sides = round(np.log(len(values)) / np.log(3))
        cube, up, down = values.reshape((3,) * sides + shape), np.zeros(shape), np.zeros(shape)
        for side in range(sides):
            bulges = np.diff(cube, 2, axis=side).reshape(-1, *shape)
            up, down = np.maximum(up, -bulges.min(axis=0)), np.maximum(down, bulges.max(axis=0))
        # An extreme that is met on whole boxes is a plateau, as of a digital: nothing lies beyond.
        floor = least.min() if (most == least.min()).any() else -np.inf
        ceiling = most.max() if (least == most.max()).any() else np.inf
        return np.maximum(least - down, floor), np.minimum(most + up, ceiling)


def _samples(box: list[Range]) -> Any:
    """The corners of a box, and the middles between them."""
    sides = [(a,) if np.all(a == b) else (a, (a + b) / 2, b) for a, b in box]
    if sum(len(side) > 1 for side in sides) > _SIDES:
        raise InputError(
            f"a payoff that can only be sampled may remember at most {_SIDES - 1} numbers; write "
            "it with sums, maxima and minima alone, or use fewer expiries"
        )
    return itertools.product(*sides)
