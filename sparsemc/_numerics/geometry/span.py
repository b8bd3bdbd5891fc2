"""The affine subspace that a set of points spans.

Its dimension is found by Gram-Schmidt orthogonalisation with pivoting: each new direction points
to the point that is furthest from the subspace so far, until what is left is rounding error.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import EPS, Floats

# Both are relative to the size of an axis, and empirical. A direction narrower than the first is
# rounding error. The second is wider, so that points computed from the same data stay within it.
_LEAST_WIDTH = 64 * EPS
_THICKNESS = 1024 * EPS


@dataclass(frozen=True)
class Span:
    """The points ``origin + u @ basis``, where `basis` has orthonormal rows.

    If the span is the whole space, u is the point itself. `thickness` is how far from the span,
    along each axis, rounding alone can put a point.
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
        """The u of each point's projection on the span."""
        return points if self.is_everything else (points - self.origin) @ self.basis.T

    def points(self, coordinates: Floats) -> Floats:
        """The point that has each u."""
        return coordinates if self.is_everything else self.origin + coordinates @ self.basis


def widest_directions(offsets: Floats, least: float) -> tuple[Floats, Floats]:
    """Orthonormal rows, each towards the point furthest from those before, and those distances.

    The search stops at a distance of `least`. It makes no large call to BLAS, whose threads spin
    afterwards and would take the kernels' cores.
    """
    d = offsets.shape[1]
    axes = np.empty((0, d))
    widths = np.empty(0)
    residuals = offsets.T.copy()
    while len(axes) < d:
        furthest = residuals[:, (residuals * residuals).sum(axis=0).argmax()]
        furthest = furthest - (axes @ furthest) @ axes
        width = np.linalg.norm(furthest)
        if width <= least:
            break
        axis = furthest / width
        axes = np.vstack([axes, axis])
        widths = np.append(widths, width)
        residuals -= axis[:, None] * (axis[:, None] * residuals).sum(axis=0)
    return axes, widths


def affine_span(points: Floats, rounding: float = _LEAST_WIDTH) -> Span:
    """The span of points ``(N, d)``. Its dimension does not depend on the units of the axes."""
    d = points.shape[1]
    size = np.abs(points).max(axis=0)
    unit = np.where(size > 0, size, 1.0)
    most_central = np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()
    origin = points[most_central]
    axes, _ = widest_directions((points - origin) / unit, rounding)
    if len(axes) == d:
        return Span(np.zeros(d), np.eye(d), np.zeros(d))
    return Span(origin, _orthonormalised(axes * unit), _THICKNESS * size)


def _orthonormalised(rows: Floats) -> Floats:
    """Gram-Schmidt, twice over. Unlike reflections, it leaks no large axis into a small one."""
    basis = np.empty((0, rows.shape[1]))
    for row in rows:
        for _ in range(2):
            row = row - (basis @ row) @ basis
            row /= np.linalg.norm(row)
        basis = np.vstack([basis, row])
    return basis
