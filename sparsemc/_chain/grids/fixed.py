"""One grid for all steps, on which steps that move alike share one matrix.

The grid must be chosen before any row is known, so it follows the occupation law of some pilot
paths: their law at a date drawn at random. The paths only place the nodes. No entry of a matrix is
sampled, and the seed is fixed, so the same model always gives the same chain.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.memory import require_memory
from sparsemc._chain.rows.moves import LinearMove, Move
from sparsemc._chain.rows.transitions import Target
from sparsemc._chain.step import Transition
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._numerics.integrate.csr import ENTRY_BYTES, SMALLER

PILOT_PATHS = 2048
PILOT_DATES = 6  # at which the paths are kept, beside the first
# To see the tails, the paths drift, so that they end this many times wider than the model. They are
# then weighted by the likelihood ratio.
PILOT_WIDTH = 2.2
# A Gaussian of the same covariance, and of this radius, stands in for a noise that is not one.
STAND_IN = TruncatedGaussian(4)
# The hull leaves this much more room than the pilot needs, for the matched scheme and for luck.
REACH_FACTOR = 1.1


def occupation_law(
    start: Measure, steps: int, move_at: Callable[[int, Floats], Move]
) -> tuple[Move, Floats]:
    """Weighted states from all through the horizon, with their moves.

    ``move_at(k, states)`` is the model's move at step k.
    """
    rng = np.random.default_rng(0)
    origins = as_columns(start.points)
    first = move_at(0, origins)
    noise = _gaussian_like(first)
    kept = [(origins, first.model_factor, start.weights / steps)]
    dates = np.ceil(np.linspace(0, steps - 1, PILOT_DATES + 1)[1:])

    states = origins[rng.choice(len(origins), PILOT_PATHS, p=start.weights)]
    drift_variance = (PILOT_WIDTH**2 - 1) / steps
    drifts = walks = np.empty((PILOT_PATHS, 0))
    for k in range(steps):
        factor = move_at(k, states).model_factor
        if k in dates:
            kept.append((states, factor, _likelihood_ratios(walks, k, drift_variance)))
        q = factor.shape[2]
        if (new := q - drifts.shape[1]) > 0:
            drifts = np.hstack([drifts, math.sqrt(drift_variance) * _antithetic(rng, new)])
            walks = np.hstack([walks, np.zeros((PILOT_PATHS, new))])
        z = drifts[:, :q] + _antithetic(rng, q)
        lengths = np.sqrt(np.einsum("nq,nq->n", z, z))[:, None]
        z *= noise.radius / np.maximum(lengths, noise.radius)
        walks[:, :q] += z
        states = states + np.einsum("ndq,nq->nd", factor, z)

    width = max(factor.shape[2] for _, factor, _ in kept)
    factors = [np.pad(f, ((0, 0), (0, 0), (0, width - f.shape[2]))) for _, f, _ in kept]
    sources = np.vstack([states for states, _, _ in kept])
    weights = np.concatenate([weights for _, _, weights in kept])
    return LinearMove(sources, REACH_FACTOR * np.vstack(factors), noise), weights / weights.sum()


def _gaussian_like(move: Move) -> TruncatedGaussian:
    if isinstance(move, LinearMove) and isinstance(move.noise, TruncatedGaussian):
        return move.noise
    return STAND_IN


def _antithetic(rng: np.random.Generator, q: int) -> Floats:
    half = rng.standard_normal((PILOT_PATHS // 2, q))
    return np.vstack([half, -half])


def _likelihood_ratios(walks: Floats, k: int, drift_variance: float) -> Floats:
    """Weights that take sums of k noises with a random drift back to sums without it."""
    if k == 0:
        return np.full(PILOT_PATHS, 1 / PILOT_PATHS)
    precision = 1 / k - 1 / (k + k * k * drift_variance)
    ratios = np.exp(-precision * (walks**2).sum(axis=1) / 2)
    return np.asarray(ratios / ratios.sum())


class FixedGrid:
    """A grid that is meshed once, with the transitions to it that `scheme` has built so far."""

    def __init__(self, grid: Floats, scheme: Callable[[Move, Target], Transition]) -> None:
        self._target = Target(grid)
        self._scheme = scheme
        self._built: list[tuple[Move, Transition]] = []
        self._sizes: list[float] = []  # of each move, to tell most of them apart quickly
        self._entries = 0

    def transition(self, move: Move) -> Transition:
        if move.sources is not self._target.grid:  # the start
            return self._scheme(move, self._target)
        size = float(np.abs(move.model_factor).sum())
        for i in np.flatnonzero(np.isclose(self._sizes, size, atol=0)):
            earlier, transition = self._built[i]
            if move.is_like(earlier):
                return transition
        transition = self._scheme(move, self._target)
        self._built.append((move, transition))
        self._sizes.append(size)
        self._entries += transition.matrix.nnz
        what = f"{len(self._built):,} matrices for as many values of theta"
        require_memory(self._entries * ENTRY_BYTES, what, SMALLER)
        return transition
