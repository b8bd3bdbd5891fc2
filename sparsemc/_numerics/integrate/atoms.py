"""Rows for laws with finitely many atoms: each atom is split over its cell."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.csr import Rows, gather, node_marks, stack_rows

_BATCH = 1 << 15


def atom_rows(
    atoms: Callable[[slice], tuple[Floats, Floats]], count: int, each: int, mesh: Mesh
) -> Sparse:
    """`atoms` gives some rows' points ``(n, K, d)`` and weights ``(n, K)``; K is about `each`."""
    mesh.prepare()
    work = partial(_block, atoms, max(1, _BATCH // each), mesh)
    return stack_rows(work, (count, len(mesh.nodes)))


def _block(
    atoms: Callable[[slice], tuple[Floats, Floats]], step: int, mesh: Mesh, start: int, stop: int
) -> Iterator[Rows]:
    marks = node_marks(len(mesh.nodes))
    for first in range(start, stop, step):
        points, weights = atoms(slice(first, min(first + step, stop)))
        found, shares = mesh.locate(points.reshape(-1, mesh.dimension))
        shares *= np.broadcast_to(weights, points.shape[:2]).reshape(-1, 1)
        offsets = np.arange(len(points) + 1) * points.shape[1]
        yield gather(offsets, found, shares, mesh.cells, marks)
