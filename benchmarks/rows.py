"""The cost of transition rows, in values of ``scipy.special.ndtr``: python benchmarks/rows.py"""

import tracemalloc
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import Delaunay
from scipy.special import ndtr
from timing import seconds, side_by_side

import sparsemc as sm

SAMPLES, SAMPLED_ROWS, PEER_VALUES = 10_000, 40, 2_000_000


class Case(NamedTuple):
    d: int
    nodes: int
    radius: float
    reach: float  # of a typical row, on a grid that fills [-1, 1]^d
    target: float

    def arguments(self) -> tuple[Any, ...]:
        rng, d = np.random.default_rng(self.d), self.d
        grid = rng.uniform(-1, 1, (self.nodes, d))
        grid[: 2**d] = list(product([-1, 1], repeat=d))
        sources = rng.uniform(-1, 1, (self.nodes, d)) * (1 - 1.4 * self.reach)
        theta = np.eye(d) + rng.uniform(-0.15, 0.15, (self.nodes, d, d))
        if d == 1:
            grid.sort(axis=0)
        return sources, theta * self.reach / self.radius, grid, sm.TruncatedGaussian(self.radius)


CASES = [Case(1, 4000, 7, 0.1, 1), Case(2, 5000, 5, 0.25, 5), Case(3, 5000, 5, 0.36, 50)]


def sampled_rows(sources: Any, theta: Any, grid: Any, radius: float, mesh: Any) -> Any:
    """The Monte Carlo estimate that the paper suggests, with SciPy's point location."""
    rng, rows = np.random.default_rng(0), []
    for x, matrix in zip(sources, theta, strict=True):
        z = rng.normal(size=(SAMPLES, len(x)))
        points = x + (z * (np.linalg.norm(z, axis=1, keepdims=True) <= radius)) @ matrix.T
        if mesh is None:
            left = np.searchsorted(grid[:, 0], points[:, 0]) - 1
            nodes = np.column_stack([left + 1, left])
            weights = (points - grid[left]) / (grid[left + 1] - grid[left])
        else:
            cells = mesh.find_simplex(points)
            affine, nodes = mesh.transform[cells], mesh.simplices[cells]
            weights = np.einsum("nij,nj->ni", affine[:, :-1], points - affine[:, -1])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        rows.append(np.bincount(nodes.ravel(), weights.ravel(), len(grid)) / SAMPLES)
    return np.array(rows)


def measure(case: Case) -> None:
    sources, theta, grid, _ = arguments = case.arguments()
    values, out = np.random.default_rng(0).normal(size=PEER_VALUES), np.empty(PEER_VALUES)
    ours, peer = side_by_side(lambda: sm.transition_matrix(*arguments), lambda: ndtr(values, out))
    tracemalloc.start()
    matrix = sm.transition_matrix(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stored = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    each, unit = ours.median / matrix.nnz, peer.median / PEER_VALUES
    best = (ours.best / matrix.nnz) / (peer.best / PEER_VALUES)
    print(f"d = {case.d}: {case.nodes:,} nodes, {matrix.nnz / len(sources):.0f} non-zeros a row")
    print(f"  {each / unit:.2f} ndtr values a non-zero (at most {case.target}):", end=" ")
    print(f"{1e9 * each:.1f} ns against {1e9 * unit:.1f} ns; {best:.2f} from the best times")
    print(f"  peak memory {peak / stored:.2f} times the matrix (at most 2)")
    print(f"  worst drift {np.abs(matrix @ grid - sources).max():.1e}")

    few = (sources[:SAMPLED_ROWS], theta[:SAMPLED_ROWS], grid, case.radius)
    mesh = Delaunay(grid) if case.d > 1 else None
    estimate = sampled_rows(*few, mesh)
    slower = seconds(lambda: sampled_rows(*few, mesh)) / SAMPLED_ROWS / (ours.median / len(sources))
    error = np.abs(estimate - matrix[:SAMPLED_ROWS].toarray()).max()
    drift = np.abs(estimate @ grid - few[0]).max()
    print(f"  {SAMPLES:,} samples a row: {slower:.0f} times slower,", end=" ")
    print(f"worst entry off by {error:.1e}, worst drift {drift:.1e}")


if __name__ == "__main__":
    for case in CASES:
        measure(case)
