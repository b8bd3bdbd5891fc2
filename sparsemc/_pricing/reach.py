"""The values that each entry of a payoff's memory can take after each date.

They are found by running the automaton on prices across each grid, and on some typical paths.
An entry with a few values is tracked exactly, and any other is interpolated.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.discretisations.discretisation import Budget, Space
from sparsemc._pricing.payoff_batch import Terms

_PATHS = 512
_MARKS = np.linspace(0, 1, 31)
ROUNDING = 1e-11  # relative to an entry's largest value: closer values are the same


@dataclass(frozen=True)
class Few:
    values: Floats
    steady: bool = False  # whether the entry never changes, so that it can take no other value


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    typical: Floats  # sorted


@dataclass(frozen=True)
class Copy:
    """The entry is the price of an asset at that date, so it needs no axis of its own."""

    asset: int


Reach = Few | Range | Copy


@dataclass
class Surprises:
    """Values that turned up between the probes, by date and entry. They count as ranges."""

    ranges: dict[tuple[int, int], tuple[float, float]] = field(default_factory=dict)
    values: dict[tuple[int, int], Floats] = field(default_factory=dict)


def combinations(axes: list[Floats]) -> list[Floats]:
    """Every choice of one value from each axis, the last varying fastest."""
    if len(axes) < 2:
        return axes
    Budget().spend(0, math.prod(map(len, axes)) * len(axes))
    return [part.ravel() for part in np.meshgrid(*axes, indexing="ij")]


def distinct(values: Floats) -> Floats:
    values = np.unique(values)
    gaps = np.diff(values) > ROUNDING * max(-values[0], values[-1])
    return np.asarray(values[np.append(True, gaps)])


def reaches(terms: Terms, initial: Memory, space: Space, seen: Surprises) -> list[list[Reach]]:
    """For each date after today but the last."""
    dates = len(terms.times) - 1
    if not dates or terms.still:
        return [[Few(distinct(entry), steady=True) for entry in initial]] * dates
    d = space.outline(0).shape[1]
    paths = space.pilot(np.random.default_rng(0).standard_normal((dates + 1, _PATHS, d)))
    if terms.sums and terms.summarises:  # a plain sum needs no probing
        ends = np.cumsum([space.outline(i)[[0, -1], 0] for i in range(dates)], axis=0)
        ends += [initial[0].min(), initial[0].max()]
        sums = np.sort(paths[:-1, :, 0].cumsum(axis=0) + np.resize(initial[0], _PATHS))
        if (ends[:, 1] - ends[:, 0] > ROUNDING * np.abs(ends).max()).all() and not seen.ranges:
            return [[Range(a, b, each)] for (a, b), each in zip(ends.tolist(), sums, strict=True)]
    walked = tuple(np.resize(entry, _PATHS)[:, None] for entry in initial)
    probes, counts = list(initial), [terms.size] * len(initial)
    found: list[list[Reach]] = []
    for i in range(dates):
        s = space.outline(i)
        Budget().spend(0, len(s) * max(map(len, probes), default=1))
        probed = terms.update(terms.first + i, tuple(p[:, None] for p in probes), s[None])
        walked = terms.update(terms.first + i, walked, paths[i][:, None])
        entries: list[Reach] = []
        for e, (values, typical) in enumerate(zip(probed, walked, strict=True)):
            typical = np.sort(typical, axis=None)
            low, high = seen.ranges.get((i, e), (typical[0], typical[-1]))
            low, high = min(low, typical[0], values.min()), max(high, typical[-1], values.max())
            most = 3 * (counts[e] if e < len(counts) else 0) + 20
            flat = high - low <= ROUNDING * max(-low, high)
            spread = np.count_nonzero(typical[1:] != typical[:-1]) > min(most, _PATHS - 50)
            if flat or not (spread or (i, e) in seen.ranges):
                few = distinct(
                    np.concatenate([values.ravel(), typical, seen.values.get((i, e), [])])
                )
                if len(few) <= most:
                    entries.append(Few(few))
                    continue
            entries.append(Range(low, high, typical))
        counts = [len(entry.values) if isinstance(entry, Few) else 0 for entry in entries]
        marks = _MARKS[:: (1, 1, 1, 3, 6)[min(counts.count(0), 4)]]
        probes = combinations(
            [_probes(entry, marks[[0, -1]] if terms.sums else marks) for entry in entries]
        )
        # A copy is cheaper than an axis, but must be smooth. Two earlier prices can afford axes.
        if counts.count(0) > 1 and not (terms.paths and d == 1 and dates == 2):
            for e, a in np.ndindex(len(entries), d):
                if not counts[e] and (probed[e] == s[:, a]).all():
                    entries[e] = Copy(a)
        found.append(entries)
    return found


def _probes(entry: Reach, marks: Floats) -> Floats:
    if isinstance(entry, Few):
        return entry.values
    assert isinstance(entry, Range)
    return entry.low * (1 - marks) + entry.high * marks
