"""Rows for truncated Gaussian noise on a mesh: find the cells, whiten them, integrate, sum."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from sparsemc._base.arrays import EPS, Floats, Ints, Sparse
from sparsemc._geometry.mesh import Mesh
from sparsemc._geometry.pieces import Pieces
from sparsemc._geometry.reach import Reached, reached_cells
from sparsemc._integrate.csr import Rows, gather, node_marks, stack_rows
from sparsemc._integrate.frames import Frames, whitening_frames
from sparsemc._integrate.plane import PlaneRows
from sparsemc._integrate.profile import effective_radius, radial_profile
from sparsemc._integrate.simplices import simplex_weights

_NEGLIGIBLE = 1e-18
_HUGE = 1e3


def ball_rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Sparse:
    """``E hat_j(x + theta Z 1{|Z| <= radius})``."""
    mesh.prepare()
    work = partial(_ball_block, sources, theta, mesh, radius)
    return stack_rows(work, (len(sources), len(mesh.nodes)))


def box_rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Sparse:
    """The same with each coordinate truncated alone: a mixture over the coordinates that move."""
    mesh.prepare()
    work = partial(_box_block, sources, theta, mesh, radius)
    return stack_rows(work, (len(sources), len(mesh.nodes)))


def _ball_block(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float, start: int, stop: int
) -> Iterator[Rows]:
    return _rows(sources[start:stop], theta[start:stop], mesh, radius, box=False)


def _box_block(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float, start: int, stop: int
) -> Iterator[Rows]:
    q, tail = theta.shape[2], math.erfc(radius / math.sqrt(2))
    total = csr_array((stop - start, len(mesh.nodes)))
    for moving in (list(c) for k in range(q + 1) for c in combinations(range(q), k)):
        if (share := tail ** (q - len(moving))) > _NEGLIGIBLE:
            parts = _rows(sources[start:stop], theta[start:stop, :, moving], mesh, radius, True)
            counts, indices, data = map(np.concatenate, zip(*parts, strict=True))
            offsets = np.concatenate([[0], np.cumsum(counts)])
            total += csr_array((share * data, indices, offsets), shape=total.shape)
    yield Rows(np.diff(total.indptr), total.indices, total.data)


def _rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float, box: bool) -> Iterator[Rows]:
    """The rows of a ball with its atom, or of the part of the Gaussian law within a box."""
    d, q = theta.shape[1:]
    homes, at_source = mesh.locate(sources)
    marks = node_marks(len(mesh.nodes))
    if q == 0:
        yield gather(np.arange(len(sources) + 1), homes, at_source, mesh.cells, marks)
        return
    # For a box, a ball that holds it with room to spare: the cells are cut to the box first.
    outer = effective_radius(radius * math.sqrt(q) + 0.25 if box else radius, q)
    frames = whitening_frames(sources, theta, outer, mesh.nodes.mean(axis=0))
    whole, atom = (math.erf(radius / math.sqrt(2)) ** q, 0.0) if box else (1, chdtrc(q, outer**2))
    at_source *= np.where(frames.ranks == 0, whole, atom)[:, None]
    walls = frames.rotations(theta) / radius if box else None
    plane = PlaneRows(mesh, sources, frames, homes, at_source) if d == 2 <= q and not box else None
    start = 0
    while start < len(sources):
        if plane:
            quick = plane.run(start, radial_profile(outer, d, q))
            if len(quick.counts):
                start += len(quick.counts)
                yield quick
                continue
        batch = reached_cells(mesh, sources, frames.matrices, homes, outer, start)
        start = batch.rows.stop
        if not box and (frames.ranks[batch.rows] == d).all():
            weights = simplex_weights(batch.z, radial_profile(outer, d, q))
        else:
            weights = _cut_weights(batch, sources, frames, (outer, q), walls)
        weights[batch.offsets[:-1]] += at_source[batch.rows]
        yield gather(batch.offsets, batch.cells, weights, mesh.cells, marks)


def _cut_weights(
    batch: Reached, sources: Floats, frames: Frames, ball: tuple[float, int], walls: Floats | None
) -> Floats:
    """Weights of cells that must first be cut: to the slice of the noise, or to its box.

    `ball` is the radius and the dimension of the noise. The box is ``|z @ walls| <= 1``.
    """
    rows = np.repeat(np.arange(batch.rows.start, batch.rows.stop), np.diff(batch.offsets))
    weights, (outer, q) = np.zeros(batch.z.shape[:2]), ball
    for rank in range(1, batch.z.shape[2] + 1):
        chosen = np.flatnonzero(frames.ranks[rows] == rank)
        if len(chosen):
            owners, pieces = rows[chosen], Pieces.whole(batch.z[chosen])
            while pieces.k > rank:
                pieces = pieces.section(_off_slice(pieces, owners, sources, frames, rank))
            if walls is not None:
                # Huge cells are first cut down along the axes, on which they keep their digits.
                for axis in reversed(range(rank)):
                    if np.abs(pieces.z[:, :, axis]).max(initial=0) > _HUGE:
                        pieces = pieces.within(axis, outer)
                while pieces.k < q:
                    pieces = pieces.extrude(outer)
                for axis in range(q):
                    for side in (-1, 1):
                        normals = side * walls[owners[pieces.owners], :, axis]
                        pieces = pieces.clip(1 - np.einsum("pvk,pk->pv", pieces.z, normals))
            found = simplex_weights(pieces.z, radial_profile(outer, pieces.k, q))
            weights[chosen] = pieces.spread(found, len(chosen))
    return weights


def _off_slice(pieces: Pieces, owners: Ints, sources: Floats, frames: Frames, rank: int) -> Floats:
    """The last coordinate of the vertices, with those that are on the slice up to rounding at 0.

    Otherwise a slice that runs along the hull could fall just outside it.
    """
    rows = owners[pieces.owners]
    lengths = 1 / np.linalg.norm(frames.matrices[rows, :rank], axis=2)
    distances = np.einsum("pvk,pk->pv", np.abs(pieces.z[:, :, :rank]), lengths)
    rounding = 8 * EPS * (distances + np.abs(sources[rows]).max(axis=1)[:, None])
    levels = pieces.z[:, :, -1]
    return np.where(np.abs(levels) <= rounding * frames.magnification[rows, None], 0.0, levels)
