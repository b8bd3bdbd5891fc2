"""What a chain needs from a noise."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.geometry.mesh import Mesh


class Noise(ABC):
    """A bounded, centred law for the innovation Z', in the dimension q that `theta` implies."""

    # Whether Z' stands in for a standard Gaussian Z, with Z - Z' orthogonal to Z'. Any other noise
    # is the model's own.
    _gaussian: ClassVar[bool] = False

    @abstractmethod
    def _reach(self, directions: Floats) -> Floats:
        """The largest ``u . Z'``, for directions u of shape ``(..., q)``."""

    @abstractmethod
    def _covariance(self, q: int) -> Floats:
        """``E Z' Z'^T``."""

    def _lost(self, q: int) -> Floats:
        """``E (Z_i - Z'_i)^2`` for each coordinate."""
        return 1 - self._covariance(q).diagonal() if self._gaussian else np.zeros(q)

    @abstractmethod
    def _cubature(self, groups: int, count: int, q: int) -> tuple[Floats, Floats]:
        """Points ``(groups, K, q)`` and weights ``(groups, K)``, each group like the law."""

    @abstractmethod
    def _rows(self, sources: Floats, theta: Floats, mesh: Mesh) -> Sparse:
        """``E hat_j(x_i + theta_i Z')``, in the units of a mesh that holds every reach."""


# The noises' classes are public, so other folders reach them through these functions.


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
