"""Gauss-Legendre rules, and the order at which they integrate a Gaussian to rounding error."""

from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline

Rules: TypeAlias = tuple[Floats, Floats, Ints]

_PAIRS = 128
_STEPS = 16  # entries in the table of orders for a unit of length
_LONGEST = 84


@cache
def legendre_rules() -> Rules:
    """Positive nodes and weights, with row n for the rule of order 2 n; and the table of orders."""
    pairs, index = np.tril_indices(_PAIRS + 1, -1)
    x = np.cos(np.pi * (index + 0.75) / (2 * pairs + 0.5))
    for _ in range(5):  # Newton's method, for all the rules at once
        value, before = np.ones_like(x), np.zeros_like(x)
        for k in range(2 * _PAIRS):
            live = slice(int(np.searchsorted(pairs, k // 2 + 1)), None)
            following = ((2 * k + 1) * x[live] * value[live] - k * before[live]) / (k + 1)
            before[live], value[live] = value[live], following
        slope = 2 * pairs * (before - x * value) / ((1 - x) * (1 + x))
        x -= value / slope
    nodes, weights = np.zeros((2, _PAIRS + 1, _PAIRS))
    nodes[pairs, index], weights[pairs, index] = x, 2 / ((1 - x) * (1 + x) * slope**2)
    # The classical remainder, for exp(-t^2 / 2), relative to the length of the interval.
    n = 2 * np.arange(1, _PAIRS - 16)
    constant = 3 * gammaln(n + 1) - 2 * gammaln(2 * n + 1) - np.log(2 * n + 1) - n * np.log(2)
    lengths = np.arange(1, _STEPS * _LONGEST + 2)[:, None] / _STEPS
    enough = constant + 2 * n * np.log(lengths) < np.log(2e-14)
    return nodes, weights, np.where(enough.any(axis=1), n[enough.argmax(axis=1)], n[-1])


@cache
def whole_rules(step: int) -> tuple[Floats, Floats]:
    """All the nodes and weights, with row n for the rule of order ``n * step``; `step` is even."""
    positive_nodes, positive_weights, _ = legendre_rules()
    nodes = np.repeat(positive_nodes[:: step // 2], 2, axis=1)
    nodes[:, ::2] *= -1
    return nodes, np.repeat(positive_weights[:: step // 2], 2, axis=1)


@inline
def order_for(length: float, rules: Rules) -> int:
    """An even order that suffices; rules exist for up to 32 more."""
    return int(rules[2][int(min(length, _LONGEST) * _STEPS)])
