"""A smooth function on a line of nodes, from its values at as few of them as will do.

This is adaptive bisection. The middle of each gap between computed nodes is computed too. If
Lagrange interpolation predicted it well, the rest of the gap is interpolated.
"""

from collections.abc import Callable

import numpy as np

from sparsemc._base.arrays import Floats, Ints

# These are empirical. There must be enough gaps to fill a stencil.
_FIRST_STRIDE = 16
_FEWEST_GAPS = 8
_STENCIL = 6


def thinned(
    compute: Callable[[Ints], Floats], probabilities: Floats, threshold: float
) -> tuple[Floats, float]:
    """The table ``(columns, nodes)`` that `compute` gives some nodes of, and its mean error.

    `threshold` limits the miss at the middle of a gap, times the probability of the gap.
    """
    nodes = len(probabilities)
    cumulative = np.append(0, np.cumsum(probabilities))
    gaps = max(nodes // _FIRST_STRIDE, _FEWEST_GAPS)
    known = np.unique(np.linspace(0, nodes - 1, gaps + 1).astype(int))
    first_values = compute(known)
    table = np.empty((len(first_values), nodes))
    table[:, known] = first_values

    error = 0.0
    lefts = known[:-1]
    rights = known[1:]
    while (wide := rights - lefts > 1).any():
        lefts = lefts[wide]
        rights = rights[wide]
        middles = (lefts + rights) // 2
        table[:, middles] = compute(middles)
        misses = np.abs(table[:, middles] - _interpolated(table, known, middles)).max(axis=0)
        misses *= cumulative[rights + 1] - cumulative[lefts]
        known = np.union1d(known, middles)
        poor = misses > threshold
        error += float(misses[~poor].sum()) / 2
        lefts = np.append(lefts[poor], middles[poor])
        rights = np.append(middles[poor], rights[poor])
    rest = np.setdiff1d(np.arange(nodes), known)
    table[:, rest] = _interpolated(table, known, rest)
    return table, error


def _interpolated(table: Floats, known: Ints, places: Ints) -> Floats:
    """Lagrange interpolation from the nearest `known` nodes, at places that are not among them."""
    firsts = (known.searchsorted(places) - _STENCIL // 2).clip(0, len(known) - _STENCIL)
    stencils = known[firsts[:, None] + np.arange(_STENCIL)]
    distances = (places[:, None] - stencils).astype(float)
    separations = stencils[:, :, None] - stencils[:, None] + np.eye(_STENCIL)
    weights = distances.prod(axis=1, keepdims=True) / distances / separations.prod(axis=2)
    return np.asarray((table[:, stencils] * weights).sum(axis=2))
