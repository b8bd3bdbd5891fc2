"""Marginals that are in convex order only up to the rounding of a narrow dtype, such as float32.

No martingale has them as they stand. So the later one's weights are moved by about that rounding,
on the same points, and a warning says so.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc._laws.measure import Measure, input_rounding
from sparsemc._order.measures.precision import is_below, is_within_rounding, lifted


def allow_for_rounding(marginals: Sequence[Any]) -> list[Any]:
    """The marginals, with those changed that need it. Bad input is left for later checks."""
    slots = [list(given) if isinstance(given, tuple | list) else [given] for given in marginals]
    # The places of the laws that follow one another: the joint ones, or those of one asset.
    sequences: dict[object, list[tuple[int, int]]] = {}
    for k, parts in enumerate(slots):
        for asset, law in enumerate(parts):
            if isinstance(law, Measure):
                sequences.setdefault((asset, law.points.shape[1:]), []).append((k, asset))

    moved: dict[int, float] = {}
    for places in sequences.values():
        given = [slots[k][asset] for k, asset in places]
        for (k, asset), before, after in zip(places, given, _in_order(given), strict=True):
            slots[k][asset] = after
            if after is not before:
                moved[k] = max(moved.get(k, 0.0), np.abs(after.weights - before.weights).max())
    if moved:
        warnings.warn(
            f"the marginals are in convex order only within the rounding of their dtype, such as "
            f"float32, so the weights at dates {sorted(moved)} were moved by up to "
            f"{max(moved.values()):.1g}; give float64 values to avoid that",
            stacklevel=2,
        )
    return [
        tuple(parts) if isinstance(given, tuple | list) else parts[0]
        for given, parts in zip(marginals, slots, strict=True)
    ]


def _in_order(given: list[Measure]) -> list[Measure]:
    if not any(any(input_rounding(law)) for law in given):
        return given
    laws = given.copy()
    for k in range(1, len(laws)):
        if is_below(laws[k - 1], laws[k]):
            continue
        if is_within_rounding(given[k - 1], given[k]) or is_below(given[k - 1], given[k]):
            laws[k] = lifted(laws[k - 1], laws[k]) or laws[k]
    return laws
