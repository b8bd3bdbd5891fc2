"""What a chain needs from a noise."""

from abc import ABC, abstractmethod

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._geometry.mesh import Mesh


class Noise(ABC):
    """A bounded, centred law for the innovation Z', in the dimension q that `theta` implies."""

    @abstractmethod
    def _reach(self, directions: Floats) -> Floats:
        """The largest ``u . Z'``, for directions u of shape ``(..., q)``."""

    @abstractmethod
    def _covariance(self, q: int) -> Floats:
        """``E Z' Z'^T``."""

    @abstractmethod
    def _rows(self, sources: Floats, theta: Floats, mesh: Mesh) -> Sparse:
        """``E hat_j(x_i + theta_i Z')``, in the units of a mesh that holds every reach."""
