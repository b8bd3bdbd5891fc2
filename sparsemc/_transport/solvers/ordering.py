"""The order of a program's rows that makes its normal equations cheapest to factor.

An arc joins two consecutive dates, so no arc touches two states of alternate dates. The rows of
those states come first, as small *blocks* that are eliminated one by one. The other states follow
in *groups* that touch only the groups next to them. Last comes the *border*, whose rows may touch
everything. What is left after the blocks is then block tridiagonal with a border, which is the form
that `_numerics.lp.arrow` factors.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsemc._base.arrays import Ints
from sparsemc._numerics.lp.arrow import operations
from sparsemc._transport.network import ArcLayer, Network

# Empirical: run benchmarks/transport.py after changing these.
_LEAST_GROUP = 96  # rows, below which a group is not worth its own calls of LAPACK
_CHEAP_FACTOR = (8 * _LEAST_GROUP) ** 3  # operations, below which no other order is tried

# The labels that sort first and last.
_BLOCK = -1
_BORDER = np.iinfo(np.int64).max


class RowOrder(NamedTuple):
    first_rows: list[Ints]  # for each step, each state's first row; -1 if it has none
    blocks: int
    state_rows: int  # of all the states; the instruments' rows follow
    cuts: list[int]  # where the groups and the border start and end, counted from after the blocks


def order_rows(network: Network) -> RowOrder:
    """Group the states by date, or by family if that is less than half the work."""
    count = len(network.steps)
    dates = [np.full(len(step.x), count - k) for k, step in enumerate(network.steps)]
    by_date = _order_by_labels(network, dates, 0)
    if count <= 3 or operations(by_date.cuts) <= _CHEAP_FACTOR:
        return by_date
    by_family = _order_by_labels(network, _family_labels(network), _LEAST_GROUP)
    return by_family if 2 * operations(by_family.cuts) < operations(by_date.cuts) else by_date


def _order_by_labels(network: Network, step_labels: list[Ints], least_rows: int) -> RowOrder:
    """States with equal labels form a group, and groups are joined until they have `least_rows`."""
    rows_per_state = 1 + len(network.unit)
    # The last step's states become blocks, and so do those of every second step before it.
    relabelled = list(step_labels)
    for k in range(len(step_labels) - 1, -1, -2):
        relabelled[k] = np.where(step_labels[k] == _BORDER, _BORDER, _BLOCK)
    labels = np.concatenate(relabelled)

    masses = np.concatenate([[0.0], *network.masses[1:]])  # the root has no rows
    states = np.flatnonzero(masses > 0)
    states = states[labels[states].argsort(kind="stable")]
    first_rows = np.full(len(labels), -1)
    first_rows[states] = rows_per_state * np.arange(len(states))

    labels = labels[states]
    blocks = int((labels == _BLOCK).sum())
    _, group_sizes = np.unique(labels[(labels != _BLOCK) & (labels != _BORDER)], return_counts=True)
    instrument_rows = int(network.market.needed.sum())
    total = rows_per_state * (len(states) - blocks) + instrument_rows
    cuts = [0, total]
    if instrument_rows:
        cuts = _cuts(rows_per_state * group_sizes, least_rows, total)

    step_starts = np.cumsum([len(own) for own in step_labels])[:-1]
    return RowOrder(np.split(first_rows, step_starts), blocks, rows_per_state * len(states), cuts)


def _cuts(group_rows: Ints, least_rows: int, total: int) -> list[int]:
    """The ends of the joined groups and of the border, or one dense block if that is as good."""
    cuts = [0]
    last = group_rows.sum()
    for end in group_rows.cumsum().tolist():
        if end - cuts[-1] >= least_rows or end == last:
            cuts.append(end)
    groups = len(cuts) - 1
    cuts.append(total)
    return [0, total] if groups < 2 or operations(cuts) > total**3 / 2 else cuts


def _family_labels(network: Network) -> list[Ints]:
    """Label the *families*: sets of states that no arc joins, once the border is set apart.

    The border has the states that several memories reach. Under a running maximum, for instance,
    those are the new highs, and each older high is a family.
    """
    steps = network.steps
    vertices, counts = zip(*map(_vertices, steps), strict=True)
    offsets = np.cumsum([0, *counts])

    in_border = [np.zeros(len(step.x), np.bool_) for step in steps[:2]]
    edge_lists = []
    for k, step in enumerate(steps[1:-1], start=1):
        assert step.after is not None
        memories, moves = np.nonzero(step.after >= 0)
        reached = step.after[memories, moves]
        shared = np.bincount(reached, minlength=len(steps[k + 1].x)) > 1
        in_border.append(shared)
        ends = np.array([offsets[k] + memories, offsets[k + 1] + vertices[k + 1][reached]])
        edge_lists.append(ends[:, ~shared[reached]])

    edges = np.hstack(edge_lists)
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(offsets[-1], offsets[-1]))
    _, components = connected_components(graph, directed=False)
    families = components.astype(np.int64)
    return [
        np.where(in_border[k], _BORDER, families[offsets[k] + vertices[k]])
        for k in range(len(steps))
    ]


def _vertices(step: ArcLayer) -> tuple[Ints, int]:
    """Each state's vertex in the graph of families, and their number.

    States with the same memory reach the same states, so they share a vertex. At the last step
    they reach none, and each has its own.
    """
    if step.after is None:
        return np.arange(len(step.x)), len(step.x)
    return step.memory % len(step.after), len(step.after)
