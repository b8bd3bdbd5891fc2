"""Rows for truncated Gaussian noise on a mesh.

Z is a standard normal vector of q dimensions, and the mesh has d. A *ball* noise is Z where
``|Z| <= radius`` and 0 elsewhere. A *box* noise truncates each coordinate of Z in that way.

This module chooses a method for each row:

- A ball noise whose theta has rank d goes through the one kernel of `plane` or `space`.
- If such a row meets a thin cell, a batch of rows goes through the same stages one at a time.
- A noise of lower rank, or a box noise, has its cells cut first, by `cut_cells`.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.geometry.flood_fill import ReachedCells, reached_cells
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.csr import RowBlock, join_blocks, stack_rows
from sparsemc._numerics.integrate.cut_cells import cut_cell_weights
from sparsemc._numerics.integrate.gather import SparseAccumulator, gather
from sparsemc._numerics.integrate.laws import WhitenedLaws, whitened_laws
from sparsemc._numerics.integrate.numbering import Numbering
from sparsemc._numerics.integrate.plane import PlaneRows
from sparsemc._numerics.integrate.profile import effective_radius, radial_profile
from sparsemc._numerics.integrate.simplices import simplex_weights
from sparsemc._numerics.integrate.space import SpaceRows
from sparsemc._numerics.integrate.tetrahedra import SharedTopology

_NEGLIGIBLE = 1e-18  # a share of the mixture that is far below rounding error
_BOX_MARGIN = 0.25  # a box is integrated within a ball that clears its corners by this much


def ball_rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Sparse:
    """The matrix ``E hat_j(source_i + theta_i Z 1{|Z| <= radius})``."""
    mesh.prepare(numbered=True)
    build = partial(_build_ball_rows, sources, theta, mesh, radius)
    return stack_rows(build, (len(sources), len(mesh.nodes)))


def box_rows(sources: Floats, theta: Floats, mesh: Mesh, radius: float) -> Sparse:
    """The same matrix when each coordinate of Z is truncated alone."""
    mesh.prepare()
    build = partial(_build_box_rows, sources, theta, mesh, radius)
    return stack_rows(build, (len(sources), len(mesh.nodes)))


def _build_ball_rows(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float, start: int, stop: int
) -> Iterator[RowBlock]:
    """Rows of deficient rank are integrated apart, so that they do not slow the others."""
    d, q = theta.shape[1:]
    radius = effective_radius(radius, q)
    laws = whitened_laws(sources[start:stop], theta[start:stop], mesh, radius)
    truncated_mass = chdtrc(q, radius**2)
    laws.atoms[laws.frames.ranks > 0] *= truncated_mass
    is_full = laws.frames.ranks == d
    if is_full.all():
        yield from _full_rank_rows(laws, mesh)
    elif not is_full.any():
        yield from _cut_rows(laws, mesh)
    else:
        blocks = list(_full_rank_rows(laws.subset(is_full), mesh))
        blocks += _cut_rows(laws.subset(~is_full), mesh)
        order = np.concatenate([np.flatnonzero(is_full), np.flatnonzero(~is_full)])
        yield RowBlock.of(join_blocks(blocks, len(mesh.nodes))[order.argsort()])


def _build_box_rows(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float, start: int, stop: int
) -> Iterator[RowBlock]:
    """A box noise is a mixture, over the sets of its coordinates that are not truncated to 0."""
    sources = sources[start:stop]
    theta = theta[start:stop]
    q = theta.shape[2]
    truncated_mass = math.erfc(radius / math.sqrt(2))
    total = csr_array((len(sources), len(mesh.nodes)))
    for moving_count in range(q + 1):
        share = truncated_mass ** (q - moving_count)
        if share <= _NEGLIGIBLE:
            continue
        for moving in combinations(range(q), moving_count):
            blocks = _rows_within_box(sources, theta[:, :, list(moving)], mesh, radius)
            total += share * join_blocks(blocks, len(mesh.nodes))
    yield RowBlock.of(total)


def _rows_within_box(
    sources: Floats, theta: Floats, mesh: Mesh, radius: float
) -> Iterator[RowBlock]:
    """The rows of the part of the Gaussian law that is within a box."""
    q = theta.shape[2]
    if q == 0:
        homes, weights = mesh.locate(sources)
        offsets = np.arange(len(sources) + 1)
        yield gather(offsets, homes, weights, mesh.cells, SparseAccumulator.empty(len(mesh.nodes)))
        return
    outer_radius = effective_radius(radius * math.sqrt(q) + _BOX_MARGIN, q)
    laws = whitened_laws(sources, theta, mesh, outer_radius)
    box_mass = math.erf(radius / math.sqrt(2)) ** q
    laws.atoms[:] *= np.where(laws.frames.ranks == 0, box_mass, 0.0)[:, None]
    yield from _cut_rows(laws, mesh, walls=laws.frames.rotations(theta) / radius)


def _full_rank_rows(laws: WhitenedLaws, mesh: Mesh) -> Iterator[RowBlock]:
    """The rows of a ball noise that moves in every direction, so that no cell need be cut."""
    profile = radial_profile(laws.radius, mesh.dimension, laws.noises)
    one_kernel: PlaneRows | SpaceRows | None = None
    numberings = None
    if mesh.dimension == 2:
        one_kernel = PlaneRows(mesh, laws, profile)
    elif mesh.dimension == 3:
        numberings = (Numbering.of(mesh.edges), Numbering.of(mesh.facets))
        one_kernel = SpaceRows(mesh, laws, profile, numberings)
    start = 0
    while start < len(laws.sources):
        block = one_kernel.build_from(start) if one_kernel else None
        if block is None or not len(block.counts):
            batch = _next_batch(laws, mesh, start)
            shared = SharedTopology(batch.offsets, batch.cells, numberings) if numberings else None
            weights = simplex_weights(batch.z, profile, shared=shared)
            block = _batch_rows(batch, weights, laws, mesh)
        start += len(block.counts)
        yield block


def _cut_rows(laws: WhitenedLaws, mesh: Mesh, walls: Floats | None = None) -> Iterator[RowBlock]:
    """The rows of any rank, for a ball or for the box ``|z @ walls| <= 1``."""
    start = 0
    while start < len(laws.sources):
        batch = _next_batch(laws, mesh, start)
        yield _batch_rows(batch, cut_cell_weights(batch, laws, walls), laws, mesh)
        start = batch.rows.stop


def _next_batch(laws: WhitenedLaws, mesh: Mesh, start: int) -> ReachedCells:
    return reached_cells(mesh, laws.sources, laws.frames.matrices, laws.homes, laws.radius, start)


def _batch_rows(batch: ReachedCells, weights: Floats, laws: WhitenedLaws, mesh: Mesh) -> RowBlock:
    """Add each row's atom to the weights of its first cell, and sum the weights node by node."""
    weights[batch.offsets[:-1]] += laws.atoms[batch.rows]
    accumulator = SparseAccumulator.empty(len(mesh.nodes))
    return gather(batch.offsets, batch.cells, weights, mesh.cells, accumulator)
