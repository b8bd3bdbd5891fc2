"""Voronoi cells in two or three dimensions, cut into simplices that fit face to face."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, QhullError

from sparsemc._base.arrays import Floats, Ints, sums_by
from sparsemc._base.errors import NumericalError


class Partition(NamedTuple):
    """Simplices `cells` on `vertices`, each within the Voronoi cell of the site in `labels`."""

    vertices: Floats
    cells: Ints
    labels: Ints


def voronoi_partition(sites: Floats, radius: float) -> Partition:
    """The Voronoi cells of sites, whole within `radius` of the origin, and cut further out."""
    count, d = sites.shape
    far = 2 * (radius + np.linalg.norm(sites, axis=1).max())
    ghosts = far * np.array(list(product([-1, 1], repeat=d))) * np.linspace(1, 1.3, 2**d)[:, None]
    try:
        mesh = Delaunay(np.vstack([sites, ghosts]))
    except (QhullError, ValueError) as error:
        raise NumericalError("the Voronoi cells of the grid cannot be resolved") from error
    # Read off Qhull's lifted planes, so that cells on one sphere share their centre exactly.
    centres = -mesh.equations[:, :d] / (2 * mesh.paraboloid_scale * mesh.equations[:, d : d + 1])
    centres, corner = np.unique(centres, axis=0, return_inverse=True)
    cell, side = np.nonzero(mesh.neighbors > np.arange(len(corner))[:, None])
    edges = np.column_stack([corner[cell], corner[mesh.neighbors[cell, side]]])
    facets = np.sort(mesh.simplices[cell[:, None], (side[:, None] + 1 + np.arange(d)) % (d + 1)])
    real = edges[:, 0] != edges[:, 1]
    # Each Voronoi edge bounds the wall between every two sites of the Delaunay facet across it.
    pairs = np.concatenate([facets[real][:, list(pair)] for pair in combinations(range(d), 2)])
    walls = np.tile(edges[real], (d * (d - 1) // 2, 1))
    if d == 3:
        _, wall = np.unique(
            pairs[:, 0].astype(int) * len(mesh.points) + pairs[:, 1], return_inverse=True
        )
        middles = sums_by(wall, centres[walls].mean(axis=1), wall.max() + 1)
        walls = np.column_stack([walls, len(centres) + wall])
        centres = np.vstack([centres, middles / np.bincount(wall)[:, None]])
    labels, walls = pairs.T.ravel(), np.tile(walls, (2, 1))
    cells = np.column_stack([labels, count + walls])[labels < count]
    return Partition(np.vstack([sites, centres]), np.sort(cells), labels[labels < count])
