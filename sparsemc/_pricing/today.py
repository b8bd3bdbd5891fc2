"""Date 0. The spot is known, so a contract's rules apply to it directly, with no chain.

The numbers of a contract are a row ``[value, gradient, Hessian]``, of length ``1 + d + d * d``.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.step import Outcome
from sparsemc._pricing.payoff_batch import PayoffBatch

_PROBE = 1e-6  # the share of a bump that tells whether the memory follows the spot; any tiny one


def _step_today(batch: PayoffBatch, spot: Floats) -> Outcome:
    """The outcome of date 0, with a row for each contract and one column."""
    memory = tuple(entry[:, None] for entry in batch.initial)
    if not batch.first:
        return Outcome(memory, cash_flow=None, ends=None, exercise=None, final=None)
    return batch.step(0, memory, spot[None, None])


def _by_contract(batch: PayoffBatch, column: Floats) -> Floats:
    return np.broadcast_to(column, (batch.size, 1))[:, 0]


def memory_after_today(batch: PayoffBatch, spot: Floats) -> Memory:
    """The memories with which the contracts leave today."""
    if not batch.first:
        return batch.initial
    return tuple(_by_contract(batch, entry) for entry in _step_today(batch, spot).memory)


def _worth_of_stopping(batch: PayoffBatch, spot: Floats) -> Floats:
    """What each contract pays if it goes no further than today; -inf if it has to go on."""
    outcome = _step_today(batch, spot)
    worth = _by_contract(batch, outcome.worth(later=np.array(-np.inf)))
    return worth if outcome.final is None else worth + batch.constant


def _cash_flow(batch: PayoffBatch, spot: Floats) -> Floats:
    return _by_contract(batch, _step_today(batch, spot).settled(np.zeros(())))


def ends_today(batch: PayoffBatch, spot: Floats) -> bool:
    """Whether all the contracts end today, so that the later dates need no chain."""
    ends = _step_today(batch, spot).ends
    return ends is not None and bool(ends.all())


def with_today(batch: PayoffBatch, spot: Floats, later: Floats, bumps: Floats) -> Floats:
    """The contracts' numbers, from those of going on after today, which are -inf if none can."""
    if not batch.first:
        return later
    numbers = later.copy()
    if _step_today(batch, spot).cash_flow is not None:
        numbers[:, 0] += _cash_flow(batch, spot)
        numbers[:, 1:] += central_differences(partial(_cash_flow, batch), spot, bumps)
    stopping = _worth_of_stopping(batch, spot)
    stops = stopping > numbers[:, 0]
    if stops.any():
        greeks = central_differences(partial(_finite_worth_of_stopping, batch), spot, bumps)
        numbers[stops] = np.column_stack([stopping, greeks])[stops]
    return numbers


def _finite_worth_of_stopping(batch: PayoffBatch, spot: Floats) -> Floats:
    return np.nan_to_num(_worth_of_stopping(batch, spot), neginf=0)


def memory_follows_spot(batch: PayoffBatch, spot: Floats, bumps: Floats) -> bool:
    """Whether a small move of the spot changes the memory, as it does with a fixing today."""
    if not batch.first:
        return False
    memory = memory_after_today(batch, spot)
    for move in np.vstack([np.diag(bumps), -np.diag(bumps)]):
        moved = memory_after_today(batch, spot + _PROBE * move)
        if not all(map(np.array_equal, memory, moved)):
            return True
    return False


def central_differences(worth: Callable[[Floats], Floats], spot: Floats, bumps: Floats) -> Floats:
    """The gradient and the Hessian of each contract's worth, as ``(contracts, d + d * d)``."""
    d = len(spot)
    moves = np.diag(bumps)
    middle = worth(spot)
    ups = np.array([worth(spot + move) for move in moves])
    downs = np.array([worth(spot - move) for move in moves])
    gradient = (ups - downs) / (2 * bumps[:, None])

    hessian = np.zeros((d, d, len(middle)))
    hessian[range(d), range(d)] = ups + downs - 2 * middle
    for a, b in combinations(range(d), 2):
        both_up = worth(spot + moves[a] + moves[b])
        both_down = worth(spot - moves[a] - moves[b])
        diagonal = both_up + both_down - 2 * middle
        hessian[a, b] = hessian[b, a] = (diagonal - hessian[a, a] - hessian[b, b]) / 2
    hessian /= np.outer(bumps, bumps)[..., None]
    return np.vstack([gradient, hessian.reshape(d * d, -1)]).T
