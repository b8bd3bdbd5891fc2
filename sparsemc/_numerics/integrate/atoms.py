"""Rows for laws with finitely many atoms.

Each atom is split over the vertices of its cell by its barycentric weights, which keeps its mean.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.csr import RowBlock, stack_rows
from sparsemc._numerics.integrate.gather import SparseAccumulator, gather

_BATCH_ATOMS = 1 << 15  # located at a time, which bounds the memory

# For a slice of n rows: the points ``(n, K, d)`` of their atoms, and the masses ``(n, K)``.
AtomsOfRows: TypeAlias = Callable[[slice], tuple[Floats, Floats]]


def atom_rows(atoms: AtomsOfRows, count: int, each: int, mesh: Mesh) -> Sparse:
    """The matrix of `count` rows, which have about `each` atoms each."""
    mesh.prepare()
    batch_rows = max(1, _BATCH_ATOMS // each)
    return stack_rows(partial(_build_rows, atoms, batch_rows, mesh), (count, len(mesh.nodes)))


def _build_rows(
    atoms: AtomsOfRows, batch_rows: int, mesh: Mesh, start: int, stop: int
) -> Iterator[RowBlock]:
    accumulator = SparseAccumulator.empty(len(mesh.nodes))
    for first in range(start, stop, batch_rows):
        points, masses = atoms(slice(first, min(first + batch_rows, stop)))
        cells, weights = mesh.locate(points.reshape(-1, mesh.dimension))
        weights *= np.broadcast_to(masses, points.shape[:2]).reshape(-1, 1)
        offsets = np.arange(len(points) + 1) * points.shape[1]
        yield gather(offsets, cells, weights, mesh.cells, accumulator)
