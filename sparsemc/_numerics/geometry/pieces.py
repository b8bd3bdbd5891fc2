"""Cutting simplices by planes, while remembering where in its cell each piece lies."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints, sums_by
from sparsemc._base.jit import kernel


class Pieces(NamedTuple):
    """Simplices in k dimensions, each within the cell numbered by `owners`.

    A vertex holds its k coordinates, and then its barycentric weights in that cell.
    """

    vertices: Floats
    owners: Ints
    k: int

    @classmethod
    def whole(cls, z: Floats) -> "Pieces":
        count, width, k = z.shape
        weights = np.broadcast_to(np.eye(width), (count, width, width))
        return cls(np.concatenate([z, weights], axis=2), np.arange(count), k)

    @property
    def z(self) -> Floats:
        return self.vertices[:, :, : self.k]

    def clip(self, levels: Floats) -> "Pieces":
        """The parts where an affine function, with these values at the vertices, is positive."""
        vertices, parents = _cut(np.ascontiguousarray(self.vertices), levels, False, -1, 0.0)
        return Pieces(vertices, self.owners[parents], self.k)

    def within(self, axis: int, half: float) -> "Pieces":
        """The parts where one coordinate is in ``[-half, half]``.

        The new vertices get that coordinate exactly, however far away the old ones were.
        """
        pieces = self
        for wall in (-half, half):
            levels = half - np.sign(wall) * pieces.z[:, :, axis]
            vertices, parents = _cut(
                np.ascontiguousarray(pieces.vertices), levels, False, axis, wall
            )
            pieces = Pieces(vertices, pieces.owners[parents], self.k)
        return pieces

    def section(self, levels: Floats) -> "Pieces":
        """Where the last coordinate, given as `levels`, is zero; that coordinate is dropped.

        A facet that lies in the plane belongs to the simplex on its positive side. Only the signs
        at the vertices decide, so the sections of a mesh neither overlap nor leave gaps.
        """
        vertices, parents = _cut(np.ascontiguousarray(self.vertices), levels, True, -1, 0.0)
        return Pieces(np.delete(vertices, self.k - 1, axis=2), self.owners[parents], self.k - 1)

    def extrude(self, half: float) -> "Pieces":
        """The prisms over the pieces, with a new last coordinate in ``[-half, half]``."""
        width = self.vertices.shape[1]
        floor, roof = (np.insert(self.vertices, self.k, side, axis=2) for side in (-half, half))
        stairs = [np.concatenate([floor[:, : j + 1], roof[:, j:]], axis=1) for j in range(width)]
        return Pieces(np.concatenate(stairs), np.tile(self.owners, width), self.k + 1)

    def spread(self, weights: Floats, cells: int) -> Floats:
        """Pass weights on the pieces' vertices to the vertices of their cells."""
        shares = np.einsum("pv,pvw->pw", weights, self.vertices[:, :, self.k :])
        return sums_by(self.owners, shares, cells)


@kernel
def _cut(
    vertices: Floats, levels: Floats, section: bool, axis: int, wall: float
) -> tuple[Floats, Ints]:
    """Split each simplex along an edge that crosses the plane, until none does."""
    count, corners, width = vertices.shape
    room = 0
    for c in range(count):
        above, below = 0, 0
        for j in range(corners):
            above, below = above + (levels[c, j] > 0), below + (levels[c, j] < 0)
        room += (2 ** (above + below - 2) if below else 1) if above else 0
    out, parents = np.empty((room, corners - section, width)), np.empty(room, np.int64)
    stack, signs = np.empty((corners + 1, corners, width)), np.empty((corners + 1, corners))
    end = 0
    for c in range(count):
        top = 0
        for j in range(corners):
            signs[0, j] = levels[c, j]
            for i in range(width):
                stack[0, j, i] = vertices[c, j, i]
        while top >= 0:
            up, down, above = -1, -1, 0
            for j in range(corners):
                up, above = (j, above + 1) if signs[top, j] > 0 else (up, above)
                down = j if signs[top, j] < 0 else down
            if up >= 0 and down >= 0:
                gap = signs[top, up] - signs[top, down]
                to_up, to_down = -signs[top, down] / gap, signs[top, up] / gap
                for j in range(corners):
                    signs[top + 1, j] = signs[top, j]
                    for i in range(width):
                        stack[top + 1, j, i] = stack[top, j, i]
                for i in range(width):
                    crossing = to_up * stack[top, up, i] + to_down * stack[top, down, i]
                    stack[top, up, i] = stack[top + 1, down, i] = wall if i == axis else crossing
                signs[top, up] = signs[top + 1, down] = 0.0
                top += 1
                continue
            if up >= 0 and not (section and above > 1):
                for j in range(corners - section):
                    for i in range(width):
                        out[end, j, i] = stack[top, j + (section and j >= up), i]
                parents[end] = c
                end += 1
            top -= 1
    return out[:end], parents[:end]
