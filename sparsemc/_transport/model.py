"""An optimal flow as its user sees it: joint laws of consecutive dates, and a chain."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array

from sparsemc._base.arrays import Bools, Floats, Sparse
from sparsemc._chain.chain import Chain
from sparsemc._transport.dates import Date
from sparsemc._transport.flow import Flow
from sparsemc._transport.network import Network


class ExtremeModel(NamedTuple):
    """The fields of `Bound` that describe its model."""

    couplings: tuple[Sparse, ...]
    chain: Chain | None
    stopped: tuple[Bools, ...]


NO_MODEL = ExtremeModel((), None, ())


def public_model(
    dates: list[Date], times: Floats, network: Network, flow: Flow, finished: list[Bools]
) -> ExtremeModel:
    """`finished` marks the states in which the payoff is over, at each date but the last."""
    # The last date's states are its nodes, since no memory is needed after it.
    prices = [*(step.x for step in network.steps[1:]), dates[-1].grid]
    state_flows = [_state_flow(network, flow, k, len(prices[k])) for k in range(len(dates))]
    couplings = [_node_coupling(dates, network, flow, k) for k in range(1, len(dates))]
    return model_of_flows(dates, times, prices, state_flows, couplings, finished)


def model_of_flows(
    dates: list[Date],
    times: Floats,
    prices: list[Floats],
    state_flows: list[Sparse],
    node_couplings: list[Sparse],
    finished: list[Bools],
) -> ExtremeModel:
    """From each date's states, the mass that reaches them from those before, and the joint laws."""
    kept = _states_in_use(state_flows)
    transitions = []
    for k, state_flow in enumerate(state_flows):
        sources = kept[k - 1] if k else np.ones(1, np.bool_)
        masses = state_flow[sources][:, kept[k]]
        transitions.append(diags_array(1 / masses.sum(axis=1)) @ masses)
    grids = [x[used].reshape(-1, *dates[0].shape) for x, used in zip(prices, kept, strict=True)]
    first_law = transitions[0].toarray()[0]

    return ExtremeModel(
        couplings=tuple(
            _on_given_points(dates, k, joint) for k, joint in enumerate(node_couplings)
        ),
        chain=Chain(grids, transitions[1:], first_law, times=times),
        stopped=tuple(flags[used] for flags, used in zip(finished, kept[:-1], strict=True)),
    )


def _node_coupling(dates: list[Date], network: Network, flow: Flow, k: int) -> Sparse:
    """The joint law of the dates k - 1 and k, on their nodes."""
    step = network.steps[k]
    states, moves = step.split(flow.arcs[k])
    nodes = step.node[states], step.target[moves]
    return coo_array((flow.masses[k], nodes), (len(dates[k - 1].grid), len(dates[k].grid))).tocsr()


def _on_given_points(dates: list[Date], k: int, on_nodes: Sparse) -> Sparse:
    """A joint law of the dates k and k + 1, on the points that the user gave."""
    coupling = (dates[k].shares @ on_nodes @ dates[k + 1].shares.T).tocsr()
    coupling.sort_indices()
    return coupling


def _state_flow(network: Network, flow: Flow, k: int, count: int) -> Sparse:
    """The mass that goes from each state before date k to each of the `count` states there."""
    step = network.steps[k]
    states, moves = step.split(flow.arcs[k])
    reached = step.target[moves] if step.after is None else step.at(step.after, states, moves)
    return coo_array((flow.masses[k], (states, reached)), (len(step.x), count)).tocsr()


def _states_in_use(state_flows: list[Sparse]) -> list[Bools]:
    """The states that lie on a whole path of the flow. The others hold only rounding errors."""
    kept = [np.ones(state_flow.shape[1], np.bool_) for state_flow in state_flows]
    for k in reversed(range(1, len(state_flows))):
        kept[k - 1] = state_flows[k] @ kept[k] > 0
    sources = np.ones(1, np.bool_)
    for k, state_flow in enumerate(state_flows):
        kept[k] &= sources @ state_flow > 0
        sources = kept[k]
    return kept
