"""An option chain, as it was understood."""

import datetime
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._market.arbitrage import Arbitrage, find_arbitrage
from sparsemc._market.cautions import log_cautions
from sparsemc._market.expiries import Expiry, ExpiryLike, find_expiry, show_expiry
from sparsemc._market.slices import Slice

# One expiry, several in increasing order, or None for all of them.
ExpiryChoice: TypeAlias = ExpiryLike | Iterable[ExpiryLike] | None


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
        Whether the options are American, or probably so. Each slice's ``early_exercise`` says
        how its bids and asks were made European.
    columns : dict
        From each role to the name of the column that was taken for it.
    left_out : dict
        From a reason to the line of each quote that was left out for it. A row that has a call
        and a put side by side is two quotes.
    notes : tuple of str
        What was inferred or assumed.
    implausible : tuple of str
        The reasons to think that the file was misread. It is empty for a plausible chain.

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
        implausible: tuple[str, ...] = (),
    ) -> None:
        self._slices = {quotes.expiry: quotes for quotes in slices}
        self.source = source
        self.underlying = underlying
        self.date = date
        self.spot = spot
        self.american = american
        self.columns = columns
        self.left_out = left_out
        self.notes = notes
        self.implausible = implausible

    @property
    def expiries(self) -> list[Expiry]:
        """In increasing order: dates, or years from today if the file has no dates."""
        return list(self._slices)

    @property
    def forwards(self) -> dict[Expiry, float | None]:
        """Each expiry's forward, or None if nothing gives it."""
        return {
            expiry: None if math.isnan(quotes.forward) else quotes.forward
            for expiry, quotes in self._slices.items()
        }

    @property
    def discounts(self) -> dict[Expiry, float]:
        """Each expiry's discount factor."""
        return {expiry: quotes.discount for expiry, quotes in self._slices.items()}

    def slice(self, expiry: ExpiryLike) -> Slice:
        """One expiry's ``forward``, ``discount``, ``strike``, ``is_call``, ``bid`` and ``ask``."""
        quotes = self._slices[find_expiry(expiry, self.expiries)]
        if math.isnan(quotes.forward):
            name = show_expiry(quotes.expiry)
            raise InputError(
                f"nothing gives the forward at {name}; read the quotes with spot= and rate= "
                f"(--spot, --rate), or with forwards= (--forward {name}=PRICE)"
            )
        return quotes

    def slices(self, expiries: ExpiryChoice = None) -> list[Slice]:
        """The slices of one expiry or of several, which must increase. By default, of all."""
        if expiries is None:
            wanted = self.expiries
        elif isinstance(expiries, str) or not isinstance(expiries, Iterable):
            return [self.slice(expiries)]
        else:
            wanted = checks.sequence(expiries, "expiries")
        slices = [self.slice(expiry) for expiry in wanted]
        chosen = [quotes.expiry for quotes in slices]
        if not chosen or chosen != sorted(set(chosen)):
            names = ", ".join(map(show_expiry, chosen))
            raise InputError(
                f"give at least one expiry, each once and the earliest first, not [{names}]"
            )
        return slices

    def arbitrage(
        self, expiries: ExpiryChoice = None, *, top: float | None = None, strict: bool = False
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
        arbitrage = find_arbitrage(self.slices(expiries), top, strict)
        log_cautions(self.implausible, arbitrage)
        return arbitrage

    def marginals(
        self, expiries: ExpiryChoice = None, *, top: float | None = None, strict: bool = False
    ) -> list[Measure]:
        """Laws of ``S / forward`` that fit the quotes and increase in convex order.

        Each has mean 1. Many fit, and these have few atoms. Arbitrage is removed first, as by
        `arbitrage`, with a logged warning.
        """
        arbitrage = self.arbitrage(expiries, top=top, strict=strict)
        arbitrage._warn()
        return arbitrage.marginals

    def __len__(self) -> int:
        return sum(map(len, self._slices.values()))

    def __repr__(self) -> str:
        first = show_expiry(self.expiries[0])
        last = show_expiry(self.expiries[-1])
        if first == last:
            span = f"expiry {first}"
        else:
            span = f"{len(self._slices)} expiries from {first} to {last}"
        left_out = sum(map(len, self.left_out.values()))
        warning = "; probably misread" if self.implausible else ""
        return f"Quotes({len(self)} quotes, {span}, {left_out} left out{warning})"


def all_slices(quotes: Quotes) -> list[Slice]:
    """Return every slice, including those with no forward, which `Quotes.slices` refuses."""
    return list(quotes._slices.values())
