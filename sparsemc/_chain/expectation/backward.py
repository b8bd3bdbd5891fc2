"""Backward induction on the joint state (price, memory).

A forward pass lists the memories that each date can leave. The backward pass holds one table, with
a row for each state and a column for each memory: between dates it is multiplied by the chain's
matrices, and at a date each entry is read at its updated memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._chain.expectation.memory import MemorySet, distinct, spread_nodes
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.step import Outcome, surviving

RESOLUTION = 400
_BYTES_AN_ENTRY = 64  # the table, and the temporaries of one date
_BYTES_A_KEPT_ENTRY = 9  # a value, and whether to exercise
_BYTES_A_REMEMBERED_PRICE = 16  # in the set of memories, and as an argument of the payoff
_MOST_COUNTED = 10**300  # a larger count of paths would overflow a float
_PILOT_PATHS = 1000  # enough for the deciles of the memory
_ROUNDING = 1e-12  # relative; a smaller gain is no reason to exercise


@dataclass(frozen=True, eq=False, repr=False)
class ValueFunctions:
    """A payoff's worth at each of its dates, on a chain.

    Attributes
    ----------
    value : float
        Its worth at the start.
    exact : bool
        False if the memory was interpolated.
    dates : ndarray
    prices : list of ndarray
        The states at each date, as the payoff sees them.
    memories : list of ndarray
        The memories ``(R, m)`` with which a path can arrive at each date.
    values : list of ndarray
        The worth on arrival at each date, its cash flow included, in that date's money:
        ``(N, R)``, or ``(N,)`` with no memory.
    exercise : list of ndarray or None
        Where, in the same layout, stopping is strictly better than going on. None at a date with
        no right to stop.
    """

    value: float
    exact: bool
    dates: Floats
    prices: list[Floats]
    memories: list[Floats]
    values: list[Floats]
    exercise: list[Bools | None]

    def __repr__(self) -> str:
        memory = "exact" if self.exact else "interpolated"
        return f"ValueFunctions(value {self.value:.10g}, {len(self.dates)} dates, {memory} memory)"


def solve(
    lattice: Lattice,
    payoff: Payoff,
    resolution: int | None,
    keep: bool = False,
    cubic: bool = True,
    admit: Callable[[int, int], None] | None = None,
) -> ValueFunctions:
    """The payoff's worth on a chain.

    Parameters
    ----------
    resolution : int or None
        The most values of the memory's smooth entry.
    keep : bool
        Whether to return each date's table.
    cubic : bool
        If false, the memory is interpolated linearly, which is a martingale split of it.
    admit : callable, optional
        It is told the numbers of states and memories of each table before that is made, and may
        raise.
    """
    count = RESOLUTION if resolution is None else checks.integer(resolution, "resolution", 2)
    automaton = Automaton(payoff, lattice.times, lattice.prices[0].shape[1:])
    prices = [lattice.prices[k] for k in automaton.steps]
    if automaton.traits.remembers_paths:
        _require_room_for_paths(prices)
    sets = _memory_sets(lattice, automaton, count, keep, admit)

    result = ValueFunctions(0.0, True, automaton.times, prices, [], [], [])
    columns = slice(None) if any(each.memory for each in sets) else 0
    table = np.empty(0)
    for i in reversed(range(automaton.n)):
        k = automaton.steps[i]
        discount = lattice.discounts[k]
        outcome = automaton.step(i, sets[i].memory, prices[i][:, None])
        later = None
        if i < automaton.n - 1:
            expected = lattice.back(table, k, automaton.steps[i + 1])
            later = sets[i + 1].read(expected, surviving(outcome.memory, outcome.ends), cubic)
        table = np.broadcast_to(outcome.worth(later, discount), (len(prices[i]), sets[i].size))
        if keep:
            region = _exercise_region(outcome, later, discount, table.shape)
            result.memories.insert(0, sets[i].as_rows())
            result.values.insert(0, table[:, columns] / discount)
            result.exercise.insert(0, None if region is None else region[:, columns])
    value = float(lattice.initial @ lattice.back(table, 0, automaton.steps[0])[:, 0])
    return replace(result, value=value, exact=all(each.exact for each in sets))


def _exercise_region(
    outcome: Outcome, later: Floats | None, discount: float, shape: tuple[int, ...]
) -> Bools | None:
    """Where stopping is better than going on, by more than rounding."""
    if outcome.exercise is None:
        return None
    holding = np.broadcast_to(outcome.holding(later, discount), shape)
    better = discount * outcome.exercise > holding + _ROUNDING * np.abs(holding)
    return better if outcome.ends is None else better & ~outcome.ends


def _require_room_for_paths(prices: list[Floats]) -> None:
    """Refuse at once a memory of whole paths that could not fit at the last date."""
    paths = min(math.prod(len(grid) for grid in prices), _MOST_COUNTED)
    numbers = len(prices) * prices[0][0].size
    size = float(paths) * (_BYTES_AN_ENTRY + _BYTES_A_REMEMBERED_PRICE * numbers)
    require_memory(size, f"a payoff on {paths:.3g} paths", "use fewer dates or points")


def _memory_sets(
    lattice: Lattice,
    automaton: Automaton,
    resolution: int,
    keep: bool,
    admit: Callable[[int, int], None] | None,
) -> list[MemorySet]:
    """The memories on arrival at each date."""
    smooth = automaton.payoff.smooth
    typical = cache(partial(_typical_memories, lattice, automaton))
    sets = [MemorySet(tuple(np.full((1, 1), x) for x in automaton.initial), None, None)]
    kept_bytes = 0.0
    for i, k in enumerate(automaton.steps):
        prices = lattice.prices[k]
        if admit is not None:
            admit(len(prices), sets[i].size)
        entries = float(len(prices)) * sets[i].size
        if keep:
            kept_bytes += _BYTES_A_KEPT_ENTRY * entries
        what = f"a table of {len(prices):,} states by {sets[i].size:,} memories"
        require_memory(kept_bytes + entries * _BYTES_AN_ENTRY, what, "use fewer points or dates")
        if i == automaton.n - 1:
            break

        updated = automaton.next_memory(i, sets[i].memory, prices[:, None])
        nodes = None
        if smooth is not None:
            if not 0 <= smooth < len(updated):
                raise InputError(f"smooth is {smooth}, and the memory has {len(updated)} entries")
            values = updated[smooth]
            if _takes_more_values(values, resolution):
                nodes = spread_nodes(values.min(), values.max(), typical()[i][smooth], resolution)
        sets.append(MemorySet(updated, smooth, nodes))
    return sets


def _takes_more_values(table: Floats, count: int) -> bool:
    """The first few rows usually settle it, at a small part of the cost."""
    return len(distinct(table[:3])) > count or len(distinct(table)) > count


def _typical_memories(lattice: Lattice, automaton: Automaton) -> list[Memory]:
    """The memory after each date on some fixed paths. They only show where nodes are needed."""
    states = lattice.draw(_PILOT_PATHS, np.random.default_rng(0), automaton.steps[-1])
    memories: list[Memory] = [automaton.initial]
    for i, k in enumerate(automaton.steps[:-1]):
        memories.append(automaton.next_memory(i, memories[-1], lattice.prices[k][states[k]]))
    return memories[1:]
