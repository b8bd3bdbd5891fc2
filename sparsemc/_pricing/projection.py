"""Putting a function with unknown kinks and jumps on a grid.

A chain's probabilities p are smooth along a line, so ``p(y) = sum_j p_j L_j(y)`` to high order,
for the Lagrange stencils L. Hence the integral of ``p g`` is ``sum_j p_j g_j``, whatever g, if
``g_j`` is the integral of ``L_j g``. Those integrals are taken adaptively. What remains converges
as if g were smooth, wherever its kinks lie between the nodes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._pricing.discretisations.discretisation import Budget
from sparsemc._pricing.discretisations.stencils import scatter, screen

# From rows of the table, starts, a step and a count, to the values at those places.
Sampler: TypeAlias = Callable[[Ints, Floats, float, int], Floats]

BATCH = 1 << 16  # points sampled at once
_FINEST = 1e-12


@dataclass(frozen=True)
class Projection:
    """Row r of a table lies on line ``r % len(heights)``. States on the `rim` keep their own
    values. `marks` are places where a feature is known to lie, however narrow.

    Both methods return the table ``(rows, nodes)``, and the errors left in each row, weighted by
    the heights.
    """

    sample: Sampler
    rows: int
    heights: Floats
    rim: Bools | None
    marks: Floats
    threshold: float
    budget: Budget

    def everywhere(self, samples: int) -> tuple[Floats, Floats]:
        """From `samples` samples in every cell."""
        rows, nodes = self.rows, self.heights.shape[1]
        out, errors = np.zeros((rows, nodes + 8)), np.zeros(rows)
        count = (nodes - 1) * samples + 1
        self._integrate(np.arange(rows), np.zeros(rows), 1 / samples, count, out, errors)
        plain = None if self.rim is None else at_nodes(self.sample, rows, nodes, self.budget)
        return self._trimmed(out, plain), errors

    def where_rough(self, scouts: bool) -> tuple[Floats, Floats]:
        """From the nodes, and samples in only the cells where those show a need.

        With `scouts`, a narrow feature of the first or the last row is sought in all of them.
        """
        rows, nodes = self.rows, self.heights.shape[1]
        out, errors = np.zeros((rows, nodes + 8)), np.zeros(rows)
        plain, suspect = at_nodes(self.sample, rows, nodes, self.budget), np.zeros(nodes, np.bool_)
        suspect[self.marks.astype(int)] = True
        if scouts:
            ends, count = np.array([0, rows - 1]), 32 * (nodes - 1) + 1
            values = self.sample(ends, np.zeros(2), 1 / 32, count)
            limits = self.heights, self.threshold, self.marks[:0], np.zeros((2, nodes + 8))
            found = scatter(values, np.arange(2), np.zeros(2), 1 / 32, *limits, np.zeros(2))
            suspect[found[1].astype(int)] = True
        owners, starts = screen(plain, self.heights, self.threshold, suspect, out, errors)
        order = starts.argsort(kind="stable")  # segments with one start share their stencils
        self._integrate(owners[order], starts[order], 1 / 8, 9, out, errors)
        return self._trimmed(out, plain), errors

    def _integrate(
        self, owners: Ints, starts: Floats, step: float, count: int, out: Floats, errors: Floats
    ) -> None:
        while len(owners):
            self.budget.spend(len(owners) * count, len(owners))
            limit, size = self.threshold if step > _FINEST else math.inf, BATCH // count + 1
            parts = []
            for at in range(0, len(owners), size):
                segments = owners[at : at + size], starts[at : at + size], step
                values = self.sample(*segments, count)
                parts.append(
                    scatter(values, *segments, self.heights, limit, self.marks, out, errors)
                )
            owners, starts, worst = parts[0]
            if len(parts) > 1:
                owners = np.concatenate([part[0] for part in parts])
                starts = np.concatenate([part[1] for part in parts])
                worst = max(part[2] for part in parts)
            # A kink's error falls with the square of the step. A call of the payoff costs as much
            # as many points, so a few panels are cut finer than many, but twice rather than once.
            needed = 2 * math.sqrt(worst / self.threshold)
            needed = needed if needed < 50 else 1.5 * math.sqrt(needed)
            pieces = max(int(min(needed, max(2048 // max(len(owners), 1), 4))), 2)
            step, count = step / pieces, 8 * pieces + 1

    def _trimmed(self, out: Floats, plain: Floats | None) -> Floats:
        if plain is None or self.rim is None:
            return out[:, 4:-4]
        return np.where(np.tile(self.rim, (self.rows // len(self.rim), 1)), plain, out[:, 4:-4])


def at_nodes(sample: Sampler, rows: int, nodes: int, budget: Budget) -> Floats:
    budget.spend(rows * nodes / 2)
    size = BATCH // nodes + 1
    batches = (np.arange(at, min(at + size, rows)) for at in range(0, rows, size))
    parts = [sample(some, np.zeros(len(some)), 1.0, nodes) for some in batches]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
