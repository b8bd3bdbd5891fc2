"""Whole rows in one kernel, for the common case: ball noise of full rank in the plane.

The stages are those of the general path. Chained here, they reuse one small workspace and never
return to the interpreter, whose lock would otherwise cost a third of the time on two cores.
"""

import math
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused
from sparsemc._geometry.mesh import Mesh
from sparsemc._geometry.reach import flood
from sparsemc._integrate.csr import Rows, append_row, node_marks
from sparsemc._integrate.frames import Frames
from sparsemc._integrate.legendre import legendre_rules
from sparsemc._integrate.profile import Profile
from sparsemc._integrate.triangles import FIELDS, combine_edges, edge_sums

_FIRST_ROOM = 1 << 10  # cells in a row; it grows when a row needs more
_MOST_ENTRIES = 1 << 15


class PlaneRows:
    """The rows of `sources`, as far as they need no thin cell or slice."""

    def __init__(
        self, mesh: Mesh, sources: Floats, frames: Frames, homes: Ints, atoms: Floats
    ) -> None:
        self._mesh = (mesh.nodes, mesh.cells, mesh.neighbours)
        self._facets = mesh.facets
        self._rows = (sources, frames.matrices, homes, frames.ranks, atoms)
        self._room = _FIRST_ROOM

    def run(self, start: int, profile: Profile) -> Rows:
        """As many rows from `start` on as can be done; perhaps none."""
        nodes, cells, _ = self._mesh
        rows = tuple(array[start:] for array in self._rows)
        room = min(len(cells) + 3, self._room)
        entries = min(_MOST_ENTRIES, len(nodes) * len(rows[0])) + 3 * room
        out = Rows(np.empty(len(rows[0]), np.int64), np.empty(entries, np.int32), np.empty(entries))
        seen = np.zeros(len(cells) + 1, np.bool_)
        reached = (np.zeros(2, np.int64), np.empty(room, np.int32), np.empty((room, 3, 2)))
        sides, ends = np.empty((room, 3), np.int32), np.empty((3 * room, 2), np.int32)
        numbering = (self._facets, np.full(self._facets.size, -1, np.int64), ends, sides)
        sums = (np.empty((0, 1)), np.empty((3 * room, FIELDS)), np.empty((room, 3)))
        law = ((profile.radius, profile.odd), profile.potential, legendre_rules())
        work = (
            seen,
            reached,
            reached[2].reshape(room, 6),
            numbering,
            sums,
            node_marks(len(nodes)),
        )
        done, end = _run((0, 0), self._mesh, rows, law, work, tuple(out))
        if not reached[0][1] and rows[3][0] == 2:  # the first row's cells did not fit
            self._room *= 4
            return self.run(start, profile)
        return Rows(out.counts[:done].copy(), out.indices[:end].copy(), out.data[:end].copy())


@fused
def _run(axes: Any, mesh: Any, rows: Any, law: Any, work: Any, out: Any) -> tuple[int, int]:
    sources, frames, homes, ranks, atoms = rows
    seen, reached, z, numbering, sums, marks = work
    offsets, found, _ = reached
    heights, edges, weights = sums
    counts, indices, data = out
    end, numbered = 0, 0
    for row in range(len(sources)):
        centre = (sources[row:], frames[row:], homes[row:])
        if ranks[row] < 2 or not flood(axes, mesh, centre, law[0][0], seen, reached):
            return row, end
        count = offsets[1]
        if end + 3 * count >= len(data):
            return row, end
        distinct = _number_edges(found[:count], numbered, *numbering)
        numbered += distinct * FIELDS
        edge_sums(z, numbering[2][:distinct], heights, law[0], law[1], law[2], edges)
        combine_edges(z[:count], numbering[3][:count], edges, weights[:count])
        for j in range(3):
            weights[0, j] += atoms[row, j]
        stop = append_row(found[:count], weights, mesh[1], marks, indices, data, end)
        for k in range(end, stop):
            if math.isnan(data[k]):
                return row, end
        counts[row], end = stop - end, stop
    return len(sources), end


@fused
def _number_edges(
    cells: Ints, base: int, names: Ints, latest: Ints, ends: Ints, sides: Ints
) -> int:
    """List a row's edges once each. In `latest`, what is below `base` is from earlier rows."""
    count = np.uint64(0)
    for c in range(len(cells)):
        for j in range(3):
            name = np.uint32(names[np.uint32(cells[c]), j])
            place, here = latest[name], base + np.int64(count) * FIELDS
            new = ((place - base) >> 63) & 1  # arithmetic, since a branch here is a coin toss
            place += (here - place) & -new
            latest[name], sides[c, j] = place, place - base
            ends[count, 0], ends[count, 1] = 6 * c + 2 * (j == 0), 6 * c + 4 - 2 * (j == 2)
            count += np.uint64(new)
    return int(np.int64(count))
