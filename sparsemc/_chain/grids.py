"""Choosing the next grid: it must hold every reachable point, and be fine where the mass is."""

import math
from functools import cached_property
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import EPS, Floats
from sparsemc._base.errors import InputError
from sparsemc._chain.moves import Move
from sparsemc._chain.placement import Axis
from sparsemc._geometry.span import affine_span

_WEAK_CORRELATION = 0.25  # below this, the coordinate axes serve as well as the principal ones
_WEAK_IF_LOPSIDED = 0.8
_GRADED_ON_A_LINE, _GRADED = 1 / 3, 1 / 6
_MOST_TURNED = 3  # in more dimensions, only product grids are meshed quickly
_LARGEST = 1e100


def next_grid(move: Move, weights: Floats, size: int) -> Floats:
    """At most `size` nodes ``(M, d)`` for the law after a move from sources with these weights."""
    law = NextLaw(move, weights)
    if law.d == 0:
        return move.sources[:1]
    if size < (least := 2**law.d):
        raise InputError(f"size must be at least {least} in dimension {law.d}, not {size}")
    return law.span.points(law.grid(size))


class NextLaw:
    """The law after a move, in the coordinates of the subspace that it spans."""

    def __init__(self, move: Move, weights: Floats) -> None:
        sources, factor = move.sources, move.factor
        size = max(np.abs(sources).max(), np.abs(factor).max())
        if 0 < size < 1 / _LARGEST:
            raise InputError(f"the states are all below {1 / _LARGEST:g}; use a smaller unit")
        if not size < _LARGEST:
            raise InputError(
                f"the states that the noise can reach pass {_LARGEST:g}, since theta grows faster "
                "than the state; cap theta, or use fewer steps or a smaller radius"
            )
        tips = sources + factor.transpose(2, 0, 1)
        self.span = affine_span(np.concatenate([sources, *tips]), 256 * EPS)
        self.d, self.weights = self.span.dimension, weights
        self.move = move.mapped(self.span.coordinates(sources), self.span.basis)
        self._factor = self.span.basis @ factor

    def support(self, direction: Floats) -> float:
        """The largest reachable ``direction . x``, with a margin for rounding."""
        terms, reach = self.move.sources * direction, self.move.reach(direction[None])[:, 0]
        margin = 1e-12 * np.abs(reach) + 8 * EPS * np.abs(terms).sum(axis=1)
        return float((terms.sum(axis=1) + reach + margin).max())

    def axis(self, direction: Floats) -> Axis:
        scales = np.linalg.norm(direction @ self._factor, axis=1)
        low, high = -self.support(-direction), self.support(direction)
        return Axis((self.move.sources * direction).sum(axis=1), self.weights, scales, low, high)

    @cached_property
    def _covariance(self) -> Floats:
        weights, sources = self.weights, self.move.sources
        offsets = sources - np.einsum("n,ni->i", weights, sources)
        before: Floats = np.einsum("n,ni,nj->ij", weights, offsets, offsets)
        return np.asarray(before + np.einsum("n,niq,njq->ij", weights, self._factor, self._factor))

    @property
    def _lopsided(self) -> bool:
        """Whether the coordinates spread so differently that Euclid's distance ignores one."""
        return bool(self._covariance.diagonal().max() > 9 * self._covariance.diagonal().min())

    def principal_axes(self) -> Floats | None:
        """Orthonormal rows, or None if the coordinates are too weakly correlated to need them."""
        deviations = np.sqrt(self._covariance.diagonal())
        most = _WEAK_IF_LOPSIDED if self._lopsided else _WEAK_CORRELATION
        weak = np.abs(np.triu(self._covariance, 1)) <= most * np.outer(deviations, deviations)
        return None if weak.all() else np.linalg.eigh(self._covariance)[1].T

    def lines(self, frame: Floats, size: int, graded: float, extra: int = 0) -> list[Floats]:
        """Nodes along each row of `frame`: at most `size` in product, and `extra` more on each."""
        counts = [math.floor(size ** (1 / self.d) + 1e-9)] * self.d
        for i in range(self.d):
            counts[i] += math.prod(counts) // counts[i] * (counts[i] + 1) <= size
        return [self.axis(u).nodes(n + extra, graded) for u, n in zip(frame, counts, strict=True)]

    def grid(self, size: int) -> Floats:
        frame = self.principal_axes() if 1 < self.d <= _MOST_TURNED else None
        if frame is None and self.d == _MOST_TURNED:  # a product would spend most nodes on its hull
            frame = np.eye(self.d)
        if frame is not None and (grid := self._turned_grid(frame, size)) is not None:
            return grid
        graded = _GRADED if self.d > 1 else _GRADED_ON_A_LINE
        return product_grid(self.lines(np.eye(self.d), size, graded))

    def _turned_grid(self, frame: Floats, size: int) -> Floats | None:
        """A staggered lattice on the principal axes, so that thin directions are resolved too.

        Its hull is the turned bounding box cut by the upright one. The turned box alone would
        take prices below 0, and would grow needlessly at each step. But if the law is
        lopsided, the corners of that cut would be Delaunay neighbours of nodes in the very middle.
        """
        normals = frame if self._lopsided else np.vstack([frame, np.eye(self.d)])
        normals = np.vstack([normals, -normals])
        levels = np.array([self.support(normal) for normal in normals])
        corners = _corners(normals, levels)
        if 4 * len(corners) > size:
            return None
        axes = [self.axis(direction) for direction in frame]
        grid, count = corners, math.floor(((size - len(corners)) / 2) ** (1 / self.d))
        for inner in range(count, 3 * count):
            lines = [axis.nodes(2 * inner + 2, _GRADED)[1:-1] for axis in axes]
            lattice = np.vstack([product_grid([line[odd::2] for line in lines]) for odd in (0, 1)])
            points = np.einsum("ni,ij->nj", lattice, frame)
            points = points[(np.einsum("nj,fj->nf", points, normals) < levels).all(axis=1)]
            if len(points) + len(corners) > size:
                break
            grid = np.vstack([corners, points])
        return grid


def product_grid(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _corners(normals: Floats, levels: Floats) -> Floats:
    """The vertices of ``normals @ x <= levels``, pushed out a little so that it stays inside."""
    subsets = np.array(list(combinations(range(len(normals)), normals.shape[1])))
    subsets = subsets[np.abs(np.linalg.det(normals[subsets])) > 1e-12]
    points = np.linalg.solve(normals[subsets], levels[subsets][:, :, None])[:, :, 0]
    slack = 1e-13 * (np.abs(points) @ np.abs(normals).T + np.abs(levels))
    points = points[(points @ normals.T <= levels + slack).all(axis=1)]
    apart = (np.abs(points[:, None] - points) > 1e-13 * np.abs(points).max(axis=0)).any(axis=2)
    points = points[~np.tril(~apart, -1).any(axis=1)]
    pushed: Floats = points + 1e-11 * (points - points.mean(axis=0))
    return pushed
