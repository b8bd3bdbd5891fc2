"""Listing the ranges of memory that a contract can reach, from one expiry to the next.

This resembles `sparsemc._transport.state_graph`, and is kept apart from it on purpose. There a
state is a node with a memory, and is merged with others by its mass under given marginals. Here a
state is a memory alone, every entry is a range, and no masses are known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.memory import require_memory
from sparsemc._contracts.tracing import Range
from sparsemc._market.hedging.boxes import IMPOSSIBLE, BoxOutcome, BoxStep, box_step
from sparsemc._market.hedging.claim import Claim
from sparsemc._numerics.stretch import SinhStretch
from sparsemc._transport.states import rank_rows

# The peak memory for each pair of a state and a cell, with the temporaries. Empirical.
TRACED_BYTES = 100
SAMPLED_BYTES = 600
KEPT_BYTES = 40  # what stays of that, with the hedge
# A range shares a bin only with those of like width, and a bin is at least this share of that
# width. Ranges that are up to this many bins wide all count as narrow. Empirical.
BINS_PER_WIDTH = 8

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


class Binning(NamedTuple):
    """How close ranges of the mergeable entry are merged. It never bears on validity."""

    bins: int
    stretches: Sequence[SinhStretch | None]  # their spacing after each expiry; None merges nothing
    direction: int  # 1 if the high end of a range is known to be the dear one, -1 if the low, or 0
    by_width: bool = True  # whether a wide range could spoil the narrow ones that it is merged with


def initial_states(claim: Claim) -> BoxStates:
    initial = [(np.array([entry]), np.array([entry])) for entry in claim.automaton.initial]
    return BoxStates(np.zeros(1, np.bool_), initial)


def build_box_graph(claim: Claim, sign: int, edges: Floats, binning: Binning) -> list[BoxLayer]:
    """The layers of ``sign * claim`` on the cells between these edges of moneyness."""
    step = box_step(claim, sign, edges)
    cells = len(edges) - 1
    entry_bytes = TRACED_BYTES if claim.is_traced else SAMPLED_BYTES
    states = initial_states(claim)
    layers = []
    entries = 0.0
    for k in range(claim.count):
        count = len(states.stopped)
        entries += float(count) * cells
        what = f"a table of {count:,} memories by {cells:,} cells"
        require_memory(
            entries * KEPT_BYTES + count * cells * entry_bytes, what, "use fewer cells or expiries"
        )

        outcome = outcome_of(claim, step, k, states)
        reward = _rewards(states, outcome, cells)
        after: Ints = np.empty(0, np.int32)
        if k < claim.count - 1:
            reached, shape = _reached(states, outcome, reward)
            after, states = distinct_states(reached, claim.mergeable_entry(), binning, k)
            after = np.broadcast_to(after.astype(np.int32).reshape(shape), reward.shape)
        layers.append(BoxLayer(reward, after, states))
    return layers


def outcome_of(claim: Claim, step: BoxStep, k: int, states: BoxStates) -> BoxOutcome:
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
    if outcome.stopping is None and not states.stopped.any():  # a view saves a table
        paid = np.zeros(()) if outcome.going_on is None else outcome.going_on
        return np.broadcast_to(paid[..., None], (len(states.stopped), cells, 1))
    choices = 1 if outcome.stopping is None else 2
    reward = np.zeros((len(states.stopped), cells, choices))
    if outcome.going_on is not None:
        reward[..., GOING_ON] = outcome.going_on
    if outcome.stopping is not None:
        reward[..., STOPPING] = outcome.stopping
    reward[states.stopped] = 0
    return reward


def _reached(
    states: BoxStates, outcome: BoxOutcome, reward: Floats
) -> tuple[BoxStates, tuple[int, ...]]:
    """The state after each entry of `reward`, flattened from a shape that broadcasts to that."""
    stopped = np.zeros((1, 1, 1), np.bool_)
    if outcome.stopping is not None:
        # No path takes an impossible entry, so it needs no new state.
        stopped = states.stopped[:, None, None] | (reward == IMPOSSIBLE)
        stopped[..., STOPPING] = True
    elif states.stopped.any():
        stopped = states.stopped[:, None, None]
    tables = [np.shape(end[..., None]) for entry in outcome.memory for end in entry]
    stopped = np.broadcast_to(stopped, np.broadcast_shapes(stopped.shape, *tables))

    def flattened(table: Floats) -> Floats:
        return np.where(stopped, 0.0, table[..., None]).ravel()

    memory = [(flattened(low), flattened(high)) for low, high in outcome.memory]
    return BoxStates(stopped.ravel(), memory), stopped.shape


def distinct_states(
    reached: BoxStates, mergeable: int | None, binning: Binning, k: int
) -> tuple[Ints, BoxStates]:
    """A number for each state after expiry k, and the distinct states.

    States that differ only by close ranges of the `mergeable` entry become one, with the union of
    those ranges.
    """
    stretch = binning.stretches[k]
    if stretch is None:
        mergeable = None
    count = len(reached.stopped)
    exact = [entry for e, entry in enumerate(reached.memory) if e != mergeable]
    keys = [
        reached.stopped.astype(np.int32),
        *(low for low, _ in exact),
        *(high for _, high in exact),
    ]
    keys = [key for key in keys if np.ptp(key)]  # a constant one would only slow the sorting
    if mergeable is None or stretch is None:
        numbers, first = rank_rows(keys, count)
        return numbers, reached.take(first)

    low, high = reached.memory[mergeable]
    bins = _bin_numbers(stretch.coordinates(low), stretch.coordinates(high), binning)
    numbers, first = rank_rows([*keys, bins], count) if keys else _rank_integers(bins)
    states = reached.take(first)
    merged_low, merged_high = states.memory[mergeable]
    np.minimum.at(merged_low, numbers, low)
    np.maximum.at(merged_high, numbers, high)
    return numbers, states


def _bin_numbers(low: Floats, high: Floats, binning: Binning) -> Ints:
    """The bin of each range, whose ends are given in stretched coordinates."""
    start = low.min()
    per_unit = binning.bins / (high.max() - start or 1.0)
    dear_end = low + (high - low) * (1 + binning.direction) / 2
    bins: Ints = ((dear_end - start) * per_unit).astype(np.int64)
    if not binning.by_width:
        return bins
    _, doublings = np.frexp((high - low) * (per_unit / BINS_PER_WIDTH))
    doublings = doublings.clip(min=0)
    return np.asarray((bins >> doublings) + doublings * (binning.bins + 1))


def _rank_integers(values: Ints) -> tuple[Ints, Ints]:
    """What `rank_rows` gives for small integers, but with any row of each rank, and no sorting."""
    row_of = np.full(values.max() + 1, -1)
    row_of[values] = np.arange(len(values))
    occurs = row_of >= 0
    return (occurs.cumsum() - 1)[values], row_of[occurs]
