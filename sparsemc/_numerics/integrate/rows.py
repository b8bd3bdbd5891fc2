"""Rows for truncated Gaussian noise on a mesh: find the cells, whiten them, integrate, sum."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from sparsemc._base.arrays import EPS, Floats, Ints, Sparse
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.geometry.pieces import Pieces
from sparsemc._numerics.geometry.flood_fill import Reached, reached_cells
from sparsemc._numerics.integrate.csr import Rows, gather, joined, node_marks, stack_rows
from sparsemc._numerics.integrate.whitening import Frames
from sparsemc._numerics.integrate.laws import Laws, whitened_laws
from sparsemc._numerics.integrate.numbering import Names
from sparsemc._numerics.integrate.plane import PlaneRows
from sparsemc._numerics.integrate.profile import Profile, effective_radius, radial_profile
from sparsemc._numerics.integrate.simplices import simplex_weights
from sparsemc._numerics.integrate.space import SpaceRows
from sparsemc._numerics.integrate.tetrahedra import Sharing

_NEGLIGIBLE = 1e-18  # a share of the mixture that is far below rounding error
_HUGE = 1e3  # in standard deviations: clipping a larger cell would cost over three digits
_BOX_MARGIN = 0.25  # a box is integrated within a ball that clears its corners by this much


def ball_rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Sparse:
    """``E hat_j(x + theta Z 1{|Z| <= radius})``."""
    mesh.prepare(numbered=True)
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
    """Rows of deficient rank are integrated apart, so that they do not slow the others."""
    d, q = theta.shape[1:]
    radius = effective_radius(radius, q)
    laws = whitened_laws(sources[start:stop], theta[start:stop], mesh, radius)
    atom = chdtrc(q, radius**2)
    laws.atoms[laws.frames.ranks > 0] *= atom
    full = laws.frames.ranks == d
    if full.all():
        yield from _full_rank_rows(laws, mesh)
    elif not full.any():
        yield from _cut_rows(laws, mesh)
    else:
        parts = [*_full_rank_rows(laws.subset(full), mesh), *_cut_rows(laws.subset(~full), mesh)]
        order = np.concatenate([np.flatnonzero(full), np.flatnonzero(~full)])
        yield Rows.of(joined(parts, len(mesh.nodes))[order.argsort()])


def _box_block(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float, start: int, stop: int
) -> Iterator[Rows]:
    q = theta.shape[2]
    tail = math.erfc(radius / math.sqrt(2))
    total = csr_array((stop - start, len(mesh.nodes)))
    for moving in (list(c) for k in range(q + 1) for c in combinations(range(q), k)):
        if (share := tail ** (q - len(moving))) > _NEGLIGIBLE:
            parts = _rows_within_box(
                sources[start:stop], theta[start:stop, :, moving], mesh, radius
            )
            total += share * joined(parts, len(mesh.nodes))
    yield Rows.of(total)


def _rows_within_box(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Iterator[Rows]:
    """The rows of the part of the Gaussian law that is within a box."""
    q = theta.shape[2]
    if q == 0:
        homes, weights = mesh.locate(sources)
        offsets = np.arange(len(sources) + 1)
        yield gather(offsets, homes, weights, mesh.cells, node_marks(len(mesh.nodes)))
        return
    outer = effective_radius(radius * math.sqrt(q) + _BOX_MARGIN, q)
    laws = whitened_laws(sources, theta, mesh, outer)
    box_mass = math.erf(radius / math.sqrt(2)) ** q
    laws.atoms[:] *= np.where(laws.frames.ranks == 0, box_mass, 0.0)[:, None]
    yield from _cut_rows(laws, mesh, walls=laws.frames.rotations(theta) / radius)


def _full_rank_rows(laws: Laws, mesh: Mesh) -> Iterator[Rows]:
    """The rows of balls whose noise moves in every direction, so that no cell need be cut."""
    d = mesh.dimension
    profile = radial_profile(laws.radius, d, laws.noises)
    kernel: PlaneRows | SpaceRows | None = None
    names = None
    if d == 2:
        kernel = PlaneRows(mesh, laws, profile)
    elif d == 3:
        names = (Names.of(mesh.edges), Names.of(mesh.facets))
        kernel = SpaceRows(mesh, laws, profile, names)
    start = 0
    while start < len(laws.sources):
        if kernel:
            quick = kernel.run(start)
            if len(quick.counts):
                start += len(quick.counts)
                yield quick
                continue
        rows = _uncut_batch(laws, mesh, start, profile, names)
        start += len(rows.counts)
        yield rows


def _uncut_batch(
    laws: Laws, mesh: Mesh, start: int, profile: Profile, names: tuple[Names, Names] | None
) -> Rows:
    """Some rows of full rank from `start` on, which may have thin cells."""
    batch = _next_batch(laws, mesh, start)
    sharing = Sharing(batch.offsets, batch.cells, names) if names else None
    weights = simplex_weights(batch.z, profile, sharing=sharing)
    weights[batch.offsets[:-1]] += laws.atoms[batch.rows]
    return gather(batch.offsets, batch.cells, weights, mesh.cells, node_marks(len(mesh.nodes)))


def _cut_rows(laws: Laws, mesh: Mesh, walls: Floats | None = None) -> Iterator[Rows]:
    """The rows of any rank, for a ball or for the box ``|z @ walls| <= 1``."""
    marks = node_marks(len(mesh.nodes))
    start = 0
    while start < len(laws.sources):
        batch = _next_batch(laws, mesh, start)
        start = batch.rows.stop
        weights = _cut_weights(batch, laws, walls)
        weights[batch.offsets[:-1]] += laws.atoms[batch.rows]
        yield gather(batch.offsets, batch.cells, weights, mesh.cells, marks)


def _next_batch(laws: Laws, mesh: Mesh, start: int) -> Reached:
    return reached_cells(mesh, laws.sources, laws.frames.matrices, laws.homes, laws.radius, start)


def _cut_weights(batch: Reached, laws: Laws, walls: Floats | None) -> Floats:
    """Weights of cells that must first be cut: to the slice of the noise, or to its box."""
    rows = np.repeat(np.arange(batch.rows.start, batch.rows.stop), np.diff(batch.offsets))
    weights = np.zeros(batch.z.shape[:2])
    for rank in range(1, batch.z.shape[2] + 1):
        chosen = np.flatnonzero(laws.frames.ranks[rows] == rank)
        if not len(chosen):
            continue
        owners = rows[chosen]
        pieces = Pieces.whole(batch.z[chosen])
        while pieces.k > rank:
            pieces = pieces.section(_off_slice(pieces, owners, laws.sources, laws.frames, rank))
        if walls is not None:
            pieces = _clip_to_box(pieces, walls, owners, laws.radius)
        profile = radial_profile(laws.radius, pieces.k, laws.noises)
        weights[chosen] = pieces.spread(simplex_weights(pieces.z, profile), len(chosen))
    return weights


def _clip_to_box(pieces: Pieces, walls: Floats, owners: Ints, radius: float) -> Pieces:
    """Extend pieces to all the noise's dimensions, and keep what is within their rows' boxes."""
    q = walls.shape[2]
    # Huge cells are first cut down along the axes, on which they keep their digits.
    for axis in reversed(range(pieces.k)):
        if np.abs(pieces.z[:, :, axis]).max(initial=0) > _HUGE:
            pieces = pieces.within(axis, radius)
    while pieces.k < q:
        pieces = pieces.extrude(radius)
    for axis in range(q):
        for side in (-1, 1):
            normals = side * walls[owners[pieces.owners], :, axis]
            pieces = pieces.clip(1 - np.einsum("pvk,pk->pv", pieces.z, normals))
    return pieces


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
