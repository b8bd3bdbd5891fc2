"""The primal certificate: a model as a flow on a network, judged from its entries alone.

If a flow meets the constraints, the optimum is at least what it earns. A computed flow misses them
by a little. By weak duality, what it can gain from that is at most the worth of those residuals
under a hedge, so that worth is added to the reported gap.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse, sums_by
from sparsemc._transport.network import ArcLayer, Arcs, Network
from sparsemc._transport.superhedge import ROUNDING, Superhedge


class Flow(NamedTuple):
    arcs: Arcs
    masses: list[Floats]  # on those arcs
    prices: Floats  # the v of `InstrumentPrices`


class FlowAudit(NamedTuple):
    """What a flow earns, and by how much it misses the constraints.

    Attributes
    ----------
    most, least : float
        Bounds on its mean reward. They differ only if memories were merged.
    size : float
        Its mean absolute reward.
    leaks : list of ndarray
        For each step but the first, the mass that leaves each state less the mass that enters it.
    drifts : list of ndarray
        Likewise, each state's mass times its mean move. It is 0 where a budget allows drift.
    mispricing : ndarray
        The error in each instrument's price.
    defect : float
        The largest leak, mispricing, or drift over the spread.
    """

    most: float
    least: float
    size: float
    leaks: list[Floats]
    drifts: list[Floats]
    mispricing: Floats
    defect: float

    def residual_bound(self, hedge: Superhedge) -> float:
        """The worth under a hedge of what the flow misses, plus the rounding of both."""
        total = np.abs(hedge.positions * self.mispricing).sum() + ROUNDING * self.size
        for k, (leak, drift) in enumerate(zip(self.leaks, self.drifts, strict=True), start=1):
            total += np.abs(np.nan_to_num(hedge.values[k], neginf=0) * leak).sum()
            total += np.abs(hedge.holdings[k] * drift).sum()
        return float(total + hedge.rounding)


def audit(network: Network, flow: Flow) -> FlowAudit:
    market = network.market
    most = least = size = 0.0
    mispricing = -(market.rhs + market.spreads @ flow.prices)
    leaks = []
    drifts = []
    arriving = np.ones(1)
    for k, step in enumerate(network.steps):
        states, moves = step.split(flow.arcs[k])
        mass = flow.masses[k]
        earned = mass * step.at(step.reward, states, moves)
        most += earned.sum()
        size += np.abs(earned).sum()
        least += (mass * step.at(step.least, states, moves)).sum()

        mispricing += np.bincount(moves, mass, len(step.y)) @ step.statics
        for instrument, table in step.exotics.items():
            mispricing[instrument] += (mass * step.at(table, states, moves)).sum()

        if k:
            leaks.append(np.bincount(states, mass, len(step.x)) - arriving)
            drift = sums_by(states, mass[:, None] * (step.y[moves] - step.x[states]), len(step.x))
            if step.budget is not None:
                allowance = (market.spreads @ market.high)[step.budget]
                spent = np.abs(drift).sum() / network.unit.mean()
                mispricing[step.budget] = max(spent - allowance, 0)
                drift = np.zeros_like(drift)
            drifts.append(drift)
        if step.after is not None:
            arriving = _arriving(step, network.steps[k + 1], states, moves, mass)

    residuals = [mispricing, *leaks, *(drift / network.spread for drift in drifts)]
    defect = float(np.max([np.abs(residual).max() for residual in residuals]))
    return FlowAudit(float(most), float(least), float(size), leaks, drifts, mispricing, defect)


def _arriving(
    step: ArcLayer, following: ArcLayer, states: Ints, moves: Ints, mass: Floats
) -> Floats:
    """The mass that these arcs bring to each state of the following step."""
    assert step.after is not None
    reached = step.at(step.after, states, moves)
    return np.bincount(reached, mass, len(following.x)).astype(float)


def usual_reward(network: Network, flow: Flow) -> float:
    """The size of the rewards from which a flow earns most, however seldom they are paid."""
    by_step = [
        step.at(step.reward, *step.split(keys))
        for step, keys in zip(network.steps, flow.arcs, strict=True)
    ]
    rewards = np.abs(np.concatenate(by_step))
    earned = rewards * np.concatenate(flow.masses)
    return float(rewards @ (earned / earned.sum())) if earned.any() else 0.0


def markov_flow(network: Network, couplings: list[Sparse]) -> tuple[Flow, Arcs]:
    """The flow of a Markov chain that has these couplings, if the holder never stops early.

    With it come all the arcs that the chain could take, even from states that it does not reach.
    """
    flow = Flow([], [], network.market.low)
    possible_arcs = []
    arriving = np.ones(1)
    for k, (step, coupling) in enumerate(zip(network.steps, couplings, strict=True)):
        rows = coupling[step.node]
        states = np.repeat(np.arange(len(step.x)), np.diff(rows.indptr))
        moves = np.searchsorted(step.target, rows.indices)  # a node's first move is to go on
        mass = arriving[states] * (rows.data / rows.sum(axis=1)[states])
        if step.allowed is not None:
            mass *= step.allowed[step.node[states], moves]

        keys = step.keys(states, moves)
        possible_arcs.append(keys)
        used = mass > 0
        flow.arcs.append(keys[used])
        flow.masses.append(mass[used])
        if step.after is not None:
            arriving = _arriving(step, network.steps[k + 1], states[used], moves[used], mass[used])
    return flow, possible_arcs
