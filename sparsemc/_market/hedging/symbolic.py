"""Recognising a contract as piecewise linear, so that its hedge can be proved.

The contract's traits say which function it pays, and on which statistic of the path. That function
is traced: called on symbols, as `sparsemc._contracts.tracing` describes. A function could treat
symbols in a way of its own, so each trace is then compared with the function on numbers.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats, Function
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.tracing import Traced, trace
from sparsemc._contracts.traits import Statistic, Traits
from sparsemc._models.forward import ForwardMap

# The allowance for rounding between a trace and its function, which add in different orders. It is
# relative to the largest number compared.
TRACE_TOLERANCE = 1e-11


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


def paid_on_symbols(automaton: Automaton, prices: list[Any]) -> Any:
    """What is paid at the last date, by the traits alone. Raises `TypeError` if they cannot say."""
    traits = automaton.traits
    if not _is_described_by_traits(automaton) or traits.statistic is Statistic.TOUCHED:
        raise TypeError("the contract is not one function of its prices")
    return _paid_function(traits)(*_arguments(traits, prices))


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
