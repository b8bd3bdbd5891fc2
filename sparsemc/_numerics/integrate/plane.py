"""Whole rows in one kernel, for the common case: ball noise of full rank in the plane.

The stages are those of the general path in `rows`. Chained here, they reuse one small workspace
and never return to the interpreter, whose lock would cost a third of the time on two cores.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused, subroutine
from sparsemc._numerics.geometry.flood_fill import MeshArrays, flood_fill
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.csr import RowBlock
from sparsemc._numerics.integrate.gather import SparseAccumulator, append_row
from sparsemc._numerics.integrate.laws import LawArrays, WhitenedLaws
from sparsemc._numerics.integrate.legendre import LegendreRules, legendre_rules
from sparsemc._numerics.integrate.numbering import Numbering, cell_and_slot, number_distinct
from sparsemc._numerics.integrate.profile import Ball, RadialProfile
from sparsemc._numerics.integrate.series import Series
from sparsemc._numerics.integrate.triangles import (
    EDGE_FIELDS,
    SIDE_ENDS,
    TRIANGLE_FIELDS,
    combine_edges,
    edge_sums,
)

# The lengths of these tuples fix the dimension when compiling.
_AXES = (0, 1)
_CORNERS = (0, 1, 2)
# These three are empirical; run benchmarks/rows.py after changing them.
_FIRST_ROOM = 1 << 10  # cells in a row; it grows when a row needs more
_MOST_ENTRIES = 1 << 16  # written by one call of the kernel
_NEARLY_FULL = 0.75  # an output this full is kept as it is, and not copied to a smaller one


class _PlaneWorkspace(NamedTuple):
    """Room for one row."""

    seen: Bools
    offsets: Ints  # 0, and how many cells the row reaches
    cells: Ints
    z: Floats  # their whitened vertices
    flat_z: Floats  # the same memory, with one row for a cell
    first_uses: Ints  # of each distinct edge
    ends: Ints  # of each distinct edge, as flat indices into z
    sides: Ints  # of each cell, as flat indices into `edge_sums`
    heights: Floats  # empty, since the plane passes through the centre
    edge_sums: Floats
    weights: Floats
    accumulator: SparseAccumulator

    @classmethod
    def empty(cls, mesh: Mesh, room: int) -> "_PlaneWorkspace":
        z = np.empty((room, 3, 2))
        return cls(
            seen=np.zeros(len(mesh.cells) + 1, np.bool_),
            offsets=np.zeros(2, np.int64),
            cells=np.empty(room, np.int32),
            z=z,
            flat_z=z.reshape(room, TRIANGLE_FIELDS),
            first_uses=np.empty(3 * room + 1, np.int32),
            ends=np.empty((3 * room, 2), np.int32),
            sides=np.empty((room, 3), np.int32),
            heights=np.empty((0, 1)),
            edge_sums=np.empty((3 * room, EDGE_FIELDS)),
            weights=np.empty((room, 3)),
            accumulator=SparseAccumulator.empty(len(mesh.nodes)),
        )


class PlaneRows:
    """Builds the rows of laws of full rank, as far as they meet no thin cell."""

    def __init__(self, mesh: Mesh, laws: WhitenedLaws, profile: RadialProfile) -> None:
        self._mesh = mesh
        self._laws = laws
        self._integrand = (profile.ball, profile.potential, legendre_rules())
        self._room = _FIRST_ROOM

    def build_from(self, start: int) -> RowBlock:
        """Some rows from `start` on. There are none if that row meets a thin cell."""
        mesh = self._mesh
        count = len(self._laws.sources) - start
        room = min(len(mesh.cells) + 3, self._room)
        capacity = min(_MOST_ENTRIES, len(mesh.nodes) * count) + 3 * room
        out = RowBlock.empty(count, capacity)
        work = _PlaneWorkspace.empty(mesh, room)
        rows, entries = _write_rows(
            (mesh.nodes, mesh.cells, mesh.neighbours),
            Numbering.of(mesh.facets),
            self._laws.arrays_from(start),
            self._integrand,
            work,
            out,
        )
        if not work.offsets[1]:  # the first row's cells did not fit
            self._room *= 4
            return self.build_from(start)
        block = out.head(rows, entries)
        return block if entries > _NEARLY_FULL * capacity else block.copy()


@fused
def _write_rows(
    mesh: MeshArrays,
    numbering: Numbering,
    laws: LawArrays,
    integrand: tuple[Ball, Series, LegendreRules],
    work: _PlaneWorkspace,
    out: RowBlock,
) -> tuple[int, int]:
    """Write rows until one does not fit or has a thin cell. Counts the rows and their entries."""
    _, cell_nodes, _ = mesh
    sources, frames, homes, atoms = laws
    ball, potential, rules = integrand
    counts, indices, data = out
    reached = (work.offsets, work.cells, work.z)
    end = 0
    for row in range(len(sources)):
        ellipsoids = (sources[row:], frames[row:], homes[row:])
        if not flood_fill(_AXES, mesh, ellipsoids, ball.radius, work.seen, reached):
            return row, end
        count = work.offsets[1]
        if end + 3 * count >= len(data):
            return row, end
        cells = work.cells[:count]
        weights = work.weights[:count]
        ends = work.ends[: _list_edges(cells, numbering, work)]
        edge_sums(work.flat_z, ends, work.heights, ball, potential, rules, work.edge_sums)
        combine_edges(work.flat_z[:count], work.sides[:count], work.edge_sums, weights)
        for j in range(3):
            weights[0, j] += atoms[row, j]  # the first cell holds the source
        stop = append_row(
            _CORNERS, cells, weights, cell_nodes, work.accumulator, indices, data, end
        )
        for entry in range(end, stop):
            if math.isnan(data[entry]):
                return row, end
        counts[row] = stop - end
        end = stop
    return len(sources), end


@subroutine
def _list_edges(cells: Ints, numbering: Numbering, work: _PlaneWorkspace) -> int:
    """Fill the workspace's `sides` and `ends`, and count the distinct edges."""
    count = number_distinct(cells, numbering, _CORNERS, EDGE_FIELDS, work.sides, work.first_uses)
    for edge in range(count):
        cell, slot = cell_and_slot(work.first_uses[edge])
        for end in range(2):
            work.ends[edge, end] = TRIANGLE_FIELDS * cell + 2 * SIDE_ENDS[slot, end]
    return count
