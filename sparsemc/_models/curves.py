"""Functions of time that we can only call: where they break, and their integrals.

A rate or a volatility may jump at times that we are not told. We interpolate it by a Chebyshev
series on each of some intervals, called panels, and halve any panel on which the last coefficients
are not negligible. The panels close in on each jump, and the series are integrated exactly. See
Trefethen, "Approximation theory and approximation practice" (2013).
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

# The constants are empirical. After editing, run tests/models.
_DEGREE = 8
_TAIL_TERMS = 3  # this many of the last coefficients measure the error
_INSET = 1e-11  # f is sampled just inside a panel, so that a jump at its end is not within it
_LEAST_RELATIVE_WIDTH = 1e-13  # relative to the last time; narrower panels would lose their digits
_MAX_PANELS = 100_000
_INTEGRAL_TOLERANCE = 1e-14  # for each panel
_PANELS_PER_YEAR = 32  # the first samples are then at most about two days apart
_MAX_FIRST_PANELS = 1024

_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_VALUES_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


def panels(
    f: Callable[[float], Floats], edges: Floats, tolerance: float, name: str
) -> tuple[Floats, Floats]:
    """Halve the intervals between `edges` until a polynomial on each has the integral of f.

    Returns the new edges, and the Chebyshev coefficients ``(panels, degree + 1, outputs)``.
    """
    least_width = _LEAST_RELATIVE_WIDTH * edges[-1]
    stack = list(pairwise(edges.tolist()))[::-1]  # the earliest interval is on top
    new_edges = [float(edges[0])]
    series = []
    while stack:
        start, end = stack.pop()
        middle = (start + end) / 2
        width = end - start
        times = middle + width / 2 * (1 - _INSET) * _NODES
        coefficients = _VALUES_TO_COEFFICIENTS @ np.array([f(time) for time in times.tolist()])
        error = np.abs(coefficients[-_TAIL_TERMS:]).max() * width
        if error > tolerance and width > least_width:
            stack.append((middle, end))
            stack.append((start, middle))
            continue
        new_edges.append(end)
        series.append(coefficients)
        if len(series) > _MAX_PANELS:
            raise InputError(f"{name} is too rough in time near {end:g}; give it fewer jumps")
    return np.array(new_edges), np.array(series)


class Integral:
    """The integral of f from 0. f is never called beyond the times that are asked for."""

    def __init__(self, f: Callable[[float], Floats], name: str) -> None:
        self._f = f
        self._name = name
        outputs = len(f(0.0))
        # The edges of the panels so far, and the integral's series on each. They are one
        # attribute, so that another thread never sees one updated without the other.
        no_series = np.zeros((0, _DEGREE + 2, outputs))
        self._table = (np.zeros(1), no_series)

    def __call__(self, times: Floats) -> Floats:
        """Return the integrals up to `times`, with shape ``(len(times), outputs)``."""
        if times.min() < 0:
            raise InputError(f"{self._name} is a function of time, so times must not be negative")
        edges, series = self._table
        if times.max() > edges[-1]:
            edges, series = self._extended_table(float(times.max()))
            self._table = (edges, series)
        if not len(series):
            return np.zeros((len(times), series.shape[2]))
        panel = np.searchsorted(edges[1:-1], times)
        positions = 2 * (times - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
        polynomials = chebyshev.chebvander(positions, _DEGREE + 1)
        integrals = np.einsum("nk,nko->no", polynomials, series[panel])
        return np.where(times[:, None] > 0, integrals, 0.0)

    def _extended_table(self, end: float) -> tuple[Floats, Floats]:
        edges, series = self._table
        count = min(math.ceil(_PANELS_PER_YEAR * (end - edges[-1])), _MAX_FIRST_PANELS)
        first_edges = np.linspace(edges[-1], end, count + 1)
        new_edges, integrands = panels(self._f, first_edges, _INTEGRAL_TOLERANCE, self._name)
        widths = np.diff(new_edges)[:, None, None]
        new_series = chebyshev.chebint(integrands, lbnd=-1, axis=1) * widths / 2
        # At the right end of its panel, a Chebyshev series is the sum of its coefficients. Each
        # constant term takes in the integral over all the earlier panels.
        over_panel = new_series.sum(axis=1)
        over_old_panels = series[-1:].sum(axis=(0, 1))
        new_series[:, 0] += np.cumsum(over_panel, axis=0) - over_panel + over_old_panels
        return np.append(edges, new_edges[1:]), np.concatenate([series, new_series])
