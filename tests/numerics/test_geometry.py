"""Spans, point location, flood fill, cut cells and Voronoi cells, against brute force."""

import math

import numpy as np
import pytest
from scipy.spatial import KDTree

from sparsemc._numerics.geometry.delaunay import find_neighbours
from sparsemc._numerics.geometry.delaunay_check import is_delaunay
from sparsemc._numerics.geometry.flood_fill import reached_cells
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.geometry.pieces import SimplexPieces
from sparsemc._numerics.geometry.span import affine_span
from sparsemc._numerics.geometry.voronoi import voronoi_partition


def volume(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.abs(np.linalg.det(edges)).sum() / math.factorial(simplices.shape[2])


def test_a_span_does_not_depend_on_the_units_of_the_axes():
    rng = np.random.default_rng(0)
    points = (1 + rng.normal(size=(30, 2)) @ rng.normal(size=(2, 3))) * [1e-4, 1, 1e4]
    span = affine_span(points)
    assert span.dimension == 2
    assert span.points(span.coordinates(points)) == pytest.approx(points)


def test_only_the_short_diagonal_of_a_rhombus_is_delaunay():
    points = np.array([[-2.0, 0], [2, 0], [0, -1], [0, 1]])
    short = np.array([[0, 2, 3], [1, 2, 3]], np.int32)
    long = np.array([[0, 1, 2], [0, 1, 3]], np.int32)
    assert is_delaunay(points, short, find_neighbours(short))
    assert not is_delaunay(points, long, find_neighbours(long))
    assert not is_delaunay(points, short[:1], find_neighbours(short[:1]))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_located_weights_reproduce_the_points(d):
    rng = np.random.default_rng(d)
    mesh = Mesh(rng.normal(size=(60, d)))
    points = np.vstack([rng.dirichlet(np.full(60, 0.05), 100) @ mesh.nodes, mesh.nodes])
    cells, weights = mesh.locate(points)
    assert weights.min() >= 0
    rebuilt = np.einsum("nv,nvi->ni", weights, mesh.nodes[mesh.cells[cells]])
    assert np.abs(rebuilt - points).max() < 1e-14


@pytest.mark.parametrize("d", [2, 3])
def test_flood_fill_finds_the_cells_of_a_ball_and_few_others(d):
    rng = np.random.default_rng(d)
    mesh = Mesh(rng.uniform(-0.5, 0.5, (500, d)))
    centre = np.zeros((1, d))
    homes, _ = mesh.locate(centre)
    reached = reached_cells(mesh, centre, 10 * np.eye(d)[None], homes, 2.0, 0)
    samples = rng.uniform(-0.2, 0.2, (5000, d))
    hit, _ = mesh.locate(samples[np.linalg.norm(samples, axis=1) <= 0.2])
    assert set(hit) <= set(reached.cells)
    assert len(reached.cells) < 1.5 * len(set(hit))
    assert reached.z == pytest.approx(10 * mesh.nodes[mesh.cells[reached.cells]])


def test_cut_pieces_have_the_right_volumes():
    pieces = SimplexPieces.whole(np.vstack([np.zeros(3), np.eye(3)])[None])
    above_half = pieces.z[:, :, 2] - 0.5
    assert volume(pieces.clip(above_half).z) == pytest.approx(1 / 48)
    assert volume(pieces.clip_to_slab(2, 0.5).z) == pytest.approx(7 / 48)
    section = pieces.section(above_half)
    assert volume(section.z) == pytest.approx(1 / 8)
    assert volume(section.extrude(2.0).z) == pytest.approx(1 / 2)


@pytest.mark.parametrize("d", [2, 3])
def test_each_simplex_of_a_voronoi_partition_is_nearest_to_its_site(d):
    sites = np.random.default_rng(d).normal(size=(30, d))
    partition = voronoi_partition(sites, 5.0)
    centroids = partition.vertices[partition.cells].mean(axis=1)
    assert (KDTree(sites).query(centroids)[1] == partition.labels).all()
