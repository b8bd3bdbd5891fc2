"""The report of ``sparsemc calibrate``, and the model's price in that of ``sparsemc bounds``."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc._base.errors import AccuracyWarning
from sparsemc._cli.answers import Answer, json_numbers
from sparsemc._cli.printer import Printer
from sparsemc._cli.quote_report import json_expiry
from sparsemc._market.calibration.calibrate import calibrate
from sparsemc._market.calibration.claims import PATHS, chain_price
from sparsemc._market.calibration.model import CalibratedModel, calibration_of
from sparsemc._market.quotes import ExpiryChoice, Quotes

_MAX_ROWS = 8  # of the table of misses; the JSON has every quote
_EXPIRY_HEADERS = [
    "Expiry", "Years", "Forward", "Local volatility", "Quotes", "Widened", "Inside: chain",
    "Inside: diffusion",
]  # fmt: skip
_MISS_HEADERS = ["Quote", "Line", "Bid", "Ask", "Diffusion", "Miss"]
_QUOTE_FIELDS = [
    "strike", "quoted_bid", "quoted_ask", "bid", "ask", "price", "miss", "diffusion_price",
    "diffusion_miss",
]  # fmt: skip


def calibrate_quietly(
    quotes: Quotes, expiries: ExpiryChoice, **settings: Any
) -> tuple[CalibratedModel, str | None]:
    """The model, and what `calibrate` says if its diffusion is known to fit poorly."""
    # The filters are global, but the command owns its process.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        model = calibrate(quotes, expiries, **settings)
    messages = [str(one.message) for one in caught if one.category is AccuracyWarning]
    return model, " ".join(messages) or None


def calibration_data(model: CalibratedModel, warning: str | None) -> Answer:
    fit = model.fit
    quotes = [
        {
            "expiry": json_expiry(fit.expiry[i]),
            "label": str(fit.label[i]),
            "line": int(fit.line[i]),
            "is_call": bool(fit.is_call[i]),
            **{name: json_numbers(float(getattr(fit, name)[i])) for name in _QUOTE_FIELDS},
        }
        for i in range(len(fit))
    ]
    return {
        "spot": model.spot,
        "inside": fit.inside,
        "diffusion_inside": fit.diffusion_inside,
        "widened": fit.widened,
        "notes": list(model.notes),
        "warning": warning,
        "expiries": [_expiry_data(model, t) for t in range(len(model.expiries))],
        "quotes": quotes,
    }


def _expiry_data(model: CalibratedModel, t: int) -> Answer:
    fit = model.fit
    market, smiles, _, quotes, _, _ = calibration_of(model)
    own = quotes.expiry_index == t
    is_widened = (fit.bid != fit.quoted_bid) | (fit.ask != fit.quoted_ask)
    return {
        "expiry": json_expiry(market.expiries[t]),
        "time": float(market.times[t]),
        "forward": float(market.forwards[t]),
        "discount": float(market.discounts[t]),
        "local_volatility": float(smiles[t].volatility(np.ones(1))[0]),
        "quotes": int(own.sum()),
        "widened": int(is_widened[own].sum()),
        "inside": int(np.sum(fit.miss[own] == 0)),
        "diffusion_inside": int(np.sum(fit.diffusion_miss[own] == 0)),
    }


def print_calibration(report: Answer) -> None:
    printer = Printer()
    printer.line(
        f"Of {len(report['quotes']):,} quotes, the chain prices {report['inside']:.1%} inside "
        f"their spreads, and the diffusion {report['diffusion_inside']:.1%}",
        "bold",
    )
    if report["widened"]:
        printer.line(f"The quotes hold arbitrage, so {report['widened']:,} were widened first.")
    printer.table(_EXPIRY_HEADERS, [_expiry_row(entry) for entry in report["expiries"]])
    printer.line("The local volatility is that at the forward, since the expiry before.")
    missed = [quote for quote in report["quotes"] if quote["diffusion_miss"]]
    if missed:
        missed.sort(key=lambda quote: -abs(quote["diffusion_miss"]))
        printer.line("The diffusion misses these. --json lists every quote.")
        printer.table(_MISS_HEADERS, list(map(_miss_row, missed[:_MAX_ROWS])), total=len(missed))
    if report["warning"]:
        printer.line(f"Warning: {report['warning']}.")


def _expiry_row(entry: Answer) -> list[str]:
    counts = [f"{entry[key]:,}" for key in ("quotes", "widened", "inside", "diffusion_inside")]
    return [
        str(entry["expiry"]),
        f"{entry['time']:.4f}",
        f"{entry['forward']:.6g}",
        f"{entry['local_volatility']:.1%}",
        *counts,
    ]


def _miss_row(quote: Answer) -> list[str]:
    prices = [quote[key] for key in ("bid", "ask", "diffusion_price")]
    shown = ["none" if price is None else f"{price:.6g}" for price in prices]
    return [quote["label"], str(quote["line"]), *shown, f"{quote['diffusion_miss']:+.2g}"]


def model_price_data(
    quotes: Quotes, payoff: object, expiries: Sequence[str], top: float | None, bottom: float
) -> Answer:
    """The price in a chain that fits the same widened quotes, on the same range, as the bounds."""
    model, _ = calibrate_quietly(quotes, expiries, top=top, bottom=bottom)
    price = chain_price(model, payoff, quotes.slices(expiries))
    return {
        "value": price.value,
        "standard_error": price.standard_error,
        "paths": None if price.standard_error is None else PATHS,
        "inside": model.fit.inside,
    }
