"""Listing the ranges of memory that a contract can reach, from one expiry to the next.

This resembles `sparsemc._transport.state_graph`, and is kept apart from it on purpose. There a
state is a node with a memory, and is merged with others by its mass under given marginals. Here a
state is a memory alone, every entry is a range, and no masses are known.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.memory import require_memory
from sparsemc._contracts.tracing import Range
from sparsemc._market.hedging.boxes import IMPOSSIBLE, BoxOutcome, BoxStep, box_step
from sparsemc._market.hedging.claim import Claim
from sparsemc._transport.states import rank_rows

# The peak memory for each pair of a state and a cell, with the temporaries. Empirical.
TRACED_BYTES = 100
SAMPLED_BYTES = 600
# The mergeable entry gets this many bins for each cell, so that merging loses less than the cells
# do. Half of their edges are quantiles, of at most about QUANTILE_SAMPLES values. Empirical.
BINS_PER_CELL = 3
QUANTILE_SAMPLES = 200_000

# The last axis of a `BoxLayer`'s tables. A contract stops when it ends or is exercised. At an
# expiry where it can do neither, the axis has only one entry.
GOING_ON = 0
STOPPING = -1


class BoxStates(NamedTuple):
    """Some states. Each array has an entry for each."""

    stopped: Bools  # whether nothing more is paid; the memory is then 0
    memory: list[Range]

    def take(self, indices: Ints) -> "BoxStates":
        memory = [(low[indices], high[indices]) for low, high in self.memory]
        return BoxStates(self.stopped[indices], memory)


class BoxLayer(NamedTuple):
    """One expiry. Its tables have the axes: state on arrival, cell, and going on or stopping."""

    reward: Floats  # the most that is paid
    after: Ints  # the state that is reached; empty at the last expiry
    states: BoxStates  # those to which `after` refers


def build_box_graph(claim: Claim, sign: int, edges: Floats) -> list[BoxLayer]:
    """The layers of ``sign * claim`` on the cells between these edges of moneyness."""
    step = box_step(claim, sign, edges)
    cells = len(edges) - 1
    entry_bytes = SAMPLED_BYTES if claim.traced_function is None else TRACED_BYTES
    initial = [(np.array([entry]), np.array([entry])) for entry in claim.automaton.initial]
    states = BoxStates(np.zeros(1, np.bool_), initial)
    layers = []
    entries = 0.0
    for k in range(claim.count):
        count = len(states.stopped)
        entries += float(count) * cells
        what = f"a table of {count:,} memories by {cells:,} cells"
        require_memory(entries * entry_bytes, what, "use fewer cells or expiries")

        outcome = _outcome(claim, step, k, states)
        reward = _rewards(states, outcome, cells)
        after: Ints = np.empty(0, np.int64)
        if k < claim.count - 1:
            reached = _reached(states, outcome, reward)
            after, states = _distinct(reached, claim.mergeable_entry(), BINS_PER_CELL * cells)
            after = after.reshape(reward.shape)
        layers.append(BoxLayer(reward, after, states))
    return layers


def _outcome(claim: Claim, step: BoxStep, k: int, states: BoxStates) -> BoxOutcome:
    """What expiry k does to these states, whether or not it is one of the contract's dates."""
    if states.stopped.all():
        return BoxOutcome([], None, None)
    # The contract may not be defined on a stopped state's memory, so it is shown a running one's.
    shown = np.where(states.stopped, states.stopped.argmin(), np.arange(len(states.stopped)))
    memory = [(low[:, None], high[:, None]) for low, high in states.take(shown).memory]
    if k not in claim.automaton.steps:
        return BoxOutcome(memory, None, None)
    return step(claim.automaton.steps.index(k), memory)


def _rewards(states: BoxStates, outcome: BoxOutcome, cells: int) -> Floats:
    choices = 1 if outcome.stopping is None else 2
    reward = np.zeros((len(states.stopped), cells, choices))
    if outcome.going_on is not None:
        reward[..., GOING_ON] = outcome.going_on
    if outcome.stopping is not None:
        reward[..., STOPPING] = outcome.stopping
    reward[states.stopped] = 0
    return reward


def _reached(states: BoxStates, outcome: BoxOutcome, reward: Floats) -> BoxStates:
    """The state after each entry of the table `reward`, flattened."""
    stopped = np.broadcast_to(states.stopped[:, None, None], reward.shape).copy()
    if outcome.stopping is not None:
        stopped[..., STOPPING] = True
        stopped |= reward == IMPOSSIBLE  # no path takes such an entry, so it needs no new state

    def flattened(table: Floats) -> Floats:
        return np.where(stopped, 0.0, table[..., None]).ravel()

    memory = [(flattened(low), flattened(high)) for low, high in outcome.memory]
    return BoxStates(stopped.ravel(), memory)


def _distinct(reached: BoxStates, mergeable: int | None, bins: int) -> tuple[Ints, BoxStates]:
    """A number for each state, and the distinct states.

    States that differ only by close ranges of the `mergeable` entry become one, with the union of
    those ranges.
    """
    count = len(reached.stopped)
    exact = [entry for e, entry in enumerate(reached.memory) if e != mergeable]
    keys = [
        reached.stopped.astype(np.int32),
        *(low for low, _ in exact),
        *(high for _, high in exact),
    ]
    keys = [key for key in keys if np.ptp(key)]  # a constant one would only slow the sorting
    if mergeable is None or not reached.memory:
        numbers, first = rank_rows(keys, count)
        return numbers, reached.take(first)

    low, high = reached.memory[mergeable]
    numbers, first = rank_rows([*keys, _bin_numbers(low + high, bins)], count)
    states = reached.take(first)
    merged_low, merged_high = states.memory[mergeable]
    np.minimum.at(merged_low, numbers, low)
    np.maximum.at(merged_high, numbers, high)
    return numbers, states


def _bin_numbers(values: Floats, bins: int) -> Ints:
    """Each value's bin. Bins are narrow where values are many, which is where cells are narrow."""
    sample = values[:: 1 + len(values) // QUANTILE_SAMPLES]
    quantiles = np.quantile(sample, np.linspace(0, 1, bins // 2))
    even = np.linspace(quantiles[0], quantiles[-1], bins // 2)
    return np.searchsorted(np.unique([*quantiles, *even]), values).astype(np.int32)
