"""Martingale transport as a linear program: a flow on a graph of states.

A *state* is a price together with the contracts' memory. From each state of one date, mass takes
*moves* to the next date. A move is a new price, and with a right to stop also the holder's choice.
An *arc* is a state and a move. An *instrument* is anything whose price is known: the indicator of
an atom of a marginal, an option, or cash. The program is

    maximise    the sum over arcs of  flow * reward
    subject to  flow is conserved in each state,
                the mean change of price out of each state is 0,
                E[instruments] = rhs + spreads @ v,  for some v with low <= v <= high.

Its dual is the cheapest superhedge, which is made of static positions in the instruments and a
holding of the assets in each state (Beiglboeck, Henry-Labordere and Penkner, "Model-independent
bounds for option prices: a mass transport approach", 2013).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints, Sparse

CASH = 0  # the instrument that pays 1

# The scale of the rewards only conditions the solver, and these three choices are empirical.
_USUAL_MEMORY_QUANTILE = 0.6
_USUAL_MEMORY_DIVISOR = 4
_LEAST_RELATIVE_SCALE = 1e-9

# A larger table is worked on in blocks of about this many entries, which bounds the temporaries.
BLOCK_ENTRIES = 2**22

# Some arcs of each step. An arc's key is ``state * M + move``.
Arcs: TypeAlias = list[Ints]


def joined_arcs(first: Arcs, second: Arcs) -> Arcs:
    """Both sets of arcs, with any repeats left in."""
    return [np.append(a, b) for a, b in zip(first, second, strict=True)]


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Consecutive rows of a table, in blocks of about `BLOCK_ENTRIES`."""
    height = max(BLOCK_ENTRIES // columns, 1)
    return [slice(start, start + height) for start in range(0, rows, height)]


@dataclass(frozen=True, eq=False)
class ArcLayer:
    """The arcs into one date, from S states by M moves. The first date's start from one root.

    The states have R distinct memories. A *table* has the shape ``(R, M)``, or ``(1, M)`` if it
    does not depend on the memory.

    Attributes
    ----------
    x : ndarray, shape (S, d)
        Each state's price.
    node, memory : ndarray, shape (S,)
        Each state's place in its date's grid, and its row in the tables.
    y : ndarray, shape (M, d)
        Each move's price. It does not decrease if d is 1.
    target : ndarray, shape (M,)
        Each move's place in this date's grid.
    after : table, or None at the last date
        The state that is reached, or -1 if the move is forbidden.
    reward, least : table
        The most and the least that the payoff pays: one array, unless memories were merged.
    allowed : ndarray, shape (nodes of the date before, M), or None if every move is
    statics : sparse, shape (M, instruments)
        What is paid by the instruments that depend on this date's price alone.
    exotics : dict
        A table for each other instrument that pays at this date.
    weights : ndarray, shape (M,)
        The rough mass of each move.
    spare : ndarray, shape (M,)
        -1 for a move in the program. A move whose mass is negligible or already known is left out,
        and this is then the instrument with which the hedge covers it.
    budget : int or None
        The instrument that pays the absolute drift of this step, if some drift is allowed.
    """

    x: Floats
    node: Ints
    memory: Ints
    y: Floats
    target: Ints
    after: Ints | None
    reward: Floats
    least: Floats
    allowed: Bools | None
    statics: Sparse
    exotics: dict[int, Floats]
    weights: Floats
    spare: Ints
    budget: int | None = None

    @property
    def arc_count(self) -> int:
        return len(self.x) * len(self.y)

    def keys(self, states: Ints, moves: Ints) -> Ints:
        """The keys of the arcs from these states by these moves."""
        return states * len(self.y) + moves

    def split(self, keys: Ints) -> tuple[Ints, Ints]:
        """The states and the moves of the arcs with these keys."""
        return np.divmod(keys, len(self.y))

    def at(self, table: Floats | Ints, states: Ints, moves: Ints) -> np.ndarray:
        """A table's entries on some arcs."""
        rows = self.memory[states] if len(table) > 1 else 0
        return np.asarray(table[rows, moves])

    def rows(self, table: Floats | Ints, states: Ints) -> np.ndarray:
        """A table's rows for some states, or its only row, which broadcasts against them."""
        return table[self.memory[states]] if len(table) > 1 else table

    def blocks(self) -> Iterator[tuple[slice, "ArcLayer"]]:
        """Runs of states, each as a layer of its own. Only a large last step splits."""
        has_own_rows = np.array_equal(self.memory, np.arange(len(self.reward)))
        if self.after is not None or self.exotics or not has_own_rows:
            yield slice(0, len(self.x)), self
            return
        for states in row_blocks(*self.reward.shape):
            x = self.x[states]
            part = replace(self, x=x, node=self.node[states], memory=np.arange(len(x)))
            yield states, replace(part, reward=self.reward[states], least=self.least[states])

    def is_open(self, states: Ints, moves: Ints) -> Bools:
        """Which of these arcs may carry mass in the program."""
        in_program = self.spare[moves] < 0
        if self.allowed is None:
            return in_program
        return in_program & self.allowed[self.node[states], moves]


@dataclass(frozen=True, eq=False)
class InstrumentPrices:
    """The prices ``rhs + spreads @ v``, for ``low <= v <= high``. All are of order one.

    `needed` marks the instruments that have a row in the program. The others are implied by them,
    or negligible.
    """

    rhs: Floats
    spreads: Sparse  # (instruments, len(v))
    low: Floats
    high: Floats
    needed: Bools

    def cost(self, positions: Floats) -> float:
        """The price of a portfolio that buys at the ask and sells at the bid."""
        exposure = positions @ self.spreads
        dearest = np.where(exposure > 0, self.high, self.low)
        return float((positions * self.rhs).sum() + (exposure * dearest).sum())


class RewardLevels(NamedTuple):
    """The solvers see ``(reward - centres[k]) / scale`` at step k, which is of order one."""

    centres: list[float]
    scale: float


@dataclass(frozen=True, eq=False)
class Network:
    """The whole program.

    Attributes
    ----------
    steps : list of ArcLayer
    market : InstrumentPrices
    unit : ndarray, shape (d,)
        The size of a typical move of each asset.
    spread : ndarray, shape (d,)
        The same, plus an allowance for the rounding of the prices. Drifts are judged against it.
    idle : ndarray, shape (portfolios, instruments)
        Portfolios that change no hedge: cash and trading undo them, at the same cost.
    pinned : bool
        Whether the flow of the first step is known in advance, and equal to its weights.
    size : float or None
        The size of the rewards that matter, if an earlier solution has shown it.
    """

    steps: list[ArcLayer]
    market: InstrumentPrices
    unit: Floats
    spread: Floats
    idle: Floats
    pinned: bool
    size: float | None = None

    def negated(self) -> "Network":
        """The problem whose maximum is minus this one's minimum."""
        steps = []
        for step in self.steps:
            reward = -step.least
            least = reward if step.least is step.reward else -step.reward
            steps.append(replace(step, reward=reward, least=least))
        return replace(self, steps=steps)

    def unpaid(self) -> "Network":
        """The same problem with no payoff. Its maximum is 0 if any model fits."""
        steps = []
        for step in self.steps:
            nothing = np.zeros((1, len(step.y)))
            steps.append(replace(step, reward=nothing, least=nothing))
        return replace(self, steps=steps, size=None)

    def no_positions(self) -> Floats:
        return np.zeros(len(self.market.rhs))

    @cached_property
    def masses(self) -> list[Floats]:
        """The rough mass of each step's states, as if the dates were independent.

        It is 0 for a state that is left out of the program.
        """
        masses = [np.ones(1)]
        for k, step in enumerate(self.steps[:-1]):
            assert step.after is not None
            row_masses = _row_masses(step, step.after, masses[k])
            carries_mass = (step.spare < 0) | (k == 0 and self.pinned)
            flow = np.outer(row_masses, np.where(carries_mass, step.weights, 0))
            # The first bin collects the forbidden moves.
            bins = len(self.steps[k + 1].x) + 1
            arriving = np.bincount(step.after.ravel() + 1, flow.ravel(), bins)[1:]
            masses.append(arriving / (arriving.sum() or 1))
        return masses

    @cached_property
    def levels(self) -> RewardLevels:
        """Each step's typical reward, and the typical size of the deviations from them."""
        if self.size:
            return RewardLevels([0.0] * len(self.steps), self.size)

        centres = []
        typical = largest = 0.0
        for step, state_masses in zip(self.steps, self.masses, strict=True):
            row_masses = _row_masses(step, step.reward, state_masses)
            reached = row_masses > 0
            weights = step.weights / step.weights.sum()
            centre = float(np.einsum("r,rm,m", row_masses, step.reward, weights))
            centres.append(centre)

            row_sizes, row_largest = _deviations(step, centre, weights)
            # A memory that independent dates seldom reach, such as that of an untouched barrier,
            # may be the usual one in a martingale. So the rows also count without their masses.
            usual = 0.0
            if row_masses.any():
                usual = np.quantile(row_sizes[reached], _USUAL_MEMORY_QUANTILE, method="higher")
            typical += max(float(row_masses @ row_sizes), float(usual) / _USUAL_MEMORY_DIVISOR)
            largest = float(row_largest[reached].max(initial=largest))

        floor = _LEAST_RELATIVE_SCALE * max(largest, sum(map(abs, centres)))
        return RewardLevels(centres, max(typical, floor) or 1.0)


def _deviations(step: ArcLayer, centre: float, weights: Floats) -> tuple[Floats, Floats]:
    """Each row's mean distance from the centre, and its largest over the moves in the program."""
    means, largest = np.empty((2, len(step.reward)))
    for rows in row_blocks(*step.reward.shape):
        deviations = np.abs(step.reward[rows] - centre)
        means[rows] = np.einsum("rm,m->r", deviations, weights)
        largest[rows] = deviations.max(axis=1, where=step.spare < 0, initial=0)
    return means, largest


def _row_masses(step: ArcLayer, table: Floats | Ints, state_masses: Floats) -> Floats:
    """The mass on each row of a table."""
    return np.asarray(np.bincount(step.memory, state_masses)) if len(table) > 1 else np.ones(1)
