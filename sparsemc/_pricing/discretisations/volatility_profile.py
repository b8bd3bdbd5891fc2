"""What is learnt about a local volatility, by sampling it, before any chain is built for it.

In time, that is where it jumps and how fast variance accrues. In the price, it is the Lamperti
transform of each asset.
"""

from functools import partial

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._models.access import forward_map, model_shape, volatility_at
from sparsemc._models.curves import panels
from sparsemc._models.diffusion import Diffusion
from sparsemc._pricing.discretisations.lamperti import LampertiTransform

# These are empirical. After editing, run benchmarks/error_coverage.py.
_AVERAGING_TIMES = 12  # the times over which the volatility is averaged, for the transforms
# The prices at which sigma is followed in time, in deviations from the spot. They are uneven so as
# to match no pattern of sigma's. The first few are near enough to set the clock.
_PROBES = np.array([0, -0.31, 0.43, -0.93, 1.13, -1.7, 1.9, -2.9, 3.1])
_NEAR_PROBES = 3
_WIDEST_PROBE_UNIT = 0.3  # of the spot, so that the probes stay on its side of 0
_OFF_DIAGONAL = np.array([1, -0.5, 0.7])  # turns the probes, to see a change of the correlation
_FAR_PROBES = (0.1, 4)  # multiples of the spot
_STILL_UNIT = (1e-3, 1e-9)  # the deviation of an asset at rest: a share of its spot, and a floor
_FIRST_PANELS = 32
_PANEL_TOLERANCE = 1e-10
# A jump in time lies in a panel that is about as narrow as its neighbours, and tiny.
_NARROWEST_RATIO = 1.5
_JUMPS_PER_HORIZON = 3000  # a tiny panel is narrower than the horizon over this
_SAME_JUMP = 1e-5  # of the horizon
_SAME_DATE = 1e-9  # of the horizon
_ROUNDING = 1e-14


class VolatilityProfile:
    """For a diffusion from `spot`, and the dates `times` after today.

    Attributes
    ----------
    forward : the map from X to S at the dates.
    deviations : that which each asset would gather by the last date, if it stayed at its spot.
    transforms : one for each asset. It is empty if there is only one, and that does not move.
    cuts : the times from 0 between which the volatility is smooth, the dates included.
    cut_shares : the part of the variance that falls in each interval between cuts.
    step_shares : ``(dates, d)``, the same for each asset, up to each date from the one before.
    time_homogeneous : whether the volatility of X is the same at all times.
    corr : the correlation at the spot.
    """

    def __init__(self, model: Diffusion, spot: Floats, times: Floats) -> None:
        self.model = model
        self.spot = spot
        self.times = times
        self.forward = forward_map(model, times)
        self._horizon = float(times[-1])

        units, self.corr = self._rough_moments()
        probes = self._probes(units)
        variances = partial(self._scaled_variances, probes, units)
        first_edges = np.linspace(0, self._horizon, _FIRST_PANELS + 1)
        edges, series = panels(variances, first_edges, _PANEL_TOLERANCE, "sigma")
        self.cuts = np.unique(np.concatenate([[0], times, self._jump_times(edges)]))

        clocks = self._variance_clocks(edges, series)
        at_dates = [np.interp(np.append(0, times), edges, clock) for clock in clocks.T]
        self.step_shares = np.diff(np.array(at_dates).T, axis=0)
        clock = clocks.mean(axis=1)
        self.cut_shares = np.diff(np.interp(self.cuts, edges, clock))

        # Half the averaging times follow the calendar and half the clock, to miss no burst.
        mixed = (clock + edges / self._horizon) / 2
        marks = np.interp(np.linspace(0, 1, 2 * _AVERAGING_TIMES + 1), mixed, edges)
        self._averaging_times = marks[1::2]
        self._averaging_spans = np.diff(marks[::2])
        self._averaging_forward = forward_map(model, self._averaging_times)

        assets = range(len(spot))
        self.deviations = np.array([self._deviation(a, spot[a : a + 1])[0] for a in assets])
        self.transforms = self._transforms()
        self.time_homogeneous = self._is_time_homogeneous(series, probes)

    def covariance(self, time: float, states: Floats) -> Floats:
        """That of X, ``(n, d, d)``, for a unit of time. It must be finite."""
        sigma = volatility_at(self.model, float(time), states.reshape(-1, *model_shape(self.model)))
        return np.asarray(np.einsum("naq,nbq->nab", sigma, sigma))

    def _sigma(self, time: float, prices: Floats) -> Floats:
        """The user's sigma ``(n, d, q)``, which is NaN where it is undefined."""
        prices = prices.reshape(-1, *model_shape(self.model))
        values = checks.call(partial(self.model.sigma, time), [prices], "sigma")
        finite = np.isfinite(values)
        if finite.all():
            return checks.coefficients(values, prices, "sigma")
        defined = checks.coefficients(finite, prices, "sigma") > 0
        sigma = checks.coefficients(np.nan_to_num(values), prices, "sigma")
        return np.where(defined, sigma, np.nan)

    def _rough_moments(self) -> tuple[Floats, Floats]:
        """The deviations by the last date, and the correlation, from a few times at the spot."""
        times = (np.arange(_AVERAGING_TIMES) + 0.5) * self._horizon / _AVERAGING_TIMES
        at_spot = [self.covariance(time, self.spot[None])[0] for time in times]
        covariance = self._horizon * np.mean(at_spot, axis=0)
        units = np.sqrt(np.diag(covariance))
        share, floor = _STILL_UNIT
        units = np.where(units > 0, units, np.maximum(share * np.abs(self.spot), floor))
        corr = covariance / np.outer(units, units)
        np.fill_diagonal(corr, 1)
        return units, corr

    def _probes(self, units: Floats) -> Floats:
        widest = _WIDEST_PROBE_UNIT * np.abs(self.spot)
        steps = np.where((units > widest) & (self.spot != 0), widest, units)
        return np.asarray(self.spot + steps * _PROBES[:, None])

    def _scaled_variances(self, probes: Floats, units: Floats, time: float) -> Floats:
        """The variances at each probe, then the covariances at the spot; 0 where undefined."""
        sigma = self._sigma(time, probes)
        with np.errstate(all="ignore"):
            sigma = sigma / units[:, None]
            values = np.append((sigma**2).sum(axis=2), sigma[0] @ sigma[0].T)
        return np.where(np.isfinite(values), values, 0.0)

    def _jump_times(self, edges: Floats) -> Floats:
        """The times, other than the dates, towards which the adaptive panels shrank."""
        widths = np.diff(edges)
        neighbours = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        narrowest = widths < _NARROWEST_RATIO * neighbours
        jumps = edges[:-1][narrowest & (widths < self._horizon / _JUMPS_PER_HORIZON)]
        jumps = jumps[np.diff(jumps, prepend=0.0) > _SAME_JUMP * self._horizon]
        to_nearest_date = np.abs(jumps[:, None] - self.times).min(axis=1)
        return np.asarray(jumps[to_nearest_date > _SAME_DATE * self._horizon])

    def _variance_clocks(self, edges: Floats, series: Floats) -> Floats:
        """The share of each asset's variance near the spot that has accrued by each edge."""
        d = len(self.spot)
        # The mean of the Chebyshev polynomial T_k is 1 / (1 - k^2) for an even k.
        means = series[:, 0] - series[:, 2] / 3 - series[:, 4] / (4**2 - 1)
        near = means[:, : _NEAR_PROBES * d].reshape(-1, _NEAR_PROBES, d)
        rates = near.mean(axis=1).clip(min=0)
        clocks = np.vstack([np.zeros(d), np.cumsum(rates * np.diff(edges)[:, None], axis=0)])
        clocks = np.where(clocks[-1] > 0, clocks, edges[:, None])
        return np.asarray(clocks / clocks[-1])

    def _deviation(self, asset: int, levels: Floats) -> Floats:
        """The deviation that one asset of X would gather by the last date, at each level."""
        states = np.tile(self.spot, (len(levels), 1))
        states[:, asset] = levels
        forward = self._averaging_forward
        growths = forward.asset(asset).growth
        variance = np.zeros(len(levels))
        for k, time in enumerate(self._averaging_times):
            with np.errstate(over="ignore"):
                of_price = (self._sigma(time, forward.prices(k, states)) ** 2).sum(axis=2)
                variance += self._averaging_spans[k] * of_price[:, asset] / growths[k] ** 2
        return np.sqrt(variance)

    def _transforms(self) -> list[LampertiTransform]:
        transforms = []
        for a, unit in enumerate(self.deviations):
            if not unit > 0 and len(self.spot) > 1:
                raise InputError(
                    f"asset {a + 1} has no volatility at the spot, so price cannot scale its grid; "
                    "leave it out of the model, or use BlackScholes"
                )
            if unit:
                transforms.append(
                    LampertiTransform(partial(self._deviation, a), self.spot[a], unit)
                )
        return transforms

    def _is_time_homogeneous(self, series: Floats, probes: Floats) -> bool:
        same_at_probes = np.abs(series - series[0]).max() <= _ROUNDING * np.abs(series).max()
        if not (same_at_probes and (self._averaging_forward.growth == 1).all()):
            return False
        # The correlation must be constant too, and so must the volatility far away.
        spot = self.spot
        turned = spot + (probes - spot) * _OFF_DIAGONAL[: len(spot)]
        states = np.vstack([turned, *(spot * multiple for multiple in _FAR_PROBES)])
        first, *rest = (self._sigma(time, states) for time in self._averaging_times)
        return all(np.array_equal(sigma, first, equal_nan=True) for sigma in rest)
