"""The matched scheme: theta is rescaled, row by row, until the row has the model's covariance.

Write that covariance as ``L L'``, and the rescaled theta as ``L B^(1/2) L^+ theta``. The row's
covariance, whitened by L, is about ``B`` plus what the split adds, and must be the identity. A
secant iteration finds each row's B. The hull limits it from above, and 0 from below.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._chain.dual import split_variance
from sparsemc._chain.moments import row_covariances
from sparsemc._chain.moves import LinearMove, square_root
from sparsemc._chain.step import Step
from sparsemc._chain.transitions import Target
from sparsemc._noise.gaussian import TruncatedGaussian

MATCHED = 1e-6  # a row is matched if its covariance is this close, relatively
_AIM = 1e-9
_ROUNDS, _PATIENCE = 40, 5


def widened(move: LinearMove) -> LinearMove:
    """The move that the hull must hold, so that theta can grow by what the noise has lost."""
    noise, q = move.noise, move.theta.shape[2]
    kept = np.linalg.eigvalsh(noise._covariance(q))[0] if noise._gaussian else 1.0
    radial = q == 1 or (isinstance(noise, TruncatedGaussian) and noise.region == "ball")
    return replace(move, theta=move.theta * (1.01 if radial else 1.1) / np.sqrt(max(kept, 0.01)))


def matched_step(move: LinearMove, weights: Floats, grid: Floats) -> Step:
    target, x, noise = Target(grid), move.sources, move.noise
    matrix = target.rows(move)
    if target.mesh is None:
        return Step(grid, matrix)
    wanted = move.theta if noise._gaussian else move.factor
    root, inverse = _roots(wanted)
    goal, standard = inverse @ root, inverse @ move.theta

    def error(matrix: Sparse, rows: Ints) -> Floats:
        found = row_covariances(matrix, x[rows], grid)
        return np.asarray(inverse[rows] @ found @ inverse[rows].mT - goal[rows])

    theta, scale, misses = move.theta.copy(), goal.copy(), error(matrix, np.arange(len(x)))
    best, rates, idle = _norm(misses), np.ones(len(x)), np.zeros(len(x), np.int64)
    live = np.flatnonzero(best > _AIM)
    for _ in range(_ROUNDS):
        if not len(live):
            break
        values, vectors = np.linalg.eigh(scale[live] - rates[live, None, None] * misses[live])
        half = (vectors * np.sqrt(values.clip(min=0))[:, None]) @ vectors.mT
        trial = LinearMove(x[live], root[live] @ half @ standard[live], noise)
        shrink = np.minimum(target.headroom(trial) * (1 - 1e-9), 1)[:, None, None]
        trial, following = replace(trial, theta=shrink * trial.theta), shrink**2 * half @ half
        rows = target.rows(trial)
        found = error(rows, live)
        moved, changed = following - scale[live], found - misses[live]
        secant = (moved * changed).sum(axis=(1, 2)) / (_norm(changed) ** 2 + 1e-300)
        rates[live] = np.where(secant > 0, secant.clip(1e-3, 50), 1.0)
        scale[live], misses[live] = following, found
        better = _norm(found) < best[live]
        idle[live] = np.where(_norm(found) < 0.9 * best[live], 0, idle[live] + 1)
        theta[live[better]], best[live[better]] = trial.theta[better], _norm(found)[better]
        picks = np.arange(len(x))
        picks[live[better]] = len(x) + np.flatnonzero(better)
        matrix = rows if better.sum() == len(x) else vstack([matrix, rows], format="csr")[picks]
        # A row that has stopped moving, or gaining, is held back by its cell or by the hull.
        moving = (_norm(moved) > 1e-4 * _norm(found)) & (idle[live] < _PATIENCE)
        live = live[(_norm(found) > _AIM) & moving]
    # The directions in which the model does not move count too.
    whole = row_covariances(matrix, x, grid) - wanted @ wanted.mT
    unmatched = (best > MATCHED) | (_norm(whole) > MATCHED * (wanted**2).sum(axis=(1, 2)))
    change = replace(move, theta=theta - move.theta).factor
    return Step(
        grid,
        matrix,
        split_variance(replace(move, theta=theta), weights, grid, matrix),
        float(weights @ (change**2).sum(axis=(1, 2))),
        float(weights[unmatched].sum()),
    )


def _roots(factor: Floats) -> tuple[Floats, Floats]:
    """L and its pseudo-inverse, found from the correlations so that units do not matter."""
    sizes = np.linalg.norm(factor, axis=2, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1)
    root = square_root((factor / sizes) @ (factor / sizes).mT)
    lengths = (root**2).sum(axis=1, keepdims=True)
    return sizes * root, (root / np.where(lengths > 0, lengths, 1) / sizes).mT


def _norm(matrices: Floats) -> Floats:
    return np.asarray(np.sqrt((matrices**2).sum(axis=(1, 2))))
