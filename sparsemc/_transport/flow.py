"""A model as a flow on a network, and what it proves, from its entries alone."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints, Sparse, sums_by
from sparsemc._transport.network import Network
from sparsemc._transport.superhedge import Superhedge


class Flow(NamedTuple):
    arcs: list[Ints]  # for each step, ``state * M + move``
    masses: list[Floats]
    prices: Floats  # the v of `InstrumentPrices`


class FlowAudit(NamedTuple):
    """What a flow earns, and what it misses."""

    most: float
    least: float  # less than `most` only if memories were merged
    size: float  # the mean absolute reward
    leaks: list[Floats]
    drifts: list[Floats]  # beyond what a budget allows
    mispricing: Floats
    defect: float  # the worst of those three

    def residual_bound(self, hedge: Superhedge) -> float:
        """The worth under a hedge of what the flow misses, and of rounding."""
        total = np.abs(hedge.positions * self.mispricing).sum() + 8 * EPS * self.size
        for k, (leak, drift) in enumerate(zip(self.leaks, self.drifts, strict=True), start=1):
            total += np.abs(np.nan_to_num(hedge.values[k], neginf=0) * leak).sum()
            total += np.abs(hedge.holdings[k] * drift).sum()
        return float(total + hedge.rounding)


def audit(network: Network, flow: Flow) -> FlowAudit:
    market, most, least, size = network.market, 0.0, 0.0, 0.0
    mispricing = -(market.rhs + market.spreads @ flow.prices)
    leaks, drifts, arriving = [], [], np.ones(1)
    for k, (step, keys, mass) in enumerate(zip(network.steps, *flow[:2], strict=True)):
        states, moves = np.divmod(keys, len(step.y))
        paid = mass * step.at(step.reward, states, moves)
        most, size = most + paid.sum(), size + np.abs(paid).sum()
        least += (mass * step.at(step.least, states, moves)).sum()
        mispricing += np.bincount(moves, mass, len(step.y)) @ step.statics
        for row, table in step.exotics.items():
            mispricing[row] += (mass * step.at(table, states, moves)).sum()
        if k:
            leaks.append(np.bincount(states, mass, len(step.x)) - arriving)
            drift = sums_by(states, mass[:, None] * (step.y[moves] - step.x[states]), len(step.x))
            if step.budget is not None:
                allowance = (market.spreads @ market.high)[step.budget]
                mispricing[step.budget] = max(
                    np.abs(drift).sum() / network.unit.mean() - allowance, 0
                )
            drifts.append(drift * (step.budget is None))
        if step.after is not None:
            reached = step.at(step.after, states, moves)
            arriving = np.bincount(reached, mass, len(network.steps[k + 1].x)).astype(float)
    misses = [mispricing, *leaks, *(drift / network.spread for drift in drifts)]
    defect = np.max([np.abs(miss).max() for miss in misses])
    return FlowAudit(
        float(most), float(least), float(size), leaks, drifts, mispricing, float(defect)
    )


def usual_reward(network: Network, flow: Flow) -> float:
    """The size of the rewards from which a flow earns most, however seldom they are paid."""
    sizes = [
        np.abs(step.at(step.reward, *np.divmod(keys, len(step.y))))
        for step, keys in zip(network.steps, flow.arcs, strict=True)
    ]
    rewards = np.concatenate(sizes)
    paid = rewards * np.concatenate(flow.masses)
    return float(rewards @ (paid / paid.sum())) if paid.any() else 0.0


def markov_arcs(network: Network, couplings: list[Sparse]) -> tuple[Flow, list[Ints]]:
    """The flow of a chain with these couplings of consecutive dates, which never stops early.

    With it come all the arcs that such a chain could take, from any state.
    """
    flow, every, arriving = Flow([], [], network.market.low), [], np.ones(1)
    for k, (step, coupling) in enumerate(zip(network.steps, couplings, strict=True)):
        rows = coupling[step.node]
        states = np.repeat(np.arange(len(step.x)), np.diff(rows.indptr))
        moves, totals = np.searchsorted(step.target, rows.indices), rows.sum(axis=1)
        mass = arriving[states] * (rows.data / totals[states])
        if step.allowed is not None:
            mass *= step.allowed[step.node[states], moves]
        every.append(states * len(step.y) + moves)
        states, moves, used = states[mass > 0], moves[mass > 0], mass > 0
        flow.arcs.append(every[-1][used])
        flow.masses.append(mass[used])
        if step.after is not None:
            reached = step.at(step.after, states, moves)
            arriving = np.bincount(reached, mass[used], len(network.steps[k + 1].x)).astype(float)
    return flow, every
