"""A diffusion of one asset up to an expiry, as the finite-difference schemes see it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._models.access import cash_dividends_of, forward_map, model_shape, rates_of
from sparsemc._models.cash_dividends import without_cash_dividends
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._models.rates import has_curves
from sparsemc._models.sampling import sigma_at_times
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

# These are empirical. After editing, run benchmarks/continuous_coverage.py.
FIRST_STEPS = 10  # of the coarsest level, over the whole horizon
LEAST_FIRST_STEPS = 2  # between two dividends
SAMPLE_TIMES = 12  # over which the variance is averaged, to size the grid
FORWARD_TIMES = 9
STEPS_A_BATCH = 256  # their variances are held at once
SAME_TIME = 1e-12  # of the horizon


class TimeSteps(NamedTuple):
    """Steps backwards in time, with the coefficients that each holds constant.

    `variances` is ``sigma^2`` with a row for each step, or one row for all. `times` are the earlier
    ends of the steps.
    """

    lengths: Floats
    rates: Floats
    carries: Floats
    variances: Floats
    times: Floats


class LineDynamics:
    """`cash_dividends` maps each time up to the expiry to the amount that is paid then."""

    def __init__(self, model: Diffusion, spot: float, expiry: float) -> None:
        self.spot = spot
        self.expiry = expiry
        self.shape = model_shape(model)
        self._model = without_cash_dividends(model)
        self._steady = isinstance(model, BlackScholes | CEV)  # sigma ignores the time
        paid = cash_dividends_of(model).until(expiry)
        self.cash_dividends = {min(time, expiry): float(amounts[0]) for time, amounts in paid}

        # The times between which all coefficients are smooth, and the share of variance up to each.
        self._cuts = np.array([0, expiry])
        self._clock = np.array([0.0, 1.0])
        if not self._steady or has_curves(rates_of(model)):
            profile = VolatilityProfile(self._model, np.array([spot]), np.array([expiry]))
            self._cuts = profile.cuts
            by_variance = np.append(0, np.cumsum(profile.cut_shares))
            self._clock = (by_variance + profile.cuts / expiry) / (by_variance[-1] + 1)

    def forward_curve(self) -> Floats:
        """The forward prices at some times, before any cash dividend."""
        times = np.union1d(np.linspace(0, self.expiry, FORWARD_TIMES), self._cuts)
        return forward_map(self._model, times).curve(np.array([self.spot]))[:, 0]

    def discount(self) -> float:
        return float(forward_map(self._model, np.array([self.expiry])).discounts[0])

    def crosses_zero(self) -> bool:
        return not self.cash_dividends and bool(self.deviations(np.zeros(1))[0] > 0)

    def deviations(self, prices: Floats) -> Floats:
        """The deviation that the price would gather by the expiry, at each of these levels."""
        count = 1 if self._steady else SAMPLE_TIMES
        marks = np.interp(np.linspace(0, 1, 2 * count + 1), self._clock, self._cuts)
        return np.asarray(np.sqrt(np.diff(marks[::2]) @ self._variances(marks[1::2], prices)))

    def periods(self) -> list[tuple[float, float]]:
        """The spans between dividends, the last first."""
        return list(pairwise(sorted({0.0, *self.cash_dividends, self.expiry})))[::-1]

    def steps(self, period: tuple[float, float], level: int, nodes: Floats) -> Iterator[TimeSteps]:
        """The steps from the end of a period back to its start, in batches."""
        all_times = self._times(*period, level)
        for first in range(0, len(all_times) - 1, STEPS_A_BATCH):
            times = all_times[first : first + STEPS_A_BATCH + 1]
            lengths = -np.diff(times)
            forward = forward_map(self._model, times)
            rates = np.diff(np.log(forward.discounts)) / lengths
            carries = -np.diff(np.log(forward.growth.ravel())) / lengths
            middles = times[1:] + lengths / 2
            variances = self._finite_variances(middles[:1] if self._steady else middles, nodes)
            yield TimeSteps(lengths, rates, carries, variances, times[1:])

    def _times(self, start: float, end: float, level: int) -> Floats:
        """Decreasing times. They are even in the root of the time left, since the value is rough
        at the end of a period, and each cut is among them."""
        margin = SAME_TIME * self.expiry
        inner = self._cuts[(self._cuts > start + margin) & (self._cuts < end - margin)]
        cuts = np.concatenate([[end], inner[::-1], [start]])
        clock = np.interp(cuts, self._cuts, self._clock)
        wanted = max(FIRST_STEPS * np.sqrt(clock[0] - clock[-1]), LEAST_FIRST_STEPS)
        shares = np.diff(np.sqrt((clock[0] - clock) / (clock[0] - clock[-1])))
        counts = np.maximum(np.round(wanted * shares), 1).astype(int) << level
        places = np.append(0, np.cumsum(counts))
        roots = np.interp(np.arange(places[-1] + 1), places, np.sqrt(end - cuts))
        times = end - roots**2
        times[places] = cuts
        return np.asarray(times)

    def _variances(self, times: Floats, prices: Floats) -> Floats:
        """``(times, prices)``. It is NaN where sigma is not defined."""
        sigma = sigma_at_times(self._model, times, [prices[:, None]] * len(times))
        return np.asarray(np.einsum("naq,naq->n", sigma, sigma).reshape(len(times), -1))

    def _finite_variances(self, times: Floats, nodes: Floats) -> Floats:
        variances = self._variances(times, nodes)
        variances[:, [0, -1]] = 0  # the ends of the grid need none
        if not np.isfinite(variances).all():
            k = int(np.isfinite(variances).all(axis=1).argmin())
            checks.coefficients(variances[k], nodes, f"sigma of time {times[k]:g}")
        return variances


def smooth_pieces(model: Diffusion, spot: Floats, expiry: float) -> Floats:
    """Times from 0 to the expiry, between which the model has no jump and no dividend."""
    paid = [min(time, expiry) for time, _ in cash_dividends_of(model).until(expiry)]
    cuts = np.array([0, expiry])
    if not isinstance(model, BlackScholes | CEV) or has_curves(rates_of(model)):
        cuts = VolatilityProfile(without_cash_dividends(model), spot, np.array([expiry])).cuts
    cuts = np.union1d(cuts, paid)
    return np.asarray(cuts[np.diff(cuts, append=np.inf) > SAME_TIME * expiry])
