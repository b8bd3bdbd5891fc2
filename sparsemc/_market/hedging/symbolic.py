"""Recognising a contract as piecewise linear, so that its hedge can be proved.

The contract's traits say which function it pays, and on which statistic of the path. That function
is traced: called on symbols, as `sparsemc._contracts.tracing` describes. A function could treat
symbols in a way of its own, so each trace is then compared with the function on numbers.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.tracing import Traced, trace
from sparsemc._contracts.traits import Statistic, Traits
from sparsemc._models.forward import ForwardMap

# Allowances for rounding, relative to the largest number compared: between a trace and its
# function, which add in different orders, and between slopes that should be proportional.
TRACE_TOLERANCE = 1e-11
SLOPE_TOLERANCE = 1e-14


def trace_function(automaton: Automaton, trial_prices: Floats) -> Traced | None:
    """The function that the contract pays, on the arguments that its `Statistic` names."""
    if not _is_described_by_traits(automaton):
        return None
    traits = automaton.traits
    count = len(_arguments(traits, [1.0] * automaton.n))
    f = _paid_function(traits)
    traced = trace(f, count)
    if traced is None:
        return None
    arguments = [np.roll(trial_prices, k) for k in range(count)]
    expected = f(*(argument.copy() for argument in arguments))
    return traced if _agrees(traced, arguments, expected) else None


def trace_branches(
    automaton: Automaton, forward_map: ForwardMap, probes: Floats, probed: dict[int, Floats]
) -> list[Traced] | None:
    """What is paid for stopping at each expiry in `probed`, as a function of the moneyness.

    `probed` has those payments on the paths `probes`. `trace_function` must have succeeded.
    """
    traits = automaton.traits
    if traits.statistic is Statistic.TOUCHED:  # it jumps at the barrier
        return None
    f = _paid_function(traits)

    def paid(stop: int, *path: Any) -> Any:
        # The map returns an array, whose only item is the symbol of the price.
        prices = [forward_map.prices(k, path[k]).item() for k in automaton.steps if k <= stop]
        return forward_map.discounts[stop] * f(*_arguments(traits, prices))

    branches = []
    for stop, expected in probed.items():
        traced = trace(partial(paid, stop), len(probes))
        if traced is None or not _agrees(traced, list(probes), expected):
            return None
        branches.append(traced)
    return branches


class WeightedSum(Payoff):
    """``f(a weighted sum of the prices before the last, the last price)``."""

    initial = (0.0,)
    smooth = 0

    def __init__(self, f: Function, weights: Floats, dates: list[int]) -> None:
        self._f = f
        self._weights = weights
        self.dates = dates

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        if i == n - 1:
            return memory
        return (memory[0] + self._weights[i] * s,)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        arguments = np.broadcast_arrays(memory[0], s)
        return checks.apply(self._f, arguments, arguments[0].shape, "the payoff")


def as_weighted_sum(automaton: Automaton, traced: Traced) -> tuple[WeightedSum, Traced] | None:
    """A function of the whole path as a `WeightedSum`, with the trace of that one's function.

    This is possible if the slopes in the earlier prices are proportional on all the linear pieces,
    as they are for an Asian option that is written as a formula.
    """
    if automaton.traits.statistic is not Statistic.PATH or automaton.n < 3:
        return None
    slopes = traced.pieces[:, 1:-1]
    steepest, pivot = np.unravel_index(np.abs(slopes).argmax(), slopes.shape)
    weights = slopes[steepest] / (slopes[steepest, pivot] or 1)
    misfit = np.abs(slopes - slopes[:, [pivot]] * weights).max()
    if misfit > SLOPE_TOLERANCE * np.abs(slopes).max():
        return None
    f = _paid_function(automaton.traits)

    def of_sum(total: Any, last: Any) -> Any:
        # The pivot has the weight 1, so the path that is 0 elsewhere has this sum.
        earlier = [total * float(k == pivot) for k in range(len(weights))]
        return f(*earlier, last)

    traced_sum = trace(of_sum, 2)
    if traced_sum is None:
        return None
    return WeightedSum(of_sum, weights, automaton.steps), traced_sum


def _is_described_by_traits(automaton: Automaton) -> bool:
    """Whether the traits account for everything that the contract pays."""
    traits = automaton.traits
    if traits.statistic is Statistic.UNKNOWN or traits.function is None:
        return False
    if automaton.pays_early or automaton.ends_early:
        return False
    if automaton.stops and not traits.exercise_is_value:
        return False
    return traits.watches_price and traits.monotone_update


def _paid_function(traits: Traits) -> Function:
    """The contract's function, in a form that takes symbols and all of `_arguments`."""
    vanilla = traits.vanilla
    if vanilla is None:
        assert traits.function is not None
        return traits.function

    def on_last_argument(*arguments: Any) -> Any:
        return np.maximum(vanilla.sign * (arguments[-1] - vanilla.strike), 0)

    return on_last_argument


def _arguments(traits: Traits, prices: list[Any]) -> list[Any]:
    """What the contract's function is applied to, after these prices."""
    seen = [*prices, *traits.fixings]
    match traits.statistic:
        case Statistic.PATH:
            return prices
        case Statistic.SUM:
            return [prices[-1], sum(seen) / len(seen)]
        case Statistic.MAXIMUM:
            return [prices[-1], reduce(np.maximum, seen)]
        case Statistic.MINIMUM:
            return [prices[-1], reduce(np.minimum, seen)]
    return [prices[-1]]


def _agrees(traced: Traced, arguments: Sequence[Floats], expected: Any) -> bool:
    values, _ = traced.enclose([(argument, argument) for argument in arguments])
    return bool(np.abs(values - expected).max() <= TRACE_TOLERANCE * np.abs(expected).max())
