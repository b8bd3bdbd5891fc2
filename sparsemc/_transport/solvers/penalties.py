"""Rewards so far below the rest that they stand for forbidden moves, such as a cost of 1e16.

They set the scale of the program, and the rewards that matter are lost in its rounding. Raising
them to a *floor* leaves a program that is well scaled. Its hedge covers the true rewards too, since
those are no larger, and its model is optimal if it avoids the raised arcs.
"""

from dataclasses import replace

import numpy as np

from sparsemc._transport.flow import Flow
from sparsemc._transport.network import Network

# All these are empirical, and affect only the gap.
_FLOORS = (1e3, 1e6, 1e9, 1e12)  # in modest rewards
_LEAST_GAIN = 1e3  # the ratio of the rewards' scale to a floor that is worth another solve
_MODEST_QUANTILE = 0.05
_SAMPLED_ROWS = 64  # of each table
_DUST = 1e-13  # a mass that is only the solver's rounding


def modest_reward(network: Network) -> float:
    """A size among the smaller of the distinct rewards, which a few huge ones cannot move."""
    samples = [step.reward[:: 1 + len(step.reward) // _SAMPLED_ROWS] for step in network.steps]
    sizes = np.unique(np.abs(np.concatenate([sample.ravel() for sample in samples])))
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return network.levels.scale
    return float(np.quantile(sizes, _MODEST_QUANTILE, method="lower"))


def reward_floors(network: Network) -> list[float]:
    """The floors to try, from the highest down. Most networks have none."""
    lowest = min(step.reward.min() for step in network.steps)
    deepest = min(network.levels.scale, -lowest) / _LEAST_GAIN
    modest = modest_reward(network)
    return [-modest * factor for factor in _FLOORS if modest * factor < deepest]


def floored(network: Network, floor: float) -> Network:
    steps = []
    for step in network.steps:
        reward = np.maximum(step.reward, floor)
        least = reward if step.least is step.reward else np.maximum(step.least, floor)
        steps.append(replace(step, reward=reward, least=least))
    return replace(network, steps=steps, size=None)


def without_dust_below(network: Network, flow: Flow, floor: float) -> Flow:
    """The flow less the rounding errors that it has on arcs below the floor."""
    cleaned = Flow([], [], flow.prices)
    for step, keys, mass in zip(network.steps, flow.arcs, flow.masses, strict=True):
        kept = (mass > _DUST) | (step.at(step.reward, *step.split(keys)) >= floor)
        cleaned.arcs.append(keys[kept])
        cleaned.masses.append(mass[kept])
    return cleaned
