"""The values that each entry of a payoff's memory can take after each date: its reach.

They are found by applying the contract to prices across each grid, and to some typical paths. An
entry with a few values is tracked exactly, and any other is interpolated. This is only sampling, so
the induction may meet a value that was missed. It then records it in `MissedValues`, and restarts.

Paths are followed past the point where the contract ends. Leaving them out would put the edge of a
range at a barrier, between two probes, and cost a restart for each date.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.budget import check_size
from sparsemc._pricing.discretisations.discretisation import Discretisation
from sparsemc._pricing.payoff_batch import PayoffBatch

ROUNDING = 1e-11  # values closer than this share of an entry's largest are the same

# These are empirical, and affect the work more than the result.
_PATHS = 512
_MOST_DISTINCT = _PATHS - 50  # an entry that differs on more paths than this is continuous
_GROWTH = 3  # an exact entry may have this many times the values of the date before,
_NEW_VALUES = 20  # and this many more
_MOST_MISSED = 2  # an exact entry that misses more values at once becomes a range
_NUDGE = 1e-6  # a relative move of the prices, well above `ROUNDING` and below any step's width
_PROBES = np.linspace(0, 1, 31)  # the places in a range at which the next date is probed
_PROBE_STRIDES = (1, 1, 1, 3, 6)  # by the number of ranges, so that their product stays small


@dataclass(frozen=True)
class FiniteSet:
    """The entry takes these values, and is tracked exactly."""

    values: Floats
    constant: bool = False  # whether the entry never changes, so that no value can be missed


@dataclass(frozen=True)
class MemoryRange:
    """The entry is interpolated. `typical` holds its sorted values on the sample paths."""

    low: float
    high: float
    typical: Floats


@dataclass(frozen=True)
class PriceCopy:
    """The entry is the price of an asset at that date, so it needs no axis of its own."""

    asset: int


Reach = FiniteSet | MemoryRange | PriceCopy


@dataclass
class MissedValues:
    """Values that turned up between the probes, by date and entry."""

    ranges: dict[tuple[int, int], tuple[float, float]] = field(default_factory=dict)
    values: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def record(self, key: tuple[int, int], values: Floats, exact: bool) -> None:
        """Note some sorted values. An exact entry that is surprised twice becomes a range."""
        if exact and key not in self.values and len(values) <= _MOST_MISSED:
            self.values[key] = values
            return
        low, high = self.ranges.get(key, (math.inf, -math.inf))
        self.ranges[key] = min(low, values[0]), max(high, values[-1])


def count_continuous(entries: list[Reach]) -> int:
    """The number of entries that are not tracked exactly."""
    return sum(not isinstance(entry, FiniteSet) for entry in entries)


def cartesian_product(axes: list[Floats]) -> list[Floats]:
    """Every choice of one value from each axis, the last varying fastest."""
    if len(axes) < 2:
        return axes
    check_size(math.prod(map(len, axes)) * len(axes))
    return [part.ravel() for part in np.meshgrid(*axes, indexing="ij")]


def reaches(
    batch: PayoffBatch, initial: Memory, chain: Discretisation, missed: MissedValues
) -> list[list[Reach]]:
    """The reach of each entry, for each date after today but the last."""
    dates = len(batch.times) - 1
    if not dates or not batch.remembers:
        return [[FiniteSet(_distinct(entry), constant=True) for entry in initial]] * dates
    d = chain.outline(0).shape[1]
    normals = np.random.default_rng(0).standard_normal((dates + 1, _PATHS, d))
    paths = chain.sample_paths(normals)[:-1]
    if batch.smooth_sum and batch.summarises_price and not missed.ranges:
        ranges = _ranges_of_sum(initial[0], chain, paths)
        if ranges is not None:
            return ranges
    return _probed_reaches(batch, initial, chain, paths, missed)


def _ranges_of_sum(
    initial: Floats, chain: Discretisation, paths: Floats
) -> list[list[Reach]] | None:
    """A plain sum of prices needs no probing. Returns None if a range is only a point."""
    extremes = [chain.outline(i)[[0, -1], 0] for i in range(len(paths))]
    ends = np.cumsum(extremes, axis=0)
    ends += [initial.min(), initial.max()]
    if not (ends[:, 1] - ends[:, 0] > ROUNDING * np.abs(ends).max()).all():
        return None
    sums = np.sort(paths[:, :, 0].cumsum(axis=0) + np.resize(initial, _PATHS))
    return [
        [MemoryRange(low, high, typical)]
        for (low, high), typical in zip(ends.tolist(), sums, strict=True)
    ]


def _probed_reaches(
    batch: PayoffBatch, initial: Memory, chain: Discretisation, paths: Floats, missed: MissedValues
) -> list[list[Reach]]:
    dates, _, d = paths.shape
    # A copy is cheaper than an axis, but needs a value that is smooth in it. A function of three
    # prices of one asset can afford an axis for each of the first two.
    affords_axes = batch.traits.remembers_paths and d == 1 and dates == 2
    on_paths = tuple(np.resize(entry, _PATHS)[:, None] for entry in initial)
    probes = list(initial)
    counts = dict(enumerate(map(len, initial)))  # of the values of the exact entries
    by_date = []
    for i in range(dates):
        prices = chain.outline(i)
        check_size(len(prices) * max(map(len, probes), default=1))
        arriving = tuple(probe[:, None] for probe in probes)
        probed = batch.step(batch.first + i, arriving, prices[None]).memory
        on_paths = batch.step(batch.first + i, on_paths, paths[i][:, None]).memory

        entries: list[Reach] = [
            _classify(values, typical, counts.get(e, 0), missed, (i, e))
            for e, (values, typical) in enumerate(zip(probed, on_paths, strict=True))
        ]
        for e, entry in enumerate(entries):
            grows = isinstance(entry, FiniteSet) and len(entry.values) > counts.get(e, 0)
            if grows and _slides(batch, i, e, arriving, prices, probed[e]):
                assert isinstance(entry, FiniteSet)
                typical = np.sort(on_paths[e], axis=None)
                entries[e] = MemoryRange(entry.values[0], entry.values[-1], typical)
        counts = {e: len(one.values) for e, one in enumerate(entries) if isinstance(one, FiniteSet)}
        probes = _next_probes(entries, ends_only=batch.smooth_sum)
        if count_continuous(entries) > 1 and not affords_axes:
            _mark_copies(entries, probed, prices)
        by_date.append(entries)
    return by_date


def _slides(
    batch: PayoffBatch, i: int, e: int, arriving: Memory, prices: Floats, probed: Floats
) -> bool:
    """Whether entry e moves continuously with the prices anywhere, and not only in steps.

    A seasoned extreme does so only in the tail, where the probes meet few values and no path goes.
    """
    below, above = (
        batch.step(batch.first + i, arriving, prices[None] * (1 + nudge)).memory[e]
        for nudge in (-_NUDGE, _NUDGE)
    )
    noise = ROUNDING * np.abs(probed)
    return bool(((np.abs(below - probed) > noise) & (np.abs(above - probed) > noise)).any())


def _classify(
    probed: Floats, on_paths: Floats, count_before: int, missed: MissedValues, key: tuple[int, int]
) -> FiniteSet | MemoryRange:
    """One entry's reach. It had `count_before` exact values at the date before, or 0."""
    typical = np.sort(on_paths, axis=None)
    low, high = missed.ranges.get(key, (typical[0], typical[-1]))
    low = min(low, typical[0], probed.min())
    high = max(high, typical[-1], probed.max())

    most = _GROWTH * count_before + _NEW_VALUES
    is_point = high - low <= ROUNDING * max(-low, high)
    is_spread = np.count_nonzero(typical[1:] != typical[:-1]) > min(most, _MOST_DISTINCT)
    if is_point or not (is_spread or key in missed.ranges):
        values = _distinct(np.concatenate([probed.ravel(), typical, missed.values.get(key, [])]))
        if len(values) <= most:
            return FiniteSet(values)
    return MemoryRange(low, high, typical)


def _next_probes(entries: list[Reach], ends_only: bool) -> list[Floats]:
    """The memories on which the next date is probed, as one flat array for each entry."""
    stride = _PROBE_STRIDES[min(count_continuous(entries), len(_PROBE_STRIDES) - 1)]
    places = _PROBES[[0, -1]] if ends_only else _PROBES[::stride]
    axes = []
    for entry in entries:
        if isinstance(entry, MemoryRange):
            axes.append(entry.low * (1 - places) + entry.high * places)
        else:
            assert isinstance(entry, FiniteSet)
            axes.append(entry.values)
    return cartesian_product(axes)


def _mark_copies(entries: list[Reach], probed: Memory, prices: Floats) -> None:
    """Replace each range that equals an asset's price at every probe."""
    for e, entry in enumerate(entries):
        for asset in range(prices.shape[1]):
            if isinstance(entry, MemoryRange) and (probed[e] == prices[:, asset]).all():
                entries[e] = PriceCopy(asset)


def _distinct(values: Floats) -> Floats:
    values = np.unique(values)
    apart = np.diff(values) > ROUNDING * max(-values[0], values[-1])
    return np.asarray(values[np.append(True, apart)])
