"""A jump process on a grid that meets every quote exactly.

Between expiries it follows the smooth local volatility. Mostly that meets the quotes already.
Where it does not, the law at the expiry is replaced by its `projection`, and is then reached thus:

1. The process is slowed, at the nodes where its calls would end above those of the projection.
2. One implicit step, at the expiry, adds what is left. If the calls must rise by g and the masses
   are to be p, its speed is g / p (Andreasen and Huge, "Volatility interpolation", 2011).

An expiry's calls are also kept below its ceiling, so that the later quotes can still be met.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._market.calibration.bootstrap import SmoothFit
from sparsemc._market.calibration.generator import LEAST_SPEED, Generator, point_mass, time_values
from sparsemc._market.calibration.projection import Limits, project
from sparsemc._market.calibration.targets import Target

# Prices here are shares of the forward. All the constants are empirical.
_MAX_MISS = 1e-11  # of a limit; it is rounding error
_NEGLIGIBLE_RISE = 2e-13  # above the noise in a difference of calls
_LEAST_MASS = 1e-14  # stands for a mass of 0 in g / p
_MARGIN_SHARE = 0.01  # of a spread, which the projection tries to keep clear of each end
_NODE_TOLERANCE = 1e-11  # nodes that are closer are merged
_NO_ROOM = 1e-9  # a price this near a limit is on it
_REFINEMENTS = 4  # of the grid, before every corner of the ceilings is made a node
_FIRST_RESERVE = 1e-3  # the share of a rise that is left to the implicit step, at first
_RESERVE_GROWTH = 1.15  # in each round; the reserve reaches 1, which always suffices, in 50


class JumpProcess(NamedTuple):
    """The speeds have a row for each expiry, and a column for each inner node of the grid."""

    grid: Floats
    speeds: Floats  # over the whole time since the expiry before
    closing_speeds: Floats  # of the implicit step; a row of zeros if there is none


class _GridTooCoarse(Exception):
    """No law on the grid meets the limits. Those at `strikes` are in the way."""

    def __init__(self, strikes: Floats) -> None:
        super().__init__()
        self.strikes = strikes


def exact_process(
    smooth: SmoothFit, targets: Sequence[Target], times: Floats, bottom: float
) -> JumpProcess:
    """Return a process that stays between `bottom` and the end of the ceilings."""
    top = float(targets[0].ceiling.strike[-1])
    strikes = np.concatenate([_pinned_corners(target) for target in targets])
    for attempt in range(_REFINEMENTS + 1):
        if attempt == _REFINEMENTS:  # the ceilings are then laws on the grid, and they fit
            strikes = np.concatenate([target.ceiling.strike for target in targets])
        try:
            return _process_on(_grid(smooth.grid, strikes, bottom, top), smooth, targets, times)
        except _GridTooCoarse as failure:
            strikes = np.append(strikes, failure.strikes)
    if bottom > 0:
        raise InputError(
            f"no model fits the quotes with prices above {bottom:g} times the forward; lower bottom"
        )
    raise NumericalError("no chain was found that meets every quote; choose fewer expiries")


def _pinned_corners(target: Target) -> Floats:
    """Return the corners on each side of the bids that touch the ceiling, where prices bend."""
    corners = target.ceiling.strike
    touches = target.ceiling.at(target.strike) - target.low < _NO_ROOM
    right = np.searchsorted(corners, target.strike[touches & (target.low > 0)])
    return np.append(corners[right - 1], corners[right])


def _grid(nodes: Floats, strikes: Floats, bottom: float, top: float) -> Floats:
    inner = np.unique(np.append(nodes, strikes))
    fixed = np.array([bottom, 1, top])
    is_clear = np.abs(inner[:, None] - fixed).min(axis=1) > _NODE_TOLERANCE
    is_clear &= np.diff(inner, prepend=-np.inf) > _NODE_TOLERANCE
    return np.union1d(inner[is_clear & (bottom < inner) & (inner < top)], fixed)


def _process_on(
    grid: Floats, smooth: SmoothFit, targets: Sequence[Target], times: Floats
) -> JumpProcess:
    masses = point_mass(grid)
    speeds = []
    closing_speeds = np.zeros((len(times), len(grid) - 2))
    for t, duration in enumerate(np.diff(times, prepend=0)):
        generator = Generator.of_volatility(grid, smooth.smiles[t].volatility(grid[1:-1]), duration)
        reached = generator.flow(masses).masses
        limits = _limits(targets[t])
        if limits.misses(grid, reached).max() > _MAX_MISS:
            wanted = project(grid, masses, reached, limits)
            misses = limits.misses(grid, wanted)
            if misses.max() > _MAX_MISS:
                raise _GridTooCoarse(limits.strike[(misses > -_NO_ROOM) & (limits.sign < 0)])
            generator, closing = _steer(generator, masses, wanted)
            reached = closing.implicit_step(generator.flow(masses).masses).masses
            closing_speeds[t] = closing.speed
        speeds.append(generator.speed)
        masses = reached
    return JumpProcess(grid, np.array(speeds), closing_speeds)


def _limits(target: Target) -> Limits:
    """Return the bids, the asks, and the corners of the ceiling."""
    has_bid = target.low > 0
    margin = _MARGIN_SHARE * (target.high - target.low)
    corners = target.ceiling.strike
    return Limits(
        strike=np.concatenate([target.strike[has_bid], target.strike, corners]),
        sign=np.repeat([1.0, -1.0], [has_bid.sum(), len(target.strike) + len(corners)]),
        value=np.concatenate([target.low[has_bid], target.high, target.ceiling.value]),
        margin=np.concatenate([margin[has_bid], margin, np.zeros(len(corners))]),
    )


def _steer(generator: Generator, start: Floats, end: Floats) -> tuple[Generator, Generator]:
    """Return a slowed generator, and the implicit step after it, that take `start` to `end`."""
    grid = generator.grid
    rise = np.maximum(time_values(grid, end) - time_values(grid, start), 0)[1:-1]
    reserve = _FIRST_RESERVE
    rounds = 0
    while True:
        gain = generator.flow(start).gain[1:-1]
        if not (gain > rise + _NEGLIGIBLE_RISE).any():
            break
        allowed = max(1 - reserve, 0) * rise
        too_fast = gain > allowed + _NEGLIGIBLE_RISE / 2
        ratio = np.divide(allowed, gain, out=np.ones(len(gain)), where=too_fast)
        # Mass gathers at a slowed node and undoes some of the effect, so later rounds press harder.
        rounds += 1
        generator = generator.scaled(ratio ** np.sqrt(rounds))
        reserve *= _RESERVE_GROWTH
    left = np.where(rise - gain > _NEGLIGIBLE_RISE, rise - gain, 0)
    closing = np.maximum(left / np.maximum(end[1:-1], _LEAST_MASS), LEAST_SPEED)
    return generator, Generator(grid, closing)
