"""Backward induction on one chain.

After each date, the value of going on is smooth in the price, and is kept as a `Table`. Before it,
the value has the kinks and jumps of that date's payments, barriers and right to stop. So it is
never interpolated: it is sampled through the automaton, and projected onto the grid.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.continuation import Escaped, Table
from sparsemc._pricing.discretisations.discretisation import Budget, Space, TooLarge
from sparsemc._pricing.payoff_batch import Terms
from sparsemc._pricing.projection import Projection, at_nodes
from sparsemc._pricing.reach import Copy, Range, Reach, Surprises, reaches
from sparsemc._pricing.thinning import thinned

_RESTARTS = 30
_NO_MARKS = np.empty(0)
_CHUNK = 1 << 21  # entries of a table that are worked on at once


@dataclass(frozen=True)
class Effort:
    tolerance: float  # what the adaptive parts aim at, over all dates
    width: float  # of the first panels of an interpolated memory
    gentle: bool  # whether no step is so wide that it leaves a running sum nearly a kink
    alone: bool  # whether the error must be judged from this chain alone


@dataclass(frozen=True)
class Solution:
    numbers: Floats  # as `Space.today`
    error: float  # what the adaptive parts left
    interpolated: int  # the most entries of the memory, copies of prices included


def solve(
    terms: Terms,
    initial: Memory,
    space: Space,
    discounts: Floats,
    effort: Effort,
    seen: Surprises,
    budget: Budget,
) -> Solution:
    """The worth of going on from today with the memories `initial`."""
    for _ in range(_RESTARTS):
        reach = reaches(terms, initial, space, seen)
        date = _Date(terms, space, len(reach), None, discounts, effort, budget)
        squares = quadrature = 0.0
        try:
            for i in reversed(range(len(reach))):
                table = date.table(reach[i])
                squares += table.error**2
                quadrature += date.error + date.skipped
                date = _Date(terms, space, i, table, discounts, effort, budget)
            numbers = space.today(date.before(list(initial)), budget)
        except Escaped as escape:
            _note(seen, date.i, escape)
            continue
        numbers[:, 0] += discounts[-1] * terms.rebates
        most = max((sum(isinstance(e, Range | Copy) for e in each) for each in reach), default=0)
        quadrature += space.take_row_errors()
        return Solution(numbers, quadrature + date.error + math.sqrt(squares) / 2, most)
    raise TooLarge


def _note(seen: Surprises, i: int, escape: Escaped) -> None:
    key, values = (i, escape.entry), escape.values
    if escape.exact and key not in seen.values and len(values) < 3:
        seen.values[key] = values
        return
    low, high = seen.ranges.get(key, (math.inf, -math.inf))
    seen.ranges[key] = min(low, values[0]), max(high, values[-1])


@dataclass
class _Date:
    """Date i after today. `later` is the value of going on from it, in today's money."""

    terms: Terms
    space: Space
    i: int
    later: Table | None
    discounts: Floats
    effort: Effort
    budget: Budget
    error: float = 0.0  # left by quadrature
    skipped: float = 0.0  # left by interpolating between states

    def _worth(
        self, memory: Memory, lines: Ints, starts: Floats, step: float, count: int
    ) -> Floats:
        terms, i, discount = self.terms, self.terms.first + self.i, self.discounts[self.i]
        s = self.space.prices(self.i, lines, starts, step, count)
        memory = terms.update(i, memory, s)
        if self.later is None:
            values = np.multiply(terms.value(memory, s), discount, out=np.empty(s.shape[:2]))
        else:
            self.budget.spend(len(lines) * count * self.later.terms / (8 if step < 1 else 64))
            values = self.later.read(memory, lines, starts, step, count)
        if (paid := terms.exercise(i, memory, s)) is not None:
            np.maximum(values, discount * paid, out=values)
        return np.asarray(values)

    @cached_property
    def _heights(self) -> tuple[Floats, float]:
        return self.space.heights(self.i)

    def _marks(self) -> Floats:
        """Where the barriers lie on the only line."""
        if not self.terms.barriers:
            return _NO_MARKS
        count = 16 * (self.space.shape(self.i)[1] - 1) + 1
        prices = self.space.prices(self.i, np.zeros(1, int), np.zeros(1), 1 / 16, count).ravel()
        return np.asarray(np.interp(self.terms.barriers, prices, np.arange(count) / 16))

    def before(self, memory: list[Floats]) -> Floats:
        """The table on arrival at the date, with a column for each of these memories."""
        (lines, nodes), columns = self.space.shape(self.i), len(memory[0]) if memory else 1
        rows = columns * lines
        self.budget.spend(0, rows * nodes)

        def sample(owners: Ints, starts: Floats, step: float, count: int) -> Floats:
            column, line = np.divmod(owners, lines)
            held = tuple(entry[column, None] for entry in memory)
            return self._worth(held, line, starts, step, count)

        terms, remembers = self.terms, self.later is not None and self.later.terms > 1
        if terms.sums and remembers and self.effort.gentle:
            return at_nodes(sample, rows, nodes, self.budget).reshape(columns, lines, nodes)
        heights, cell = self._heights
        threshold = self.effort.tolerance / (10 * len(self.discounts) * cell)
        rim, marks = self.space.rim(self.i), self._marks()
        projection = Projection(sample, rows, heights, rim, marks, threshold, self.budget)
        if (terms.known or (terms.summarises and remembers)) and rows * nodes > 2000:
            table, errors = projection.where_rough(scouts=not terms.known)
        else:  # a function that we cannot see into is sampled as densely as is cheap
            points = 0 if terms.known else 1 << (16 if self.later is None else 14)
            samples = 1 << max((points // (rows * nodes)).bit_length() - 1, 2)
            table, errors = projection.everywhere(samples)
        mass = heights.max(axis=1).sum() if lines > 1 else 1.0
        table = table.reshape(columns, lines, nodes)
        error = cell * errors.reshape(columns, -1).sum(axis=1).max() / mass
        if self.effort.alone:
            error += self.space.own_error(table)
        elif columns <= 2 or terms.light:  # over many memories, these errors average out
            error += self.space.aliasing(self.i, table)
        negligible = self.effort.tolerance / (100 * len(self.discounts))
        error += self.space.wall_error(self.i, table, negligible, self.budget)
        self.error = max(self.error, error)
        return table

    def table(self, reach: list[Reach]) -> Table:
        """The value of going on from the date before, where the memory has this reach."""
        space, i, terms = self.space, self.i, self.terms
        lines, nodes = space.shape(i - 1)
        chunk = _CHUNK // math.prod(space.shape(i)) + 1

        def plain(memory: list[Floats]) -> Floats:
            count = len(memory[0]) if memory else 1
            self.budget.spend(0, count * lines * nodes)
            parts = [
                space.back(i, self.before([m[at : at + chunk] for m in memory]), self.budget)
                for at in range(0, count, chunk)
            ]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        def own_rows(memory: list[Floats], states: Ints) -> Floats:
            """Each state has columns of its own, and keeps only its own row of them."""
            prices = space.nodes(i - 1).reshape(lines * nodes, -1)
            total = (len(memory[0]) if memory else 1) * len(states)
            Budget(self.budget.spent).spend(4 * total * math.prod(space.shape(i)), total)
            out = np.empty(total)
            for at in range(0, total, chunk):
                column, place = np.divmod(np.arange(at, min(at + chunk, total)), len(states))
                axes, state = iter(memory), states[place]
                held = [
                    prices[state, entry.asset] if isinstance(entry, Copy) else next(axes)[column]
                    for entry in reach
                ]
                back = space.back(i, self.before(held), self.budget).reshape(len(state), -1)
                out[at : at + chunk] = back[np.arange(len(state)), state]
            return out.reshape(-1, len(states))

        def copying(memory: list[Floats]) -> Floats:
            if lines > 1:
                return own_rows(memory, np.arange(lines * nodes)).reshape(-1, lines, nodes)
            # A payoff on returns hardly depends on the last price, so few states are needed.
            limit = self.effort.tolerance / (20 * len(self.discounts))
            table, error = thinned(partial(own_rows, memory), chances()[0], limit)
            error += space.roughness_error(i - 1, table.mean(axis=0, keepdims=True))
            self.skipped = max(self.skipped, error)
            return table[:, None]

        def chances() -> Floats:
            heights = space.heights(i - 1)[0]
            return np.asarray(heights / heights.sum())

        dates, width = len(self.discounts), self.effort.width
        if not terms.known and lines == 1 and sum(isinstance(e, Range | Copy) for e in reach) == 1:
            # Narrow features of the last payment are least smoothed near the end.
            width /= max(3, min(dates / (dates - i), 16) if terms.sums else 4)
        columns = copying if any(isinstance(entry, Copy) for entry in reach) else plain
        # A call on a sum has no lasting kink, so a panel's error is far below its last terms.
        threshold = (
            self.effort.tolerance / math.sqrt(dates) * (3 if terms.known and terms.sums else 1)
        )
        return Table(reach, columns, chances, width, not terms.known, threshold)
