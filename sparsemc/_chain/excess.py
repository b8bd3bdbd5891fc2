"""How far a chain's variance is from its model's, at the last time.

The model is a martingale, so its covariance V grows at each step by the mean of ``theta theta'``.
That mean is known under the chain's law, whose covariance C is a little off. Regressing
``theta theta'`` on quadratics in the state shows what that changes: if Q is the quadratic part,

    V_(k+1) = V_k + E theta theta' - Q(C_k - V_k).

This is exact where ``theta theta'`` is quadratic, as under Black-Scholes, and otherwise right to
first order. The excess is then the ratio ``u' C u / u' V u - 1`` that is furthest from 0.
"""

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._chain.rows.moves import Move
from sparsemc._chain.step import Start

MOST_REGRESSED_DIMENSIONS = 3  # beyond, the quadratics are too many, and Q is taken as 0
NEGLIGIBLE = 1e-10  # a share of the variance that is only rounding
LEAST_DEVIATION = 1e-9  # of a coordinate's mean: one that spreads less is constant


class VarianceLedger:
    """Follows the model's covariance, step by step, along the chain's marginals.

    `start_is_split` says that the start was split over a grid, which adds its distortion to the
    variance. A Voronoi quantizer takes it away.
    """

    def __init__(self, start: Start, *, start_is_split: bool) -> None:
        self._model = _moments(as_columns(start.law.points), start.law.weights)[1]
        if (total := self._model.trace()) > 0:
            self._model *= 1 + (-1 if start_is_split else 1) * start.distortion / total
        else:
            self._model += np.eye(len(self._model)) * start.distortion / len(self._model)

    def add(self, move: Move, weights: Floats) -> None:
        """Take one step, from sources with these weights."""
        factor = move.model_factor
        gain = np.einsum("niq,njq->ij", weights[:, None, None] * factor, factor)
        if len(gain) <= MOST_REGRESSED_DIMENSIONS:
            corrected = gain - self._feedback(move.sources, weights, factor)
            # A chain that is far off can mislead the regression. The plain mean is then safer.
            if (corrected.diagonal() >= 0).all():
                gain = corrected
        self._model = self._model + gain

    def _feedback(self, sources: Floats, weights: Floats, factor: Floats) -> Floats:
        """``Q(C - V)``."""
        mean, chain = _moments(sources, weights)
        units = _units(mean, chain)
        surplus = (chain - self._model) / np.outer(units, units)
        if np.abs(surplus).max() < NEGLIGIBLE:
            return np.zeros_like(chain)
        z = ((sources - mean) / units).T
        first, second = np.triu_indices(len(z))
        features = np.vstack([z[first] * z[second], z, np.ones(len(sources))]) * np.sqrt(weights)
        norms = np.sqrt(np.einsum("fn,fn->f", features, features))
        norms[norms == 0] = 1
        features /= norms[:, None]
        # The combination of the rows' values that applies Q to the surplus.
        wanted = np.append(surplus[first, second], np.zeros(len(z) + 1)) / norms
        gram = np.einsum("fn,gn->fg", features, features)
        combination = np.linalg.lstsq(gram, wanted, rcond=NEGLIGIBLE)[0]
        shares = np.einsum("f,fn->n", combination, features) * np.sqrt(weights)
        return np.asarray(np.einsum("niq,njq->ij", shares[:, None, None] * factor, factor))

    def excess(self, states: Floats, weights: Floats) -> float:
        """For the chain's law after the last step. It is negative if the variance falls short."""
        mean, chain = _moments(states, weights)
        # Whitening by the sum leaves out the directions in which neither of the two moves.
        total = chain + self._model
        units = _units(mean, total)
        variances, directions = np.linalg.eigh(total / np.outer(units, units))
        moving = variances > NEGLIGIBLE
        if not moving.any():
            return 0.0
        whitening = directions[:, moving] / np.sqrt(variances[moving]) / units[:, None]
        shares = np.linalg.eigvalsh(whitening.T @ chain @ whitening)
        excesses = shares / np.maximum(1 - shares, NEGLIGIBLE) - 1
        return float(excesses[np.abs(excesses).argmax()])


def _moments(states: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance."""
    mean = np.einsum("n,ni->i", weights, states) / weights.sum()
    offsets = (states - mean).T.copy()
    return mean, np.einsum("in,jn->ij", offsets * weights, offsets)


def _units(mean: Floats, covariance: Floats) -> Floats:
    """Each coordinate's standard deviation; infinite for a constant one, which so drops out."""
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    return np.where(deviations > LEAST_DEVIATION * np.abs(mean), deviations, np.inf)
