"""Slow, obvious twins of the kernels. They share no code with the package."""

from itertools import pairwise, product

import numpy as np
from scipy import integrate, optimize, spatial, special

_BRIEF = {"epsabs": 1e-14, "epsrel": 0, "limit": 40}


def phi(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def quad(f, low, high, points=None):
    options = {"epsabs": 1e-15, "epsrel": 1e-13, "limit": 400, "points": points, "full_output": 1}
    return integrate.quad(f, low, high, **options)[0]


def split(x, nodes):
    return np.array([np.interp(x, nodes, unit) for unit in np.eye(len(nodes))])


def line_row(x, scale, nodes, radius, q=1):
    """One coordinate of ball noise in q dimensions, on increasing nodes."""
    if scale == 0:
        return split(x, nodes)
    row = special.chdtrc(q, radius**2) * split(x, nodes)

    def density(z):
        return phi(z) * (special.chdtr(q - 1, max(radius**2 - z * z, 0)) if q > 1 else 1)

    for j, (left, right) in enumerate(pairwise((nodes - x) / abs(scale))):
        low, high = max(left, -radius), min(right, radius)
        if low < high:
            share = quad(lambda z, a=left, b=right: density(z) * (z - a) / (b - a), low, high)
            row[j] += quad(density, low, high) - share
            row[j + 1] += share
    return row


def box_row(x, scales, nodes, radius):
    """A sum of one or two independent truncated noises."""
    if len(scales) == 1:
        return line_row(x, scales[0], nodes, radius)

    def inner(z):
        return line_row(x + scales[1] * z, scales[0], nodes, radius)

    edges = [0, radius * scales[0], -radius * scales[0]]
    kinks = np.add.outer(nodes - x, edges).ravel() / scales[1]
    cuts = np.unique([-radius, radius, *kinks.clip(-radius, radius)])
    parts = [
        integrate.quad_vec(lambda z: phi(z) * inner(z), *ends, **_BRIEF)[0]
        for ends in pairwise(cuts)
    ]
    return sum(parts) + special.chdtrc(1, radius**2) * inner(0)


def barycentric(x, grid):
    row = np.zeros(len(grid))
    if grid.shape[1] == 1:
        row[grid[:, 0].argsort()] = split(x[0], np.sort(grid[:, 0]))
        return row
    mesh = spatial.Delaunay(grid)
    cell = mesh.simplices[mesh.find_simplex(x)]
    row[cell] = np.linalg.solve(np.vstack([np.ones(len(cell)), grid[cell].T]), [1, *x])
    return row


def plane_row(x, theta, grid, radius):
    """Polar coordinates: closed forms along each ray, and adaptive quadrature over the angle."""
    z = np.linalg.solve(theta, (grid - x).T).T
    row, atom = np.zeros(len(grid)), np.exp(-(radius**2) / 2)
    for cell in spatial.Delaunay(grid).simplices:
        affine = np.linalg.inv(np.vstack([np.ones(3), z[cell].T]))
        at_centre, slopes = affine[:, 0], affine[:, 1:]
        if atom and at_centre.min() > -1e-13:
            row[cell] += atom * at_centre
            atom = 0

        def along_ray(angle, at_centre=at_centre, slopes=slopes):
            rate = slopes @ [np.cos(angle), np.sin(angle)]
            low = max([0, *(-at_centre[rate > 0] / rate[rate > 0])])
            high = min([radius, *(-at_centre[rate < 0] / rate[rate < 0])])
            if low >= high:
                return np.zeros(3)
            mass = phi(low) - phi(high)
            moment = low * phi(low) - high * phi(high) + special.ndtr(-low) - special.ndtr(-high)
            return (at_centre * mass + rate * moment) / np.sqrt(2 * np.pi)

        corners = list(z[cell])
        for a, b in zip(z[cell], np.roll(z[cell], 1, axis=0), strict=True):
            roots = np.roots([(b - a) @ (b - a), 2 * a @ (b - a), a @ a - radius**2])
            corners += [a + t.real * (b - a) for t in roots if t.imag == 0 and 0 < t.real < 1]
        angles = sorted({-np.pi, np.pi, *(np.arctan2(y, x) for x, y in corners)})
        for low, high in pairwise(angles):
            if along_ray((low + high) / 2).any():
                row[cell] += integrate.quad_vec(along_ray, low, high, **_BRIEF)[0]
    return row


def space_row(x, theta, grid, order=36):
    """The untruncated Gaussian law, by a collapsed product rule on each tetrahedron."""
    z = np.linalg.solve(theta, (grid - x).T).T
    nodes, weights = np.polynomial.legendre.leggauss(order)
    u, v, w = (axis.ravel() for axis in np.meshgrid(*[(1 + nodes) / 2] * 3, indexing="ij"))
    weight = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8 * u * u * v
    hats = np.stack([1 - u, u * (1 - v), u * v * (1 - w), u * v * w], axis=1)
    row = np.zeros(len(grid))
    for cell in spatial.Delaunay(grid).simplices:
        volume = abs(np.linalg.det(z[cell[1:]] - z[cell[0]]))
        density = np.exp(-((hats @ z[cell]) ** 2).sum(axis=1) / 2) / (2 * np.pi) ** 1.5
        row[cell] += volume * (weight * density) @ hats
    return row


def tensor(axes):
    return np.array(list(product(*axes)))


def transport_lp(mu, nu, cost):
    """The least expected cost over martingale couplings, or None if there is none."""
    n, m = cost.shape
    moves = nu.points[None, :] - mu.points[:, None]
    rows = np.kron(np.eye(n), np.ones(m))
    matrix = np.vstack([rows, np.kron(np.ones(n), np.eye(m)), rows * moves.ravel()])
    bounds = np.concatenate([mu.weights, nu.weights, np.zeros(n)])
    return optimize.linprog(cost.ravel(), A_eq=matrix, b_eq=bounds).fun
