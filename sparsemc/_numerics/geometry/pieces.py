"""Cutting simplices by planes, while remembering where in its cell each piece lies.

A plane is given by its *levels*: the values at the vertices of an affine function that is 0 on it.
A simplex is bisected at a point where one of its edges crosses the plane, and so are the two
halves, until every piece is on one side.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints, sums_by
from sparsemc._base.jit import kernel, lanewise

_NO_AXIS = -1


class SimplexPieces(NamedTuple):
    """Simplices of one `dimension`, each within the cell that `owners` gives.

    A vertex holds its coordinates, and then its barycentric weights in that cell.
    """

    vertices: Floats
    owners: Ints
    dimension: int

    @classmethod
    def whole(cls, z: Floats) -> "SimplexPieces":
        """The cells with vertices ``(n, k + 1, k)``, each as one piece."""
        count, corners, dimension = z.shape
        barycentric = np.broadcast_to(np.eye(corners), (count, corners, corners))
        return cls(np.concatenate([z, barycentric], axis=2), np.arange(count), dimension)

    @property
    def z(self) -> Floats:
        """The coordinates of the vertices."""
        return self.vertices[:, :, : self.dimension]

    def clip(self, levels: Floats, axis: int = _NO_AXIS, wall: float = 0.0) -> "SimplexPieces":
        """The parts where the level is positive.

        If the plane is where the coordinate `axis` equals `wall`, say so. The new vertices then
        get that coordinate exactly, however far away the old ones were.
        """
        vertices, parents = _cut(np.ascontiguousarray(self.vertices), levels, False, axis, wall)
        return SimplexPieces(vertices, self.owners[parents], self.dimension)

    def clip_to_slab(self, axis: int, half_width: float) -> "SimplexPieces":
        """The parts where one coordinate is in ``[-half_width, half_width]``."""
        above = self.clip(half_width + self.z[:, :, axis], axis, -half_width)
        return above.clip(half_width - above.z[:, :, axis], axis, half_width)

    def section(self, levels: Floats) -> "SimplexPieces":
        """The sections where the last coordinate, given as `levels`, is 0. It is then dropped.

        A facet that lies in the plane belongs to the simplex on its positive side. Only the signs
        at the vertices decide, so the sections of a mesh neither overlap nor leave gaps.
        """
        vertices, parents = _cut(np.ascontiguousarray(self.vertices), levels, True, _NO_AXIS, 0.0)
        vertices = np.delete(vertices, self.dimension - 1, axis=2)
        return SimplexPieces(vertices, self.owners[parents], self.dimension - 1)

    def extrude(self, half_width: float) -> "SimplexPieces":
        """The prisms over the pieces, with a new last coordinate in ``[-half_width, half_width]``.

        Each prism is split into simplices by the staircase triangulation.
        """
        corners = self.vertices.shape[1]
        floor = np.insert(self.vertices, self.dimension, -half_width, axis=2)
        roof = np.insert(self.vertices, self.dimension, half_width, axis=2)
        stairs = [np.concatenate([floor[:, : j + 1], roof[:, j:]], axis=1) for j in range(corners)]
        owners = np.tile(self.owners, corners)
        return SimplexPieces(np.concatenate(stairs), owners, self.dimension + 1)

    def to_cell_weights(self, weights: Floats, cells: int) -> Floats:
        """Pass weights on the pieces' vertices to the vertices of their cells."""
        shares = np.einsum("pv,pvw->pw", weights, self.vertices[:, :, self.dimension :])
        return sums_by(self.owners, shares, cells)


@kernel
def _cut(
    vertices: Floats, levels: Floats, section: bool, axis: int, wall: float
) -> tuple[Floats, Ints]:
    """The pieces on the positive side, and the simplex that each came from.

    With `section`, they are those pieces' facets in the plane, which have one vertex fewer.
    """
    count, corners, width = vertices.shape
    room = _most_pieces(levels)
    out = np.empty((room, corners - section, width))
    parents = np.empty(room, np.int64)
    # A stack of the pieces that are still to be examined.
    stack = np.empty((corners + 1, corners, width))
    stack_levels = np.empty((corners + 1, corners))
    end = 0
    for parent in range(count):
        top = 0
        _copy_piece(vertices, levels, parent, stack, stack_levels, top)
        while top >= 0:
            above, below, count_above = _classify(stack_levels, top)
            if above >= 0 and below >= 0:
                _bisect(stack, stack_levels, top, above, below, axis, wall)
                top += 1
                continue
            is_wanted = count_above == 1 if section else count_above > 0
            if is_wanted:
                for j in range(corners - section):
                    vertex = j + 1 if section and j >= above else j
                    for i in range(width):
                        out[end, j, i] = stack[top, vertex, i]
                parents[end] = parent
                end += 1
            top -= 1
    return out[:end], parents[:end]


@lanewise
def _most_pieces(levels: Floats) -> int:
    """A bound on the number of pieces on the positive side, of all the simplices together."""
    total = 0
    for simplex in range(len(levels)):
        above = 0
        below = 0
        for j in range(levels.shape[1]):
            above += levels[simplex, j] > 0
            below += levels[simplex, j] < 0
        if above:
            total += 2 ** (above + below - 2) if below else 1
    return total


@lanewise
def _classify(levels: Floats, piece: int) -> tuple[int, int, int]:
    """A vertex above the plane and one below it, or -1 for none, and how many are above."""
    above = -1
    below = -1
    count_above = 0
    for j in range(levels.shape[1]):
        if levels[piece, j] > 0:
            above = j
            count_above += 1
        if levels[piece, j] < 0:
            below = j
    return above, below, count_above


@lanewise
def _copy_piece(
    vertices: Floats, levels: Floats, piece: int, stack: Floats, stack_levels: Floats, to: int
) -> None:
    for j in range(vertices.shape[1]):
        stack_levels[to, j] = levels[piece, j]
        for i in range(vertices.shape[2]):
            stack[to, j, i] = vertices[piece, j, i]


@lanewise
def _bisect(
    stack: Floats, levels: Floats, top: int, above: int, below: int, axis: int, wall: float
) -> None:
    """Replace the top piece by two, which meet where the edge of two vertices crosses the plane."""
    gap = levels[top, above] - levels[top, below]
    share_above = -levels[top, below] / gap
    share_below = levels[top, above] / gap
    _copy_piece(stack, levels, top, stack, levels, top + 1)
    for i in range(stack.shape[2]):
        crossing = share_above * stack[top, above, i] + share_below * stack[top, below, i]
        if i == axis:
            crossing = wall
        stack[top, above, i] = crossing
        stack[top + 1, below, i] = crossing
    levels[top, above] = 0.0
    levels[top + 1, below] = 0.0
