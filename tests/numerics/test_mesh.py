"""Triangulations, against Qhull where it is reliable and against volumes everywhere."""

import math

import numpy as np
import pytest
import twins
from scipy import spatial, stats

import sparsemc as sm
from sparsemc._numerics.geometry.delaunay import triangulate
from sparsemc._numerics.geometry.exact import exact_delaunay
from sparsemc._numerics.geometry.incremental import incremental_delaunay
from sparsemc._numerics.geometry.mesh import Mesh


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


@pytest.mark.parametrize("d", [2, 3])
def test_incremental_mesh_is_qhulls_in_general_position(d):
    points = np.random.default_rng(d).normal(size=(2000, d))
    expected = {frozenset(cell) for cell in spatial.Delaunay(points).simplices}
    assert {frozenset(cell) for cell in incremental_delaunay(points)[0]} == expected


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("far_nodes", [False, True])
def test_a_turned_lattice_has_no_flat_cell(d, far_nodes):
    lattice = twins.tensor([np.arange(5.0)] * d)
    if far_nodes:
        lattice = np.vstack([lattice, twins.tensor([[-40, 40]] * d)])
    for seed in range(24):
        points = lattice @ stats.ortho_group.rvs(d, random_state=seed)
        sizes = volumes(points, triangulate(points)[0])
        assert sizes.min() > 0.1
        assert sizes.sum() == pytest.approx((80 if far_nodes else 4) ** d)


def test_the_hull_of_a_line_whose_ends_are_far_apart():
    mesh = Mesh(np.array([[0.0], [1e-300], [1.0], [1e100]]))
    normals, levels = mesh.hull
    assert normals.tolist() == [[-1], [1]]
    assert (levels * mesh.unit).tolist() == [0, 1e100]


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_point_out_of_range_is_named(bad):
    with pytest.raises(sm.NumericalError, match="grid point 2 is"):
        Mesh(np.array([[0.0], [1.0], [bad]]))


@pytest.mark.parametrize("d", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["graded", "far", "flat", "repeated", "few"])
def test_a_hostile_grid_is_meshed_or_refused_with_our_own_error(d, kind):
    normal = np.random.default_rng(d).normal(size=(20, d))
    points = {
        "graded": np.exp(60 * normal),
        "far": np.vstack([normal, np.full(d, 1e100)]),
        "flat": normal * (np.arange(d) > 0),
        "repeated": np.vstack([normal, normal[:3]]),
        "few": normal[:d],
    }[kind]
    mesh = Mesh(points)
    try:
        normals, levels = mesh.hull
    except sm.NumericalError:
        assert kind != "repeated"
    else:
        assert (mesh.nodes @ normals.T <= levels + 1e-12).all()
    if kind in ("graded", "far"):
        assert set(mesh.cells.ravel()) == set(range(len(points)))
    else:
        with pytest.raises(sm.InputError, match=r"flat|repeats"):
            mesh.prepare()
