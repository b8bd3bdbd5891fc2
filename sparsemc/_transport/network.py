"""Martingale transport as a flow on states.

A state is a price with the payoffs' memory. From each state of one date, mass takes *moves* to the
next: a move is a new price, and with a right to stop also the holder's choice. An *arc* is a state
and a move. The program is

    max  sum over arcs of  flow * reward
    with flow conserved and without drift in each state, and  E[instruments] = rhs + spreads @ v
    for some v between `low` and `high`.

An instrument is anything whose price is known: the indicator of an atom, an option, cash. The dual
is the cheapest hedge, made of positions in instruments and a holding in each state.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints, Sparse

CASH = 0  # the instrument that pays 1


@dataclass(frozen=True, eq=False)
class ArcLayer:
    """The arcs into one date, from S states by M moves. The first step starts from one root.

    The states have R distinct memories. A table has the shape ``(R, M)``, or ``(1, M)`` if it does
    not depend on the memory.
    """

    x: Floats  # (S, d): each state's price
    node: Ints  # (S,): its place in its date's grid
    memory: Ints  # (S,): its row in the tables
    y: Floats  # (M, d): each move's price; increasing if d = 1
    target: Ints  # (M,): its place in this date's grid
    after: Ints | None  # table of the states reached, or -1; None at the last date
    reward: Floats  # table of the most that the payoff pays
    least: Floats  # and of the least; the same array unless memories were merged
    allowed: Bools | None  # (nodes of the date before, M)
    statics: Sparse  # (M, instruments): what they pay, for those that depend on this price alone
    exotics: dict[int, Floats]  # tables for the other instruments that pay at this date
    weights: Floats  # (M,): the rough mass of each move
    spare: Ints  # (M,): -1, or the instrument that covers a move which is left out of the program
    budget: int | None = None  # the instrument that pays the absolute drift, if some is allowed

    def at(self, table: Floats | Ints, states: Ints, moves: Ints) -> np.ndarray:
        """A table's entries on some arcs."""
        return np.asarray(table[self.memory[states] if len(table) > 1 else 0, moves])

    def open(self, states: Ints, moves: Ints) -> Bools:
        """Which of these arcs may carry mass."""
        fit = self.spare[moves] < 0
        return fit if self.allowed is None else fit & self.allowed[self.node[states], moves]


@dataclass(frozen=True, eq=False)
class InstrumentPrices:
    """The prices of the instruments, each of which pays amounts of order one."""

    rhs: Floats
    spreads: Sparse  # (instruments, V)
    low: Floats
    high: Floats
    needed: Bools  # those that the program keeps: the others are implied by them, or negligible

    def cost(self, positions: Floats) -> float:
        """The price of a portfolio that buys at the ask and sells at the bid."""
        exposure = positions @ self.spreads
        ends = np.where(exposure > 0, self.high, self.low)
        return float((positions * self.rhs).sum() + (exposure * ends).sum())


@dataclass(frozen=True, eq=False)
class Network:
    steps: list[ArcLayer]
    market: InstrumentPrices
    unit: Floats  # (d,): the size of a typical move
    spread: Floats  # (d,): the same, and the rounding of the prices, for judging drifts
    idle: Floats  # (G, instruments): portfolios that cost nothing, and that trading undoes
    pinned: bool  # whether the first step's flow is known, and equal to its weights
    size: float | None = None  # of the rewards that matter, if that is known

    def negated(self) -> "Network":
        """The problem whose maximum is minus this one's minimum."""

        def flipped(step: ArcLayer) -> ArcLayer:
            reward = -step.least
            least = reward if step.least is step.reward else -step.reward
            return replace(step, reward=reward, least=least)

        return replace(self, steps=[flipped(step) for step in self.steps])

    def unpaid(self) -> "Network":
        """The same with no payoff: its maximum is 0 if any model fits."""
        zeros = [np.zeros((1, len(step.y))) for step in self.steps]
        steps = [replace(s, reward=z, least=z) for s, z in zip(self.steps, zeros, strict=True)]
        return replace(self, steps=steps, size=None)

    @cached_property
    def masses(self) -> list[Floats]:
        """The rough mass of each step's states: as if the dates were independent. 0 if left out."""
        masses = [np.ones(1)]
        for k, step in enumerate(self.steps[:-1]):
            assert step.after is not None
            rows = np.bincount(step.memory, masses[k]) if len(step.after) > 1 else np.ones(1)
            weights = np.where((step.spare < 0) | (k == 0 and self.pinned), step.weights, 0)
            flow = np.outer(rows, weights).ravel()
            found = np.bincount(step.after.ravel() + 1, flow, len(self.steps[k + 1].x) + 1)[1:]
            masses.append(found / (found.sum() or 1))
        return masses

    @cached_property
    def levels(self) -> tuple[list[float], float]:
        """Each step's typical reward, and the typical size of the deviations from them."""
        if self.size:
            return [0.0] * len(self.steps), self.size
        centres, size, largest = [], 0.0, 0.0
        for step, mass in zip(self.steps, self.masses, strict=True):
            rows = np.bincount(step.memory, mass) if len(step.reward) > 1 else np.ones(1)
            weights = step.weights / step.weights.sum()
            centres.append(float(np.einsum("r,rm,m", rows, step.reward, weights)))
            away = np.abs(step.reward - centres[-1])
            sizes = np.einsum("rm,m->r", away, weights)
            # A memory that independent dates seldom reach, as of a barrier, may be the usual one.
            usual = np.quantile(sizes[rows > 0], 0.6, method="higher") if rows.any() else 0
            size += float(max(rows @ sizes, usual / 4))
            largest = max(largest, away[rows > 0].max(where=step.spare < 0, initial=0))
        return centres, max(size, 1e-9 * largest, 1e-9 * sum(map(abs, centres))) or 1.0
