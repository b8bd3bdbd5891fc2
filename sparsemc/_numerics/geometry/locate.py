"""Finding the cell that holds a point, and the point's barycentric weights in it.

The search is a visibility walk (Devillers, Pion and Teillaud, "Walking in a triangulation", 2002):
from a cell, cross a facet that the point is beyond, until there is none.

SciPy's ``find_simplex`` misses points on the hull and gives negative weights beside flat cells.
Here the walk compares distances to facets, which thin cells do not magnify. The weights come from
a QR factorisation, which is backward stable, so they reproduce the point to rounding error.
"""

import math

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.jit import kernel, lanewise

_ROUNDING = 4 * EPS  # of a distance to a facet, relative to the terms that it sums
_LEAST_WALK = 64  # a walk is taken to be lost after this many steps, plus a quarter of the cells
# The "minimal standard" generator of Park and Miller, which picks a way out of a flat cell.
_RANDOM_MULTIPLIER = 48271
_RANDOM_MODULUS = 2**31 - 1


@kernel
def inward_normals(nodes: Floats, cells: Ints) -> Floats:
    """The unit normals ``(T, d + 1, d)`` of the facet opposite each vertex.

    A flat cell is marked by NaN in its first entry.
    """
    d = nodes.shape[1]
    normals = np.empty((len(cells), d + 1, d))
    q = np.empty((d, d))
    r = np.empty((d, d))
    vertices = np.empty(d + 1, np.int32)
    for cell in range(len(cells)):
        is_flat = False
        for j in range(d + 1):
            # With vertex j last, the last row of q is the normal, and the last of r is the height.
            for i in range(d + 1):
                vertices[i] = cells[cell, (j + 1 + i) % (d + 1)]
            _factor_edges(nodes, vertices, d, q, r)
            rounding = 0.0
            for i in range(d):
                normals[cell, j, i] = q[d - 1, i]
                edge = nodes[vertices[d], i] - nodes[vertices[0], i]
                rounding += _ROUNDING * abs(q[d - 1, i] * edge)
            is_flat = is_flat or not r[d - 1, d - 1] > rounding
        if is_flat:
            normals[cell, 0, 0] = np.nan
    return normals


@kernel
def locate(
    nodes: Floats, cells: Ints, neighbours: Ints, normals: Floats, starts: Ints, points: Floats
) -> tuple[Ints, Floats]:
    """Each point's cell, walking from its start, and its non-negative weights ``(n, d + 1)``."""
    d = nodes.shape[1]
    homes = np.empty(len(points), np.int32)
    weights = np.zeros((len(points), d + 1))
    q = np.empty((d, d))
    r = np.empty((d, d))
    solution = np.empty(d + 1)
    distances = np.empty(d + 1)
    slots = np.empty(d + 1, np.int32)  # the positions in the cell of the vertices in use
    vertices = np.empty(d + 1, np.int32)
    for n in range(len(points)):
        point = points[n]
        cell = _walk(nodes, cells, neighbours, normals, starts[n], point)
        homes[n] = cell
        # The nearest vertex is the origin, so a far vertex's weight is as accurate as it is small.
        _sort_by_distance(nodes, cells, cell, point, slots, distances)
        for edges in range(d, -1, -1):
            for j in range(edges + 1):
                vertices[j] = cells[cell, slots[j]]
            _factor_edges(nodes, vertices, edges, q, r)
            least = _solve_weights(nodes, vertices[0], edges, q, r, point, solution)
            if solution[least] >= 0:
                for j in range(edges + 1):
                    weights[n, slots[j]] = solution[j]
                break
            # A negative weight means that the point is on the opposite face, so solve again there.
            for j in range(least, edges):
                slots[j] = slots[j + 1]
    return homes, weights


@kernel
def _walk(
    nodes: Floats, cells: Ints, neighbours: Ints, normals: Floats, cell: int, point: Floats
) -> int:
    """The cell that holds the point, or failing that the one that it is least far beyond."""
    d = nodes.shape[1]
    random = 1
    for _ in range(_LEAST_WALK + len(cells) // 4):
        if math.isnan(normals[cell, 0, 0]):  # a flat cell shows no direction
            random = random * _RANDOM_MULTIPLIER % _RANDOM_MODULUS
            if neighbours[cell, random % (d + 1)] >= 0:
                cell = neighbours[cell, random % (d + 1)]
            continue
        facet, beyond = _exit_facet(nodes, cells, normals, cell, point)
        if beyond <= 0:
            return cell
        if neighbours[cell, facet] < 0:
            break
        cell = neighbours[cell, facet]
    # The point is outside the hull by rounding, or the walk is lost. Search every cell.
    least = np.inf
    for other in range(len(cells)):
        if not math.isnan(normals[other, 0, 0]):
            _, beyond = _exit_facet(nodes, cells, normals, other, point)
            if beyond < least:
                cell = other
                least = beyond
    return cell


@kernel
def _exit_facet(
    nodes: Floats, cells: Ints, normals: Floats, cell: int, point: Floats
) -> tuple[int, float]:
    """The facet of the cell that the point is furthest beyond, and how far, less rounding."""
    d = nodes.shape[1]
    facet = 0
    furthest = -np.inf
    for j in range(d + 1):
        on_facet = cells[cell, j - 1 if j else d]
        beyond = 0.0
        for i in range(d):
            term = normals[cell, j, i] * (nodes[on_facet, i] - point[i])
            beyond += term - _ROUNDING * abs(term)
        if beyond > furthest:
            facet = j
            furthest = beyond
    return facet, furthest


@lanewise
def _sort_by_distance(
    nodes: Floats, cells: Ints, cell: int, point: Floats, slots: Ints, distances: Floats
) -> None:
    """Write the positions of the cell's vertices in `slots`, from the nearest to the furthest."""
    for j in range(len(slots)):
        distance = 0.0
        for i in range(len(point)):
            distance += abs(nodes[cells[cell, j], i] - point[i])
        at = j
        while at and distances[at - 1] > distance:
            distances[at] = distances[at - 1]
            slots[at] = slots[at - 1]
            at -= 1
        distances[at] = distance
        slots[at] = j


@kernel
def _factor_edges(nodes: Floats, vertices: Ints, count: int, q: Floats, r: Floats) -> None:
    """The QR factors of the edges from ``vertices[0]`` to the next `count` vertices.

    The orthonormal vectors are the rows of q. The method is Gram-Schmidt, twice over.
    """
    d = nodes.shape[1]
    for j in range(count):
        for i in range(d):
            q[j, i] = nodes[vertices[j + 1], i] - nodes[vertices[0], i]
            r[i, j] = 0.0
        for _ in range(2):
            for k in range(j):
                dot = 0.0
                for i in range(d):
                    dot += q[j, i] * q[k, i]
                r[k, j] += dot
                for i in range(d):
                    q[j, i] -= dot * q[k, i]
        norm2 = 0.0
        for i in range(d):
            norm2 += q[j, i] ** 2
        r[j, j] = math.sqrt(norm2)
        for i in range(d):
            q[j, i] /= r[j, j]


@lanewise
def _solve_weights(
    nodes: Floats, origin: int, edges: int, q: Floats, r: Floats, point: Floats, weights: Floats
) -> int:
    """Write the point's weights in the face that q and r factor. Returns where the least is."""
    weights[0] = 1.0
    for j in range(edges - 1, -1, -1):
        value = 0.0
        for i in range(len(point)):
            value += q[j, i] * (point[i] - nodes[origin, i])
        for k in range(j + 1, edges):
            value -= r[j, k] * weights[k + 1]
        weights[j + 1] = value / r[j, j]
        weights[0] -= weights[j + 1]
    least = 0
    for j in range(edges + 1):
        if weights[j] < weights[least]:
            least = j
    return least
