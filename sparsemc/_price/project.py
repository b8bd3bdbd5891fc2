"""Putting a function with unknown kinks and jumps on a grid.

A chain's probabilities p are smooth along a line, so ``p(y) = sum_j p_j L_j(y)`` to high order,
for the Lagrange stencils L. Hence the integral of ``p g`` is ``sum_j p_j g_j``, whatever g, if
``g_j`` is the integral of ``L_j g``. Those integrals are taken adaptively. What remains converges
as if g were smooth, wherever its kinks lie between the nodes.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._price.space import Budget
from sparsemc._price.stencils import scatter

# From rows of the table, starts, a step and a count, to the values at those places.
Sampler: TypeAlias = Callable[[Ints, Floats, float, int], Floats]

BATCH = 1 << 17  # points sampled at once
_FINEST = 1e-12


def project(
    sample: Sampler,
    rows: int,
    heights: Floats,
    rim: Bools | None,
    samples: int,
    threshold: float,
    budget: Budget,
) -> tuple[Floats, Floats]:
    """The table ``(rows, nodes)``, and for each row the errors left, weighted by the heights.

    Row r lies on line ``r % len(heights)``. Each cell starts with `samples` samples, and states
    on the `rim` keep their own values.
    """
    nodes = heights.shape[1]
    out, errors = np.zeros((rows, nodes + 8)), np.zeros(rows)
    owners: Ints = np.arange(rows)
    starts, step, count = np.zeros(rows), 1 / samples, (nodes - 1) * samples + 1
    plain = None if rim is None else np.empty((rows, nodes))
    while True:
        budget.spend(len(owners) * count, len(owners))
        limit, size, parts = threshold if step > _FINEST else math.inf, BATCH // count + 1, []
        for at in range(0, len(owners), size):
            some, places = owners[at : at + size], starts[at : at + size]
            values = sample(some, places, step, count)
            if plain is not None and step == 1 / samples:
                plain[some] = values[:, ::samples]
            parts.append(scatter(values, some, places, step, heights, limit, out, errors))
        owners, starts, worst = parts[0]
        if len(parts) > 1:
            owners = np.concatenate([part[0] for part in parts])
            starts = np.concatenate([part[1] for part in parts])
            worst = max(part[2] for part in parts)
        if not len(owners):
            break
        # Enough to finish a kink, whose error falls with the square of the step; a call of the
        # payoff costs as much as some thousand points, so a few panels are cut finer than many.
        pieces = max(int(min(2 * math.sqrt(worst / threshold), max(256 / len(owners), 4))), 2)
        step, count = step / pieces, 8 * pieces + 1
    table = out[:, 4:-4]
    if plain is not None and rim is not None:
        table = np.where(np.tile(rim, (rows // len(rim), 1)), plain, table)
    return table, errors
