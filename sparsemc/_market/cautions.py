"""What a user must be told about the quotes before any bound from them is shown."""

import logging

from sparsemc._market.arbitrage import Arbitrage

log = logging.getLogger(__name__)

PROBABLY_MISREAD = "the file is probably misread"
# These are empirical. The stale quotes of a free download stay below them.
_NOTABLE_WIDENING = 0.001  # of the forward; prices with no spread are all widened by less
_MAX_WIDENED_SHARE = 0.25
_MIN_WIDENED = 3


def cautions(implausible: tuple[str, ...], arbitrage: Arbitrage) -> list[str]:
    """Return whole warnings. `implausible` has the reasons that were found in reading."""
    reasons = list(implausible)
    forwards = {quotes.expiry: quotes.forward for quotes in arbitrage.slices}
    total = sum(map(len, arbitrage.slices))
    widened = sum(
        widening.amount > _NOTABLE_WIDENING * forwards[widening.expiry]
        for widening in arbitrage.widenings
    )
    if widened >= _MIN_WIDENED and widened > _MAX_WIDENED_SHARE * total:
        reasons.append(
            f"{widened:,} of {total:,} spreads must be widened to remove arbitrage, as if the "
            "forwards, the expiries or the style of exercise were wrong"
        )
    warnings = [f"{PROBABLY_MISREAD}: {'; '.join(reasons)}"] if reasons else []
    if any(quotes.is_estimate for quotes in arbitrage.slices):
        warnings.append(
            "the quotes are a model's estimates from American ones, so nothing is proved"
        )
    return warnings


def log_cautions(implausible: tuple[str, ...], arbitrage: Arbitrage) -> None:
    for warning in cautions(implausible, arbitrage):
        log.warning("%s", warning)
