"""A chain as the backward operators see it."""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.threads import map_blocks

_DENSE = 0.04  # above this share of non-zeros, a product with many columns is quicker by BLAS
_WIDE = 32  # with fewer columns, SciPy's own product is quickest
_BLOCK = 256  # rows of the matrix that are multiplied at once


@dataclass(frozen=True)
class Lattice:
    """The prices that a payoff sees at each time, and what a payment then is worth today."""

    times: Floats
    prices: list[Floats]
    discounts: Floats
    initial: Floats
    transitions: list[Sparse]

    def back(self, values: Floats, start: int, stop: int) -> Floats:
        """From a table ``(N, R)`` at time `stop` to its conditional expectation at time `start`."""
        for matrix in reversed(self.transitions[start:stop]):
            values = matrix_product(matrix, values)
        return values

    def draw(self, paths: int, rng: np.random.Generator, steps: int) -> list[Ints]:
        """The states of some paths, at each time up to `steps`."""
        states: list[Ints] = [rng.choice(len(self.initial), paths, p=self.initial)]
        for k, matrix in enumerate(self.transitions[:steps]):
            if k == 0 or matrix is not self.transitions[k - 1]:
                totals = np.append(0, np.cumsum(matrix.data))
            first = matrix.indptr[states[-1]]
            end = matrix.indptr[states[-1] + 1]
            draws = totals[first] + rng.random(paths) * (totals[end] - totals[first])
            entries = np.minimum(np.searchsorted(totals, draws, side="right"), end) - 1
            states.append(matrix.indices[entries])
        return states


def matrix_product(matrix: Sparse, values: Floats) -> Floats:
    """``matrix @ values``, by whichever method is quickest for a table this wide."""
    rows, columns = matrix.shape
    if values.shape[1] < _WIDE:
        return np.asarray(matrix @ values)
    out = np.empty((rows, values.shape[1]))
    if matrix.nnz < _DENSE * rows * columns:

        def work(start: int, stop: int) -> None:
            out[start:stop] = matrix[start:stop] @ values

        list(map_blocks(work, rows, rows // _BLOCK))
        return out
    for start in range(0, rows, _BLOCK):  # a band of rows at a time, on the columns that it uses
        band = matrix[start : start + _BLOCK]
        used = slice(band.indices.min(), band.indices.max() + 1)
        out[start : start + _BLOCK] = band[:, used].toarray() @ values[used]
    return out
