"""Whole rows in one kernel, for ball noise of full rank in space. See `plane` for the reason."""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused
from sparsemc._numerics.geometry.flood_fill import MeshArrays, flood_fill
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.csr import RowBlock
from sparsemc._numerics.integrate.edge_samples import SpaceIntegrand
from sparsemc._numerics.integrate.gather import SparseAccumulator, append_row
from sparsemc._numerics.integrate.laws import LawArrays, WhitenedLaws
from sparsemc._numerics.integrate.numbering import Numbering
from sparsemc._numerics.integrate.profile import RadialProfile
from sparsemc._numerics.integrate.tetrahedra import (
    TETRAHEDRON_FIELDS,
    TetrahedronTables,
    integrate_row,
)

# The lengths of these tuples fix the dimension when compiling.
_AXES = (0, 1, 2)
_CORNERS = (0, 1, 2, 3)
# These two are empirical; benchmarks/rows.py shows their effect on time and on peak memory.
_FIRST_ROOM = 1 << 11  # cells in a row; it grows by a quarter when a row needs more
_MOST_ENTRIES = 1 << 14  # written by one call of the kernel


class _SpaceWorkspace(NamedTuple):
    """Room for the cells of one row."""

    seen: Bools
    offsets: Ints  # 0, and how many cells the row reaches
    cells: Ints
    z: Floats  # their whitened vertices
    flat_z: Floats  # the same memory, with one row for a cell
    weights: Floats
    accumulator: SparseAccumulator

    @classmethod
    def empty(cls, mesh: Mesh, room: int) -> "_SpaceWorkspace":
        z = np.empty((room, 4, 3))
        return cls(
            seen=np.zeros(len(mesh.cells) + 1, np.bool_),
            offsets=np.zeros(2, np.int64),
            cells=np.empty(room, np.int32),
            z=z,
            flat_z=z.reshape(room, TETRAHEDRON_FIELDS),
            weights=np.empty((room, 4)),
            accumulator=SparseAccumulator.empty(len(mesh.nodes)),
        )


class SpaceRows:
    """Builds the rows of laws of full rank, as far as they meet no thin cell."""

    def __init__(
        self,
        mesh: Mesh,
        laws: WhitenedLaws,
        profile: RadialProfile,
        numberings: tuple[Numbering, Numbering],
    ) -> None:
        self._mesh = mesh
        self._laws = laws
        self._numberings = numberings
        self._integrand = SpaceIntegrand.of(profile)
        self._room = _FIRST_ROOM

    def build_from(self, start: int) -> RowBlock:
        """Some rows from `start` on. There are none if that row meets a thin cell."""
        mesh = self._mesh
        out = RowBlock.empty(len(self._laws.sources) - start, _MOST_ENTRIES + 4 * self._room)
        rows, entries, needs_room = _write_rows(
            (mesh.nodes, mesh.cells, mesh.neighbours),
            self._numberings,
            self._laws.arrays_from(start),
            self._integrand,
            _SpaceWorkspace.empty(mesh, self._room),
            TetrahedronTables.empty(self._room),
            out,
        )
        if needs_room:
            self._room += self._room // 4
            if not rows:
                return self.build_from(start)
        return out.head(rows, entries).copy()


@fused
def _write_rows(
    mesh: MeshArrays,
    numberings: tuple[Numbering, Numbering],
    laws: LawArrays,
    integrand: SpaceIntegrand,
    work: _SpaceWorkspace,
    tables: TetrahedronTables,
    out: RowBlock,
) -> tuple[int, int, bool]:
    """Write rows until one does not fit or has a thin cell.

    Returns the numbers of rows and of entries, and whether the next row needs a larger workspace.
    """
    _, cell_nodes, _ = mesh
    sources, frames, homes, atoms = laws
    counts, indices, data = out
    reached = (work.offsets, work.cells, work.z)
    end = 0
    for row in range(len(sources)):
        ellipsoids = (sources[row:], frames[row:], homes[row:])
        if not flood_fill(_AXES, mesh, ellipsoids, integrand.ball.radius, work.seen, reached):
            return row, end, True
        count = work.offsets[1]
        if end + 4 * count >= len(data):
            return row, end, False
        cells = work.cells[:count]
        weights = work.weights[:count]
        if not integrate_row(work.flat_z[:count], cells, numberings, integrand, tables, weights):
            return row, end, True
        for j in range(4):
            weights[0, j] += atoms[row, j]  # the first cell holds the source
        stop = append_row(
            _CORNERS, cells, weights, cell_nodes, work.accumulator, indices, data, end
        )
        for entry in range(end, stop):
            if math.isnan(data[entry]):
                return row, end, False
        counts[row] = stop - end
        end = stop
    return len(sources), end, False
