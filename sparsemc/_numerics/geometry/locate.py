"""Finding the cell that holds a point, and the point's barycentric weights in it.

SciPy's ``find_simplex`` misses points on the hull and gives negative weights beside flat cells.
Here a walk compares distances to facets, which thin cells do not magnify, and the weights come
from a backward-stable solve, so that they reproduce the point to rounding error in any cell.
"""

import math

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.jit import kernel


@kernel
def _orthogonalise(nodes: Floats, vertices: Ints, count: int, basis: Floats, r: Floats) -> None:
    """Gram-Schmidt, twice over, on the edges from ``vertices[0]`` to the next `count` vertices."""
    d = nodes.shape[1]
    for j in range(count):
        for i in range(d):
            basis[j, i] = nodes[vertices[j + 1], i] - nodes[vertices[0], i]
            r[i, j] = 0.0
        for _ in range(2):
            for k in range(j):
                dot = 0.0
                for i in range(d):
                    dot += basis[j, i] * basis[k, i]
                r[k, j] += dot
                for i in range(d):
                    basis[j, i] -= dot * basis[k, i]
        norm = 0.0
        for i in range(d):
            norm += basis[j, i] ** 2
        r[j, j] = math.sqrt(norm)
        for i in range(d):
            basis[j, i] /= r[j, j]


@kernel
def inward_normals(nodes: Floats, cells: Ints) -> Floats:
    """Unit normals ``(T, d + 1, d)`` of the facet opposite each vertex; NaN for a flat cell."""
    d = nodes.shape[1]
    normals = np.empty((len(cells), d + 1, d))
    basis, r, vertices = np.empty((d, d)), np.empty((d, d)), np.empty(d + 1, np.int32)
    for c in range(len(cells)):
        flat = False
        for j in range(d + 1):
            for i in range(d + 1):
                vertices[i] = cells[c, (j + 1 + i) % (d + 1)]
            _orthogonalise(nodes, vertices, d, basis, r)
            rounding = 0.0
            for i in range(d):
                normals[c, j, i] = basis[d - 1, i]
                edge = nodes[vertices[d], i] - nodes[vertices[0], i]
                rounding += 4 * EPS * abs(basis[d - 1, i] * edge)
            flat = flat or not r[d - 1, d - 1] > rounding
        if flat:
            normals[c, 0, 0] = np.nan
    return normals


@kernel
def _exit(nodes: Floats, cells: Ints, normals: Floats, c: int, point: Floats) -> tuple[int, float]:
    """The facet of cell c that the point is furthest beyond, and how far, less rounding."""
    d = nodes.shape[1]
    worst, furthest = 0, -np.inf
    for j in range(d + 1):
        anchor = cells[c, j - 1 if j else d]
        beyond = 0.0
        for i in range(d):
            term = normals[c, j, i] * (nodes[anchor, i] - point[i])
            beyond += term - 4 * EPS * abs(term)
        if beyond > furthest:
            worst, furthest = j, beyond
    return worst, furthest


@kernel
def _walk(
    nodes: Floats, cells: Ints, neighbours: Ints, normals: Floats, c: int, point: Floats
) -> int:
    d = nodes.shape[1]
    state = 1
    for _ in range(64 + len(cells) // 4):
        if math.isnan(normals[c, 0, 0]):  # a flat cell shows no direction: take any
            state = state * 48271 % 2147483647
            if neighbours[c, state % (d + 1)] >= 0:
                c = neighbours[c, state % (d + 1)]
            continue
        j, beyond = _exit(nodes, cells, normals, c, point)
        if beyond <= 0:
            return c
        if neighbours[c, j] < 0:
            break
        c = neighbours[c, j]
    # The point is outside the hull by rounding, or the walk is lost: take the nearest cell.
    least = np.inf
    for other in range(len(cells)):
        if not math.isnan(normals[other, 0, 0]):
            beyond = _exit(nodes, cells, normals, other, point)[1]
            if beyond < least:
                c, least = other, beyond
    return c


@kernel
def locate(
    nodes: Floats, cells: Ints, neighbours: Ints, normals: Floats, starts: Ints, points: Floats
) -> tuple[Ints, Floats]:
    """Each point's cell, walking from its start, and its non-negative weights ``(n, d + 1)``."""
    d = nodes.shape[1]
    found, weights = np.empty(len(points), np.int32), np.zeros((len(points), d + 1))
    basis, r, solution = np.empty((d, d)), np.empty((d, d)), np.empty(d + 1)
    slots, vertices = np.empty(d + 1, np.int32), np.empty(d + 1, np.int32)
    distances = np.empty(d + 1)
    for n in range(len(points)):
        c = found[n] = _walk(nodes, cells, neighbours, normals, starts[n], points[n])
        # Nearest vertex first, so that a far vertex's weight is as accurate as it is small.
        for j in range(d + 1):
            distance = 0.0
            for i in range(d):
                distance += abs(nodes[cells[c, j], i] - points[n, i])
            k = j
            while k and distances[k - 1] > distance:
                distances[k], slots[k] = distances[k - 1], slots[k - 1]
                k -= 1
            distances[k], slots[k] = distance, j
        # A negative weight means that the point is on the opposite face: solve again there.
        for count in range(d, -1, -1):
            for j in range(count + 1):
                vertices[j] = cells[c, slots[j]]
            _orthogonalise(nodes, vertices, count, basis, r)
            solution[0], worst = 1.0, 0
            for j in range(count - 1, -1, -1):
                value = 0.0
                for i in range(d):
                    value += basis[j, i] * (points[n, i] - nodes[vertices[0], i])
                for k in range(j + 1, count):
                    value -= r[j, k] * solution[k + 1]
                solution[j + 1] = value / r[j, j]
                solution[0] -= solution[j + 1]
            for j in range(count + 1):
                if solution[j] < solution[worst]:
                    worst = j
            if solution[worst] >= 0:
                for j in range(count + 1):
                    weights[n, slots[j]] = solution[j]
                break
            for j in range(worst, count):
                slots[j] = slots[j + 1]
    return found, weights
