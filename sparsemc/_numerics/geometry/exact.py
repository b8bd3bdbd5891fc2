"""Delaunay triangulation in exact integer arithmetic, for grids that defeat floating point.

This is the Bowyer-Watson algorithm, as `incremental` describes it, but in any dimension and with no
rounding. Every double is an integer over a power of two, so one common factor makes all the
coordinates integers. It is much slower, but no spacing is too uneven for it.
"""

from operator import mul
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._numerics.geometry.incremental import insertion_order

_INFINITY = -1  # the vertex that is joined to every facet of the hull

_Cell: TypeAlias = tuple[int, ...]
_Matrix: TypeAlias = list[list[int]]


def exact_delaunay(points: Floats) -> Ints:
    """The cells of a Delaunay triangulation of distinct points that span their space."""
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError("the grid repeats a point; remove repeats, with numpy.unique for instance")
    mesh = _ExactTriangulation(points)
    order = insertion_order(points).tolist()
    first = mesh.start(order)
    latest = first
    for vertex in order:
        if vertex not in first:
            latest = mesh.insert(vertex, latest)
    return np.array(sorted(mesh.finite_cells()), dtype=np.int32)


class _ExactTriangulation:
    """Positively oriented cells.

    An infinite cell is oriented as it would be with any point beyond its hull facet for infinity.
    """

    def __init__(self, points: Floats) -> None:
        self._points = _as_integers(points)
        self._cells_at_facet: dict[frozenset[int], list[_Cell]] = {}

    def finite_cells(self) -> set[_Cell]:
        pairs = self._cells_at_facet.values()
        return {cell for pair in pairs for cell in pair if _INFINITY not in cell}

    def start(self, order: list[int]) -> _Cell:
        """Add and return a first cell, and add the infinite cells around it."""
        cell = self._first_independent(order)
        if self._volume(cell) < 0:
            cell = _flipped(cell)
        self._add(cell)
        for j in range(len(cell)):
            self._add(_flipped(_replaced(cell, j, _INFINITY)))
        return cell

    def insert(self, vertex: int, start: _Cell) -> _Cell:
        """Insert a vertex, searching from a finite cell. Returns a new finite cell."""
        home = self._walk(start, vertex)
        cavity = [home]
        in_cavity = {home: True}
        created = []
        for cell in cavity:  # the list grows as the search goes on
            for j in range(len(cell)):
                other = self._neighbour(cell, j)
                if other not in in_cavity:
                    in_cavity[other] = self._conflicts(other, vertex)
                    if in_cavity[other]:
                        cavity.append(other)
                if not in_cavity[other]:
                    created.append(_replaced(cell, j, vertex))
        for cell in cavity:
            self._remove(cell)
        for cell in created:
            self._add(cell)
        return next(cell for cell in created if _INFINITY not in cell)

    def _first_independent(self, order: list[int]) -> _Cell:
        """The first d + 1 affinely independent points, which have a non-zero Gram determinant."""
        cell: _Cell = (order[0],)
        for vertex in order[1:]:
            edges = self._offsets((*cell[1:], vertex), cell[0])
            gram = [[_dot(u, v) for u in edges] for v in edges]
            if _determinant(gram):
                cell = (*cell, vertex)
            if len(cell) > len(self._points[0]):
                return cell
        raise InputError("the grid is flat, so it has no cells; add a point off its span")

    def _walk(self, cell: _Cell, vertex: int) -> _Cell:
        """From a finite cell to one that holds the vertex, or to an infinite one that faces it."""
        while _INFINITY not in cell:
            for j in range(len(cell)):
                if self._volume(_replaced(cell, j, vertex)) < 0:
                    cell = self._neighbour(cell, j)
                    break
            else:
                break
        return cell

    def _conflicts(self, cell: _Cell, vertex: int) -> bool:
        """Whether the vertex lies strictly inside the cell's sphere.

        For an infinite cell that is a half-space. In its plane, the finite cell behind decides.
        """
        if _INFINITY in cell:
            j = cell.index(_INFINITY)
            side = self._volume(_replaced(cell, j, vertex))
            return side > 0 or (side == 0 and self._conflicts(self._neighbour(cell, j), vertex))
        lifted = [[_dot(row, row), *row] for row in self._offsets(cell, vertex)]
        return _determinant(lifted) > 0

    def _offsets(self, vertices: _Cell, origin: int) -> _Matrix:
        base = self._points[origin]
        return [[x - y for x, y in zip(self._points[v], base, strict=True)] for v in vertices]

    def _volume(self, cell: _Cell) -> int:
        """The signed volume of a finite cell, times d!."""
        return _determinant(self._offsets(cell[1:], cell[0]))

    def _neighbour(self, cell: _Cell, j: int) -> _Cell:
        first, second = self._cells_at_facet[_facet(cell, j)]
        return second if first == cell else first

    def _add(self, cell: _Cell) -> None:
        for j in range(len(cell)):
            self._cells_at_facet.setdefault(_facet(cell, j), []).append(cell)

    def _remove(self, cell: _Cell) -> None:
        for j in range(len(cell)):
            facet = _facet(cell, j)
            self._cells_at_facet[facet].remove(cell)
            if not self._cells_at_facet[facet]:
                del self._cells_at_facet[facet]


def _as_integers(points: Floats) -> _Matrix:
    """The points, times the least power of two that makes every coordinate whole."""
    ratios = [[x.as_integer_ratio() for x in point] for point in points.tolist()]
    factor = max(bottom for point in ratios for _, bottom in point)
    return [[top * (factor // bottom) for top, bottom in point] for point in ratios]


def _facet(cell: _Cell, j: int) -> frozenset[int]:
    return frozenset(cell[:j] + cell[j + 1 :])


def _replaced(cell: _Cell, j: int, vertex: int) -> _Cell:
    return (*cell[:j], vertex, *cell[j + 1 :])


def _flipped(cell: _Cell) -> _Cell:
    """The same cell with the opposite orientation."""
    return (cell[1], cell[0], *cell[2:])


def _dot(u: list[int], v: list[int]) -> int:
    return sum(map(mul, u, v))


def _determinant(rows: _Matrix) -> int:
    """By Bareiss's elimination (1968), in which every division is exact."""
    sign = 1
    previous_pivot = 1
    while len(rows) > 1:
        index = next((i for i, row in enumerate(rows) if row[0]), None)
        if index is None:
            return 0
        sign *= (-1) ** index
        pivot, *pivot_rest = rows[index]
        reduced = []
        for lead, *rest in rows[:index] + rows[index + 1 :]:
            pairs = zip(rest, pivot_rest, strict=True)
            reduced.append([(pivot * x - lead * y) // previous_pivot for x, y in pairs])
        rows = reduced
        previous_pivot = pivot
    return sign * rows[0][0]
