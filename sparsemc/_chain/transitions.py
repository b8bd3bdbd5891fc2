"""Transition matrices: ``P[i, j] = E hat_j(x_i + theta_i Z')`` on the Delaunay mesh of a grid."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Ints, Sparse, as_columns, show
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._chain.moments import row_defects
from sparsemc._geometry.mesh import Mesh
from sparsemc._geometry.span import affine_span
from sparsemc._noise.base import Noise
from sparsemc._noise.convert import as_noise

TOLERANCE = 1e-11
_CHUNK = 1 << 14


def transition_matrix(sources: ArrayLike, theta: ArrayLike, grid: ArrayLike, noise: Any) -> Sparse:
    """One step of the dual scheme: add noise to each source, then split it over the grid.

    Entry ``[i, j]`` is the expectation of the barycentric coordinate of node j, on the Delaunay
    mesh of `grid`, at ``sources[i] + theta[i] Z'``. Rows therefore sum to 1 and have mean
    ``sources[i]``. Both are rechecked to 1e-11, and never enforced by rescaling.

    Parameters
    ----------
    sources : array_like, shape (N,) or (N, d)
    theta : array_like, shape (N,) or (N, d, q)
        The values at the sources. A number, or a ``(d, q)`` matrix, serves them all.
    grid : array_like, shape (M,) or (M, d)
        Distinct points in any order. Their hull must hold all that the noise can reach.
    noise : a noise, or a centred Measure

    Returns
    -------
    scipy.sparse.csr_array, shape (N, M)
        Columns are in the order of `grid`.

    Examples
    --------
    >>> grid = np.linspace(-3, 3, 7)
    >>> P = sm.transition_matrix([0.25], 0.5, grid, sm.TruncatedGaussian(4))
    >>> (P @ grid).round(12)
    array([0.25])
    """
    sources, grid = checks.points(sources, "sources"), checks.points(grid, "grid")
    values = checks.coefficients(theta, sources, "theta")
    sources, grid = as_columns(sources), as_columns(grid)
    if sources.shape[1] != grid.shape[1]:
        raise InputError(
            f"sources have dimension {sources.shape[1]} and the grid {grid.shape[1]}; "
            "they must agree"
        )
    return Target(grid).rows(sources, values, as_noise(noise))


class Target:
    """A grid ``(M, d)``, meshed once within the subspace that it spans."""

    def __init__(self, grid: Floats) -> None:
        self.grid = grid
        self.span = affine_span(grid)
        points = self.span.coordinates(grid)
        order = np.lexsort((points if self.span.dimension else grid).T)
        repeats = np.flatnonzero((np.diff(points[order], axis=0) == 0).all(axis=1))
        if len(repeats):
            first, second = sorted(order[repeats[0] : repeats[0] + 2])
            raise InputError(
                f"grid points {first} and {second} are both {show(grid[first])}; "
                "remove repeats, with numpy.unique for instance"
            )
        unsorted = self.span.dimension == 1 and (np.diff(order) != 1).any()
        self._order: Ints | None = order if unsorted else None
        self.mesh = Mesh(points[order] if unsorted else points) if self.span.dimension else None

    def rows(self, sources: Floats, theta: Floats, noise: Noise) -> Sparse:
        """The rechecked matrix for sources ``(N, d)`` and theta ``(N, d, q)``."""
        self._check_span(sources, theta, noise)
        if self.mesh is None:
            return csr_array(np.ones((len(sources), 1)))
        unit = self.mesh.unit
        x = np.ascontiguousarray(self.span.coordinates(sources) / unit)
        scaled = (theta if self.span.is_everything else self.span.basis @ theta) / unit[:, None]
        self._check_hull(self.mesh, sources, x, scaled, noise)
        matrix = noise._rows(x, scaled, self.mesh)
        if self._order is not None:
            for start in range(0, matrix.nnz, _CHUNK):
                part = matrix.indices[start : start + _CHUNK]
                part[:] = self._order[part]
            matrix.has_sorted_indices = False
            matrix.sort_indices()
        self._recheck(matrix, sources, theta)
        return matrix

    def _check_span(self, sources: Floats, theta: Floats, noise: Noise) -> None:
        if self.span.is_everything:
            return
        away = np.eye(sources.shape[1]) - self.span.basis.T @ self.span.basis
        reach = np.maximum(noise._reach(away @ theta), noise._reach(-away @ theta))
        off = np.abs((sources - self.span.origin) @ away) + reach
        outside = (off > np.abs(away) @ self.span.thickness + self.span.thickness).any(axis=1)
        if outside.any():
            i = int(outside.argmax())
            remedy = (
                f"the grid spans only {self.span.dimension} of {len(away)} dimensions: widen it"
            )
            raise _shortfall(i, sources[i], float(np.linalg.norm(off[i])), remedy)

    def _check_hull(
        self, mesh: Mesh, sources: Floats, x: Floats, theta: Floats, noise: Noise
    ) -> None:
        normals, levels = mesh.hull
        lengths = np.linalg.norm(normals / mesh.unit, axis=1)
        rounding = 4 * EPS * (np.abs(normals) @ np.abs(mesh.nodes).max(axis=0))
        if mesh.dimension == 1:
            rounding = 4 * EPS * np.abs(levels)
        rounding += np.linalg.norm(self.span.thickness) * lengths
        step = max(1, _CHUNK // len(normals))
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            reach = noise._reach(normals @ theta[rows])
            beyond = x[rows] @ normals.T + reach - levels
            short = np.where(beyond > rounding + 8 * EPS * np.abs(reach), beyond / lengths, 0)
            if short.any():
                i = int(short.any(axis=1).argmax())
                remedy = "extend the grid that far, or use a noise of smaller reach"
                raise _shortfall(start + i, sources[start + i], short[i].max(), remedy)

    def _recheck(self, matrix: Sparse, sources: Floats, theta: Floats) -> None:
        excess, drift = row_defects(matrix, sources, self.grid)
        size, extent = np.abs(self.grid).max(axis=0), np.ptp(self.grid, axis=0)
        # Far from the origin the inputs themselves have fewer digits, on the scale of the noise.
        moves = np.abs(theta).max(axis=2)
        lost = 16 * EPS * (np.abs(sources) / np.where(moves > 0, moves, np.inf)).max(axis=1)
        allowed = TOLERANCE + np.minimum(lost, 1e-8)
        slack = allowed[:, None] * extent + 64 * EPS * size + 2 * self.span.thickness
        sound = (np.abs(excess) <= allowed) & (np.abs(drift) <= slack).all(axis=1)
        if not sound.all():
            i = int(sound.argmin())
            raise NumericalError(
                f"the row of source {i} at {show(sources[i])} failed its recheck: its sum is off "
                f"by {excess[i]:.2g} and its mean by {show(drift[i])}. Double precision cannot "
                "resolve the grid or its hull on the scale of theta there; move nearly "
                "coincident nodes apart, or leave the hull some margin"
            )


def _shortfall(index: int, source: Floats, distance: float, remedy: str) -> InputError:
    return InputError(
        f"the hull of the grid does not hold the reach of source {index} at {show(source)}: "
        f"it falls short by {distance:.6g}; {remedy}"
    )
