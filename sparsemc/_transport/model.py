"""An optimal flow as its user sees it: joint laws of consecutive dates, and a chain."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array

from sparsemc._base.arrays import Bools, Floats, Sparse
from sparsemc._chain.chain import Chain
from sparsemc._transport.dates import Date
from sparsemc._transport.flow import Flow
from sparsemc._transport.network import Network


class Model(NamedTuple):
    couplings: tuple[Sparse, ...]
    chain: Chain
    stopped: tuple[Bools, ...]


def public_model(
    dates: list[Date], times: Floats, network: Network, flow: Flow, finished: list[Bools]
) -> Model:
    couplings, links, prices = [], [], []
    for k, (date, step) in enumerate(zip(dates, network.steps, strict=True)):
        states, moves = np.divmod(flow.arcs[k], len(step.y))
        nodes, mass, grid = step.target[moves], flow.masses[k], date.grid
        if k:
            before, shares = dates[k - 1].shares, date.shares
            joint = coo_array((mass, (step.node[states], nodes)), (before.shape[1], len(grid)))
            couplings.append((before @ joint.tocsr() @ shares.T).tocsr())
            couplings[-1].sort_indices()
        prices.append(grid if step.after is None else network.steps[k + 1].x)
        reached = nodes if step.after is None else step.at(step.after, states, moves)
        links.append(coo_array((mass, (states, reached)), (len(step.x), len(prices[k]))).tocsr())
    # The chain keeps the states that mass both enters and leaves: the others hold only rounding.
    kept = [np.ones(len(grid), np.bool_) for grid in prices]
    for k in reversed(range(1, len(links))):
        kept[k - 1] = links[k] @ kept[k] > 0
    matrices, rows = [], np.ones(1, np.bool_)
    for k, link in enumerate(links):
        kept[k] &= rows @ link > 0
        part, rows = link[rows][:, kept[k]], kept[k]
        matrices.append(diags_array(1 / part.sum(axis=1)) @ part)
    grids = [
        grid[used].reshape(-1, *dates[0].shape) for grid, used in zip(prices, kept, strict=True)
    ]
    chain = Chain(grids, matrices[1:], matrices[0].toarray()[0], times=times)
    stopped = tuple(flag[used] for flag, used in zip(finished, kept, strict=False))
    return Model(tuple(couplings), chain, stopped)
