"""The moves of a general kernel: from the state x to ``G(x, Z')``, for a bounded noise Z'.

Under a finite noise the move has finitely many atoms. Under a truncated Gaussian noise on a line,
it is a curve in z, which is integrated piece by piece.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import roots_legendre

from sparsemc._base.arrays import EPS, Floats, Ints, Sparse, show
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

_DRIFT = 1e-12  # a larger mean move, relative to the state and the move, is not rounding
# Six Gauss-Legendre nodes on a quarter of a deviation integrate the density to rounding error.
_NODES, _WEIGHTS = roots_legendre(6)
_PANELS_A_UNIT = 4
_BYTES_A_COORDINATE = 48.0  # of each atom, with the temporaries of the user's kernel
_PEAK_MARGIN = 1e-2  # of a curve's range, for an extreme that falls between two samples
# Regula falsi finds a crossing. One is settled once its step is this small, and all stop together.
_SETTLED_STEP = 1e-13
_LEAST_STEP = 64 * EPS
_MOST_ITERATIONS = 60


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
    require_memory(_BYTES_A_COORDINATE * sources.size * len(z), what, "use fewer of either")
    steps = displacements(slice(None), np.broadcast_to(z, (len(sources), *z.shape)))
    drift = weights @ steps
    size = weights @ np.abs(steps)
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
        along = self.curves[rows] @ directions.T
        inner = super().reach(directions, rows)
        outermost = along[:, [0, -1]].max(axis=1)
        # An extreme inside the range falls between our samples, so it gets a margin.
        margin: Floats = np.where(inner > outermost, _PEAK_MARGIN * np.ptp(along, axis=1), 0)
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
        x = self.sources[rows]
        curves = self.curves[rows, :, 0]
        ends = _panels(self.radius)
        row, panel, node = _crossings(np.searchsorted(nodes, x + curves))

        # The crossings go in a table with a line for each row. Its spare slots are solved already.
        column = np.arange(len(row)) - np.searchsorted(row, row)
        shape = (len(x), column.max(initial=0) + 1)

        def table(values: Floats, spare: float) -> Floats:
            filled = np.full(shape, spare)
            filled[row, column] = values
            return filled

        goals = nodes[node] - x[row, 0]
        goal_table = table(goals, 0.0)
        roots = _regula_falsi(
            lambda z: self.displacements(rows, z[:, :, None])[:, :, 0] - goal_table,
            table(ends[panel], ends[-1]),
            table(ends[panel + 1], ends[-1]),
            table(curves[row, panel] - goals, 1.0),
            table(curves[row, panel + 1] - goals, 0.0),
        )
        return np.sort(np.hstack([np.broadcast_to(ends, (len(x), len(ends))), roots]), axis=1)


def _crossings(places: Ints) -> tuple[Ints, Ints, Ints]:
    """The row, the panel and the node of each crossing, from the cell at each end of a panel."""
    counts = np.abs(np.diff(places, axis=1))
    row, panel = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    in_earlier_panels = np.repeat(counts.cumsum() - counts.ravel(), counts.ravel())
    first_node = np.minimum(places[row, panel], places[row, panel + 1])
    return row, panel, first_node + np.arange(len(row)) - in_earlier_panels


def _regula_falsi(
    f: Callable[[Floats], Floats], a: Floats, b: Floats, at_a: Floats, at_b: Floats
) -> Floats:
    """Roots of f between a and b, by the Illinois form of the method of false position."""
    for _ in range(_MOST_ITERATIONS):
        step = (a - b) * (at_b / np.where(at_b == at_a, 1, at_b - at_a)).clip(0, 1)
        if np.abs(step).max() < _LEAST_STEP:
            break
        at_new = f(b + step)
        crossed = at_new * at_b < 0
        a = np.where(crossed, b, a)
        at_a = np.where(crossed, at_b, at_a / 2)
        b = b + step
        at_b = np.where(np.abs(step) < _SETTLED_STEP, 0, at_new)
    return b


def _panels(radius: float) -> Floats:
    return np.linspace(-radius, radius, 2 * math.ceil(_PANELS_A_UNIT * radius) + 1)


def _gaussian_rule(cuts: Floats, radius: float) -> tuple[Floats, Floats]:
    """For each row of cuts, points and weights for the truncated law, its atom included."""
    half = np.diff(cuts, axis=1)[:, :, None] / 2
    z = cuts[:, :-1, None] + half * (1 + _NODES)
    weights = half * _WEIGHTS * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    atom = math.erfc(radius / math.sqrt(2))
    z = z.reshape(len(cuts), -1)
    weights = weights.reshape(len(cuts), -1)
    return np.pad(z, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (0, 1)), constant_values=atom)
