"""What random paths reveal of a contract that cannot be traced.

A cell that straddles a jump must be covered on both sides at once: the coupon of one side with the
memory of the other, say. That costs the whole jump, however narrow the cell is, because a model can
put much of its mass there. So we search for the prices at which a contract jumps, and cut the cells
exactly at those.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.kinks import PROBES, SPACING

# The memories that are tried at each date, and the jumps that are kept there. Empirical.
MEMORIES = 48
MAX_JUMPS = 8
# Enough halvings to narrow an interval between probes to neighbouring floats.
HALVINGS = 56
# A smaller change, as a share of the quantity's range, is put down to rounding. Empirical.
MIN_JUMP = 1e-6
# A cell ends at this distance in moneyness on either side of a jump. It is too far for rounding to
# cross the jump, and too near to cost much.
JUMP_OFFSET = 1e-7


def jumps_of(claim: Claim) -> Floats:
    """The moneyness of the declared barriers and of the jumps that are found, within the range."""
    bottom, top = claim.span
    jumps = claim.barriers()
    if claim.may_hide_jumps():
        jumps = np.append(jumps, price_jumps(claim, bottom, top))
    return np.unique(jumps[(jumps > bottom + JUMP_OFFSET) & (jumps < top - JUMP_OFFSET)])


def price_jumps(claim: Claim, bottom: float, top: float) -> Floats:
    """The first moneyness past each jump of the contract that does not move with its memory."""
    grid = SPACING.grid(bottom, top, PROBES)
    jumps = []
    for i, memory in enumerate(_memories_on_arrival(claim)):
        tried = tuple(entry[:MEMORIES, None] for entry in memory)
        located = _bisect_jumps(partial(_quantities, claim, i, tried), grid)
        places, counts = np.unique(located, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:MAX_JUMPS]
        # A jump that only one memory has is taken to move with the memory.
        jumps.append(places[commonest][counts[commonest] > 1])
    return np.unique(np.concatenate(jumps))


def end_depends_on(claim: Claim, entry: int) -> bool:
    """Whether this entry of the memory is seen to decide where the contract ends."""
    automaton = claim.automaton
    if not automaton.ends_early:
        return False
    for i, memory in enumerate(_memories_on_arrival(claim)):
        k = automaton.steps[i]
        prices = claim.prices(k, claim.probes[k])
        shuffled = tuple(
            np.roll(values, 1) if e == entry else values for e, values in enumerate(memory)
        )
        if np.any(automaton.ends(i, memory, prices) != automaton.ends(i, shuffled, prices)):
            return True
    return False


def _memories_on_arrival(claim: Claim) -> Iterator[Memory]:
    """For each of the contract's dates, the memory on each of the claim's probes."""
    automaton = claim.automaton
    memory: Memory = automaton.initial
    for i, k in enumerate(automaton.steps):
        memory = tuple(np.broadcast_to(entry, claim.probes[k].shape) for entry in memory)
        yield memory
        memory = automaton.step(i, memory, claim.prices(k, claim.probes[k])).memory


def _quantities(claim: Claim, i: int, memory: Memory, x: Floats) -> Floats:
    """All that date i decides at the moneyness x, stacked along a new first axis."""
    outcome = claim.automaton.step(i, memory, claim.prices(claim.automaton.steps[i], x))
    decided = [outcome.cash_flow, outcome.ends, outcome.exercise, outcome.final, *outcome.memory]
    tables = [np.broadcast_to(table, x.shape) for table in decided if table is not None]
    return np.array(tables, float).reshape(-1, *x.shape)


def _bisect_jumps(quantities: Callable[[Floats], Floats], grid: Floats) -> Floats:
    """The float just past each jump, once for each memory that has it.

    Each interval of the grid is halved again and again, keeping the half that changes more.
    """
    left = np.tile(grid[:-1], (MEMORIES, 1))
    right = np.tile(grid[1:], (MEMORIES, 1))
    at_left = quantities(left)
    at_right = quantities(right)
    ranges = np.ptp(at_left, axis=(1, 2), keepdims=True)
    ranges[ranges == 0] = 1

    def change(before: Floats, after: Floats) -> Floats:
        return np.asarray((np.abs(after - before) / ranges).max(axis=0, initial=0))

    for _ in range(HALVINGS):
        middle = (left + right) / 2
        at_middle = quantities(middle)
        in_left_half = change(at_left, at_middle) > change(at_middle, at_right)
        left = np.where(in_left_half, left, middle)
        at_left = np.where(in_left_half, at_left, at_middle)
        right = np.where(in_left_half, middle, right)
        at_right = np.where(in_left_half, at_middle, at_right)
    return np.asarray(right[change(at_left, at_right) > MIN_JUMP])
