"""Whole rows in one kernel, for the common case: ball noise of full rank in the plane.

The stages are those of the general path. Chained here, they reuse one small workspace and never
return to the interpreter, whose lock would otherwise cost a third of the time on two cores.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused, subroutine
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.geometry.flood_fill import flood
from sparsemc._numerics.integrate.chords import Ball
from sparsemc._numerics.integrate.csr import Marks, Rows, append_row, node_marks
from sparsemc._numerics.integrate.laws import Laws
from sparsemc._numerics.integrate.legendre import Rules, legendre_rules
from sparsemc._numerics.integrate.numbering import Names, cell_and_slot, number_distinct
from sparsemc._numerics.integrate.profile import Profile, Series
from sparsemc._numerics.integrate.triangles import FIELDS, combine_edges, edge_sums

_AXES = (0, 1)
_CORNERS = (0, 1, 2)
_SIDE_ENDS = np.array([[1, 2], [0, 2], [0, 1]])  # side j is opposite vertex j
_FIRST_ROOM = 1 << 10  # cells in a row; it grows when a row needs more
_MOST_ENTRIES = 1 << 16  # written by one call of the kernel
_NEARLY_FULL = 0.75  # an output this full is kept as it is, and not copied to a smaller one


class _Workspace(NamedTuple):
    """Room for one row. A *place* is an index into a flattened array."""

    seen: Bools
    offsets: Ints  # 0, and how many cells the row reaches
    cells: Ints
    z: Floats  # their whitened vertices
    flat_z: Floats  # the same memory, with one row for a cell
    first_uses: Ints  # of each distinct edge
    ends: Ints  # of each distinct edge, as places in z
    sides: Ints  # of each cell, as places in `edges`
    heights: Floats  # empty, since the plane passes through the centre
    edges: Floats
    weights: Floats
    marks: Marks


def _workspace(mesh: Mesh, room: int) -> _Workspace:
    z = np.empty((room, 3, 2))
    return _Workspace(
        seen=np.zeros(len(mesh.cells) + 1, np.bool_),
        offsets=np.zeros(2, np.int64),
        cells=np.empty(room, np.int32),
        z=z,
        flat_z=z.reshape(room, 6),
        first_uses=np.empty(3 * room + 1, np.int32),
        ends=np.empty((3 * room, 2), np.int32),
        sides=np.empty((room, 3), np.int32),
        heights=np.empty((0, 1)),
        edges=np.empty((3 * room, FIELDS)),
        weights=np.empty((room, 3)),
        marks=node_marks(len(mesh.nodes)),
    )


class PlaneRows:
    """The rows of laws of full rank, as far as they need no thin cell."""

    def __init__(self, mesh: Mesh, laws: Laws, profile: Profile) -> None:
        self._mesh = mesh
        self._rows = (laws.sources, laws.frames.matrices, laws.homes, laws.atoms)
        self._law = ((profile.radius, profile.odd), profile.potential, legendre_rules())
        self._room = _FIRST_ROOM

    def run(self, start: int) -> Rows:
        """As many rows from `start` on as can be done; perhaps none."""
        mesh = self._mesh
        rows = tuple(array[start:] for array in self._rows)
        count = len(rows[0])
        room = min(len(mesh.cells) + 3, self._room)
        entries = min(_MOST_ENTRIES, len(mesh.nodes) * count) + 3 * room
        out = Rows(np.empty(count, np.int64), np.empty(entries, np.int32), np.empty(entries))
        work = _workspace(mesh, room)
        topology = (mesh.nodes, mesh.cells, mesh.neighbours)
        done, end = _run(topology, Names.of(mesh.facets), rows, self._law, work, out)
        if not work.offsets[1]:  # the first row's cells did not fit
            self._room *= 4
            return self.run(start)
        if end > _NEARLY_FULL * entries:
            return Rows(out.counts[:done], out.indices[:end], out.data[:end])
        return Rows(out.counts[:done].copy(), out.indices[:end].copy(), out.data[:end].copy())


@fused
def _run(
    topology: tuple[Floats, Ints, Ints],
    names: Names,
    rows: tuple[Any, ...],
    law: tuple[Ball, Series, Rules],
    work: _Workspace,
    out: Rows,
) -> tuple[int, int]:
    """Write rows until one does not fit or has a thin cell. Counts the rows and their entries."""
    sources, frames, homes, atoms = rows
    ball, potential, rules = law
    counts, indices, data = out
    reached = (work.offsets, work.cells, work.z)
    end = 0
    for row in range(len(sources)):
        centre = (sources[row:], frames[row:], homes[row:])
        if not flood(_AXES, topology, centre, ball[0], work.seen, reached):
            return row, end
        count = work.offsets[1]
        if end + 3 * count >= len(data):
            return row, end
        cells = work.cells[:count]
        weights = work.weights[:count]
        ends = work.ends[: _list_edges(cells, names, work)]
        edge_sums(work.flat_z, ends, work.heights, ball, potential, rules, work.edges)
        combine_edges(work.flat_z[:count], work.sides[:count], work.edges, weights)
        for j in range(3):
            weights[0, j] += atoms[row, j]
        stop = append_row(_CORNERS, cells, weights, topology[1], work.marks, indices, data, end)
        for k in range(end, stop):
            if math.isnan(data[k]):
                return row, end
        counts[row] = stop - end
        end = stop
    return len(sources), end


@subroutine
def _list_edges(cells: Ints, names: Names, work: _Workspace) -> int:
    """Fill the workspace's `sides` and `ends`, and count the distinct edges."""
    count = number_distinct(cells, names, _CORNERS, FIELDS, work.sides, work.first_uses)
    for edge in range(count):
        c, slot = cell_and_slot(work.first_uses[edge])
        for end in range(2):
            work.ends[edge, end] = 6 * c + 2 * _SIDE_ENDS[slot, end]
    return count
