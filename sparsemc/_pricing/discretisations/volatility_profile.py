"""What is learnt about a local volatility before any chain is built for it."""

from functools import partial

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._models.access import forward_map, model_shape, volatility_at
from sparsemc._models.curves import panels
from sparsemc._models.diffusion import Diffusion
from sparsemc._pricing.discretisations.lamperti import LampertiTransform

_MOMENTS = 12  # the times over which the volatility is averaged, for the scale
_PROBES = np.array([0, -0.31, 0.43, -0.93, 1.13, -1.7, 1.9, -2.9, 3.1])


class VolatilityProfile:
    """For a diffusion from `spot`, and the dates `times` after today.

    Attributes
    ----------
    scales : one an asset; None for an asset that does not move.
    cuts : the times from 0 between which the volatility is smooth, the dates included.
    shares : the part of the variance that falls in each interval between cuts.
    steps : ``(dates, d)``, the same for each asset, up to each date from the one before.
    steady : whether the volatility of X is the same at all times.
    corr : the correlation at the spot.
    """

    def __init__(self, model: Diffusion, spot: Floats, times: Floats) -> None:
        self.model, self.spot, self.times, d = model, spot, times, len(spot)
        horizon = float(times[-1])
        self.growth = forward_map(model, times).growth.reshape(len(times), d)
        moments = (np.arange(_MOMENTS) + 0.5) * horizon / _MOMENTS
        rough = horizon * np.mean([self.covariance(t, spot[None])[0] for t in moments], axis=0)
        units = np.sqrt(np.diag(rough))
        units = np.where(units > 0, units, np.maximum(1e-3 * np.abs(spot), 1e-9))
        # Probes on the spot's side of 0, so that most of them find a volatility.
        wide = units > 0.3 * np.abs(spot)
        probes = spot + np.where(wide & (spot != 0), 0.3 * np.abs(spot), units) * _PROBES[:, None]

        def profile(time: float) -> Floats:
            sigma = self._raw(time, probes)
            with np.errstate(all="ignore"):
                sigma = sigma / units[:, None]
                found = np.append((sigma**2).sum(axis=2), sigma[0] @ sigma[0].T)
            return np.where(np.isfinite(found), found, 0.0)

        edges, fits = panels(profile, np.linspace(0, horizon, 33), 1e-10, "sigma")
        widths = np.diff(edges)
        least = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        breaks = edges[:-1][(widths < 1.5 * least) & (widths < horizon / 3000)]
        breaks = breaks[np.diff(breaks, prepend=0.0) > 1e-5 * horizon]
        apart = np.abs(breaks[:, None] - times).min(axis=1) > 1e-9 * horizon
        self.cuts = np.unique(np.concatenate([[0], times, breaks[apart]]))

        # The clock on which variance accrues evenly, near the spot.
        means = fits[:, 0] - fits[:, 2] / 3 - fits[:, 4] / 15
        means = means[:, : 3 * d].reshape(-1, 3, d).mean(axis=1).clip(min=0)
        clocks = np.vstack([np.zeros(d), np.cumsum(means * widths[:, None], axis=0)])
        clocks = np.where(clocks[-1] > 0, clocks, edges[:, None])
        clocks /= clocks[-1]
        dated = np.array([np.interp(np.append(0, times), edges, clock) for clock in clocks.T]).T
        self.steps, clock = np.diff(dated, axis=0), clocks.mean(axis=1)
        self.shares = np.diff(np.interp(self.cuts, edges, clock))
        # Half the moments follow the calendar and half the clock, so that no burst is missed.
        mixed = (clock + edges / horizon) / 2
        marks = np.interp(np.linspace(0, 1, 2 * _MOMENTS + 1), mixed, edges)
        self._moments, self._spans = marks[1::2], np.diff(marks[::2])
        self._growths = forward_map(model, self._moments).growth.reshape(-1, d)

        self.scales: list[LampertiTransform | None] = []
        self.steady = bool(np.abs(fits - fits[0]).max() <= 1e-14 * np.abs(fits).max())
        self.steady &= bool((self._growths == 1).all())
        self.units = np.array([self._deviation(a, spot[a : a + 1])[0] for a in range(d)])
        for a, unit in enumerate(self.units):
            if not unit > 0 and d > 1:
                raise InputError(
                    f"asset {a + 1} has no volatility at the spot, so price cannot scale its grid; "
                    "leave it out of the model, or use BlackScholes"
                )
            self.scales.append(
                LampertiTransform(partial(self._deviation, a), spot[a], unit) if unit else None
            )
        self.corr = rough / np.outer(units, units)
        np.fill_diagonal(self.corr, 1)
        if self.steady:  # the correlation must be so too, and the volatility far away
            states = spot + (probes - spot) * np.array([1, -0.5, 0.7])[:d]
            states = np.vstack([states, spot * 0.1, spot * 4])
            seen = np.array([self._raw(t, states) for t in self._moments])
            self.steady = all(np.array_equal(each, seen[0], equal_nan=True) for each in seen)

    def _raw(self, time: float, prices: Floats) -> Floats:
        """sigma ``(n, d, q)``, which is NaN where it is undefined."""
        prices = prices.reshape(-1, *model_shape(self.model))
        values = checks.call(partial(self.model.sigma, time), [prices], "sigma")
        if (finite := np.isfinite(values)).all():
            return checks.coefficients(values, prices, "sigma")
        known = checks.coefficients(finite, prices, "sigma") > 0
        return np.where(known, checks.coefficients(np.nan_to_num(values), prices, "sigma"), np.nan)

    def _variances(self, time: float, prices: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray((self._raw(time, prices) ** 2).sum(axis=2))

    def _deviation(self, asset: int, levels: Floats) -> Floats:
        states = np.tile(self.spot, (len(levels), 1))
        states[:, asset], total = levels, np.zeros(len(levels))
        for time, span, growth in zip(self._moments, self._spans, self._growths, strict=True):
            with np.errstate(over="ignore"):
                total += (
                    span * self._variances(time, states * growth)[:, asset] / growth[asset] ** 2
                )
        return np.sqrt(total)

    def covariance(self, time: float, states: Floats) -> Floats:
        """That of X, ``(n, d, d)``, for a unit of time. It must be finite."""
        sigma = volatility_at(self.model, float(time), states.reshape(-1, *model_shape(self.model)))
        return np.asarray(np.einsum("naq,nbq->nab", sigma, sigma))
