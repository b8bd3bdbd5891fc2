"""The cells of a mesh that an ellipsoid touches, found by flooding from the cell of its centre."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused, inline
from sparsemc._base.tuples import prefetch_row, read_at, read_row
from sparsemc._numerics.geometry.mesh import Mesh

# Cells in a batch, for dimensions 1 to 3: its arrays stay in the processor's cache.
_BUDGETS = (8192, 8192, 4096)
_LOOK_AHEAD = 4  # cells of the queue, which take about as long as a miss of the cache

_Vector: TypeAlias = tuple[float, float, float]


class Reached(NamedTuple):
    """The cells for consecutive `rows`. Each row's first cell is that of its centre."""

    rows: slice
    offsets: Ints  # where each row's cells start
    cells: Ints
    z: Floats  # their vertices, as frame @ (node - centre)


def reached_cells(
    mesh: Mesh, centres: Floats, frames: Floats, homes: Ints, radius: float, start: int
) -> Reached:
    """The cells that meet ``|frame @ (y - centre)| <= radius``, and a few near it.

    This is one batch of rows, from `start` on. `homes` are the cells of the centres.
    """
    d = mesh.dimension
    seen = np.zeros(len(mesh.cells) + 1, np.bool_)
    budget = _BUDGETS[d - 1]
    room = budget + budget // 2  # for the row that passes the budget
    while True:
        found, z = np.empty(room, np.int32), np.empty((room, d + 1, d))
        offsets = np.zeros(min(len(centres) - start, budget) + 1, np.int64)
        done = flood(
            (0,) * d,
            (mesh.nodes, mesh.cells, mesh.neighbours),
            (centres[start:], frames[start:], homes[start:]),
            radius,
            seen,
            (offsets, found, z),
        )
        if done:
            end = offsets[done]
            return Reached(slice(start, start + done), offsets[: done + 1], found[:end], z[:end])
        room *= 4


@fused
def flood(
    axes: tuple[int, ...],
    mesh: tuple[Floats, Ints, Ints],
    rows: tuple[Floats, Floats, Ints],
    radius: float,
    seen: Bools,
    out: tuple[Ints, Ints, Floats],
) -> int:
    """Fill `out` with whole rows, and count them. The length of `axes` fixes d when compiling."""
    d = len(axes)
    corners = axes + (0,)  # noqa: RUF005 - Numba cannot unpack into a tuple
    nodes, cells, neighbours = mesh
    centres, frames, homes = rows
    offsets, found, z = out
    seen[0] = True  # `seen` is shifted by one, so that this stands for beyond the hull
    for row in range(len(offsets) - 1):
        centre, top = _padded(d, centres[row]), frames[row]
        frame = (_padded(d, top[0]), _padded(d, top[min(1, d - 1)]), _padded(d, top[d - 1]))
        c = start = np.uint64(offsets[row])
        found[start], seen[homes[row] + 1], end = homes[row], True, start + np.uint64(1)
        while c < end and end + d + 1 <= len(found):
            upcoming = found[min(c + np.uint64(_LOOK_AHEAD), end - np.uint64(1))]
            prefetch_row(cells, upcoming)
            prefetch_row(neighbours, upcoming)
            vertices = read_row(cells, found[c], corners)
            others = read_row(neighbours, found[c], corners)
            were_seen = read_at(seen, others, 1)
            within = 0
            for j in range(d + 1):
                node = np.uint32(vertices[j])
                u = nodes[node, 0] - centre[0]
                v = nodes[node, 1] - centre[1] if d > 1 else 0.0
                w = nodes[node, 2] - centre[2] if d > 2 else 0.0
                norm = 0.0
                for i in range(d):
                    value = frame[i][0] * u + frame[i][1] * v
                    z[c, j, i] = value = value + frame[i][2] * w if d > 2 else value
                    norm += value * value
                within |= (norm <= radius * radius) << j
            fresh = 0  # a bit for each neighbour that is to join the list
            doubtful = 0  # and for those of them whose facet has no corner within the ball
            for j in range(d + 1):
                fresh |= (not were_seen[j]) << j
                doubtful |= (within & ~(1 << j) == 0) << j
            doubtful &= fresh
            while doubtful:
                j = trailing_zeros(doubtful)
                fresh ^= (not _meets(d, z, c, j, radius)) << j
                doubtful &= doubtful - 1
            for j in range(d + 1):
                joins = (fresh >> j) & 1
                found[end] = others[j]  # kept only if it joins, to spare a branch
                seen[np.uint32(others[j] + 1)] = were_seen[j] | joins
                end += np.uint64(joins)
            c += np.uint64(1)
        for k in range(start, end):
            seen[np.uint32(found[k] + 1)] = False
        if c < end:
            return row
        offsets[row + 1] = end
        if end >= _BUDGETS[d - 1]:
            return row + 1
    return len(offsets) - 1


@inline
def _padded(d: int, vector: Floats) -> _Vector:
    """As a tuple, which stays in registers."""
    return vector[0], vector[1] if d > 1 else 0.0, vector[2] if d > 2 else 0.0


@inline
def _meets(d: int, z: Floats, c: Any, skip: int, radius: float) -> bool:
    """False only if the facet opposite vertex `skip`, whose corners miss the ball, does too."""
    if d == 1:
        return False
    tail, head = np.uint64(skip == 0), np.uint64(2 - (skip == 2) if d == 2 else 1 + (skip < 2))
    u, v = _corner(d, z, c, tail), _corner(d, z, c, head)
    if d == 2:
        dx, dy = v[0] - u[0], v[1] - u[1]
        offset = max(abs(u[0] * v[1] - u[1] * v[0]) - 1e-15 * abs(u[0] * v[1]), 0.0)
        between = (u[0] * dx + u[1] * dy < 0) & (v[0] * dx + v[1] * dy > 0)
        return bool(between & (offset * offset <= radius * radius * (dx * dx + dy * dy)))
    w = _corner(d, z, c, np.uint64(3 - (skip == 3)))
    # Gilbert's iteration: `best` is a point of the facet that moves towards the centre.
    best = ((u[0] + v[0] + w[0]) / 3, (u[1] + v[1] + w[1]) / 3, (u[2] + v[2] + w[2]) / 3)
    for _ in range(4):
        norm = _dot(best, best)
        if norm <= radius * radius:
            return True
        low = u if _dot(best, u) < _dot(best, v) else v
        low = low if _dot(best, low) < _dot(best, w) else w
        support = _dot(best, low)
        if support > radius * math.sqrt(norm) + 1e-14 * math.sqrt(norm * _dot(low, low)):
            return False
        step = (low[0] - best[0], low[1] - best[1], low[2] - best[2])
        t = min((norm - support) / (_dot(step, step) + 1e-300), 1.0)
        best = (best[0] + t * step[0], best[1] + t * step[1], best[2] + t * step[2])
    for i in range(3):  # where theta is badly conditioned, only the axes separate reliably
        if min(u[i], v[i], w[i]) > radius or max(u[i], v[i], w[i]) < -radius:
            return False
    return True


@inline
def _corner(d: int, z: Floats, c: Any, j: Any) -> _Vector:
    return z[c, j, 0], z[c, j, 1], z[c, j, 2] if d > 2 else 0.0


@inline
def _dot(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
