"""Dual quantization of weighted points in several dimensions.

A point within a Delaunay cell costs ``sum_j lambda_j |g_j - x|^2``. Its derivative in the node g_j
is ``2 lambda_j (g_j - z)``, where z is the cell's circumcentre (Pages and Wilbertz).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from sparsemc._base.arrays import EPS, Bools, Floats, sums_by
from sparsemc._laws.quantize.cloud import nearest
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.geometry.span import widest_directions

_ROUNDS = 60
_CHUNK = 1 << 12


class Split(NamedTuple):
    weights: Floats
    distortion: float
    gradient: Floats
    inside: Bools  # which points are within the hull; the others went to their nearest node


def split_points(grid: Floats, points: Floats, weights: Floats) -> Split:
    """Dual quantization on a grid that spans its space."""
    mesh, d = Mesh(grid), grid.shape[1]
    normals, levels = mesh.hull
    scaled, levels = points / mesh.unit, levels + 8 * EPS * np.abs(mesh.nodes).max() * d
    chunks = np.array_split(scaled, len(points) // _CHUNK + 1)
    inside = np.concatenate([(chunk @ normals.T <= levels).all(axis=1) for chunk in chunks])
    found, shares = mesh.locate(scaled[inside])
    nodes, shares = mesh.cells[found], shares * weights[inside, None]
    owners, left = nearest(grid, points[~inside]), weights[~inside]
    moves = grid[owners] - points[~inside]
    distortion = (shares * ((grid[nodes] - points[inside, None]) ** 2).sum(axis=2)).sum()
    masses = np.bincount(nodes.ravel(), shares.ravel(), len(grid)) + np.bincount(
        owners, left, len(grid)
    )
    held = sums_by(found, shares, len(mesh.cells))
    used = mesh.cells[held.any(axis=1)]
    edges = grid[used[:, 1:]] - grid[used[:, :1]]
    centres = (
        grid[used[:, 0]] + np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))[..., 0]
    )
    gradient = np.zeros_like(grid)
    np.add.at(gradient, used, 2 * held[held.any(axis=1), :, None] * (grid[used] - centres[:, None]))
    np.add.at(gradient, owners, 2 * left[:, None] * moves)
    return Split(
        masses.astype(float), float(distortion + left @ (moves**2).sum(axis=1)), gradient, inside
    )


def improve(grid: Floats, pinned: Bools, points: Floats, weights: Floats) -> Floats:
    """Gradient descent with momentum on the nodes that are not pinned. It never does worse.

    If any are pinned, the others stay within their hull.
    """
    fence = ConvexHull(grid[pinned]).equations if pinned.any() else np.empty((0, grid.shape[1] + 1))
    here, rate, velocity = split_points(grid, points, weights), 0.5, np.zeros_like(grid)
    for _ in range(_ROUNDS):
        step = -rate * here.gradient / (2 * np.maximum(here.weights, 1e-300))[:, None]
        velocity = 0.7 * velocity + step
        # A sliver's circumcentre is far away: no node may jump past its neighbours.
        room = 0.5 * KDTree(grid).query(grid, 2)[0][:, 1]
        velocity *= (room / np.maximum(np.linalg.norm(velocity, axis=1), room))[:, None]
        velocity[pinned | ((grid + velocity) @ fence[:, :-1].T + fence[:, -1] >= 0).any(axis=1)] = 0
        there = split_points(grid + velocity, points, weights)
        if there.distortion < here.distortion:
            grid, here, rate = grid + velocity, there, min(1.1 * rate, 1.0)
        else:
            rate, velocity = rate / 2, 0 * velocity
        if rate < 0.01:
            break
    return grid


def enclosure(points: Floats, size: int) -> Floats:
    """The outer nodes of a grid of `size` points: a few, whose hull holds `points` snugly."""
    d = points.shape[1]
    most, snug = int(np.clip(2 * size ** (1 - 1 / d), d + 1, size)), 1 + 0.3 * size ** (-1 / d)
    hull = ConvexHull((points - points.mean(axis=0)) / np.ptp(points, axis=0))
    corners = points[hull.vertices]
    # Take the corners that stick out most, and blow their hull up until it holds the rest.
    centre = corners.mean(axis=0)
    whitened = np.linalg.svd(corners - centre, full_matrices=False)[0]
    chosen = [int(np.linalg.norm(whitened, axis=1).argmax())]
    offsets = whitened - whitened[chosen[0]]
    chosen += (offsets @ widest_directions(offsets, 0.0)[0].T).argmax(axis=0).tolist()
    while True:
        middle = whitened[chosen].mean(axis=0)
        planes = ConvexHull(whitened[chosen] - middle).equations
        excess = ((whitened - middle) @ planes[:, :d].T / -planes[:, d]).max(axis=1)
        if len(chosen) == most or excess.max() <= snug:
            if len(chosen) == len(corners):
                return np.asarray(corners)
            middle = corners[chosen].mean(axis=0)
            return np.asarray(middle + (1 + 1e-9) * excess.max() * (corners[chosen] - middle))
        chosen.append(int(excess.argmax()))
