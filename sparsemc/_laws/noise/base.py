"""What a chain needs from a noise.

A step of a chain moves the state x to ``x + theta Z'``, where theta is a ``(d, q)`` matrix and the
noise Z' has q coordinates. That point is then split over the nodes of the next grid. The hat
function of a node is the share that it gets: 1 at the node, 0 at the others, and linear on each
cell of the mesh. So a transition probability is the expectation of a hat function.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.geometry.mesh import Mesh


class Noise(ABC):
    """A bounded, centred law for the innovation Z', in the dimension q that `theta` implies."""

    # This is true if Z' stands in for a standard Gaussian Z, with Z - Z' orthogonal to Z'. Any
    # other noise is the model's own.
    _gaussian: ClassVar[bool] = False

    @abstractmethod
    def _reach(self, directions: Floats) -> Floats:
        """Return the largest ``u . Z'``, for directions u of shape ``(..., q)``."""

    @abstractmethod
    def _covariance(self, q: int) -> Floats:
        """Return ``E Z' Z'^T``."""

    def _lost(self, q: int) -> Floats:
        """Return ``E (Z_i - Z'_i)^2`` for each coordinate."""
        return 1 - self._covariance(q).diagonal() if self._gaussian else np.zeros(q)

    @abstractmethod
    def _cubature(self, groups: int, count: int, q: int) -> tuple[Floats, Floats]:
        """Return points ``(groups, K, q)`` and weights ``(groups, K)``.

        Each group approximates the law. K is about `count`, unless the law has its own atoms.
        """

    @abstractmethod
    def _rows(self, sources: Floats, theta: Floats, mesh: Mesh) -> Sparse:
        """Return the matrix of ``E hat_j(x_i + theta_i Z')``, with a row for each source x_i.

        The arguments are in the mesh's units, and its hull holds all that the noise can reach.
        """


# The noises' classes are public, so their methods have underscores. Other folders call these
# functions, which `Noise` documents.


def stands_for_gaussian(noise: Noise) -> bool:
    return noise._gaussian


def noise_reach(noise: Noise, directions: Floats) -> Floats:
    return noise._reach(directions)


def noise_covariance(noise: Noise, q: int) -> Floats:
    return noise._covariance(q)


def lost_variance(noise: Noise, q: int) -> Floats:
    return noise._lost(q)


def noise_cubature(noise: Noise, groups: int, count: int, q: int) -> tuple[Floats, Floats]:
    return noise._cubature(groups, count, q)


def hat_integrals(noise: Noise, sources: Floats, theta: Floats, mesh: Mesh) -> Sparse:
    return noise._rows(sources, theta, mesh)
