"""Rechecking a coupling from its entries alone."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Sparse


class Residuals(NamedTuple):
    """What a joint law misses: each marginal, and ``sum_j pi_ij (y_j - x_i)`` for each row."""

    first: Floats
    second: Floats
    drift: Floats

    def defect(self, spread: float) -> float:
        """The worst of them, with drifts relative to `spread`."""
        parts = (self.first, self.second, self.drift / spread)
        return float(np.max([np.abs(part).max() for part in parts]))


def residuals(coupling: Sparse, x: Floats, p: Floats, y: Floats, q: Floats) -> Residuals:
    rows = np.repeat(np.arange(len(x)), np.diff(coupling.indptr))
    moves = coupling.data * (y[coupling.indices] - x[rows])
    return Residuals(
        np.bincount(rows, coupling.data, len(x)) - p,
        np.bincount(coupling.indices, coupling.data, len(y)) - q,
        np.bincount(rows, moves, len(x)).astype(float, copy=False),
    )
