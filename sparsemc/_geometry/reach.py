"""The cells of a mesh that an ellipsoid touches, found by flooding from the cell of its centre."""

from typing import Any, NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import fused, inline
from sparsemc._geometry.mesh import Mesh

_BUDGET = 8192  # cells in a batch: its arrays stay in the processor's cache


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
    room = 2 * _BUDGET
    while True:
        found, z = np.empty(room, np.int32), np.empty((room, d + 1, d))
        offsets = np.zeros(min(len(centres) - start, _BUDGET) + 1, np.int64)
        done = flood(
            (0,) * d,
            (mesh.nodes, mesh.cells, mesh.neighbours),
            (centres[start:], frames[start:], homes[start:]),
            radius,
            (seen, np.empty(d)),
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
    work: tuple[Bools, Floats],
    out: tuple[Ints, Ints, Floats],
) -> int:
    """Fill `out` with whole rows, and count them. The length of `axes` fixes d when compiling."""
    d = len(axes)
    nodes, cells, neighbours = mesh
    centres, frames, homes = rows
    seen, best = work
    offsets, found, z = out
    seen[0] = True  # `seen` is shifted by one, so that this stands for beyond the hull
    for row in range(len(offsets) - 1):
        centre, top = _padded(d, centres[row]), frames[row]
        frame = (_padded(d, top[0]), _padded(d, top[min(1, d - 1)]), _padded(d, top[d - 1]))
        c = start = np.uint64(offsets[row])
        found[start], seen[homes[row] + 1], end = homes[row], True, start + np.uint64(1)
        while c < end and end + d + 1 <= len(found):
            cell, within = np.uint32(found[c]), 0
            for j in range(d + 1):
                node = np.uint32(cells[cell, j])
                u = nodes[node, 0] - centre[0]
                v = nodes[node, 1] - centre[1] if d > 1 else 0.0
                w = nodes[node, 2] - centre[2] if d > 2 else 0.0
                norm = 0.0
                for i in range(d):
                    value = frame[i][0] * u + frame[i][1] * v
                    z[c, j, i] = value = value + frame[i][2] * w if d > 2 else value
                    norm += value * value
                within |= (norm <= radius * radius) << j
            for j in range(d + 1):
                other = np.uint32(neighbours[cell, j] + 1)
                fresh = not seen[other]
                if within & ~(1 << j) == 0 and (d == 2 or fresh):  # no corner of it is within
                    fresh &= _meets(d, z, c, j, radius, best)
                found[end] = neighbours[cell, j]  # kept only if fresh, to spare a branch
                seen[other] |= fresh
                end += np.uint64(fresh)
            c += np.uint64(1)
        for k in range(start, end):
            seen[found[k] + 1] = False
        if c < end:
            return row
        offsets[row + 1] = end
        if end >= _BUDGET:
            return row + 1
    return len(offsets) - 1


@inline
def _padded(d: int, vector: Floats) -> tuple[float, float, float]:
    """As a tuple, which stays in registers."""
    return vector[0], vector[1] if d > 1 else 0.0, vector[2] if d > 2 else 0.0


@inline
def _meets(d: int, z: Floats, c: Any, skip: int, radius: float, best: Floats) -> bool:
    """False only if the facet opposite vertex `skip`, whose corners miss the ball, does too."""
    if d == 2:
        tail, head = np.uint64(skip == 0), np.uint64(2 - (skip == 2))
        x0, y0, x1, y1 = z[c, tail, 0], z[c, tail, 1], z[c, head, 0], z[c, head, 1]
        dx, dy = x1 - x0, y1 - y0
        offset = max(abs(x0 * y1 - y0 * x1) - 1e-15 * abs(x0 * y1), 0.0)
        between = (x0 * dx + y0 * dy < 0) & (x1 * dx + y1 * dy > 0)
        return bool(between & (offset * offset <= radius * radius * (dx * dx + dy * dy)))
    for i in range(d):
        low, high = np.inf, -np.inf
        for j in range(d + 1):
            if j != skip:
                low, high = min(low, z[c, j, i]), max(high, z[c, j, i])
        if low > radius or high < -radius:
            return False
        best[i] = z[c, 0 if skip else 1, i]
    # Gilbert's iteration: `best` is a point of the facet that moves towards the centre.
    for _ in range(2 * d - 1):
        norm, support, vertex, size = 0.0, np.inf, 0, 0.0
        for i in range(d):
            norm += best[i] ** 2
        if norm <= radius * radius:
            return True
        for j in range(d + 1):
            dot = 0.0
            for i in range(d):
                dot += best[i] * z[c, j, i] - 1e-14 * abs(best[i] * z[c, j, i])
            if j != skip and dot < support:
                support, vertex = dot, j
        if support > 0 and support * support > radius * radius * norm:
            return False
        for i in range(d):
            size += (z[c, vertex, i] - best[i]) ** 2
        step = min((norm - support) / size, 1.0) if size else 0.0
        for i in range(d):
            best[i] += step * (z[c, vertex, i] - best[i])
    return True
