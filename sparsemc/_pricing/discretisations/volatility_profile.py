"""What is learnt about a local volatility, by sampling it, before any chain is built for it.

In time, that is where it jumps and how fast variance accrues. In the price, it is the Lamperti
transform of each asset.
"""

import math
from functools import partial

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._models.access import breaks_of, forward_map, model_shape, rates_of, volatility_at
from sparsemc._models.curves import Panels, first_edges, fit_panels
from sparsemc._models.diffusion import Diffusion
from sparsemc._models.sampling import sigma_at_times
from sparsemc._pricing.discretisations.lamperti import LampertiTransform

# These are empirical. After editing, run benchmarks/error_coverage.py.
# The volatility is averaged over times that are evenly spread by the variance, and by the calendar.
_BY_VARIANCE = (np.arange(6) + 0.5) / 6
_BY_CALENDAR = (np.arange(4) + 0.5) / 4
_CLOCK_TICKS = np.linspace(0, 1, 33)  # the variance is tabulated at least at these times
# The first look is at multiples of the golden ratio, which fall into step with no calendar.
_FIRST_LOOKS = np.arange(1, 9) * (math.sqrt(5) - 1) / 2 % 1
# The prices at which sigma is followed in time, in deviations from the spot. They are uneven so as
# to match no pattern of sigma's. The first few are near enough to set the clock.
_PROBES = np.append(0, np.outer(0.21 * np.arange(1, 13) ** 1.1, [-0.93, 1]))
_PROBE_WEIGHTS = 1 / (1 + _PROBES**2) / (1 / (1 + _PROBES**2)).sum()
_NEAR_PROBES = 5
_WIDEST_PROBE_UNIT = 1.0  # in the logarithm of the price
_OFF_DIAGONAL = np.array([1, -0.5, 0.7])  # turns the probes, to see a change of the correlation
_FAR_PROBES = (0.1, 4)  # multiples of the spot
_STILL_UNIT = (1e-3, 1e-9)  # the deviation of an asset at rest: a share of its spot, and a floor
_FEWEST_PANELS = 32
_SINGULAR_PIECE = 1e-4  # a first piece of time below this share of the first step is singular
_JUST_AFTER = 1e-6  # of the first piece of time
# Both are shares of the variance. The second is also used for the integral of a rate.
_PANEL_TOLERANCE = 1e-10
_PIECE_TOLERANCE = 2e-7
_SAME_TIME = 1e-10  # of the horizon
_ROUNDING = 1e-14
_STILL_SHARE = 1e-11  # of the variance; misplacing a break by its rounding can leave this much


class VolatilityProfile:
    """For a diffusion from `spot`, and the dates `times` after today.

    Attributes
    ----------
    forward : the map from X to S at the dates.
    deviations : that which each asset would gather by the last date, if it stayed at its spot.
    transforms : one for each asset. It is empty if there is only one, and that does not move.
    cuts : the times from 0 between which the volatility of X is smooth, the dates included.
    cut_shares : the part of the variance that falls in each interval between cuts.
    step_shares : ``(dates, d)``, the same for each asset, up to each date from the one before.
    still_steps : for each date, whether no variance accrues up to it at any probe, as on a holiday.
    time_homogeneous : whether the volatility of X is the same at all times.
    singular_today : whether sigma changes on ever shorter scales towards time 0, as Dupire's does.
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
        scales = self._probe_scales(probes, units)
        edges = first_edges(0, self._horizon, breaks_of(model), _FEWEST_PANELS)
        sample = partial(self._scaled_variances, probes, scales)
        variances = fit_panels(sample, edges, _PANEL_TOLERANCE, "sigma")
        self.cuts = self._cuts(variances)
        self.singular_today = bool(self.cuts[1] < _SINGULAR_PIECE * times[0])

        ticks = _with_new_times(self.cuts, self._horizon * _CLOCK_TICKS)
        clocks = self._variance_clocks(variances, ticks)
        self.step_shares = np.diff(clocks[ticks.searchsorted(np.append(0, times))], axis=0)
        accrued = np.abs(variances.integrals(np.append(0, times))).sum(axis=1)
        self.still_steps: list[bool] = (np.diff(accrued) <= _STILL_SHARE * accrued[-1]).tolist()
        clock = clocks.mean(axis=1)
        self.cut_shares = np.diff(clock[ticks.searchsorted(self.cuts)])
        self._averaging_times, self._averaging_spans = _averaging_rule(ticks, clock)
        self._averaging_forward = forward_map(model, self._averaging_times)

        assets = range(len(spot))
        self.deviations = np.array([self._deviation(a, spot[a : a + 1])[0] for a in assets])
        self.transforms = self._transforms()
        self.time_homogeneous = self._is_time_homogeneous(variances.series, probes)

    def covariance(self, time: float, states: Floats) -> Floats:
        """That of X, ``(n, d, d)``, for a unit of time. It must be finite."""
        sigma = volatility_at(self.model, float(time), states.reshape(-1, *model_shape(self.model)))
        return np.asarray(np.einsum("naq,nbq->nab", sigma, sigma))

    def log_variances_before(self, i: int, levels: Floats) -> Floats:
        """``log(sigma^2)`` of the only asset, just before date i. It may be infinite or NaN."""
        time = self.times[i : i + 1] - _SAME_TIME * self.times[i]
        sigma = self._sigma(time, self.forward.prices(i, levels[:, None]))[0, :, 0]
        with np.errstate(all="ignore"):
            return np.asarray(np.log((sigma**2).sum(axis=1)))

    def variances_today(self, prices: Floats) -> Floats:
        """``sigma^2`` of the only asset, just after time 0."""
        sigma = self._sigma(_JUST_AFTER * self.cuts[1:2], prices[:, None])[0, :, 0]
        return np.asarray((sigma**2).sum(axis=1))

    def _sigma(self, times: Floats, prices: Floats) -> Floats:
        """The user's sigma ``(times, n, d, q)``, for prices ``(n, d)`` or ``(times, n, d)``."""
        by_time = prices if prices.ndim == 3 else [prices] * len(times)
        sigma = sigma_at_times(self.model, times, by_time)
        return sigma.reshape(len(times), -1, *sigma.shape[1:])

    def _rough_moments(self) -> tuple[Floats, Floats]:
        """The deviations by the last date, and the correlation, from a few times at the spot."""
        times = self._horizon * _FIRST_LOOKS
        sigma = self._sigma(times, self.spot[None])[:, 0]
        for time in times[~np.isfinite(sigma).all(axis=(1, 2))]:
            self.covariance(time, self.spot[None])  # this refuses it, if the forward is there too
        sigma = np.where(np.isfinite(sigma), sigma, 0.0)
        covariance = self._horizon / len(times) * np.einsum("taq,tbq->ab", sigma, sigma)
        units = np.sqrt(np.diag(covariance))
        share, floor = _STILL_UNIT
        units = np.where(units > 0, units, np.maximum(share * np.abs(self.spot), floor))
        corr = covariance / np.outer(units, units)
        np.fill_diagonal(corr, 1)
        return units, corr

    def _probes(self, units: Floats) -> Floats:
        """They are on the spot's side of 0, and wide enough to cover the forward too."""
        at_zero = self.spot == 0
        drifts = np.log(self.forward.growth[-1])
        widths = np.hypot(units / np.where(at_zero, 1, self.spot), drifts / 2)
        factors = np.exp(np.minimum(widths, _WIDEST_PROBE_UNIT) * _PROBES[:, None])
        return np.asarray(np.where(at_zero, units * _PROBES[:, None], self.spot * factors))

    def _probe_scales(self, probes: Floats, units: Floats) -> Floats:
        """The factors on sigma with which the probes' variances add up to about 1."""
        sizes = np.maximum(np.abs(probes) / np.maximum(np.abs(self.spot), units), 1)
        return np.asarray(np.sqrt(_PROBE_WEIGHTS)[:, None] / (units * sizes))

    def _scaled_variances(self, probes: Floats, scales: Floats, times: Floats) -> Floats:
        """The variances at each probe, then the covariances at the spot; 0 where undefined."""
        with np.errstate(all="ignore"):
            sigma = self._sigma(times, probes) * scales[..., None]
            variances = (sigma**2).sum(axis=3)
            covariances = sigma[:, 0] @ sigma[:, 0].swapaxes(1, 2)
        values = np.hstack([each.reshape(len(times), -1) for each in (variances, covariances)])
        return np.asarray(np.where(np.isfinite(values), values, 0.0))

    def _cuts(self, variances: Panels) -> Floats:
        """The rates count too, since they move the prices at which X meets sigma."""
        curves = rates_of(self.model).curves(self._horizon)
        cuts = np.append(0, self.times)
        declared = breaks_of(self.model)
        if declared is not None:
            cuts = _with_new_times(cuts, declared)
        for panels in (variances, *curves):
            cuts = _with_new_times(cuts, panels.breaks())
        total = float(np.abs(variances.integrals(self.times[-1:])).sum())
        cuts = variances.smooth_pieces(cuts, _PIECE_TOLERANCE * total)
        for curve in curves:
            cuts = curve.smooth_pieces(cuts, _PIECE_TOLERANCE)
        return cuts

    def _variance_clocks(self, variances: Panels, ticks: Floats) -> Floats:
        """The share of each asset's variance near the spot that has accrued by each tick."""
        d = len(self.spot)
        near = variances.integrals(ticks)[:, : _NEAR_PROBES * d]
        clocks = np.maximum.accumulate(near.reshape(-1, _NEAR_PROBES, d).sum(axis=1), axis=0)
        clocks = np.where(clocks[-1] > 0, clocks, ticks[:, None])
        return np.asarray(clocks / clocks[-1])

    def _deviation(self, asset: int, levels: Floats) -> Floats:
        """The deviation that one asset of X would gather by the last date, at each level."""
        states = np.tile(self.spot, (len(levels), 1))
        states[:, asset] = levels
        forward = self._averaging_forward
        times = self._averaging_times
        weights = self._averaging_spans / forward.asset(asset).growth ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            prices = np.array([forward.prices(k, states) for k in range(len(times))])
            sigma = self._sigma(times, prices)[:, :, asset]
            sigma[np.isinf(sigma)] = np.nan
            return np.asarray(np.sqrt(weights @ (sigma**2).sum(axis=2)))

    def _transforms(self) -> list[LampertiTransform]:
        transforms = []
        for a, unit in enumerate(self.deviations):
            if not unit > 0 and len(self.spot) > 1:
                raise InputError(
                    f"asset {a + 1} has no volatility at the spot, so price cannot scale its grid; "
                    "leave it out of the model, or use BlackScholes"
                )
            if not math.isfinite(unit):
                raise InputError("sigma must be finite at the forward price, at every time")
            if unit:
                transforms.append(
                    LampertiTransform(partial(self._deviation, a), self.spot[a], unit)
                )
        return transforms

    def _is_time_homogeneous(self, series: Floats, probes: Floats) -> bool:
        changes = np.abs(series[:, 0] - series[0, 0]).max() + np.abs(series[:, 1:]).max()
        if changes > _ROUNDING * np.abs(series).max() or len(self.cuts) > len(self.times) + 1:
            return False
        if (self._averaging_forward.growth != 1).any():
            return False
        # The correlation must be constant too, and so must the volatility far away.
        spot = self.spot
        turned = spot + (probes - spot) * _OFF_DIAGONAL[: len(spot)]
        states = np.vstack([turned, *(spot * multiple for multiple in _FAR_PROBES)])
        first, *rest = self._sigma(self._averaging_times, states)
        return all(np.array_equal(sigma, first, equal_nan=True) for sigma in rest)


def _with_new_times(cuts: Floats, times: Floats) -> Floats:
    """The cuts, and those of the increasing `times` that are inside and not the same as one."""
    nearest = _SAME_TIME * cuts[-1]
    times = times[(np.diff(times, prepend=0.0) > nearest) & (times < cuts[-1])]
    after = cuts.searchsorted(times)
    distances = np.minimum(cuts[after] - times, times - cuts[after - 1])
    return np.sort(np.append(cuts, times[distances > nearest]))


def _averaging_rule(ticks: Floats, clock: Floats) -> tuple[Floats, Floats]:
    """A few times, and the span of time for which each stands in an integral of the variance.

    Some follow the clock, so that they miss no burst and do not all fall on holidays. This is
    importance sampling, scaled so that the clock's own integral is right.
    """
    horizon = ticks[-1]
    times = np.append(np.interp(_BY_VARIANCE, clock, ticks), horizon * _BY_CALENDAR)
    speeds = np.diff(clock) / np.diff(ticks)
    # A time on a tick may be on a jump, so each is moved to the middle of its interval.
    intervals = ticks.searchsorted(times) - 1
    times = (ticks[intervals] + ticks[intervals + 1]) / 2
    spans = 1 / (len(_BY_VARIANCE) * speeds[intervals] + len(_BY_CALENDAR) / horizon)
    return times, spans / (spans @ speeds[intervals])
