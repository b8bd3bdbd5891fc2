"""A payoff of three or more expiries: the range is cut into cells, the same for every expiry.

The memory records only the cells that the price has visited, and the payoff is the most that it
can be on them. The price itself is at either end of its cell. Options and envelopes are linear on a
cell, so one holding serves both ends and every price between. The hedge holds everywhere by
construction, and the bound is loose by about half a cell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._hedging.boxes import BoxTrack
from sparsemc._hedging.claim import Claim
from sparsemc._hedging.ladder import Ladder, rung
from sparsemc._hedging.plan import Plan, Row, slope_today
from sparsemc._hedging.program import Solved, quoted_step, solve, unfold_on
from sparsemc._market.slices import Slice
from sparsemc._transport.cover import cover, recheck
from sparsemc._transport.network import CASH, Step

_STATES = 4000  # over all the expiries, each for the two ends of its cell
_CELLS = 120
_BESIDE = 1e-9  # half the width of the cell around a barrier


class CellTrading(NamedTuple):
    edges: Floats
    steps: list[Step]  # between cells
    amounts: list[Floats]  # for each state after each expiry but the last
    states: list[list[str]]

    def holdings(self, path: Sequence[Floats], stop: Ints) -> list[Floats]:
        state, held = np.zeros((), np.int64), []
        for k, (x, step, amounts) in enumerate(zip(path, self.steps, self.amounts, strict=False)):
            choices = len(step.y) // (len(self.edges) - 1)
            move = np.searchsorted(self.edges[1:-1], x, "right") * choices + (stop == k) * (
                choices - 1
            )
            assert step.after is not None
            state = step.after[step.memory[state], move]
            held.append(amounts[state])
        return [*held, np.zeros(())][: len(path)]

    def rows(self) -> Iterator[Row]:
        for k, (step, amounts, notes) in enumerate(
            zip(self.steps[1:], self.amounts, self.states, strict=True)
        ):
            for cell, amount, note in zip(step.node, amounts, notes, strict=True):
                yield Row(k, k, self.edges[cell], self.edges[cell + 1], amount, amount, note)


class Cells:
    """The hedge from above of ``sign * claim``."""

    def __init__(
        self,
        claim: Claim,
        sign: int,
        slices: Sequence[Slice],
        ends: tuple[float, float],
        count: int | None,
    ) -> None:
        self._claim, self._sign, self._slices, self._ends = claim, sign, slices, ends
        count = count or _default_count(claim)
        self._scale = Ladder([rung(slices[-1], *ends)]).unit[0] * 1.5
        self._kept = [self._thinned(one, count // len(slices)) for one in slices]
        self.thinned = sum(len(np.unique(one.strike)) for one in slices) > count
        if not self.thinned:
            self._kept = [one.strike for one in slices]
        barriers = np.array([x for k in range(claim.count) for x in claim.barriers(k)])
        strikes = [kept / one.forward for kept, one in zip(self._kept, slices, strict=True)]
        points = np.concatenate([ends, *strikes, barriers - _BESIDE, barriers + _BESIDE])
        edges = np.unique(points.clip(*ends))
        while len(edges) <= count:
            widest = np.diff(self._spread(edges)).argmax()
            edges = np.insert(edges, widest + 1, edges[widest : widest + 2].mean())
        self.edges, self.most = edges, max(_STATES, count**2 // 4) // (claim.count - 1)

    def ladder(self, top: float) -> Ladder:
        pairs = zip(self._slices, self._kept, strict=True)
        return Ladder([rung(one, self._ends[0], top, kept) for one, kept in pairs])

    def hedge(self) -> Plan:
        ladder, track = self.ladder(self._ends[1]), BoxTrack(self._claim, self._sign, self.edges)
        steps, memories, _ = unfold_on(
            ladder, (self.edges[1:] + self.edges[:-1]) / 2, track, self.most
        )
        solved = self._solve(ladder, steps, self.edges)
        units, network = ladder.trades(solved.positions), solved.network
        positions = np.concatenate([[0], *(ladder.paid(k, held) for k, held in enumerate(units))])
        cap = 1e6 * network.levels[1]
        first, later = network.steps[0], cover(network, positions, cap).values[1]
        assert first.after is not None
        lacking = first.reward[0] + later[first.after[0]] - first.statics @ positions
        today, knots = slope_today(first.y[:, 0], lacking), ladder.rungs[0].knots
        positions[1 : 1 + len(knots)] += today * (knots - 1)
        found = cover(network, positions, cap)
        recheck(network, found)
        notes = [
            self._notes(track, table, step) for table, step in zip(memories, steps, strict=False)
        ]
        trading = CellTrading(
            self.edges, steps, [held[::2, 0] for held in found.holdings[1:]], notes
        )
        cash = float(found.positions[CASH]) + 1e-11 * self._claim.size
        return Plan(units, cash, today, trading, not track.sampled)

    def _solve(self, ladder: Ladder, steps: list[Step], edges: Floats) -> Solved:
        """With each state and each move doubled, for the two ends of its cell."""
        doubled = []
        for k, step in enumerate(steps):
            moves, ends = np.divmod(np.arange(2 * len(step.y)), 2)
            order = (step.target[moves] + ends).argsort(kind="stable")
            moves, ends = moves[order], ends[order]
            x = edges[step.node[:, None] + [0, 1]].ravel() if k else None
            after = None if step.after is None else 2 * step.after[:, moves] + ends
            y = edges[step.target[moves] + ends]
            found = quoted_step(
                ladder, k, x, y, (step.least[:, moves], step.reward[:, moves]), after
            )
            if k:
                found = replace(found, memory=step.memory.repeat(2), aim=step.x.repeat(2, axis=0))
            doubled.append(found)
        return solve(ladder, doubled, None)

    def _spread(self, x: Floats) -> Floats:
        """A scale on which even cells lose least."""
        return np.asarray(
            np.arctan((x - 1) / self._scale) + 0.1 * np.arcsinh((x - 1) / self._scale)
        )

    def _thinned(self, quotes: Slice, count: int) -> Floats:
        strikes = np.unique(quotes.strike)
        places = self._spread(strikes / quotes.forward)
        wanted = np.linspace(places[0], places[-1], max(count, 2))
        return np.asarray(strikes[np.unique(np.abs(places - wanted[:, None]).argmin(axis=1))])

    def _notes(self, track: BoxTrack, memories: Floats, into: Step) -> list[str]:
        assert into.after is not None
        choices = len(into.y) // (len(self.edges) - 1)
        stopped = np.isin(np.arange(len(memories)), into.after[:, 1::2]) & (choices > 1)
        return [
            "exercised"
            if done
            else " and ".join(f"{a:.9g} to {b:.9g}" for a, b in track.ranges(row))
            for row, done in zip(memories.tolist(), stopped, strict=True)
        ]


def _default_count(claim: Claim) -> int:
    if claim.payoff._remembers_paths():
        return max(int(_STATES ** (1 / (claim.count - 1))), 4)
    return _CELLS if claim.payoff.smooth is None and not hasattr(claim.payoff, "of") else 60
