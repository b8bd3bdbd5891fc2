"""The stages of a calibration, in order."""

import logging
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from sparsemc._base import checks
from sparsemc._base.errors import AccuracyWarning, InputError, NumericalError
from sparsemc._market.arbitrage import Arbitrage
from sparsemc._market.calibration.archive import Calibration
from sparsemc._market.calibration.bootstrap import fit_smiles
from sparsemc._market.calibration.clock import find_clock
from sparsemc._market.calibration.exact import exact_process
from sparsemc._market.calibration.model import CalibratedModel
from sparsemc._market.calibration.report import Fit, Market, QuoteTable
from sparsemc._market.calibration.targets import expiry_targets
from sparsemc._market.cautions import cautions
from sparsemc._market.quotes import ExpiryChoice, Quotes

log = logging.getLogger(__name__)

_GOOD_SHARE = 0.97  # a diffusion with fewer quotes inside their spreads is reported


def calibrate(
    quotes: Quotes,
    expiries: ExpiryChoice = None,
    *,
    top: float | None = None,
    bottom: float = 0.0,
    strict: bool = False,
) -> CalibratedModel:
    """A smooth local volatility that fits the quotes, and a chain that meets every one of them.

    Arbitrage is removed first, as by `Quotes.arbitrage`, with a logged warning.

    Parameters
    ----------
    quotes : Quotes
    expiries : list, optional
        All by default.
    top, bottom : float, optional
        The chain's range of prices, in multiples of the forward, as for `quote_bounds`. With the
        same expiries and range, the chain's prices lie within those bounds.
    strict : bool
        Raise `ArbitrageError` if the quotes hold any.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = {"years": 1.0, "forward": 100, "discount": 1, "type": "C", "strike": [90, 100, 110]}
    >>> q = sm.read_quotes(pd.DataFrame(calls | {"bid": [13, 7, 3], "ask": [14, 8, 4]}), spot=100)
    >>> model = sm.calibrate(q)
    >>> model.fit
    Fit(3 quotes, 0 widened; inside their spreads: 3 in the chain, 3 in the diffusion)
    >>> 7 < model.chain().price(sm.payoffs.call(100)) < 8
    True
    """
    if not isinstance(quotes, Quotes):
        raise InputError(f"quotes must come from read_quotes, and is {quotes!r:.80}")
    bottom = checks.number(bottom, "bottom")
    if not 0 <= bottom < 1:
        raise InputError(f"bottom is a multiple of the forward, from 0 to below 1: not {bottom:g}")
    slices = quotes.slices(expiries)
    arbitrage = quotes.arbitrage(
        [one.expiry for one in slices], top=top, strict=checks.flag(strict, "strict")
    )
    targets = expiry_targets(arbitrage)
    clock = find_clock(slices, [target.deviation for target in targets], quotes.spot)
    arbitrage._warn()
    for note in clock.notes:
        log.warning("%s", note)

    # The matrices are small, and threads would only wait for each other.
    with threadpool_limits(1, "blas"):
        smooth = fit_smiles(targets, clock.times)
    process = exact_process(smooth, targets, clock.times, bottom)

    market = Market(
        spot=clock.spot,
        expiries=tuple(one.expiry for one in slices),
        times=clock.times,
        forwards=np.array([one.forward for one in slices]),
        discounts=np.array([one.discount for one in slices]),
    )
    table = QuoteTable.of(slices, arbitrage.slices)
    prices = np.concatenate(
        [table.prices(market, t, smooth.grid, row) for t, row in enumerate(smooth.time_values)]
    )
    notes = (*cautions(quotes.implausible, arbitrage), *_arbitrage_notes(arbitrage), *clock.notes)
    model = CalibratedModel(Calibration(market, smooth.smiles, process, table, prices, notes))
    _judge(model.fit)
    return model


def _arbitrage_notes(arbitrage: Arbitrage) -> list[str]:
    return [f"the quotes hold arbitrage, so {arbitrage._summary()}"] if arbitrage else []


def _judge(fit: Fit) -> None:
    """Withhold a chain that misses a quote, and warn of a diffusion that misses many."""
    if fit.inside < 1:
        worst = np.abs(fit.miss).argmax()
        raise NumericalError(
            f"the chain failed its recheck: it misses {fit.label[worst]} by "
            f"{abs(fit.miss[worst]):.2g}; choose fewer expiries"
        )
    if fit.diffusion_inside < _GOOD_SHARE:
        warnings.warn(
            f"the diffusion prices only {fit.diffusion_inside:.1%} of the quotes inside their "
            f"spreads, and misses by up to {np.abs(fit.diffusion_miss).max():.2g}: stale quotes, "
            "or spreads of no width, leave no room for a smooth volatility. model.chain() meets "
            "them all, and model.fit lists the misses",
            AccuracyWarning,
            stacklevel=3,
        )
