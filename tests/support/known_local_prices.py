"""Local volatilities as desks write them, and their prices by a method unlike `sm.price`'s.

A table is linear in the price between its strikes and flat beyond, and steps in time. Its prices
come from spectral elements in the log price, which end at each strike, with exact exponentials.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh

DEGREE = 9
_LAST = legendre.Legendre.basis(DEGREE)
_NODES = np.array([-1, *_LAST.deriv().roots(), 1])  # Gauss and Lobatto's
_WEIGHTS = 2 / (DEGREE * (DEGREE + 1) * _LAST(_NODES) ** 2)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, DEGREE))
_SLOPES = legendre.legvander(_NODES, DEGREE - 1) @ legendre.legder(_TO_SERIES)


class Table:
    """``vols[k]`` holds at the `strikes` up to ``pillars[k]``, and the last row for ever."""

    def __init__(self, pillars, strikes, vols):
        self.pillars = np.array(pillars, dtype=float)
        self.strikes = np.array(strikes, dtype=float)
        self.vols = np.array(vols, dtype=float)

    def vol(self, t, s):
        row = min(self.pillars.searchsorted(t), len(self.vols) - 1)
        return np.interp(s, self.strikes, self.vols[row])

    def sigma(self, t, s):
        return s * self.vol(t, s)


def table_price(table, spot, rate, dividend, f, strike, dates, lower=0.0, shift=0.0, size=0.5):
    """The value, delta, gamma and theta of f, which breaks only at the strike.

    It is paid at the last of the dates, unless the price was at or below `lower` at one. `shift`
    is added to the volatility, and `size` scales the elements. In x = log S the generator is
    ``(p u')' / w``, where ``p = exp(integral of (2 carry / vol^2 - 1))`` and ``w = 2 p / vol^2``.
    """
    dates = np.atleast_1d(dates)
    expiry = dates[-1]
    sides = [table.vols[:, side * (table.strikes - spot) >= 0] for side in (-1, 1)]
    vols = np.array([side.max(initial=table.vol(0, spot)) for side in sides])
    low, high = (7.5 * vols * np.sqrt(expiry) + abs(rate - dividend) * expiry) * [-1, 1]
    marks = np.log(np.append(table.strikes, [strike, lower or strike]) / spot)
    marks = np.unique(np.round([low, *marks[(low < marks) & (marks < high)], high], 14))
    edges = _graded(marks, table.vol(0, spot) * np.sqrt(min(dates[0], table.pillars[0])), size)
    radii = np.diff(edges)[:, None] / 2
    prices = spot * np.exp(edges[:-1, None] + radii * (1 + _NODES))
    index = DEGREE * np.arange(len(radii))[:, None] + np.arange(DEGREE + 1)

    inside = spot * np.exp(edges[:-1, None] + radii * (1 + _NODES * (1 - 1e-10)))
    values = f(inside) * 1.0
    times = np.union1d([0, *dates], table.pillars[table.pillars < expiry])
    for start, end in reversed(list(pairwise(times))):
        if end in dates:
            values = values * (inside > lower)
        variances = (table.vol((start + end) / 2, prices) + shift) ** 2
        p = np.exp(_running_integral(2 * (rate - dividend) / variances - 1, radii))
        masses = 2 * p / variances * radii * _WEIGHTS
        blocks = np.einsum("ki,ek,kj->eij", _SLOPES, p * _WEIGHTS / radii, _SLOPES)
        stiffness = np.zeros((index.max() + 1,) * 2)
        np.add.at(stiffness, (index[:, :, None], index[:, None]), blocks)
        roots = np.sqrt(np.bincount(index.ravel(), masses.ravel()))
        decays, modes = eigh(stiffness / np.outer(roots, roots))
        loads = np.bincount(index.ravel(), (masses * values).ravel()) / roots
        values = (modes @ (np.exp(-(end - start) * decays) * (loads @ modes)) / roots)[index]

    element = edges.searchsorted(0.0) - 1
    series = legendre.Legendre(_TO_SERIES @ values[element], edges[element : element + 2])
    value, slope, bend = (np.exp(-rate * expiry) * series.deriv(k)(0.0) for k in range(3))
    theta = rate * value - (rate - dividend) * slope
    theta -= (table.vol(0, spot) + shift) ** 2 / 2 * (bend - slope)
    return value, slope / spot, (bend - slope) / spot**2, theta


def _graded(marks, deviation, size):
    """Edges that include the marks. Elements are narrowest at 0."""
    u = np.arcsinh(marks / (2 * deviation))
    parts = [np.linspace(a, b, int((b - a) / size) + 2)[:-1] for a, b in pairwise(u)]
    return 2 * deviation * np.sinh(np.concatenate([*parts, u[-1:]]))


def _running_integral(values, radii):
    antiderivative = legendre.legvander(_NODES, DEGREE + 1) @ legendre.legint(_TO_SERIES, lbnd=-1)
    within = radii * (values @ antiderivative.T)
    integral = within + (np.cumsum(within[:, -1]) - within[:, -1])[:, None]
    return integral - np.median(integral)


def ssvi_variance(t, k, vol=0.2, corr=-0.7):
    """The total implied variance w at the log moneyness k, and its derivatives in k, k and t.

    This is Gatheral and Jacquier's surface, with ``phi = theta^-0.4 (1 + theta)^-0.6``.
    """
    theta = vol**2 * t
    phi = theta**-0.4 * (1 + theta) ** -0.6
    root = np.sqrt((phi * k + corr) ** 2 + 1 - corr**2)
    w = theta / 2 * (1 + corr * phi * k + root)
    slope = theta * phi / 2 * (corr + (phi * k + corr) / root)
    bend = theta * phi**2 / 2 * (1 - corr**2) / root**3
    growth = vol**2 * (w / theta - k * slope * (0.4 / theta + 0.6 / (1 + theta)))
    return w, slope, bend, growth


def dupire_sigma(spot, carry, vol=0.2, corr=-0.7):
    """The local volatility under which European prices are those of `ssvi_variance`."""

    def sigma(t, s):
        k = np.log(s / spot) - carry * t
        w, slope, bend, growth = ssvi_variance(max(t, 1e-12), k, vol, corr)
        density = (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2
        return s * np.sqrt(growth / density)

    return sigma
