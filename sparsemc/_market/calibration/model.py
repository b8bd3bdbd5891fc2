"""A model that fits option quotes, as a diffusion and as a chain."""

import os
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._market.calibration.archive import Calibration, read_calibration, write_calibration
from sparsemc._market.calibration.clock import StepCurve, interval_of
from sparsemc._market.calibration.generator import Generator, point_mass, time_values
from sparsemc._market.calibration.kernels import transition_matrices
from sparsemc._market.calibration.report import Fit, misses
from sparsemc._market.expiries import Expiry, ExpiryLike, find_expiry, show_expiry
from sparsemc._models.diffusion import Diffusion

MAX_DATES = 100_000  # as in docs/limits.md
_SAME_TIME = 1e-12  # in years: a date this near an expiry differs from it by rounding alone


class CalibratedModel(Diffusion):
    """A local volatility that fits option quotes, as `calibrate` returns it.

    It is a `Diffusion`, whose rate and dividend give each expiry its forward and discount. These
    and the volatility, as a function of ``S / forward``, are constant between expiries and after
    the last.

    Attributes
    ----------
    spot : float
    expiries : list
        As in `Quotes.expiries`.
    times : ndarray
        The expiries, in years from today.
    fit : Fit
        The share of the quotes inside their spreads, and each quote's miss.
    notes : tuple of str
        What was widened or assumed.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        market = calibration.market
        self.spot = market.spot
        self.expiries: list[Expiry] = list(market.expiries)
        self.times = frozen(market.times)
        self.notes = calibration.notes
        interest = -np.log(market.discounts)
        self._log_growth = np.log(market.forwards / market.spot)
        super().__init__(
            self._sigma,
            market.spot,
            StepCurve.with_integrals(self.times, interest),
            StepCurve.with_integrals(self.times, interest - self._log_growth),
            breaks=self.times[:-1],
        )

    def time(self, expiry: ExpiryLike) -> float:
        """One of the `expiries` as a time, in years from today."""
        return float(self.times[self.expiries.index(find_expiry(expiry, self.expiries))])

    def forward(self, time: float) -> float:
        """The forward price for a time in years."""
        time = checks.number(time, "time")
        if time < 0:
            raise InputError(f"time must not be negative, and is {time:g}")
        t = interval_of(self.times, time)
        start = self.times[t - 1] if t else 0.0
        before = self._log_growth[t - 1] if t else 0.0
        share = (time - start) / (self.times[t] - start)
        return float(self.spot * np.exp(before + share * (self._log_growth[t] - before)))

    def local_volatility(self, time: float, prices: ArrayLike) -> Floats:
        """The lognormal volatility, ``sigma(time, prices) / prices``. At an expiry, the next."""
        x = checks.real_array(prices, "prices") / self.forward(time)
        return self._calibration.smiles[interval_of(self.times, time)].volatility(x)

    def _sigma(self, time: float, prices: ArrayLike) -> Floats:
        return np.asarray(self.local_volatility(time, prices) * np.maximum(prices, 0))

    @cached_property
    def fit(self) -> Fit:
        grid = self._calibration.process.grid
        prices = [self._prices(t, grid, masses) for t, masses in enumerate(expiry_laws(self)[1])]
        market, _, _, quotes, diffusion_prices, _ = self._calibration
        return Fit(market, quotes, np.concatenate(prices), diffusion_prices)

    def chain(self, dates: Sequence[float] | Floats | None = None) -> Chain:
        """A martingale `Chain` at time 0 and at `dates`, by default the expiries.

        The dates are increasing times in years, up to the last expiry. At each expiry among them,
        the chain prices every quote inside its spread, which is rechecked from its matrices.
        Chains at different dates are views of one process, and steps of one length between the
        same two expiries share a matrix.
        """
        process = self._calibration.process
        times = np.append(0, self.times) if dates is None else self._checked_dates(dates)
        matrices = transition_matrices(process, self.times, self._on_expiries(times))
        states = self.spot * process.grid
        grids = [np.array([self.spot]), *[states] * len(matrices)]
        chain = Chain(grids, matrices, times=times, rate=self.rate, dividend=self.dividend)
        self._recheck(chain)
        return chain

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its fit, to an ``.npz`` file of this name, for `load_model`.

        A file that is there already is replaced only once the new one is whole.
        """
        write_calibration(checks.path(path), self._calibration)

    def _checked_dates(self, dates: ArrayLike) -> Floats:
        """Return time 0 and the dates."""
        given = np.atleast_1d(checks.finite_array(dates, "dates (times, as from model.time)"))
        if given.ndim != 1 or not 0 < len(given) <= MAX_DATES:
            raise InputError(f"dates must be a list of 1 to {MAX_DATES:,} times, in years")
        times = given if given[0] == 0 else np.append(0, given)
        if len(times) == 1 or np.diff(times).min() <= 2 * _SAME_TIME:
            raise InputError("dates must be increasing times after 0, each given once")
        if times[-1] > self.times[-1] + _SAME_TIME:
            raise InputError(
                f"the date {times[-1]:.12g} is after the last expiry, {self.times[-1]:.12g}, where "
                "the chain ends; use model.euler or price to go further"
            )
        return times

    def _on_expiries(self, times: Floats) -> Floats:
        """Return the times, with each that is an expiry but for rounding made exactly that."""
        following = np.searchsorted(self.times[:-1], times - _SAME_TIME)
        expiry = self.times[following]
        return np.where(np.abs(times - expiry) <= _SAME_TIME, expiry, times)

    def _prices(self, t: int, grid: Floats, masses: Floats) -> Floats:
        market = self._calibration.market
        return self._calibration.quotes.prices(market, t, grid, time_values(grid, masses))

    def _recheck(self, chain: Chain) -> None:
        """Price the quotes of each expiry among the chain's dates, from its stored matrices."""
        market, _, process, quotes, _, _ = self._calibration
        prices = quotes.bid.copy()
        times = self._on_expiries(chain.times)
        for k in np.flatnonzero(np.isin(times, self.times)):
            t = int(np.searchsorted(self.times, times[k]))
            prices[quotes.expiry_index == t] = self._prices(t, process.grid, masses_of(chain)[k])
        miss = np.abs(misses(market, quotes, prices))
        if miss.any():
            raise NumericalError(
                f"the chain failed its recheck: it misses {quotes.label[miss.argmax()]} by "
                f"{miss.max():.2g}; give fewer dates"
            )

    def __repr__(self) -> str:
        count = len(self.expiries)
        return (
            f"CalibratedModel({len(self._calibration.quotes.strike):,} quotes, {count} "
            f"{'expiry' if count == 1 else 'expiries'} to {show_expiry(self.expiries[-1])})"
        )


def expiry_laws(model: CalibratedModel) -> tuple[Floats, list[Floats]]:
    """Return the chain's grid of ``S / forward``, and its masses at each expiry."""
    grid, speeds, closing_speeds = model._calibration.process
    laws = [point_mass(grid)]
    for speed, closing in zip(speeds, closing_speeds, strict=True):
        masses = Generator(grid, speed).flow(laws[-1]).masses
        if closing.any():
            masses = Generator(grid, closing).implicit_step(masses).masses
        laws.append(masses)
    return grid, laws[1:]


def calibration_of(model: CalibratedModel) -> Calibration:
    return model._calibration


def load_model(path: str | os.PathLike[str]) -> CalibratedModel:
    """Read a model that `CalibratedModel.save` wrote. Its answers are those of the original.

    Nothing in the file is run. One that is cut, altered or from a newer version is refused with an
    `InputError` that says so.
    """
    return CalibratedModel(read_calibration(checks.path(path)))
