"""Hat integrals over tetrahedra, from the mass and first moment that their faces give.

The cells of one row of a matrix share their edges and faces, and each of those is integrated once:
`edge_samples` samples the edges, `faces` sums them for each face, and the faces are summed here.
Cells must list a shared face's vertices in the same order.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, lanewise, subroutine
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    copysign,
    load_pair,
    most,
    store_pair,
    take,
    take_pair,
)
from sparsemc._numerics.integrate.barycentric import LEAST_HEIGHT, checked_weight, solve_tetrahedron
from sparsemc._numerics.integrate.edge_samples import (
    GEOMETRY_FIELDS,
    EdgeSamples,
    SpaceIntegrand,
    sample_edges,
)
from sparsemc._numerics.integrate.faces import (
    FACE_FIELDS,
    MOMENT_X,
    MOMENT_Z,
    SCRATCH_ROWS,
    SIZE,
    face_sums,
    far_field,
)
from sparsemc._numerics.integrate.numbering import Numbering, cell_and_slot, number_distinct
from sparsemc._numerics.integrate.profile import RadialProfile
from sparsemc._numerics.integrate.vectors import Vector, cross, dot, minus, scaled

TETRAHEDRON_FIELDS = 12  # a tetrahedron's row of z has three coordinates for each vertex
_EDGES = 6
_FACES = 4
_EDGE_SLOTS = tuple(range(_EDGES))
_FACE_SLOTS = tuple(range(_FACES))
_EDGE_ENDS = np.array(list(combinations(range(4), 2)))  # in the order of `Mesh.edges`
# The edges ab, bc and ac of each face abc. Face j is opposite vertex j.
_FACE_EDGES = np.array([[3, 5, 4], [1, 5, 2], [0, 4, 2], [0, 3, 1]])

_GROUP = 128  # unrelated cells are taken in groups this large, whose samples fit in the cache
# Room for a cell's share of the edges, and of their runs of samples. The rows of benchmarks/rows.py
# take about 1.3 and 2. A row that needs more is tried again with larger tables.
_EDGES_PER_CELL = 2
_RUNS_PER_CELL = 3
_LEAST_ROOM = 512  # in cells; a row of fewer shares less, and has longer edges


class SharedTopology(NamedTuple):
    """Row i owns the tetrahedra ``offsets[i]:offsets[i + 1]``, which are `cells` of a mesh."""

    offsets: Ints
    cells: Ints
    numberings: tuple[Numbering, Numbering]  # of the mesh's edges, and of its faces


class TetrahedronTables(NamedTuple):
    """Room for the edges and faces of one row."""

    first_uses: Ints  # of each distinct edge, and later of each distinct face
    cell_edges: Ints  # local numbers
    cell_faces: Ints  # flat indices into `face_sums`
    edge_ends: Ints  # flat indices into z
    face_edges: Ints  # flat indices into `edges.geometry`
    edges: EdgeSamples
    scratch: Floats
    face_sums: Floats

    @classmethod
    def empty(cls, cells: int) -> "TetrahedronTables":
        return cls(
            first_uses=np.empty(_EDGES * cells + 1, np.int32),
            cell_edges=np.empty((cells, _EDGES), np.int32),
            cell_faces=np.empty((cells, _FACES), np.int32),
            edge_ends=np.empty((_EDGES * cells, 2), np.int32),
            face_edges=np.empty((_FACES * cells, 3), np.int32),
            edges=EdgeSamples.empty(_EDGES_PER_CELL * cells, _RUNS_PER_CELL * cells),
            scratch=np.zeros((SCRATCH_ROWS, WIDTH)),
            face_sums=np.empty((_FACES * cells, FACE_FIELDS)),
        )


def tetrahedron_weights(z: Floats, profile: RadialProfile, shared: SharedTopology | None) -> Floats:
    """The weights ``(n, 4)`` of tetrahedra ``(n, 12)``; NaN where they cannot be trusted."""
    shared = shared or _nothing_shared(len(z))
    integrand = SpaceIntegrand.of(profile)
    weights = np.empty((len(z), 4))
    room = int(np.diff(shared.offsets).max(initial=_LEAST_ROOM))
    done = 0
    while done < len(shared.offsets) - 1:
        done = _integrate_rows(z, shared, done, integrand, TetrahedronTables.empty(room), weights)
        room *= 2
    return weights


def _nothing_shared(count: int) -> SharedTopology:
    """The topology of `count` separate tetrahedra, in rows of `_GROUP`."""
    offsets = np.append(np.arange(0, count, _GROUP), count)
    cells = np.arange(count, dtype=np.int32) % _GROUP
    edges = np.arange(_EDGES * _GROUP, dtype=np.int32).reshape(-1, _EDGES)
    faces = np.arange(_FACES * _GROUP, dtype=np.int32).reshape(-1, _FACES)
    return SharedTopology(offsets, cells, (Numbering.of(edges), Numbering.of(faces)))


@fused
def _integrate_rows(
    z: Floats,
    shared: SharedTopology,
    start: int,
    integrand: SpaceIntegrand,
    tables: TetrahedronTables,
    weights: Floats,
) -> int:
    """Write the weights of the rows from `start` on. Returns the first row that was not done."""
    offsets, cells, numberings = shared
    for row in range(start, len(offsets) - 1):
        own = slice(offsets[row], offsets[row + 1])
        if not integrate_row(z[own], cells[own], numberings, integrand, tables, weights[own]):
            return row
    return len(offsets) - 1


@subroutine
def integrate_row(
    z: Floats,
    cells: Ints,
    numberings: tuple[Numbering, Numbering],
    integrand: SpaceIntegrand,
    tables: TetrahedronTables,
    weights: Floats,
) -> bool:
    """Write the weights of one row's cells. Returns False if its edges do not fit the tables."""
    edge_numbering, face_numbering = numberings
    edge_count = _list_edges(cells, edge_numbering, tables)
    if not sample_edges(z, tables.edge_ends[:edge_count], integrand, tables.scratch, tables.edges):
        return False
    face_count = _list_faces(cells, face_numbering, tables)
    sides = tables.face_edges[:face_count]
    face_sums(sides, tables.edges, integrand, tables.scratch, tables.face_sums)
    _combine_faces(z, tables.cell_faces[: len(z)], tables.face_sums, integrand, weights)
    return True


@subroutine
def _list_edges(cells: Ints, numbering: Numbering, tables: TetrahedronTables) -> int:
    """Fill `cell_edges` and `edge_ends`, and count the distinct edges."""
    count = number_distinct(cells, numbering, _EDGE_SLOTS, 1, tables.cell_edges, tables.first_uses)
    for edge in range(count):
        cell, slot = cell_and_slot(tables.first_uses[edge])
        for end in range(2):
            tables.edge_ends[edge, end] = TETRAHEDRON_FIELDS * cell + 3 * _EDGE_ENDS[slot, end]
    return count


@subroutine
def _list_faces(cells: Ints, numbering: Numbering, tables: TetrahedronTables) -> int:
    """Fill `cell_faces` and `face_edges`, and count the distinct faces."""
    count = number_distinct(
        cells, numbering, _FACE_SLOTS, FACE_FIELDS, tables.cell_faces, tables.first_uses
    )
    for face in range(count):
        cell, slot = cell_and_slot(tables.first_uses[face])
        for side in range(3):
            edge = tables.cell_edges[cell, np.uint32(_FACE_EDGES[slot, side])]
            tables.face_edges[face, side] = GEOMETRY_FIELDS * edge
    return count


@subroutine
def _combine_faces(
    z: Floats, faces: Ints, sums: Floats, integrand: SpaceIntegrand, weights: Floats
) -> None:
    """Write the weights of tetrahedra, whose `faces` are flat indices into the faces' `sums`."""
    half_ball_mass = 2 * math.pi * far_field(integrand)
    for first in range(0, len(z), WIDTH):
        a, b = _load_two_vertices(z, first, 0)
        c, d = _load_two_vertices(z, first, TETRAHEDRON_FIELDS // 2)
        determinant = dot(cross(minus(c, b), minus(d, b)), minus(b, a))
        orientation = copysign(1.0, determinant)
        moment_x, moment_y = _sum_outward(sums, faces, first, MOMENT_X)
        moment_z, mass = _sum_outward(sums, faces, first, MOMENT_Z)
        mass *= orientation
        largest_size = largest_signed_size = take(sums, faces, first, 0, SIZE)
        for face in range(_FACES):
            signed_size = take(sums, faces, first, face, SIZE)
            largest_size = most(largest_size, abs(signed_size))
            largest_signed_size = most(largest_signed_size, signed_size)
        # A cell meets the ball if one of its faces does, or if it holds the whole ball.
        meets_ball = (largest_signed_size > 0.0) | (mass > half_ball_mass)
        is_thick = abs(determinant) > LEAST_HEIGHT * largest_size
        moment = scaled((moment_x, moment_y, moment_z), orientation)
        to_a, to_b, to_c, to_d = solve_tetrahedron(a, b, c, d, mass, moment)
        to_a = checked_weight(to_a, is_thick, meets_ball)
        to_b = checked_weight(to_b, is_thick, meets_ball)
        store_pair(weights, first, 0, to_a, to_b)
        to_c = checked_weight(to_c, is_thick, meets_ball)
        to_d = checked_weight(to_d, is_thick, meets_ball)
        store_pair(weights, first, 2, to_c, to_d)


@lanewise
def _load_two_vertices(z: Floats, first: int, column: int) -> tuple[Vector, Vector]:
    x0, y0 = load_pair(z, first, column)
    z0, x1 = load_pair(z, first, column + 2)
    y1, z1 = load_pair(z, first, column + 4)
    return (x0, y0, z0), (x1, y1, z1)


@lanewise
def _sum_outward(sums: Floats, faces: Ints, first: int, column: int) -> tuple[Lanes, Lanes]:
    """Two columns, summed over the faces. If the volume is positive, the even faces point out."""
    bcd = take_pair(sums, faces, first, 0, column)
    acd = take_pair(sums, faces, first, 1, column)
    abd = take_pair(sums, faces, first, 2, column)
    abc = take_pair(sums, faces, first, 3, column)
    return (bcd[0] + abd[0]) - (acd[0] + abc[0]), (bcd[1] + abd[1]) - (acd[1] + abc[1])
