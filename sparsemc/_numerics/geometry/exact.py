"""Delaunay triangulation in exact integer arithmetic, for grids that defeat floating point.

This is the Bowyer-Watson algorithm, as in `incremental`, but in any dimension and with no rounding.
It is much slower, but no spacing is too uneven for it.
"""

from operator import mul

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._numerics.geometry.incremental import insertion_order

_INFINITY = -1
_Cell = tuple[int, ...]


def _determinant(rows: list[list[int]]) -> int:
    """Bareiss elimination, whose divisions are exact."""
    sign, previous = 1, 1
    while len(rows) > 1:
        pivot = next((i for i, row in enumerate(rows) if row[0]), None)
        if pivot is None:
            return 0
        sign *= (-1) ** pivot
        head, *tail = rows[pivot]
        rows = [
            [(head * x - row[0] * y) // previous for x, y in zip(row[1:], tail, strict=True)]
            for i, row in enumerate(rows)
            if i != pivot
        ]
        previous = head
    return sign * rows[0][0]


def _facet(cell: _Cell, j: int) -> frozenset[int]:
    return frozenset(cell[:j] + cell[j + 1 :])


class _Triangulation:
    """Cells are positively oriented; with infinity, so is any point beyond their hull facet."""

    def __init__(self, points: Floats) -> None:
        ratios = [[x.as_integer_ratio() for x in point] for point in points.tolist()]
        unit = max(denominator for point in ratios for _, denominator in point)
        self.points = [[n * (unit // d) for n, d in point] for point in ratios]
        self.sides: dict[frozenset[int], list[_Cell]] = {}

    def offsets(self, vertices: _Cell, origin: int) -> list[list[int]]:
        base = self.points[origin]
        return [[x - y for x, y in zip(self.points[v], base, strict=True)] for v in vertices]

    def orientation(self, cell: _Cell, j: int, vertex: int) -> int:
        """The signed volume of `cell` with its vertex j replaced."""
        cell = (*cell[:j], vertex, *cell[j + 1 :])
        return _determinant(self.offsets(cell[1:], cell[0]))

    def add(self, cell: _Cell) -> None:
        for j in range(len(cell)):
            self.sides.setdefault(_facet(cell, j), []).append(cell)

    def remove(self, cell: _Cell) -> None:
        for j in range(len(cell)):
            facet = _facet(cell, j)
            self.sides[facet].remove(cell)
            if not self.sides[facet]:
                del self.sides[facet]

    def across(self, cell: _Cell, j: int) -> _Cell:
        first, second = self.sides[_facet(cell, j)]
        return second if first == cell else first

    def start(self, order: list[int]) -> _Cell:
        """Begin with the first affinely independent points."""
        cell: _Cell = (order[0],)
        for vertex in order[1:]:
            rows = self.offsets((*cell[1:], vertex), cell[0])
            if _determinant([[sum(map(mul, u, v)) for u in rows] for v in rows]):
                cell = (*cell, vertex)
            if len(cell) > len(self.points[0]):
                break
        else:
            raise InputError("the grid is flat, so it has no cells; add a point off its span")
        if self.orientation(cell, 0, cell[0]) < 0:
            cell = (cell[1], cell[0], *cell[2:])
        self.add(cell)
        for j in range(len(cell)):
            outer = (*cell[:j], _INFINITY, *cell[j + 1 :])
            self.add((outer[1], outer[0], *outer[2:]))
        return cell

    def conflicts(self, cell: _Cell, vertex: int) -> bool:
        """Whether the vertex lies strictly inside the cell's circumsphere."""
        if _INFINITY in cell:
            j = cell.index(_INFINITY)
            side = self.orientation(cell, j, vertex)
            return side > 0 or (side == 0 and self.conflicts(self.across(cell, j), vertex))
        rows = self.offsets(cell, vertex)
        return _determinant([[sum(map(mul, row, row)), *row] for row in rows]) > 0

    def insert(self, vertex: int, cell: _Cell) -> _Cell:
        """Insert a vertex, searching from a finite cell. Returns a new finite cell."""
        while _INFINITY not in cell:
            exits = (j for j in range(len(cell)) if self.orientation(cell, j, vertex) < 0)
            if (exit_ := next(exits, None)) is None:
                break
            cell = self.across(cell, exit_)
        cavity, verdicts, created = [cell], {cell: True}, []
        for cell in cavity:
            for j in range(len(cell)):
                other = self.across(cell, j)
                if other not in verdicts:
                    verdicts[other] = self.conflicts(other, vertex)
                    if verdicts[other]:
                        cavity.append(other)
                if not verdicts[other]:
                    created.append((*cell[:j], vertex, *cell[j + 1 :]))
        for cell in cavity:
            self.remove(cell)
        for cell in created:
            self.add(cell)
        return next(cell for cell in created if _INFINITY not in cell)


def exact_delaunay(points: Floats) -> Ints:
    """The cells of a Delaunay triangulation of distinct points that span their space."""
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError("the grid repeats a point; remove repeats, with numpy.unique for instance")
    mesh = _Triangulation(points)
    order = insertion_order(points).tolist()
    first = cell = mesh.start(order)
    for vertex in order:
        if vertex not in first:
            cell = mesh.insert(vertex, cell)
    cells = {cell for pair in mesh.sides.values() for cell in pair if _INFINITY not in cell}
    return np.array(sorted(cells), dtype=np.int32)
