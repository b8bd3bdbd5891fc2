"""For each source, the coordinates in which its noise is standard."""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._base.jit import fused, inline


class Frames(NamedTuple):
    """With ``theta = U S V'``, the first `ranks` rows of a frame are those of ``S^-1 U'``.

    The other rows are the directions in which the noise does not move, much magnified, so that
    the unit ball is a thin slab around the slice that the noise lives on. Because the axes are
    the singular directions, each coordinate keeps its own accuracy at any condition number.
    """

    matrices: Floats
    ranks: Ints
    magnification: Floats

    def rotations(self, theta: Floats) -> Floats:
        """V', completed to shape ``(N, q, q)``: from the noise to the whitened coordinates."""
        moving = np.arange(theta.shape[1]) < self.ranks[:, None]
        rows = (self.matrices @ theta) * moving[:, :, None]
        full, triangle = np.linalg.qr(rows.transpose(0, 2, 1), mode="complete")
        signs = np.where(np.diagonal(triangle, axis1=1, axis2=2) < 0, -1.0, 1.0)
        full[:, :, : signs.shape[1]] *= signs[:, None]
        return full.transpose(0, 2, 1)


def whitening_frames(sources: Floats, theta: Floats, radius: float, inward: Floats) -> Frames:
    """`inward` is a point well inside the hull; slices along the hull take its side."""
    count, d, q = theta.shape
    frames = Frames(np.empty((count, d, d)), np.empty(count, np.int64), np.empty(count))
    _frames(sources, np.ascontiguousarray(theta), radius, inward, np.empty((d, d + q + 1)), *frames)
    return frames


@inline
def _rotate(work: Floats, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(work.shape[1]):
        work[i, k], work[j, k] = (
            cos * work[i, k] + sin * work[j, k],
            cos * work[j, k] - sin * work[i, k],
        )


@inline
def _dot(work: Floats, i: int, j: int) -> float:
    total = 0.0
    for k in range(len(work), work.shape[1] - 1):
        total += work[i, k] * work[j, k]
    return total


@fused
def _frames(
    sources: Floats,
    theta: Floats,
    radius: float,
    inward: Floats,
    work: Floats,
    matrices: Floats,
    ranks: Ints,
    magnification: Floats,
) -> None:
    """Jacobi rotations of ``[I | theta | inward - source]``, until theta's rows are orthogonal."""
    count, d, q = theta.shape
    for n in range(count):
        size = 0.0
        for i in range(d):
            size = max(size, abs(sources[n, i]))
            for k in range(d + q):
                work[i, k] = theta[n, i, k - d] if k >= d else i == k
            work[i, d + q] = inward[i] - sources[n, i]
        for _ in range(3 * d * d):
            turned = False
            for i in range(d):
                for j in range(i + 1, d):
                    first, second, cross = _dot(work, i, i), _dot(work, j, j), _dot(work, i, j)
                    if abs(cross) > EPS * math.sqrt(first * second) or second > first:
                        angle = 0.5 * math.atan2(2 * cross, first - second)
                        _rotate(work, i, j, math.cos(angle), math.sin(angle))
                        turned = turned or second > EPS**2 * first
            if not turned:
                break
        top, rank = math.sqrt(_dot(work, 0, 0)), 0
        # A direction that moves the point by less than its rounding error counts as still.
        least = max(8 * EPS * top, EPS * size / radius + 1e-40)
        while rank < min(d, q) and math.sqrt(_dot(work, rank, rank)) > least:
            rank += 1
        ranks[n], magnification[n] = rank, 1 / (1e-9 * top + 1e-13 * size / radius + 1e-40)
        # The first still direction points inwards, and the plane of the other holds `inward`.
        if d - rank == 2:
            angle = math.atan2(work[d - 1, d + q], work[rank, d + q])
            _rotate(work, rank, d - 1, math.cos(angle), math.sin(angle))
        for i in range(d):
            factor = math.copysign(magnification[n], work[i, d + q])
            factor = 1 / math.sqrt(_dot(work, i, i)) if i < rank else factor
            for k in range(d):
                matrices[n, i, k] = factor * work[i, k]
