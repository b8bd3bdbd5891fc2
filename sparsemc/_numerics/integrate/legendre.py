"""Gauss-Legendre rules, and the order at which they integrate a Gaussian to rounding error.

The rule of order n has n nodes in [-1, 1], the roots of the Legendre polynomial P_n. Only even
orders are used, so that the nodes come in pairs -x and x with one weight. The formulas for the
weights and the remainder are those of Abramowitz and Stegun, 25.4.29 and 25.4.30.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline

_MOST_PAIRS = 128
_SPARE_PAIRS = 16  # callers may add up to this many pairs to the order that the table gives
_NEWTON_STEPS = 5  # each doubles the digits of a first guess that has one or two
_TOLERANCE = 2e-14  # on the remainder's bound, for each unit of the interval's length
# The table of orders has this many entries for a unit of length, up to the longest interval.
_ENTRIES_PER_UNIT = 16
_LONGEST = 84


class LegendreRules(NamedTuple):
    """Row n of `nodes` and `weights` is the positive half of the rule of order 2 n."""

    nodes: Floats
    weights: Floats
    orders: Ints  # the table that `order_for` reads


@cache
def legendre_rules() -> LegendreRules:
    """All the rules, which are found together by Newton's method."""
    pairs, index = np.tril_indices(_MOST_PAIRS + 1, -1)
    # The usual asymptotic guess at the roots.
    roots = np.cos(np.pi * (index + 0.75) / (2 * pairs + 0.5))
    for _ in range(_NEWTON_STEPS):
        value, slope = _legendre_polynomials(pairs, roots)
        roots -= value / slope
    nodes, weights = np.zeros((2, _MOST_PAIRS + 1, _MOST_PAIRS))
    nodes[pairs, index] = roots
    weights[pairs, index] = 2 / ((1 - roots) * (1 + roots) * slope**2)
    return LegendreRules(nodes, weights, _sufficient_orders())


def _legendre_polynomials(pairs: Ints, x: Floats) -> tuple[Floats, Floats]:
    """The value and slope at each x of the polynomial of degree ``2 * pairs``, which is sorted."""
    value = np.ones_like(x)
    previous = np.zeros_like(x)
    for k in range(2 * _MOST_PAIRS):
        # Bonnet's recurrence raises the degree of those that have not yet reached theirs.
        rest = slice(int(np.searchsorted(pairs, k // 2 + 1)), None)
        following = ((2 * k + 1) * x[rest] * value[rest] - k * previous[rest]) / (k + 1)
        previous[rest] = value[rest]
        value[rest] = following
    slope = 2 * pairs * (previous - x * value) / ((1 - x) * (1 + x))
    return value, slope


def _sufficient_orders() -> Ints:
    """For each length, the least even order whose remainder for ``exp(-t^2 / 2)`` is negligible."""
    n = 2 * np.arange(1, _MOST_PAIRS - _SPARE_PAIRS)
    log_factor = 3 * gammaln(n + 1) - 2 * gammaln(2 * n + 1) - np.log(2 * n + 1) - n * np.log(2)
    lengths = np.arange(1, _ENTRIES_PER_UNIT * _LONGEST + 2)[:, None] / _ENTRIES_PER_UNIT
    suffices = log_factor + 2 * n * np.log(lengths) < np.log(_TOLERANCE)
    orders: Ints = np.where(suffices.any(axis=1), n[suffices.argmax(axis=1)], n[-1])
    return orders


@cache
def whole_rules(step: int) -> tuple[Floats, Floats]:
    """Nodes of both signs and their weights. Row n has the order ``n * step``; `step` is even."""
    rules = legendre_rules()
    nodes = np.repeat(rules.nodes[:: step // 2], 2, axis=1)
    nodes[:, ::2] *= -1
    weights = np.repeat(rules.weights[:: step // 2], 2, axis=1)
    return nodes, weights


@inline
def order_for(length: float, rules: LegendreRules) -> int:
    """An even order that integrates a standard Gaussian over an interval of this length."""
    return int(rules.orders[int(min(length, _LONGEST) * _ENTRIES_PER_UNIT)])
