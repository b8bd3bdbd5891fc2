"""Hat integrals of a radial profile over simplices of dimension 1, 2 or 3."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._numerics.integrate.legendre import legendre_rules
from sparsemc._numerics.integrate.profile import Profile
from sparsemc._numerics.integrate.segments import segment_weights
from sparsemc._numerics.integrate.tetrahedra import Sharing, tetrahedron_weights
from sparsemc._numerics.integrate.thin import flatten, slice_rule
from sparsemc._numerics.integrate.triangles import triangle_weights

_THIN_BATCH = 256


def simplex_weights(
    z: Floats, profile: Profile, heights: Floats | None = None, sharing: Sharing | None = None
) -> Floats:
    """The integral of each barycentric coordinate over simplices ``(n, k + 1, k)``.

    `heights` are the distances from the centre to the planes or lines of the simplices, where
    they are slices of larger ones. `sharing` says which tetrahedra have edges and faces in common.
    """
    count, corners, k = z.shape
    heights = np.zeros(count) if heights is None else heights
    flat, weights = np.ascontiguousarray(z.reshape(count, corners * k)), np.empty((count, corners))
    ball, rules = (profile.radius, profile.odd), legendre_rules()
    if k == 1:
        segment_weights(flat, heights[:, None], ball, profile.density, rules, weights)
    elif k == 2:
        weights = triangle_weights(flat, heights, ball, profile.potential, rules)
    else:
        weights = tetrahedron_weights(flat, profile, sharing)
    if not np.isnan(weights.sum()) or k == 1:
        return weights
    left = np.unique(np.flatnonzero(np.isnan(weights)) // corners)
    for start in range(0, len(left), _THIN_BATCH):
        batch = left[start : start + _THIN_BATCH]
        weights[batch] = _sliced_weights(z[batch], heights[batch], profile)
    return weights


def _sliced_weights(z: Floats, heights: Floats, profile: Profile) -> Floats:
    z, order = flatten(z)
    owners, tau, thickness = slice_rule(z, heights, profile.radius, legendre_rules())
    apex = z[owners, :1]
    slices = apex + tau[:, None, None] * (z[owners, 1:] - apex)
    found = simplex_weights(
        slices[:, :, :-1], profile, heights=np.hypot(heights[owners], slices[:, 0, -1])
    )
    shares = np.column_stack([(1 - tau) * found.sum(axis=1), tau[:, None] * found])
    weights = np.zeros(z.shape[:2])
    np.add.at(weights, (owners[:, None], order[owners]), thickness[:, None] * shares)
    return weights
