"""The file of a calibrated model, as in docs/calibration.md. A change must raise `VERSION`."""

import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._base.npz import Arrays, FileFormat, take
from sparsemc._market.calibration.exact import JumpProcess
from sparsemc._market.calibration.report import Market, QuoteTable
from sparsemc._market.calibration.smile import DEGREE, Smile
from sparsemc._market.expiries import Expiry

VERSION = 1
FORMAT = FileFormat("sparsemc.calibration", VERSION, "CalibratedModel.save")
_MAX_LOG_VOLATILITY = 50.0  # far beyond any fit, and its exponential can be squared
_QUOTE_KINDS = {
    "expiry_index": "i",
    "strike": "f",
    "is_call": "b",
    "quoted_bid": "f",
    "quoted_ask": "f",
    "bid": "f",
    "ask": "f",
    "line": "i",
    "label": "U",
}


class Calibration(NamedTuple):
    """All that a calibrated model is made from."""

    market: Market
    smiles: list[Smile]
    process: JumpProcess
    quotes: QuoteTable
    diffusion_prices: Floats
    notes: tuple[str, ...]


def write_calibration(path: Path, calibration: Calibration) -> None:
    market = calibration.market
    expiries = [
        repr(expiry) if isinstance(expiry, float) else str(expiry) for expiry in market.expiries
    ]
    arrays: Arrays = {
        "spot": np.array(market.spot, float),
        "expiries": np.array(expiries),
        "times": market.times,
        "forwards": market.forwards,
        "discounts": market.discounts,
        "diffusion_price": calibration.diffusion_prices,
        "notes": np.array(calibration.notes, str),
        **calibration.process._asdict(),
        **calibration.quotes.arrays(),
    }
    for t, smile in enumerate(calibration.smiles):
        arrays[f"knots_{t}"] = np.array([smile.scale, smile.start, smile.end])
        arrays[f"coefficients_{t}"] = smile.coefficients
    FORMAT.write(path, arrays)


def read_calibration(path: Path) -> Calibration:
    return FORMAT.read(path, lambda arrays, _: _calibration(arrays))


def _calibration(arrays: Arrays) -> Calibration:
    market = _market(arrays)
    count = len(market.times)
    quotes = _quotes(arrays, count)
    calibration = Calibration(
        market=market,
        smiles=[_smile(arrays, t) for t in range(count)],
        process=_process(arrays, count),
        quotes=quotes,
        diffusion_prices=_finite(arrays, "diffusion_price", quotes.strike.shape),
        notes=tuple(take(arrays, "notes", "U", (None,)).tolist()),
    )
    _require(not arrays, f"it has arrays that are not of this format: {list(arrays)!r:.100}")
    return calibration


def _market(arrays: Arrays) -> Market:
    times = _finite(arrays, "times", (None,))
    _require(len(times) and np.diff(times, prepend=0).min() > 0, "times must increase from 0")
    spot = float(_finite(arrays, "spot", ()))
    forwards = _finite(arrays, "forwards", times.shape)
    discounts = _finite(arrays, "discounts", times.shape)
    least = min(spot, forwards.min(), discounts.min())
    _require(least > 0, "the spot, forwards and discounts must be positive")
    expiries = tuple(map(_expiry, take(arrays, "expiries", "U", times.shape).tolist()))
    _require(len(set(map(type, expiries))) == 1, "expiries must be all dates or all years")
    return Market(spot, expiries, times, forwards, discounts)


def _expiry(text: str) -> Expiry:
    try:
        return datetime.date.fromisoformat(text) if text.count("-") > 1 else float(text)
    except ValueError:
        raise InputError(f"the expiry {text!r:.60} is neither a date nor a number") from None


def _quotes(arrays: Arrays, expiries: int) -> QuoteTable:
    shape = np.shape(arrays.get("strike", ()))[:1]
    quotes = QuoteTable(
        **{name: take(arrays, name, kind, shape) for name, kind in _QUOTE_KINDS.items()}
    )
    index = quotes.expiry_index
    in_order = index.ndim == 1 and (np.diff(index) >= 0).all()
    covers = np.array_equal(np.unique(index), np.arange(expiries))
    _require(in_order and covers, "expiry_index must run through the expiries in order")
    _require(np.isfinite(quotes.strike).all(), "strikes must be finite")
    _require((quotes.bid <= quotes.ask).all(), "no bid may be above its ask")
    return quotes


def _smile(arrays: Arrays, t: int) -> Smile:
    scale, start, end = _finite(arrays, f"knots_{t}", (3,)).tolist()
    coefficients = _finite(arrays, f"coefficients_{t}", (None,))
    is_spline = scale > 0 and start < end and len(coefficients) > DEGREE
    is_moderate = np.abs(coefficients).max(initial=0) < _MAX_LOG_VOLATILITY
    _require(is_spline and is_moderate, f"knots_{t} and coefficients_{t} are not a volatility")
    return Smile(scale, start, end, coefficients)


def _process(arrays: Arrays, expiries: int) -> JumpProcess:
    grid = _finite(arrays, "grid", (None,))
    _require(1 in grid[1:-1] and np.diff(grid).min() > 0, "grid must increase through 1")
    shape = (expiries, len(grid) - 2)
    speeds = _finite(arrays, "speeds", shape)
    closing = _finite(arrays, "closing_speeds", shape)
    _require(speeds.min() > 0, "speeds must be positive")
    is_valid = (closing > 0).all(axis=1) | (closing == 0).all(axis=1)
    _require(is_valid.all(), "each row of closing_speeds must be positive, or all 0")
    return JumpProcess(grid, speeds, closing)


def _finite(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> Floats:
    array = take(arrays, name, "f", shape)
    _require(np.isfinite(array).all(), f"{name} must be finite")
    return array


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise InputError(fault)
