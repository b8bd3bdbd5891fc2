"""The weights of cells that must be cut before they are integrated.

A noise of deficient rank lives on a *slice*: the line or plane of the first whitened coordinates.
Its cells are cut to their sections by that slice. A noise that is truncated to a box has its cells
cut to the box. The pieces are simplices again, and pass their weights on to their cells.
"""

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Ints
from sparsemc._numerics.geometry.flood_fill import ReachedCells
from sparsemc._numerics.geometry.pieces import SimplexPieces
from sparsemc._numerics.integrate.laws import WhitenedLaws
from sparsemc._numerics.integrate.profile import radial_profile
from sparsemc._numerics.integrate.simplices import simplex_weights

_HUGE = 1e3  # in standard deviations; clipping a larger cell would cost over three digits
_ROUNDING = 8 * EPS  # of a whitened coordinate, relative to the sizes that it was computed from


def cut_cell_weights(batch: ReachedCells, laws: WhitenedLaws, walls: Floats | None) -> Floats:
    """The weights of a batch's cells. Row i has the box ``|z @ walls[i]| <= 1``, if any."""
    rows_of_cells = np.repeat(np.arange(batch.rows.start, batch.rows.stop), np.diff(batch.offsets))
    weights = np.zeros(batch.z.shape[:2])
    for rank in range(1, batch.z.shape[2] + 1):
        chosen = np.flatnonzero(laws.frames.ranks[rows_of_cells] == rank)
        if not len(chosen):
            continue
        rows = rows_of_cells[chosen]
        pieces = SimplexPieces.whole(batch.z[chosen])
        while pieces.dimension > rank:
            pieces = pieces.section(_distances_from_slice(pieces, rows, laws, rank))
        if walls is not None:
            pieces = _clip_to_box(pieces, rows, walls, laws.radius)
        profile = radial_profile(laws.radius, pieces.dimension, laws.noises)
        weights[chosen] = pieces.to_cell_weights(simplex_weights(pieces.z, profile), len(chosen))
    return weights


def _distances_from_slice(
    pieces: SimplexPieces, rows_of_cells: Ints, laws: WhitenedLaws, rank: int
) -> Floats:
    """The last coordinate of the vertices, or 0 for those that are on the slice up to rounding.

    Without that, a slice that runs along the hull could fall just outside it.
    """
    rows = rows_of_cells[pieces.owners]
    singular_values = 1 / np.linalg.norm(laws.frames.matrices[rows, :rank], axis=2)
    from_source = np.einsum("pvk,pk->pv", np.abs(pieces.z[:, :, :rank]), singular_values)
    source_sizes = np.abs(laws.sources[rows]).max(axis=1)[:, None]
    rounding = _ROUNDING * (from_source + source_sizes) * laws.frames.magnification[rows, None]
    distances = pieces.z[:, :, -1]
    return np.where(np.abs(distances) <= rounding, 0.0, distances)


def _clip_to_box(
    pieces: SimplexPieces, rows_of_cells: Ints, walls: Floats, radius: float
) -> SimplexPieces:
    """Extend pieces to all the noise's dimensions, and keep what is within their rows' boxes."""
    noises = walls.shape[2]
    # Huge cells are first cut down along the axes, on which they keep their digits.
    for axis in reversed(range(pieces.dimension)):
        if np.abs(pieces.z[:, :, axis]).max(initial=0) > _HUGE:
            pieces = pieces.clip_to_slab(axis, radius)
    while pieces.dimension < noises:
        pieces = pieces.extrude(radius)
    for axis in range(noises):
        for side in (-1, 1):
            normals = side * walls[rows_of_cells[pieces.owners], :, axis]
            pieces = pieces.clip(1 - np.einsum("pvk,pk->pv", pieces.z, normals))
    return pieces
