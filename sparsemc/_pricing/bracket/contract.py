"""A payoff on a model, as a function of the martingale X and in today's money."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.step import Outcome
from sparsemc._models.access import forward_map, model_shape
from sparsemc._models.discrete import ARCH


class Contract:
    """`forward` is the model's forward map at the contract's own dates."""

    def __init__(self, model: ARCH, automaton: Automaton) -> None:
        if automaton.ends_early:
            raise InputError(
                "a payoff that ends early jumps where it ends, so it is not convex and has no "
                "bracket; use sm.price for a value with an error estimate"
            )
        self.model = model
        self.automaton = automaton
        self.forward = forward_map(model, automaton.times)

    @property
    def dates(self) -> dict[int, int]:
        """The number of the contract's date, for each of the model's times that is one."""
        return {k: i for i, k in enumerate(self.automaton.steps)}

    def step(self, i: int, memory: Memory, states: Floats) -> Outcome:
        """Apply date i at states ``(n, d)`` of X."""
        prices = self.forward.prices(i, states.reshape(-1, *model_shape(self.model)))
        return self.automaton.step(i, memory, prices)

    def payments(self, paths: Floats, start: int, memory: Memory) -> tuple[Floats, list[Memory]]:
        """Follow paths ``(n, dates, d)`` from date `start` on.

        Returns the total that is paid, in today's money, for each way to finish (by exercise at a
        date, or at the end), with shape ``(n, ways)``; and the memory on arrival at each date.
        """
        ways = []
        memories = []
        collected = np.zeros(len(paths))
        for i in range(start, self.automaton.n):
            memories.append(tuple(np.broadcast_to(entry, len(paths)) for entry in memory))
            outcome = self.step(i, memory, paths[:, i])
            discount = self.forward.discounts[i]
            collected = outcome.settled(collected, discount)
            for paid in (outcome.exercise, outcome.final):
                if paid is not None:
                    ways.append(collected + discount * paid)
            memory = outcome.memory
        return np.stack(ways, axis=1), memories
