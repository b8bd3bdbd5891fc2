"""Hat integrals of a radial profile over simplices of dimension 1, 2 or 3.

Each dimension has its own method. Those for triangles and tetrahedra mark with NaN the cells that
they cannot integrate accurately, and those cells are integrated again in slices, as `thin` says.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._numerics.integrate.legendre import legendre_rules
from sparsemc._numerics.integrate.profile import RadialProfile
from sparsemc._numerics.integrate.segments import segment_weights
from sparsemc._numerics.integrate.tetrahedra import SharedTopology, tetrahedron_weights
from sparsemc._numerics.integrate.thin import lay_flat, slice_rule
from sparsemc._numerics.integrate.triangles import triangle_weights

_THIN_BATCH = 256  # thin cells at a time; each may have hundreds of slices, which take memory


def simplex_weights(
    z: Floats,
    profile: RadialProfile,
    heights: Floats | None = None,
    shared: SharedTopology | None = None,
) -> Floats:
    """The integral of each barycentric coordinate over simplices with vertices ``(n, k + 1, k)``.

    `heights` are the distances from the centre to the planes or lines of the simplices, where
    they are slices of larger ones. `shared` says which tetrahedra have edges and faces in common.
    """
    count, corners, k = z.shape
    if heights is None:
        heights = np.zeros(count)
    flat_z = np.ascontiguousarray(z.reshape(count, corners * k))
    rules = legendre_rules()
    if k == 1:
        weights = np.empty((count, corners))
        segment_weights(flat_z, heights[:, None], profile.ball, profile.density, rules, weights)
        return weights
    if k == 2:
        weights = triangle_weights(flat_z, heights, profile.ball, profile.potential, rules)
    else:
        weights = tetrahedron_weights(flat_z, profile, shared)
    if np.isnan(weights.sum()):
        thin_cells = np.unique(np.flatnonzero(np.isnan(weights)) // corners)
        for start in range(0, len(thin_cells), _THIN_BATCH):
            batch = thin_cells[start : start + _THIN_BATCH]
            weights[batch] = _sliced_weights(z[batch], heights[batch], profile)
    return weights


def _sliced_weights(z: Floats, heights: Floats, profile: RadialProfile) -> Floats:
    """The weights of simplices, as sums over slices that have one dimension fewer."""
    z, vertex_order = lay_flat(z)
    owners, tau, thickness = slice_rule(z, heights, profile.ball.radius, legendre_rules())
    apex = z[owners, :1]
    slices = apex + tau[:, None, None] * (z[owners, 1:] - apex)
    slice_heights = np.hypot(heights[owners], slices[:, 0, -1])
    slice_weights = simplex_weights(slices[:, :, :-1], profile, slice_heights)
    # A vertex of a slice is 1 - tau parts the apex and tau parts a vertex of the base.
    to_apex = (1 - tau) * slice_weights.sum(axis=1)
    to_base = tau[:, None] * slice_weights
    shares = thickness[:, None] * np.column_stack([to_apex, to_base])
    weights = np.zeros(z.shape[:2])
    np.add.at(weights, (owners[:, None], vertex_order[owners]), shares)
    return weights
