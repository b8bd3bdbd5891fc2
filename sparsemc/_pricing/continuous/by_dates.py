"""Continuous contracts as the limits of discrete ones, which the general engine can price.

A continuous mean is the limit of the midpoint rule on n dates, with an error in even powers of
1 / n. An American contract on several assets is the limit of Bermudan ones, with an error that
leads in 1 / n (Geske and Johnson, 1984). Each is extrapolated as n doubles.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.builtin import Bermudan
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.traits import Statistic, Traits
from sparsemc._models.access import cash_dividends_of, model_shape
from sparsemc._models.diffusion import Diffusion
from sparsemc._pricing.continuous.dynamics import smooth_pieces
from sparsemc._pricing.continuous.extrapolation import Convergence, extrapolated
from sparsemc._pricing.differences import Estimate
from sparsemc._pricing.result import Price, price_from_jet, with_greek

# These are empirical. After editing, run benchmarks/continuous_coverage.py.
MEAN = Convergence((4, 16), on_change=1, on_previous=0.02)
EXERCISE = Convergence((2,), on_change=2, on_previous=0.5)
MOST_DATES = 600
TOLERANCE_PARTS = 6  # each discrete price gets one part in this many of the tolerance
JUST_BEFORE = 1e-5  # of the expiry: the last chance to exercise before a dividend


def price_by_dates(
    model: Diffusion,
    spot: Floats,
    traits: Traits,
    tol: float,
    solve: Callable[[Payoff, float], Price],
) -> Price:
    """``solve(payoff, tol)`` is the best price of a discrete contract under the model."""
    assert traits.continuous is not None
    is_mean = traits.statistic is Statistic.SUM
    cuts = smooth_pieces(model, spot, traits.continuous.expiry)
    first_dates = 1 if is_mean else 2
    counts = np.maximum(np.round(first_dates * np.diff(cuts) / cuts[-1]), 1).astype(int)
    levels: list[Estimate] = []
    while True:
        edges = _edges(cuts, counts << len(levels))
        payoff = _MidpointMean(traits, edges) if is_mean else _bermudan(model, traits, edges)
        discrete = solve(payoff, tol / TOLERANCE_PARTS)
        levels.append(_as_row(discrete))
        best = extrapolated(levels, MEAN if is_mean else EXERCISE)
        too_long = 2 * len(edges) > MOST_DATES and np.isfinite(best.errors[0])
        if best.errors[0] <= tol or too_long or not discrete.error <= tol:
            break

    jet = slice(-1 if discrete.theta is not None else None)
    values = [float(level.numbers[0]) for level in levels]
    shape = model_shape(model)
    price = price_from_jet(best.numbers[jet], best.errors[jet], values, discrete.states, shape)
    if discrete.theta is not None:
        price = with_greek(price, "theta", best.numbers[-1], best.errors[-1])
    return price


def _edges(cuts: Floats, counts: Floats) -> Floats:
    """Times from 0 to the expiry, which cut each smooth piece into its count of equal parts."""
    pieces = zip(pairwise(cuts), counts, strict=True)
    parts = [np.linspace(start, end, count + 1)[1:] for (start, end), count in pieces]
    return np.concatenate([[0], *parts])


def _as_row(price: Price) -> Estimate:
    """The value, the gradient, the Hessian and any theta, in one row."""
    names = ["value", "delta", "gamma"] + ["theta"] * (price.theta is not None)
    numbers = [np.ravel(getattr(price, name)) for name in names]
    errors = [np.ravel(price.errors[name]) for name in names]
    return Estimate(np.concatenate(numbers), np.concatenate(errors))


def _bermudan(model: Diffusion, traits: Traits, edges: Floats) -> Payoff:
    assert traits.function is not None
    dividends = [time for time, _ in cash_dividends_of(model).until(edges[-1])]
    before = np.maximum(np.array(dividends) - JUST_BEFORE * edges[-1], 0)
    return Bermudan(traits.function, np.union1d(edges, before))


class _MidpointMean(Payoff):
    """``f(S_T, mean)``, with the mean taken by the midpoint rule on cells with these edges."""

    initial = (0.0,)
    smooth = 0

    def __init__(self, traits: Traits, edges: Floats) -> None:
        self._contract = traits
        self._weights = np.diff(edges) / edges[-1]
        self.dates = np.append((edges[1:] + edges[:-1]) / 2, edges[-1])

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        assert self._contract.watched is not None
        if i == n - 1:
            return memory
        return (memory[0] + self._weights[i] * self._contract.watched(s),)

    def value(self, n: int, memory: Memory, s: Floats) -> Any:
        assert self._contract.continuous is not None
        assert self._contract.continuous.paid is not None
        return self._contract.continuous.paid(s, memory[0])
