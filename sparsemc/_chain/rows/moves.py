"""One step of a model from each of some states, before any grid: the law of ``X~`` given x."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._laws.noise.base import (
    Noise,
    hat_integrals,
    noise_covariance,
    noise_cubature,
    noise_reach,
    stands_for_gaussian,
)
from sparsemc._laws.noise.finite import FiniteNoise
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.atoms import atom_rows

# With a rate, an Euler scheme multiplies the state by its growth and divides theta by it again.
_SAME_THETA = 16 * EPS
_LEAST_VARIANCE = 1e-14  # a smaller share of the largest eigenvalue is rounding
_BYTES_A_NUMBER = 32.0  # for each coordinate and weight of an atom, while they are sorted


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
    def scaled(self, factors: Floats) -> "Move":
        """The same move, with the displacement from each source multiplied by its factor."""

    @abstractmethod
    def is_like(self, other: "Move") -> bool:
        """Whether another move, from the same sources, differs only by rounding."""

    @property
    def variances(self) -> Floats:
        """The mean square length of each displacement."""
        return np.asarray(np.einsum("ndr,ndr->n", self.factor, self.factor))

    @property
    def model_factor(self) -> Floats:
        """As `factor`, but for the model itself: with a whole Gaussian, if the noise stands in."""
        return self.factor

    @property
    def noise_loss(self) -> float:
        """The share of the model's variance that the noise lacks, in the worst direction."""
        return 0.0

    @abstractmethod
    def rows(self, mesh: Mesh) -> Sparse:
        """The expected hat functions. The move is in the mesh's units, and stays in its hull."""

    def all_atoms(self) -> tuple[Floats, Floats]:
        """The `cubature` of a finite move, refused if it cannot be held and sorted."""
        count, d = self.sources.shape
        each = self.atom_count or 1
        what = f"{count:,} states with {each:,} values of the noise each"
        require_memory(_BYTES_A_NUMBER * count * each * (d + 1), what, "use fewer of either")
        return self.cubature(0)


@dataclass(frozen=True)
class LinearMove(Move):
    """``theta Z'``."""

    theta: Floats
    noise: Noise

    @cached_property
    def factor(self) -> Floats:
        return self.theta @ square_root(noise_covariance(self.noise, self.theta.shape[2]))

    @property
    def atom_count(self) -> int | None:
        finite = isinstance(self.noise, FiniteNoise)
        return noise_cubature(self.noise, 1, 1, self.theta.shape[2])[1].size if finite else None

    def reach(self, directions: Floats, rows: slice = slice(None)) -> Floats:
        return noise_reach(self.noise, directions @ self.theta[rows])

    def cubature(self, count: int) -> tuple[Floats, Floats]:
        z, weights = noise_cubature(self.noise, len(self.sources), count, self.theta.shape[2])
        return z @ self.theta.transpose(0, 2, 1), weights

    def mapped(self, sources: Floats, matrix: Floats) -> "LinearMove":
        return LinearMove(sources, matrix @ self.theta, self.noise)

    def scaled(self, factors: Floats) -> "LinearMove":
        return LinearMove(self.sources, factors[:, None, None] * self.theta, self.noise)

    def is_like(self, other: Move) -> bool:
        if not (isinstance(other, LinearMove) and other.noise == self.noise):
            return False
        return _equal_but_for_rounding(self.theta, other.theta)

    @property
    def model_factor(self) -> Floats:
        return self.theta if stands_for_gaussian(self.noise) else self.factor

    @property
    def noise_loss(self) -> float:
        if not stands_for_gaussian(self.noise):
            return 0.0
        return 1 - float(np.linalg.eigvalsh(noise_covariance(self.noise, self.theta.shape[2]))[0])

    def rows(self, mesh: Mesh) -> Sparse:
        return hat_integrals(self.noise, self.sources, self.theta, mesh)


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

    def scaled(self, factors: Floats) -> "AtomMove":
        return AtomMove(self.sources, factors[:, None, None] * self.steps, self.weights)

    def is_like(self, other: Move) -> bool:
        if not (isinstance(other, AtomMove) and np.array_equal(other.weights, self.weights)):
            return False
        return _equal_but_for_rounding(self.steps, other.steps)

    def rows(self, mesh: Mesh) -> Sparse:
        return atom_rows(self._atoms, len(self.sources), len(self.weights), mesh)

    def _atoms(self, rows: slice) -> tuple[Floats, Floats]:
        return self.sources[rows, None] + self.steps[rows], self.weights


def _equal_but_for_rounding(first: Floats, second: Floats) -> bool:
    if first.shape != second.shape:
        return False
    return bool((np.abs(first - second) <= _SAME_THETA * np.abs(first)).all())


def square_root(covariance: Floats) -> Floats:
    """F with ``F F' = covariance``, and exact zeros for directions that are only rounding."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.where(values > _LEAST_VARIANCE * values[..., -1:], values, 0)
    return np.asarray(vectors * np.sqrt(kept)[..., None, :])
