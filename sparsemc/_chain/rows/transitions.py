"""Transition matrices: ``P[i, j] = E hat_j(x_i + theta_i Z')`` on the Delaunay mesh of a grid."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Ints, Sparse, as_columns, show
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._chain.rows.moments import row_defects
from sparsemc._chain.rows.moves import LinearMove, Move
from sparsemc._laws.noise.convert import NoiseLike, as_noise
from sparsemc._numerics.geometry.mesh import Mesh, check_distinct
from sparsemc._numerics.geometry.span import affine_span

TOLERANCE = 1e-11  # of a row's sum, and of its mean relative to the grid's extent
_MOST_INPUT_ROUNDING = 1e-8  # the most that is added to it for sources far from the origin
_NODE_ROUNDING = 1e-12  # a mean may also be off by this share of the largest node
_REACH_ROUNDING = 8 * EPS
_CHUNK = 1 << 14  # numbers that are worked on at once, to keep temporaries small
_HULL_MARGIN = 1e-9  # a shrunk move stops short of the hull by this share, against rounding
_LEAST_FACTOR = 1e-4  # a move that must shrink more is on the hull but for rounding, and stays put


def transition_matrix(
    sources: ArrayLike, theta: ArrayLike, grid: ArrayLike, noise: NoiseLike
) -> Sparse:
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
    sources = checks.points(sources, "sources")
    grid = checks.points(grid, "grid")
    values = checks.coefficients(theta, sources, "theta")
    for name, array in ("sources", sources), ("theta", values), ("grid", grid):
        checks.moderate(array, name)
    sources = as_columns(sources)
    grid = as_columns(grid)
    if sources.shape[1] != grid.shape[1]:
        raise InputError(
            f"sources have dimension {sources.shape[1]} and the grid {grid.shape[1]}; "
            "they must agree"
        )
    return Target(grid).rows(LinearMove(sources, values, as_noise(noise)))


class Target:
    """A grid ``(M, d)``, meshed once within the subspace that it spans."""

    def __init__(self, grid: Floats) -> None:
        self.grid = grid
        self.span = affine_span(grid)
        points = self.span.coordinates(grid)
        order = check_distinct(points if self.span.dimension else 0 * grid, grid)
        unsorted = self.span.dimension == 1 and (np.diff(order) != 1).any()
        self._order: Ints | None = order if unsorted else None
        self.mesh = Mesh(points[order] if unsorted else points) if self.span.dimension else None

    def rows(self, move: Move) -> Sparse:
        """The rechecked matrix of a move that must stay in the hull."""
        self.check_holds(move)
        if self.mesh is None:
            return csr_array(np.ones((len(move.sources), 1)))
        matrix = self._local(self.mesh, move).rows(self.mesh)
        if self._order is not None:
            for start in range(0, matrix.nnz, _CHUNK):
                part = matrix.indices[start : start + _CHUNK]
                part[:] = self._order[part]
            matrix.has_sorted_indices = False
            matrix.sort_indices()
        self._recheck(matrix, move)
        return matrix

    def check_holds(self, move: Move) -> None:
        """Refuse a move that leaves the hull, naming the source and the shortfall."""
        self._check_span(move)
        if self.mesh is None:
            return
        for start, reach, room, lengths in self._margins(self.mesh, self._local(self.mesh, move)):
            short = (reach * (1 - _REACH_ROUNDING) - room) / lengths
            if (short > 0).any():
                i = int((short > 0).any(axis=1).argmax())
                remedy = "extend the grid that far, or use a noise of smaller reach"
                raise _shortfall(start + i, move.sources[start + i], short[i].max(), remedy)

    def headroom(self, move: Move) -> Floats:
        """For each source, how many times its move the hull could hold."""
        assert self.mesh is not None
        ratios = [
            np.divide(room, reach, out=np.full_like(reach, np.inf), where=reach > 0).min(axis=1)
            for _, reach, room, _ in self._margins(self.mesh, self._local(self.mesh, move))
        ]
        return np.concatenate(ratios).clip(min=0)

    def shrinkage(self, move: Move) -> Floats:
        """For each source, the factor from 0 to 1 by which its move fits in the hull."""
        if self.mesh is None:
            return np.ones(len(move.sources))
        headroom = self.headroom(move)
        factors = np.where(headroom >= 1, 1.0, headroom * (1 - _HULL_MARGIN))
        return np.where(factors > _LEAST_FACTOR, factors, 0.0)

    def _local(self, mesh: Mesh, move: Move) -> Move:
        x = np.ascontiguousarray(self.span.coordinates(move.sources) / mesh.unit)
        return move.mapped(x, self.span.basis / mesh.unit[:, None])

    def _margins(self, mesh: Mesh, local: Move) -> Iterator[tuple[int, Floats, Floats, Floats]]:
        """By chunks: the first row; the reach and the room towards each facet; their units."""
        normals, levels = mesh.hull
        lengths = np.linalg.norm(normals / mesh.unit, axis=1)
        sizes = (
            np.abs(levels) if mesh.dimension == 1 else np.abs(normals) @ np.abs(mesh.nodes).max(0)
        )
        levels = levels + 4 * EPS * sizes + np.linalg.norm(self.span.thickness) * lengths
        step = max(1, _CHUNK // len(normals))
        for start in range(0, len(local.sources), step):
            rows = slice(start, start + step)
            yield (
                start,
                local.reach(normals, rows),
                levels - local.sources[rows] @ normals.T,
                lengths,
            )

    def _check_span(self, move: Move) -> None:
        if self.span.is_everything:
            return
        away = np.eye(self.grid.shape[1]) - self.span.basis.T @ self.span.basis
        reach = np.maximum(move.reach(away), move.reach(-away))
        off = np.abs((move.sources - self.span.origin) @ away) + reach
        outside = (off > np.abs(away) @ self.span.thickness + self.span.thickness).any(axis=1)
        if outside.any():
            i = int(outside.argmax())
            remedy = (
                f"the grid spans only {self.span.dimension} of {len(away)} dimensions: widen it"
            )
            raise _shortfall(i, move.sources[i], float(np.linalg.norm(off[i])), remedy)

    def _recheck(self, matrix: Sparse, move: Move) -> None:
        sources = move.sources
        excess, drift = row_defects(matrix, sources, self.grid)
        size = np.abs(self.grid).max(axis=0)
        extent = np.ptp(self.grid, axis=0)
        # Far from the origin the inputs themselves have fewer digits, on the scale of the noise.
        moves = np.abs(move.factor).max(axis=2)
        lost = 16 * EPS * (np.abs(sources) / np.where(moves > 0, moves, np.inf)).max(axis=1)
        allowed = TOLERANCE + np.minimum(lost, _MOST_INPUT_ROUNDING)
        slack = allowed[:, None] * extent + _NODE_ROUNDING * size + 2 * self.span.thickness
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
