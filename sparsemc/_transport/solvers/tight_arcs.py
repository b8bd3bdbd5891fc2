"""The pricing step of column generation: finding the arcs on which a hedge has least to spare.

An arc's *slack* is the hedge's capital and gains less what it owes there. It is the arc's reduced
cost, so the arcs with the least slack are those that an optimal flow is likeliest to use.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.threads import map_blocks
from sparsemc._transport import envelope
from sparsemc._transport.network import ArcLayer, Arcs, Network
from sparsemc._transport.superhedge import Superhedge, block_count, kernel_inputs, owed_table


def tight_arcs(
    network: Network,
    hedge: Superhedge,
    per_state: int,
    per_move: int,
    thinning: int = 1,
    seed: int = 0,
) -> Arcs:
    """The hedge's support, and so many of the tightest arcs from each state and by each move.

    Each state looks at one in `thinning` of its moves, chosen by the seed. The first step's arcs
    are all included.
    """
    arcs = [np.arange(len(network.steps[0].y))]
    for k, step in enumerate(network.steps[1:], start=1):
        values = np.where(network.masses[k] > 0, hedge.values[k], np.inf)
        best_moves, best_states = _tightest(
            step, k, hedge, values, per_state, per_move, thinning, seed
        )

        best_moves = np.hstack([best_moves, hedge.support[k]])
        of_states = step.keys(np.arange(len(step.x))[:, None], best_moves)
        of_moves = step.keys(best_states, np.arange(len(step.y)))
        exists = (best_moves >= 0) & (values < np.inf)[:, None]
        arcs.append(np.append(of_states[exists], of_moves[best_states >= 0]))
    return arcs


def _tightest(
    step: ArcLayer,
    k: int,
    hedge: Superhedge,
    values: Floats,
    per_state: int,
    per_move: int,
    thinning: int,
    seed: int,
) -> tuple[Ints, Ints]:
    """The moves ``(S, per_state)`` and the states ``(per_move, M)``, padded with -1."""
    later_values = None if step.after is None else hedge.values[k + 1]
    moves = np.full((len(step.x), per_state), -1)

    def proposals(own: slice, part: ArcLayer, to_beat: Floats) -> list[tuple[Ints, Floats]]:
        owed = owed_table(part, hedge.positions, later_values)
        owed[:, part.spare >= 0] = -np.inf
        inputs = kernel_inputs(part, owed)
        settings = hedge.holdings[k][own], values[own], thinning, seed + own.start

        def work(start: int, stop: int) -> tuple[Ints, Floats]:
            states = np.full((per_move, len(step.y)), -1)
            slacks = np.tile(to_beat, (per_move, 1))
            envelope.tightest(*inputs, start, stop, *settings, moves[own], states, slacks)
            return np.where(states < 0, states, states + own.start), slacks

        return list(map_blocks(work, len(part.x), block_count(part)))

    # Each block of states proposes its own for each move, and the best of all are kept.
    best_states = np.full((per_move, len(step.y)), -1)
    best_slacks = np.full((per_move, len(step.y)), np.inf)
    for own, part in step.blocks():
        proposed = [(best_states, best_slacks), *proposals(own, part, best_slacks[-1])]
        all_states, all_slacks = map(np.vstack, zip(*proposed, strict=True))
        best = all_slacks.argsort(axis=0, kind="stable")[:per_move]
        best_states = np.take_along_axis(all_states, best, axis=0)
        best_slacks = np.take_along_axis(all_slacks, best, axis=0)
    return moves, best_states
