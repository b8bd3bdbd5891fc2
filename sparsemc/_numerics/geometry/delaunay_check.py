"""Checking a triangulation that was computed in floating point.

By Delaunay's lemma it is enough to check each pair of neighbours. The *far vertex* of a neighbour
is the one that it does not share. It must lie beyond the shared facet, or the cells are folded
over each other, and it must not lie inside the cell's sphere.

Both tests use the far vertex's barycentric coordinates b in the cell. With the cell's vertex 0 as
the origin, its power with respect to the sphere is ``|far|^2 - sum of b_i |vertex_i|^2``.
"""

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.jit import kernel, lanewise

# These are empirical; the grids of tests/numerics/test_mesh.py guard them.
_NOISE_PER_CONDITION = 1e3 * EPS  # the error of b, for each unit of the cell's condition number
_BARYCENTRIC_TOLERANCE = 1e-3  # a cell whose b is less accurate is flat, and has no sphere to test
_POWER_TOLERANCE = 1e-9  # relative to the terms of the power


def is_delaunay(points: Floats, cells: Ints, neighbours: Ints) -> bool:
    """Whether a triangulation has every node, and is Delaunay with no cell folded over another."""
    uses = np.bincount(cells.ravel(), minlength=len(points))
    has_every_node = len(uses) == len(points) and bool(uses.all())
    return has_every_node and _is_locally_delaunay(points, cells, neighbours)


@kernel
def _is_locally_delaunay(points: Floats, cells: Ints, neighbours: Ints) -> bool:
    d = points.shape[1]
    system = np.empty((d, 2 * d + 1))
    squares = np.empty(2 * d + 1)
    for cell in range(len(cells)):
        _fill_system(points, cells, neighbours, cell, system, squares)
        noise = _NOISE_PER_CONDITION * _gauss_jordan(system)
        if not noise < _BARYCENTRIC_TOLERANCE:
            continue
        # Column d + j now holds b_1 to b_d of the far vertex across facet j.
        for j in range(d + 1):
            if neighbours[cell, j] < 0:
                continue
            total = 0.0
            power = size = squares[d + j]
            for i in range(d):
                total += system[i, d + j]
                power -= system[i, d + j] * squares[i]
                size += (1 + abs(system[i, d + j])) * squares[i]
            b_j = system[j - 1, d + j] if j else 1 - total
            if b_j > _BARYCENTRIC_TOLERANCE or power < -(_POWER_TOLERANCE + noise) * size:
                return False
    return True


@lanewise
def _fill_system(
    points: Floats, cells: Ints, neighbours: Ints, cell: int, system: Floats, squares: Floats
) -> None:
    """Write as columns the cell's vertices 1 to d and then the d + 1 far vertices, less vertex 0.

    `squares` gets their squared lengths. A facet on the hull gets a column of zeros.
    """
    d = points.shape[1]
    origin = cells[cell, 0]
    for column in range(2 * d + 1):
        node = origin
        if column < d:
            node = cells[cell, column + 1]
        elif neighbours[cell, column - d] >= 0:
            other = neighbours[cell, column - d]
            for j in range(d + 1):
                if neighbours[other, j] == cell:
                    node = cells[other, j]
        squares[column] = 0.0
        for i in range(d):
            system[i, column] = points[node, i] - points[origin, i]
            squares[column] += system[i, column] ** 2


@kernel
def _gauss_jordan(system: Floats) -> float:
    """Reduce the leading square to the identity, in place and with partial pivoting.

    Returns the largest entry over the least pivot, as an estimate of the condition number.
    """
    d, width = system.shape
    largest_entry = 0.0
    for i in range(d):
        for j in range(d):
            largest_entry = max(largest_entry, abs(system[i, j]))
    least_pivot = np.inf
    for k in range(d):
        best = k
        for i in range(k + 1, d):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        pivot = system[best, k]
        if pivot == 0:
            return np.inf
        least_pivot = min(least_pivot, abs(pivot))
        for j in range(width):
            system[best, j], system[k, j] = system[k, j], system[best, j]
            system[k, j] /= pivot
        for i in range(d):
            factor = system[i, k] if i != k else 0.0
            for j in range(width):
                system[i, j] -= factor * system[k, j]
    return largest_entry / least_pivot
