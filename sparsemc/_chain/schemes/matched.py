"""The matched scheme: theta is rescaled, row by row, until the row has the model's covariance.

Write that covariance as ``L L'``, and the rescaled theta as ``L B^(1/2) L^+ theta``. The row's
covariance, whitened by L, is about ``B`` plus what the split adds, and must be the identity. The
cells around the source give a first guess of B, and a secant iteration corrects it. The hull
limits B from above, and 0 from below.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from sparsemc._base.arrays import Bools, Floats, Ints, Sparse
from sparsemc._chain.rows.moments import row_covariances
from sparsemc._chain.rows.moves import LinearMove, Move, square_root
from sparsemc._chain.rows.transitions import Target
from sparsemc._chain.schemes.dual import dual_transition, split_variances
from sparsemc._chain.schemes.split_covariance import SplitCovariances
from sparsemc._chain.step import Transition
from sparsemc._laws.noise.gaussian import TruncatedGaussian

MATCHED = 1e-6  # a row is matched if its covariance is this close, relatively
AIM = 0.9 * MATCHED
MOST_ROUNDS = 40
# A row is given up when this many rounds in turn fail to cut its miss to the share GAIN, or when B
# moves by less than the share STUCK of the miss. Its cell or the hull then holds it back.
PATIENCE = 3
GAIN = 0.9
STUCK = 1e-4
SECANT_RANGE = (1e-3, 50)
# B's eigenvalues stay above this, since a noise of deficient rank is several times dearer.
LEAST_SCALE = 1e-4
# The first guess takes at most this share off the variance, since it holds for small cells only.
MOST_GUESSED = 0.5
# The hull leaves this much room for theta to grow, by whether the noise reaches alike all round.
ROOM_IF_RADIAL = 1.01
ROOM = 1.1
LEAST_KEPT_VARIANCE = 0.01


def widened(move: Move) -> Move:
    """The move that the hull must hold, so that theta can grow by what the noise has lost."""
    assert isinstance(move, LinearMove)
    noise = move.noise
    q = move.theta.shape[2]
    radial = q == 1 or (isinstance(noise, TruncatedGaussian) and noise.region == "ball")
    room = ROOM_IF_RADIAL if radial else ROOM
    return replace(move, theta=move.theta * room / np.sqrt(_kept_variance(move)))


def _kept_variance(move: LinearMove) -> float:
    return max(1 - move.noise_loss, LEAST_KEPT_VARIANCE)


def matched_transition(move: Move, target: Target, *, shrink: bool) -> Transition:
    """Match each row that can be. Without `shrink`, the hull must hold the model's own move."""
    assert isinstance(move, LinearMove)
    if target.mesh is None:
        return dual_transition(move, target, shrink=shrink)
    if not shrink:
        target.check_holds(move)
    search = _ScaleSearch(move, target)
    live = np.arange(len(move.sources))
    for _ in range(MOST_ROUNDS):
        live = search.improve(live)
        if not len(live):
            break

    # The directions in which the model does not move count too.
    wanted = move.model_factor @ move.model_factor.mT
    whole_miss = _norm(search.covariances - wanted)
    unmatched = (search.best > MATCHED) | (whole_miss > MATCHED * np.einsum("nii->n", wanted))
    return Transition(
        target.grid,
        search.matrix(),
        split_variances(replace(move, theta=search.theta), search.covariances),
        replace(move, theta=search.theta - move.theta).variances,
        unmatched,
        search.cut & unmatched & shrink,
        unmatched & (search.ranks == target.span.dimension),
    )


class _ScaleSearch:
    """The secant iteration for each row's B.

    `ranks` counts the directions in which each row moves. For each row's best trial so far, it
    has the size of the miss (`best`), its `theta` and `covariances`, and whether the hull `cut` it.
    """

    def __init__(self, move: LinearMove, target: Target) -> None:
        self._move = move
        self._target = target
        self._root, self._inverse = _roots(move.model_factor)
        self._goal = self._inverse @ self._root  # the identity, on the directions that move
        self.ranks = np.einsum("nii->n", self._goal).round()
        count = len(move.sources)

        self.best = np.full(count, np.inf)
        self.theta = move.theta.copy()
        self.covariances = np.empty_like(self._goal)
        self.cut = np.zeros(count, np.bool_)
        self._parts: list[Sparse] = []
        self._places = np.empty(count, np.int64)  # of each best row, among those of all the parts

        # The last trial. The first guess stands in for one, at the model's own theta.
        self._scale = self._goal.copy()
        self._misses = self._guessed_misses()
        self._rates = np.ones(count)
        self._idle = np.zeros(count, np.int64)

    def _guessed_misses(self) -> Floats:
        guesses = SplitCovariances(self._target, self._move.sources)
        rest = self._less(guesses.at_sources())
        if isinstance(self._move.noise, TruncatedGaussian):
            rest = self._less(guesses.under_noise(self._root @ rest @ self._root.mT))
        return np.asarray(self._goal - rest / _kept_variance(self._move))

    def _less(self, added: Floats) -> Floats:
        """The whitened covariance that the noise must bring, if the split adds this one."""
        added = self._inverse @ added @ self._inverse.mT
        damping = MOST_GUESSED / np.maximum(_norm(added), MOST_GUESSED)
        return np.asarray(self._goal - damping[:, None, None] * added)

    def improve(self, live: Ints) -> Ints:
        """Try a new B for the rows `live`, and return those that may gain from another."""
        proposed = self._scale[live] - self._rates[live, None, None] * self._misses[live]
        trial, scale, cut = self._feasible(live, proposed)
        rows = self._target.rows(trial)
        covariances = row_covariances(rows, trial.sources, self._target.grid)
        misses = self._inverse[live] @ covariances @ self._inverse[live].mT - self._goal[live]
        sizes = _norm(misses)

        going = (sizes > AIM) & (self._learn(live, scale, misses) if self._parts else True)
        self._scale[live] = scale
        self._misses[live] = misses

        better = np.flatnonzero(~(sizes >= self.best[live]))
        improved = live[better]
        self.best[improved] = sizes[better]
        self.theta[improved] = trial.theta[better]
        self.covariances[improved] = covariances[better]
        self.cut[improved] = cut[better]
        self._places[improved] = sum(part.shape[0] for part in self._parts) + better
        self._parts.append(rows)
        return np.asarray(live[going])

    def _feasible(self, live: Ints, proposed: Floats) -> tuple[LinearMove, Floats, Bools]:
        """The nearest B that is a covariance and fits the hull: its move, itself, and if cut."""
        values, vectors = np.linalg.eigh(proposed)
        half = (vectors * np.sqrt(values.clip(min=LEAST_SCALE))[:, None]) @ vectors.mT
        theta = self._root[live] @ half @ self._inverse[live] @ self._move.theta[live]
        trial = LinearMove(self._move.sources[live], theta, self._move.noise)
        factors = self._target.shrinkage(trial)
        return trial.scaled(factors), factors[:, None, None] ** 2 * half @ half, factors < 1

    def _learn(self, live: Ints, scale: Floats, misses: Floats) -> Bools:
        """Update the secant's slopes. Returns whether each row is still moving and gaining."""
        moved = scale - self._scale[live]
        changed = misses - self._misses[live]
        secant = (moved * changed).sum(axis=(1, 2)) / (_norm(changed) ** 2 + np.finfo(float).tiny)
        self._rates[live] = np.where(secant > 0, secant.clip(*SECANT_RANGE), 1.0)
        gained = _norm(misses) < GAIN * self.best[live]
        self._idle[live] = np.where(gained, 0, self._idle[live] + 1)
        return np.asarray((_norm(moved) > STUCK * _norm(misses)) & (self._idle[live] < PATIENCE))

    def matrix(self) -> Sparse:
        """Each row's best trial."""
        used = np.searchsorted(np.cumsum([p.shape[0] for p in self._parts]), self._places, "right")
        first = int(used.min())
        skipped = sum(part.shape[0] for part in self._parts[:first])
        return vstack(self._parts[first:], format="csr")[self._places - skipped]


def _roots(factor: Floats) -> tuple[Floats, Floats]:
    """L and its pseudo-inverse, found from the correlations so that units do not matter."""
    sizes = np.linalg.norm(factor, axis=2, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1)
    root = square_root((factor / sizes) @ (factor / sizes).mT)
    lengths = (root**2).sum(axis=1, keepdims=True)
    return sizes * root, (root / np.where(lengths > 0, lengths, 1) / sizes).mT


def _norm(matrices: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("nij,nij->n", matrices, matrices)))
