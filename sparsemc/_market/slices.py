"""The quotes of one expiry."""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._market.expiries import Expiry, show_expiry


@dataclass(frozen=True, eq=False)
class Slice:
    """The quotes of one expiry, by strike, with each put before its call. Arrays are read-only.

    Attributes
    ----------
    expiry : datetime.date or float
    years : float or None
        From the day of the quotes, if that is known, at 365 days a year.
    forward, discount : float
    forward_source, discount_source : str
        Where each came from.
    root : str or None
        The contract, such as SPX or SPXW.
    strike, is_call, bid, ask : ndarray
        Prices are today's money in the strikes' currency. A missing bid is 0, and a missing ask
        is infinite.
    line : ndarray
        Each quote's line in the file.
    label : tuple of str
        Its symbol as the file writes it, or else its expiry, strike and type. Where
        several files were read, the name of its file follows.
    early_exercise : {None, "bound", "estimate"}
        How the bids and asks were made European, if the options are American.
    """

    expiry: Expiry
    years: float | None
    forward: float
    discount: float
    forward_source: str
    discount_source: str
    root: str | None
    strike: Floats
    is_call: Bools
    bid: Floats
    ask: Floats
    line: Ints
    label: tuple[str, ...]
    early_exercise: str | None = None

    def __post_init__(self) -> None:
        for array in (self.strike, self.is_call, self.bid, self.ask, self.line):
            array.setflags(write=False)

    @property
    def is_estimate(self) -> bool:
        """Whether a model made these quotes from American ones, so that they prove nothing."""
        return self.early_exercise == "estimate"

    def __len__(self) -> int:
        return len(self.strike)

    def __repr__(self) -> str:
        calls = np.count_nonzero(self.is_call)
        return (
            f"Slice({show_expiry(self.expiry)}: {calls} calls, {len(self) - calls} puts, "
            f"forward {self.forward:.6g}, discount {self.discount:.5g})"
        )
