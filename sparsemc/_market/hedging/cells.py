"""Covering a payoff of three or more expiries at all prices, with given options.

The range is cut into cells, the same for every expiry. The memory records only ranges, and the
payoff is the most that it can be on them. Backward induction takes concave envelopes at the cells'
ends. Options and envelopes are linear on a cell, so one holding serves every price in it. The hedge
then holds everywhere by construction, and is dearer than it need be by about one cell.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.memory import require_memory
from sparsemc._contracts.payoff import traits_of
from sparsemc._market.hedging.boxes import BoxTrack
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.strategy import HoldingRule, SemiStaticHedge, first_holding
from sparsemc._transport.envelope import line_holdings
from sparsemc._transport.states import rank_rows

_ENTRIES = {True: 6e6, False: 1.5e6}  # of all the tables, if the payoff is traced or else sampled
_MOST_CELLS = 4000


class Stage(NamedTuple):
    """One expiry. Its tables have a row a memory, a column a cell, and a layer a choice to stop."""

    reward: Floats
    after: Ints  # the memory that is left; empty at the last expiry
    memories: Floats  # those, a row each: whether the holder has stopped, then `BoxTrack`'s columns


class CellTrading(NamedTuple):
    edges: Floats
    afters: list[Ints]
    amounts: list[Floats]  # laid out as `afters`
    notes: list[list[str]]  # for each memory that is left

    def holdings(self, path: Sequence[Floats], stop: Ints) -> list[Floats]:
        memory, held = np.zeros((), np.int64), []
        for k, (x, after, amounts) in enumerate(zip(path, self.afters, self.amounts, strict=False)):
            cell = np.searchsorted(self.edges[1:-1], x, side="right")
            at = memory, cell, (stop == k) * (after.shape[2] - 1)
            memory = after[at]
            held.append(amounts[at])
        return [*held, np.zeros(())][: len(path)]

    def rules(self) -> Iterator[HoldingRule]:
        for k, (after, amounts) in enumerate(zip(self.afters, self.amounts, strict=True)):
            keys = after * len(self.edges) + np.arange(after.shape[1])[:, None]
            keys, first = np.unique(keys, return_index=True)
            (memories, cells), held = np.divmod(keys, len(self.edges)), amounts.ravel()[first]
            starts = np.flatnonzero(np.append(True, (np.diff(keys) > 1) | (np.diff(held) != 0)))
            for a, b in zip(starts, np.append(starts[1:], len(keys)) - 1, strict=True):
                ends = self.edges[cells[a]], self.edges[cells[b] + 1]
                yield HoldingRule(k, k, *ends, held[a], held[a], self.notes[k][memories[a]])


def cover_cells(
    claim: Claim, sign: int, ladder: ButterflyBasis, units: list[Floats], edges: Floats
) -> SemiStaticHedge:
    """The cash and forwards with which these options cover ``sign * claim``."""
    track = BoxTrack(claim, sign, edges)
    stages, worth = _stages(track, claim.count, len(edges) - 1), np.empty(0)
    amounts: list[Floats] = []
    for k, stage in reversed(list(enumerate(stages))):
        left = right = stage.reward
        if k < claim.count - 1:
            held, ends = _envelopes(worth, stage.after, edges)
            left, right = stage.reward + ends[0], stage.reward + ends[1]
            amounts.insert(0, held)
        worth = np.full((len(left), len(edges)), -np.inf)
        worth[:, :-1] = left.max(axis=2)
        np.maximum(worth[:, 1:], right.max(axis=2), out=worth[:, 1:])
        worth -= ladder.static_payoff(k, units[k], edges)
    today = first_holding(edges, worth[0])
    size = max(claim.size, np.abs(worth).max(), *(np.abs(held).max() for held in amounts))
    cash = float((worth[0] - today * (edges - 1)).max() + 1e3 * EPS * edges[-1] * size)
    notes = [
        [
            "exercised"
            if row[0]
            else " and ".join(f"{a:.9g} to {b:.9g}" for a, b in track.ranges(row[1:]))
            for row in stage.memories.tolist()
        ]
        for stage in stages[:-1]
    ]
    trading = CellTrading(edges, [stage.after for stage in stages[:-1]], amounts, notes)
    return SemiStaticHedge(units, cash, today, trading, not track.sampled)


def default_cell_count(claim: Claim) -> int:
    """As many as the tables allow."""
    entries = _ENTRIES[claim.traced_function is not None]
    if traits_of(claim.payoff).remembers_paths:
        return int(entries ** (1 / claim.count))
    widths = 0 if claim.automaton.traits.few_memories else max(len(claim.automaton.initial), 1)
    return min(int((entries / 3 / (claim.count - 1)) ** (1 / (1 + widths))), _MOST_CELLS)


def _stages(track: BoxTrack, count: int, cells: int) -> list[Stage]:
    stages: list[Stage] = []
    memories, entries = np.concatenate([[0.0], *track.initial])[None], 0.0
    for k in range(count):
        entries += float(len(memories)) * cells
        what = f"a table of {len(memories):,} memories by {cells:,} cells"
        require_memory(
            entries * (600 if track.sampled else 100), what, "use fewer cells or expiries"
        )
        move = track.advance(k, list(memories.T[1:]), np.empty(0))
        shape = (len(memories), cells, 1 if move.stopping is None else 2)
        reward, stopped = np.zeros(shape), memories[:, :1, None] + np.arange(shape[2]) > 0
        if paid := move.stopping or move.paid:
            reward[..., -1] = np.where(memories[:, :1] > 0, 0, paid[1])
        if k == count - 1:
            return [*stages, Stage(reward, np.empty(0, np.int64), memories[:0])]
        columns = [
            1.0 * stopped,
            *(np.where(stopped, 0, table[..., None]) for table in move.memory),
        ]
        flat = [np.broadcast_to(column, shape).ravel() for column in columns]
        after, memories = _numbered(flat, track.loose if move.memory else None, 3 * cells)
        stages.append(Stage(reward, after.reshape(shape), memories))
    return stages


def _numbered(columns: list[Floats], loose: int | None, bins: int) -> tuple[Ints, Floats]:
    """Each entry's memory, and the memories. Close ranges of the loose entry share one."""
    if loose is None:
        ranks, first = rank_rows(list(columns), len(columns[0]))
        return ranks, np.column_stack([column[first] for column in columns])
    low, high = columns[1 + loose], columns[-1]
    middles = low + high
    # The bins are narrow where the entries are many, which is where the cells are narrow.
    cuts = np.quantile(middles[:: 1 + len(middles) // 200_000], np.linspace(0, 1, bins // 2))
    places = np.searchsorted(
        np.unique([*cuts, *np.linspace(cuts[0], cuts[-1], bins // 2)]), middles
    )
    exact = [c for c in (*columns[: 1 + loose], *columns[2 + loose : -1]) if np.ptp(c)]
    ranks, first = rank_rows([*exact, places.astype(np.int32)], len(low))
    memories = np.column_stack([column[first] for column in columns])
    for at, ends, extreme in ((1 + loose, low, np.minimum), (-1, high, np.maximum)):
        widest = memories[:, at].copy()
        extreme.at(widest, ranks, ends)
        memories[:, at] = widest
    return ranks, memories


def _envelopes(worth: Floats, after: Ints, edges: Floats) -> tuple[Floats, list[Floats]]:
    """For each entry: the slope on its cell of its memory's envelope, and that at the two ends."""
    cells = np.broadcast_to(np.arange(after.shape[1])[:, None], after.shape).ravel()
    order = after.ravel().argsort(kind="stable")  # so that each envelope is built once
    rows, cells, count = after.ravel()[order], cells[order], after.size
    slopes, support = np.zeros((count, 1)), np.zeros((count, 2), np.int64)
    free, middles = np.ones((1, len(edges)), np.bool_), (edges[cells] + edges[cells + 1]) / 2
    table = worth, rows, free, np.zeros(count, np.int64), middles[:, None], edges[None].copy()
    line_holdings(*table, 0, count, np.full(1, np.inf), slopes, support)
    found, corner = np.empty((3, count)), support[:, 0]
    found[0, order] = slopes[:, 0]
    for end in (0, 1):
        found[1 + end, order] = worth[rows, corner] + slopes[:, 0] * (
            edges[cells + end] - edges[corner]
        )
    return found[0].reshape(after.shape), list(found[1:].reshape(2, *after.shape))
