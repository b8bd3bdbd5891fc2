"""Triangulations, against Qhull where it is reliable and against volumes everywhere."""

import math

import numpy as np
import pytest
import twins
from scipy import spatial, stats

from sparsemc._geometry.delaunay import triangulate
from sparsemc._geometry.exact import exact_delaunay


def volumes(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.abs(np.linalg.det(edges)) / math.factorial(points.shape[1])


@pytest.mark.parametrize("d", [2, 3, 4])
def test_exact_mesh_is_qhulls_in_general_position(d):
    points = np.random.default_rng(d).normal(size=(60, d))
    expected = {frozenset(cell) for cell in spatial.Delaunay(points).simplices}
    assert {frozenset(cell) for cell in exact_delaunay(points)} == expected


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("mesher", [exact_delaunay, lambda points: triangulate(points)[0]])
def test_a_regular_grid_is_tiled_without_flat_cells(d, mesher):
    points = np.random.default_rng(0).permutation(twins.tensor([np.arange(4.0)] * d))
    sizes = volumes(points, mesher(points))
    assert sizes.min() > 0.1
    assert sizes.sum() == pytest.approx(3**d)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["turned", "wide", "clustered"])
def test_every_node_is_used_and_the_hull_is_covered_once(d, kind):
    rng = np.random.default_rng(1)
    points = {
        "turned": twins.tensor([np.arange(5.0)] * d) @ stats.ortho_group.rvs(d, random_state=0),
        "wide": np.exp(5 * rng.normal(size=(200, d))),
        "clustered": np.vstack([rng.normal(size=(50, d)), 1e-10 * rng.normal(size=(20, d))]),
    }[kind]
    cells, neighbours = triangulate(points)
    assert set(cells.ravel()) == set(range(len(points)))
    assert volumes(points, cells).sum() == pytest.approx(spatial.ConvexHull(points).volume)
    for c, j in np.argwhere(neighbours >= 0):
        assert set(cells[c]) - set(cells[neighbours[c, j]]) == {cells[c, j]}
