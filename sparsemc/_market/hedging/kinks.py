"""Searching a black box of two prices for the straight lines along which it bends or jumps."""

import numpy as np

from sparsemc._base.arrays import Floats, Function, Ints
from sparsemc._numerics.stretch import SinhStretch

_SLICES = 120
_PROBES = 1024
_CANDIDATES = 12  # a slice
_ZOOMS = 17  # each narrows a window fourfold
_ON_LINE = 1e-8


def kink_lines(f: Function, bottom: float, top: float, size: float) -> Floats:
    """Rows ``(c, a, b)`` of lines ``c + a x + b y = 0``. `size` is that of f's values."""
    across = [(c, b, -1.0) for c, b in _lines(f, bottom, top, size)]
    upright = [(c, -1.0, b) for c, b in _lines(lambda x, y: f(y, x), bottom, top, size)]
    return np.array(across + upright).reshape(-1, 3)


def distinct_lines(lines: Floats) -> Floats:
    """Each line once, with its larger slope scaled to -1, and a negligible one set to 0."""
    kept: list[Floats] = []
    for line in lines[lines[:, 1:].any(axis=1)]:
        line = line / -line[1 + np.abs(line[1:] * (1, 1 + 1e-6)).argmax()]
        line[1:][np.abs(line[1:]) < 1e-11] = 0
        if all(np.abs(line - other).max() > 1e-10 for other in kept):
            kept.append(line)
    return np.array(kept).reshape(-1, 3)


def _spaced(bottom: float, top: float, shares: Floats) -> Floats:
    """Prices that are dense near the forward, and geometric far from it."""
    stretch = SinhStretch(centre=1.0, scale=0.3)
    low, high = stretch.coordinates(np.array([bottom, top]))
    return stretch.values(low + (high - low) * shares).clip(bottom, top)


def _lines(f: Function, bottom: float, top: float, size: float) -> list[tuple[float, float]]:
    """Lines ``y = c + b x`` through the kinks of three slices in a row."""
    x = _spaced(bottom, top, (np.arange(_SLICES) + 0.382) / _SLICES)
    rows, y = _kinks(f, x, _spaced(bottom, top, np.linspace(0, 1, _PROBES)), size)
    lines, free = [], np.ones(len(y), np.bool_)
    for first in range(len(y)):
        for second in np.flatnonzero(rows == rows[first] + 1) if free[first] else ():
            slope = (y[second] - y[first]) / (x[rows[second]] - x[rows[first]])
            on = np.abs(y[first] + slope * (x[rows] - x[rows[first]]) - y) < _ON_LINE
            if (on & (rows == rows[first] + 2)).any():
                slope, constant = np.polyfit(x[rows[on]], y[on], 1)
                lines.append((float(constant), float(slope)))
                free &= np.abs(constant + slope * x[rows] - y) > _ON_LINE
                break
    return lines


def _kinks(f: Function, x: Floats, probes: Floats, size: float) -> tuple[Ints, Floats]:
    """The slices and the places at which ``f(x, .)`` bends however closely one looks."""
    bends = np.abs(np.diff(np.diff(f(x[:, None], probes[None])) / np.diff(probes)))
    places = bends.argsort(axis=1)[:, -_CANDIDATES:].ravel()
    rows = np.arange(len(x)).repeat(_CANDIDATES)
    real = bends[rows, places] > 1e-6 * size
    rows, places = rows[real], places[real]
    if not len(rows):
        return rows, np.empty(0)
    middle = probes[places + 1]
    reach = 1.5 * np.maximum(middle - probes[places], probes[places + 2] - middle)
    for zoom in range(_ZOOMS):
        window = (middle[:, None] + reach[:, None] * np.linspace(-1, 1, 9)).clip(*probes[[0, -1]])
        values = f(x[rows, None], window)
        second = (
            np.abs(np.diff(values, 2))
            * (np.diff(window, 1)[:, 1:] > 0)
            * (window[:, 1:-1] > probes[0])
        )
        middle, reach = window[np.arange(len(rows)), 1 + second.argmax(axis=1)], reach / 4
        if zoom == 9:
            real = second.max(axis=1) > 1e-4 * size * reach + 1e-14 * np.abs(values).max(axis=1)
    real &= (middle > probes[0] + _ON_LINE) & (middle < probes[-1] - _ON_LINE)
    order = np.lexsort((middle[real], rows[real]))
    rows, middle = rows[real][order], middle[real][order]
    fresh = (np.diff(rows, prepend=-1) > 0) | (np.diff(middle, prepend=0) > _ON_LINE)
    return rows[fresh], middle[fresh]
