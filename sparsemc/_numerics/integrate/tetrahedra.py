"""Hat integrals over tetrahedra, from the mass and first moment that their faces give.

The cells of one row of a matrix share their edges and faces, and each of those is integrated once.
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
from sparsemc._numerics.integrate.chords import swap
from sparsemc._numerics.integrate.faces import (
    FACE_FIELDS,
    LINE_FIELDS,
    MASS,
    SCRATCH_ROWS,
    SIZE,
    Edges,
    Integrand,
    face_sums,
    far_field,
    sample_edges,
)
from sparsemc._numerics.integrate.numbering import Names, cell_and_slot, number_distinct
from sparsemc._numerics.integrate.profile import Profile
from sparsemc._numerics.integrate.triangles import THIN, settled
from sparsemc._numerics.integrate.vectors import Vector, cross, dot, exchange, minus, plus, scaled

# A cell's edges, in the order of `Mesh.edges`. Face j is opposite vertex j.
_EDGE_ENDS = np.array(list(combinations(range(4), 2)))
_FACE_EDGES = np.array([[3, 5, 4], [1, 5, 2], [0, 4, 2], [0, 3, 1]])  # ab, bc and ac
_GROUP = 128  # unrelated cells are taken in groups this large, whose samples fit in the cache
# Room for a cell's share of the edges, and of their runs of samples. The rows of benchmarks/rows.py
# take about 1.3 and 2. A row that needs more is tried again with larger tables.
_EDGES_PER_CELL = 2
_RUNS_PER_CELL = 3
_LEAST_ROOM = 512  # in cells; a row of fewer shares less, and has longer edges


class Sharing(NamedTuple):
    """Row i owns the tetrahedra ``offsets[i]:offsets[i + 1]``, which are `cells` of a mesh."""

    offsets: Ints
    cells: Ints
    names: tuple[Names, Names]  # of the mesh's edges, and of its faces


class Tables(NamedTuple):
    """Room for one row. A *place* is an index into a flattened array."""

    first_uses: Ints  # of each edge or face
    cell_edges: Ints
    cell_faces: Ints  # places in `sums`
    edge_ends: Ints  # places in z
    face_edges: Ints  # places in the table of lines
    edges: Edges
    scratch: Floats
    sums: Floats

    @classmethod
    def empty(cls, cells: int) -> "Tables":
        return cls(
            first_uses=np.empty(6 * cells + 1, np.int32),
            cell_edges=np.empty((cells, 6), np.int32),
            cell_faces=np.empty((cells, 4), np.int32),
            edge_ends=np.empty((6 * cells, 2), np.int32),
            face_edges=np.empty((4 * cells, 3), np.int32),
            edges=Edges.empty(_EDGES_PER_CELL * cells, _RUNS_PER_CELL * cells),
            scratch=np.zeros((SCRATCH_ROWS, WIDTH)),
            sums=np.empty((4 * cells, FACE_FIELDS)),
        )


def tetrahedron_weights(z: Floats, profile: Profile, sharing: Sharing | None) -> Floats:
    """The weights ``(n, 4)`` of tetrahedra ``(n, 12)``; NaN where they cannot be trusted."""
    sharing = sharing or _unrelated(len(z))
    integrand = Integrand.of(profile)
    weights = np.empty((len(z), 4))
    room = int(np.diff(sharing.offsets).max(initial=_LEAST_ROOM))
    done = 0
    while done < len(sharing.offsets) - 1:
        done = _integrate_rows(z, sharing, done, integrand, Tables.empty(room), weights)
        room *= 2
    return weights


def _unrelated(count: int) -> Sharing:
    offsets = np.append(np.arange(0, count, _GROUP), count)
    cells = np.arange(count, dtype=np.int32) % _GROUP
    edges = np.arange(6 * _GROUP, dtype=np.int32).reshape(-1, 6)
    faces = np.arange(4 * _GROUP, dtype=np.int32).reshape(-1, 4)
    return Sharing(offsets, cells, (Names.of(edges), Names.of(faces)))


@fused
def _integrate_rows(
    z: Floats, sharing: Sharing, start: int, integrand: Integrand, tables: Tables, weights: Floats
) -> int:
    """Write the weights of the rows from `start` on. Stops at one whose edges do not fit."""
    offsets, cells, names = sharing
    for row in range(start, len(offsets) - 1):
        own = slice(offsets[row], offsets[row + 1])
        if not integrate_row(z[own], cells[own], names, integrand, tables, weights[own]):
            return row
    return len(offsets) - 1


@subroutine
def integrate_row(
    z: Floats,
    cells: Ints,
    names: tuple[Names, Names],
    integrand: Integrand,
    tables: Tables,
    weights: Floats,
) -> bool:
    """Write the weights of one row's cells. False if its edges do not fit in the tables."""
    edges = _list_edges(cells, names[0], tables)
    if not sample_edges(z, tables.edge_ends[:edges], integrand, tables.scratch, tables.edges):
        return False
    faces = _list_faces(cells, names[1], tables)
    face_sums(tables.face_edges[:faces], tables.edges, integrand, tables.scratch, tables.sums)
    _combine_faces(z, tables.cell_faces[: len(z)], tables.sums, integrand, weights)
    return True


@subroutine
def _list_edges(cells: Ints, names: Names, tables: Tables) -> int:
    count = number_distinct(
        cells, names, (0, 1, 2, 3, 4, 5), 1, tables.cell_edges, tables.first_uses
    )
    for edge in range(count):
        c, slot = cell_and_slot(tables.first_uses[edge])
        for end in range(2):
            tables.edge_ends[edge, end] = 12 * c + 3 * _EDGE_ENDS[slot, end]
    return count


@subroutine
def _list_faces(cells: Ints, names: Names, tables: Tables) -> int:
    count = number_distinct(
        cells, names, (0, 1, 2, 3), FACE_FIELDS, tables.cell_faces, tables.first_uses
    )
    for face in range(count):
        c, slot = cell_and_slot(tables.first_uses[face])
        for j in range(3):
            edge = tables.cell_edges[c, np.uint32(_FACE_EDGES[slot, j])]
            tables.face_edges[face, j] = LINE_FIELDS * edge
    return count


@subroutine
def _combine_faces(
    z: Floats, faces: Ints, sums: Floats, integrand: Integrand, weights: Floats
) -> None:
    half_sphere = 2 * math.pi * far_field(integrand)
    for c in range(0, len(z), WIDTH):
        v0, v1 = _two_vertices(z, c, 0)
        v2, v3 = _two_vertices(z, c, 6)
        volume = dot(cross(minus(v2, v1), minus(v3, v1)), minus(v1, v0))
        turn = copysign(1.0, volume)
        moment_x, moment_y = _outward(sums, faces, c, 0)
        moment_z, mass = _outward(sums, faces, c, MASS - 1)
        moment = (moment_x, moment_y, moment_z)
        mass *= turn
        widest = size = take(sums, faces, c, 0, SIZE)
        for j in range(4):
            other = take(sums, faces, c, j, SIZE)
            widest = most(widest, abs(other))
            size = most(size, other)
        # A cell meets the ball if one of its faces does, or if it holds the whole ball.
        touched = (size > 0.0) | (mass > half_sphere)
        sound = abs(volume) > THIN * widest
        w0, w1, w2, w3 = _solve(v0, v1, v2, v3, mass, scaled(moment, turn))
        store_pair(weights, c, 0, settled(w0, sound, touched), settled(w1, sound, touched))
        store_pair(weights, c, 2, settled(w2, sound, touched), settled(w3, sound, touched))


@lanewise
def _two_vertices(z: Floats, c: int, column: int) -> tuple[Vector, Vector]:
    x0, y0 = load_pair(z, c, column)
    z0, x1 = load_pair(z, c, column + 2)
    y1, z1 = load_pair(z, c, column + 4)
    return (x0, y0, z0), (x1, y1, z1)


@lanewise
def _outward(sums: Floats, faces: Ints, c: int, field: int) -> tuple[Lanes, Lanes]:
    """Two fields, summed over the faces. If the volume is positive, the even faces point out."""
    f0 = take_pair(sums, faces, c, 0, field)
    f1 = take_pair(sums, faces, c, 1, field)
    f2 = take_pair(sums, faces, c, 2, field)
    f3 = take_pair(sums, faces, c, 3, field)
    return (f0[0] + f2[0]) - (f1[0] + f3[0]), (f0[1] + f2[1]) - (f1[1] + f3[1])


@lanewise
def _solve(
    a: Vector, b: Vector, c: Vector, d: Vector, mass: Lanes, moment: Vector
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The weights with this mass and moment: from the nearest vertex, with column pivots."""
    b_nearer = dot(b, b) < dot(a, a)
    a, b = exchange(b_nearer, a, b)
    c_nearer = dot(c, c) < dot(a, a)
    a, c = exchange(c_nearer, a, c)
    d_nearer = dot(d, d) < dot(a, a)
    a, d = exchange(d_nearer, a, d)
    b, c, d, moment = minus(b, a), minus(c, a), minus(d, a), plus(moment, -mass, a)
    c_first = abs(c[0]) > abs(b[0])
    b, c = exchange(c_first, b, c)
    d_first = abs(d[0]) > abs(b[0])
    b, d = exchange(d_first, b, d)
    # After this elimination the first coordinates still hold the multiples of b.
    inverse = 1.0 / b[0]
    row = scaled(b, inverse)
    c = (c[0] * inverse, c[1] - c[0] * row[1], c[2] - c[0] * row[2])
    d = (d[0] * inverse, d[1] - d[0] * row[1], d[2] - d[0] * row[2])
    moment = (moment[0] * inverse, moment[1] - moment[0] * row[1], moment[2] - moment[0] * row[2])
    d_second = abs(d[1]) > abs(c[1])
    c, d = exchange(d_second, c, d)
    factor = c[2] / c[1]
    to_d = (moment[2] - factor * moment[1]) / (d[2] - factor * d[1])
    to_c = (moment[1] - d[1] * to_d) / c[1]
    to_b = moment[0] - c[0] * to_c - d[0] * to_d
    to_a = mass - to_b - to_c - to_d
    to_c, to_d = swap(d_second, to_c, to_d)
    to_b, to_d = swap(d_first, to_b, to_d)
    to_b, to_c = swap(c_first, to_b, to_c)
    to_a, to_d = swap(d_nearer, to_a, to_d)
    to_a, to_c = swap(c_nearer, to_a, to_c)
    to_a, to_b = swap(b_nearer, to_a, to_b)
    return to_a, to_b, to_c, to_d
