"""A smooth function on a line of nodes, from its values at as few of them as will do."""

from collections.abc import Callable

import numpy as np

from sparsemc._base.arrays import Floats, Ints

_STRIDE = 16
_ORDER = 6


def thinned(
    compute: Callable[[Ints], Floats], chances: Floats, threshold: float
) -> tuple[Floats, float]:
    """The table ``(columns, nodes)`` that `compute` gives some nodes of, and its mean error.

    The middle of each gap is computed. If interpolation foretold it to within the threshold,
    weighted by the `chances` of the gap's nodes, the rest of the gap is interpolated.
    """
    nodes, below = len(chances), np.append(0, np.cumsum(chances))
    known = np.unique(np.linspace(0, nodes - 1, max(nodes // _STRIDE, 8) + 1).astype(int))
    first, error = compute(known), 0.0
    table = np.empty((len(first), nodes))
    table[:, known] = first
    lefts, rights = known[:-1], known[1:]
    while (wide := rights - lefts > 1).any():
        lefts, rights = lefts[wide], rights[wide]
        middles = (lefts + rights) // 2
        table[:, middles] = compute(middles)
        misses = np.abs(table[:, middles] - _between(table, known, middles)).max(axis=0)
        misses *= below[rights + 1] - below[lefts]
        known, poor = np.union1d(known, middles), misses > threshold
        error += float(misses[~poor].sum()) / 2
        lefts, rights = (
            np.append(lefts[poor], middles[poor]),
            np.append(middles[poor], rights[poor]),
        )
    rest = np.setdiff1d(np.arange(nodes), known)
    table[:, rest] = _between(table, known, rest)
    return table, error


def _between(table: Floats, known: Ints, places: Ints) -> Floats:
    firsts = (known.searchsorted(places) - _ORDER // 2).clip(0, len(known) - _ORDER)
    near = known[firsts[:, None] + np.arange(_ORDER)]
    gaps = (places[:, None] - near).astype(float)
    apart = near[:, :, None] - near[:, None] + np.eye(_ORDER)
    weights = gaps.prod(axis=1, keepdims=True) / gaps / apart.prod(axis=2)
    return np.asarray((table[:, near] * weights).sum(axis=2))
