"""From grids and payoffs to the steps of a network."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats, Function, Ints, Sparse, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._contracts.payoff import traits_of
from sparsemc._transport.interval_automaton import IntervalAutomaton, PaymentRange
from sparsemc._transport.network import ArcLayer
from sparsemc._transport.states import merged, rank_rows

EXACT_STATES = 20_000  # over all dates, unless the user says otherwise
MERGED_STATES = 5_000  # and what is kept if there are more
MAX_ARCS = 2_000_000_000
_BYTES_A_STATE = 12_000  # its rows and columns in the restricted program
_BYTES_AN_ENTRY = 72  # of a table, with the temporaries of a payoff


class NodeLayer(NamedTuple):
    """A date's grid ``(N, d)``, with the parts of `ArcLayer` that have a row a node."""

    grid: Floats
    statics: Sparse
    weights: Floats
    spare: Ints


class StateGraph(NamedTuple):
    steps: list[ArcLayer]  # in which the exotic c is the track c + 1
    memories: list[Floats]  # for each date but the last: the payoff's memory in each state
    merged: bool


def build_state_graph(
    layers: list[NodeLayer],
    tracks: list[IntervalAutomaton],
    allowed: list[Function | None],
    shape: tuple[int, ...],
    most: int | None,
) -> StateGraph:
    """The first track is the payoff. A date keeps about `most` states, if its memory can merge."""
    _refuse_paths(layers, tracks)
    if most is None:
        with contextlib.suppress(_TooMany):
            return _unfold(layers, tracks, allowed, shape, None)
        most = MERGED_STATES // (len(layers) - 1)
    return _unfold(layers, tracks, allowed, shape, most)


class _TooMany(Exception):
    """The states cannot all be kept."""


def _unfold(
    layers: list[NodeLayer],
    tracks: list[IntervalAutomaton],
    allowed: list[Function | None],
    shape: tuple[int, ...],
    most: int | None,
) -> StateGraph:
    steps: list[ArcLayer] = []
    memories: list[Floats] = []
    lossy, entries = False, 0.0
    x, node, memory = np.zeros((1, layers[0].grid.shape[1])), *np.zeros((2, 1), np.int64)
    columns, stopped, mass = [track.initial for track in tracks], np.zeros(1), np.ones(1)
    for k, (grid, statics, weights, spare) in enumerate(layers):
        entries += float(len(stopped)) * len(grid) * (1 + sum(map(len, columns)) / 2)
        _require_room(entries, sum(len(s.x) for s in steps) + len(x), len(x) * len(grid), k)
        moves = [t.advance(k, part, grid) for t, part in zip(tracks, columns, strict=True)]
        choices = 1 if moves[0].stopping is None else 2
        target = np.arange(len(grid)).repeat(choices)
        stops = np.tile(np.arange(choices), len(grid))[None] > 0
        fits = _allowed(allowed[k - 1], layers[k - 1].grid, grid, shape) if k else None
        fits = None if fits is None else fits[:, target]
        reached = np.full((len(stopped), len(target)), fits is None)
        if fits is not None:
            np.logical_or.at(reached, memory, fits[node])

        ends = moves[0].stopping or moves[0].paid or (np.zeros((1, 1)),) * 2
        due = (
            (stopped == 0)[:, None] & (stops | (choices == 1))
            if stopped.any() or choices > 1
            else None
        )
        tables = [_paid(ends, target, due), *(m.paid and _paid(m.paid, target) for m in moves[1:])]
        step = ArcLayer(
            x, node, memory, grid[target], target, None, np.empty(0), np.empty(0), fits,
            statics[target], {}, weights[target] / choices, spare[target],
        )  # fmt: skip
        for c, table in enumerate(tables):
            for part in table or ():
                _require_finite(part, reached, [*steps, step], c)
        least, reward = tables[0] or ends
        exotics = {c: table[0] for c, table in enumerate(tables[1:]) if table}
        step = replace(step, reward=reward, least=least, exotics=exotics)
        if k == len(layers) - 1:
            steps.append(step)
            break

        rows, taken = np.nonzero(reached)
        if not len(rows):
            raise InputError(f"allowed leaves no path that reaches date {k}")
        node, stopped = target[taken], np.maximum(stopped[rows], stops[0, taken])
        full = (len(reached), len(grid))
        columns = [[np.broadcast_to(t, full)[rows, node] for t in m.memory] for m in moves]
        columns[0] = [np.where(stopped > 0, 0, column) for column in columns[0]]
        mass = mass[rows] * step.weights[taken]
        room = most or max(EXACT_STATES - sum(map(len, memories)), 1)
        ranks, first, lost = _number(node, stopped, columns, tracks[0].loose, mass, room)
        if lost and most is None:
            raise _TooMany
        after = np.full(reached.shape, -1, np.int32)
        after[rows, taken], lossy = ranks, lossy or lost
        steps.append(replace(step, after=after))
        node, stopped, mass = node[first], stopped[first], np.bincount(ranks, mass).astype(float)
        columns = [[column[first] for column in part] for part in columns]
        memories.append(np.column_stack([np.empty((len(node), 0)), *columns[0]]))
        memory, first = rank_rows([stopped, *(c for part in columns for c in part)], len(node))
        x, stopped, mass = grid[node], stopped[first], np.bincount(memory, mass) / mass.sum()
        columns = [[column[first] for column in part] for part in columns]
    return StateGraph(steps, memories, lossy)


def _number(
    node: Ints,
    stopped: Floats,
    columns: list[list[Floats]],
    loose: int | None,
    mass: Floats,
    most: int,
) -> tuple[Ints, Ints, bool]:
    """Each arc's state, an arc into each state, and whether any were merged at a loss.

    The loose columns are widened in place, to the range of their state.
    """
    own, others = columns[0], [column for part in columns[1:] for column in part]
    if loose is None or not own:
        return *rank_rows([node, stopped, *own, *others], len(node)), False
    groups, _ = rank_rows([node, stopped, *own[:loose], *own[loose + 1 : -1], *others], len(node))
    ranks, lossy = merged(groups, (own[loose] + own[-1]) / 2, mass, most)
    first = rank_rows([ranks], len(ranks))[1]
    for entry, extreme in ((loose, np.minimum), (-1, np.maximum)):
        ends = own[entry][first]
        extreme.at(ends, ranks, own[entry])
        own[entry] = ends[ranks]
    return ranks, first, lossy


def _paid(ends: PaymentRange, target: Ints, due: Bools | None = None) -> PaymentRange:
    """As tables with a column a move, and 0 where nothing is due."""

    def table(paid: Floats) -> Floats:
        paid = paid if paid.shape[1] == len(target) else paid[:, target % paid.shape[1]]
        return np.require(paid if due is None else np.where(due, paid, 0), float, ["C", "W"])

    least = table(ends[0])
    return least, least if ends[1] is ends[0] else table(ends[1])


def _allowed(f: Function | None, x: Floats, y: Floats, shape: tuple[int, ...]) -> Bools | None:
    if f is None:
        return None
    size = (len(x), len(y))
    require_memory(48.0 * math.prod(size) * x.shape[1], "the table of moves", "use fewer points")
    pairs = [a.reshape(*size, *shape) for a in np.broadcast_arrays(x[:, None], y[None])]
    found = checks.evaluate(f, pairs, size, "allowed")
    if ((found != 0) & (found != 1)).any():
        raise InputError("allowed must return True or False for each move")
    return found > 0


def _require_finite(table: Floats, reached: Bools, steps: list[ArcLayer], track: int) -> None:
    """Zero what no path meets, and name a path that meets anything else."""
    if (bad := ~np.isfinite(table)).any():
        if (bad & reached).any():
            row, move = np.argwhere(bad & reached)[0]
            name = f"constraints[{track - 1}]" if track else "the payoff"
            _name_path(f"{name} is {table[row % len(table), move]}", steps, row, move)
        table[bad] = 0


def _name_path(fault: str, steps: list[ArcLayer], row: int, move: int) -> NoReturn:
    path = []
    for k in reversed(range(len(steps))):
        step = steps[k]
        path.append(show(step.y[move]))
        if k:
            fit = True if step.allowed is None else step.allowed[step.node, move]
            state = np.flatnonzero((step.memory == row) & fit)[0]
            row, move = np.argwhere(steps[k - 1].after == state)[0]
    raise InputError(f"{fault} at {', '.join(path[::-1])}; it must be finite on every path")


def _refuse_paths(layers: list[NodeLayer], tracks: list[IntervalAutomaton]) -> None:
    """Before any work, for a payoff whose number of states is known."""
    for track in tracks:
        if traits_of(track.automaton.payoff).remembers_paths:
            sizes = [len(layers[k].grid) for k in track.automaton.steps]
            paths, d = min(math.prod(sizes), 10**300), layers[0].grid.shape[1]
            last = track.automaton.steps[-1]
            _require_room(paths * (1 + d * (len(sizes) - 1) / 2), paths // sizes[-1], paths, last)


def _require_room(entries: float, states: int, arcs: int, date: int) -> None:
    what = f"a program of {states:.3g} states, with {arcs:.3g} moves into date {date},"
    remedy = "use fewer points or dates, or a payoff that remembers less"
    require_memory(_BYTES_AN_ENTRY * entries + _BYTES_A_STATE * float(states), what, remedy)
    if arcs > MAX_ARCS:
        raise InputError(f"{what} is past the limit of {MAX_ARCS:.0e} moves; {remedy}")
