"""Lloyd's algorithm on weighted points in several dimensions."""

import numpy as np
from scipy.spatial import KDTree

from sparsemc._base.arrays import Floats, Ints, sums_by
from sparsemc._base.threads import thread_count
from sparsemc._laws.quantize.line import cell_means
from sparsemc._laws.quantize.result import Fit


def nearest(sites: Floats, points: Floats) -> Ints:
    workers = thread_count() if len(points) > 20_000 else 1
    return np.asarray(KDTree(sites).query(points, workers=workers)[1])


def seeds(points: Floats, weights: Floats, size: int, seed: int) -> Floats:
    """Sites drawn by greedy k-means++, whose density is close to the optimal one."""
    rng = np.random.default_rng(seed)
    if len(points) > (count := 2000 + 40 * size):
        chosen, repeats = np.unique(rng.choice(len(points), count, p=weights), return_counts=True)
        if len(chosen) > size:
            points, weights = points[chosen], repeats / count
    columns, sites = points.T.copy(), [points[rng.choice(len(points), p=weights)]]
    squares = ((columns - sites[0][:, None]) ** 2).sum(axis=0)
    while len(sites) < size and (odds := np.cumsum(weights * squares))[-1] > 0:
        tried = points[np.searchsorted(odds, rng.random(3) * odds[-1], side="right")]
        left = np.minimum(squares, ((columns - tried[:, :, None]) ** 2).sum(axis=1))
        best = (left * weights).sum(axis=1).argmin()
        sites.append(tried[best])
        squares = left[best]
    return np.array(sites)


def lloyd(points: Floats, weights: Floats, sites: Floats, rounds: int) -> Fit:
    """Move each site to the mean of its cell, until no point changes cell."""
    labels = nearest(sites, points)
    for _ in range(rounds):
        masses = np.bincount(labels, weights, len(sites))
        offsets = sums_by(labels, weights[:, None] * (points - sites[labels]), len(sites))
        sites = sites + offsets / np.where(masses > 0, masses, 1)[:, None]
        before, labels = labels, nearest(sites, points)
        if (before == labels).all():
            break
    return cell_means(points, weights, labels)


def cloud_voronoi(points: Floats, weights: Floats, size: int) -> Fit:
    """The best of a few starts: a local optimum."""
    starts = range(int(np.clip(100_000 // len(points), 1, 8)))
    fits = (lloyd(points, weights, seeds(points, weights, size, s), 300) for s in starts)
    return min(fits, key=lambda fit: fit.distortion)
