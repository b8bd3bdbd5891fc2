"""The paper's schemes: the dual one, and the tree that it quantizes."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull

from sparsemc._base.arrays import EPS, Floats, Sparse
from sparsemc._chain.grids import NextLaw, next_grid
from sparsemc._chain.moments import row_covariances
from sparsemc._chain.moves import Move
from sparsemc._chain.step import Step
from sparsemc._chain.transitions import Target
from sparsemc._quantize.delaunay import improve
from sparsemc._quantize.segmentation import best_cuts

_CANDIDATES = 8  # times the size, on a line
_SAMPLES = 40  # for each node, in more dimensions


def tree_step(move: Move) -> Step:
    """Every atom of the move is a state. Those that are equal up to rounding are merged."""
    steps, weights = move.all_atoms()
    points = (move.sources[:, None] + steps).reshape(-1, steps.shape[2])
    rounding = 4 * EPS * (np.abs(move.sources[:, None]) + np.abs(steps)).reshape(points.shape)
    ranks = np.empty(points.shape[::-1], np.int64)
    for rank, x, tolerance in zip(ranks, points.T, rounding.T, strict=True):
        order = x.argsort()
        rank[order] = np.append(0, np.cumsum(np.diff(x[order]) > tolerance[order[1:]]))
    order = np.lexsort(ranks[::-1])
    new = np.append(True, np.diff(ranks[:, order]).any(axis=0))
    columns = np.empty(len(points), np.int64)
    columns[order] = np.cumsum(new) - 1
    offsets = np.arange(len(steps) + 1) * steps.shape[1]
    matrix = csr_array((weights.flatten(), columns, offsets), shape=(len(steps), new.sum()))
    matrix.sum_duplicates()
    return Step(points[order[new]], matrix)


def fits_as_tree(move: Move, size: int) -> bool:
    return move.atom_count is not None and move.atom_count * len(move.sources) <= size


def dual_step(move: Move, weights: Floats, grid: Floats) -> Step:
    matrix = Target(grid).rows(move)
    return Step(grid, matrix, split_variance(move, weights, grid, matrix))


def split_variance(move: Move, weights: Floats, grid: Floats, matrix: Sparse) -> float:
    """``E |X^ - X~|^2``. The split is centred, so this is the variance that it adds."""
    added = np.einsum("nii->n", row_covariances(matrix, move.sources, grid))
    added -= (move.factor**2).sum(axis=(1, 2))
    return float((weights * np.abs(added)).sum())


def optimised_grid(move: Move, weights: Floats, size: int) -> Floats:
    """A grid of least distortion: among many candidates on a line, and otherwise locally."""
    law = NextLaw(move, weights)
    if law.d == 1:
        # On a line, splitting over a fine grid and then over part of it is one split.
        fine = next_grid(move, weights, _CANDIDATES * size)
        masses = weights @ Target(fine).rows(move)
        return fine[best_cuts(law.span.coordinates(fine)[:, 0], masses, size - 1, dual=True)]
    grid = next_grid(move, weights, size)
    if law.d == 0:
        return grid
    nodes = law.span.coordinates(grid)
    pinned = np.zeros(len(nodes), np.bool_)
    pinned[ConvexHull(nodes / np.ptp(nodes, axis=0)).vertices] = True
    # The other outer nodes start just inside the hull, where they are free to move.
    centre = nodes.mean(axis=0)
    nodes = np.where(pinned[:, None], nodes, centre + 0.999 * (nodes - centre))
    steps, shares = law.move.cubature(_SAMPLES * size // len(weights) + 1)
    points = (law.move.sources[:, None] + steps).reshape(-1, law.d)
    return law.span.points(improve(nodes, pinned, points, (weights[:, None] * shares).ravel()))
