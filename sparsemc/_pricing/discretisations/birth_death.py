"""The jump rates of one asset: a birth-death chain that leaves each node when the diffusion would.

The mean time to reach a neighbour is the integral of the node's hat function against the speed
measure ``2 dx / variance`` (Karlin and Taylor, A Second Course in Stochastic Processes, 1981,
chapter 15). Integrating, rather than sampling the variance at the nodes, irons out its kinks. The
integrals of many slices of time are taken together, by adaptive quadrature.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints

# From the slice of each row, in increasing order, and levels ``(rows, n)`` to the variances there.
Variance: TypeAlias = Callable[[Ints, Floats], Floats]

OFFSETS = np.array([-1, 1])
# Lobatto's five-point rule, a hair inside the cell. The rows of the weights give the mean, the
# first moment, and the difference of the mean from that of Simpson's rule.
PLACES = 0.5 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (0.5 - 1e-9)
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_WEIGHTS = np.array([_LOBATTO, _LOBATTO * PLACES, _LOBATTO - _SIMPSON])
_LEAST_VARIANCE = 1e-280  # stands for 0 in a division

# These are empirical. After editing, run benchmarks/error_coverage.py.
_PARTS = 8  # into which a rough piece of a cell is cut
_MOST_ROUNDS = 10
_MOST_PIECES_PER_CELL = 16  # on average in one round; only noise needs more
_BOUNDARY_PLACES = (np.arange(1024) + 0.5) / 1024  # the midpoint rule stays clear of the boundary


def birth_death_rates(
    grid: Floats, variance: Variance, slices: int, boundary_sides: list[int], tolerances: Floats
) -> Floats:
    """The rates ``(slices, 2, nodes)`` of the jumps down and up.

    The variance may vanish at the ends in `boundary_sides`, where 0 is the lower and 1 the upper.
    `tolerances` has the relative error that is allowed in the integral over each cell.
    """
    gaps = np.diff(grid)
    tolerances = tolerances.copy()
    tolerances[[-side for side in boundary_sides]] = np.inf
    whole, right = _cell_means(grid, variance, slices, tolerances)
    for side in boundary_sides:
        levels = grid[:-1][-side] + gaps[-side] * _BOUNDARY_PLACES
        densities = _speed_density(variance, np.arange(slices), _for_all(levels, slices))
        whole[:, -side] = densities.mean(axis=1)
        right[:, -side] = (densities * _BOUNDARY_PLACES).mean(axis=1)

    left = whole - right
    speed = 2 * ((right * gaps)[:, :-1] + (left * gaps)[:, 1:])
    rates = np.zeros((slices, 2, len(grid)))
    rates[:, 0, 1:-1] = 1 / speed / gaps[:-1]
    rates[:, 1, 1:-1] = 1 / speed / gaps[1:]
    return rates


def _for_all(levels: Floats, slices: int) -> Floats:
    return np.broadcast_to(levels, (slices, len(levels)))


def _speed_density(variance: Variance, slices: Ints, levels: Floats) -> Floats:
    return 1 / np.maximum(variance(slices, levels), _LEAST_VARIANCE)


def _cell_means(
    grid: Floats, variance: Variance, slices: int, tolerances: Floats
) -> tuple[Floats, Floats]:
    """The means of ``1 / variance`` over each cell: plain, and against its right node's hat.

    Both are ``(slices, cells)``. A piece is a part of a cell in one slice. Its start and its width
    are shares of the cell, and its owner is the index of that cell and slice in the flat result.
    """
    gaps = np.diff(grid)
    levels = (grid[:-1, None] + gaps[:, None] * PLACES).ravel()
    densities = _speed_density(variance, np.arange(slices), _for_all(levels, slices))
    means, moments, errors = _WEIGHTS @ densities.reshape(-1, len(PLACES)).T
    size = len(means)
    tolerances = np.tile(tolerances, slices)
    rough = np.abs(errors) / means > tolerances
    whole = np.where(rough, 0.0, means)
    right = np.where(rough, 0.0, moments)

    owners = np.flatnonzero(rough)
    starts = np.zeros(len(owners))
    width = 1.0
    for round_ in range(1, _MOST_ROUNDS + 1):
        if not len(owners):
            break
        width /= _PARTS
        owners = owners.repeat(_PARTS)
        starts = (starts[:, None] + width * np.arange(_PARTS)).ravel()
        in_slice, cells = np.divmod(owners, len(gaps))
        levels = grid[cells, None] + gaps[cells, None] * (starts[:, None] + width * PLACES)
        means, moments, errors = width * _WEIGHTS @ _speed_density(variance, in_slice, levels).T
        moments = starts * means + width * moments

        totals = whole + np.bincount(owners, means, size)
        rough = np.abs(errors) / totals[owners] > tolerances[owners]
        if round_ == _MOST_ROUNDS or _PARTS * rough.sum() > _MOST_PIECES_PER_CELL * size:
            rough[:] = False
        whole += np.bincount(owners, np.where(rough, 0.0, means), size)
        right += np.bincount(owners, np.where(rough, 0.0, moments), size)
        owners = owners[rough]
        starts = starts[rough]
    return whole.reshape(slices, -1), right.reshape(slices, -1)
