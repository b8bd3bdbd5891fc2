"""Backward induction on the joint state (price, memory).

A forward pass lists the memories that each date can leave. The backward pass holds one table, with
a row for each state and a column for each memory: between dates it is multiplied by the chain's
matrices, and at a date each entry is read at its updated memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._chain.expectation.memory import MemorySet, distinct, spread_nodes
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory, Payoff, traits_of

RESOLUTION = 400
_BYTES_AN_ENTRY = 64  # the table, and the temporaries of one date
_PILOT_PATHS = 1000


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
        The worth at each date, in that date's money: ``(N, R)``, or ``(N,)`` with no memory.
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
    """Only with `keep` are the tables returned. Linear interpolation is a split of the memory.

    `admit` is told the states and the memories of each table before it is made, and may raise.
    """
    count = RESOLUTION if resolution is None else checks.integer(resolution, "resolution", 2)
    automaton = Automaton(payoff, lattice.times, lattice.prices[0].shape[1:])
    prices = [lattice.prices[k] for k in automaton.steps]
    if traits_of(payoff).remembers_paths:
        paths = min(math.prod(len(grid) for grid in prices), 10**300)
        size = float(paths) * (_BYTES_AN_ENTRY + 16 * automaton.n * prices[0][0].size)
        require_memory(size, f"a payoff on {paths:.3g} paths", "use fewer dates or points")
    sets = _memory_sets(lattice, automaton, count, keep, admit)
    found = ValueFunctions(0.0, True, automaton.times, prices, [], [], [])
    table = np.empty(0)
    for i in reversed(range(automaton.n)):
        k, s, before = automaton.steps[i], prices[i][:, None], sets[i]
        memory, discount = automaton.update(i, before.memory, s), lattice.discounts[k]
        if i == automaton.n - 1:
            table = discount * automaton.value(memory, s)
        else:
            table = sets[i + 1].read(lattice.back(table, k, automaton.steps[i + 1]), memory, cubic)
        table, stops = np.broadcast_to(table, (len(s), before.size)), None
        if (paid := automaton.exercise(i, memory, s)) is not None:
            stops = discount * paid > table + 1e-12 * np.abs(table)
            table = np.maximum(table, discount * paid)
        if keep:
            column = slice(None) if any(kept.memory for kept in sets) else 0
            found.memories.insert(0, np.vstack([np.empty((0, before.size)), *before.memory]).T)
            found.values.insert(0, table[:, column] / discount)
            found.exercise.insert(0, None if stops is None else stops[:, column])
    value = float(lattice.initial @ lattice.back(table, 0, automaton.steps[0])[:, 0])
    return replace(found, value=value, exact=all(kept.exact for kept in sets))


def _memory_sets(
    lattice: Lattice,
    automaton: Automaton,
    resolution: int,
    keep: bool,
    admit: Callable[[int, int], None] | None,
) -> list[MemorySet]:
    """The memories on arrival at each date."""
    smooth, kept = automaton.payoff.smooth, 0.0
    sets = [MemorySet(tuple(np.full((1, 1), x) for x in automaton.initial), None, None)]
    pilot: list[Memory] = []
    for i, k in enumerate(automaton.steps):
        if admit is not None:
            admit(len(lattice.prices[k]), sets[i].size)
        entries = float(len(lattice.prices[k])) * sets[i].size
        kept += 9 * entries * keep
        what = f"a table of {len(lattice.prices[k]):,} states by {sets[i].size:,} memories"
        require_memory(kept + entries * _BYTES_AN_ENTRY, what, "use fewer points or dates")
        if i == automaton.n - 1:
            break
        updated, nodes = automaton.update(i, sets[i].memory, lattice.prices[k][:, None]), None
        if smooth is not None:
            if not 0 <= smooth < len(updated):
                raise InputError(f"smooth is {smooth}, and the memory has {len(updated)} entries")
            values = updated[smooth]
            if any(len(distinct(part)) > resolution for part in (values[:3], values)):
                pilot = pilot or _typical_memories(lattice, automaton)
                nodes = spread_nodes(values.min(), values.max(), pilot[i][smooth], resolution)
        sets.append(MemorySet(updated, smooth, nodes))
    return sets


def _typical_memories(lattice: Lattice, automaton: Automaton) -> list[Memory]:
    """The memory after each date on some fixed paths. They only show where nodes are needed."""
    states = lattice.draw(_PILOT_PATHS, np.random.default_rng(0), automaton.steps[-1])
    memories: list[Memory] = [automaton.initial]
    for i, k in enumerate(automaton.steps[:-1]):
        memories.append(automaton.update(i, memories[-1], lattice.prices[k][states[k]]))
    return memories[1:]
