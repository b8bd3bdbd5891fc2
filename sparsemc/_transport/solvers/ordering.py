"""The order of a program's rows that makes its normal equations cheapest to factor.

An arc joins two consecutive dates, so no arc touches two states of alternate dates: those come
first, as blocks that are eliminated one by one. The other states follow in groups that touch only
their neighbours, as the factor needs, and then come the rows that touch everything.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsemc._base.arrays import Ints
from sparsemc._numerics.lp.arrow import operations
from sparsemc._transport.network import Network

_GROUP = 96  # rows, below which a group is not worth its own calls of LAPACK
_BLOCK, _BORDER = -1, np.iinfo(np.int64).max  # the labels that sort first and last


class Ordering(NamedTuple):
    first: list[Ints]  # for each step, each state's first row; -1 if it has none
    blocks: int
    rows: int  # of all the states
    cuts: list[int]  # of the rows after the blocks, the market's included


def ordering(network: Network) -> Ordering:
    """By date or by family, whichever is less work."""
    count = len(network.steps)
    dates = [np.full(len(step.x), count - k) for k, step in enumerate(network.steps)]
    found = _ordered(network, dates, 0)
    if count > 3 and operations(found.cuts) > (8 * _GROUP) ** 3:
        other = _ordered(network, _families(network), _GROUP)
        return other if 2 * operations(other.cuts) < operations(found.cuts) else found
    return found


def _ordered(network: Network, groups: list[Ints], least: int) -> Ordering:
    """From a label for each state. Groups are joined until they have `least` rows."""
    width, count = 1 + len(network.unit), len(groups)
    labels = np.concatenate(
        [
            np.where(((count - k) % 2 == 1) & (own != _BORDER), _BLOCK, own)
            for k, own in enumerate(groups)
        ]
    )
    used = np.flatnonzero(np.concatenate([[0.0], *network.masses[1:]]) > 0)
    used = used[labels[used].argsort(kind="stable")]
    first = np.full(len(labels), -1)
    first[used] = width * np.arange(len(used))
    kept = labels[used]
    blocks, market = int((kept == _BLOCK).sum()), int(network.market.needed.sum())
    sizes = np.unique(kept[(kept != _BLOCK) & (kept != _BORDER)], return_counts=True)[1]
    cuts, total = [0], width * (len(used) - blocks) + market
    for end in (width * sizes.cumsum()).tolist():
        if end - cuts[-1] >= least or end == width * sizes.sum():
            cuts.append(end)
    if not market or len(cuts) < 3 or operations([*cuts, total]) > total**3 / 2:
        cuts = [0]
    places = np.cumsum([len(own) for own in groups])[:-1]
    return Ordering(np.split(first, places), blocks, width * len(used), [*cuts, total])


def _families(network: Network) -> list[Ints]:
    """Labels of states that no arc joins, once those that several memories reach are set apart.

    Under a running maximum, for instance, those are the new highs, and each older high is a family.
    """
    steps = network.steps
    # A node for each memory of each step, and at the last step for each state.
    own = [np.arange(len(s.x)) if s.after is None else s.memory % len(s.after) for s in steps]
    sizes = [len(s.x) if s.after is None else len(s.after) for s in steps]
    starts = np.cumsum([0, *sizes])
    shared, ends = [np.zeros(len(step.x), np.bool_) for step in steps[:2]], []
    for k, step in enumerate(steps[1:-1], start=1):
        assert step.after is not None
        memories, moves = np.nonzero(step.after >= 0)
        reached = step.after[memories, moves]
        shared.append(np.bincount(reached, minlength=len(steps[k + 1].x)) > 1)
        pairs = np.array([starts[k] + memories, starts[k + 1] + own[k + 1][reached]])
        ends.append(pairs[:, ~shared[-1][reached]])
    edges = np.hstack(ends)
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(starts[-1], starts[-1]))
    labels = connected_components(graph, directed=False)[1].astype(np.int64)
    parts = zip(shared, starts, own, strict=False)
    return [np.where(apart, _BORDER, labels[start + nodes]) for apart, start, nodes in parts]
