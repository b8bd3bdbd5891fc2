"""An option chain, as it was understood."""

import datetime
import math
from collections.abc import Iterable, Sequence
from typing import Any

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._market.arbitrage import Arbitrage, find_arbitrage
from sparsemc._market.expiries import Expiry, find_expiry, show_expiry
from sparsemc._market.slices import Slice


class Quotes:
    """Bids and asks of options on one underlying, as `read_quotes` returns them.

    An expiry may be given as in `expiries`, or as text: ``"2031-12-19"``, ``"0.25"``, ``"30d"``.

    Attributes
    ----------
    source : str
    underlying : str or None
    date : datetime.date or None
        The day of the quotes.
    spot : float or None
        As given or as stated in the file. It is used only where a forward is otherwise unknown.
    american : bool
        Whether the options are American, or probably so. They are treated as European.
    columns : dict
        From each role to the name of the column that was taken for it.
    left_out : dict
        From a reason to the line of each quote that was left out for it. A row that has a call
        and a put side by side is two quotes.
    notes : tuple of str
        What was inferred or assumed.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = {"years": 1.0, "forward": 100, "discount": 1, "type": "C", "strike": [90, 100, 110]}
    >>> q = sm.read_quotes(pd.DataFrame(calls | {"bid": [13, 7, 3], "ask": [14, 8, 4]}))
    >>> q.expiries, q.forwards
    ([1.0], {1.0: 100.0})
    >>> (law,) = q.marginals([1.0])
    >>> 7 <= round(law.expect(lambda x: np.maximum(100 * x - 100, 0)), 9) <= 8
    True
    """

    def __init__(
        self,
        slices: Sequence[Slice],
        *,
        source: str,
        underlying: str | None,
        date: datetime.date | None,
        spot: float | None,
        american: bool,
        columns: dict[str, str],
        left_out: dict[str, tuple[int, ...]],
        notes: tuple[str, ...],
    ) -> None:
        self._slices = {found.expiry: found for found in slices}
        self.source, self.underlying, self.date, self.spot = source, underlying, date, spot
        self.american, self.columns, self.left_out, self.notes = american, columns, left_out, notes

    @property
    def expiries(self) -> list[Expiry]:
        """In increasing order: dates, or years from today if the file has no dates."""
        return list(self._slices)

    @property
    def forwards(self) -> dict[Expiry, float | None]:
        """Each expiry's forward, or None if nothing gives it."""
        return {e: None if math.isnan(s.forward) else s.forward for e, s in self._slices.items()}

    @property
    def discounts(self) -> dict[Expiry, float]:
        """Each expiry's discount factor."""
        return {expiry: found.discount for expiry, found in self._slices.items()}

    def slice(self, expiry: Any) -> Slice:
        """One expiry's ``forward``, ``discount``, ``strike``, ``is_call``, ``bid`` and ``ask``."""
        found = self._slices[find_expiry(expiry, self.expiries)]
        if math.isnan(found.forward):
            name = show_expiry(found.expiry)
            raise InputError(
                f"nothing gives the forward at {name}; read the quotes with spot= and rate= "
                f"(--spot, --rate), or with forwards= (--forward {name}=PRICE)"
            )
        return found

    def slices(self, expiries: Any = None) -> list[Slice]:
        """The slices of one expiry or of several, which must increase. By default, of all."""
        if expiries is None:
            expiries = self.expiries
        elif isinstance(expiries, str) or not isinstance(expiries, Iterable):
            expiries = [expiries]
        found = [self.slice(expiry) for expiry in checks.sequence(expiries, "expiries")]
        chosen = [one.expiry for one in found]
        if not chosen or chosen != sorted(set(chosen)):
            raise InputError(
                "give at least one expiry, each once and the earliest first, not "
                f"[{', '.join(map(show_expiry, chosen))}]"
            )
        return found

    def arbitrage(
        self, expiries: Any = None, *, top: float | None = None, strict: bool = False
    ) -> Arbitrage:
        """Find any arbitrage among these expiries, and the least widening that removes it.

        Parameters
        ----------
        expiries : list, optional
            All by default.
        top : float, optional
            Prices range from 0 to `top` times the forward. By default it is 3, or half as much
            again as the highest ratio of strike to forward, if that is more.
        strict : bool
            Raise `ArbitrageError` if there is any.
        """
        return find_arbitrage(self.slices(expiries), top, strict)

    def marginals(
        self, expiries: Any = None, *, top: float | None = None, strict: bool = False
    ) -> list[Measure]:
        """Laws of ``S / forward`` that fit the quotes and increase in convex order.

        Each has mean 1. Many fit, and these have few atoms. Arbitrage is removed first, as by
        `arbitrage`, with a logged warning.
        """
        found = self.arbitrage(expiries, top=top, strict=strict)
        found._warn()
        return found.marginals

    def __len__(self) -> int:
        return sum(map(len, self._slices.values()))

    def __repr__(self) -> str:
        first, last = (show_expiry(self.expiries[i]) for i in (0, -1))
        span = f"{len(self._slices)} expiries from {first} to {last}"
        return (
            f"Quotes({len(self)} quotes, {f'expiry {first}' if first == last else span}, "
            f"{sum(map(len, self.left_out.values()))} left out)"
        )


def all_slices(quotes: Quotes) -> list[Slice]:
    """Return every slice, including those with no forward, which `Quotes.slices` refuses."""
    return list(quotes._slices.values())
