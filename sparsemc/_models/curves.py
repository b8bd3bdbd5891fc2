"""Functions of time that we can only call: where they break, and their integrals.

A break is a time at which a rate or a volatility, or its slope, jumps. We interpolate the function
by a Chebyshev series on each of some intervals, called panels. A panel whose last coefficients are
not negligible is split: at a break if one can be located in it, and otherwise in the middle. So
every break ends up on an edge, where the series on its two sides disagree. See Pachon, Platte and
Trefethen, "Piecewise-smooth chebfuns" (2010).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError

# From times ``(n,)`` to the values there, ``(n, outputs)``.
TimeFunction: TypeAlias = Callable[[Floats], Floats]

MAX_BREAKS = 50_000  # two a day for over 60 years
_MAX_PANELS = 2 * MAX_BREAKS
_DEGREE = 8
# The widest gap between the nodes is 0.19 of a panel, so the first samples are 0.87 days apart.
_PANELS_PER_YEAR = 80
_MAX_FIRST_PANELS = 50 * _PANELS_PER_YEAR
# f is sampled this far inside a panel, so that a jump at its end is not within it. It is a share
# of the last time, and about a thousand times the rounding of that.
_INSET = 2e-13
_LEAST_WIDTH = 4  # in insets
_ROUNDING = 1e-13  # of a second difference, as a share of the values

# These are empirical. After editing, run tests/models and benchmarks/error_coverage.py.
_TAIL_TERMS = 3  # this many of the last coefficients measure the error
_INTEGRAL_TOLERANCE = 1e-14  # for each panel
_NOISE = 1e-7  # a smaller share of the values may be the user's own rounding, and is no break
_SMOOTH_DECAY = 5  # near a kink, the change of slope seems to fall by at most 2 as we zoom in
_TAIL_MARGIN = 300  # two series disagree if they differ by this many times their errors
_LEAST_KINK = 1e-3  # the change of slope times the horizon, as a share of the values
_SHORTEST_PIECE = 1e-9  # of the horizon; it ends the halving towards a singularity

_ORDERS = np.arange(_DEGREE + 1)
_NODES = -np.cos(np.pi * _ORDERS / _DEGREE)
_VALUES_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_ANTIDERIVATIVE = chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1)
# The values and the slopes of the Chebyshev polynomials at the ends of [-1, 1].
_AT_END = np.array([np.ones(_DEGREE + 1), _ORDERS**2])
_AT_START = _AT_END * (-1.0) ** _ORDERS * [[1], [-1]]
# Gauss's three-point rule on two parts of [0, 1]. They are unequal, so that errors do not cancel
# by symmetry.
_PARTS = np.array([0.46, 0.54])
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(3)
_RULE_PLACES = (np.outer(_PARTS, _GAUSS_NODES - 1) / 2 + _PARTS.cumsum()[:, None]).ravel()
_RULE_WEIGHTS = np.outer(_PARTS, _GAUSS_WEIGHTS / 2).ravel()


def checked_breaks(breaks: object) -> Floats | None:
    """The declared breaks, in order and each once. None means that they must be searched for."""
    if breaks is None:
        return None
    times = checks.finite_array(breaks, "breaks")
    if times.ndim > 1:
        raise InputError(f"breaks must be a list of times, not an array of shape {times.shape}")
    if times.size > MAX_BREAKS:
        raise InputError(f"breaks has {times.size:,} times, and the limit is {MAX_BREAKS:,}")
    if times.min(initial=0) < 0:
        raise InputError(f"breaks has the time {times.min():g}; times are in years from today")
    return frozen(np.unique(times))


@dataclass(frozen=True)
class Panels:
    """A function as Chebyshev coefficients ``(panels, degree + 1, outputs)`` between `edges`."""

    edges: Floats
    series: Floats

    def values(self, times: Floats) -> Floats:
        """The function at `times`, as ``(len(times), outputs)``."""
        return self._evaluate(self.series, times)

    def integrals(self, times: Floats) -> Floats:
        """Its integrals from the first edge to `times`, in the same shape."""
        integrals = self._evaluate(self._antiderivative, times)
        return np.where(times[:, None] > self.edges[0], integrals, 0.0)

    @cached_property
    def _antiderivative(self) -> Floats:
        series = _ANTIDERIVATIVE @ self.series * np.diff(self.edges)[:, None, None] / 2
        # At the right end of its panel, a Chebyshev series is the sum of its coefficients. Each
        # constant term takes in the integral over all the earlier panels.
        over_panel = series.sum(axis=1)
        series[1:, 0] += np.cumsum(over_panel[:-1], axis=0)
        return np.asarray(series)

    def _evaluate(self, series: Floats, times: Floats) -> Floats:
        panel = np.searchsorted(self.edges[1:-1], times)
        starts = self.edges[panel]
        positions = 2 * (times - starts) / (self.edges[panel + 1] - starts) - 1
        angles = np.arccos(positions.clip(-1, 1))
        polynomials = np.cos(angles[:, None, None] * np.arange(series.shape[1]))
        return np.asarray((polynomials @ series[panel])[:, 0])

    def breaks(self) -> Floats:
        """The edges at which the function or its slope jumps."""
        widths = np.diff(self.edges)
        ends = _AT_END @ self.series
        starts = _AT_START @ self.series
        for side in (ends, starts):
            side[:, 1] *= 2 / widths[:, None]
        jumps, kinks = np.abs(starts[1:] - ends[:-1]).sum(axis=2).T

        sizes = np.abs(self.series[:, 0]).sum(axis=1)
        tails = np.abs(self.series[:, -1]).sum(axis=1)
        size = np.maximum(sizes[1:], sizes[:-1])
        noise = _TAIL_MARGIN * (tails[1:] + tails[:-1]) + _NOISE * size
        is_kink = kinks * np.minimum(widths[1:], widths[:-1]) > noise
        is_kink &= kinks * self.edges[-1] > _LEAST_KINK * size
        return np.asarray(self.edges[1:-1][(jumps > noise) | is_kink])

    def smooth_pieces(self, cuts: Floats, tolerance: float) -> Floats:
        """The `cuts`, halved until a few samples between each two give the integral.

        This isolates what is sharp without being a break, such as a narrow bump. The errors of
        the outputs are added, and `tolerance` is for one piece.
        """
        shortest = _SHORTEST_PIECE * cuts[-1]
        starts = cuts[:-1]
        ends = cuts[1:]
        new_cuts = [cuts]
        while len(starts):
            middles = (starts + ends) / 2
            widths = (ends - starts)[:, None]
            values = self.values((starts[:, None] + widths * _RULE_PLACES).ravel())
            sampled = widths * (_RULE_WEIGHTS @ values.reshape(len(starts), len(_RULE_PLACES), -1))
            errors = np.abs(self.integrals(ends) - self.integrals(starts) - sampled).sum(axis=1)
            rough = (errors > tolerance) & (ends - starts > shortest)
            new_cuts.append(middles[rough])
            starts = np.append(starts[rough], middles[rough])
            ends = np.append(middles[rough], ends[rough])
        return np.sort(np.concatenate(new_cuts))


def first_edges(start: float, end: float, breaks: Floats | None, fewest: int = 1) -> Floats:
    """The declared breaks, or else at least `fewest` panels that miss no event of a day."""
    if breaks is None:
        count = min(max(math.ceil(_PANELS_PER_YEAR * (end - start)), fewest), _MAX_FIRST_PANELS)
        return np.linspace(start, end, count + 1)
    return np.concatenate([[start], breaks[(start < breaks) & (breaks < end)], [end]])


def fit_panels(f: TimeFunction, edges: Floats, tolerance: float, name: str) -> Panels:
    """Split the intervals between `edges` until a polynomial on each has the integral of f."""
    inset = _INSET * edges[-1]
    starts = edges[:-1]
    ends = edges[1:]
    kept_starts = []
    kept_series = []
    count = len(starts)
    while len(starts):
        widths = ends - starts
        radii = np.maximum(widths / 2 - inset, widths / 4)
        times = (starts + ends)[:, None] / 2 + radii[:, None] * _NODES
        values = f(times.ravel()).reshape(*times.shape, -1)
        series = _VALUES_TO_COEFFICIENTS @ values
        tails = np.abs(series[:, -_TAIL_TERMS:]).max(axis=(1, 2))
        rough = (tails * widths > tolerance) & (widths > _LEAST_WIDTH * inset)
        kept_starts.append(starts[~rough])
        kept_series.append(series[~rough])

        count += int(rough.sum())
        if count > _MAX_PANELS:
            raise InputError(
                f"{name} is too rough in time near {starts[rough][0]:g}; give it fewer jumps"
            )
        splits = (starts + ends) / 2
        searched = rough & (tails > _NOISE * np.abs(values).max(axis=(1, 2)))
        if searched.any():
            splits[searched] = _split_times(f, starts[searched], ends[searched], inset)
        starts = np.append(starts[rough], splits[rough])
        ends = np.append(splits[rough], ends[rough])

    starts = np.concatenate(kept_starts)
    order = starts.argsort()
    return Panels(np.append(starts[order], edges[-1]), np.concatenate(kept_series)[order])


def _split_times(f: TimeFunction, starts: Floats, ends: Floats, inset: float) -> Floats:
    """A break inside each interval, or its middle if none is found.

    Of five even samples we keep the three with the largest second difference, and sample between
    them. That difference over the step is the change of slope. It grows at a jump, stays at a
    kink, and dies away where f is smooth.
    """
    middles = (starts + ends) / 2
    splits = middles.copy()
    active = np.arange(len(starts))
    centres = middles
    steps = (ends - starts - 2 * inset) / 4
    times = centres[:, None] + steps[:, None] * np.arange(-2, 3)
    values = f(times.ravel()).reshape(*times.shape, -1)
    greatest_bends = np.zeros(len(starts))
    while True:
        differences = np.abs(np.diff(values, 2, axis=1)).sum(axis=2)
        first = differences.argmax(axis=1)
        largest = differences.max(axis=1)
        centres = centres + (first - 1) * steps
        bends = largest / steps
        greatest_bends = np.maximum(greatest_bends, bends)

        sharp = _SMOOTH_DECAY * bends > greatest_bends
        located = (steps < inset / 2) | (largest < _ROUNDING * np.abs(values).max(axis=(1, 2)))
        splits[active[sharp & located]] = centres[sharp & located]
        going = np.flatnonzero(sharp & ~located)
        if not len(going):
            break

        active = active[going]
        centres = centres[going]
        steps = steps[going] / 2
        greatest_bends = greatest_bends[going]
        three = values[going[:, None], first[going, None] + np.arange(3)]
        times = centres[:, None] + steps[:, None] * np.array([-1, 1])
        values = np.empty((len(going), *values.shape[1:]))
        values[:, ::2] = three
        values[:, 1::2] = f(times.ravel()).reshape(*times.shape, -1)
    at_an_end = np.minimum(splits - starts, ends - splits) < _LEAST_WIDTH * inset
    return np.where(at_an_end, middles, splits)


class Integral:
    """The integral of f from 0. f is never called beyond the times that are asked for."""

    def __init__(self, f: TimeFunction, name: str, breaks: Floats | None = None) -> None:
        self._f = f
        self._name = name
        self._breaks = breaks
        self._outputs = f(np.zeros(1)).shape[1]
        self._panels = Panels(np.zeros(1), np.zeros((0, _DEGREE + 1, self._outputs)))

    def __call__(self, times: Floats) -> Floats:
        """Return the integrals up to `times`, with shape ``(len(times), outputs)``."""
        if times.min() < 0:
            raise InputError(f"{self._name} is a function of time, so times must not be negative")
        if not times.any():
            return np.zeros((len(times), self._outputs))
        return self.panels(float(times.max())).integrals(times)

    def panels(self, end: float) -> Panels:
        """f from 0 to at least `end`."""
        old = self._panels  # read once, since another thread may replace it
        if end <= old.edges[-1]:
            return old
        edges = first_edges(old.edges[-1], end, self._breaks)
        new = fit_panels(self._f, edges, _INTEGRAL_TOLERANCE, self._name)
        whole = Panels(np.append(old.edges, new.edges[1:]), np.vstack([old.series, new.series]))
        self._panels = whole
        return whole
