"""The Delaunay triangulation of a grid, with every node in it."""

import logging
import math
from itertools import permutations

import numpy as np
from scipy.spatial import Delaunay, QhullError

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.jit import fused, kernel
from sparsemc._numerics.geometry.exact import exact_delaunay
from sparsemc._numerics.geometry.incremental import incremental_delaunay

log = logging.getLogger(__name__)


def triangulate(points: Floats) -> tuple[Ints, Ints]:
    """Cells ``(T, d + 1)`` of distinct points that span their space, and the cells' neighbours.

    ``neighbours[c, j]`` lies across the facet opposite vertex j of cell c, and is -1 on the hull.
    Each cell lists its nodes in increasing order.
    """
    cells = _tensor_cells(points)
    if cells is None:
        for method in (incremental_delaunay, _qhull) if points.shape[1] in (2, 3) else (_qhull,):
            topology = method(points)
            if topology is not None and _is_sound(points, *topology):
                _sort_vertices(*topology)
                return topology
        log.info("rounding hides the mesh of this grid of %d points; meshing exactly", len(points))
        cells = exact_delaunay(points)
    cells = np.sort(cells, axis=1)
    return cells, find_neighbours(cells)


@fused
def _sort_vertices(cells: Ints, neighbours: Ints) -> None:
    for c in range(len(cells)):
        for last in range(1, cells.shape[1]):
            for j in range(last, 0, -1):
                if cells[c, j] < cells[c, j - 1]:
                    cells[c, j], cells[c, j - 1] = cells[c, j - 1], cells[c, j]
                    neighbours[c, j], neighbours[c, j - 1] = neighbours[c, j - 1], neighbours[c, j]


def _tensor_cells(points: Floats) -> Ints | None:
    """Kuhn's triangulation of a product grid, which is Delaunay and has no flat cell."""
    axes = [np.unique(column, return_inverse=True) for column in points.T]
    shape = [len(values) for values, _ in axes]
    if math.prod(shape) != len(points) or min(shape) < 2:
        return None
    index = np.full(shape, -1, dtype=np.int32)
    index[tuple(position for _, position in axes)] = np.arange(len(points))
    if index.min() < 0:
        return None
    cells = []
    for order in permutations(range(len(shape))):
        corner = [slice(None, -1)] * len(shape)
        path = [index[tuple(corner)].ravel()]
        for axis in order:
            corner[axis] = slice(1, None)
            path.append(index[tuple(corner)].ravel())
        cells.append(np.stack(path, axis=1))
    return np.stack(cells, axis=1).reshape(-1, len(shape) + 1)


def _qhull(points: Floats) -> tuple[Ints, Ints] | None:
    """Qhull's triangulation, or None if it gives up."""
    # One scale for all axes: any other would change which triangulation is Delaunay.
    centred = points - np.median(points, axis=0)
    if not centred.any():
        return None
    try:
        # SciPy's options, less Qhull's own last check (Q5), since ours follows.
        options = "Qbb Qz Q12 Q5" + " Qx" * (points.shape[1] > 4)
        mesh = Delaunay(centred / np.abs(centred).max(), qhull_options=options)
    except (QhullError, ValueError):
        return None
    return mesh.simplices.astype(np.int32), mesh.neighbors.astype(np.int32)


def _is_sound(points: Floats, cells: Ints, neighbours: Ints) -> bool:
    """Whether a triangulation has every node, and is Delaunay with no cell folded over another."""
    uses = np.bincount(cells.ravel(), minlength=len(points))
    return len(uses) == len(points) and bool(uses.all()) and _is_delaunay(points, cells, neighbours)


@kernel
def _is_delaunay(points: Floats, cells: Ints, neighbours: Ints) -> bool:
    """Whether each neighbour's far vertex is beyond the shared facet and outside the sphere."""
    d = points.shape[1]
    system = np.empty((d, 2 * d + 1))
    lifted = np.empty(2 * d + 1)
    for c in range(len(cells)):
        # Columns: the cell's d edges from vertex 0, then the d + 1 far vertices.
        for j in range(2 * d + 1):
            vertex = cells[c, j + 1] if j < d else cells[c, 0]
            other = neighbours[c, j - d] if j >= d else -1
            if other >= 0:
                for i in range(d + 1):
                    if neighbours[other, i] == c:
                        vertex = cells[other, i]
            lifted[j] = 0.0
            for i in range(d):
                system[i, j] = points[vertex, i] - points[cells[c, 0], i]
                lifted[j] += system[i, j] ** 2
        noise = 1e3 * EPS * _reduce(system)
        if not noise < 1e-3:  # a flat cell, or nearly: it has no sphere to speak of
            continue
        for j in range(d + 1):
            if neighbours[c, j] < 0:
                continue
            total, power, size = 0.0, lifted[d + j], lifted[d + j]
            for i in range(d):
                total += system[i, d + j]
                power -= system[i, d + j] * lifted[i]
                size += (1 + abs(system[i, d + j])) * lifted[i]
            side = system[j - 1, d + j] if j else 1 - total
            if side > 1e-3 or power < -(1e-9 + noise) * size:
                return False
    return True


@kernel
def _reduce(system: Floats) -> float:
    """Gauss-Jordan elimination in place. Returns the largest entry over the least pivot."""
    d, width = system.shape
    largest, least = 0.0, np.inf
    for i in range(d):
        for j in range(d):
            largest = max(largest, abs(system[i, j]))
    for k in range(d):
        best = k
        for i in range(k + 1, d):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        pivot = system[best, k]
        if pivot == 0:
            return np.inf
        least = min(least, abs(pivot))
        for j in range(width):
            system[best, j], system[k, j] = system[k, j], system[best, j]
            system[k, j] /= pivot
        for i in range(d):
            factor = system[i, k] if i != k else 0.0
            for j in range(width):
                system[i, j] -= factor * system[k, j]
    return largest / least


def find_neighbours(cells: Ints) -> Ints:
    width = cells.shape[1]
    facets = np.stack([np.delete(cells, j, axis=1) for j in range(width)], axis=1)
    facets = np.sort(facets.reshape(-1, width - 1), axis=1)
    order = np.lexsort(facets.T)
    shared = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    neighbours = np.full(cells.size, -1, dtype=np.int32)
    neighbours[order[shared]] = order[shared + 1] // width
    neighbours[order[shared + 1]] = order[shared] // width
    return neighbours.reshape(cells.shape)
