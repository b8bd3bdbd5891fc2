"""What a user may say about a file of quotes, and what reading it has to tell them."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, field

from sparsemc._market.expiries import Expiry


@dataclass(frozen=True)
class Options:
    """The keywords of `read_quotes`, checked."""

    columns: dict[str, str | int]
    spot: float | None
    date: datetime.date | None
    rate: float | None
    dividend: float | None
    forwards: dict[Expiry, float]
    discounts: dict[Expiry, float]
    root: str | None
    underlying: str | None
    expiry: Expiry | None
    option_type: str | None
    prices: str | None
    strike_divisor: float | None
    expiry_unit: str | None
    date_order: str | None
    decimal: str | None


@dataclass
class Ledger:
    """What was inferred, and the line of each quote that was left out, by reason."""

    notes: list[str] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)

    def leave(self, line: int, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(line)

    def reasons(self) -> str:
        found = self.left_out.items()
        return "; ".join(f"{why}: {len(lines):,}, from line {min(lines)}" for why, lines in found)


def listed(items: Iterable[str], most: int = 6) -> str:
    names = [f"{item:.40}" for item in items]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
