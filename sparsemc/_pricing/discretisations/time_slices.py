"""Taking a table back in time under a local volatility, on a tensor grid.

Time is cut into slices, and in each the chain has the generator of the slice's middle. This is the
exponential midpoint rule, whose error is a series in the square of a slice's length.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._pricing.budget import Budget
from sparsemc._pricing.discretisations.asset_grid import AssetGrid
from sparsemc._pricing.discretisations.generator import Generator, line_generator, tensor_generator
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

_SLICES_ON_A_LINE = 4  # over the horizon, for each unit of density; empirical. Several assets get 1
_HAIR = 1e-9  # a share of a cell, or of a slice, that is well above rounding
_MOST_KEPT_RATES = 1e7  # they take 80 MB
# The work of building a generator: for the calls, and for each asset at each state.
_CALL_WORK = 8000
_STATE_WORK = 8


class _Slice(NamedTuple):
    length: float
    generator: Generator


class TimeSlices:
    """The slices shrink in proportion to the cells, as `density` grows."""

    def __init__(self, profile: VolatilityProfile, grids: list[AssetGrid], density: int) -> None:
        self._profile = profile
        self._grids = grids
        self._density = density
        self._sizes = [len(grid.z) for grid in grids]
        self._skew = max(grid.skew for grid in grids)
        self._constant: Generator | None = None  # the only one, if time makes no difference
        self._kept: dict[int, list[_Slice]] = {}  # those of the last date that was asked for

    def evolve(self, i: int, tensor: Floats, budget: Budget, speed: float = 1.0) -> Floats:
        """Take a tensor back from date i to the one before, with time running at this speed."""
        values = tensor.reshape(len(tensor), -1)
        for length, generator in self._slices(i, budget):
            values = generator.expect(values, speed * length, self._skew, budget)
        return values.reshape(tensor.shape)

    def _interval(self, i: int) -> tuple[float, float]:
        times = self._profile.times
        return (times[i - 1] if i else 0.0), times[i]

    def _slices(self, i: int, budget: Budget) -> Iterator[_Slice]:
        """The slices before date i, the latest first."""
        if self._profile.time_homogeneous:
            if self._constant is None:
                self._constant = self._generator(self._profile.times[-1] / 2, budget)
            start, end = self._interval(i)
            yield _Slice(end - start, self._constant)
        elif i in self._kept:
            yield from self._kept[i]
        else:
            yield from self._new_slices(i, budget)

    def _new_slices(self, i: int, budget: Budget) -> Iterator[_Slice]:
        """Neighbours whose generators are in proportion are merged. All are kept, if they fit."""
        slices: list[_Slice] = []
        all_fit = True
        for middle, length in self._schedule(i):
            generator = self._generator(middle, budget)
            ratio = generator.ratio_to(slices[-1].generator) if slices else None
            if ratio is not None:
                slices[-1] = _Slice(slices[-1].length + ratio * length, slices[-1].generator)
                continue
            if len(slices) * generator.rates.size > _MOST_KEPT_RATES:
                yield from slices
                slices = []
                all_fit = False
            slices.append(_Slice(length, generator))
        self._kept = {i: slices} if all_fit else {}
        yield from slices

    def _schedule(self, i: int) -> list[tuple[float, float]]:
        """The middle and the length of each slice before date i, the latest first."""
        profile = self._profile
        cuts = profile.cuts
        start, end = self._interval(i)
        per_horizon = _SLICES_ON_A_LINE if len(self._grids) == 1 else 1
        schedule = []
        for k in np.flatnonzero((cuts[:-1] >= start) & (cuts[1:] <= end)):
            length = cuts[k + 1] - cuts[k]
            share = max(length / profile.times[-1], profile.cut_shares[k])
            count = self._density * max(math.ceil(share * per_horizon - _HAIR), 1)
            for j in range(count):
                schedule.append((cuts[k] + (j + 0.5) * length / count, length / count))
        return schedule[::-1]

    def _generator(self, time: float, budget: Budget) -> Generator:
        covariance = self._profile.covariance
        levels = [grid.levels for grid in self._grids]
        states = math.prod(self._sizes)
        budget.spend(_CALL_WORK + states * _STATE_WORK * len(levels))
        if len(levels) == 1:
            absorbing = [end is not None for end in self._grids[0].transform.boundaries]
            generator = line_generator(levels[0], lambda x: covariance(time, x)[:, 0, 0], absorbing)
        else:
            axes = np.meshgrid(*map(_just_inside, levels), indexing="ij")
            points = np.stack(axes, axis=-1).reshape(states, -1)
            generator = tensor_generator(levels, covariance(time, points))
        self._remove_jumps_to_infinity(generator)
        return generator

    def _remove_jumps_to_infinity(self, generator: Generator) -> None:
        """The mean that these jumps would carry off is lost, as it is in the diffusion."""
        for a, grid in enumerate(self._grids):
            for side in grid.infinite_sides:
                nodes = np.unravel_index(np.arange(math.prod(self._sizes)), self._sizes)[a]
                end = self._sizes[a] - 1 if side else 0
                for offset, rates in zip(generator.offsets, generator.rates, strict=True):
                    rates[np.roll(nodes, -offset) == end] = 0


def _just_inside(levels: Floats) -> Floats:
    """The levels with their ends moved in by a hair, since sigma may be undefined at the ends."""
    lowest = levels[0] + _HAIR * (levels[1] - levels[0])
    highest = levels[-1] - _HAIR * (levels[-1] - levels[-2])
    return np.asarray(levels.clip(lowest, highest))
