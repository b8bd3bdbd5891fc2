"""The cells of a mesh that an ellipsoid meets, by a breadth-first search from its centre's cell.

The ellipsoid is ``|frame @ (y - centre)| <= radius``, which is a ball in the *whitened*
coordinates ``z = frame @ (y - centre)``. The search crosses every facet that may meet the ball.
A cell too many only costs time, so the tests err on that side.

This is the inner loop of every row of a transition matrix. Sets of a cell's vertices or facets are
bit masks, because the processor could not predict branches on them.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused, inline
from sparsemc._base.tuples import prefetch_row, read_at, read_row
from sparsemc._numerics.geometry.mesh import Mesh

# Cells in a batch, for dimensions 1 to 3, so that its arrays stay in the processor's cache.
# Empirical; run benchmarks/rows.py after changing them.
_BATCH_CELLS = (8192, 8192, 4096)
_LOOK_AHEAD = 4  # cells of the queue, which take about as long as a miss of the cache
_GILBERT_STEPS = 4  # a facet that is still undecided after these is crossed
# Allowances for rounding, relative to the products that are compared.
_EDGE_ROUNDING = 1e-15
_FACE_ROUNDING = 1e-14
_TINY = 1e-300  # keeps a denominator positive

MeshArrays: TypeAlias = tuple[Floats, Ints, Ints]  # a mesh's nodes, cells and neighbours
_Vector: TypeAlias = tuple[float, float, float]


class ReachedCells(NamedTuple):
    """The cells that consecutive `rows` reach. Each row's first cell is that of its centre."""

    rows: slice
    offsets: Ints  # where each row's cells start
    cells: Ints
    z: Floats  # their whitened vertices


def reached_cells(
    mesh: Mesh, centres: Floats, frames: Floats, homes: Ints, radius: float, start: int
) -> ReachedCells:
    """The cells that meet each row's ellipsoid, and a few near it.

    This is one batch of rows, from `start` on. `homes` are the cells that hold the centres.
    """
    d = mesh.dimension
    seen = np.zeros(len(mesh.cells) + 1, np.bool_)
    budget = _BATCH_CELLS[d - 1]
    room = budget + budget // 2  # the last row passes the budget
    while True:
        offsets = np.zeros(min(len(centres) - start, budget) + 1, np.int64)
        cells = np.empty(room, np.int32)
        z = np.empty((room, d + 1, d))
        done = flood_fill(
            (0,) * d,
            (mesh.nodes, mesh.cells, mesh.neighbours),
            (centres[start:], frames[start:], homes[start:]),
            radius,
            seen,
            (offsets, cells, z),
        )
        if done:
            rows = slice(start, start + done)
            end = offsets[done]
            return ReachedCells(rows, offsets[: done + 1], cells[:end], z[:end])
        room *= 4


@fused
def flood_fill(
    axes: tuple[int, ...],
    mesh: MeshArrays,
    ellipsoids: tuple[Floats, Floats, Ints],
    radius: float,
    seen: Bools,
    out: tuple[Ints, Ints, Floats],
) -> int:
    """Fill `out`, the arrays of a `ReachedCells`, with whole rows, and count the rows.

    The length of `axes` fixes the dimension when compiling. `seen` has the flag of cell c at
    c + 1, and those flags are false before and after the call.
    """
    d = len(axes)
    corners = axes + (0,)  # noqa: RUF005 - Numba cannot unpack into a tuple
    nodes, cells, neighbours = mesh
    centres, frames, homes = ellipsoids
    offsets, queue, z = out
    one = np.uint64(1)
    seen[0] = True  # this stands for the neighbour -1, beyond the hull
    for row in range(len(offsets) - 1):
        centre = _padded(d, centres[row])
        matrix = frames[row]
        frame = (
            _padded(d, matrix[0]),
            _padded(d, matrix[min(1, d - 1)]),
            _padded(d, matrix[d - 1]),
        )
        start = np.uint64(offsets[row])
        queue[start] = homes[row]
        seen[homes[row] + 1] = True
        at = start
        end = start + one
        while at < end and end + d + 1 <= len(queue):
            upcoming = queue[min(at + np.uint64(_LOOK_AHEAD), end - one)]
            prefetch_row(cells, upcoming)
            prefetch_row(neighbours, upcoming)
            vertices = read_row(cells, queue[at], corners)
            adjacent = read_row(neighbours, queue[at], corners)
            were_seen = read_at(seen, adjacent, 1)
            in_ball = _whiten_cell(d, nodes, vertices, centre, frame, radius, z, at)
            to_cross = _facets_to_cross(d, z, at, in_ball, were_seen, radius)
            for j in range(d + 1):
                joins = (to_cross >> j) & 1
                queue[end] = adjacent[j]  # overwritten unless it joins
                seen[np.uint32(adjacent[j] + 1)] = were_seen[j] | joins
                end += np.uint64(joins)
            at += one
        for k in range(start, end):
            seen[np.uint32(queue[k] + 1)] = False
        if at < end:  # the row did not fit
            return row
        offsets[row + 1] = end
        if end >= _BATCH_CELLS[d - 1]:
            return row + 1
    return len(offsets) - 1


@inline
def _padded(d: int, vector: Floats) -> _Vector:
    """A vector as a tuple of three, which stays in registers."""
    return vector[0], vector[1] if d > 1 else 0.0, vector[2] if d > 2 else 0.0


@inline
def _whiten_cell(
    d: int,
    nodes: Floats,
    vertices: tuple[int, ...],
    centre: _Vector,
    frame: tuple[_Vector, _Vector, _Vector],
    radius: float,
    z: Floats,
    at: np.uint64,
) -> int:
    """Write a cell's whitened vertices in ``z[at]``. Returns the mask of those in the ball."""
    in_ball = 0
    for j in range(d + 1):
        node = np.uint32(vertices[j])
        u = nodes[node, 0] - centre[0]
        v = nodes[node, 1] - centre[1] if d > 1 else 0.0
        w = nodes[node, 2] - centre[2] if d > 2 else 0.0
        norm2 = 0.0
        for i in range(d):
            value = frame[i][0] * u + frame[i][1] * v
            if d > 2:
                value = value + frame[i][2] * w
            z[at, j, i] = value
            norm2 += value * value
        in_ball |= (norm2 <= radius * radius) << j
    return in_ball


@inline
def _facets_to_cross(
    d: int, z: Floats, at: np.uint64, in_ball: int, were_seen: tuple[bool, ...], radius: float
) -> int:
    """The mask of the facets that may meet the ball, and lead to a cell not yet seen."""
    to_cross = 0
    to_test = 0  # the facets with no corner in the ball; facet j has every vertex but j
    for j in range(d + 1):
        to_cross |= (not were_seen[j]) << j
        to_test |= (in_ball & ~(1 << j) == 0) << j
    to_test &= to_cross
    while to_test:
        j = trailing_zeros(to_test)
        to_cross ^= (not _facet_may_meet_ball(d, z, at, j, radius)) << j
        to_test &= to_test - 1  # clears the lowest bit
    return to_cross


@inline
def _facet_may_meet_ball(d: int, z: Floats, at: np.uint64, opposite: int, radius: float) -> bool:
    """False only if the facet opposite a vertex, whose corners miss the ball, misses it too."""
    if d == 1:
        return False
    # The facet's corners are the vertices in order, with the opposite one skipped.
    u = _vertex(d, z, at, np.uint64(opposite == 0))
    v = _vertex(d, z, at, np.uint64(1 + (opposite < 2)))
    if d == 2:
        return _edge_may_meet_ball(u, v, radius)
    w = _vertex(d, z, at, np.uint64(3 - (opposite == 3)))
    return _triangle_may_meet_ball(u, v, w, radius)


@inline
def _edge_may_meet_ball(u: _Vector, v: _Vector, radius: float) -> bool:
    """Whether the point of the line uv nearest the centre is between u and v, and in the ball."""
    dx = v[0] - u[0]
    dy = v[1] - u[1]
    twice_area = max(abs(u[0] * v[1] - u[1] * v[0]) - _EDGE_ROUNDING * abs(u[0] * v[1]), 0.0)
    between = (u[0] * dx + u[1] * dy < 0) & (v[0] * dx + v[1] * dy > 0)
    return bool(between & (twice_area * twice_area <= radius * radius * (dx * dx + dy * dy)))


@inline
def _triangle_may_meet_ball(u: _Vector, v: _Vector, w: _Vector, radius: float) -> bool:
    """Look for a point of the triangle in the ball, or for a plane that separates the two.

    This is Gilbert's algorithm for the point of a convex set that is nearest the origin (1966).
    """
    point = ((u[0] + v[0] + w[0]) / 3, (u[1] + v[1] + w[1]) / 3, (u[2] + v[2] + w[2]) / 3)
    for _ in range(_GILBERT_STEPS):
        norm2 = _dot(point, point)
        if norm2 <= radius * radius:
            return True
        corner = u if _dot(point, u) < _dot(point, v) else v
        corner = corner if _dot(point, corner) < _dot(point, w) else w
        support = _dot(point, corner)
        rounding = _FACE_ROUNDING * math.sqrt(norm2 * _dot(corner, corner))
        if support > radius * math.sqrt(norm2) + rounding:
            return False
        step = (corner[0] - point[0], corner[1] - point[1], corner[2] - point[2])
        t = min((norm2 - support) / (_dot(step, step) + _TINY), 1.0)
        point = (point[0] + t * step[0], point[1] + t * step[1], point[2] + t * step[2])
    # Where the frame is badly conditioned, only the axes separate reliably.
    for i in range(3):
        if min(u[i], v[i], w[i]) > radius or max(u[i], v[i], w[i]) < -radius:
            return False
    return True


@inline
def _vertex(d: int, z: Floats, at: np.uint64, j: np.uint64) -> _Vector:
    return z[at, j, 0], z[at, j, 1], z[at, j, 2] if d > 2 else 0.0


@inline
def _dot(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
