"""A grid with its Delaunay cells."""

from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.errors import NumericalError
from sparsemc._geometry.delaunay import triangulate
from sparsemc._geometry.locate import inward_normals, locate
from sparsemc._geometry.span import widest_directions


class Mesh:
    """The Delaunay mesh of distinct points ``(N, d)`` that span their space.

    `nodes` are the points divided by `unit`, a power of two for each axis. That is exact, keeps
    barycentric weights, and lets one tolerance serve assets of very different sizes. All methods
    work in these units. Cells are found on first use: a line often needs none.
    """

    def __init__(self, points: Floats) -> None:
        self._points = points
        self.dimension = int(points.shape[1])
        self.unit: Floats = np.ldexp(1.0, np.frexp(np.ptp(points, axis=0))[1])
        self.nodes: Floats = np.ascontiguousarray(points / self.unit)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes, balanced_tree=False)

    @cached_property
    def _topology(self) -> tuple[Ints, Ints]:
        cells, neighbours = triangulate(self._points)
        # Cells that are near in space are stored together, so that a row's few fit in the cache.
        order = np.argsort(np.argsort(self._tree.indices)[cells[:, 0]], kind="stable")
        places = np.full(len(cells) + 1, -1, np.int32)
        places[order] = np.arange(len(cells))
        return cells[order], places[neighbours[order]]

    @property
    def cells(self) -> Ints:
        """The nodes of each cell, ``(T, d + 1)``."""
        return self._topology[0]

    @property
    def neighbours(self) -> Ints:
        """The cell across the facet opposite each vertex, or -1."""
        return self._topology[1]

    @cached_property
    def facets(self) -> Ints:
        """A number below ``facets.size`` for the facet opposite each vertex, equal if shared."""
        cells, width = np.arange(len(self.cells))[:, None], self.dimension + 1
        own = cells * width + np.arange(width)
        mirror = (self.neighbours[self.neighbours] == cells[:, :, None]).argmax(axis=2)
        numbers: Ints = np.where(self.neighbours > cells, self.neighbours * width + mirror, own)
        return numbers.astype(np.int32)

    @cached_property
    def hull(self) -> tuple[Floats, Floats]:
        """Outward unit normals ``(F, d)`` of the hull's facets, and their levels ``(F,)``."""
        if self.dimension == 1:
            normals, rim = np.array([[-1.0], [1.0]]), self.nodes
        else:
            centred = self.nodes - self.nodes.mean(axis=0)
            axes, spread = widest_directions(centred, 0.0)
            whiten = axes.T / spread
            try:
                hull = ConvexHull(centred @ whiten, qhull_options="Qc")
            except QhullError as error:
                raise NumericalError(
                    "the hull of the grid cannot be resolved in double precision; "
                    "move its nearly coplanar outer points apart"
                ) from error
            normals = np.unique(hull.equations[:, :-1], axis=0) @ whiten.T
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            rim = self.nodes[np.append(hull.vertices, hull.coplanar[:, 0])]
        return normals, np.array([(rim @ normal).max() for normal in normals])

    @cached_property
    def _search(self) -> tuple[Ints, Floats]:
        home = np.empty(len(self.nodes), dtype=np.int32)
        home[self.cells] = np.arange(len(self.cells))[:, None]
        return home, inward_normals(self.nodes, self.cells)

    def prepare(self) -> None:
        """Do the one-off work now, before threads share the mesh."""
        _ = self._search, self.facets

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """The cell of each point of the hull, and its barycentric weights ``(n, d + 1)``."""
        home, normals = self._search
        points = np.ascontiguousarray(points)
        starts = home[self._tree.query(points)[1]]
        return locate(self.nodes, self.cells, self.neighbours, normals, starts, points)
