"""The three kinds of symmetry that the paper may ask of a noise Z in dimension q."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints, show
from sparsemc._laws.measure import distinct_atoms
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.finite import FiniteNoise
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._order.models.findings import Finding

_TOLERANCE = 1e-11  # empirical: atoms and weights that agree to this relative error are equal

_RADIAL = Finding(True, "its law is invariant under rotations")
_SYMMETRIC = Finding(True, "changing the sign of a coordinate keeps its law")
_CENTRED = Finding(True, "each coordinate has mean 0 given the others")


class Symmetries(NamedTuple):
    """Each implies the next. The last two are about each coordinate, given all the others."""

    radial: Finding
    symmetric: Finding
    centred: Finding


def symmetries(noise: Noise | None, q: int) -> Symmetries:
    """The symmetries of a noise. None stands for the standard Gaussian vector."""
    if isinstance(noise, FiniteNoise):
        return _finite_symmetries(*distinct_atoms(noise.measure(q)))
    if q > 1 and isinstance(noise, TruncatedGaussian) and noise.region == "box":
        radial = Finding(False, "a box is not invariant under rotations")
        return Symmetries(radial, _SYMMETRIC, _CENTRED)
    return Symmetries(_RADIAL, _SYMMETRIC, _CENTRED)


def coordinate_name(axis: int, q: int) -> str:
    return f"Z[{axis + 1}]" if q > 1 else "Z"


def _finite_symmetries(points: Floats, weights: Floats) -> Symmetries:
    q = points.shape[1]
    symmetric = _SYMMETRIC
    centred = _CENTRED
    for axis in reversed(range(q)):  # so that the failure that is reported is on the first axis
        groups = _group_by_other_coordinates(points, axis)
        symmetric = _asymmetry(points, weights, axis, groups) or symmetric
        centred = _conditional_bias(points, weights, axis, groups) or centred
    if q == 1:
        radial = symmetric
    elif points.any():
        radial = Finding(False, "a finite noise is not invariant under rotations, for q above 1")
    else:
        radial = _RADIAL
    return Symmetries(radial, symmetric, centred)


def _group_by_other_coordinates(points: Floats, axis: int) -> Ints:
    """A label for each atom, which it shares with those that differ from it only on this axis."""
    keys = [np.zeros(len(points), int)]  # with no other coordinates, there is one group
    for column in np.delete(points, axis, axis=1).T:
        _, ranks = np.unique(column, return_inverse=True)
        keys.append(ranks)
    _, groups = np.unique(keys, axis=1, return_inverse=True)
    return groups.ravel()


def _conditional_bias(points: Floats, weights: Floats, axis: int, groups: Ints) -> Finding | None:
    """The failure, if some group's mean on this axis is not 0."""
    z = points[:, axis]
    means = (np.bincount(groups, weights * z) / np.bincount(groups, weights))[groups]
    worst = int(np.abs(means).argmax())
    if abs(means[worst]) <= _TOLERANCE * np.abs(z).max():
        return None
    name = coordinate_name(axis, points.shape[1])
    atom = show(points[worst])
    return Finding(False, f"{name} has mean {means[worst]:.6g} given the rest of the atom {atom}")


def _asymmetry(points: Floats, weights: Floats, axis: int, groups: Ints) -> Finding | None:
    """The failure, if some group is not its own mirror image on this axis."""
    z = points[:, axis]
    ascending = np.lexsort([z, groups])
    descending = np.lexsort([-z, groups])
    points_differ = np.abs(z[ascending] + z[descending]) > _TOLERANCE * np.abs(z).max()
    weight_errors = np.abs(weights[ascending] - weights[descending])
    unmatched = points_differ | (weight_errors > _TOLERANCE * weights[ascending])
    if not unmatched.any():
        return None
    name = coordinate_name(axis, points.shape[1])
    atom = show(points[ascending[unmatched.argmax()]])
    return Finding(False, f"changing the sign of {name} alters the law, near {atom}")
