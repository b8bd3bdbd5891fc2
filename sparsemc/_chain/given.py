"""Checking a user's own grids, matrices, initial law and times."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Sparse
from sparsemc._base.errors import InputError
from sparsemc._chain.sharing import first_uses
from sparsemc._laws.measure import Measure

_ROW_SUM = 1e-11  # what our own rows promise, so that they can be handed back


class ShrinkingGrids(list[Floats]):
    """The grids of a chain in which some rows were shrunk.

    Their hulls do not hold all the noise. So when they are handed back to `build_chain`, whole or
    as a slice, it shrinks rows again, where for other grids it would refuse.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return ShrinkingGrids(item) if isinstance(index, slice) else item


def checked_grids(grids: Any) -> list[Floats]:
    """Copies of the grids. An object that is given several times is copied once."""
    given = checks.sequence(grids, "grids")
    states: list[Floats] = []
    for k, first in enumerate(first_uses(given)):
        states.append(states[first] if first < k else checks.points(given[k], f"grids[{k}]"))
    if len({grid.shape[1:] for grid in states}) != 1:
        raise InputError(
            "grids must be a non-empty list, all of shape (N,) or all of shape (N, d); "
            f"the shapes are {[grid.shape for grid in states]!r:.200}"
        )
    return states


def checked_transitions(transitions: Any, grids: list[Floats]) -> list[Sparse]:
    """Copies of the matrices. An object that is given several times is copied once."""
    matrices = checks.sequence(transitions, "transitions")
    if len(matrices) != len(grids) - 1:
        raise InputError(
            f"{len(grids)} grids need {len(grids) - 1} transitions, not {len(matrices)}"
        )
    copies: list[Sparse] = []
    for k, first in enumerate(first_uses(matrices)):
        shape = (len(grids[k]), len(grids[k + 1]))
        if first < k and copies[first].shape == shape:
            copies.append(copies[first])
        else:
            copies.append(stochastic_matrix(matrices[k], shape, f"transitions[{k}]"))
    return copies


def checked_initial(initial: Any, grid: Floats) -> Floats:
    if isinstance(initial, Measure):
        if not np.array_equal(initial.points, grid):
            raise InputError("initial must be a Measure on grids[0], in the same order")
        initial = initial.weights
    weights = np.full(len(grid), 1 / len(grid)) if initial is None else initial
    return checks.probabilities(weights, len(grid), "initial")


def checked_times(times: Any, count: int) -> Floats:
    clock = checks.finite_array(range(count) if times is None else times, "times")
    if clock.shape != (count,) or (clock[1:] <= clock[:-1]).any():
        raise InputError(f"times must be {count} increasing numbers, one a grid")
    return clock


def stochastic_matrix(value: Any, shape: tuple[int, int], name: str) -> Sparse:
    """A canonical float64 copy. Rows of a narrower dtype have its rounding divided out."""
    dense = None if issparse(value) else checks.finite_array(value, name)
    given_shape = value.shape if dense is None else dense.shape
    if given_shape != shape:
        raise InputError(f"{name} must have shape {shape}, to match the grids, not {given_shape}")
    dtype = value.dtype if dense is None else checks.stored_dtype(value)
    try:
        source = value.copy() if dense is None else dense
        if hasattr(source, "check_format"):  # converting it would follow a wild index
            source.check_format(full_check=True)
        matrix = csr_array(source)
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix.data = checks.finite_array(matrix.data, f"{name}.data")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.nnz and matrix.data.min() < 0:
        entry = int(matrix.data.argmin())
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        raise InputError(
            f"{name}[{row}, {matrix.indices[entry]}] is {matrix.data[entry]:g}; "
            "probabilities cannot be negative"
        )
    sums = matrix.sum(axis=1)
    rounding = checks.sum_rounding(dtype, shape[1])
    row = int(np.abs(sums - 1).argmax())
    if abs(sums[row] - 1) > max(rounding, _ROW_SUM):
        raise InputError(
            f"row {row} of {name} sums to {float(sums[row])!r}, not 1; "
            "divide each row by its sum if that is what you mean"
        )
    if dtype.kind == "f" and np.finfo(dtype).eps > EPS:
        matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
    return matrix
