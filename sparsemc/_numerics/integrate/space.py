"""Whole rows in one kernel, for ball noise of full rank in space. It is the twin of `plane`."""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.geometry.flood_fill import flood
from sparsemc._numerics.integrate.csr import Marks, Rows, append_row, node_marks
from sparsemc._numerics.integrate.faces import Integrand
from sparsemc._numerics.integrate.laws import Laws
from sparsemc._numerics.integrate.numbering import Names
from sparsemc._numerics.integrate.profile import Profile
from sparsemc._numerics.integrate.tetrahedra import Tables, integrate_row

_AXES = (0, 1, 2)
_CORNERS = (0, 1, 2, 3)
_FIRST_ROOM = 1 << 11  # cells in a row; it grows by a quarter when a row needs more
_MOST_ENTRIES = 1 << 14  # written by one call of the kernel


class _Workspace(NamedTuple):
    """Room for one row."""

    seen: Bools
    offsets: Ints  # 0, and how many cells the row reaches
    cells: Ints
    z: Floats  # their whitened vertices
    flat_z: Floats  # the same memory, with one row for a cell
    weights: Floats
    marks: Marks


def _workspace(mesh: Mesh, room: int) -> _Workspace:
    z = np.empty((room, 4, 3))
    return _Workspace(
        seen=np.zeros(len(mesh.cells) + 1, np.bool_),
        offsets=np.zeros(2, np.int64),
        cells=np.empty(room, np.int32),
        z=z,
        flat_z=z.reshape(room, 12),
        weights=np.empty((room, 4)),
        marks=node_marks(len(mesh.nodes)),
    )


class SpaceRows:
    """The rows of laws of full rank, as far as they need no thin cell."""

    def __init__(
        self, mesh: Mesh, laws: Laws, profile: Profile, names: tuple[Names, Names]
    ) -> None:
        self._mesh = mesh
        self._names = names
        self._rows = (laws.sources, laws.frames.matrices, laws.homes, laws.atoms)
        self._integrand = Integrand.of(profile)
        self._room = _FIRST_ROOM

    def run(self, start: int) -> Rows:
        """As many rows from `start` on as can be done; perhaps none."""
        mesh = self._mesh
        rows = tuple(array[start:] for array in self._rows)
        entries = _MOST_ENTRIES + 4 * self._room
        counts = np.empty(len(rows[0]), np.int64)
        out = Rows(counts, np.empty(entries, np.int32), np.empty(entries))
        done, end, cramped = _run(
            (mesh.nodes, mesh.cells, mesh.neighbours),
            self._names,
            rows,
            self._integrand,
            _workspace(mesh, self._room),
            Tables.empty(self._room),
            out,
        )
        if cramped:
            self._room += self._room // 4
            if not done:
                return self.run(start)
        return Rows(counts[:done].copy(), out.indices[:end].copy(), out.data[:end].copy())


@fused
def _run(
    topology: tuple[Floats, Ints, Ints],
    names: tuple[Names, Names],
    rows: tuple[Any, ...],
    integrand: Integrand,
    work: _Workspace,
    tables: Tables,
    out: Rows,
) -> tuple[int, int, bool]:
    """Write rows until one does not fit or has a thin cell.

    Returns the numbers of rows and of entries, and whether the next row needs more room.
    """
    sources, frames, homes, atoms = rows
    counts, indices, data = out
    reached = (work.offsets, work.cells, work.z)
    end = 0
    for row in range(len(sources)):
        centre = (sources[row:], frames[row:], homes[row:])
        if not flood(_AXES, topology, centre, integrand.ball[0], work.seen, reached):
            return row, end, True
        count = work.offsets[1]
        if end + 4 * count >= len(data):
            return row, end, False
        cells = work.cells[:count]
        weights = work.weights[:count]
        if not integrate_row(work.flat_z[:count], cells, names, integrand, tables, weights):
            return row, end, True
        for j in range(4):
            weights[0, j] += atoms[row, j]
        stop = append_row(_CORNERS, cells, weights, topology[1], work.marks, indices, data, end)
        for k in range(end, stop):
            if math.isnan(data[k]):
                return row, end, False
        counts[row] = stop - end
        end = stop
    return len(sources), end, False
