"""Taking a table back in time under a local volatility, on a tensor grid.

Time is cut into slices, and in each the chain has the generator of the slice's middle. This is the
exponential midpoint rule, whose error is a series in the square of a slice's length.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._models.access import forward_map
from sparsemc._models.forward import ForwardMap
from sparsemc._models.sampling import sigma_at_times
from sparsemc._pricing.budget import Budget
from sparsemc._pricing.discretisations.asset_grid import AssetGrid
from sparsemc._pricing.discretisations.birth_death import OFFSETS, PLACES, birth_death_rates
from sparsemc._pricing.discretisations.generator import Generator, tensor_generator
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

_HAIR = 1e-9  # a share of a cell, or of a slice, that is well above rounding
_MOST_KEPT_RATES = 1e7  # they take 80 MB
_POINTS_AT_ONCE = 1 << 16  # at which one asset's sigma is sampled, few enough to stay in the cache

# These are empirical. After editing, run benchmarks/error_coverage.py.
_PIECES_ON_A_LINE = 3  # no piece of time has more than 1 / this of the horizon or of the variance
# The relative error allowed in a cell's holding time is this over the density cubed, so it falls
# faster than the chain's own. It grows like exp(z^2 / 4) away from the spot, up to a limit.
_HOLDING_TOLERANCE = 0.02
_MOST_LOG_SLACK = 6
# The work of building a generator on several assets: for the calls, and for each at each state.
_CALL_WORK = 8000
_STATE_WORK = 8
_SIGMA_CALL_WORK = 500  # on one asset, to which each level adds 1


class TimeSlices:
    """Time is in pieces that are the same on every chain, and each has `slices` equal slices.

    That number must grow in proportion to `density`.
    """

    def __init__(
        self, profile: VolatilityProfile, grids: list[AssetGrid], density: int, slices: int
    ) -> None:
        self._profile = profile
        self._grids = grids
        self._density = density
        self._slices = slices
        self._sizes = [len(grid.z) for grid in grids]
        self._skew = max(grid.skew for grid in grids)
        self._constant: Generator | None = None  # the only one, if time makes no difference
        self._kept: dict[int, list[Generator]] = {}  # those of the last date that was asked for

    def evolve(self, i: int, tensor: Floats, budget: Budget, speed: float = 1.0) -> Floats:
        """Take a tensor back from date i to the one before, with time running at this speed."""
        values = tensor.reshape(len(tensor), -1)
        for generator in self._generators(i, budget):
            values = generator.expect(values, speed, self._skew, budget)
        return values.reshape(tensor.shape)

    def _interval(self, i: int) -> tuple[float, float]:
        times = self._profile.times
        return (times[i - 1] if i else 0.0), times[i]

    def _generators(self, i: int, budget: Budget) -> Iterator[Generator]:
        """Those of the slices before date i, the latest first."""
        if self._profile.time_homogeneous:
            if self._constant is None:
                self._constant = self._generator(self._profile.times[-1:] / 2, np.ones(1), budget)
            start, end = self._interval(i)
            yield replace(self._constant, lengths=np.array([end - start]))
        elif i in self._kept:
            yield from self._kept[i]
        else:
            yield from self._new_generators(i, budget)

    def _new_generators(self, i: int, budget: Budget) -> Iterator[Generator]:
        """Neighbours whose rates are in proportion are merged. All are kept, if they fit."""
        middles, lengths = self._schedule(i)
        at_once = 1
        if len(self._grids) == 1:
            at_once += _POINTS_AT_ONCE // (len(PLACES) * self._sizes[0])
        generators: list[Generator] = []
        all_fit = True
        for first in range(0, len(middles), at_once):
            some = slice(first, first + at_once)
            generator = self._generator(middles[some], lengths[some], budget).merged()
            if not len(generator.lengths):
                continue
            if generators and (both := generators[-1].joined(generator)):
                generators[-1] = both
                continue
            if len(generators) * generator.rates.size > _MOST_KEPT_RATES:
                yield from generators
                generators = []
                all_fit = False
            generators.append(generator)
        self._kept = {i: generators} if all_fit else {}
        yield from generators

    def _schedule(self, i: int) -> tuple[Floats, Floats]:
        """The middle and the length of each slice before date i, the latest first."""
        profile = self._profile
        first, last = profile.cuts.searchsorted(self._interval(i))
        cuts = profile.cuts[first : last + 1]
        spans = np.diff(cuts)
        shares = np.maximum(spans / profile.times[-1], profile.cut_shares[first:last])
        per_horizon = _PIECES_ON_A_LINE if len(self._grids) == 1 else 1
        counts = self._slices * np.maximum(np.ceil(shares * per_horizon - _HAIR), 1).astype(int)
        lengths = (spans / counts).repeat(counts)
        earlier = np.arange(len(lengths)) - (counts.cumsum() - counts).repeat(counts)
        middles = cuts[:-1].repeat(counts) + (earlier + 0.5) * lengths
        return middles[::-1], lengths[::-1]

    def _generator(self, times: Floats, lengths: Floats, budget: Budget) -> Generator:
        """That of the slices with these middles. Several assets take one slice at a time."""
        if len(self._grids) == 1:
            generator = Generator(OFFSETS, self._line_rates(times, budget), lengths)
        else:
            levels = [grid.levels for grid in self._grids]
            states = math.prod(self._sizes)
            budget.spend(_CALL_WORK + states * _STATE_WORK * len(levels))
            axes = np.meshgrid(*map(_just_inside, levels), indexing="ij")
            points = np.stack(axes, axis=-1).reshape(states, -1)
            covariance = self._profile.covariance(times[0], points)
            generator = tensor_generator(levels, covariance, lengths[0])
        self._remove_jumps_to_infinity(generator)
        return generator

    def _line_rates(self, times: Floats, budget: Budget) -> Floats:
        grid = self._grids[0]
        forward = forward_map(self._profile.model, times).asset(0)
        variance = partial(self._line_variance, times, forward, budget)
        slack = np.exp(np.minimum(grid.z[1:] ** 2 / 4, _MOST_LOG_SLACK))
        tolerances = _HOLDING_TOLERANCE / self._density**3 * slack
        return birth_death_rates(grid.levels, variance, len(times), grid.boundary_sides, tolerances)

    def _line_variance(
        self, times: Floats, forward: ForwardMap, budget: Budget, slices: Ints, levels: Floats
    ) -> Floats:
        """The variance of X at levels ``(rows, n)``, where each row belongs to one slice."""
        firsts = np.flatnonzero(np.diff(slices, prepend=-1))
        budget.spend(_SIGMA_CALL_WORK * len(firsts) + levels.size)
        runs = zip(slices[firsts].tolist(), pairwise([*firsts.tolist(), len(slices)]), strict=True)
        prices = (forward.prices(k, levels[first:stop]) for k, (first, stop) in runs)
        sigma = sigma_at_times(self._profile.model, times[slices[firsts]], prices)
        variance: Floats = np.einsum("naq,naq->n", sigma, sigma).reshape(levels.shape)
        if not variance.max() < math.inf:
            row = np.isfinite(variance).all(axis=1).argmin()
            self._profile.covariance(times[slices[row]], levels[row])  # this names the place
        variance *= forward.growth[slices, None] ** -2
        return variance

    def _remove_jumps_to_infinity(self, generator: Generator) -> None:
        """The mean that these jumps would carry off is lost, as it is in the diffusion."""
        for a, grid in enumerate(self._grids):
            for side in grid.infinite_sides:
                nodes = np.unravel_index(np.arange(math.prod(self._sizes)), self._sizes)[a]
                end = self._sizes[a] - 1 if side else 0
                for m, offset in enumerate(generator.offsets):
                    generator.rates[:, m, np.roll(nodes, -offset) == end] = 0


def _just_inside(levels: Floats) -> Floats:
    """The levels with their ends moved in by a hair, since sigma may be undefined at the ends."""
    lowest = levels[0] + _HAIR * (levels[1] - levels[0])
    highest = levels[-1] - _HAIR * (levels[-1] - levels[-2])
    return np.asarray(levels.clip(lowest, highest))
