"""For each source, the coordinates in which its noise is standard normal.

The law of ``source + theta Z`` is whitened by the singular value decomposition ``theta = U S V'``.
It is found by the one-sided Jacobi method, which gives small singular values to high relative
accuracy (Demmel and Veselic, "Jacobi's method is more accurate than QR", 1992). A direction in
which the noise does not move the point is *still*.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._base.jit import fused, inline

# The slab around a slice is this thick, as a share of the noise's reach and of the source's size.
# Both are empirical: far above rounding error, and small enough that the slab meets few cells.
_SLAB_OF_NOISE = 1e-9
_SLAB_OF_SOURCE = 1e-13
_LEAST_SINGULAR_RATIO = 8 * EPS  # a singular value this far below the largest is only rounding
_TINY = 1e-40  # keeps scales positive where the source and theta are both 0


class WhiteningFrames(NamedTuple):
    """A matrix for each source, whose first `ranks` rows are those of ``S^-1 U'``.

    The other rows are the still directions times `magnification`, so that the ball is a thin slab
    around the slice that the noise lives on. Because the axes are the singular directions, each
    coordinate keeps its own accuracy at any condition number.
    """

    matrices: Floats
    ranks: Ints
    magnification: Floats

    def subset(self, chosen: Bools) -> "WhiteningFrames":
        return WhiteningFrames(
            self.matrices[chosen], self.ranks[chosen], self.magnification[chosen]
        )

    def rotations(self, theta: Floats) -> Floats:
        """V', completed to shape ``(N, q, q)``: from the noise to the whitened coordinates."""
        moving = np.arange(theta.shape[1]) < self.ranks[:, None]
        rows = (self.matrices @ theta) * moving[:, :, None]
        completed, triangle = np.linalg.qr(rows.transpose(0, 2, 1), mode="complete")
        # The QR factorisation may have reversed some of the given rows.
        signs = np.where(np.diagonal(triangle, axis1=1, axis2=2) < 0, -1.0, 1.0)
        completed[:, :, : signs.shape[1]] *= signs[:, None]
        return completed.transpose(0, 2, 1)


def whitening_frames(
    sources: Floats, theta: Floats, radius: float, inside: Floats
) -> WhiteningFrames:
    """The frames of sources ``(N, d)`` with `theta` ``(N, d, q)``.

    `inside` is a point well inside the hull. The still directions point towards it, so that a
    slice that runs along the hull belongs to the cells within.
    """
    count, d, q = theta.shape
    frames = WhiteningFrames(np.empty((count, d, d)), np.empty(count, np.int64), np.empty(count))
    work = np.empty((d, d + q + 1))
    _fill_frames(sources, np.ascontiguousarray(theta), radius, inside, work, *frames)
    return frames


@fused
def _fill_frames(
    sources: Floats,
    theta: Floats,
    radius: float,
    inside: Floats,
    work: Floats,
    matrices: Floats,
    ranks: Ints,
    magnification: Floats,
) -> None:
    """`work` starts as ``[I | theta | inside - source]``, and rotations multiply it by U'."""
    count, d, q = theta.shape
    inward = d + q  # the last column
    for n in range(count):
        size = 0.0
        for i in range(d):
            size = max(size, abs(sources[n, i]))
            for k in range(d):
                work[i, k] = 1.0 if i == k else 0.0
            for k in range(q):
                work[i, d + k] = theta[n, i, k]
            work[i, inward] = inside[i] - sources[n, i]
        _orthogonalise_rows(work)

        largest = math.sqrt(_theta_dot(work, 0, 0))
        # A direction that moves the point by less than its rounding error counts as still.
        least = max(_LEAST_SINGULAR_RATIO * largest, EPS * size / radius + _TINY)
        rank = 0
        while rank < min(d, q) and math.sqrt(_theta_dot(work, rank, rank)) > least:
            rank += 1
        ranks[n] = rank
        magnification[n] = 1 / (_SLAB_OF_NOISE * largest + _SLAB_OF_SOURCE * size / radius + _TINY)

        if d - rank == 2:
            # Turn the first still direction towards `inside`, and the second square to it.
            _rotate(work, rank, d - 1, math.atan2(work[d - 1, inward], work[rank, inward]))
        for i in range(d):
            if i < rank:
                factor = 1 / math.sqrt(_theta_dot(work, i, i))
            else:
                factor = math.copysign(magnification[n], work[i, inward])
            for k in range(d):
                matrices[n, i, k] = factor * work[i, k]


@inline
def _orthogonalise_rows(work: Floats) -> None:
    """Rotate pairs of rows until those of theta are orthogonal, with the longest first."""
    d = len(work)
    for _ in range(3 * d * d):  # a limit on the sweeps, of which a few are usually enough
        changed = False
        for i in range(d):
            for j in range(i + 1, d):
                first = _theta_dot(work, i, i)
                second = _theta_dot(work, j, j)
                cross = _theta_dot(work, i, j)
                if abs(cross) > EPS * math.sqrt(first * second) or second > first:
                    _rotate(work, i, j, 0.5 * math.atan2(2 * cross, first - second))
                    # A row that is only rounding noise never becomes orthogonal.
                    changed = changed or second > EPS**2 * first
        if not changed:
            break


@inline
def _rotate(work: Floats, i: int, j: int, angle: float) -> None:
    """A Givens rotation of rows i and j."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    for k in range(work.shape[1]):
        new_i = cos * work[i, k] + sin * work[j, k]
        new_j = cos * work[j, k] - sin * work[i, k]
        work[i, k] = new_i
        work[j, k] = new_j


@inline
def _theta_dot(work: Floats, i: int, j: int) -> float:
    """The inner product of rows i and j, over the columns that hold theta."""
    total = 0.0
    for k in range(len(work), work.shape[1] - 1):
        total += work[i, k] * work[j, k]
    return total
