"""Functions of time that we can only call: where they break, and their integrals."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_NODES = -np.cos(np.pi * np.arange(9) / 8)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, 8))
_MOST_PANELS = 100_000


def panels(
    f: Callable[[float], Floats], edges: Floats, tolerance: float, name: str
) -> tuple[Floats, Floats]:
    """Halve the intervals between `edges` until a polynomial on each has f's integral.

    Returns the new edges, and Chebyshev coefficients ``(panels, 9, outputs)``.
    """
    waiting = list(zip(edges[-2::-1].tolist(), edges[:0:-1].tolist(), strict=True))
    ends, series = [float(edges[0])], []
    while waiting:
        a, b = waiting.pop()
        # Just inside the ends, so that a jump at one of them is not a jump within the panel.
        times = (a + b) / 2 + (b - a) / 2 * (1 - 1e-11) * _NODES
        fit = _FIT @ np.array([f(time) for time in times.tolist()])
        if np.abs(fit[-3:]).max() * (b - a) > tolerance and b - a > 1e-13 * edges[-1]:
            waiting += [((a + b) / 2, b), (a, (a + b) / 2)]
            continue
        ends.append(b)
        series.append(fit)
        if len(series) > _MOST_PANELS:
            raise InputError(f"{name} is too rough in time near {b:g}; give it fewer jumps")
    return np.array(ends), np.array(series)


class Integral:
    """The integral of f from 0. f is never called beyond the times that are asked for."""

    def __init__(self, f: Callable[[float], Floats], name: str) -> None:
        self._f, self._name = f, name
        outputs = len(f(0.0))
        self._known = np.zeros(1), np.zeros((0, 10, outputs))

    def __call__(self, times: Floats) -> Floats:
        """Shape ``(len(times), outputs)``."""
        if times.min() < 0:
            raise InputError(f"{self._name} is a function of time, so times must not be negative")
        edges, series = self._known
        if times.max() > edges[-1]:
            edges, series = self._known = self._extended(float(times.max()))
        if not len(series):
            return np.zeros((len(times), series.shape[2]))
        at = np.searchsorted(edges[1:-1], times)
        places = 2 * (times - edges[at]) / (edges[at + 1] - edges[at]) - 1
        found = np.einsum("nk,nko->no", chebyshev.chebvander(places, 9), series[at])
        return np.where(times[:, None] > 0, found, 0.0)

    def _extended(self, end: float) -> tuple[Floats, Floats]:
        edges, series = self._known
        count = min(math.ceil(32 * (end - edges[-1])), 1024)  # a sample every other day, in years
        more, fits = panels(self._f, np.linspace(edges[-1], end, count + 1), 1e-14, self._name)
        fits = chebyshev.chebint(fits, lbnd=-1, axis=1) * np.diff(more)[:, None, None] / 2
        whole = fits.sum(axis=1)
        fits[:, 0] += np.cumsum(whole, axis=0) - whole + series[-1:].sum(axis=(0, 1))
        return np.append(edges, more[1:]), np.concatenate([series, fits])
