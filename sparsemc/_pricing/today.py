"""Date 0. The spot is known, so a contract's rules apply to it directly, with no chain.

Those rules cost almost nothing, and are exact but for rounding. So their derivatives in the spot
are taken apart from the chains', with steps as small as a nearby kink or barrier needs.
"""

import copy
from collections.abc import Callable

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.step import Outcome
from sparsemc._pricing.differences import Estimate, differentiate, jet_size, taylor_terms
from sparsemc._pricing.payoff_batch import PayoffBatch

_FIRST_STEP = 1e-3  # of the spot; at about this step, rounding and a smooth roughness are equal
_ROUNDING = 2e-14  # of a payment or a price; it allows for some dozens of operations


def spot_scales(spot: Floats) -> Floats:
    """The size of each price, or 1 for a price of 0."""
    return np.where(spot == 0, 1, np.abs(spot))


class Today:
    """What date 0 does to a batch of contracts, at the spot and near it.

    Attributes
    ----------
    memory : the memories with which the contracts leave today.
    all_end : whether all the contracts end today, so that the later dates need no chain.
    memory_follows_spot : whether a small move of the spot changes that memory, as a fixing does.
    """

    def __init__(self, batch: PayoffBatch, spot: Floats) -> None:
        self._batch = batch
        self._spot = spot
        self.memory = batch.initial
        self.all_end = False
        self.memory_follows_spot = False
        if not batch.first:
            return
        self._outcome = outcome = self._step(spot[None])
        self.memory = tuple(self._by_contract(entry, 1)[0] for entry in outcome.memory)
        self.all_end = outcome.ends is not None and bool(outcome.ends.all())
        self._memory_jets = [self._jet_of_memory(e) for e in range(len(self.memory))]
        self.memory_follows_spot = any(np.nan_to_num(j[:, 1:]).any() for j in self._memory_jets)

    def _step(self, spots: Floats) -> Outcome:
        """The outcome of date 0, with a row for each contract and a column for each spot."""
        memory = tuple(entry[:, None] for entry in self._batch.initial)
        return self._batch.step(0, memory, spots[None])

    def _by_contract(self, table: Floats | Bools, spots: int) -> Floats:
        return np.broadcast_to(table, (self._batch.size, spots)).T.astype(float)

    def _jet(self, part: Callable[[Outcome], Floats | Bools]) -> Estimate:
        """The jet of some part of the outcome, for each contract."""
        scales = spot_scales(self._spot)

        def with_rounding(spots: Floats) -> Estimate:
            values = self._by_contract(part(self._step(spots)), len(spots))
            # A price is rounded too, which moves the value by about this many roundings.
            of_price = np.ptp(values, axis=0) / _FIRST_STEP
            return Estimate(values, _ROUNDING * (np.abs(values) + of_price))

        return differentiate(with_rounding, self._spot, _FIRST_STEP * scales)

    def _jet_of_memory(self, e: int) -> Floats:
        if not self._batch.remembers:
            return np.zeros((self._batch.size, jet_size(len(self._spot))))
        jet, errors = self._jet(lambda outcome: outcome.memory[e])
        return np.where(np.abs(jet) <= errors, 0.0, jet)

    def frozen(self) -> "Today":
        """The same once today's fixing is past, so that the memory no longer follows the spot."""
        past = copy.copy(self)
        past.memory_follows_spot = False
        return past

    def smooth_memory(self, spots: Floats) -> Memory:
        """The memories at these spots, one spot after another, by their Taylor polynomials.

        They have the true memory's derivatives at the spot, and none of its kinks and jumps nearby.
        """
        if not self.memory_follows_spot:
            return tuple(np.tile(entry, len(spots)) for entry in self.memory)
        terms = taylor_terms(spots - self._spot)[:, 1:]
        return tuple(
            (entry + terms @ np.nan_to_num(jet[:, 1:]).T).ravel()
            for entry, jet in zip(self.memory, self._memory_jets, strict=True)
        )

    def settle(self, later: Estimate | None) -> tuple[Estimate, Bools]:
        """The contracts' jets, from those of going on after today, and which contracts do go on.

        `later` is None if none can.
        """
        batch = self._batch
        if not batch.first:
            assert later is not None
            return later, np.ones(batch.size, np.bool_)
        outcome = self._outcome
        if later is None:
            stopping = self._jet(self._worth_of_stopping)
            return self._unless_ending_changes(stopping), np.zeros(batch.size, np.bool_)

        going_on = self._going_on(later)
        if outcome.exercise is None and outcome.ends is None:
            return going_on, np.ones(batch.size, np.bool_)
        stopping = self._jet(self._worth_of_stopping)
        must_go_on = np.isinf(self._by_contract(outcome.worth(np.array(-np.inf)), 1)[0])
        must_stop = self._by_contract(outcome.settled(np.array(np.inf)), 1)[0] < np.inf
        gain = stopping.numbers[:, 0] - going_on.numbers[:, 0]
        stops = must_stop | (~must_go_on & (gain > 0))
        numbers = np.where(stops[:, None], stopping.numbers, going_on.numbers)
        errors = np.where(stops[:, None], stopping.errors, going_on.errors)
        # Within the error of the boundary of exercise, the spot may be on either side of it.
        in_doubt = ~must_stop & ~must_go_on & (np.abs(gain) <= going_on.errors[:, 0])
        either = np.abs(stopping.numbers - going_on.numbers) + stopping.errors + going_on.errors
        errors[in_doubt, 1:] = either[in_doubt, 1:]
        errors[:, 0] = going_on.errors[:, 0]
        numbers[np.isnan(errors)] = np.nan
        return self._unless_ending_changes(Estimate(numbers, errors)), ~stops

    def _going_on(self, later: Estimate) -> Estimate:
        """`later` with today's cash flow, and with no Greeks where the memory has none."""
        numbers = later.numbers.copy()
        errors = later.errors.copy()
        if self._outcome.cash_flow is not None:
            cash = self._jet(lambda outcome: outcome.settled(np.zeros(())))
            numbers += cash.numbers
            errors[:, 1:] += cash.errors[:, 1:]
        for jet in self._memory_jets:
            numbers[np.isnan(jet)] = errors[np.isnan(jet)] = np.nan
        return Estimate(numbers, errors)

    def _worth_of_stopping(self, outcome: Outcome) -> Floats:
        """What each contract pays if it goes no further than today; 0 if it has to go on."""
        worth = np.nan_to_num(outcome.worth(later=np.array(-np.inf)), neginf=0)
        if outcome.final is None:
            return worth
        return np.asarray(worth + np.reshape(self._batch.constant, (-1, 1)))

    def _unless_ending_changes(self, estimate: Estimate) -> Estimate:
        """There are no Greeks at the very edge of the region in which a contract ends."""
        if self._outcome.ends is None:
            return estimate
        ending = self._jet(lambda outcome: np.asarray(outcome.ends))
        at_edge = np.isnan(ending.numbers)
        return Estimate(*(np.where(at_edge, np.nan, part) for part in estimate))
