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


def table_price(table, spot, rate, dividend, f, strike, expiry, shift=0.0):
    """The value, delta, gamma and theta of f, which breaks only at the strike.

    `shift` is added to the volatility. In x = log S the generator is ``(p u')' / w``, where
    ``p = exp(integral of (2 carry / vol^2 - 1))`` and ``w = 2 p / vol^2``, so it is symmetric.
    """
    reach = 8 * table.vols.max() * np.sqrt(expiry) + abs(rate - dividend) * expiry
    marks = np.log(np.append(table.strikes, strike) / spot)
    marks = np.unique(np.round([-reach, *marks[np.abs(marks) < reach], reach], 14))
    edges = _graded(marks, table.vols.min() * np.sqrt(min(expiry, table.pillars[0])))
    radii = np.diff(edges)[:, None] / 2
    prices = spot * np.exp(edges[:-1, None] + radii * (1 + _NODES))
    index = DEGREE * np.arange(len(radii))[:, None] + np.arange(DEGREE + 1)

    inside = spot * np.exp(edges[:-1, None] + radii * (1 + _NODES * (1 - 1e-11)))
    values = f(inside) * 1.0
    times = [0, *table.pillars[table.pillars < expiry - 1e-12], expiry]
    for start, end in reversed(list(pairwise(times))):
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


def _graded(marks, deviation):
    """Edges that include the marks. Elements are a deviation wide at 0, and wider further out."""
    u = np.arcsinh(marks / (2 * deviation))
    parts = [np.linspace(a, b, int((b - a) / 0.5) + 2)[:-1] for a, b in pairwise(u)]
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
