"""Noises with finitely many values."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Sparse, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._laws.convert import Normal
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.quantize.normal import normal_product, normal_voronoi
from sparsemc._laws.quantize.result import Quantizer
from sparsemc._laws.quantize.voronoi import checked_size
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.atoms import atom_rows

_MEAN_ROUNDING = 1e-12  # how far from 0 the mean of a noise may be, relative to ``E |Z|``
_ROOT_ROUNDING = 1e-9  # so that the cube root of 1000, say, is not rounded down to 9
_PRODUCTS_PER_CHUNK = 2**18  # bounds the memory of multiplying directions by atoms
_BYTES_PER_MATRIX_ENTRY = 40.0  # a rough allowance of five float64 arrays
_BYTES_PER_SIGN = 32  # a rough allowance of four
_MAX_EXPONENT = 1000  # keeps a power of 2 within float64


class FiniteNoise(Noise):
    """A noise that is a `Measure` in each dimension, so that its expectations are finite sums."""

    def measure(self, dimension: int = 1) -> Measure:
        """The law of the noise in this dimension, with points of shape ``(K, dimension)``."""
        return self._measure(checks.integer(dimension, "dimension"))

    @abstractmethod
    def _measure(self, q: int) -> Measure: ...

    def _reach(self, directions: Floats) -> Floats:
        reach = np.zeros(directions.shape[:-1])
        points = self._measure(directions.shape[-1]).points
        if points.shape[1] == 1:
            points = np.array([points.min(axis=0), points.max(axis=0)])
        chunks = 1 + len(points) * reach.size // _PRODUCTS_PER_CHUNK
        for chunk in np.array_split(points, chunks):
            if len(chunk):
                reach = np.maximum(reach, np.einsum("...q,kq->...k", directions, chunk).max(-1))
        return reach

    def _covariance(self, q: int) -> Floats:
        law = self._measure(q)
        return np.asarray(np.einsum("k,ki,kj->ij", law.weights, law.points, law.points))

    def _cubature(self, groups: int, count: int, q: int) -> tuple[Floats, Floats]:
        law = self._measure(q)
        shape = (groups, len(law))
        return np.broadcast_to(law.points, (*shape, q)), np.broadcast_to(law.weights, shape)

    def _rows(self, sources: Floats, theta: Floats, mesh: Mesh) -> Sparse:
        law = self._measure(theta.shape[2])
        return atom_rows(partial(_destinations, sources, theta, law), len(sources), len(law), mesh)


def _destinations(
    sources: Floats, theta: Floats, law: Measure, rows: slice
) -> tuple[Floats, Floats]:
    """Return the points ``(n, K, d)`` to which some sources move, and their weights ``(K,)``."""
    moves = np.einsum("ndq,kq->nkd", theta[rows], law.points)
    return sources[rows, None] + moves, law.weights


@dataclass(frozen=True)
class QuantizedGaussian(FiniteNoise):
    """The standard Gaussian vector, replaced by its Voronoi quantizer, which is below it.

    Parameters
    ----------
    size : int
        The most points in all.
    product : bool
        Quantize each of the q coordinates alone, with ``floor(size^(1/q))`` points. The coordinates
        are then independent. Otherwise the grid is optimal; above q = 3, for a fixed sample.
    """

    size: int
    _: KW_ONLY
    product: bool = False
    _gaussian: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checked_size(self.size))
        object.__setattr__(self, "product", checks.flag(self.product, "product"))

    def _measure(self, q: int) -> Measure:
        return _quantized_gaussian(self.size, self.product, q)


@lru_cache(maxsize=64)
def _quantized_gaussian(size: int, product: bool, q: int) -> Measure:
    what = f"a noise in dimension {q:,}"
    require_memory(_BYTES_PER_MATRIX_ENTRY * q * q, what, "use fewer noises")
    law = Normal(np.zeros(q), np.ones(q), np.eye(q))
    if not product:
        return Quantizer(normal_voronoi(law, size), (q,))
    per_axis = math.floor(size ** (1 / q) + _ROOT_ROUNDING)
    if per_axis == 1 and size > 1:
        raise InputError(
            f"a product noise in dimension {q} needs a size of at least {2**q}, not {size}: "
            "size counts all its points"
        )
    return Quantizer(normal_product(law, [per_axis] * q), (q,))


@dataclass(frozen=True)
class Rademacher(FiniteNoise):
    """Independent fair signs: 2^q points, with the covariance of the standard Gaussian vector."""

    def _measure(self, q: int) -> Measure:
        return _signs(q)


@lru_cache(maxsize=8)
def _signs(q: int) -> Measure:
    what = f"Rademacher noise in dimension {q}"
    require_memory(_BYTES_PER_SIGN * q * 2.0 ** min(q, _MAX_EXPONENT), what, "use fewer noises")
    binary_digits = (np.arange(2**q)[:, None] >> np.arange(q)) & 1
    return Measure(2 * binary_digits - 1)


class MeasureNoise(FiniteNoise):
    """A user's centred Measure. Atoms without mass are not reached."""

    def __init__(self, law: Measure) -> None:
        points = as_columns(law.points)
        mean = law.weights @ points
        mean_size = law.weights @ np.abs(points)
        if (np.abs(mean) > _MEAN_ROUNDING * mean_size).any():
            raise InputError(
                f"a noise must be centred, and this Measure has mean {show(law.mean)}; "
                "use Measure(m.points - m.mean, m.weights)"
            )
        self._law = Measure(points[law.weights > 0], law.weights[law.weights > 0])
        self.dimension = law.dimension

    def _measure(self, q: int) -> Measure:
        if q != self.dimension:
            raise InputError(
                f"the noise has dimension {self.dimension}, and the model needs {q}: "
                "one for each column of theta"
            )
        return self._law

    def __repr__(self) -> str:
        return f"Measure({len(self._law)} points)"
