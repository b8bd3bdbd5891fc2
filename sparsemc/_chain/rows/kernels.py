"""The moves of a general kernel ``G(x, z)``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import roots_legendre

from sparsemc._base.arrays import EPS, Floats, Sparse, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._chain.rows.moves import AtomMove
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.finite import FiniteNoise, MeasureNoise
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._models.access import kernel_at, model_shape
from sparsemc._models.discrete import MartingaleKernel
from sparsemc._numerics.geometry.mesh import Mesh
from sparsemc._numerics.integrate.atoms import atom_rows

_DRIFT = 1e-12
_NODES, _WEIGHTS = roots_legendre(6)
_PANELS_A_UNIT = 4


def kernel_noise(model: MartingaleKernel, noise: Noise) -> tuple[Floats, Floats]:
    """Points ``(K, q)`` and weights: the noise itself, or a rule that integrates it."""
    own = noise.dimension if isinstance(noise, MeasureNoise) else math.prod(model_shape(model))
    q = model.noise_dimension or own
    if isinstance(noise, FiniteNoise):
        law = noise.measure(q)
        return law.points, law.weights
    assert isinstance(noise, TruncatedGaussian)
    if q > 1 or math.prod(model_shape(model)) > 1:
        raise InputError(
            "a general kernel takes TruncatedGaussian noise only if the state and the noise are "
            "both scalar; use a finite noise, such as QuantizedGaussian"
        )
    z, weights = _gaussian_rule(_panels(noise.radius)[None], noise.radius)
    return z.T, weights[0]


def kernel_move(model: MartingaleKernel, k: int, sources: Floats, noise: Noise) -> AtomMove:
    """The move from `sources`, refused unless it is centred."""
    displacements = partial(_displacements, model, k, sources)
    z, weights = kernel_noise(model, noise)
    what = f"{len(sources):,} states with {len(z):,} values of the noise each"
    require_memory(48.0 * sources.size * len(z), what, "use fewer of either")
    steps = displacements(slice(None), np.broadcast_to(z, (len(sources), *z.shape)))
    drift, size = weights @ steps, weights @ np.abs(steps)
    excess = np.abs(drift) - _DRIFT * (size + np.abs(sources))
    if (excess > 0).any():
        i = int((excess > 0).any(axis=1).argmax())
        raise InputError(
            f"the kernel is not a martingale under {noise!r}: from the state {show(sources[i])} it "
            f"drifts by {show(drift[i])}. Normalise G by its mean under this noise"
        )
    if isinstance(noise, TruncatedGaussian):
        ends = _panels(noise.radius)
        curves = displacements(
            slice(None), np.broadcast_to(ends[:, None], (len(sources), len(ends), 1))
        )
        return CurveMove(sources, steps, weights, displacements, curves, noise.radius)
    return AtomMove(sources, steps, weights)


def _displacements(
    model: MartingaleKernel, k: int, sources: Floats, rows: slice, z: Floats
) -> Floats:
    x = np.repeat(sources[rows], z.shape[1], axis=0)
    return (kernel_at(model, k, x, z.reshape(len(x), -1)) - x).reshape(*z.shape[:2], -1)


def _scaled(
    displacements: Callable[[slice, Floats], Floats], factor: Floats, rows: slice, z: Floats
) -> Floats:
    return displacements(rows, z) * factor


def _scaled_by_row(
    displacements: Callable[[slice, Floats], Floats], factors: Floats, rows: slice, z: Floats
) -> Floats:
    return displacements(rows, z) * factors[rows]


@dataclass(frozen=True)
class CurveMove(AtomMove):
    """A scalar kernel of truncated Gaussian noise.

    The noise's range is cut wherever the kernel crosses a node. Between cuts the hats are smooth,
    so a Gauss-Legendre rule integrates them to rounding error.
    """

    displacements: Callable[[slice, Floats], Floats]
    curves: Floats  # the displacements at the ends of the panels
    radius: float

    @property
    def atom_count(self) -> None:
        return None

    def reach(self, directions: Floats, rows: slice = slice(None)) -> Floats:
        along, inner = self.curves[rows] @ directions.T, super().reach(directions, rows)
        outermost = along[:, [0, -1]].max(axis=1)
        # An extreme inside the range falls between our samples, so it gets a margin.
        margin: Floats = np.where(inner > outermost, 1e-2 * np.ptp(along, axis=1), 0)
        return np.asarray(np.maximum(along.max(axis=1), inner) + margin)

    def mapped(self, sources: Floats, matrix: Floats) -> "CurveMove":
        return replace(
            self,
            sources=sources,
            steps=self.steps * matrix,
            curves=self.curves * matrix,
            displacements=partial(_scaled, self.displacements, matrix),
        )

    def scaled(self, factors: Floats) -> "CurveMove":
        factors = factors[:, None, None]
        return replace(
            self,
            steps=self.steps * factors,
            curves=self.curves * factors,
            displacements=partial(_scaled_by_row, self.displacements, factors),
        )

    def rows(self, mesh: Mesh) -> Sparse:
        nodes = np.unique(mesh.nodes)
        each = len(self.weights) + 3 * len(nodes)
        return atom_rows(partial(self._cut_atoms, nodes), len(self.sources), each, mesh)

    def _cut_atoms(self, nodes: Floats, rows: slice) -> tuple[Floats, Floats]:
        z, weights = _gaussian_rule(self._cuts(rows, nodes), self.radius)
        return self.sources[rows, None] + self.displacements(rows, z[:, :, None]), weights

    def _cuts(self, rows: slice, nodes: Floats) -> Floats:
        """Each row's panel ends and crossings, in order. Shorter rows repeat the last end."""
        x, curves, ends = self.sources[rows], self.curves[rows, :, 0], _panels(self.radius)
        places = np.searchsorted(nodes, x + curves)
        counts = np.abs(np.diff(places, axis=1))
        row, panel = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        before = np.repeat(counts.cumsum() - counts.ravel(), counts.ravel())
        node = np.minimum(places[row, panel], places[row, panel + 1]) + np.arange(len(row)) - before
        slot = (row, np.arange(len(row)) - np.searchsorted(row, row))
        shape = (len(x), max(counts.sum(axis=1).max(), 1))
        a, b, goal = np.full(shape, ends[-1]), np.full(shape, ends[-1]), np.zeros(shape)
        fa, fb = np.ones(shape), np.zeros(shape)
        a[slot], b[slot], goal[slot] = ends[panel], ends[panel + 1], nodes[node] - x[row, 0]
        fa[slot], fb[slot] = curves[row, panel] - goal[slot], curves[row, panel + 1] - goal[slot]
        for _ in range(60):  # regula falsi, in the Illinois form
            move = (a - b) * (fb / np.where(fb == fa, 1, fb - fa)).clip(0, 1)
            if np.abs(move).max() < 64 * EPS:
                break
            found = self.displacements(rows, (b + move)[:, :, None])[:, :, 0] - goal
            crossed = found * fb < 0
            a, fa = np.where(crossed, b, a), np.where(crossed, fb, fa / 2)
            b, fb = b + move, np.where(np.abs(move) < 1e-13, 0, found)
        return np.sort(np.hstack([np.broadcast_to(ends, (len(x), len(ends))), b]), axis=1)


def _panels(radius: float) -> Floats:
    return np.linspace(-radius, radius, 2 * math.ceil(_PANELS_A_UNIT * radius) + 1)


def _gaussian_rule(cuts: Floats, radius: float) -> tuple[Floats, Floats]:
    """For each row of cuts, points and weights for the truncated law, its atom included."""
    half = np.diff(cuts, axis=1)[:, :, None] / 2
    z = cuts[:, :-1, None] + half * (1 + _NODES)
    weights = half * _WEIGHTS * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    atom = math.erfc(radius / math.sqrt(2))
    z, weights = z.reshape(len(cuts), -1), weights.reshape(len(cuts), -1)
    return np.pad(z, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (0, 1)), constant_values=atom)
