"""Date 0, and the Greeks where a chain's own differences do not give them."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.payoff_batch import Terms


def opening(terms: Terms, spot: Floats) -> tuple[Memory, Floats]:
    """The memories with which the contracts leave today, and the most that they pay today."""
    nothing = np.full(terms.size, -np.inf)
    if not terms.first:
        return terms.initial, nothing
    s = spot[None, None]
    memory = terms.update(0, tuple(entry[:, None] for entry in terms.initial), s)
    paid = terms.exercise(0, memory, s)
    paid = nothing if paid is None else np.maximum(nothing, paid[:, 0])
    if terms.n == 1:
        paid = np.maximum(paid, terms.value(memory, s)[:, 0] + terms.rebates)
    return tuple(np.broadcast_to(entry, (terms.size, 1))[:, 0] for entry in memory), paid


def follows_spot(terms: Terms, spot: Floats, bumps: Floats) -> bool:
    """Whether a small move of the spot changes the memory, as it does with a fixing today."""
    if not terms.first:
        return False
    held = opening(terms, spot)[0]
    return any(
        not np.array_equal(entry, moved)
        for move in np.vstack([np.diag(bumps), -np.diag(bumps)])
        for entry, moved in zip(held, opening(terms, spot + 1e-6 * move)[0], strict=True)
    )


def differences(worth: Callable[[Floats], Floats], spot: Floats, bumps: Floats) -> Floats:
    """``(contracts, d + d * d)``: the gradient and the Hessian, by central differences."""
    moves, middle, d = np.diag(bumps), worth(spot), len(spot)
    ups, downs = (np.array([worth(spot + side * move) for move in moves]) for side in (1, -1))
    bends = np.zeros((d, d, len(middle)))
    bends[range(d), range(d)] = ups + downs - 2 * middle
    for a, b in combinations(range(d), 2):
        both = worth(spot + moves[a] + moves[b]) + worth(spot - moves[a] - moves[b]) - 2 * middle
        bends[a, b] = bends[b, a] = (both - bends[a, a] - bends[b, b]) / 2
    bends /= np.outer(bumps, bumps)[..., None]
    return np.vstack([(ups - downs) / (2 * bumps[:, None]), bends.reshape(d * d, -1)]).T
