"""Choosing the next grid: it must hold every reachable point, and be fine where the mass is."""

import math
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import EPS, Floats
from sparsemc._base.errors import InputError
from sparsemc._chain.placement import Axis
from sparsemc._geometry.span import affine_span
from sparsemc._noise.base import Noise

_WEAK_CORRELATION = 0.25  # below this, the coordinate axes serve as well as the principal ones
_GRADED_ON_A_LINE, _GRADED = 1 / 3, 1 / 6
_LARGEST = 1e100


def next_grid(sources: Floats, weights: Floats, theta: Floats, noise: Noise, size: int) -> Floats:
    """At most `size` nodes ``(M, d)`` for the law of ``sources + theta Z'``."""
    if max(np.abs(sources).max(), np.abs(theta).max()) > _LARGEST:
        raise InputError(
            f"the states that the noise can reach pass {_LARGEST:g}, since theta grows faster "
            "than the state; cap theta, or use fewer steps or a smaller radius"
        )
    values, vectors = np.linalg.eigh(noise._covariance(theta.shape[2]))
    factor = theta @ (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0)))
    tips = sources[:, None, :] + factor.transpose(0, 2, 1)
    span = affine_span(np.concatenate([sources, *tips.transpose(1, 0, 2)]), 256 * EPS)
    if span.dimension == 0:
        return sources[:1]
    if size <= 2**span.dimension - (span.dimension == 1):
        least = 2**span.dimension + (span.dimension > 1)
        raise InputError(f"size must be at least {least} in dimension {span.dimension}, not {size}")
    step = _Step(span.coordinates(sources), weights, span.basis @ theta, span.basis @ factor, noise)
    return span.points(step.grid(size))


class _Step:
    """The next law, in the coordinates of the subspace that it spans."""

    def __init__(
        self, sources: Floats, weights: Floats, theta: Floats, factor: Floats, noise: Noise
    ) -> None:
        self.sources, self.weights, self.theta, self.noise = sources, weights, theta, noise
        self.factor = factor  # theta, times a square root of the noise's covariance
        self.d = sources.shape[1]

    def support(self, direction: Floats) -> float:
        """The largest reachable ``direction . x``, with a margin for rounding."""
        terms, reach = self.sources * direction, self.noise._reach(direction @ self.theta)
        margin = 1e-12 * reach + 8 * EPS * np.abs(terms).sum(axis=1)
        return float((terms.sum(axis=1) + reach + margin).max())

    def axis(self, direction: Floats) -> Axis:
        scales = np.linalg.norm(direction @ self.factor, axis=1)
        low, high = -self.support(-direction), self.support(direction)
        return Axis((self.sources * direction).sum(axis=1), self.weights, scales, low, high)

    def grid(self, size: int) -> Floats:
        if self.d == 1:
            return self.axis(np.ones(1)).nodes(size, _GRADED_ON_A_LINE)[:, None]
        offsets = self.sources - np.einsum("n,ni->i", self.weights, self.sources)
        covariance = np.einsum("n,ni,nj->ij", self.weights, offsets, offsets)
        covariance += np.einsum("n,niq,njq->ij", self.weights, self.factor, self.factor)
        deviations = np.sqrt(np.diag(covariance))
        if (np.abs(np.triu(covariance, 1)) > _WEAK_CORRELATION * np.outer(*[deviations] * 2)).any():
            grid = self._turned_grid(np.linalg.eigh(covariance)[1].T, size)
            if grid is not None:
                return grid
        counts = [math.floor(size ** (1 / self.d) + 1e-9)] * self.d
        for i in range(self.d):
            counts[i] += math.prod(counts) // counts[i] * (counts[i] + 1) <= size
        axes = zip(np.eye(self.d), counts, strict=True)
        return _product([self.axis(unit).nodes(count, _GRADED) for unit, count in axes])

    def _turned_grid(self, frame: Floats, size: int) -> Floats | None:
        """A staggered lattice on the principal axes, so that thin directions are resolved too.

        Its hull is the turned bounding box cut by the upright one. The turned box alone would
        take prices below 0, and would grow needlessly at each step.
        """
        normals = np.vstack([frame, -frame, np.eye(self.d), -np.eye(self.d)])
        levels = np.array([self.support(normal) for normal in normals])
        corners = _corners(normals, levels)
        if 4 * len(corners) > size:
            return None
        axes = [self.axis(direction) for direction in frame]
        grid, count = corners, math.floor(((size - len(corners)) / 2) ** (1 / self.d))
        for inner in range(count, 3 * count):
            lines = [axis.nodes(2 * inner + 2, _GRADED)[1:-1] for axis in axes]
            lattice = np.vstack([_product([line[odd::2] for line in lines]) for odd in (0, 1)])
            points = np.einsum("ni,ij->nj", lattice, frame)
            points = points[(np.einsum("nj,fj->nf", points, normals) < levels).all(axis=1)]
            if len(points) + len(corners) > size:
                break
            grid = np.vstack([corners, points])
        return grid


def _product(axes: list[Floats]) -> Floats:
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
