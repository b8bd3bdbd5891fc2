"""A problem of many dates that is a sum of problems of two.

Suppose that every law is known, and that the price alone fixes the state, as it does for cash flows
that each depend on two consecutive prices. Then any martingale couplings of consecutive laws join
into a Markov chain, so each step can be solved alone. The hedge holds the options of every step.
"""

from itertools import pairwise

import numpy as np

from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.flow import Flow
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.master import FIRST_PENALTY
from sparsemc._transport.solvers.solve import maximise
from sparsemc._transport.solvers.tabulated import tabulated_network, target_options
from sparsemc._transport.superhedge import Superhedge, build_superhedge, without_idle_positions


def has_one_state_per_price(network: Network) -> bool:
    """Whether each date has one state and one move for each of its prices."""
    steps = network.steps
    no_choices = all(len(step.y) == step.target[-1] + 1 for step in steps)
    return no_choices and all(
        np.array_equal(step.node, before.target) for before, step in pairwise(steps)
    )


def solve_stepwise(network: Network, deadline: Deadline) -> tuple[Superhedge, Flow]:
    """A hedge and a flow, which are still to be rechecked.

    The network must be pinned, with known laws of one asset and no other instruments.
    """
    first = network.steps[0]
    flow = Flow([np.arange(len(first.y))], [first.weights], network.market.low)
    positions = network.no_positions()
    cap = FIRST_PENALTY * network.levels.scale
    for k, step in enumerate(network.steps[1:], start=1):
        source_atoms = network.steps[k - 1].statics.indices
        target_atoms = step.statics.indices
        p = network.market.rhs[source_atoms]
        q = network.market.rhs[target_atoms]
        rewards = step.reward[step.memory % len(step.reward)]
        part, couplings = tabulated_network(step.x[:, 0], p, step.y[:, 0], q, rewards)
        share = Deadline(deadline.left / (len(network.steps) - k))
        hedge, part_flow, _ = maximise(part, couplings, share)
        assert part_flow is not None  # the first couplings are a model

        flow.arcs.append(part_flow.arcs[1])
        flow.masses.append(part_flow.masses[1])
        positions[source_atoms] += hedge.values[1]
        positions[target_atoms] += target_options(part, hedge.positions)
        cap = max(cap, 2 * np.abs(hedge.holdings[1]).max() * network.unit[0])
    hedge = build_superhedge(network, positions, cap)
    return without_idle_positions(network, hedge, cap), flow
