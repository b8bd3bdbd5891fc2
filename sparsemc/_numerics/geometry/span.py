"""The affine subspace that a set of points spans."""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import EPS, Floats


@dataclass(frozen=True)
class Span:
    """``origin + u @ basis``, with orthonormal rows in `basis`; the identity if it is everything.

    `thickness` is how far from it, along each axis, rounding alone can put a point.
    """

    origin: Floats
    basis: Floats
    thickness: Floats

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @property
    def is_everything(self) -> bool:
        return len(self.basis) == len(self.origin)

    def coordinates(self, points: Floats) -> Floats:
        return points if self.is_everything else (points - self.origin) @ self.basis.T

    def points(self, coordinates: Floats) -> Floats:
        return coordinates if self.is_everything else self.origin + coordinates @ self.basis


def widest_directions(offsets: Floats, least: float) -> tuple[Floats, Floats]:
    """Orthonormal rows, each towards the point furthest from those before, and those distances.

    Written without BLAS, whose threads spin after a call and would take the kernels' cores.
    """
    d = offsets.shape[1]
    axes, widths, rest = np.empty((0, d)), np.empty(0), offsets.T.copy()
    while len(axes) < d:
        far = rest[:, (rest * rest).sum(axis=0).argmax()]
        far = far - (axes @ far) @ axes
        if (width := np.linalg.norm(far)) <= least:
            break
        axes, widths = np.vstack([axes, far / width]), np.append(widths, width)
        rest -= axes[-1][:, None] * (axes[-1][:, None] * rest).sum(axis=0)
    return axes, widths


def affine_span(points: Floats, rounding: float = 64 * EPS) -> Span:
    """The span of points ``(N, d)``. Its dimension does not depend on the units of the axes."""
    d = points.shape[1]
    size = np.abs(points).max(axis=0)
    origin = points[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]
    unit = np.where(size > 0, size, 1.0)
    scaled = (points - origin) / unit
    axes = widest_directions(scaled, rounding)[0]
    if len(axes) == d:
        return Span(np.zeros(d), np.eye(d), np.zeros(d))
    # Gram-Schmidt, twice over. Unlike a QR, it lets no large axis leak into a small one.
    basis = np.empty((0, d))
    for row in axes * unit:
        for _ in range(2):
            row = row - (basis @ row) @ basis
            row /= np.linalg.norm(row)
        basis = np.vstack([basis, row])
    return Span(origin, basis, 1024 * EPS * size)
