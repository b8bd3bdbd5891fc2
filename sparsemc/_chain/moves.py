"""One step of a model from each of some states, before any grid: the law of ``X~`` given x."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._geometry.mesh import Mesh
from sparsemc._integrate.atoms import atom_rows
from sparsemc._noise.base import Noise
from sparsemc._noise.finite import FiniteNoise


@dataclass(frozen=True)
class Move(ABC):
    """A bounded, centred displacement for each of the `sources` ``(N, d)``."""

    sources: Floats

    @property
    @abstractmethod
    def factor(self) -> Floats:
        """``(N, d, r)``: a square root of each displacement's covariance."""

    @property
    @abstractmethod
    def atom_count(self) -> int | None:
        """How many values each displacement takes, if they are finitely many."""

    @abstractmethod
    def reach(self, directions: Floats, rows: slice = slice(None)) -> Floats:
        """``(n, F)``: the largest displacement along each of the directions ``(F, d)``."""

    @abstractmethod
    def cubature(self, count: int) -> tuple[Floats, Floats]:
        """Displacements ``(N, K, d)`` and weights ``(N, K)``: the atoms, or about `count`."""

    @abstractmethod
    def mapped(self, sources: Floats, matrix: Floats) -> "Move":
        """The same move from `sources`, with each displacement multiplied by `matrix`."""

    @abstractmethod
    def rows(self, mesh: Mesh) -> Sparse:
        """The expected hat functions. The move is in the mesh's units, and stays in its hull."""

    def all_atoms(self) -> tuple[Floats, Floats]:
        """The `cubature` of a finite move, refused if it cannot be held and sorted."""
        (count, d), each = self.sources.shape, self.atom_count or 1
        what = f"{count:,} states with {each:,} values of the noise each"
        require_memory(32.0 * count * each * (d + 1), what, "use fewer of either")
        return self.cubature(0)


@dataclass(frozen=True)
class LinearMove(Move):
    """``theta Z'``."""

    theta: Floats
    noise: Noise

    @cached_property
    def factor(self) -> Floats:
        return self.theta @ square_root(self.noise._covariance(self.theta.shape[2]))

    @property
    def atom_count(self) -> int | None:
        finite = isinstance(self.noise, FiniteNoise)
        return self.noise._cubature(1, 1, self.theta.shape[2])[1].size if finite else None

    def reach(self, directions: Floats, rows: slice = slice(None)) -> Floats:
        return self.noise._reach(directions @ self.theta[rows])

    def cubature(self, count: int) -> tuple[Floats, Floats]:
        z, weights = self.noise._cubature(len(self.sources), count, self.theta.shape[2])
        return z @ self.theta.transpose(0, 2, 1), weights

    def mapped(self, sources: Floats, matrix: Floats) -> "LinearMove":
        return LinearMove(sources, matrix @ self.theta, self.noise)

    def rows(self, mesh: Mesh) -> Sparse:
        return self.noise._rows(self.sources, self.theta, mesh)


@dataclass(frozen=True)
class AtomMove(Move):
    """Displacements ``(N, K, d)``, with the same weights ``(K,)`` from every source."""

    steps: Floats
    weights: Floats

    @cached_property
    def factor(self) -> Floats:
        triangle = np.linalg.qr(self.steps * np.sqrt(self.weights)[:, None], mode="r")
        return np.asarray(triangle).transpose(0, 2, 1)

    @property
    def atom_count(self) -> int | None:
        return len(self.weights)

    def reach(self, directions: Floats, rows: slice = slice(None)) -> Floats:
        return np.stack([(self.steps[rows] @ u).max(axis=1) for u in directions], axis=1)

    def cubature(self, count: int) -> tuple[Floats, Floats]:
        return self.steps, np.broadcast_to(self.weights, self.steps.shape[:2])

    def mapped(self, sources: Floats, matrix: Floats) -> "AtomMove":
        return AtomMove(sources, self.steps @ matrix.T, self.weights)

    def rows(self, mesh: Mesh) -> Sparse:
        return atom_rows(self._atoms, len(self.sources), len(self.weights), mesh)

    def _atoms(self, rows: slice) -> tuple[Floats, Floats]:
        return self.sources[rows, None] + self.steps[rows], self.weights


def square_root(covariance: Floats) -> Floats:
    """F with ``F F' = covariance``, and exact zeros for directions that are only rounding."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.where(values > 1e-14 * values[..., -1:], values, 0)
    return np.asarray(vectors * np.sqrt(kept)[..., None, :])
